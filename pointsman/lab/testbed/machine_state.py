"""What the monitor knows of one point machine."""

from dataclasses import dataclass, field
from typing import NamedTuple

from actors.drivers.modbus.settings import ModbusSettings
from actors.drivers.sim.settings import SimSettings
from actors.messages import Detection
from pointsman.lab.field.watchdogs import OF_PROFILE, StandIn
from pointsman.lab.testbed.allowances import TimeCosts
from pointsman.lab.testbed.findings import NEVER
from supervisor.config.model import MachineConfig
from transport.durations import MS, micros
from transport.sci.telegrams import Side

DRIFT = 0.99
"""A node's clock may be a little fast."""
LONGEST_SILENCE = 1200 * MS
"""What a node leaves to a watchdog whose time it is not told, with the usual timeout."""
_REPLIES_TO_REVERSE = 4
"""A reversal takes the "off" and its repeat, its read-back, and a sample."""
_REPLIES_TO_REVERSE_IN_REGISTER = 6
"""A register is also read before each write."""


class MachineTraits(NamedTuple):
    """What the station file says of the machine. Times are in microseconds."""

    dead_time: int
    debounce: int
    start_delay: int
    is_crucial: bool
    has_watchdog: bool
    measures_voltage: bool
    is_in_register: bool
    """Its outputs are bits of a register, which is read before each write."""


@dataclass(slots=True)
class MotorState:
    """What the machine's motor does, and what it last did."""

    side: Side | None = None
    """The side to which it runs, or None while it is off."""
    last_ran: Side | None = None
    on_at: int = -NEVER
    off_at: int = -NEVER
    used: int = 0
    """How long it has run in this movement, before `on_at`."""
    is_stray: bool = False
    """Its module has switched it on, or is about to, and nobody asked for that."""
    worked_until: int = -NEVER
    """Until when a command, or the motor, has made its module work."""


@dataclass(slots=True)
class OutputAccess:
    """Whether software can reach the machine's outputs, and since when."""

    blocking_faults: int = 0
    """How many faults keep software from the outputs at present."""
    unreachable_since: int | None = None
    excused_until: int = -NEVER
    """Until when the module's watchdog may take to switch off what software cannot reach."""
    reachable_at: int = -NEVER
    """When the present owner of the device could first reach it."""
    writable_at: int = -NEVER
    """When the module stopped refusing writes. NEVER while it refuses them."""
    readable_at: int = -NEVER
    """When the module's replies stopped being lost. NEVER while they are."""
    may_owe_an_off: bool = False
    """The module was last cut off while a motor on its connection may have been on."""
    answers_since: int = -NEVER
    silent_from: int = -NEVER
    silent_until: int = -NEVER
    """When the module's last silence that is over began and ended. It took no request meanwhile."""


@dataclass(frozen=True, slots=True)
class RequestCosts:
    """The time that faults add to the requests for the machine's module."""

    reply_times: TimeCosts = field(default_factory=TimeCosts)
    losses: TimeCosts = field(default_factory=TimeCosts)
    dead_connections: TimeCosts = field(default_factory=TimeCosts)
    line_waits: TimeCosts = field(default_factory=TimeCosts)
    """Waits for another unit of the RTU line, which does not answer."""


class MachineState:
    def __init__(self, config: MachineConfig, detection: Detection, now: int) -> None:
        self.name = config.actor
        self.traits = _traits_of(config)
        self.motor = MotorState()
        self.access = OutputAccess()
        self.costs = RequestCosts()
        self.is_counted = True
        """It surely belongs to the point, whichever version the nodes run."""

        self.detection = detection
        self.since = now
        self.lost: dict[Detection, int] = {}
        """When it last stopped detecting each thing."""
        self.arrived_at = -NEVER
        """When it first touched an end position that it had long been away from."""
        self.no_voltage_since = NEVER
        self.voltage_since = -NEVER
        """From when its input has shown the drive voltage."""

        self.motors_on_line = 1
        self.on_line: list[MachineState] = [self]
        """The machines that have the same connection."""

    def switching_time(self, since: int) -> int:
        """Return how long a slow module has spent on switching motors, beyond sampling."""
        busy = (
            each for each in self.on_line if each.motor.side or each.motor.worked_until >= since
        )
        replies = sum(
            _REPLIES_TO_REVERSE_IN_REGISTER if each.traits.is_in_register else _REPLIES_TO_REVERSE
            for each in busy
        )
        return replies * self.costs.reply_times.longest(since)

    def stops_answering(self, now: int) -> None:
        """Note that the module stops answering, and whether its node may then owe it an off."""
        if now >= self.access.answers_since + LONGEST_SILENCE:  # the node has surely asked since
            self.access.may_owe_an_off = False
        if any(each.is_working(now) for each in self.on_line):
            self.access.may_owe_an_off = True

    def taken_over(self, now: int) -> None:
        """Note that a node has started after a crash. It takes each of its outputs to be on."""
        self.access.may_owe_an_off = True
        self.access.answers_since = now

    def is_working(self, now: int) -> bool:
        """True if the machine's node may take its motor to be on."""
        is_unconfirmed = max(self.access.readable_at, self.access.writable_at) >= now
        return self.motor.side is not None or self.motor.worked_until >= now or is_unconfirmed

    def absent_since(self, detection: Detection) -> int:
        return NEVER if self.detection is detection else self.lost.get(detection, -NEVER)


def _traits_of(config: MachineConfig) -> MachineTraits:
    outputs = (bit for part in config.modbus_parts for bit in part.outputs.values())
    return MachineTraits(
        dead_time=micros(config.motion.dead_time),
        debounce=micros(config.motion.debounce),
        start_delay=micros(config.motion.start_delay),
        is_crucial=config.motion.crucial,
        has_watchdog=_has_watchdog(config),
        measures_voltage=_measures_drive_voltage(config),
        is_in_register=any(output.bit is not None for output in outputs),
    )


def _has_watchdog(config: MachineConfig) -> bool:
    """True if a watchdog guards the machine's outputs.

    The simulation gives a `sim` machine one, and only Modbus keys can describe another.
    """
    settings = config.settings
    if not isinstance(settings, ModbusSettings):
        return isinstance(settings, SimSettings)
    if settings.profile in OF_PROFILE:
        return OF_PROFILE[settings.profile] is not StandIn
    return settings.watchdog is not None and bool(settings.watchdog.steps)


def _measures_drive_voltage(config: MachineConfig) -> bool:
    if isinstance(config.settings, ModbusSettings):
        return config.drives and config.settings.inputs.drive_voltage is not None
    return config.drives
