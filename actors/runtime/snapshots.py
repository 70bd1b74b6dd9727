"""What each actor publishes about itself after every turn, for `status`."""

from msgspec import Struct

from actors.messages import Detection, State, Substate
from actors.sci import Pdi
from transport.sci.telegrams import Degraded, Position, Side


class Snapshot(Struct, frozen=True, gc=False):
    boot: int


class MachineSnapshot(Snapshot, frozen=True):
    detection: Detection | None
    motor: Side | None
    drive_voltage: bool | None


class SciSnapshot(Snapshot, frozen=True):
    connection: Pdi
    trouble: str | None


class EstSnapshot(Snapshot, frozen=True):
    state: State
    substate: Substate | None


class SupervisorSnapshot(Snapshot, frozen=True):
    position: Position | None
    degraded: Degraded
    moving: Side | None
    is_able: bool | None
    timeouts: tuple[str, ...]
    commanded: Side | None
