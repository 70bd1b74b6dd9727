"""The mistakes in a station file, and how one reading collects them all."""

import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn, ParamSpec, TypeVar

T = TypeVar("T")
P = ParamSpec("P")
Key = tuple[str | int, ...]

MAX_MISTAKES = 100


@dataclass(frozen=True)
class Mistake:
    key: Key
    problem: str
    meant: str | None = None
    """For an unknown key, the key that was most likely meant. None for any other mistake."""
    first_met_in: Key = ()
    """For a value in `[defaults]` or `[modules]`, the first point or machine where it is wrong."""
    line: int | None = None

    def __str__(self) -> str:
        where = f" (first met in {spell(self.first_met_in)})" if self.first_met_in else ""
        return f"{spell(self.key)}: {self.problem}{where}"


class ConfigError(Exception):
    """A station file is wrong. The text names the first mistake's place and its remedy."""

    mistakes: tuple[Mistake, ...] = ()
    """All that were found. It is empty if the file could not be read as TOML."""
    file: Path | None = None
    has_more: bool = False
    """True if the reading stopped at the limit."""

    @staticmethod
    def of(mistakes: Iterable[Mistake], *, has_more: bool = False) -> "ConfigError":
        found = tuple(mistakes)
        error = ConfigError(str(found[0]))
        error.mistakes = found
        error.has_more = has_more
        return error

    def in_file(self, file: Path) -> "ConfigError":
        error = ConfigError(f"{file}: {self}")
        error.mistakes = self.mistakes
        error.has_more = self.has_more
        error.file = file
        return error

    def report(self) -> list[str]:
        """Return a line for each mistake, in the order of the file."""
        if not self.mistakes:
            return [str(self)]
        file = f"{self.file}: " if self.file else ""
        lines = [
            f"{file}{each} (line {each.line})" if each.line else f"{file}{each}"
            for each in sorted(self.mistakes, key=lambda each: each.line or 0)
        ]
        if self.has_more:
            lines.append(f"{file}there are more mistakes. Mend these, and check again")
        elif len(lines) > 1:
            lines.append(f"{file}{len(lines)} mistakes")
        return lines


class Mistakes:
    """Collects one mistake for each key. It raises them by itself once there are too many."""

    def __init__(self, origin: Callable[[Key], Key] = lambda key: key) -> None:
        """Start with no mistakes. `origin` returns the place where a key's value was written."""
        self._origin = origin
        self._found: dict[Key, Mistake] = {}
        self._meant: set[tuple[Key, str | int]] = set()
        self.count = 0
        """How many were added, with those that repeat or follow from another."""

    def add(self, mistake: Mistake) -> None:
        self.count += 1
        if (origin := self._origin(mistake.key)) != mistake.key:
            owner = mistake.key[: 4 if mistake.key[2:3] == ("machines",) else 2]
            mistake = replace(mistake, key=origin, first_met_in=owner)
        if mistake.key in self._found or self._follows_from_another(mistake):
            return
        if len(self._found) == MAX_MISTAKES:
            raise ConfigError.of(self.causes(), has_more=True)
        self._found[mistake.key] = mistake
        if mistake.meant:
            scope = _scope(mistake.key[:-1])
            self._meant.add((scope, mistake.meant))
            self._meant.add((scope[:2], mistake.key[-1]))

    def note(self, key: Key, problem: str) -> None:
        self.add(Mistake(key, problem))

    def attempt(self, step: Callable[P, T], *args: P.args, **keywords: P.kwargs) -> T | None:
        """Return the step's result, or None after collecting its mistakes."""
        try:
            return step(*args, **keywords)
        except ConfigError as error:
            if not error.mistakes:
                raise
            for mistake in error.mistakes:
                self.add(mistake)
            if error.has_more:
                raise ConfigError.of(self.causes(), has_more=True) from None
            return None

    def raise_any(self) -> None:
        if self._found:
            raise ConfigError.of(self.causes())

    def causes(self) -> list[Mistake]:
        """Return the mistakes found, without those that only follow from another."""
        return [each for each in self._found.values() if not self._follows_from_another(each)]

    def _follows_from_another(self, mistake: Mistake) -> bool:
        """True for a key that is missing because it is misspelt, or in the wrong table."""
        if not (self._meant and mistake.problem.startswith("is missing")):
            return False
        table = mistake.key[:-1]
        name = mistake.key[-1]
        if not _scope(table):
            return any(meant == name for _, meant in self._meant)
        return not self._meant.isdisjoint((scope, name) for scope in ((), table[:2], table[:4]))


def _scope(table: Key) -> Key:
    """Return the machine or point that a table belongs to. It is empty for the whole station."""
    if table[:1] != ("points",):
        return ()
    return table[: 4 if table[2:3] == ("machines",) else 2]


def fail(key: Key, problem: str) -> NoReturn:
    raise ConfigError.of([Mistake(key, problem)])


def spell(key: Key) -> str:
    """Return a key as TOML writes it, such as `points."W 1".tmax`."""
    text = ""
    for part in key:
        if isinstance(part, int):
            text += f"[{part + 1}]"
        else:
            text += "." + (part if re.fullmatch(r"[\w-]{1,60}", part, re.ASCII) else show(part))
    return text.removeprefix(".")


def show(value: Any) -> str:
    """Return a value as an error message quotes it, cut to 60 characters."""
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, int) and abs(value) >= 10**30:
        return "a huge number"
    try:
        text = json.dumps(value, ensure_ascii=False, default=str)
    except ValueError:  # Python refuses to spell a huge number in it
        return "a list"
    return text if len(text) <= 60 else text[:57] + "..."
