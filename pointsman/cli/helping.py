"""`pointsman help`, and the lists and examples that end a command's help."""

from pathlib import Path
from typing import Annotated

import typer
from typer.core import TyperGroup

from pointsman.errors import UsageError

EXAMPLES = {path.stem: path for path in sorted(Path(__file__).with_name("examples").glob("*.toml"))}

_CHAOS_KINDS = """\
\b
Kinds of fault for --only. A station has those that fit its parts:
  actor crashes, actor hangs, owner crashes, owner hangs,
  node killed, node frozen, node hangs, node stopped, damaged start,
  bus cut, bus one-way, bus delayed,
  link dropped, link loses, link repeats, link reorders, link stalls,
  link channel dead, link channel cut, link channel stalls,
  PDI closed, PDI released, bad telegram,
  module silent, module slow, module lags, module glitch, module restarts,
  module reads 0, replies lost, writes refused,
  field fault, voltage dips, voltage cycled, supply switched, reset,
  apply, rollback, rewiring, nodes change"""


def _examples(*lines: str) -> str:
    """Return the examples for a command's help. The leading backspace keeps them from wrapping."""
    return "\n".join(["\b", "Examples:", *(f"  pointsman {line}" for line in lines)])


EPILOGS = {
    "init": "\n  ".join(["\b\nNames for --example:", *EXAMPLES])
    + "\n\n"
    + _examples("init", "init yard.toml --example rasta"),
    "status": _examples("status station.toml W1 W2", "status station.toml --problems"),
    "move": _examples("move station.toml W1 right", 'move station.toml W1=right "W 2=left"'),
    "reset": _examples("reset station.toml W1 W2", "reset station.toml --failed"),
    "log": _examples(
        "log station.toml --point W1 --point W2 --since 10m",
        "log journal-copy.sqlite --kind fault --kind change",
    ),
    "why": _examples("why station.toml W1", "why station.toml W1 --at 03:00"),
    "turns": _examples("turns station.toml --since yesterday --csv > turns.csv"),
    "kill": _examples("kill station.toml W1/PM2", "kill station.toml W1/sci --hang"),
    "fault": _examples(
        "fault station.toml W1/PM2 obstruct",
        "fault station.toml W1 delay 2s --times 1",
        "fault station.toml W1 clear",
    ),
    "wear": _examples(
        "wear station.toml", "wear station.toml W1 --mute 2h", "wear station.toml W1/PM2 --relearn"
    ),
    "chaos": f"{_CHAOS_KINDS}\n\n"
    + _examples("chaos --seed 7 --faults 50", 'chaos station.toml --only "node killed"'),
}


def show_help(
    context: typer.Context,
    name: Annotated[str | None, typer.Argument(metavar="[COMMAND]")] = None,
) -> None:
    """List the commands, or explain one."""
    root = context.find_root()
    if name is None:
        typer.echo(root.get_help())
        return
    assert isinstance(root.command, TyperGroup)
    commands = {key: each for key, each in root.command.commands.items() if not each.hidden}
    if name not in commands:
        from supervisor.config.errors import show
        from supervisor.config.reading import suggest

        raise UsageError(f"unknown command {show(name)}. {suggest(name, commands)}")
    typer.echo(typer.Context(commands[name], info_name=name, parent=root).get_help())
