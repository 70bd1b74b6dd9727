"""The rows of `pointsman turns`: one for each machine and turn, or for each of their samples."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean
from typing import Any, NamedTuple

import msgspec

from actors.samples import Load
from pointsman.maintenance.exports import Cell, Verbatim
from pointsman.maintenance.journal import JournalRow
from pointsman.maintenance.times import iso, local
from pointsman.maintenance.turns import MotorTurn, Turn

_CURRENTS = ("current_l1", "current_l2", "current_l3")

_NAMING = ("time", "unix_time", "point", "machine", "number", "side")
HEADINGS = (
    *_NAMING,
    "redrive",
    "outcome",
    "turn_time",
    "delay",
    "duration",
    "peak_current",
    "mean_current",
    "peak_power",
    "mean_power",
)
SAMPLE_HEADINGS = (*_NAMING, "seconds", *Load._fields)
SHORT_HEADINGS = (
    "time",
    "machine",
    "turn",
    "side",
    "outcome",
    "run s",
    "peak A",
    "mean A",
    "mean W",
)
"""The headings of the table for a terminal."""


class MachineTurn(NamedTuple):
    turn: Turn
    motor: MotorTurn

    def record(self, *, with_curves: bool = False) -> dict[str, Any]:
        """Return the values under `HEADINGS`. One that was not measured is None."""
        turn, motor = self
        currents = self._measured(_CURRENTS)
        powers = self._measured(["power"])
        record = self._naming() | {
            "redrive": turn.redrive,
            "outcome": str(turn.outcome),
            "turn_time": turn.turn_time,
            "delay": motor.delay,
            "duration": motor.duration,
            "peak_current": max(currents, default=None),
            "mean_current": round(fmean(currents), 3) if currents else None,
            "peak_power": max(powers, default=None),
            "mean_power": round(fmean(powers), 1) if powers else None,
        }
        if with_curves:
            record |= {"sampling_interval": turn.sampling_interval, "curves": motor.curves}
        return record

    def cells(self) -> list[Cell]:
        record = self.record()
        record["time"] = self._sheet_time()
        record["redrive"] = int(self.turn.redrive)
        return [record[heading] for heading in HEADINGS]

    def short_cells(self) -> list[Cell]:
        turn = self.turn
        record = self.record()
        return [
            local(turn.started),
            f"{turn.point}/{self.motor.machine}",
            turn.number,
            f"{turn.side} (redrive)" if turn.redrive else turn.side,
            turn.outcome,
            _rounded(record["duration"], 2),
            _rounded(record["peak_current"], 2),
            _rounded(record["mean_current"], 2),
            _rounded(record["mean_power"], 0),
        ]

    def samples(self) -> Iterator[list[Cell]]:
        """Yield the rows under `SAMPLE_HEADINGS`. Their seconds count from the motor's start."""
        naming: list[Cell] = list((self._naming() | {"time": self._sheet_time()}).values())
        curves = [self.motor.curves.get(quantity, []) for quantity in Load._fields]
        samples: Iterable[Sequence[Cell]] = itertools.zip_longest(*curves)
        for index, values in enumerate(samples):
            yield [*naming, round(index * self.turn.sampling_interval, 3), *values]

    def _naming(self) -> dict[str, Any]:
        turn = self.turn
        return {
            "time": iso(turn.started),
            "unix_time": round(turn.started, 3),
            "point": turn.point,
            "machine": self.motor.machine,
            "number": turn.number,
            "side": str(turn.side),
        }

    def _sheet_time(self) -> Verbatim:
        """Return the local time without an offset, which spreadsheets cannot read."""
        return Verbatim(local(self.turn.started)[: len("2026-05-04 13:30:00")])

    def _measured(self, quantities: Iterable[str]) -> list[float]:
        curves = (self.motor.curves.get(quantity, ()) for quantity in quantities)
        return [value for curve in curves for value in curve if value is not None]


def machine_turns(rows: Iterable[JournalRow]) -> Iterator[MachineTurn]:
    decode = msgspec.json.Decoder(Turn).decode
    for row in rows:
        turn = decode(row.data or "")
        yield from (MachineTurn(turn, motor) for motor in turn.motors)


def _rounded(value: float | None, digits: int) -> str | None:
    return None if value is None else f"{value:.{digits}f}"
