"""A report as JUnit XML. What was not run, or not shown, is skipped, and never passed."""

from xml.etree.ElementTree import Element, SubElement

from pointsman.lab.conform.response_times import UNSEEN, Outcome, ResponseTime, milliseconds
from pointsman.lab.conform.results import Report, Result, Verdict
from pointsman.lab.conform.text import trace_text
from pointsman.lab.report_files import printable, xml_text

_ELEMENTS = {Verdict.FAIL: "failure", Verdict.NOT_RUN: "skipped"}
_TIME_ELEMENTS = {
    Outcome.FAIL: "failure",
    Outcome.INCONCLUSIVE: "skipped",
    Outcome.NOT_MEASURED: "skipped",
}


def report_junit(report: Report) -> str:
    point = printable(report.point)
    name = f"pointsman conform {point}"
    cases = [_scenario_case(each, point) for each in report.selected]
    # Skipped cases alone would show a run that never connected as green.
    if report.objection and (report.trouble or not report.failures):
        cases.append(Element("testcase", classname=point, name="The run is complete"))
        SubElement(cases[-1], "error", message=printable(report.objection))
    times = [_time_case(each, point) for each in report.response_times]
    root = Element("testsuites", _totals(name, [*cases, *times], report.seconds))
    suite = SubElement(root, "testsuite", _totals(name, cases, report.seconds))
    suite.set("timestamp", report.started)
    facts = {"link": report.link, "im": report.manager, "tmax": f"{report.tmax:g}"}
    if report.simulated:
        facts["machines"] = "simulated"
    if report.selection:
        facts["selection"] = report.selection
    suite.extend([_properties(facts), *cases])
    if times:
        suite = SubElement(root, "testsuite", _totals(f"{name}: response times", times, 0))
        suite.set("timestamp", report.started)
        suite.extend([_properties({"note": UNSEEN}), *times])
    return xml_text(root)


def _totals(name: str, cases: list[Element], seconds: float) -> dict[str, str]:
    tags = [part.tag for case in cases for part in case]
    return {
        "name": name,
        "tests": str(len(cases)),
        "failures": str(tags.count("failure")),
        "errors": str(tags.count("error")),
        "skipped": str(tags.count("skipped")),
        "time": f"{seconds:.3f}",
    }


def _properties(facts: dict[str, str]) -> Element:
    properties = Element("properties")
    for name, value in facts.items():
        SubElement(properties, "property", name=name, value=printable(value))
    return properties


def _scenario_case(result: Result, point: str) -> Element:
    case = Element("testcase", classname=point, name=f"{result.number} {result.title}")
    case.set("time", f"{result.seconds:.3f}")
    if result.verdict in _ELEMENTS:
        SubElement(case, _ELEMENTS[result.verdict], message=printable(result.reason))
    if result.events:
        SubElement(case, "system-out").text = trace_text(result)
    return case


def _time_case(time: ResponseTime, point: str) -> Element:
    name = f"{time.measure.requirement} {time.measure.title} ({time.scenario})"
    case = Element("testcase", classname=point, name=name, time="0.000")
    finding = printable(f"{time.outcome}, limit {milliseconds(time.limit)}: {time.finding}")
    if time.outcome in _TIME_ELEMENTS:
        SubElement(case, _TIME_ELEMENTS[time.outcome], message=finding)
    SubElement(case, "system-out").text = finding
    return case
