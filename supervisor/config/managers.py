"""The infrastructure managers that a station can name: the built-in ones, and its own."""

import re
import unicodedata
from typing import Any

from supervisor.config.errors import Key, Mistakes, fail, show
from supervisor.config.reading import read
from supervisor.config.tables import ManagerTable
from supervisor.profiles import PROFILES, Profile

MAX_MANAGERS = 64
_LONGEST_NAME = 60


class Managers:
    """The built-in managers, and those in the file's `[managers]`, by their names."""

    def __init__(self, tables: dict[str, Any], mistakes: Mistakes) -> None:
        """Read `tables`, which is the file's `[managers]`, and note its mistakes."""
        self._known: dict[str, Profile | None] = {
            _plain(profile.name): profile for profile in PROFILES.values()
        }
        self._labels = [f"{profile.code} ({profile.name})" for profile in PROFILES.values()]
        for name, table in tables.items():
            key = ("managers", name)
            mistakes.attempt(self._check_name, name, key)
            keys = mistakes.attempt(read, ManagerTable, table, key)
            profile = None if keys is None else Profile(name, name, **vars(keys))
            self._known.setdefault(_plain(name), profile)
            self._labels.append(name)

    def named(self, value: Any, key: Key) -> Profile | None:
        """Return the manager that `im` names, or None if its own table has a mistake."""
        if type(value) not in (str, int):
            fail(key, f'must be a code or a name, as in im = "008000", and is {show(value)}')
        word = _plain(value if isinstance(value, str) else show(value))
        if word.zfill(6) in PROFILES:
            return PROFILES[word.zfill(6)]
        if word not in self._known:
            remedy = f"Choose from: {', '.join(self._labels)}, or describe it in [managers.NAME]"
            fail(key, f"unknown infrastructure manager {show(value)}. {remedy}")
        return self._known[word]

    def _check_name(self, name: str, key: Key) -> None:
        word = _plain(name)
        if not (word and len(name) <= _LONGEST_NAME and name.isprintable()):
            fail(key, f"a manager's name is 1 to {_LONGEST_NAME} printable characters")
        if word in self._known or word.zfill(6) in PROFILES:
            other = PROFILES.get(word.zfill(6)) or self._known[word]
            whose = other.label if other else "another manager"
            fail(key, f"cannot be told apart from {whose}. Choose another name")


def _plain(name: str) -> str:
    """Return the name without case, accents and separators."""
    return re.sub(r"[\s_\-\u0300-\u036f]", "", unicodedata.normalize("NFKD", name.casefold()))
