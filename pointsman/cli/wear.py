"""The command that shows the machines' wear, and has it relearnt or muted."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pointsman.cli.arguments import Config, Json, emit, recorded_state_of, station_of
from pointsman.errors import OperationError, UsageError

if TYPE_CHECKING:
    from supervisor.config.model import StationConfig

_LONGEST_MUTE_DAYS = 366


def wear(
    config: Config,
    target: Annotated[
        str | None, typer.Argument(metavar="[TARGET]", help="A point or a machine, as in W1/PM2.")
    ] = None,
    as_json: Json = False,
    relearn: Annotated[
        bool, typer.Option("--relearn", help="Forget the normal, and learn it anew.")
    ] = False,
    mute: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Ignore throws for a time, such as 2h. 0 ends it."),
    ] = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Use that of the simulation, once it has stopped.")
    ] = False,
) -> None:
    """Show which point machines have changed from their normal."""
    import time

    import msgspec

    from pointsman.maintenance.wear.machine import Orders
    from pointsman.maintenance.wear.station import StationWear
    from pointsman.maintenance.wear.store import Store

    seconds = None if mute is None else _seconds(mute)
    state = recorded_state_of(config, simulate=simulate)
    station = _recorded_station(config, state)
    names = _machines(station, target)
    store = Store(state)
    now = time.time()
    known = StationWear(station, store.records(), now)
    known.obey(store.orders(), now)
    if relearn or seconds is not None:
        orders = {}
        for name in names:
            before = known.machines[name].record.orders
            orders[name] = Orders(
                relearn_from=now if relearn else before.relearn_from,
                # A mute that ends now still covers the throws that have yet to be judged.
                muted_until=now + seconds if seconds else min(before.muted_until, now),
            )
        store.order(orders)
        known.obey(orders, now)
    conditions = {name: known.machines[name].condition(now) for name in names}
    width = max(map(len, names), default=0)
    lines = [f"{name:<{width}}  {it.state:<8}  {it.reason}" for name, it in conditions.items()]
    if trouble := _trouble_with_saving(station, state):
        typer.echo(f"pointsman: warning: this may be out of date: {trouble}", err=True)
    data = {
        "machines": msgspec.to_builtins(conditions),
        "simulated": station.is_simulated,
        "trouble": trouble,
    }
    emit(data, "\n".join(lines), as_json=as_json)


def _trouble_with_saving(station: "StationConfig", state: Path) -> str | None:
    """Return why the maintenance process cannot save what it learns, or None if it can."""
    from pointsman.maintenance.wear.store import Store
    from supervisor.storage.folder import StateError
    from supervisor.storage.room import room_for_records

    try:
        Store(state, room_for_records(station)).require_writable()
    except StateError as error:
        return str(error)
    return None


def _recorded_station(config: Path, state: Path) -> "StationConfig":
    """Return the station as the maintenance process knows it, which an edit does not change."""
    from supervisor.storage.installed import last_installed, read_installed

    installed = last_installed(config, state, None)
    station = installed or station_of(config, state)
    if not station.maintenance.journal:
        raise OperationError(f"wear is not watched, because {config} has journal = false")
    if installed is None or read_installed(state, station.maintenance.node) is None:
        where = "`pointsman run` keeps one, on the host of `maintenance.node`"
        raise OperationError(f"there is no record of wear in {state}. {where}")
    return station


def _machines(station: "StationConfig", target: str | None) -> list[str]:
    from actors.messages import point_of
    from supervisor.config.errors import show
    from supervisor.config.reading import suggest

    driving = [machine.actor for machine in station.machines if machine.drives]
    if target is None:
        return driving
    if found := [name for name in driving if target in (name, point_of(name))]:
        return found
    if any(machine.actor == target for machine in station.machines):
        raise UsageError(f"{target} only detects, so it has no throws to learn from")
    remedy = suggest(target, [*station.points, *driving])
    raise UsageError(f"unknown point or machine {show(target)}. {remedy}")


def _seconds(text: str) -> float:
    from pointsman.maintenance.times import duration

    seconds = 0 if text.strip() == "0" else duration(text)
    if seconds is None or seconds > _LONGEST_MUTE_DAYS * 86400:
        raise UsageError(
            f"--mute takes a time of up to {_LONGEST_MUTE_DAYS}d with its unit, such as 90s, "
            f"1h30m or 2d, or 0 to end it. {text!r} is none"
        )
    return seconds
