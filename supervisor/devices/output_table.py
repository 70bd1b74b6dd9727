"""The table of a node's outputs (S3).

Each output is off unless a live permit names it. It is on disk before it can be switched on, and
it leaves the table once it is confirmed to be off and no machine uses it. Its key is the place that
its name leads to, so a removed machine, a rewired one and a name that moves are all one case.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

from actors.drivers.permits import NEVER, Output
from supervisor.devices.places import Entry, ModbusPlace, Place, Resolver
from transport.sci.telegrams import Side


@dataclass(eq=False)
class Row:
    entry: Entry
    output: Output
    is_used: bool = False


class OutputTable:
    def __init__(self, recorded: Iterable[Entry], resolver: Resolver) -> None:
        """An earlier run may have left each of the `recorded` outputs on."""
        self._resolver = resolver
        self._rows: dict[Hashable, Row] = {}
        for entry in recorded:
            output = Output(may_be_on=True, is_recorded=True)
            self._rows[entry.place.key(resolver)] = Row(entry, output)
        self.unused = dict.fromkeys(self._rows.values())
        """The outputs that no machine uses, and that may be on, or may yet read as on."""
        self.revision = 0
        """Changes with what `to_record` gives."""
        self.record_problem: str | None = None
        """Why the outputs cannot be put on disk just now."""

    def unconfirmed(self) -> list[Row]:
        """Return the unused outputs that may be on."""
        return [row for row in self.unused if row.output.state.may_be_on]

    def holder(self, places: Iterable[Place]) -> str | None:
        """Return a machine that uses one of these places."""
        rows = (self._rows.get(place.key(self._resolver)) for place in places)
        return next((row.entry.machine for row in rows if row and row.is_used), None)

    def take(self, machine: str, places: Mapping[Side, Place]) -> dict[Side, Row]:
        """Give these outputs, which have no `holder`, to a machine."""
        rows = {}
        for side, place in places.items():
            entry = Entry(machine, place)
            row = rows[side] = self._rows.setdefault(
                place.key(self._resolver), Row(entry, Output())
            )
            if row.entry.place != place:  # what is on disk might not reach it
                row.output.is_recorded = False
            row.entry = entry
            row.is_used = True
            self.unused.pop(row, None)
        return rows

    def release(self, rows: Iterable[Row]) -> None:
        """Take outputs back from a machine that has no permit any more."""
        for row in rows:
            if row.is_used:
                row.is_used = False
                self.unused[row] = None

    def drop_confirmed(self, now: int = NEVER) -> bool:
        """Drop the unused outputs that are off. Return True if there were any."""
        gone = {row for row in self.unused if _can_drop(row, now)}
        if gone:
            self.unused = {row: None for row in self.unused if row not in gone}
            self._rows = {key: row for key, row in self._rows.items() if row not in gone}
            self.revision += 1
        return bool(gone)

    def follow_names(self) -> None:
        """Key the unused outputs anew. Two that have come to be one place stay as one."""
        rows = {key: row for key, row in self._rows.items() if row.is_used}
        for row in self.unused:
            key = row.entry.place.key(self._resolver)
            if key not in rows or (not rows[key].is_used and row.output.state.may_be_on):
                rows[key] = row
        self._rows = rows
        self.unused = {row: None for row in rows.values() if not row.is_used}

    def to_record(self) -> list[Row]:
        """Return what belongs on disk. We have never switched on what we have never reached."""
        return [
            row
            for row in self._rows.values()
            if row.output.state.may_be_on or row.output.state.off_since is not None
        ]


def _can_drop(row: Row, now: int) -> bool:
    """Whether the output is off, and can be left to itself.

    A write of a register takes the bits that are not in the table from a reading. So a bit stays
    for as long as it may yet read as on, or that write would switch it on again (S2).
    """
    place = row.entry.place
    if isinstance(place, ModbusPlace) and place.bit is not None and now < row.output.lags_until:
        return False
    return not row.output.state.may_be_on
