"""Finds the names that someone may have meant by a misspelt one."""

import difflib
import re
from collections.abc import Sequence

_NEAR_ENOUGH = 0.6


def meant(word: str, names: Sequence[str]) -> list[str]:
    """Return the names that are nearest to `word`, if any is near enough.

    If the word begins with a point's name, as `W1/PM9` does, only that point's parts are offered.
    """
    plain = _plain(word[:60])
    if same := [name for name in names if _plain(name) == plain]:
        return same
    if parts := _parts_of(word, names):
        return parts
    owner, _, part = word.rpartition("/")
    if parts := _parts_of(owner, names):
        near = _nearest(part, [name.rpartition("/")[2] for name in parts])
        return [name for name in parts if name.rpartition("/")[2] in near] or parts
    same_part = [name for name in names if _plain(name.rpartition("/")[2]) == plain]
    return same_part or _nearest(word, names)


def is_other_spelling(word: str, name: str) -> bool:
    """Whether the two differ, but only in case, separators or leading zeros."""
    return word != name and _plain(word) == _plain(name)


def _parts_of(owner: str, names: Sequence[str]) -> list[str]:
    """Return names such as `W1/PM1` for the owner `W1`."""
    owners = {name: name.rpartition("/")[0] for name in names if "/" in name}
    exact = [name for name, each in owners.items() if each == owner]
    return exact or [name for name, each in owners.items() if _plain(each) == _plain(owner)]


def _nearest(word: str, names: Sequence[str]) -> list[str]:
    matcher = difflib.SequenceMatcher(b=word.casefold()[:60])
    best = _NEAR_ENOUGH
    found: list[str] = []
    for name in names:
        matcher.set_seq1(name.casefold())
        if matcher.quick_ratio() < best or (ratio := matcher.ratio()) < best:
            continue
        if ratio > best:
            best = ratio
            found = []
        found.append(name)
    return found


def _plain(name: str) -> str:
    """Leave out what people vary without meaning to: case, separators and leading zeros."""
    unpadded = re.sub(r"(?<!\d)0+(?=\d)", "", name.casefold())
    return re.sub(r"[\s_-]", "", unpadded)
