"""Commands for a station that is running."""

import contextlib
import time
from typing import Annotated

import typer

from pointsman.cli.arguments import (
    Checksum,
    Config,
    Json,
    Point,
    checksum_of,
    emit,
    note_if_simulated,
    remote_of,
)
from pointsman.errors import OperationError, UsageError


def status(
    config: Config,
    check: Annotated[
        bool,
        typer.Option("--check", help="Exit 1 if a point is out of service, or a motor may be on."),
    ] = False,
    as_json: Json = False,
) -> None:
    """Show each point's state and position."""
    from pointsman.operation.outdated import advice_on_edits
    from pointsman.terminal.listing import status_text, unconfirmed_lines
    from supervisor.storage.folder import StateError
    from supervisor.storage.installed import has_unapplied_edits

    remote = remote_of(config)
    found = remote.status()
    found["unapplied_edits"] = None
    with contextlib.suppress(StateError):
        found["unapplied_edits"] = has_unapplied_edits(config, remote.state)
    edits = f"\n{advice_on_edits(config, remote.state)}" if found["unapplied_edits"] else ""
    emit(found, status_text(found) + edits, as_json=as_json)
    down = [name for name, point in found["points"].items() if not point["in_service"]]
    if check and down:
        raise OperationError(f"out of service: {', '.join(down[:20])}" + ", ..." * (len(down) > 20))
    if check and (unconfirmed := unconfirmed_lines(found)):
        raise OperationError(unconfirmed[0])


def move(
    config: Config,
    point: Point,
    side: Annotated[str, typer.Argument(metavar="left|right")],
    checksum: Checksum = None,
    as_json: Json = False,
) -> None:
    """Act as the interlocking for one movement."""
    from pointsman.interlocking.once import move_once

    remote = remote_of(config, as_edited=True)
    note_if_simulated(remote.state)
    result = move_once(remote, point, side, checksum_of(checksum))
    if as_json or result["reached"]:
        emit(result, f"{point} is {result['position']}", as_json=as_json)
    if not result["reached"]:
        raise OperationError(result["reason"])


def interlocking(
    config: Config,
    only: Annotated[
        list[str] | None, typer.Option("--point", metavar="POINT", help="Only these points.")
    ] = None,
    checksum: Checksum = None,
) -> None:
    """Play the interlocking by hand, or from a script on standard input."""
    import sys

    from pointsman.interlocking.console import Console
    from pointsman.operation.remote import find_point

    remote = remote_of(config, as_edited=True)
    note_if_simulated(remote.state)
    points = {name: find_point(remote.station, name) for name in only or remote.station.points}
    Console(remote, points, interactive=sys.stdin.isatty(), checksum=checksum_of(checksum)).run()


def reset(config: Config, point: Point, as_json: Json = False) -> None:
    """Reset a point: the way out of FALLBACK_MODE."""
    remote = remote_of(config)
    note_if_simulated(remote.state)
    remote.reset(point)
    give_up = time.monotonic() + 1.5
    while (found := remote.status(point)["points"][point])["state"] == "BOOTING":
        if time.monotonic() > give_up:
            break
        time.sleep(0.01)
    reason = f": {found['reason']}" if found["reason"] else ""
    reason = reason or ", waiting for an interlocking" * found["waiting_for_interlocking"]
    emit(found, f"{point} was reset, and is in {found['state']}{reason}", as_json=as_json)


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
    """Simulate a fault of a machine or a point (needs `run --chaos`).

    On a simulated machine: obstruct, stuck, trail, creep, lose-detection, chatter, contradict,
    no-voltage, slow TIME, stiffen SHARE, clear.

    On a point whose machines are all simulated: delay TIME, drop, duplicate, wrong-position,
    wrong-sender, truncate, stall-initialisation, send HEX, link-silent TIME, channel-dead N,
    loss SHARE, clear.

    On any point: power-off, power-on.
    """
    from supervisor.config.reading import show, suggest

    # The parser passes unknown options on, since it would take a value such as -1 for one.
    for word in (kind, *(words or ())):
        if word.startswith("--"):
            remedy = suggest(word, ["--telegram", "--times"])
            raise UsageError(f"unknown option {show(word)}. {remedy}")
    value = " ".join(words) if words else None
    remote_of(config).fault(target, kind, value, telegram, times)
    typer.echo(f"{target}: {kind}" if value is None else f"{target}: {kind} {value}")
