"""The time before which nobody needs to look at the leases."""

from types import SimpleNamespace

import pytest

from actors.timing import Timing
from supervisor.supervision.effects import Confirmed
from supervisor.supervision.freshness import Freshness
from tests.bed import Bed, station
from transport.durations import MS, SECOND

pytestmark = pytest.mark.meets("S1", "S4")
NOW = 10 * SECOND
LEASE = 200 * MS


@pytest.mark.parametrize("lag", [30 * MS, 99 * MS, 100 * MS, 150 * MS, 199 * MS])
def test_no_lease_of_a_lagging_point_ends_before_the_leases_are_due(lag):
    group = SimpleNamespace(point=SimpleNamespace(name="W1"), peers=(), granted=1, granted_at=0)
    freshness = Freshness("main", Timing(LEASE), 0)
    freshness.renew({"W1": group}, {}, NOW, {"W1": Confirmed(NOW - lag, "it is slow")}, NOW)
    assert NOW < freshness.due <= freshness.confirmed_at(group) + LEASE == NOW - lag + LEASE


def test_a_link_lapses_at_the_very_end_of_its_lease():
    core = Bed(station()).world.node("main").core
    until = core.lease("W1").until
    assert (core.lapsed(until - 1), core.lapsed(until)) == ([], ["W1"])
