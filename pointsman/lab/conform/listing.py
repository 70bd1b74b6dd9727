"""What `conform --list` prints."""

from collections.abc import Sequence
from typing import Any

from pointsman.lab.conform.catalogue import SCENARIOS, Need, Scenario, exemption, select
from pointsman.terminal.columns import columns
from supervisor.config.model import PointConfig

_NEEDS = {
    Need.SEVERAL_MACHINES: "several machines",
    Need.TRAILED: "a point that reports trailing",
    Need.REDRIVE: "redrive",
    Need.DEGRADED: "a non-crucial machine",
    Need.ABILITY: "observe_ability",
    Need.TRACK_ACTIONS: "faults",
    Need.SIMULATOR: "automatic faults",
}


def describe_scenarios(point: PointConfig | None, only: Sequence[str]) -> list[dict[str, Any]]:
    """Describe the scenarios of the point's baseline, or of all baselines if there is no point."""
    baselines = list(SCENARIOS) if point is None else [point.baseline.number]
    chosen = select(only, max(baselines))  # the later baseline has every number of the earlier
    return [
        _describe(scenario, baseline, point)
        for baseline in baselines
        for scenario in SCENARIOS[baseline]
        if scenario.number in chosen
    ]


def _describe(scenario: Scenario, baseline: int, point: PointConfig | None) -> dict[str, Any]:
    return {
        "id": scenario.number,
        "title": scenario.title,
        "baseline": baseline,
        "needs": [_NEEDS[need] for need in scenario.needs],
        "times": scenario.measure and str(scenario.measure.requirement),
        "exemption": exemption(scenario, point),
    }


def scenarios_text(scenarios: Sequence[dict[str, Any]]) -> str:
    blocks = []
    for baseline in SCENARIOS:
        rows = [
            (each["id"], each["title"], _remark(each))
            for each in scenarios
            if each["baseline"] == baseline
        ]
        if rows:
            blocks.append(f"Baseline {baseline}\n{columns(rows, '  ')}")
    return "\n\n".join(blocks)


def _remark(scenario: dict[str, Any]) -> str:
    if scenario["exemption"]:
        return str(scenario["exemption"])
    remarks = []
    if scenario["needs"]:
        remarks.append(f"needs {' and '.join(scenario['needs'])}")
    if scenario["times"]:
        remarks.append(f"times {scenario['times']}")
    return "; ".join(remarks)
