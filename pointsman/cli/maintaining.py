"""Commands for the maintainer."""

from pathlib import Path
from typing import Annotated

import typer

from pointsman.cli.arguments import Config, Json, emit, note_if_simulated, state_of, station_of
from pointsman.errors import OperationError, UsageError


def apply(
    config: Config,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only show what would change.")
    ] = False,
    rollback: Annotated[
        bool, typer.Option("--rollback", help="Install the previous version.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Even if it undoes what others have installed.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Install a changed configuration in the running station."""
    import contextlib

    from pointsman.maintenance.opcua_nodeset import check_nodeset
    from pointsman.maintenance.servers import require_extras
    from pointsman.operation import outdated
    from pointsman.operation.applying import Application
    from pointsman.operation.remote import Remote
    from pointsman.operation.simulating import fitted
    from supervisor.storage.installed import running_station
    from supervisor.storage.node_record import running_at

    state = state_of(config)
    note_if_simulated(state)
    running = running_station(state, config) if rollback else None
    remote = Remote(running.station if running else fitted(station_of(config, state), state), state)
    with contextlib.ExitStack() as stack:
        application = Application(remote, stack, rollback=rollback)
        plan = application.describe()
        if running_at(remote.state, application.new.maintenance.node):
            require_extras(application.new)
            for warning in [] if rollback else check_nodeset(config, application.new):
                typer.echo(f"pointsman: warning: {config}: {warning}", err=True)
        if not as_json and plan["changes"]:
            typer.echo("\n".join(plan["changes"]))
        for node in application.unreachable:
            advice = "See that it stays off, and that its motors stand still"
            typer.echo(f"pointsman: warning: node {node} does not answer. {advice}", err=True)
        if not (rollback or force) and (
            undone := outdated.undone_by(application.new, config, state)
        ):
            advice = "To undo them, add --force. Nothing was changed"
            raise OperationError(f"{outdated.warning_of(undone, config)}. {advice}")
        if not dry_run:
            application.stage()
            if not rollback or outdated.is_up_to_date(config, state):
                outdated.note_applied(application.new, config, state)
            application.commit()
        unconfirmed = {} if dry_run else application.unconfirmed()
        certificates = [] if dry_run else list(application.certificates().values())
    is_refused = any(each.refusal for each in certificates)
    text = _outcome_text(plan, dry_run=dry_run, has_tls=bool(certificates))
    if certificates and not is_refused:
        text += "\nNew TLS connections get the certificates that are on disk now."
    doubts = list(dict.fromkeys(warning for each in certificates for warning in each.warnings))
    outcome = {
        "installed": not dry_run,
        "unconfirmed_outputs": unconfirmed,
        "certificate_warnings": doubts,
    }
    emit(plan | outcome, text, as_json=as_json)
    for doubt in doubts:
        typer.echo(f"pointsman: warning: {doubt}", err=True)
    for machines in unconfirmed.values():
        for name, cause in machines.items():
            problem = f"the outputs of {name} are not confirmed to be off: {cause}"
            typer.echo(f"pointsman: warning: {problem}", err=True)
    if staying := sorted(unconfirmed.keys() - application.new.nodes.keys()):
        raise OperationError(f"node {staying[0]} is removed, but stays until its motors are off")
    if is_refused and not plan["changes"]:
        raise OperationError("the new certificates are not in use")


def _outcome_text(plan: dict[str, list[str]], *, dry_run: bool, has_tls: bool) -> str:
    if not plan["changes"]:
        return "The station file is unchanged." if has_tls else "Nothing changes."
    points = ", ".join(plan["points"]) or "none"
    if dry_run:
        return f"Not installed. Points that would change: {points}"
    return f"Installed. Points that changed: {points}"


def installed(config: Config) -> None:
    """Print the station file that is installed on this host."""
    from supervisor.storage.installed import last_installed, running_station

    state = state_of(config)
    note_if_simulated(state)
    running = running_station(state, config)
    station = running.station if running else last_installed(config, state, None)
    if station is None:
        raise OperationError(f"no node of {config} has run with the state folder {state}")
    typer.echo(station.text.encode(), nl=False)


def opcua_users(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The one that maintenance.opcua_users names.")
    ],
    user: Annotated[
        str | None, typer.Argument(metavar="[USER]", help="Without one, list the users.")
    ] = None,
    remove: Annotated[bool, typer.Option("--remove", help="Remove the user.")] = False,
) -> None:
    """Add, remove or list OPC UA users, or set a password."""
    from pointsman.maintenance import opcua_users as users

    if user is None and remove:
        raise UsageError("--remove needs the name of a user")
    if user is None:
        typer.echo("".join(f"{name}\n" for name in users.read_users(file)), nl=False)
    elif remove:
        users.remove_user(file, user)
        typer.echo(f"Removed {user}")
    else:
        users.set_password(file, user, users.ask_password())
        typer.echo(f"Set the password of {user}")


def maintain(
    config: Config,
    node: Annotated[str, typer.Option()],
    quiet: Annotated[bool, typer.Option("--quiet")] = False,
    alone: Annotated[bool, typer.Option("--alone", help="The other nodes outlast it.")] = False,
) -> None:
    """The maintenance process, which `run` starts."""
    import asyncio
    import os
    import threading

    from pointsman.maintenance import process
    from pointsman.maintenance.servers import servers_for
    from pointsman.operation.processes import on_stop_request, start_logging
    from supervisor.storage.folder import state_folder
    from supervisor.storage.installed import installed_station
    from supervisor.storage.simulation import is_simulated

    stop = threading.Event()
    state = state_folder(config)
    on_stop_request(stop.set)
    start_logging(quiet=quiet, simulated=is_simulated(state))
    os.nice(5)  # the nodes come first
    station = installed_station(state, node)
    asyncio.run(process.maintain(station, state, stop, servers_for(station), alone=alone))
