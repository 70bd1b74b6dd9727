"""The command that tests any maker's point."""

from typing import Annotated

import typer

from pointsman.cli.arguments import (
    Checksum,
    Config,
    Html,
    Json,
    JUnit,
    Point,
    checksum_of,
    emit,
    station_of,
)
from pointsman.errors import OperationError


def conform(
    config: Config,
    point: Point,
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
) -> None:
    """Test any EULYNX point from the interlocking's side. It moves the point."""
    from pointsman.lab.conform import terminal
    from pointsman.lab.conform.catalogue import select
    from pointsman.lab.conform.junit import report_junit
    from pointsman.lab.conform.page import report_html
    from pointsman.lab.conform.run import Operator, Run
    from pointsman.lab.conform.text import describe_report, report_text
    from pointsman.lab.report_files import check_writable, printable
    from pointsman.operation.remote import Remote, find_point
    from supervisor.storage.folder import state_folder

    remote = Remote(station_of(config), state_folder(config))
    found, expected = find_point(remote.station, point), checksum_of(checksum)
    chosen = select(only or (), found.baseline.number)
    files = [(path, form) for path, form in ((junit, report_junit), (html, report_html)) if path]
    check_writable([path for path, _ in files], config)
    operator = Operator(terminal.tell, terminal.ask, terminal.on_terminal() and not yes, assisted)
    with terminal.interrupted_once():
        report = Run(remote, found, operator, checksum=expected).perform(chosen)
    try:
        for path, form in files:
            path.write_text(form(report), encoding="utf-8")
    finally:
        emit(describe_report(report), report_text(report), as_json=as_json)
    if report.objection is not None:
        raise OperationError(printable(report.objection))
