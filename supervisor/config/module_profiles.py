"""Profiles of I/O modules. A profile becomes plain keys here, so what it says is in the CSS."""

import contextlib
import functools
import os
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import tomli_w

from actors.drivers import modbus
from actors.drivers.modbus.keys import Number, Watchdog, table_of
from actors.drivers.modbus.pdu import BITS
from actors.drivers.modbus.settings import ModbusSettings
from actors.drivers.modbus.signals import TABLES
from supervisor.config.defaults import origin_of, written_out
from supervisor.config.errors import ConfigError, Key, Mistakes, fail, show
from supervisor.config.reading import as_table, convert, hints, read, suggest
from supervisor.config.text import parse_tables, read_text
from transport.settings import Address, DefaultPort, Range

_STEPS = ("arm", "verify", "feed")
_USUAL_TABLE = {"coils": "coil", "inputs": "input"}


@dataclass(frozen=True, kw_only=True)
class Channels:
    """A module's outputs or inputs: where channel 0 is, and how many there are.

    In registers, the channels count up through the bits of each.
    """

    coil: Number | None = None
    input: Number | None = None
    register: Number | None = None
    input_register: Number | None = None
    count: Annotated[int, Range(1, 0x10000)]

    def __post_init__(self) -> None:
        table_of(self)

    def signal(self, channel: int) -> dict[str, int]:
        function, first = table_of(self)
        table = next(name for name, each in TABLES.items() if each is function)
        if function in BITS:
            return {table: first + channel}
        return {table: first + channel // 16, "bit": channel % 16}


@dataclass(frozen=True, kw_only=True)
class ModuleProfile:
    version: Annotated[int, Range(1, 1)] = 1
    caution: str = ""
    """What the profile cannot do. `check` warns of it."""
    coils: Channels
    inputs: Channels
    protocol: str | None = None
    port: Annotated[int, Range(1, 0xFFFF)] = 502
    watchdog: dict[str, Any] = field(default_factory=dict)


@functools.cache
def built_in() -> dict[str, dict[str, Any]]:
    files = Path(modbus.__file__).with_name("profiles").glob("*.toml")
    return {file.stem: tomllib.loads(file.read_text(encoding="utf-8")) for file in sorted(files)}


def caution_of(profile: str | None) -> str:
    return str(built_in().get(profile or "", {}).get("caution", ""))


class Unreadable(NamedTuple):
    """Stands in for a profile whose file cannot be read."""

    key: Key
    """The first key that names the profile."""
    problem: str


class WithProfiles(NamedTuple):
    text: str
    unreadable: dict[str, Unreadable]


def with_profile_files(text: str, folder: Path) -> str:
    """Return the text with the profiles that it names by path, all of which must be readable."""
    text, unreadable = read_profile_files(text, folder)
    for file in unreadable.values():
        fail(file.key, file.problem)
    return text


def read_profile_files(text: str, folder: Path) -> WithProfiles:
    """Return the text with each profile file that it names appended as a table of `profiles`."""
    if not re.search(r"profile[\"']?\s*=", text):
        return WithProfiles(text, {})
    tables = parse_tables(text)
    own = _tables_in(tables.get("profiles"))
    found: dict[str, Any] = {}
    unreadable = {}
    for name, key in _profiles_named(tables).items():
        if not name.lower().endswith(".toml") or name in own:
            continue
        path = folder / name
        if "\0" in name or not os.path.isfile(path):  # noqa: PTH113  # never raises
            problem = f"there is no file {path}. The path counts from the station file"
            unreadable[name] = Unreadable(key, problem)
            continue
        try:
            found[name] = parse_tables(read_text(path))
        except ConfigError as error:
            unreadable[name] = Unreadable(key, f"{path}: {error}")
    if found:
        text = f"{text.rstrip(chr(0x1A))}\n{tomli_w.dumps({'profiles': found})}"
    return WithProfiles(text, unreadable)


def _profiles_named(tables: dict[str, Any]) -> dict[str, Key]:
    """Return each profile that a machine has, and where it is first named."""
    mistakes = Mistakes()  # the reading that follows reports them
    full = tables
    with contextlib.suppress(ConfigError):
        full = written_out(tables, mistakes)
    named: dict[str, Key] = {}
    for point_name, point in _tables_in(full.get("points")).items():
        for name, machine in _tables_in(point.get("machines")).items():
            if "profile" in machine and str(machine.get("driver")).strip().lower() == "modbus":
                key = ("points", point_name, "machines", name, "profile")
                named.setdefault(str(machine["profile"]).strip(), key)
    return {name: origin_of(tables, key) for name, key in named.items()}


def with_profile(table: dict[str, Any], own: dict[str, Any], key: Key) -> dict[str, Any]:
    """Return a machine's table with its profile filled in.

    The machine's own keys win. `own` has the profiles that the station file defines.
    """
    name = convert(str, table["profile"], (*key, "profile"))
    known = built_in() | own
    name = name if name in known else name.lower()
    if name not in known:
        remedy = f"{suggest(name, known)} (A file of your own is named with its .toml.)"
        fail((*key, "profile"), f"unknown profile {show(name)}. {remedy}")
    if isinstance(file := own.get(name), Unreadable):
        fail((*key, "profile"), file.problem)
    profile = read(ModuleProfile, known[name], ("profiles", name))
    read(Watchdog, profile.watchdog, ("profiles", name, "watchdog"))
    filled = table | {"profile": name}
    if profile.protocol is not None and "protocol" not in table and "device" not in table:
        protocol = hints(ModbusSettings)["protocol"]
        filled["protocol"] = convert(protocol, profile.protocol, ("profiles", name, "protocol"))
    if "address" in table and str(filled.get("protocol", "tcp")) == (profile.protocol or "tcp"):
        address = Annotated[Address, DefaultPort(profile.port)]
        filled["address"] = str(convert(address, table["address"], (*key, "address")))
    for group, channels in (("coils", profile.coils), ("inputs", profile.inputs)):
        if group in table:
            filled[group] = {
                signal: _signal_of(value, channels, (*key, group, signal))
                for signal, value in as_table(table[group], (*key, group)).items()
            }
    watchdog = as_table(table.get("watchdog", {}), (*key, "watchdog"))
    if "coils" in table and profile.watchdog and not any(each in watchdog for each in _STEPS):
        filled["watchdog"] = profile.watchdog | watchdog
    return filled


def _signal_of(value: Any, channels: Channels, key: Key) -> Any:
    """Return where a channel of the profile is on the wire. A table says that already."""
    if isinstance(value, dict):
        return value
    channel = convert(Number, value, key)
    if channel >= channels.count:
        problem = f"is {channel}, and the profile's channels count from 0 to {channels.count - 1}"
        fail(key, f"{problem}. For a number on the wire, write a table such as {{ coil = 16 }}")
    signal = channels.signal(channel)
    return signal.get(_USUAL_TABLE[str(key[-2])], signal)


def _tables_in(value: Any) -> dict[str, dict[str, Any]]:
    """Return those values of a table that are tables themselves, by their keys."""
    items = value.items() if isinstance(value, dict) else ()
    return {name: each for name, each in items if isinstance(each, dict)}
