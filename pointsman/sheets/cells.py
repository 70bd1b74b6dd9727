"""Converts between the text of a cell and the value of a key.

The key's type decides what a cell means, so a name that looks like a number stays text. A cell that
does not have the form of its type is passed on as text, and the loader says what is wrong with it.
"""

import contextlib
import dataclasses
import re
import tomllib
import typing
from typing import Any, Literal

from pointsman.sheets.headings import members
from pointsman.sheets.toml_text import HEXADECIMAL, quoted, value_text
from supervisor.config.errors import ConfigError, Key, show
from supervisor.config.reading import seconds_in
from transport.settings import Seconds

_TRUE = ("true", "yes", "1", "wahr", "ja", "vrai", "oui", "vero", "waar", "sann", "sant")
_FALSE = ("false", "no", "0", "falsch", "nein", "faux", "non", "falso", "onwaar", "usann", "falskt")

_FORMULA = "[=+@\\-\uff1d\uff0b\uff20\uff0d]"
_MARKED_AS_TEXT = re.compile(rf"'(?={_FORMULA}|[0-9])")
_DECIMAL = re.compile(r"[+-]?([0-9]{1,18}([.,][0-9]{0,30})?|[.,][0-9]{1,30})([eE][+-]?[0-9]{1,2})?")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_THOUSANDS_OF_MS = re.compile(rf"(?i)({_THOUSANDS.pattern})\s*ms")
_HEX = re.compile(r"(?i)(?:0x|16#|\$|&h)([0-9a-f]{1,16})|([0-9a-f]{1,16})h")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|#+|[A-ZÜ]{3,}(/0)?[!?])|Err:[0-9]{3}")


def text_in(cell: str) -> str:
    """Return the text that a cell stands for, without the marks that keep it text."""
    if _SPREADSHEET_ERROR.fullmatch(cell):
        raise ConfigError(f"{cell} is the spreadsheet's sign of an error. Mend the cell's formula")
    if "\ufffd" in cell:
        raise ConfigError("a letter is damaged. Type it again, and save the sheet as CSV UTF-8")
    if _MARKED_AS_TEXT.match(cell):
        return cell[1:]
    if found := re.fullmatch(r'="([^"]*)"', cell):
        return found[1]
    if len(cell) > 1 and cell[0] == cell[-1] == '"':
        return str(_toml(cell))
    return cell


def cell_for_text(text: str) -> str:
    """Return a cell that `text_in` reads as this text, and that no spreadsheet evaluates."""
    is_plain = quoted(text)[1:-1] == text == text.strip() and text[:1] not in ("", *"\"'#[{")
    if not is_plain or "\ufffd" in text or ";" in text or _SPREADSHEET_ERROR.fullmatch(text):
        return _in_one_cell(quoted(text))
    return f"'{text}" if re.match(_FORMULA, text) else text


def cell_for(value: Any, hint: Any, key: Key) -> str:
    """Return a cell that `value_in` reads as a value with the same meaning."""
    if Any in members(hint):  # no type says what the cell is, so it must say that itself
        return _in_one_cell(value_text(value, key))
    if isinstance(value, str):
        if _is_time(hint) and (found := _THOUSANDS_OF_MS.fullmatch(value.strip())):
            return f"{found[1]}0 ms"
        return cell_for_text(value)
    text = value_text(value, key)
    if isinstance(value, list) and value:
        words = [each if isinstance(each, str) else value_text(each, key) for each in value]
        if all(re.fullmatch(r"\w+", word) for word in words):
            return " ".join(words)
    if isinstance(value, float):
        return f"{text}0" if _THOUSANDS.fullmatch(text) else text.removesuffix(".0")
    return _in_one_cell(text)


def _in_one_cell(toml: str) -> str:
    """Escape what a spreadsheet that splits at semicolons would take for the start of a cell."""
    return toml.replace(";", "\\u003B").replace("\ufffd", "\\uFFFD")


def value_in(cell: str, hint: Any, key: Key) -> Any:
    """Return the value as TOML would give it. Raise ConfigError if it has two readings."""
    kinds = list(members(hint))
    kind = kinds[0]
    is_list = typing.get_origin(kind) in (tuple, list)
    is_table = any(dataclasses.is_dataclass(k) or dict in (k, typing.get_origin(k)) for k in kinds)
    if cell[0] in "[{" and (is_list or is_table):
        return _toml(cell)
    if kind is Any:
        with contextlib.suppress(ConfigError):
            return _toml(cell)
    text = text_in(cell)
    if is_list:
        item = typing.get_args(kind)[0]
        return [value_in(each, item, key) for each in re.split(r"[\s,;|]+", text) if each]
    if kind is bool:
        word = text.casefold()
        return word in _TRUE if word in (*_TRUE, *_FALSE) else text
    if typing.get_origin(kind) is Literal:
        word = re.sub(r"[.,]0+$", "", text).casefold()
        return next((each for each in typing.get_args(kind) if str(each).casefold() == word), text)
    if kind is int:
        if "md4_initial" in key and re.fullmatch(r"[0-9]{8}", text):
            readings = f"0x{text} if it is, or 0x{int(text):08X} if it is decimal"
            raise ConfigError(f"{text} may be hexadecimal or not. Write {readings}")
        return _whole_number(text, is_id=key[0] == "sci" and any(k in HEXADECIMAL for k in key))
    if kind is float:
        return _time(text) if _is_time(hint) else _number(text)
    return text


def _toml(text: str) -> Any:
    try:
        [value] = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        remedy = 'Write it as in a station file, such as "text", [1, 2] or { left = 0, right = 1 }'
        raise ConfigError(f"{show(text)} cannot be read. {remedy}") from None
    return value


def _is_time(hint: Any) -> bool:
    return isinstance(hint, Seconds) or any(map(_is_time, typing.get_args(hint)))


def _whole_number(text: str, *, is_id: bool) -> int | str:
    if found := _HEX.fullmatch(text):
        return int(found[1] or found[2], 16)
    if is_id and re.fullmatch(r"0[0-9]{2,15}", text):
        raise ConfigError(f"{text} may be hexadecimal or not. Write 0x{text} or {int(text)}")
    if is_id and re.fullmatch(r"(?i)(?=.*[a-f])[0-9a-f]{1,8}", text):
        raise ConfigError(f"{text} is not a decimal number. If it is hexadecimal, write 0x{text}")
    if "e" in text.lower() or re.fullmatch(r"0[0-9]{3,}", text):
        return text  # a spreadsheet has rounded the first, and the second may count from 1
    number = _number(text)
    return number if isinstance(number, int) else text


def _number(text: str) -> float | str:
    if _THOUSANDS.fullmatch(text):
        readings = f"{re.sub('[.,]', '', text)}, or {text}0 for a fraction"
        raise ConfigError(f"{text} can be read in two ways. Write {readings}")
    return _decimal(text)


def _time(text: str) -> float | str:
    """Read a time.

    No time is as long as 1000 s, so 1,500 has only one reading, while 1,500 ms has two and is
    refused.
    """
    if found := _THOUSANDS_OF_MS.fullmatch(text):
        readings = f"{re.sub('[.,]', '', found[1])} ms, or {found[1]}0 ms for a fraction"
        raise ConfigError(f"{text} can be read in two ways. Write {readings}")
    number = _decimal(text)
    with_point = text.replace(",", ".")
    return with_point if number == text and seconds_in(with_point) is not None else number


def _decimal(text: str) -> float | str:
    plain = text.replace("\u2212", "-")
    if not _DECIMAL.fullmatch(plain):
        return text
    number = float(plain.replace(",", "."))
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
