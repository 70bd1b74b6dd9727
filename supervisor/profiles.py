"""What differs between infrastructure managers."""

from typing import NamedTuple


class Profile(NamedTuple):
    code: str
    name: str
    tmax: float | None  # Eu.P.2439
    reports_timeout: bool  # Eu.P.4552
    reports_trailed: bool  # Eu.P.4560
    redrives: bool  # Eu.P.4562

    @property
    def is_built_in(self) -> bool:
        """False for a manager that a station file describes, whose code is its name."""
        return self.code in PROFILES

    @property
    def label(self) -> str:
        return f"{self.name} ({self.code})" if self.is_built_in else self.name

    @property
    def rules(self) -> dict[str, bool]:
        """What a point does under this manager, by the keys of `[managers.NAME]`."""
        return {
            "reports_timeout": self.reports_timeout,
            "reports_trailed": self.reports_trailed,
            "redrives": self.redrives,
        }


PROFILES = {
    profile.code: profile
    for profile in (
        Profile("007000", "Network Rail", 12.0, False, False, True),
        Profile("007600", "Bane NOR", 12.0, True, True, False),
        Profile("007900", "SŽ", None, True, True, False),
        Profile("008000", "DB", 12.0, True, True, False),
        Profile("008200", "CFL", 10.0, True, True, False),
        Profile("008300", "RFI", None, False, False, False),
        Profile("008400", "ProRail", None, True, False, False),
        Profile("008500", "SBB", None, False, False, False),
    )
}
