"""Commands for the I/O modules: look at real ones, or stand in for them."""

from typing import TYPE_CHECKING, Annotated

import typer

from pointsman.cli.arguments import Config, Json, emit, look_modules_up, station_of
from pointsman.errors import OperationError, UsageError

if TYPE_CHECKING:
    from supervisor.config.model import MachineConfig, StationConfig


def probe(
    config: Config,
    machine: Annotated[
        str | None, typer.Argument(metavar="[MACHINE]", help="Such as W1/PM1, or a point.")
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Read once, and end.")] = False,
    as_json: Json = False,
) -> None:
    """Show what the machines' devices read, until Ctrl-C.

    It shows inputs, outputs, watchdog and reply times, and writes nothing to any module.
    With --json it reads once.
    """
    import contextlib
    import datetime
    import threading

    from pointsman.operation.probing import WiringProbe
    from pointsman.operation.processes import on_stop_request
    from pointsman.terminal import probe_listing as listing
    from supervisor.storage.folder import state_folder
    from supervisor.storage.node_record import running_at

    station = station_of(config)
    stop = threading.Event()
    machines = _machines(station, machine)
    if any(running_at(state_folder(config), node) for node in {each.node for each in machines}):
        warning = "these reads can keep a watchdog fed, or take a gateway's only connection"
        typer.echo(f"pointsman: warning: the station is running, and {warning}", err=True)
    on_stop_request(stop.set)
    rounds = WiringProbe(machines, look_modules_up(config, station)).rounds(stop)
    with contextlib.closing(rounds):
        reading = next(rounds)
        emit(reading, listing.overview_text(reading), as_json=as_json)
        rows = listing.rows_of(reading)
        if once or as_json:
            if any(row.state == "FAULT" for row in rows.values()):
                raise OperationError("not everything could be read")
            return
        typer.echo("Each change follows. Close a contact by hand, or press Ctrl-C to end.")
        for reading in rounds:
            before = rows
            rows = listing.rows_of(reading)
            for change in listing.changes(before, rows):
                typer.echo(f"{datetime.datetime.now().astimezone():%H:%M:%S}  {change}")
    typer.echo(listing.reply_times_text(reading))


def _machines(station: "StationConfig", wanted: str | None) -> list["MachineConfig"]:
    from supervisor.config.errors import show
    from supervisor.config.reading import suggest

    named = [m for m in station.machines if wanted in (None, m.actor, m.actor.rpartition("/")[0])]
    named = named or [m for m in station.machines if m.name == wanted]
    if not named:
        known = [each.actor for each in station.machines]
        raise UsageError(f"unknown machine {show(wanted)}. {suggest(wanted or '', known)}")
    if not (wired := [each for each in named if each.driver in ("modbus", "gpio")]):
        what = f"{wanted} has" if wanted else "the station has"
        raise UsageError(f'{what} no wiring to probe. That takes driver = "modbus" or "gpio"')
    return wired


def field(
    config: Config,
    travel: Annotated[
        float, typer.Option(min=0.001, max=600, metavar="SECONDS", help="The time of a throw.")
    ] = 2.0,
    only: Annotated[
        list[str] | None, typer.Option("--machine", metavar="MACHINE", help="Only these machines.")
    ] = None,
) -> None:
    """Stand in for the station's Modbus modules.

    It serves simulated machines at their addresses and serial ports.
    Type a fault, such as `W1/PM2 obstruct`, to inject it, or `help` for the kinds.
    """
    import asyncio
    import threading

    from pointsman.lab.field.standalone import StandaloneField
    from pointsman.operation.processes import on_stop_request, start_logging

    simulated = StandaloneField(station_of(config), travel, only or ())
    stop = threading.Event()
    start_logging(quiet=False)
    on_stop_request(stop.set)
    asyncio.run(simulated.run(stop, simulated.take_faults))
