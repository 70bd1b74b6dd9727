"""A chaos run as JUnit XML, with one case for each safety rule."""

from xml.etree.ElementTree import Element, SubElement

from pointsman.lab.chaos.run import Run
from pointsman.lab.report_files import printable, xml_text
from pointsman.lab.testbed.report import RULES, tally_text


def report_junit(run: Run) -> str:
    violation = run.tally.violation
    root = Element("testsuites")
    suite = SubElement(root, "testsuite", timestamp=run.started)
    properties = SubElement(suite, "properties")
    for name, value in {"seed": run.seed, "faults": run.tally.total}.items():
        SubElement(properties, "property", name=name, value=str(value))
    names = {rule: f"{rule} {text}" for rule, text in RULES.items()}
    if violation is not None:
        names.setdefault(violation.rule, violation.rule)
    for rule, name in names.items():
        case = SubElement(suite, "testcase", classname="chaos", name=name)
        if violation is not None and violation.rule == rule:
            message = printable(f"at {violation.point}: {violation.text}")
            SubElement(case, "failure", message=message).text = _lines(str(violation))
        elif violation is not None:
            SubElement(case, "skipped", message="the run ended at the first violation")
    if run.shortfall is not None:
        case = SubElement(suite, "testcase", classname="chaos", name="The run is complete")
        SubElement(case, "error", message=run.shortfall)
    SubElement(suite, "system-out").text = _lines(tally_text(run.tally, run.seed))
    counts = {"tests": "testcase", "failures": "failure", "errors": "error", "skipped": "skipped"}
    totals = {key: str(len(list(suite.iter(tag)))) for key, tag in counts.items()}
    for element in (root, suite):
        element.attrib |= {"name": "pointsman chaos", **totals, "time": f"{run.seconds:.3f}"}
    return xml_text(root)


def _lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))
