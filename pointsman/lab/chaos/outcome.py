"""What a chaos run was asked to do, and what came of it."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from pointsman.lab.chaos.stalls import Stalls
from pointsman.lab.testbed.recording import Recording
from pointsman.lab.testbed.tally import Tally
from supervisor.config.checksums import csns, css
from supervisor.config.model import StationConfig


class Options(NamedTuple):
    config: Path | None
    seed: int
    faults: int
    only: Sequence[str] = ()
    actors: Sequence[str] = ()

    @property
    def flags(self) -> str:
        """The command line's flags that repeat the run."""
        words = ["--seed", str(self.seed), "--faults", str(self.faults)]
        for flag, values in (("--only", self.only), ("--actor", self.actors)):
            for value in values:
                words += [flag, value]
        return shlex.join(words)


class Round(NamedTuple):
    """One group of points, from the start of its nodes to the last verdict."""

    points: Sequence[str]
    began: int
    ended: int


class Checksums(NamedTuple):
    css: str
    csns: str


class Coverage(StrEnum):
    HIT = "hit"
    """A fault hit the point, or something that it depends on."""
    NOT_HIT = "not_hit"
    """It was commanded and watched beside the others."""
    LEFT_OUT = "left_out"


@dataclass
class ChaosRun:
    options: Options
    station: StationConfig
    """The station as its file has it."""
    file_sha256: str
    started: str
    recording: Recording
    tally: Tally = field(default_factory=Tally)
    stalls: Stalls = field(default_factory=Stalls)
    rounds: list[Round] = field(default_factory=list)
    seconds: float = 0
    shortfall: str | None = None
    """Why the run is incomplete."""
    warnings: list[str] = field(default_factory=list)
    """After a violation, the warnings that the nodes logged during its episode."""
    log: list[str] = field(default_factory=list)
    """After a violation, the nodes' last lines."""

    @property
    def coverage(self) -> dict[Coverage, list[str]]:
        ran = {name for each in self.rounds for name in each.points}
        found: dict[Coverage, list[str]] = {each: [] for each in Coverage}
        for name in self.station.points:
            if self.tally.touched[name]:
                found[Coverage.HIT].append(name)
            else:
                found[Coverage.NOT_HIT if name in ran else Coverage.LEFT_OUT].append(name)
        return found

    @property
    def checksums(self) -> dict[str, Checksums]:
        return {
            name: Checksums(css(point).hex(), csns(point, self.station).hex())
            for name, point in self.station.points.items()
        }
