"""Writes test results as JUnit XML, for `chaos` and `conform`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from pointsman.lab.report_files import printable


class CaseStatus(StrEnum):
    """How a case ended. But for `PASSED`, the value is the name of its element."""

    PASSED = "passed"
    FAILURE = "failure"
    ERROR = "error"
    SKIPPED = "skipped"


@dataclass(frozen=True)
class JunitCase:
    name: str
    status: CaseStatus = CaseStatus.PASSED
    message: str = ""
    """Why it did not pass, in one line."""
    details: str = ""
    output: str = ""
    seconds: float | None = None


@dataclass(frozen=True, kw_only=True)
class JunitSuite:
    name: str
    classname: str
    started: str
    seconds: float
    properties: Mapping[str, str]
    cases: Sequence[JunitCase]
    output: str = ""
    errors: str = ""


def junit_xml(suites: Sequence[JunitSuite]) -> str:
    """Return the XML document, which takes its name from the first suite."""
    cases = [case for suite in suites for case in suite.cases]
    seconds = sum(suite.seconds for suite in suites)
    root = Element("testsuites", _totals(suites[0].name, cases, seconds))
    root.extend([_suite_element(suite) for suite in suites])
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'


def _suite_element(suite: JunitSuite) -> Element:
    element = Element("testsuite", _totals(suite.name, suite.cases, suite.seconds))
    element.set("timestamp", suite.started)
    properties = SubElement(element, "properties")
    for name, value in suite.properties.items():
        SubElement(properties, "property", name=name, value=printable(value))
    element.extend([_case_element(case, suite.classname) for case in suite.cases])
    _add_text(element, "system-out", suite.output)
    _add_text(element, "system-err", suite.errors)
    return element


def _case_element(case: JunitCase, classname: str) -> Element:
    element = Element("testcase", classname=printable(classname), name=case.name)
    if case.seconds is not None:
        element.set("time", f"{case.seconds:.3f}")
    if case.status is not CaseStatus.PASSED:
        problem = SubElement(element, case.status.value, message=printable(case.message))
        problem.text = _printable_lines(case.details)
    _add_text(element, "system-out", case.output)
    return element


def _totals(name: str, cases: Sequence[JunitCase], seconds: float) -> dict[str, str]:
    statuses = [case.status for case in cases]
    return {
        "name": printable(name),
        "tests": str(len(cases)),
        "failures": str(statuses.count(CaseStatus.FAILURE)),
        "errors": str(statuses.count(CaseStatus.ERROR)),
        "skipped": str(statuses.count(CaseStatus.SKIPPED)),
        "time": f"{seconds:.3f}",
    }


def _add_text(parent: Element, tag: str, text: str) -> None:
    if text:
        SubElement(parent, tag).text = _printable_lines(text)


def _printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))
