"""How often, and for how long, the host held a chaos run up."""

import dataclasses
from dataclasses import dataclass


@dataclass
class Durations:
    count: int = 0
    total: int = 0
    longest: int = 0

    def note(self, duration: int) -> None:
        self.add(Durations(1, duration, duration))

    def add(self, other: "Durations") -> None:
        self.count += other.count
        self.total += other.total
        self.longest = max(self.longest, other.longest)


@dataclass
class Stalls:
    field: Durations = dataclasses.field(default_factory=Durations)
    """The process of the field and the monitors stood still."""
    processor: Durations = dataclasses.field(default_factory=Durations)
    """One processor stood still, with the nodes that ran on it."""
    excusing: int = 0
    """How many of both were so long that a point could rightly fall back."""

    def add(self, other: "Stalls") -> None:
        self.field.add(other.field)
        self.processor.add(other.processor)
        self.excusing += other.excusing
