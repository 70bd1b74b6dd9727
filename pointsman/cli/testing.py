"""Commands that put a station to the test."""

from pathlib import Path
from typing import Annotated

import typer

from pointsman.cli.arguments import Html, Json, JUnit, emit
from pointsman.errors import OperationError, UsageError


def demo(
    web: Annotated[
        bool, typer.Option("--web", help="Run a station with its panel, until Ctrl-C.")
    ] = False,
    port: Annotated[
        int | None,
        typer.Option(min=1, max=65535, metavar="N", help="The panel's. By default, a free one."),
    ] = None,
) -> None:
    """Watch a narrated run of the real system."""
    if web:
        from pointsman.cli.demo_web import run_web_demo

        run_web_demo(port, typer.echo)
    elif port is not None:
        raise UsageError("--port is the panel's port. Add --web")
    else:
        from pointsman.cli.demo import run_demo

        run_demo()


def chaos(
    config: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG]", help="By default, three nodes.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="By default, random.")] = None,
    faults: Annotated[int, typer.Option(min=1, metavar="N", help="How many to inject.")] = 20,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="KIND", help='Only this fault, such as "actor crashes". Repeatable.'),
    ] = None,
    actor: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help='Only hit this actor, such as "W1/PM*". Repeatable.'),
    ] = None,
    junit: JUnit = None,
    html: Html = None,
    as_json: Json = False,
) -> None:
    """Inject faults into real nodes, and judge S1 to S6.

    The nodes run on simulated machines.
    """
    import secrets
    import signal

    from pointsman.lab.chaos.interruption import catch_interruptions
    from pointsman.lab.chaos.junit import report_junit
    from pointsman.lab.chaos.outcome import Options
    from pointsman.lab.chaos.page import report_html
    from pointsman.lab.chaos.report import describe_run, run_text
    from pointsman.lab.chaos.run import run_chaos
    from pointsman.lab.report_files import check_writable

    seed = secrets.randbelow(1_000_000) if seed is None else seed
    options = Options(config, seed, faults, only or [], actor or [])
    files = [(path, form) for path, form in ((junit, report_junit), (html, report_html)) if path]
    check_writable([path for path, _ in files], config)
    with catch_interruptions() as is_interrupted:
        run = run_chaos(options, is_interrupted, with_timeline=as_json or bool(html))
        try:
            for path, form in files:
                path.write_text(form(run), encoding="utf-8")
        finally:
            emit(describe_run(run), run_text(run), as_json=as_json)
    if (violation := run.tally.violation) is not None:
        if run.log:
            typer.echo("\n".join(["The nodes' last words:", *run.log]), err=True)
        raise OperationError(f"{violation.rule} is violated. Repeat it with {options.flags}")
    if run.shortfall is not None and is_interrupted():
        typer.echo(f"pointsman: {run.shortfall}", err=True)
        raise typer.Exit(128 + signal.SIGINT)
    if run.shortfall is not None:
        raise OperationError(run.shortfall)


def verify(
    full: Annotated[bool, typer.Option("--full", help="Go deeper, which takes hours.")] = False,
    seed: Annotated[int, typer.Option(metavar="N", help="The simulation's first seed.")] = 0,
    faults: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Only simulate, with so many faults.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Search every order of events, and simulate stations."""
    from pointsman.lab.verify import run
    from pointsman.lab.verify.simulating import FAULTS_PER_SEED

    depth = run.Depth((), faults) if faults else run.FULL if full else run.QUICK
    findings = run.verify(depth, seed)
    emit(run.describe_findings(findings), run.findings_text(findings), as_json=as_json)
    if not findings.is_clean:
        problem = "a safety rule is violated"
        if findings.tally.violation:
            problem += f". Repeat it with --seed {findings.seed} --faults {FAULTS_PER_SEED}"
        raise OperationError(problem)
