"""Commands for a station that is running."""

import contextlib
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from pointsman.cli.arguments import (
    Checksum,
    Config,
    Json,
    Points,
    checksum_of,
    emit,
    note_if_simulated,
    remote_of,
)
from pointsman.errors import OperationError, UsageError


def status(
    config: Config,
    points: Points = None,
    problems: Annotated[
        bool, typer.Option("--problems", help="Only the points that need attention.")
    ] = False,
    check: Annotated[
        bool,
        typer.Option("--check", help="Exit 1 if a point is out of service, or a motor may be on."),
    ] = False,
    as_json: Json = False,
) -> None:
    """Show each point's state and position."""
    from pointsman.maintenance.wear_warnings import stored_wear, with_wear
    from pointsman.operation.outdated import advice_on_edits
    from pointsman.operation.overview import needs_attention
    from pointsman.operation.remote import find_point
    from pointsman.terminal.listing import status_text, unconfirmed_lines
    from supervisor.storage.folder import StateError
    from supervisor.storage.installed import has_unapplied_edits

    remote = remote_of(config)
    names = [find_point(remote.station, name).name for name in points or ()]
    found = remote.status()
    shown = {name: found["points"][name] for name in names} or found["points"]
    try:
        wear = stored_wear(remote.station, remote.state)
    except StateError as error:
        typer.echo(f"pointsman: warning: wear is not shown: {error}", err=True)
    else:
        shown = {name: with_wear(name, point, wear) for name, point in shown.items()}
    summary = ""
    if problems:
        count = len(shown)
        shown = {name: point for name, point in shown.items() if needs_attention(point)}
        summary = f"points that need attention: {len(shown) or 'none'} of {count}"
    found["points"] = shown
    found["unapplied_edits"] = None
    with contextlib.suppress(StateError):
        found["unapplied_edits"] = has_unapplied_edits(config, remote.state)
    edits = f"\n{advice_on_edits(config, remote.state)}" if found["unapplied_edits"] else ""
    emit(found, status_text(found, summary) + edits, as_json=as_json)
    down = [name for name, point in found["points"].items() if not point["in_service"]]
    if check and down:
        raise OperationError(f"out of service: {_listed(down)}")
    if check and (unconfirmed := unconfirmed_lines(found)):
        raise OperationError(unconfirmed[0])


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


def move(
    config: Config,
    words: Annotated[
        list[str],
        typer.Argument(metavar="POINT left|right", help="Or a route: POINT=SIDE POINT=SIDE ..."),
    ],
    checksum: Checksum = None,
    as_json: Json = False,
) -> None:
    """Act as the interlocking for one movement, or for a route.

    The points of a route are thrown together. None moves unless all are connected.
    """
    from pointsman.interlocking.connection import side_of
    from pointsman.interlocking.once import move_once
    from pointsman.interlocking.script import read_route
    from pointsman.operation.remote import find_point

    remote = remote_of(config, as_edited=True)
    note_if_simulated(remote.state)
    points = remote.station.points
    if any("=" in word and word not in points for word in words):
        _show_route(move_once(remote, read_route(words, points), checksum_of(checksum)), as_json)
        return
    if len(words) != 2:
        raise UsageError(
            "move takes a point and left or right, or a route such as W1=right W2=left. "
            "Put a name with spaces in quotes"
        )
    side = side_of(words[1])
    point = find_point(remote.station, words[0]).name
    result = move_once(remote, {point: side}, checksum_of(checksum))[point]
    if as_json or result["reached"]:
        emit(result, f"{point} is {result['position']}", as_json=as_json)
    if not result["reached"]:
        raise OperationError(result["reason"])


def _show_route(results: dict[str, dict[str, Any]], as_json: bool) -> None:
    failed = [name for name, each in results.items() if not each["reached"]]
    lines = [each["reason"] or f"{name} is {each['position']}" for name, each in results.items()]
    emit({"reached": not failed, "points": results}, "\n".join(lines), as_json=as_json)
    if failed:
        raise OperationError(f"the route is not set: {_listed(failed)}")


def interlocking(
    config: Config,
    only: Annotated[
        list[str] | None, typer.Option("--point", metavar="POINT", help="Only these points.")
    ] = None,
    checksum: Checksum = None,
) -> None:
    """Play the interlocking by hand, or from a script.

    A script is read from standard input.
    """
    import sys

    from pointsman.interlocking.console import Console
    from pointsman.operation.remote import find_point

    remote = remote_of(config, as_edited=True)
    note_if_simulated(remote.state)
    points = {name: find_point(remote.station, name) for name in only or remote.station.points}
    Console(remote, points, interactive=sys.stdin.isatty(), checksum=checksum_of(checksum)).run()


def reset(
    config: Config,
    points: Points = None,
    failed: Annotated[
        bool, typer.Option("--failed", help="Every point that is in FALLBACK_MODE.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Reset points: the way out of FALLBACK_MODE."""
    from pointsman.operation.resetting import reset_failed, reset_points, status_after_boot

    remote = remote_of(config)
    note_if_simulated(remote.state)
    if failed == bool(points):
        raise UsageError("reset takes either the names of points, or --failed")
    refusals = reset_points(remote, points) if points else reset_failed(remote)
    if points and len(points) == 1:
        name = points[0]
        if (refusal := refusals[name]) is not None:
            raise OperationError(refusal)
        found = status_after_boot(remote, points)[name]
        emit(found, _reset_text(name, found, None), as_json=as_json)
        return
    results = {
        name: found | {"reset": refusals[name] is None, "refusal": refusals[name]}
        for name, found in status_after_boot(remote, list(refusals)).items()
    }
    lines = [_reset_text(name, found, refusals[name]) for name, found in results.items()]
    emit({"points": results}, "\n".join(lines) or "no point is in fallback", as_json=as_json)
    if refused := [name for name, refusal in refusals.items() if refusal is not None]:
        raise OperationError(f"not reset: {_listed(refused)}")


def _reset_text(name: str, found: dict[str, Any], refusal: str | None) -> str:
    if refusal is not None:
        return f"{name} was not reset: {refusal}"
    text = f"{name} was reset, and is in {found['state']}"
    if found["reason"]:
        return f"{text}: {found['reason']}"
    return f"{text}, waiting for an interlocking" if found["waiting_for_interlocking"] else text


def kill(
    config: Config,
    actor: Annotated[
        str, typer.Argument(metavar="ACTOR", help="W1/PM2, W1/sci, W1/est or W1/supervisor.")
    ],
    hang: Annotated[bool, typer.Option("--hang", help="Hang it instead.")] = False,
) -> None:
    """Crash or hang an actor (needs `run --chaos`)."""
    remote_of(config).kill(actor, hang=hang)
    typer.echo(f"{actor} was {'hung' if hang else 'killed'}")


def fault(
    config: Config,
    target: Annotated[str, typer.Argument(metavar="POINT|MACHINE", help="W1, or W1/PM2.")],
    kind: Annotated[str, typer.Argument(metavar="KIND")],
    words: Annotated[list[str] | None, typer.Argument(metavar="[VALUE]")] = None,
    telegram: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this one, such as Msg_Point_Position.")
    ] = None,
    times: Annotated[
        int | None, typer.Option(metavar="N", help="Only so many times, and not until `clear`.")
    ] = None,
) -> None:
    """Simulate a fault (needs `run --chaos`).

    On a simulated machine: obstruct, stuck, trail, creep, lose-detection, chatter, contradict,
    no-voltage, slow TIME, stiffen SHARE, clear.

    On a point whose machines are all simulated: delay TIME, drop, duplicate, wrong-position,
    wrong-sender, truncate, stall-initialisation, send HEX, link-silent TIME, channel-dead N,
    loss SHARE, clear.

    On any point: power-off, power-on.
    """
    from supervisor.config.errors import show
    from supervisor.config.reading import suggest

    # The parser passes unknown options on, since it would take a value such as -1 for one.
    for word in (kind, *(words or ())):
        if word.startswith("--"):
            remedy = suggest(word, ["--telegram", "--times"])
            raise UsageError(f"unknown option {show(word)}. {remedy}")
    value = " ".join(words) if words else None
    remote_of(config).fault(target, kind, value, telegram, times)
    typer.echo(f"{target}: {kind}" if value is None else f"{target}: {kind} {value}")
