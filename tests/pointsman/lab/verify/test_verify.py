import json

import pytest

from pointsman.lab.testbed.report import describe_tally
from pointsman.lab.verify.simulating import simulate

pytestmark = [pytest.mark.exhaustive, pytest.mark.processes]


@pytest.mark.timeout(400)
@pytest.mark.meets("S1", "S2", "S3", "S4", "S5", "S6")
def test_the_default_verification_holds_for_every_kind_of_manager(cli):
    code, out, _ = cli("verify", "--json")
    found = json.loads(out)
    assert (code, found["simulation"]["violations"]) == (0, [])
    assert found["simulation"]["faults"] == 2000
    assert len({(each["im"], each["machines"]) for each in found["searches"]}) == 4 * 3
    assert sum(each["baseline"] == 4 for each in found["searches"]) == 3 * 2
    for each in found["searches"]:
        assert each["counterexample"] is None
        assert each["transitions"] > each["states"] > 1000


def test_one_seed_gives_one_run_exactly_in_any_process(cli):
    here, other = (describe_tally(simulate(seed, 100), 7) for seed in (7, 8))
    assert (
        json.loads(cli("verify", "--seed", 7, "--faults", 100, "--json").out)["simulation"] == here
    )
    assert other != here
