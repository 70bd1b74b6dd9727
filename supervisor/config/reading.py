"""Fills a settings dataclass from a TOML table, and says what is wrong with the table."""

import dataclasses
import functools
import ipaddress
import re
import types
import typing
from collections.abc import Collection, Iterable
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from supervisor.config.errors import Key, Mistake, Mistakes, fail, show, spell
from supervisor.config.near_names import meant
from transport.settings import (
    NOT_A_KEY,
    Address,
    DefaultPort,
    Range,
    Seconds,
    SettingError,
    ZeroBased,
)

T = TypeVar("T")
Limits = Range | Seconds | DefaultPort | None

_TIME = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*(s|sec|secs|seconds?|ms|min)?", re.IGNORECASE)
_ADDRESS = re.compile(r"(?:\[([^\]]+)\]|([\w.-]{1,253})):([0-9]{1,5})", re.ASCII)
_PRINTED = re.compile(r"(?=[0-9]{4,6}$)0+([1-9][0-9]*)")
_WHOLE = re.compile(r"[0-9]{1,10}|0[xX][0-9a-fA-F]{1,8}")


class _BareType(NamedTuple):
    kind: Any
    limits: Limits


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of the `known` names, or else lists them."""
    names = list(dict.fromkeys(known))
    near = meant(word, names)
    if 0 < len(near) <= 3:
        return f"Did you mean {' or '.join(map(show, near))}?"
    names = near or names
    return "Choose from: " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


@functools.cache
def hints(cls: type) -> dict[str, Any]:
    return typing.get_type_hints(cls, include_extras=True)


def keys_of(cls: type[Any]) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.metadata != NOT_A_KEY]


def as_table(value: Any, key: Key) -> dict[str, Any]:
    if not isinstance(value, dict):
        fail(key, f"must be a table, as in [{spell(key)}], and is {show(value)}")
    return value


def unknown_key(key: Key, known: Collection[str]) -> Mistake:
    name = str(key[-1])
    near = meant(name, list(known))
    return Mistake(key, f"unknown key. {suggest(name, known)}", near[0] if near else name)


class Values(NamedTuple):
    """What could be read of a table."""

    good: dict[str, Any]
    doubtful: set[str]
    """The keys whose value is wrong, or that seem to be misspelt."""


def read_values(
    cls: type[Any], table: dict[str, Any], key: Key, mistakes: Mistakes, beside: Iterable[str] = ()
) -> Values:
    """Convert each key of a table by itself, and collect what is wrong."""
    known = [*keys_of(cls), *beside]
    values = Values({}, set())
    for name in table:
        if name not in known:
            mistake = unknown_key((*key, name), known)
            mistakes.add(mistake)
            if mistake.meant not in table or isinstance(table[name], dict):
                values.doubtful.add(str(mistake.meant))
    for field in dataclasses.fields(cls):
        name = field.name
        hint = hints(typing.cast(Any, cls))[name]
        if name in table and name in known:
            value = mistakes.attempt(convert, hint, table[name], (*key, name))
            if value is None:
                values.doubtful.add(name)
            else:
                values.good[name] = value
        elif field.default is field.default_factory is dataclasses.MISSING:
            mistakes.note((*key, name), f"is missing. Add it, as {_describe(hint)}")
    return values


def read(cls: type[T], value: Any, key: Key, beside: Iterable[str] = ()) -> T:
    """Return the settings dataclass `cls`, filled from a table, or raise all of its mistakes.

    `beside` names the keys of the same table that the caller reads elsewhere.
    """
    mistakes = Mistakes()
    values = read_values(cls, as_table(value, key), key, mistakes, beside)
    mistakes.raise_any()
    try:
        return cls(**values.good)
    except SettingError as error:
        fail((*key, error.key), str(error))
    except ValueError as error:
        fail(key, str(error))


def check_part(hint: Any, value: Any, key: Key) -> None:
    """Check a value that others may add to, so that a table need not be complete."""
    kind: Any = _unwrap(_alternative(hint, value)).kind
    if not (dataclasses.is_dataclass(kind) and isinstance(value, dict)):
        convert(hint, value, key)
        return
    table = typing.cast(type, kind)
    mistakes = Mistakes()
    for name, inner in value.items():
        if name in keys_of(table):
            mistakes.attempt(check_part, hints(table)[name], inner, (*key, name))
        else:
            mistakes.add(unknown_key((*key, name), keys_of(table)))
    mistakes.raise_any()


def choice(value: Any, known: Collection[str], key: Key, what: str) -> str:
    """Return the name among `known` that the value is, in any letter case."""
    word = convert(str, value, key)
    for name in known:
        if name.casefold() == word.casefold():
            return name
    fail(key, f"unknown {what} {show(word)}. {suggest(word, known)}")


def convert(hint: Any, value: Any, key: Key) -> Any:
    """Return a TOML value as the type `hint`, or raise a mistake at `key`."""
    kind, limits = _unwrap(_alternative(hint, value))
    if isinstance(limits, ZeroBased) and (printed := _PRINTED.fullmatch(str(value).strip())):
        number = int(printed[1])
        readings = f"{number - 1} if your manual counts from 1, or {number} if it counts from 0"
        fail(key, f"{show(value)} can be read in two ways. Write {readings}")
    if dataclasses.is_dataclass(kind):
        return read(typing.cast(type, kind), value, key)
    if typing.get_origin(kind) is dict:
        return as_table(value, key)
    if typing.get_origin(kind) is tuple and isinstance(value, list):
        item = typing.get_args(kind)[0]
        mistakes = Mistakes()
        items = [mistakes.attempt(convert, item, each, (*key, i)) for i, each in enumerate(value)]
        mistakes.raise_any()
        return tuple(items)
    result = _scalar(kind, limits, value.strip() if isinstance(value, str) else value)
    if result is None:
        fail(
            key,
            f"must be {_describe(hint)}, and is {show(value)}{_time_advice(kind, limits, value)}",
        )
    return result


def _alternative(hint: Any, value: Any) -> Any:
    """Return the member of a union that takes this table or truth value, or else `hint`."""
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        for member in typing.get_args(hint):
            if member is type(value) is bool or (
                isinstance(value, dict) and dataclasses.is_dataclass(member)
            ):
                return member
    return hint


def _unwrap(hint: Any) -> _BareType:
    """Return the type inside `Annotated` and unions, and the limits that annotate it."""
    limits = None
    while True:
        origin = typing.get_origin(hint)
        arguments = typing.get_args(hint)
        if origin is Annotated:
            limits = next(
                (a for a in arguments[1:] if isinstance(a, Range | Seconds | DefaultPort)), limits
            )
        elif origin not in (typing.Union, types.UnionType):
            return _BareType(hint, limits)
        hint = arguments[0]  # None, which TOML cannot write, comes last in a union


def _scalar(kind: Any, limits: Limits, value: Any) -> Any:
    """Return the value as the type `kind`, or None if it is not one or is outside the limits."""
    if typing.get_origin(kind) is Literal:
        word = show(value) if type(value) is int else value
        spelt = word.casefold() if isinstance(word, str) else None
        return next((o for o in typing.get_args(kind) if str(o).casefold() == spelt), None)
    if kind is Address:
        if isinstance(value, str) and isinstance(limits, DefaultPort):
            bare = f"[{value}]" if value.count(":") > 1 and "[" not in value else value
            return _address(value) or _address(f"{bare}:{limits.port}")
        return _address(value) if isinstance(value, str) else None
    if kind is bool and isinstance(value, str):
        return {"true": True, "false": False}.get(value.casefold())
    if kind in (int, float):
        number = _number(kind, limits, value)
        if number is None or not isinstance(limits, Range | Seconds):
            return number
        return number if limits.low <= number <= limits.high else None
    return value if kind is Any or type(value) is kind else None


def seconds_in(text: str) -> float | None:
    """Return the seconds in a text such as "2", "1.5 s", "500ms" or "1 min", or else None."""
    if (time := _TIME.fullmatch(text)) is None:
        return None
    return float(time[1]) * {"ms": 0.001, "min": 60}.get((time[2] or "").lower(), 1)


def _number(kind: type, limits: Limits, value: Any) -> float | None:
    if isinstance(value, str):
        if isinstance(limits, Seconds) and (seconds := seconds_in(value)) is not None:
            value = seconds
        elif _WHOLE.fullmatch(value):
            value = int(value, 16 if value[:2].lower() == "0x" else 10)
    if type(value) not in (int, float) or not abs(value) < 2**63:  # also refuses nan
        return None
    if kind is int:
        return int(value) if value == int(value) else None
    return round(float(value), 6 if isinstance(limits, Seconds) else 12)


def _address(text: str) -> Address | None:
    found = _ADDRESS.fullmatch(text)
    if found is None or not 0 < int(found[3]) < 65536:
        return None
    host, mark, scope = (found[1] or found[2]).partition("%")
    host = host.lower() + mark + scope  # the name of an interface keeps its case
    try:
        if found[1] or re.fullmatch(r"[0-9.]+", host):
            host = str(ipaddress.ip_address(host))
        host.encode("idna")
    except ValueError:
        return None
    return Address(host, int(found[3]))


def _describe(hint: Any) -> str:
    kind, limits = _unwrap(hint)
    if isinstance(limits, Seconds):
        return f"a time from {limits.low:g} to {limits.high:g} s"
    if isinstance(limits, Range):
        return f"a whole number from {limits.low} to {limits.high}"
    if isinstance(limits, DefaultPort):
        return f'a host, with a port unless it is {limits.port}: "10.0.0.5" or "10.0.0.5:5020"'
    if typing.get_origin(kind) is Literal:
        return "one of " + ", ".join(map(show, typing.get_args(kind)))
    if typing.get_origin(kind) is tuple:
        return f"a list, each item {_describe(typing.get_args(kind)[0])}"
    if dataclasses.is_dataclass(kind):
        return "a table with the keys " + ", ".join(keys_of(typing.cast(type, kind)))
    return {
        Address: 'a host and a port from 1 to 65535, such as "127.0.0.1:7410" or "[::1]:7410"',
        bool: "true or false",
        int: "a whole number",
        float: "a number",
        str: "text in quotes",
    }.get(kind, "a table")


def _time_advice(kind: Any, limits: Limits, value: Any) -> str:
    """Return advice on how to write a time, to append to an error, or an empty text."""
    if not isinstance(limits, Seconds):
        return ""
    if type(value) in (int, float) and limits.low * 1000 <= value <= limits.high * 1000:
        return f'. Numbers are seconds: write {value / 1000:g} or "{value:g} ms"'
    if isinstance(value, str) and "," in value:
        return ". Write decimals with a point"
    return ""
