"""A chaos run as JUnit XML, with one case for each safety rule."""

from xml.etree.ElementTree import Element, SubElement

from pointsman.lab.chaos.outcome import Coverage, Run
from pointsman.lab.chaos.report import cause_lines, facts, run_text
from pointsman.lab.report_files import printable, xml_text
from pointsman.lab.testbed.report import RULES, RuleVerdict, verdict_on


def report_junit(run: Run) -> str:
    violation = run.tally.violation
    root = Element("testsuites")
    suite = SubElement(root, "testsuite", timestamp=run.started)
    properties = SubElement(suite, "properties")
    known = {"seed": str(run.options.seed), "faults": str(run.tally.total)}
    known |= {name.lower().replace(" ", "_"): text for name, text in facts(run).items()}
    known |= {f"points_{part}": ", ".join(names) for part, names in run.coverage.items()}
    for name, sums in run.checksums.items():
        known |= {f"{kind}.{name}": digits for kind, digits in sums._asdict().items()}
    for name, value in known.items():
        SubElement(properties, "property", name=name, value=printable(value))
    names = {rule: f"{rule} {text}" for rule, text in RULES.items()}
    if violation is not None:
        names.setdefault(violation.rule, violation.rule)
    for rule, name in names.items():
        case = SubElement(suite, "testcase", classname="chaos", name=name)
        if violation is not None and violation.rule == rule:
            message = printable(f"at {violation.point}: {violation.text}")
            story = "\n".join([str(violation), *cause_lines(run)])
            SubElement(case, "failure", message=message).text = _lines(story)
        elif violation is not None:
            SubElement(case, "skipped", message="the run ended at the first violation")
        elif verdict_on(rule, run.tally) is RuleVerdict.NOT_TESTED:
            SubElement(case, "skipped", message="nothing put this rule to the test")
    if left_out := run.coverage[Coverage.LEFT_OUT]:
        case = SubElement(suite, "testcase", classname="chaos", name="Every point has run")
        SubElement(case, "skipped", message=printable(f"left out: {', '.join(left_out)}"))
    if run.shortfall is not None:
        case = SubElement(suite, "testcase", classname="chaos", name="The run is complete")
        SubElement(case, "error", message=printable(run.shortfall))
    SubElement(suite, "system-out").text = _lines(run_text(run))
    if run.log:
        SubElement(suite, "system-err").text = _lines("\n".join(run.log))
    counts = {"tests": "testcase", "failures": "failure", "errors": "error", "skipped": "skipped"}
    totals = {key: str(len(list(suite.iter(tag)))) for key, tag in counts.items()}
    for element in (root, suite):
        element.attrib |= {"name": "pointsman chaos", **totals, "time": f"{run.seconds:.3f}"}
    return xml_text(root)


def _lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))
