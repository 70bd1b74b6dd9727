import re
from pathlib import Path

import pytest

from actors.timing import Timing
from transport.durations import MS

ROOT = Path(__file__).parents[2]


@pytest.mark.meets("S3", "S4")
@pytest.mark.parametrize("lease", [100 * MS, 200 * MS, 1000 * MS])
def test_the_times_after_a_lease_fit_into_the_limit(lease):
    timing = Timing(lease)
    assert Timing(200 * MS).limit == 250 * MS
    assert lease + timing.owner_grace + timing.watch + 2 * timing.withdrawal <= timing.limit
    assert lease + timing.heartbeat + timing.watch + timing.close_watch <= timing.limit


@pytest.mark.parametrize("lease", [100 * MS, 200 * MS, 1000 * MS])
def test_a_healthy_point_on_three_nodes_uses_at_most_half_of_its_lease(lease):
    timing = Timing(lease)
    assert timing.longest_poll + 2 * timing.heartbeat <= lease // 2


def test_no_other_file_of_a_node_divides_or_multiplies_the_lease():
    arithmetic = re.compile(r"lease\)? (//|/|\*) \d|\d \* [\w.]*lease")
    files = [each for name in ("actors", "supervisor") for each in (ROOT / name).rglob("*.py")]
    found = {each.name for each in files if arithmetic.search(each.read_text())}
    assert found == {"timing.py"}
