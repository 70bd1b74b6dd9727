"""Makes the faults at the track that scenarios need, through the tester or a simulator."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import Protocol

from pointsman.errors import OperationError
from pointsman.operation.remote import Remote
from supervisor.config.model import MachineConfig, PointConfig
from supervisor.storage.folder import StateError


class TrackFault(StrEnum):
    OBSTRUCTION = "obstruction"
    JAM = "blades held fast"
    LOST_DETECTION = "detection lost"
    TRAILING = "trailed"
    DISPLACEMENT = "blades displaced"
    BLOCKED_DISPLACEMENT = "blades displaced and obstructed"
    NO_VOLTAGE = "drive voltage off"
    UNSAFE = "contradictory detection"
    POWER_OFF = "supply off"
    RESET = "reset"


class NotRun(Exception):
    """The scenario did not take place, so it says nothing about the point."""


class RunStopped(Exception):
    """No further scenario can be run."""


class TrackActions(ABC):
    automatic: bool
    """True if faults can be made while a motor runs. A person is never asked to do that."""

    @abstractmethod
    def apply(self, fault: TrackFault, machines: Sequence[MachineConfig]) -> None: ...

    @abstractmethod
    def clear(self) -> None:
        """Undo what was done at the machines."""

    @abstractmethod
    def restore(self) -> None:
        """Undo everything, and put the point back into service."""

    def leave(self) -> None:
        """Clean up when the run is over, perhaps after Ctrl-C. Raise if a fault may remain."""
        self.restore()


_KINDS = {
    TrackFault.OBSTRUCTION: ("obstruct",),
    TrackFault.JAM: ("stuck",),
    TrackFault.LOST_DETECTION: ("lose-detection",),
    TrackFault.TRAILING: ("trail",),
    TrackFault.DISPLACEMENT: ("creep",),
    TrackFault.BLOCKED_DISPLACEMENT: ("creep", "obstruct"),
    TrackFault.NO_VOLTAGE: ("no-voltage",),
    TrackFault.UNSAFE: ("contradict",),
}


class Controls(Protocol):
    """The controls of a simulator: our nodes, or the user's fault command."""

    def fault(self, target: str, kind: str) -> None:
        """Return once the fault is in effect. Raises NotRun if the simulator has no such kind."""

    def reset(self, point: str) -> None: ...


class Simulator(TrackActions):
    """Makes faults through a simulator.

    How to undo each is noted before it is made, and forgotten only once that is confirmed.
    """

    automatic = True

    def __init__(self, controls: Controls, point: PointConfig) -> None:
        self._controls = controls
        self._point = point.name
        self._faulted: set[str] = set()
        self._revival: Callable[[], None] | None = None

    def apply(self, fault: TrackFault, machines: Sequence[MachineConfig]) -> None:
        try:
            self._apply(fault, machines)
        except NotRun:
            self._revival = None  # the point was not put out of service
            raise

    def _apply(self, fault: TrackFault, machines: Sequence[MachineConfig]) -> None:
        if fault is TrackFault.RESET:
            self._controls.reset(self._point)
        elif fault is TrackFault.POWER_OFF:
            self._revival = functools.partial(self._controls.fault, self._point, "power-on")
            self._controls.fault(self._point, "power-off")
        else:
            if fault is TrackFault.UNSAFE:
                self._revival = functools.partial(self._controls.reset, self._point)
            for machine in machines:
                self._faulted.add(machine.actor)
                for kind in _KINDS[fault]:
                    self._controls.fault(machine.actor, kind)

    def clear(self) -> None:
        failure = None
        for actor in sorted(self._faulted):
            try:
                self._controls.fault(actor, "clear")
                self._faulted.discard(actor)
            except (OperationError, NotRun) as error:  # the others may be on nodes that answer
                failure = OperationError(f"a fault may remain on {actor}: {error}")
        if failure is not None:
            raise failure

    def restore(self) -> None:
        self.clear()
        if self._revival is not None:
            try:
                self._revival()
            except NotRun as error:
                raise OperationError(f"{self._point} is left out of service: {error}") from None
            self._revival = None


_REDRIVE = "Keep clear: the motor will start by itself."
_REQUESTS = {
    TrackFault.OBSTRUCTION: "Obstruct {}, so that the blades can leave their end position but "
    "cannot reach the other.",
    TrackFault.JAM: "Hold {} fast, so that the blades cannot leave their end position.",
    TrackFault.LOST_DETECTION: "Interrupt the end position detection of {}.",
    TrackFault.NO_VOLTAGE: "Switch off the drive voltage of {}.",
    TrackFault.TRAILING: "Trail {}, or operate its trailed contact.",
    TrackFault.DISPLACEMENT: "Make {} lose its end position, so that a redrive can regain it.",
    TrackFault.BLOCKED_DISPLACEMENT: "Make {} lose its end position, so that a redrive cannot "
    "regain it, and the blades stay out when the hindrance is removed.",
}


class Tester(TrackActions):
    automatic = False

    def __init__(
        self, point: PointConfig, ask: Callable[[str], str | None], tell: Callable[[str], None]
    ) -> None:
        """Prepare to ask a person for each fault. `ask` returns None when no answer can come."""
        self._point = point
        self._ask = ask
        self._tell = tell
        self._to_undo: str | None = None

    def apply(self, fault: TrackFault, machines: Sequence[MachineConfig]) -> None:
        where = " and ".join(machine.actor for machine in machines)
        request = _REQUESTS[fault].format(where)
        if self._point.profile.redrives and fault not in (TrackFault.OBSTRUCTION, TrackFault.JAM):
            request += f" {_REDRIVE}"
        self._to_undo = f"{fault} at {where}"
        prompt = f"{request} Stand clear, then press Enter, or type skip: "
        while (answer := self._ask(prompt)) is not None and answer.strip():
            if answer.strip().lower() in ("s", "skip"):
                self._to_undo = None
                raise NotRun("skipped by the tester")
        if answer is None:
            self._to_undo = None
            raise RunStopped("standard input ended, so the tester cannot be asked")

    def clear(self) -> None:
        if self._to_undo is not None:
            request = f"Make sure that no motor runs, and undo this: {self._to_undo}."
            if self._ask(f"{request} Stand clear, then press Enter: ") is None:
                raise RunStopped("standard input ended, so the tester cannot be asked")
            self._to_undo = None

    def restore(self) -> None:
        self.clear()

    def leave(self) -> None:
        if self._to_undo is not None:
            self._tell(f"Still to be undone at the track: {self._to_undo}")


def connection_of(remote: Remote, point: PointConfig) -> str | None:
    """Return the PDI state if our nodes run this point with only simulated machines, or else
    None.
    """
    with contextlib.suppress(OperationError, StateError):
        found = remote.status(point.name)["points"][point.name]
        drivers = {name: machine["driver"] for name, machine in found["machines"].items()}
        if drivers == {machine.name: "sim" for machine in point.machines}:
            return str(found["connection"])
    return None


def allows_faults(remote: Remote, point: PointConfig) -> bool:
    return all(node["chaos"] for node in remote.status(point.name)["nodes"].values())
