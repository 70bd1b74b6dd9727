"""A report as JUnit XML. What was not run, or not shown, is skipped, and never passed."""

from pointsman.lab.conform.response_times import UNSEEN, ResponseTime, TimeVerdict, milliseconds
from pointsman.lab.conform.results import ConformanceReport, ScenarioResult, ScenarioVerdict
from pointsman.lab.conform.text import trace_text
from pointsman.lab.junit import CaseStatus, JunitCase, JunitSuite, junit_xml
from pointsman.lab.report_files import printable

_OF_VERDICT = {
    ScenarioVerdict.PASS: CaseStatus.PASSED,
    ScenarioVerdict.FAIL: CaseStatus.FAILURE,
    ScenarioVerdict.NOT_RUN: CaseStatus.SKIPPED,
}
_OF_OUTCOME = {
    TimeVerdict.PASS: CaseStatus.PASSED,
    TimeVerdict.FAIL: CaseStatus.FAILURE,
    TimeVerdict.INCONCLUSIVE: CaseStatus.SKIPPED,
    TimeVerdict.NOT_MEASURED: CaseStatus.SKIPPED,
}


def report_junit(report: ConformanceReport) -> str:
    suites = [_scenario_suite(report)]
    if report.response_times:
        suites.append(_time_suite(report))
    return junit_xml(suites)


def _scenario_suite(report: ConformanceReport) -> JunitSuite:
    cases = [_scenario_case(each) for each in report.selected]
    # Skipped cases alone would show a run that never connected as green.
    if report.objection and (report.trouble or not report.failures):
        cases.append(JunitCase("The run is complete", CaseStatus.ERROR, report.objection))
    facts = {"link": report.link, "im": report.manager, "tmax": f"{report.tmax:g}"}
    if report.simulated:
        facts["machines"] = "simulated"
    if report.selection:
        facts["selection"] = report.selection
    return JunitSuite(
        name=f"pointsman conform {report.point}",
        classname=report.point,
        started=report.started,
        seconds=report.seconds,
        properties=facts,
        cases=cases,
    )


def _time_suite(report: ConformanceReport) -> JunitSuite:
    return JunitSuite(
        name=f"pointsman conform {report.point}: response times",
        classname=report.point,
        started=report.started,
        seconds=0,
        properties={"note": UNSEEN},
        cases=[_time_case(each) for each in report.response_times],
    )


def _scenario_case(result: ScenarioResult) -> JunitCase:
    name = f"{result.number} {result.title}"
    status = _OF_VERDICT[result.verdict]
    return JunitCase(name, status, result.reason, output=trace_text(result), seconds=result.seconds)


def _time_case(time: ResponseTime) -> JunitCase:
    name = f"{time.measure.requirement} {time.measure.title} ({time.scenario})"
    finding = printable(f"{time.outcome}, limit {milliseconds(time.limit)}: {time.finding}")
    return JunitCase(name, _OF_OUTCOME[time.outcome], finding, output=finding, seconds=0)
