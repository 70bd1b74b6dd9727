"""What a campaign has done and found."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from pointsman.lab.testbed.allowances import Usage
from pointsman.lab.testbed.findings import Violation

SEVERAL = "several at once"


@dataclass
class Tally:
    """Times are in whole milliseconds, with how often each was seen."""

    faults: Counter[str] = field(default_factory=Counter)
    alone: Counter[str] = field(default_factory=Counter)
    """The faults that had an episode to themselves."""
    targets: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    to_safe_state: dict[str, Counter[int]] = field(default_factory=lambda: defaultdict(Counter))
    to_recovery: dict[str, Counter[int]] = field(default_factory=lambda: defaultdict(Counter))
    allowances: Usage = field(default_factory=Usage)
    episodes: int = 0
    commands: int = 0
    violation: Violation | None = None

    @property
    def total(self) -> int:
        return self.faults.total() - self.faults[SEVERAL]

    def add(self, other: "Tally") -> None:
        self.faults += other.faults
        self.alone += other.alone
        self.allowances.add(other.allowances)
        self.episodes += other.episodes
        self.commands += other.commands
        self.violation = self.violation or other.violation
        for kind in other.faults:
            self.targets[kind] += other.targets[kind]
            self.to_safe_state[kind] += other.to_safe_state[kind]
            self.to_recovery[kind] += other.to_recovery[kind]
