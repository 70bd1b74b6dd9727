"""Writes a point as compact TOML. tomli-w would give each small table a heading of its own."""

import datetime
import json
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from supervisor.config.errors import Key

WIDTH = 120
HEXADECIMAL = ("id", "peer_id", "md4_initial")


def quoted(text: str) -> str:
    """Return a TOML string. What a reader would drop or normalise is written as an escape."""
    is_normal = unicodedata.is_normalized("NFC", text)
    return "".join(
        each if each.isprintable() and (is_normal or each.isascii()) else f"\\U{ord(each):08X}"
        for each in json.dumps(text, ensure_ascii=False)
    )


def key_text(*parts: str) -> str:
    return ".".join(
        each if re.fullmatch(r"[\w-]+", each, re.ASCII) else quoted(each) for each in parts
    )


def value_text(value: Any, key: Key) -> str:
    if isinstance(value, dict):
        pairs = [f"{key_text(n)} = {value_text(each, (*key, n))}" for n, each in value.items()]
        return f"{{ {', '.join(pairs)} }}" if pairs else "{}"
    if isinstance(value, list):
        return f"[{', '.join(value_text(each, key) for each in value)}]"
    if isinstance(value, str):
        return quoted(value)
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if (
        isinstance(value, int)
        and value >= 0
        and key[0] == "sci"
        and key[1:]
        and key[1] in HEXADECIMAL
    ):
        return f"0x{value:08X}" if key[1] == "md4_initial" else f"0x{value:X}"
    return repr(value)


def point_text(name: str, table: dict[str, Any]) -> str:
    """Return the point's tables, with one line for each machine if they all fit."""
    lines = [f"[{key_text('points', name)}]"]
    for key, value in table.items():
        if key != "machines":
            lines += _lines((key,), value)
    machines = table["machines"]
    short = [
        f"{key_text('machines', machine)} = {value_text(keys, ('machines',))}"
        for machine, keys in machines.items()
    ]
    if all(len(line) <= WIDTH for line in short):
        return "\n".join([*lines, *short, ""])
    for machine, keys in machines.items():
        lines.append(f"[{key_text('points', name, 'machines', machine)}]")
        for key, value in keys.items():
            lines += _lines((key,), value)
    return "\n".join([*lines, ""])


def _lines(key: tuple[str, ...], value: Any) -> Iterator[str]:
    line = f"{key_text(*key)} = {value_text(value, key)}"
    if len(line) <= WIDTH or not value or not isinstance(value, dict | list):
        yield line
    elif isinstance(value, dict):
        for name, each in value.items():
            yield from _lines((*key, name), each)
    else:
        yield f"{key_text(*key)} = ["
        yield from (f"  {value_text(each, key)}," for each in value)
        yield "]"
