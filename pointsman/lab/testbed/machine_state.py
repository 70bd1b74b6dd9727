"""What the monitor knows of one point machine."""

from actors.drivers.modbus.settings import ModbusSettings
from actors.drivers.sim.settings import SimSettings
from actors.messages import Detection
from pointsman.lab.field.watchdogs import OF_PROFILE, StandIn
from pointsman.lab.testbed.allowances import Spells
from pointsman.lab.testbed.findings import NEVER
from supervisor.config.model import MachineConfig
from transport.durations import MS, micros
from transport.sci.telegrams import Side

DRIFT = 0.99
"""A node's clock may be a little fast."""
LONGEST_SILENCE = 1200 * MS
"""What a node leaves to a watchdog whose time it is not told, with the usual timeout."""
_REPLIES_TO_REVERSE = {False: 4, True: 6}
"""The "off" and its repeat, its read-back, and a sample. A register is read before each write."""


class MachineState:
    def __init__(self, config: MachineConfig, detection: Detection, now: int) -> None:
        self.name = config.actor
        self.dead_time = micros(config.motion.dead_time)
        self.debounce = micros(config.motion.debounce)
        self.start_delay = micros(config.motion.start_delay)
        self.is_crucial = config.motion.crucial
        self.has_watchdog = _has_watchdog(config)
        self.measures_voltage = _measures_drive_voltage(config)
        outputs = (bit for part in config.modbus_parts for bit in part.outputs.values())
        self.is_in_register = any(output.bit is not None for output in outputs)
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

        self.motor: Side | None = None
        self.last_ran: Side | None = None
        self.on_at = -NEVER
        self.off_at = -NEVER
        self.used = 0
        """Running time of this movement before `on_at`."""
        self.is_stray = False
        """Its module has switched it on, or is about to, and nobody asked for that."""

        self.hindrances = 0
        self.unreachable_since: int | None = None
        self.excused_until = -NEVER
        """Software cannot reach its outputs, so the I/O module's watchdog has until then."""
        self.reachable_at = -NEVER
        """When the owner that now works its device could first reach it."""
        self.writable_at = -NEVER
        """When its module stopped refusing writes. NEVER while it refuses them."""
        self.readable_at = -NEVER
        """When its module's replies stopped being lost. NEVER while they are."""
        self.may_owe_an_off = False
        """Its module was last cut off while a motor on its connection may have been on."""
        self.answers_since = -NEVER
        self.motors_on_line = 1
        self.on_line: list[MachineState] = [self]
        """The machines that have the same connection."""
        self.worked_until = -NEVER
        """Until when a command, or its motor, has made its module work."""
        self.reply_times = Spells()
        self.losses = Spells()
        self.dead_connections = Spells()
        self.line_waits = Spells()
        """For another unit of its RTU line, which does not answer."""

    def switching_time(self, since: int) -> int:
        """Return what a slow module has spent on switching motors, beyond sampling."""
        busy = (each for each in self.on_line if each.motor or each.worked_until >= since)
        replies = sum(_REPLIES_TO_REVERSE[each.is_in_register] for each in busy)
        return replies * self.reply_times.longest(since)

    def stops_answering(self, now: int) -> None:
        self.may_owe_an_off &= now < self.answers_since + LONGEST_SILENCE  # it may not have asked
        self.may_owe_an_off |= any(each.is_working(now) for each in self.on_line)

    def taken_over(self, now: int) -> None:
        """A node that starts after a crash takes each of its outputs to be on."""
        self.may_owe_an_off = True
        self.answers_since = now

    def is_working(self, now: int) -> bool:
        """Whether its node may take its motor to be on."""
        is_unconfirmed = max(self.readable_at, self.writable_at) >= now
        return self.motor is not None or self.worked_until >= now or is_unconfirmed

    def absent_since(self, detection: Detection) -> int:
        return NEVER if self.detection is detection else self.lost.get(detection, -NEVER)


def _has_watchdog(config: MachineConfig) -> bool:
    """The simulation gives a `sim` machine one. No other driver's keys describe one."""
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
