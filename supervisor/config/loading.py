"""From TOML's tables to a checked station (R16)."""

import dataclasses
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from actors.drivers import registry
from actors.drivers.gpio.settings import GpioSettings
from actors.drivers.modbus.settings import ModbusSettings
from actors.drivers.sim.settings import SimSettings
from actors.messages import EST, SCI, SUPERVISOR, actor_name
from supervisor.baselines import BASELINES
from supervisor.config.clashes import refuse_clashes
from supervisor.config.maintenance import Maintenance
from supervisor.config.misplaced import ANY, right_places
from supervisor.config.model import (
    MachineConfig,
    Motion,
    MotorType,
    PointConfig,
    Simulation,
    StationConfig,
    Supervision,
    usual_motion,
)
from supervisor.config.module_profiles import with_profile, with_profile_files
from supervisor.config.reading import (
    ConfigError,
    Key,
    UnknownKey,
    as_table,
    convert,
    fail,
    keys_of,
    read,
    show,
    spell,
    suggest,
)
from supervisor.config.simulation import MissingDriver, simulated
from supervisor.config.text import ReadBytes, parse_tables, read_bytes, read_text
from supervisor.profiles import PROFILES, Profile
from transport.link import LinkSettings
from transport.links.kinds import LINKS
from transport.sci.codec import IDENTIFIER_BYTES
from transport.settings import Address, Seconds

VERSION = 1
MAX_NODES = 64
MAX_POINTS = 5000
MAX_MACHINES = 16

_MACHINE_KEYS = ("node", "driver", "id_sub1", "motor_type")


@dataclass(frozen=True, kw_only=True)
class _StationTable:
    version: int = VERSION
    baseline: Literal[3, 4] = 3
    im: Any = None
    interlocking: str | None = None
    supervision: Supervision = field(default_factory=Supervision)
    maintenance: Maintenance = field(default_factory=Maintenance)
    nodes: dict[str, Any] = field(default_factory=dict)
    points: dict[str, Any] = field(default_factory=dict)
    profiles: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class _NodeTable:
    address: Address | None = None


@dataclass(frozen=True, kw_only=True)
class _PointTable:
    node: str | None = None
    im: Any = None
    interlocking: str | None = None
    tmax: Annotated[float, Seconds(0.1, 120)] | None = None  # Eu.P.3258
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


def station_text(path: Path, read_file: ReadBytes = read_bytes) -> str:
    """With the profiles that it names by path, so that nothing later needs their files."""
    return with_profile_files(read_text(path, read_file), path.parent)


def load(
    path: Path, read_file: ReadBytes = read_bytes, simulation: Simulation | None = None
) -> StationConfig:
    try:
        return parse(station_text(path, read_file), path.absolute().parent, simulation)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def parse(text: str, folder: Path = Path(), simulation: Simulation | None = None) -> StationConfig:
    """Paths count from `folder`. With a `simulation`, the station is returned as that runs it."""
    try:
        station = _station(text, folder, needs_drivers=simulation is None)
    except UnknownKey as error:
        if (remedy := right_places(error.key, _keys_by_table())) is None:
            raise
        raise UnknownKey(error.key, remedy) from None
    return station if simulation is None else simulated(station, simulation)


def _keys_by_table() -> dict[tuple[str, ...], list[str]]:
    drivers = (Motion, SimSettings, ModbusSettings, GpioSettings)
    return {
        (): keys_of(_StationTable),
        ("supervision",): keys_of(Supervision),
        ("maintenance",): keys_of(Maintenance),
        ("nodes", ANY): keys_of(_NodeTable),
        ("points", ANY): keys_of(_PointTable),
        ("points", ANY, "sci"): [
            "link",
            *(key for kind in LINKS.values() for key in keys_of(kind)),
        ],
        ("points", ANY, "machines", ANY): [
            *_MACHINE_KEYS,
            *(key for kind in drivers for key in keys_of(kind)),
        ],
    }


def _station(text: str, folder: Path, *, needs_drivers: bool) -> StationConfig:
    tables = parse_tables(text)
    if tables.get("version", VERSION) != VERSION:
        fail(("version",), f"is {show(tables['version'])}, and this release reads {VERSION}")
    top = read(_StationTable, tables, ())
    # The station's own values are checked even where every point overrides them.
    if top.im is not None:
        _profile(top.im, ("im",))
    if top.interlocking is not None:
        _identifier(top.interlocking, ("interlocking",))
    nodes = _nodes(top.nodes)
    if not top.points:
        fail(("points",), "the station has no point. Add one, as in [points.W1]")
    _limit(top.points, MAX_POINTS, ("points",))
    points = {
        name: _point(name, table, top, nodes, folder, needs_drivers=needs_drivers)
        for name, table in top.points.items()
    }
    host = _choice(
        top.maintenance.node or next(iter(nodes)), nodes, ("maintenance", "node"), "node"
    )
    maintenance = dataclasses.replace(top.maintenance, node=host)
    station = StationConfig(
        nodes=nodes, points=points, supervision=top.supervision, maintenance=maintenance, text=text
    )
    refuse_clashes(station)
    return station


def _nodes(tables: dict[str, Any]) -> dict[str, Address | None]:
    _limit(tables, MAX_NODES, ("nodes",))
    nodes = {}
    for name, table in tables.items():
        key = ("nodes", name)
        if not re.fullmatch(r"\w[\w .-]{0,31}", name):
            fail(key, "a node's name is 1 to 32 letters, digits, spaces, dots and dashes")
        address = nodes[name] = read(_NodeTable, table, key).address
        if len(tables) > 1 and (address is None or address.is_wildcard):
            fail((*key, "address"), 'must be where other nodes reach it, such as "10.0.0.2:7400"')
    return nodes or {"main": None}


def _point(
    name: str,
    value: Any,
    top: _StationTable,
    nodes: dict[str, Any],
    folder: Path,
    *,
    needs_drivers: bool,
) -> PointConfig:
    key = ("points", name)
    _identifier(name, key)
    for part, inner in as_table(value, key).items():
        if isinstance(inner, dict) and part not in keys_of(_PointTable) and "machines" in inner:
            whole = spell(("points", f"{name}.{part}"))
            fail((*key, part), f"unknown key. Put a name with a dot in quotes, as in [{whole}]")
    table = read(_PointTable, value, key)
    im = top.im if table.im is None else table.im
    if im is None:
        fail(("im",), 'is missing. Name the infrastructure manager at the top, as in im = "008000"')
    profile = _profile(im, (*key, "im"))
    interlocking = top.interlocking if table.interlocking is None else table.interlocking
    if interlocking is None:
        fail(("interlocking",), 'is missing. Add it at the top, as in interlocking = "IXL1"')
    _identifier(interlocking, (*key, "interlocking"))
    tmax = table.tmax or profile.tmax
    if tmax is None:
        problem = f"is missing, and {profile.name} ({profile.code}) has no default"
        fail((*key, "tmax"), f"{problem}. Add the time in seconds, as in tmax = 12")
    if not table.machines:
        remedy = 'Add a table such as [points.W1.machines.PM1] with driver = "sim"'
        fail((*key, "machines"), f"the point has no machine. {remedy}")
    _limit(table.machines, MAX_MACHINES, (*key, "machines"))
    node = _choice(table.node or next(iter(nodes)), nodes, (*key, "node"), "node")
    link, sci = _link(table.sci, (*key, "sci"))
    sci = dataclasses.replace(sci, baseline=table.baseline or top.baseline, folder=folder)
    if table.technical_id is not None:
        _identifier(table.technical_id, (*key, "technical_id"))
    machines = tuple(
        _machine(name, *each, node, nodes, top.profiles, needs_drivers=needs_drivers)
        for each in table.machines.items()
    )
    if not any(machine.drives for machine in machines):
        fail((*key, "machines"), "no machine drives. Remove `drives = false` from at least one")
    if not any(machine.motion.crucial for machine in machines):
        fail(
            (*key, "machines"), "no machine is crucial. Remove `crucial = false` from at least one"
        )
    if BASELINES[sci.baseline].has_options:
        profile = _with_options(profile, table)
    else:
        _refuse_options(key, profile, table, sci, machines)
    for machine in machines:
        for wait in ("start_delay", "dead_time"):
            is_ours = wait in machine.table and not hasattr(machine.settings, wait)
            if is_ours and getattr(machine.motion, wait) >= tmax:
                problem = f"leaves the motor no time within tmax, which is {tmax:g} s. Shorten it"
                fail((*key, "machines", machine.name, wait), problem)
    return PointConfig(
        name=name,
        node=node,
        interlocking=interlocking,
        profile=profile,
        tmax=tmax,
        link=link,
        sci=sci,
        machines=machines,
        supervision=top.supervision,
        identification=table.identification,
        interface_revision=table.interface_revision,
        technical_id=table.technical_id
        if table.technical_id and table.technical_id != name
        else "",
        observe_ability=table.observe_ability,
        common_drive=table.common_drive,
    )


def _with_options(profile: Profile, table: _PointTable) -> Profile:
    unintended, redrive = table.unintended_position, table.redrive
    return profile._replace(
        reports_timeout=True,
        reports_trailed=profile.reports_trailed if unintended is None else unintended,
        redrives=profile.redrives if redrive is None else redrive,
    )


def _refuse_options(
    key: Key,
    profile: Profile,
    table: _PointTable,
    sci: LinkSettings,
    machines: tuple[MachineConfig, ...],
) -> None:
    """A key that says what the point does anyway is harmless."""
    wanted = _with_options(profile, table)
    changes: dict[Key, bool] = {
        ("unintended_position",): wanted.reports_trailed != profile.reports_trailed,
        ("redrive",): wanted.redrives != profile.redrives,
        ("observe_ability",): table.observe_ability,
        ("common_drive",): table.common_drive,
        ("sci", "padding"): sci.padding != LinkSettings.padding,
        ("sci", "maintenance_pause"): sci.maintenance_pause != LinkSettings.maintenance_pause,
        **{("machines", each.name, "crucial"): not each.motion.crucial for each in machines},
    }
    for option in filter(changes.get, changes):
        remedy = "Add baseline = 4 to the point or the station, or remove the key"
        fail((*key, *option), f"is for Baseline 4, and this point has Baseline 3. {remedy}")


def _link(table: dict[str, Any] | None, key: Key) -> tuple[str, LinkSettings]:
    if table is None:
        fail(key, 'is missing. Add, for example, sci = { link = "tcp", listen = "127.0.0.1:7410" }')
    link = _choice(table.get("link", "tcp"), LINKS, (*key, "link"), "link")
    return link, read(LINKS[link], LINKS[link].completed(table), key, beside=["link"])


def _machine(
    point: str,
    name: str,
    value: Any,
    own_node: str,
    nodes: dict[str, Any],
    profiles: dict[str, Any],
    *,
    needs_drivers: bool = True,
) -> MachineConfig:
    key = ("points", point, "machines", name)
    if not (0 < len(name) <= 32 and name.isprintable()) or "/" in name:
        fail(key, "a machine's name is 1 to 32 printable characters, without a slash")
    if name.casefold() in (SCI, EST, SUPERVISOR):
        fail(key, f"{show(name)} is the name of one of the point's own actors. Choose another")
    table = as_table(value, key)
    if "driver" not in table:
        for other in table:
            if suggest(other, ["driver"]).startswith("Did") and other != "driver":
                fail((*key, other), 'unknown key. Did you mean "driver"?')
        fail((*key, "driver"), f"is missing. Choose from: {', '.join(registry.names())}")
    driver = convert(str, table["driver"], (*key, "driver")).lower()
    is_missing = not needs_drivers and _is_missing(driver)
    kind = MissingDriver if is_missing else _settings(driver, (*key, "driver"))
    if driver == "modbus" and "profile" in table:
        table = with_profile(table, profiles, key)
    # A user's driver that has a key of the same name keeps it.
    ours = [name for name in keys_of(Motion) if name not in keys_of(kind)]
    if is_missing:
        settings: Any = MissingDriver(ascii(sorted(table.items())))
    else:
        settings = read(kind, table, key, beside=[*_MACHINE_KEYS, *ours])
    usual = vars(usual_motion(driver, settings))
    motion = read(Motion, usual | {name: table[name] for name in ours if name in table}, key)
    if outputs := {"modbus": "coils", "gpio": "outputs"}.get(driver):
        _check_outputs((*key, outputs), is_wired=outputs in table, drives=motion.drives)
    if driver == "modbus":
        table = {name: value for name, value in table.items() if name != "profile"}
    return MachineConfig(
        name=name,
        actor=actor_name(point, name),
        node=_choice(table.get("node", own_node), nodes, (*key, "node"), "node"),
        driver=driver,
        settings=settings,
        motion=motion,
        id_sub1=convert(str, table.get("id_sub1", ""), (*key, "id_sub1")),
        motor_type=convert(MotorType, table.get("motor_type", "unknown"), (*key, "motor_type")),
        table=table,
    )


def _check_outputs(key: Key, *, is_wired: bool, drives: bool) -> None:
    if drives and not is_wired:
        remedy = "Add it, as a table with the keys left, right. A detector has drives = false"
        fail(key, f"is missing. {remedy}")
    if is_wired and not drives:
        fail(key, "a machine with drives = false has no outputs. Remove one of the two")


def machine_from(actor: str, node: str, table: dict[str, Any]) -> MachineConfig:
    """A machine that is known only by the table that it once had."""
    point, _, name = actor.rpartition("/")
    return _machine(point, name, table | {"node": node}, node, {node: None}, {})


def _is_missing(driver: str) -> bool:
    """True for a user's driver that is not installed, or that cannot be imported on this host."""
    try:
        registry.settings_of(driver)
    except Exception:  # noqa: BLE001  # a third party's module may raise anything
        return True
    return False


def _settings(driver: str, key: Key) -> type[Any]:
    try:
        settings = registry.settings_of(driver)
        if not dataclasses.is_dataclass(settings) or {*_MACHINE_KEYS} & {*keys_of(settings)}:
            raise TypeError(f"its Settings must be a dataclass without {_MACHINE_KEYS}")
    except Exception as error:  # noqa: BLE001  # a third party's module may raise anything
        if driver not in registry.names():
            fail(key, f"unknown driver {show(driver)}. {suggest(driver, registry.names())}")
        fail(key, f"the driver {show(driver)} cannot be loaded: {error}")
    return settings


def _choice(value: Any, known: dict[str, Any], key: Key, what: str) -> str:
    word = convert(str, value, key)
    for name in known:
        if name.casefold() == word.casefold():
            return name
    fail(key, f"unknown {what} {show(word)}. {suggest(word, known)}")


def _profile(value: Any, key: Key) -> Profile:
    if type(value) not in (str, int):
        fail(key, f'must be a code or a name, as in im = "008000", and is {show(value)}')
    word = _plain(value if isinstance(value, str) else show(value))
    for profile in PROFILES.values():
        if word.zfill(6) == profile.code or word == _plain(profile.name):
            return profile
    listing = ", ".join(f"{profile.code} ({profile.name})" for profile in PROFILES.values())
    fail(key, f"unknown infrastructure manager {show(value)}. Choose from: {listing}")


def _plain(name: str) -> str:
    """Without case, accents and separators."""
    return re.sub(r"[\s_\-\u0300-\u036f]", "", unicodedata.normalize("NFKD", name.casefold()))


def _identifier(name: str, key: Key) -> None:
    if len(name) > IDENTIFIER_BYTES:
        problem = f"the identifier has {len(name)} characters, and the limit is {IDENTIFIER_BYTES}"
        fail(key, f"{problem}. Shorten it")
    for letter in name:
        if ord(letter) > 0xFF or not letter.isprintable():
            fail(key, f"{letter!r} is not a printable Latin-1 (ISO 8859-1) character. Replace it")
    if not name.strip("_ "):
        fail(key, "the identifier is empty. Give it a name")


def _limit(tables: dict[str, Any], limit: int, key: Key) -> None:
    if len(tables) > limit:
        fail(key, f"there are {len(tables)}, and the limit is {limit}")
