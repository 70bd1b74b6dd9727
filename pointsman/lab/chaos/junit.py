"""A chaos run as JUnit XML, with one case for each safety rule."""

from pointsman.lab.chaos.outcome import ChaosRun, Coverage
from pointsman.lab.chaos.report import cause_lines, facts, run_text
from pointsman.lab.junit import CaseStatus, JunitCase, JunitSuite, junit_xml
from pointsman.lab.testbed.report import RULES, RuleVerdict, verdict_on


def report_junit(run: ChaosRun) -> str:
    suite = JunitSuite(
        name="pointsman chaos",
        classname="chaos",
        started=run.started,
        seconds=run.seconds,
        properties=_properties(run),
        cases=_cases(run),
        output=run_text(run),
        errors="\n".join(run.log),
    )
    return junit_xml([suite])


def _properties(run: ChaosRun) -> dict[str, str]:
    known = {"seed": str(run.options.seed), "faults": str(run.tally.total)}
    known |= {name.lower().replace(" ", "_"): text for name, text in facts(run).items()}
    known |= {f"points_{part}": ", ".join(names) for part, names in run.coverage.items()}
    for name, sums in run.checksums.items():
        known |= {f"{kind}.{name}": digits for kind, digits in sums._asdict().items()}
    return known


def _cases(run: ChaosRun) -> list[JunitCase]:
    names = {rule: f"{rule} {text}" for rule, text in RULES.items()}
    if (violation := run.tally.violation) is not None:
        names.setdefault(violation.rule, violation.rule)
    cases = [_rule_case(run, rule, name) for rule, name in names.items()]
    if left_out := run.coverage[Coverage.LEFT_OUT]:
        message = f"left out: {', '.join(left_out)}"
        cases.append(JunitCase("Every point has run", CaseStatus.SKIPPED, message))
    if run.shortfall is not None:
        cases.append(JunitCase("The run is complete", CaseStatus.ERROR, run.shortfall))
    return cases


def _rule_case(run: ChaosRun, rule: str, name: str) -> JunitCase:
    violation = run.tally.violation
    if violation is not None and violation.rule == rule:
        message = f"at {violation.point}: {violation.text}"
        details = "\n".join([str(violation), *cause_lines(run)])
        return JunitCase(name, CaseStatus.FAILURE, message, details)
    if violation is not None:
        return JunitCase(name, CaseStatus.SKIPPED, "the run ended at the first violation")
    if verdict_on(rule, run.tally) is RuleVerdict.NOT_TESTED:
        return JunitCase(name, CaseStatus.SKIPPED, "nothing put this rule to the test")
    return JunitCase(name)
