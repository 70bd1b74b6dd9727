"""Reads and decodes a station file, and parses it as TOML."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any

from supervisor.config.errors import ConfigError
from supervisor.config.missing_file import no_such_file

MAX_BYTES = 4 * 1024 * 1024
_MAX_LINE = 10_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


ReadBytes = Callable[[Path, int], bytes]


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the file's first `limit` bytes. A large limit costs no memory by itself."""
    data = b""
    with path.open("rb") as file:
        while more := file.read(min(limit - len(data), max(len(data), 1 << 16))):
            data += more
    return data


def read_text(path: Path, read: ReadBytes = read_bytes) -> str:
    try:
        data = read(path, MAX_BYTES + 1)
    except FileNotFoundError:
        raise ConfigError(no_such_file(path)) from None
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ConfigError(f"is larger than the limit of {MAX_BYTES >> 20} MiB")
    return decode(data)


def normalised(text: str) -> str:
    """Return the text with Unix line ends, and each umlaut as one character.

    Editors differ in both.
    """
    return unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text)).rstrip("\x1a")


def parse_tables(text: str) -> dict[str, Any]:
    text = normalised(text)
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > _MAX_LINE:
            raise ConfigError(f"line {number}: longer than the limit of {_MAX_LINE} characters")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ConfigError("values are nested too deeply") from None
    except ValueError as error:
        problem, _, place = str(error).partition(" (at ")
        found = re.match(r"line (\d+)", place)
        number = int(found[1]) if found else len(text.rstrip().split("\n"))
        line = lines[number - 1].strip()
        raise ConfigError(f"line {number}: {problem}: {line[:80]!r}{_remedy(line)}") from None


def decode(data: bytes) -> str:
    """Return a file's text, whether it is in UTF-8, UTF-16, UTF-32 or Windows-1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None and not _has_utf8(data):
            # Identifiers are Latin-1 on the wire, and Windows-1252 agrees with it on all of them.
            return data.decode("cp1252", errors="replace")
        line = data[: error.start].count(b"\n") + 1
        raise ConfigError(f"line {line}: damaged or mixed encoding. Save it as UTF-8") from None


def _has_utf8(data: bytes) -> bool:
    return not data.decode("utf-8", errors="ignore").isascii()


def _remedy(line: str) -> str:
    """Return advice on a line that is not TOML, to append to the error, or an empty text."""
    if re.search("[\u201c\u201d\u201e\u2018\u2019]", line):
        return '. Use straight quotes (")'
    if re.search("[\u00a0\u200b\ufeff]", line):
        return ". The line holds an invisible or non-breaking space: type it again"
    bare = line.partition("#")[0].strip()
    if printed := re.search(r"=\s*(?=\d{4,6}\b)0+([1-9]\d*)\s*[,}]", bare):
        number = int(printed[1])
        return f". Write {number - 1} if your manual counts from 1, or {number} if it counts from 0"
    if bare.startswith("[") and re.search(r"[^\w.\[\]\"'-]", bare, re.ASCII):
        return '. Put a name with spaces or umlauts in quotes, as in [points."Weiche Süd"]'
    if found := re.fullmatch(r"([\w-]+)\s*=\s*([^\s\"'{\[#][^\"#]*?)\s*(#.*)?", line):
        key = found[1]
        value = found[2]
        if re.fullmatch(r"\d+,\d+", value):
            return f". Write decimals with a point: {key} = {value.replace(',', '.')}"
        if value.lower() in ("true", "false"):
            return "" if value.islower() else f". Write it in lower case: {key} = {value.lower()}"
        if not re.fullmatch(r"(0|[1-9]\d*)(\.\d+)?|0x[\da-fA-F]+", value):
            return f'. Put the value in quotes: {key} = "{value[:60]}"'
    return ""
