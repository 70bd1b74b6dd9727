"""The command line. Each command imports what it needs, so that the small ones start quickly."""

import io
import sys
from typing import Annotated

import typer

from pointsman.cli import (
    commissioning,
    conforming,
    history,
    maintaining,
    operating,
    sheets,
    starting,
    testing,
    wear,
)
from pointsman.cli.arguments import Command
from pointsman.cli.helping import EPILOGS, show_help
from pointsman.errors import OperationError, UsageError

app = typer.Typer(
    help="A EULYNX point controller made of supervised actors. It has no safety certificate.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for command in (
    testing.demo,
    starting.init,
    starting.check,
    starting.keys,
    starting.run,
    commissioning.probe,
    commissioning.field,
    operating.status,
    operating.move,
    operating.interlocking,
    operating.reset,
    operating.kill,
    operating.fault,
    maintaining.apply,
    maintaining.installed,
    history.log,
    history.why,
    history.turns,
    wear.wear,
    maintaining.opcua_users,
    testing.chaos,
    conforming.conform,
    testing.verify,
):
    settings = {"ignore_unknown_options": command is operating.fault}
    epilog = EPILOGS.get(command.__name__)
    app.command(cls=Command, context_settings=settings, epilog=epilog)(command)
app.command("import", cls=Command)(sheets.import_)
app.command("help")(show_help)
app.command(hidden=True)(maintaining.maintain)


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


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="pointsman")
    except Exception as error:
        code = _exit_code(error)
        if code is None:
            raise
        for line in _report(error):
            typer.echo(f"pointsman: {line}", err=True)
        sys.exit(code)


def _report(error: Exception) -> list[str]:
    from supervisor.config.errors import ConfigError

    return error.report() if isinstance(error, ConfigError) else [str(error)]


def _exit_code(error: Exception) -> int | None:
    """Return the exit code for an error, or None for a bug of ours, which gets a traceback."""
    from supervisor.config.errors import ConfigError
    from supervisor.node.capacity import CapacityError
    from supervisor.storage.folder import StateError
    from transport.bus.network import NetworkError
    from transport.link import LinkError

    if isinstance(error, ConfigError | UsageError):
        return 2
    failures = OperationError | StateError | LinkError | NetworkError | CapacityError | OSError
    return 1 if isinstance(error, failures) else None
