"""Commands that set a station up, and start it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from pointsman.cli.arguments import Config, Json, emit, look_modules_up, station_of
from pointsman.cli.helping import EXAMPLES
from pointsman.cli.sheets import print_sheet
from pointsman.errors import OperationError, UsageError

if TYPE_CHECKING:
    from supervisor.node.link_faults import MakeLinkFaults


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("station.toml"),
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help="Write this example, such as rasta.")
    ] = None,
) -> None:
    """Write a commented station file to start from."""
    import shlex

    source = Path(__file__).with_name("starter.toml")
    if example is not None:
        if (name := example.removesuffix(".toml")) not in EXAMPLES:
            raise UsageError(f"unknown example {name!r}. Choose from: {', '.join(EXAMPLES)}")
        source = EXAMPLES[name]
    starter = source.read_bytes()
    try:
        with file.open("xb") as output:
            output.write(starter)
    except FileExistsError:
        raise OperationError(f"{file} exists already. Name another file") from None
    except OSError as error:
        raise OperationError(f"cannot write {file}: {error.strerror}") from None
    # An example may drive real motors, so it is checked first.
    advice = "Start it with: pointsman run" if example is None else "Check it with: pointsman check"
    typer.echo(f"Wrote {file}. {advice} {shlex.quote(str(file))}")


def check(
    config: Config,
    as_json: Json = False,
    as_csv: Annotated[
        bool, typer.Option("--csv", help="Print the points as a sheet, for `import`.")
    ] = False,
) -> None:
    """Validate a configuration, and show its checksums."""
    from pointsman.maintenance.opcua_nodeset import check_nodeset
    from pointsman.operation.extras import missing_extras
    from pointsman.terminal.listing import describe_station, station_text
    from supervisor.config.errors import ConfigError

    if as_json and as_csv:
        raise UsageError("--json and --csv are two forms of the result. Choose one")
    station = station_of(config)
    description = describe_station(station, look_modules_up(config, station))
    description["warnings"] += missing_extras(station)
    description["warnings"] += check_nodeset(config, station)
    if station.has_tls:
        from pointsman.operation.certificates import check_certificates

        try:
            description["warnings"] += check_certificates(station)
        except ConfigError as error:
            raise ConfigError(f"{config}: {error}") from None
    for warning in description["warnings"]:
        typer.echo(f"pointsman: warning: {config}: {warning}", err=True)
    if as_csv:
        print_sheet(config, station)
    else:
        emit(description, station_text(description), as_json=as_json)


def keys(config: Config) -> None:
    """Create missing keys of nodes and certificates for TLS."""
    from supervisor.storage.folder import remember_path, spelling_of, state_folder, station_key
    from supervisor.storage.keys import create_missing, public_keys

    station = station_of(config)
    state = state_folder(config)
    for path in create_missing(state, station.nodes):
        typer.echo(f"created {path.name}")
    public_keys(state, station.nodes)
    remember_path(spelling_of(config), station_key(config, state), state)
    if station.has_tls:
        from pointsman.operation.certificates import create_certificates

        for path in create_certificates(station):
            typer.echo(f"created {path}")
    typer.echo(
        f"The keys are in {state / 'keys'}\n"
        "Each host needs every NODE.public, and only its own NODE.secret."
    )


def run(
    config: Config,
    node: Annotated[str | None, typer.Option(metavar="NAME", help="Run only this node.")] = None,
    chaos: Annotated[bool, typer.Option("--chaos", help="Allow `kill` and `fault`.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Log faults only.")] = False,
    capture: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Append the links' traffic to a pcap file.")
    ] = None,
    installed: Annotated[
        bool, typer.Option("--installed", help="Take no edit that has not been applied.")
    ] = False,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Put the nodes before other programs on a busy host.")
    ] = False,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Run it all on this host, with simulated machines.")
    ] = False,
    expose: Annotated[
        bool, typer.Option("--expose", help="Let the simulation talk to other hosts.")
    ] = False,
    kept: Annotated[Literal["first", "again"] | None, typer.Option(hidden=True)] = None,
) -> None:
    """Run the station until SIGTERM or Ctrl-C."""
    import contextlib

    from pointsman.maintenance.servers import require_extras
    from pointsman.operation import exclusion, simulating
    from pointsman.operation.first_switch_off import refuse_beside_simulation, switch_off_first
    from pointsman.operation.processes import RunOptions, start_logging
    from supervisor.storage.folder import state_folder
    from supervisor.storage.installed import folder_of, last_installed, station_to_run
    from supervisor.storage.output_record import outputs_unconfirmed
    from supervisor.storage.simulation import is_simulated, simulated_folder

    state = state_folder(config)
    if simulate:
        state = exclusion.running_simulation(config) or simulated_folder(state)
    start_logging(quiet=quiet, simulated=is_simulated(state))
    if not is_simulated(state):
        switch_off_first(state, node, is_alone=kept is None)
    if expose and not simulate:
        raise UsageError("--expose is for a simulation. Add --simulate")
    if simulate:
        exclusion.refuse_beside_real(state)
        if exclusion.is_in_use(state):
            simulating.require_same_exposure(state, exposed=expose)
        else:
            simulating.begin_simulation(state, folder_of(config), exposed=expose)
    last = last_installed(config, state, node) if installed else None
    if node is None:
        station = last or station_to_run(config, state, None)
    else:  # one that `run` restarts takes no edit of the file that has not been applied
        from supervisor.node.start import NodeOptions, station_for
        from supervisor.storage.disk import HOST_DISK

        resumed = kept == "again" or last is not None
        station = station_for(NodeOptions(node, state, config, resumed=resumed), HOST_DISK)
    if node in (None, station.maintenance.node):
        require_extras(station)
    # After a crash a motor may be waiting, so the nodes then compare addresses as they learn them.
    if kept is None and not any(outputs_unconfirmed(state, each) for each in station.nodes):
        look_modules_up(config, station)
    options = RunOptions(
        config, state, chaos, quiet, capture, kept, installed=last is not None, realtime=realtime
    )
    with contextlib.ExitStack() as stack:
        if kept is None:
            exclusion.mark_in_use(state, node, stack)
            if station.is_simulated:
                exclusion.refuse_beside_real(state)
                station = simulating.fitted(station, state)
                simulating.log_differences(station, state)
            else:
                refuse_beside_simulation(config, state, node)
        if node is None:
            from pointsman.operation.launcher import run_all

            run_all(station, options)
        else:
            from pointsman.operation.running import run_node

            run_node(station, node, options, _link_faults() if chaos else None)


def _link_faults() -> "MakeLinkFaults":
    from pointsman.lab.misbehaviour.node_faults import NodeFaults

    return NodeFaults
