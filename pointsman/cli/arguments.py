"""What commands take, and how they give their results."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from pointsman.remote import Remote
    from supervisor.config.model import StationConfig

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The station's TOML file.")]
Point = Annotated[str, typer.Argument(metavar="POINT", help="The point's name, such as W1.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def station_of(config: Path) -> "StationConfig":
    from supervisor.config.loading import load

    return load(config)


def remote_of(config: Path) -> "Remote":
    from pointsman.remote import Remote
    from supervisor.state import state_folder

    return Remote(station_of(config), state_folder(config))


def emit(data: Any, text: str, *, as_json: bool) -> None:
    typer.echo(json.dumps(data, indent=2) if as_json else text)
