"""The command that tests any maker's point."""

from pathlib import Path
from typing import Annotated

import typer

from pointsman.cli.arguments import (
    Checksum,
    Html,
    Json,
    JUnit,
    checksum_of,
    emit,
    note_if_simulated,
    state_of,
    station_of,
)
from pointsman.errors import OperationError, UsageError


def conform(
    config: Annotated[
        Path | None, typer.Argument(metavar="CONFIG", help="The station's TOML file.")
    ] = None,
    point: Annotated[
        str | None, typer.Argument(metavar="POINT", help="The point's name, such as W1.")
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NUMBER", help='Only this scenario, such as "SD 2.1.1". Repeatable.'),
    ] = None,
    assisted: Annotated[
        bool, typer.Option("--assisted", help="Ask the tester for faults at the track.")
    ] = False,
    yes: Annotated[
        bool, typer.Option("--yes", help="Move a point that may be real without asking.")
    ] = False,
    checksum: Checksum = None,
    junit: JUnit = None,
    html: Html = None,
    as_json: Json = False,
    fault_command: Annotated[
        str | None,
        typer.Option(metavar="COMMAND", help="Make each fault by running COMMAND TARGET KIND."),
    ] = None,
    as_list: Annotated[
        bool, typer.Option("--list", help="List the scenarios, and run none. Needs no CONFIG.")
    ] = False,
) -> None:
    """Test any EULYNX point from the interlocking's side. It moves the point."""
    from pointsman.lab.conform import terminal
    from pointsman.lab.conform.catalogue import select
    from pointsman.lab.conform.fault_command import FaultCommand
    from pointsman.lab.conform.junit import report_junit
    from pointsman.lab.conform.listing import describe_scenarios, scenarios_text
    from pointsman.lab.conform.page import report_html
    from pointsman.lab.conform.run import ConformanceRun, Operator
    from pointsman.lab.conform.text import describe_report, report_text
    from pointsman.lab.report_files import check_writable, printable
    from pointsman.operation.remote import Remote, find_point

    if config is not None and point is None:
        station_of(config)  # the one word may be the point, and the file what is missing
        raise UsageError("conform needs POINT after CONFIG")
    if as_list:
        if junit or html:
            raise UsageError("--list runs nothing, so it cannot write a report")
        listed = find_point(station_of(config), point) if config and point is not None else None
        scenarios = describe_scenarios(listed, only or ())
        emit({"scenarios": scenarios}, scenarios_text(scenarios), as_json=as_json)
        return
    if config is None or point is None:
        raise UsageError("conform needs CONFIG and POINT, or --list")
    if assisted and fault_command is not None:
        raise UsageError("give either --assisted or --fault-command")
    state = state_of(config)
    note_if_simulated(state)
    remote = Remote(station_of(config, state), state)
    found = find_point(remote.station, point)
    expected = checksum_of(checksum)
    chosen = select(only or (), found.baseline.number)
    files = [(path, form) for path, form in ((junit, report_junit), (html, report_html)) if path]
    check_writable([path for path, _ in files], config)
    command = None if fault_command is None else FaultCommand(fault_command, found)
    confirms = terminal.on_terminal() and not yes
    operator = Operator(terminal.tell, terminal.ask, confirms, assisted, command)
    with terminal.interrupted_once():
        report = ConformanceRun(remote, found, operator, checksum=expected).perform(chosen)
    try:
        for path, form in files:
            path.write_text(form(report), encoding="utf-8")
    finally:
        emit(describe_report(report), report_text(report), as_json=as_json)
    if report.objection is not None:
        raise OperationError(printable(report.objection))
