"""A report as JUnit XML. What was not run is skipped, and never passed."""

from xml.etree.ElementTree import Element, SubElement

from pointsman.lab.conform.results import Report, Verdict
from pointsman.lab.conform.text import trace_text
from pointsman.lab.report_files import printable, xml_text

_ELEMENTS = {Verdict.FAIL: "failure", Verdict.NOT_RUN: "skipped"}


def report_junit(report: Report) -> str:
    failures = len(report.having(Verdict.FAIL))
    # Skipped cases alone would show a run that never connected as green.
    error = None if failures else report.objection
    totals = {
        "name": printable(f"pointsman conform {report.point}"),
        "tests": str(len(report.results) + bool(error)),
        "failures": str(failures),
        "errors": str(int(bool(error))),
        "skipped": str(len(report.having(Verdict.NOT_RUN))),
        "time": f"{report.seconds:.3f}",
    }
    root = Element("testsuites", totals)
    suite = SubElement(root, "testsuite", totals, timestamp=report.started)
    properties = SubElement(suite, "properties")
    facts = {"link": report.link, "im": report.manager, "tmax": f"{report.tmax:g}"}
    for name, value in facts.items():
        SubElement(properties, "property", name=name, value=printable(value))
    point = printable(report.point)
    for result in report.results:
        name = f"{result.number} {result.title}"
        case = SubElement(suite, "testcase", classname=point, name=name)
        case.set("time", f"{result.seconds:.3f}")
        if result.verdict in _ELEMENTS:
            SubElement(case, _ELEMENTS[result.verdict], message=printable(result.reason))
        if result.events:
            SubElement(case, "system-out").text = trace_text(result)
    if error:
        case = SubElement(suite, "testcase", classname=point, name="The run is complete")
        SubElement(case, "error", message=printable(error))
    return xml_text(root)
