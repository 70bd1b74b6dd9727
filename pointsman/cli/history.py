"""The commands that read the journal."""

import contextlib
import shlex
import shutil
from collections import deque
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pointsman.cli.arguments import Json, emit, recorded_state_of, station_of
from pointsman.errors import OperationError, UsageError

if TYPE_CHECKING:
    from pointsman.maintenance.fallbacks import Account, Fallback
    from pointsman.maintenance.journal import Journal, JournalRow
    from pointsman.maintenance.selection import Selection

Source = Annotated[
    Path, typer.Argument(metavar="CONFIG", help="The station's TOML file, or a journal's backup.")
]
Time = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="Such as 2026-05-04T13:30, today, 06:10, or 1h30m ago."),
]
Only = Annotated[
    list[str] | None,
    typer.Option("--point", metavar="POINT", help="Only this point. Repeat it for several."),
]
Csv = Annotated[bool, typer.Option("--csv", help="Print CSV.")]
Simulate = Annotated[
    bool, typer.Option("--simulate", help="Read the simulation's journal, once it has stopped.")
]

_SILENT_NODE = "Node {node} does not answer now, so the journal may lack a fallback or events."
_FAULTS_SHOWN = 5
_NEAR = 600
"""Seconds. A fallback that is further from the time asked for may not be what is meant."""


def log(
    config: Source,
    point: Only = None,
    kind: Annotated[
        list[str] | None,
        typer.Option("--kind", metavar="KIND", help="Only this kind. Repeat it for several."),
    ] = None,
    since: Time = None,
    until: Time = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Wait for more.")] = False,
    with_bytes: Annotated[bool, typer.Option("--bytes", help="Show telegrams' bytes.")] = False,
    as_json: Json = False,
    as_csv: Csv = False,
    backup: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Copy the whole journal into one new file.")
    ] = None,
    simulate: Simulate = False,
) -> None:
    """Read the journal."""
    from pointsman.maintenance import exports, reading
    from pointsman.maintenance.journal import JournalRow

    _refuse_both(as_json=as_json, as_csv=as_csv)
    place = _place_of(config, simulate=simulate)
    if backup is not None:
        if point or kind or since or until or follow or with_bytes or as_json or as_csv:
            raise UsageError("--backup copies the whole journal, and takes no other option")
        with contextlib.closing(reading.open_journal(place)) as journal:
            journal.back_up(backup)
        typer.echo(f"Wrote {backup}")
        return
    if follow and place == config:
        raise UsageError("a backup does not grow. For --follow, name the station's file")
    selection = _selection(point, since, until)._replace(kinds=_kinds(kind or []))
    with contextlib.closing(reading.open_journal(place)) as journal:
        _warn_of_unknown(config, place, journal, point or [])
        rows = reading.follow(place, selection) if follow else reading.rows(journal, selection)
        if as_csv:
            so_far = reading.rows(journal, selection._replace(spans=()) if follow else selection)
            is_marked = not exports.is_ascii(so_far)
        if follow:
            journal.close()  # it may be replaced, and `follow` opens its own
        if as_json:
            exports.write_json(map(reading.as_record, rows), lines=follow)
        elif as_csv:
            exports.write_csv(JournalRow._fields, map(reading.as_cells, rows), is_marked=is_marked)
        else:
            exports.write_lines(reading.as_line(row, with_bytes=with_bytes) for row in rows)


def turns(
    config: Source,
    named: Annotated[
        list[str] | None, typer.Argument(metavar="[POINT...]", help="The same as --point.")
    ] = None,
    point: Only = None,
    since: Time = None,
    until: Time = None,
    curves: Annotated[bool, typer.Option("--curves", help="Give every sample.")] = False,
    as_json: Json = False,
    as_csv: Csv = False,
    simulate: Simulate = False,
) -> None:
    """List each machine's movements, with their times and loads."""
    from pointsman.maintenance import exports, reading, turn_table
    from pointsman.maintenance.selection import TURN

    _refuse_both(as_json=as_json, as_csv=as_csv)
    place = _place_of(config, simulate=simulate)
    point = [*(named or ()), *(point or ())]
    selection = _selection(point, since, until)._replace(kinds=[TURN])
    with contextlib.closing(reading.open_journal(place)) as journal:
        _warn_of_unknown(config, place, journal, point or [])
        found = turn_table.machine_turns(reading.rows(journal, selection))
        samples = (sample for each in found for sample in each.samples())
        if as_json:
            exports.write_json(each.record(with_curves=curves) for each in found)
        elif as_csv:
            is_marked = not exports.is_ascii(reading.rows(journal, selection))
            headings = turn_table.SAMPLE_HEADINGS if curves else turn_table.HEADINGS
            cells = samples if curves else (each.cells() for each in found)
            exports.write_csv(headings, cells, is_marked=is_marked)
        elif curves:
            exports.write_table(turn_table.SAMPLE_HEADINGS, samples)
        else:
            exports.write_table(turn_table.SHORT_HEADINGS, (each.short_cells() for each in found))


def why(
    config: Source,
    point: Annotated[str, typer.Argument(metavar="POINT", help="A point's name, such as W1.")],
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The one nearest to this time, such as 03:00."),
    ] = None,
    as_json: Json = False,
    simulate: Simulate = False,
) -> None:
    """Explain a point's last fallback.

    It gives the cause, what led to it, and what followed.
    """
    from pointsman.maintenance import explanation, fallbacks, reading
    from pointsman.maintenance.times import past_instants

    instants = past_instants(at, datetime.now().astimezone()) if at else []
    place = _place_of(config, simulate=simulate)
    with contextlib.closing(reading.open_journal(place)) as journal:
        if problem := _unknown(config, place, journal, point):
            raise UsageError(problem)
        every = fallbacks.fallbacks_of(journal, point)
        silent = [] if place == config else _silent_nodes(config, place, journal, point)
        notes = [_SILENT_NODE.format(node=node) for node in silent]
        data = {"point": point, "fallbacks": len(every), "fallback": None, "silent_nodes": silent}
        if not every:
            lines = [*_without_fallback(journal, point, instants), *notes]
            emit(data, "\n".join(lines), as_json=as_json)
            return
        fallback = fallbacks.nearest(every, instants) if instants else every[-1]
        account = fallbacks.account_of(journal, point, fallback)
        remarks = [*_if_far(journal, point, fallback, instants), *_neighbours(every, fallback)]
    command = _log_command(config, point, account, simulate=simulate)
    width = max(shutil.get_terminal_size((100, 24)).columns, 60)
    lines = explanation.explain(point, account, [*remarks, *notes], command, width)
    emit(data | {"fallback": explanation.as_json(account)}, "\n".join(lines), as_json=as_json)


def _silent_nodes(config: Path, state: Path, journal: "Journal", point: str) -> list[str]:
    """Return the point's nodes that do not answer now, and did not stop with the journal."""
    from pointsman.operation.remote import Remote
    from supervisor.config.errors import ConfigError
    from supervisor.storage.folder import StateError
    from supervisor.storage.installed import last_installed

    cursors = journal.resume().cursors
    try:
        station = last_installed(config, state, None)
    except (ConfigError, StateError):  # the journal can be read without it
        return []
    if station is None or point not in station.points:
        return []
    nodes = sorted(set(station.points[point].placement.values()))
    unfinished = [node for node in nodes if node in cursors and not cursors[node].clean]
    if not unfinished:
        return []
    try:
        answers = Remote(station, state).status(point)["nodes"]
    except (OperationError, StateError):
        return unfinished
    return [node for node in unfinished if not answers[node]["running"]]


def _without_fallback(journal: "Journal", point: str, instants: Sequence[float]) -> Iterator[str]:
    from pointsman.maintenance.reading import as_line
    from pointsman.maintenance.selection import Selection
    from pointsman.maintenance.times import local

    first = list(journal.read(Selection(), 1).values())
    extent = f"which begins at {local(first[0].time)}" if first else "which is empty"
    yield f"No fallback of {point} is in the journal, {extent}."
    if faults := _faults(journal, point, instants, _FAULTS_SHOWN):
        yield "Its faults nearest to that time:" if instants else "Its last faults:"
        yield from map(as_line, faults)


def _faults(
    journal: "Journal", point: str, instants: Sequence[float], count: int
) -> list["JournalRow"]:
    """Return the point's last faults, or those nearest to these times."""
    import heapq

    from pointsman.maintenance.fallbacks import distance, faults_of

    faults = faults_of(journal, point)
    if not instants:
        return list(deque(faults, maxlen=count))
    return sorted(heapq.nsmallest(count, faults, lambda row: distance(row.time, instants)))


def _if_far(
    journal: "Journal", point: str, fallback: "Fallback", instants: Sequence[float]
) -> Iterator[str]:
    """Say so if the fallback is not at the time that was asked for, and what else is."""
    from pointsman.maintenance.explanation import lasting
    from pointsman.maintenance.fallbacks import distance
    from pointsman.maintenance.times import local

    if not instants or (away := distance(fallback.time, instants)) < _NEAR:
        return
    side = "before" if fallback.time < instants[0] else "after"
    yield f"This is the nearest fallback, and it began {lasting(away)} {side} that time."
    for row in _faults(journal, point, instants, 1):
        if distance(row.time, instants) < _NEAR:
            yield f"Nearer, at {local(row.time)}: {row.source}: {row.text}"


def _neighbours(every: list["Fallback"], fallback: "Fallback") -> Iterator[str]:
    from pointsman.maintenance.times import local

    index = every.index(fallback)
    others = [f"previous {local(every[index - 1].time)}"] if index else []
    others += [f"next {local(each.time)}" for each in every[index + 1 : index + 2]]
    if others:
        yield f"Fallback {index + 1} of {len(every)}; {', '.join(others)}."


def _log_command(config: Path, point: str, account: "Account", *, simulate: bool) -> str:
    from pointsman.maintenance.times import local

    first = local(min(row.time for row in [*account.before, account.fallback.start.row]))
    since = f"{first[:10]}T{first[11:19]}{first[23:]}"
    words = ["pointsman", "log", str(config), "--point", point, "--since", since]
    return shlex.join([*words, "--simulate"] if simulate else words)


def _refuse_both(*, as_json: bool, as_csv: bool) -> None:
    if as_json and as_csv:
        raise UsageError("choose --json or --csv, not both")


def _place_of(config: Path, *, simulate: bool) -> Path:
    """Return the state folder whose journal is meant, or the file itself if it is a backup."""
    from pointsman.maintenance.journal import is_database

    if is_database(config):
        if simulate:
            raise UsageError("--simulate needs the station's file, and not a backup")
        return config
    return recorded_state_of(config, simulate=simulate)


def _selection(points: list[str] | None, since: str | None, until: str | None) -> "Selection":
    from pointsman.maintenance.selection import Selection
    from pointsman.maintenance.times import spans

    found = spans(since, until, datetime.now().astimezone())
    if found[0].first > found[0].last:
        typer.echo("pointsman: warning: --since is later than --until, so nothing fits", err=True)
    return Selection(points or (), spans=found)


def _kinds(written: list[str]) -> list[str]:
    from pointsman.maintenance.selection import KINDS
    from supervisor.config.errors import show

    kinds = [kind.strip().lower() for each in written for kind in each.split(",")]
    for kind in kinds:
        if kind not in KINDS:
            raise UsageError(f"unknown kind {show(kind)}. The kinds are {', '.join(KINDS)}")
    return kinds


def _is_recorded(journal: "Journal", point: str) -> bool:
    from pointsman.maintenance.selection import GAP, KINDS, Selection

    return bool(journal.read(Selection([point], [kind for kind in KINDS if kind != GAP]), 1))


def _unknown(config: Path, place: Path, journal: "Journal", point: str) -> str | None:
    """Say what is wrong with the name, if neither the journal nor the station knows it."""
    from pointsman.maintenance.exports import printable
    from supervisor.config.reading import suggest

    if _is_recorded(journal, point):
        return None
    if place == config:
        return f"{config} has no event of a point {printable(point)}"
    points = station_of(config, place).points
    if point in points:
        return None
    return f"{config} has no point {printable(point)} now. {suggest(point, points)}"


def _warn_of_unknown(config: Path, place: Path, journal: "Journal", points: list[str]) -> None:
    for point in points:
        if problem := _unknown(config, place, journal, point):
            typer.echo(f"pointsman: warning: {problem}", err=True)
