"""Commands that read and write a station's points as a sheet."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from supervisor.config.model import StationConfig


def import_(
    sheet: Annotated[
        Path,
        typer.Argument(
            metavar="SHEET",
            help="A CSV file with a row for each machine. Its headings are point, machine, and "
            "keys such as tmax, sci.id, module and coils.left.",
        ),
    ],
    base: Annotated[
        Path, typer.Option(metavar="FILE", help="A station file with what the points share.")
    ],
) -> None:
    """Print a station file made of a sheet and a base file."""
    from pointsman.sheets.importing import import_sheet
    from pointsman.terminal.listing import all_warnings

    imported = import_sheet(sheet, base)
    for warning in [*imported.warnings, *all_warnings(imported.station)]:
        typer.echo(f"pointsman: warning: {sheet}: {warning}", err=True)
    # A file is UTF-8, whatever the terminal's encoding is.
    typer.echo(imported.text.encode(), nl=False)


def print_sheet(config: Path, station: "StationConfig") -> None:
    from pointsman.sheets.exporting import sheet_of, sheet_warnings

    for warning in sheet_warnings(station):
        typer.echo(f"pointsman: warning: {config}: {warning}", err=True)
    typer.echo(sheet_of(station), nl=False)
