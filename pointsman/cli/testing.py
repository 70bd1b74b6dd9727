"""Commands that put a station to the test."""

from pathlib import Path
from typing import Annotated

import typer

from pointsman.cli.arguments import Json, emit
from pointsman.errors import OperationError


def demo() -> None:
    """Watch a narrated run of the real system."""
    from pointsman.demo import run_demo

    run_demo()


def chaos(
    config: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG]", help="By default, three nodes.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="By default, random.")] = None,
    faults: Annotated[int, typer.Option(min=1, metavar="N", help="How many to inject.")] = 15,
    as_json: Json = False,
) -> None:
    """Inject faults into real nodes on simulated machines, and judge S1 to S6."""
    import secrets

    from pointsman.chaos.run import run_chaos
    from pointsman.testbed.report import describe_tally, tally_text

    seed = secrets.randbelow(1_000_000) if seed is None else seed
    tally = run_chaos(config, seed, faults)
    emit(describe_tally(tally, seed), tally_text(tally, seed), as_json=as_json)
    if tally.violation is not None:
        raise OperationError(f"{tally.violation.rule} is violated. Repeat it with --seed {seed}")
