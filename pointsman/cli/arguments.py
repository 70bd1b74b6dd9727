"""What commands take, and how they give their results."""

import json
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from pointsman.errors import UsageError

if TYPE_CHECKING:
    from pointsman.operation.remote import Remote
    from supervisor.config.model import StationConfig
    from transport.settings import Resolve

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The station's TOML file.")]
Points = Annotated[
    list[str] | None, typer.Argument(metavar="[POINT]...", help="Points' names, such as W1.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
JUnit = Annotated[Path | None, typer.Option(metavar="FILE", help="Write JUnit XML.")]
Html = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report.")]
Checksum = Annotated[
    str | None, typer.Option(metavar="HEX", help="Expect this checksum of another maker's point.")
]


class Command(TyperCommand):
    """A command that reports a forgotten station file, and not the argument that seems missing."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except typer.BadParameter:
            config = ctx.params.get("config")
            if config is None or os.path.lexists(config):
                raise
            from supervisor.config.missing_file import no_such_file

            raise UsageError(f"{config}: {no_such_file(Path(config))}") from None


def station_of(config: Path, state: Path | None = None) -> "StationConfig":
    """Return the file's station. It is simulated if `state` is the folder of a simulation."""
    from supervisor.config.loading import load

    if state is None:
        return load(config)
    from supervisor.storage.simulation import simulation_of

    return load(config, simulation=simulation_of(state))


def state_of(config: Path) -> Path:
    """Return the state folder of the file's simulation while that runs, or else the real one."""
    from pointsman.operation.exclusion import running_simulation
    from pointsman.operation.renaming import advice_on_moved_file
    from supervisor.storage.folder import state_folder

    state = running_simulation(config) or state_folder(config)
    if advice := advice_on_moved_file(config, state):
        typer.echo(f"pointsman: warning: {advice}", err=True)
    return state


def recorded_state_of(config: Path, *, simulate: bool) -> Path:
    """Return the state folder whose history is meant, which may be a stopped simulation's."""
    from supervisor.config.missing_file import no_such_file
    from supervisor.storage.folder import state_folder
    from supervisor.storage.simulation import simulated_folder

    if not config.exists() and not state_folder(config).is_dir():
        raise UsageError(f"{config}: {no_such_file(config, offer_starter=False)}")
    state = state_of(config)
    is_only_simulated = simulated_folder(state).is_dir() and not (state / "config").is_dir()
    if simulate or is_only_simulated:
        state = simulated_folder(state)
    note_if_simulated(state)
    return state


def note_if_simulated(state: Path) -> None:
    from supervisor.storage.simulation import is_simulated

    if is_simulated(state):
        typer.echo("pointsman: this is the simulated station, and no position is real", err=True)


def look_modules_up(config: Path, station: "StationConfig") -> "Resolve":
    """Resolve the modules' host names, and refuse wiring that clashes under two names."""
    from supervisor.config.clashes import module_addresses, refuse_wiring_clashes
    from supervisor.config.errors import ConfigError
    from supervisor.config.loading import as_written
    from transport.names import resolve_all

    resolve = resolve_all(module_addresses(station))
    try:
        refuse_wiring_clashes(station, resolve)
    except ConfigError as error:
        raise as_written(error, station.text).in_file(config) from None
    return resolve


def remote_of(config: Path, *, as_edited: bool = False) -> "Remote":
    """Return a `Remote` for the station as it runs, which after `apply` may differ from the file.

    With `as_edited`, an edit that has not been applied counts all the same.
    """
    from pointsman.operation.remote import Remote
    from supervisor.config.errors import ConfigError
    from supervisor.storage.folder import StateError
    from supervisor.storage.installed import is_running_as_written, running_station, station_to_run

    state = state_of(config)
    running = None
    try:
        if config.is_file() and not as_edited and not is_running_as_written(config, state):
            running = running_station(state, config)
        written = station_to_run(config, state, None)
    except StateError:  # what a node has not kept does not matter to a command
        return Remote(station_of(config, state), state)
    except ConfigError as error:
        if running is None:
            raise
        typer.echo(f"pointsman: warning: {error}", err=True)
        return Remote(running.station, state)
    return Remote(written if running is None else running.station, state)


def emit(data: Any, text: str, *, as_json: bool) -> None:
    typer.echo(json.dumps(data, indent=2) if as_json else text)


def checksum_of(text: str | None) -> bytes | None:
    """Return the bytes of `--checksum`, written in any way that manuals and Wireshark use."""
    if text is None:
        return None
    digits = re.sub(r"(?i)0x|[\s:,-]", "", text)
    if not re.fullmatch(r"(?i)([0-9a-f]{2}){1,255}", digits):
        raise UsageError("--checksum takes 1 to 255 bytes of two hex digits each, as in 0x1F00")
    return bytes.fromhex(digits)
