"""A station as the rest of the program sees it: checked, and with every default filled in."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Literal

from actors.drivers.modbus.settings import ModbusSettings, Part
from actors.messages import EST, SCI, SUPERVISOR, actor_name
from supervisor.baselines import BASELINES, Baseline
from supervisor.config.maintenance import Maintenance
from supervisor.profiles import Profile
from transport.link import LinkSettings
from transport.sci.codec import Codec, Party
from transport.settings import Address, Range, Seconds

MotorType = Literal["unknown", "3AC", "1AC", "DC", "hydraulic"]

RATED_LEASE = 0.2
"""The longest lease with which the safety rules' 250 ms hold."""


@dataclass(frozen=True, kw_only=True)
class Supervision:
    lease: Annotated[float, Seconds(0.05, 60)] = RATED_LEASE
    recovery: Literal["manual", "auto"] = "manual"
    max_restarts: Annotated[int, Range(0, 1000)] = 5


@dataclass(frozen=True, kw_only=True)
class Motion:
    """The keys that every machine has, whatever its driver. The defaults are for real outputs."""

    dead_time: Annotated[float, Seconds(0, 10)] = 0.1
    debounce: Annotated[float, Seconds(0, 2)] = 0.02
    start_delay: Annotated[float, Seconds(0, 60)] = 0.0  # Eu.P.1407
    drives: bool = True  # Eu.P.1420
    crucial: bool = True


def usual_motion(driver: str, settings: Any) -> Motion:
    """Return the defaults of the motion keys for a machine with this driver."""
    if driver == "sim":
        return Motion(dead_time=0.0, debounce=0.0)
    if driver == "gpio":
        return Motion(debounce=max(Motion.debounce, settings.debounce))
    return Motion()


@dataclass(frozen=True, kw_only=True)
class MachineConfig:
    name: str
    actor: str
    node: str
    driver: str
    settings: Any
    """An instance of the driver's `Settings`."""
    motion: Motion
    id_sub1: str = ""
    motor_type: MotorType = "unknown"
    table: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """The machine's table as the file has it, with what its profile says filled in."""

    @property
    def drives(self) -> bool:
        return self.motion.drives

    @property
    def modbus_parts(self) -> tuple[Part, ...]:
        return self.settings.parts if isinstance(self.settings, ModbusSettings) else ()


@dataclass(frozen=True, kw_only=True)
class PointConfig:
    name: str
    node: str
    interlocking: str
    profile: Profile
    """The infrastructure manager's rules, as the baseline and the point's own keys amend them."""
    tmax: float
    link: str
    sci: LinkSettings
    machines: tuple[MachineConfig, ...]
    supervision: Supervision
    identification: str = ""
    interface_revision: str = ""
    technical_id: str = ""
    """The identifier in the generic telegrams. Empty if it is the point's name."""
    observe_ability: bool = False
    common_drive: bool = False
    real: "PointConfig | None" = field(default=None, repr=False)
    """In a simulated station, the point as the file has it."""

    @property
    def baseline(self) -> Baseline:
        return BASELINES[self.sci.baseline]

    @property
    def has_degraded_position(self) -> bool:
        return not all(machine.motion.crucial for machine in self.machines)

    @property
    def options(self) -> dict[str, bool]:
        """The point's options, by their keys in the file. Empty for a baseline that has none."""
        options = {
            "unintended_position": self.profile.reports_trailed,
            "redrive": self.profile.redrives,
            "observe_ability": self.observe_ability,
            "common_drive": self.common_drive,
        }
        return options if self.baseline.has_options else {}

    def codec(self, *, of_interlocking: bool = False) -> Codec:
        """Return the codec of the point's end of the link, or of the interlocking's."""
        point = Party(self.name, self.technical_id or self.name)
        interlocking = Party(self.interlocking, self.interlocking)
        if of_interlocking:
            return self.sci.codec(interlocking, point)
        return self.sci.codec(point, interlocking)

    @cached_property
    def placement(self) -> dict[str, str]:
        """The node of each actor."""
        own = {actor_name(self.name, role): self.node for role in (EST, SUPERVISOR, SCI)}
        return own | {machine.actor: machine.node for machine in self.machines}

    @cached_property
    def remote_nodes(self) -> tuple[str, ...]:
        """The other nodes that carry machines of this point."""
        return tuple(dict.fromkeys(m.node for m in self.machines if m.node != self.node))

    def machine(self, actor: str) -> MachineConfig | None:
        return next((machine for machine in self.machines if machine.actor == actor), None)


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """How a station is fitted to the host that simulates it."""

    exposed: bool = False
    places: dict[str, Address] = field(default_factory=dict)
    """The address that stands in for each of the file's."""
    missing_files: frozenset[str] = frozenset()
    """The certificates and keys, as the file names them, that this host lacks."""
    folder: str = ""
    """The folder from which the file's paths count."""
    certificates: str = ""
    """The folder of the certificates that stand in for missing ones."""


@dataclass(frozen=True, kw_only=True)
class StationConfig:
    nodes: dict[str, Address | None]
    points: dict[str, PointConfig]
    supervision: Supervision = field(default_factory=Supervision)
    maintenance: Maintenance = field(default_factory=Maintenance)
    text: str = field(default="", compare=False, repr=False)
    simulation: Simulation | None = field(default=None, compare=False, repr=False)
    real: "StationConfig | None" = field(default=None, repr=False)
    """If the station is simulated, the station as the file has it."""

    @property
    def is_simulated(self) -> bool:
        return self.real is not None

    @cached_property
    def digest(self) -> str:
        return digest_of(self.text)

    @property
    def on_loopback(self) -> bool:
        return all(address is None or address.is_loopback for address in self.nodes.values())

    @property
    def has_tls(self) -> bool:
        return any(getattr(point.sci, "tls", None) for point in self.points.values())

    def nodes_serving(self, node: str) -> set[str]:
        """Return the other nodes that carry machines of this node's points."""
        own = (point for point in self.points.values() if point.node == node)
        return {other for point in own for other in point.remote_nodes}

    @cached_property
    def machines(self) -> tuple[MachineConfig, ...]:
        return tuple(machine for point in self.points.values() for machine in point.machines)


def digest_of(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
