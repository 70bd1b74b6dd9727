"""The command line. Each command imports what it needs, so that the small ones start quickly."""

import json
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pointsman.errors import OperationError, UsageError

if TYPE_CHECKING:
    from pointsman.remote import Remote
    from supervisor.config.model import StationConfig

app = typer.Typer(
    help="A EULYNX point controller made of supervised actors. It has no safety certificate.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The station's TOML file.")]
Point = Annotated[str, typer.Argument(metavar="POINT", help="The point's name, such as W1.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"pointsman {version('pointsman')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo() -> None:
    """Watch a narrated run of the real system."""
    from pointsman.demo import run_demo

    run_demo()


@app.command()
def init(file: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("station.toml")) -> None:
    """Write a commented starter configuration."""
    import shlex

    starter = Path(__file__).with_name("starter.toml").read_bytes()
    try:
        with file.open("xb") as output:
            output.write(starter)
    except FileExistsError:
        raise OperationError(f"{file} exists already. Name another file") from None
    except OSError as error:
        raise OperationError(f"cannot write {file}: {error.strerror}") from None
    typer.echo(f"Wrote {file}. Start it with: pointsman run {shlex.quote(str(file))}")


@app.command()
def check(config: Config, as_json: Json = False) -> None:
    """Validate a configuration, and show its checksums."""
    from pointsman.listing import describe_station, station_text

    description = describe_station(_load(config))
    for warning in description["warnings"]:
        typer.echo(f"pointsman: warning: {config}: {warning}", err=True)
    _show(description, station_text(description), as_json=as_json)


@app.command()
def run(
    config: Config,
    node: Annotated[str | None, typer.Option(metavar="NAME", help="Run only this node.")] = None,
    chaos: Annotated[bool, typer.Option("--chaos", help="Allow `kill` and `fault`.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Log faults only.")] = False,
) -> None:
    """Run the station until SIGTERM or Ctrl-C."""
    from pointsman import running
    from supervisor.config.reading import show, suggest
    from supervisor.state import state_folder

    station = _load(config)
    if node is not None and node not in station.nodes:
        raise UsageError(f"unknown node {show(node)}. {suggest(node, station.nodes)}")
    running.start_logging(quiet=quiet)
    running.run_node(station, node or next(iter(station.nodes)), state_folder(config), chaos=chaos)


@app.command()
def status(config: Config, as_json: Json = False) -> None:
    """Show each point's state and position."""
    from pointsman.listing import status_text

    found = _remote(config).status()
    _show(found, status_text(found), as_json=as_json)


@app.command()
def move(
    config: Config,
    point: Point,
    side: Annotated[str, typer.Argument(metavar="left|right")],
    as_json: Json = False,
) -> None:
    """Act as the interlocking for one movement."""
    from pointsman.interlocking.once import move_once

    result = move_once(_remote(config), point, side)
    if as_json or result["reached"]:
        _show(result, f"{point} is {result['position']}", as_json=as_json)
    if not result["reached"]:
        raise OperationError(result["reason"])


@app.command()
def reset(config: Config, point: Point, as_json: Json = False) -> None:
    """Reset a point: the way out of FALLBACK_MODE."""
    remote = _remote(config)
    remote.reset(point)
    give_up = time.monotonic() + 1.5
    while (found := remote.status(point)["points"][point])["state"] == "BOOTING":
        if time.monotonic() > give_up:
            break
        time.sleep(0.01)
    reason = f": {found['reason']}" if found["reason"] else ""
    _show(found, f"{point} was reset, and is in {found['state']}{reason}", as_json=as_json)


@app.command()
def kill(
    config: Config,
    actor: Annotated[
        str, typer.Argument(metavar="ACTOR", help="W1/PM2, W1/sci, W1/est or W1/supervisor.")
    ],
    hang: Annotated[bool, typer.Option("--hang", help="Hang it instead.")] = False,
) -> None:
    """Crash or hang an actor (needs `run --chaos`)."""
    _remote(config).kill(actor, hang=hang)
    typer.echo(f"{actor} was {'hung' if hang else 'killed'}")


@app.command()
def fault(
    config: Config,
    target: Annotated[str, typer.Argument(metavar="MACHINE", help="W1/PM2, or W1 for power.")],
    kind: Annotated[str, typer.Argument(metavar="KIND")],
) -> None:
    """Simulate a fault in the field (needs `run --chaos`).

    On a simulated machine: obstruct, stuck, trail, creep, lose-detection, contradict, no-voltage,
    clear. On a point: power-off, power-on.
    """
    _remote(config).fault(target, kind)
    typer.echo(f"{target}: {kind}")


def _load(config: Path) -> "StationConfig":
    from supervisor.config.loading import load

    return load(config)


def _remote(config: Path) -> "Remote":
    from pointsman.remote import Remote
    from supervisor.state import state_folder

    return Remote(_load(config), state_folder(config))


def _show(data: Any, text: str, *, as_json: bool) -> None:
    typer.echo(json.dumps(data, indent=2) if as_json else text)


def main() -> None:
    try:
        app(prog_name="pointsman")
    except Exception as error:
        code = _exit_code(error)
        if code is None:
            raise
        typer.echo(f"pointsman: {error}", err=True)
        sys.exit(code)


def _exit_code(error: Exception) -> int | None:
    """None for an error that is a bug of ours, and so deserves its traceback."""
    from supervisor.config.reading import ConfigError
    from supervisor.node.capacity import CapacityError
    from supervisor.state import StateError
    from transport.link import LinkError
    from transport.network import NetworkError

    if isinstance(error, ConfigError | UsageError):
        return 2
    failures = OperationError | StateError | LinkError | NetworkError | CapacityError | OSError
    return 1 if isinstance(error, failures) else None
