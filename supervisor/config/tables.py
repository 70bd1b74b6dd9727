"""The keys of the station file's own tables. Links and drivers have theirs beside their code."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from actors.drivers.gpio.settings import GpioSettings
from actors.drivers.modbus.settings import ModbusSettings
from actors.drivers.sim.settings import SimSettings
from supervisor.config.maintenance import Maintenance
from supervisor.config.model import Motion, MotorType, Supervision
from supervisor.config.reading import keys_of
from transport.links.kinds import LINKS
from transport.settings import Address, Seconds

VERSION = 1
MAX_NODES = 64
MAX_POINTS = 5000
MAX_MACHINES = 16

Tmax = Annotated[float, Seconds(0.1, 120)]  # Eu.P.3258


@dataclass(frozen=True, kw_only=True)
class StationTable:
    version: int = VERSION
    baseline: Literal[3, 4] = 3
    im: Any = None
    interlocking: str | None = None
    supervision: Supervision = field(default_factory=Supervision)
    maintenance: Maintenance = field(default_factory=Maintenance)
    nodes: dict[str, Any] = field(default_factory=dict)
    points: dict[str, Any] = field(default_factory=dict)
    profiles: dict[str, Any] = field(default_factory=dict)
    defaults: dict[str, Any] = field(default_factory=dict)
    modules: dict[str, Any] = field(default_factory=dict)
    managers: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class NodeTable:
    address: Address | None = None


@dataclass(frozen=True, kw_only=True)
class PointTable:
    node: str | None = None
    im: Any = None
    interlocking: str | None = None
    tmax: Tmax | None = None
    identification: str = ""
    interface_revision: str = ""
    sci: dict[str, Any] | None = None
    machines: dict[str, Any] = field(default_factory=dict)
    baseline: Literal[3, 4] | None = None
    technical_id: str | None = None
    unintended_position: bool | None = None
    redrive: bool | None = None
    observe_ability: bool = False
    common_drive: bool = False


@dataclass(frozen=True, kw_only=True)
class MachineTable:
    """The keys that are the same for every driver, beside those of `Motion`."""

    node: str | None = None
    driver: str | None = None
    id_sub1: str = ""
    motor_type: MotorType = "unknown"


@dataclass(frozen=True, kw_only=True)
class DefaultsTable:
    point: dict[str, Any] = field(default_factory=dict)
    machine: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class ManagerTable:
    tmax: Tmax | None = None
    reports_timeout: bool
    reports_trailed: bool
    redrives: bool


COMMON_MACHINE_KEYS = tuple(keys_of(MachineTable))
BUILT_IN_MACHINE_KEYS = (
    *COMMON_MACHINE_KEYS,
    "module",
    *(key for kind in (Motion, SimSettings, ModbusSettings, GpioSettings) for key in keys_of(kind)),
)
LINK_KEYS = ("link", *(key for kind in LINKS.values() for key in keys_of(kind)))
MODULE_KEYS = (
    "node",
    "protocol",
    "address",
    "device",
    "baud",
    "parity",
    "stop_bits",
    "unit",
    "profile",
    "poll",
    "timeout",
    "watchdog",
    "watchdog_time",
    "life_sign",
)
OUTPUT_KEYS = {"modbus": "coils", "gpio": "outputs"}
"""For each driver, the key that names the motor's outputs."""
