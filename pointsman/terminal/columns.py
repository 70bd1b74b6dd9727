"""Lays rows of text out in aligned columns."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple


class LabelledRow(NamedTuple):
    label: str
    text: str


def columns(rows: Iterable[Sequence[str]], indent: str = "") -> str:
    table = list(rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)
    return "\n".join(indent + line for line in lines)
