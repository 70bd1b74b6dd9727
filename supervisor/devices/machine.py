"""What a node keeps for each of its machines."""

from dataclasses import dataclass, field
from functools import cached_property

from actors.drivers.modbus.signals import Line
from actors.drivers.owner import Owner
from actors.drivers.permits import MachineIo
from actors.messages import point_of
from supervisor.config.model import MachineConfig
from supervisor.devices.output_table import Row
from supervisor.supervision.effects import DeviceFailed
from transport.sci.telegrams import Side


@dataclass(eq=False)
class HeldMachine:
    config: MachineConfig
    io: MachineIo
    simulated: Owner | None = None
    rows: dict[Side, Row] = field(default_factory=dict)
    lines: list[Line | None] | None = None
    """Where its modules were when it was attached. None until it is."""
    has_left: bool = False
    """No group has it. It is kept, with its connection, for its point's new data."""

    @cached_property
    def point(self) -> str:
        return point_of(self.config.actor)

    @property
    def may_be_on(self) -> bool:
        return any(output.state.may_be_on for output in self.io.outputs.values())

    @property
    def is_shown_off(self) -> bool:
        """Whether it has been seen to be off since its actor's permit was revoked."""
        assert self.io.awaited_since is not None
        return self.is_off_since(self.io.awaited_since)

    def is_off_since(self, since: int) -> bool:
        """Whether its devices have all answered since then, and its outputs are off."""
        outputs = self.io.outputs.values()
        is_off = all(output.state.off_since is not None for output in outputs)
        return is_off and min(self.io.sampled_at) >= since

    def loss(self, cause: str) -> str:
        """Return the reason for which its point fails."""
        return f"{self.config.actor} lost its device: {cause}"

    def lost(self, cause: str, since: int) -> DeviceFailed:
        return DeviceFailed(self.config.actor, self.loss(cause), since)
