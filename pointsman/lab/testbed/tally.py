"""What a campaign has done and found."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from pointsman.lab.testbed.allowances import Usage
from pointsman.lab.testbed.findings import Violation

SEVERAL = "several at once"
NO_ALLOWANCE = "none"


@dataclass
class Tally:
    """The counts of a campaign. Times are in whole milliseconds, with how often each was seen."""

    faults: Counter[str] = field(default_factory=Counter)
    alone: Counter[str] = field(default_factory=Counter)
    """The faults that had an episode to themselves."""
    together: Counter[str] = field(default_factory=Counter)
    """The faults that shared an episode. The rest were in an episode that was broken off."""
    targets: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    details: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    """For a kind of fault that has several forms, how often each was injected."""
    touched: Counter[str] = field(default_factory=Counter)
    """For each point, how many faults hit it or something that it depends on."""
    trials: Counter[str] = field(default_factory=Counter)
    """For each rule, how often it was put to the test in a finished episode with a fault."""
    beyond_limit: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    """The worst time to a safe state beyond the limit, for each allowance that it needed."""
    last_faults: list[str] = field(default_factory=list)
    """The faults of the newest episode."""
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
        self.together += other.together
        self.touched += other.touched
        self.trials += other.trials
        self.allowances.add(other.allowances)
        self.episodes += other.episodes
        self.commands += other.commands
        self.violation = self.violation or other.violation
        for kind in other.faults:
            self.targets[kind] += other.targets[kind]
            self.details[kind] += other.details[kind]
            self.beyond_limit[kind] |= other.beyond_limit[kind]
            self.to_safe_state[kind] += other.to_safe_state[kind]
            self.to_recovery[kind] += other.to_recovery[kind]
