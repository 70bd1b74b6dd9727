"""What a node makes of the ages of its samples."""

from types import SimpleNamespace

import pytest

from actors.drivers.permits import LONG_AGO, NEVER, Access, MachineIo
from actors.timing import Timing
from supervisor.devices.machine import HeldMachine
from supervisor.devices.sample_ages import SampleAges
from transport.durations import MS, SECOND

pytestmark = pytest.mark.meets("S1", "S4")
NOW = 10 * SECOND


def judged(*ages, oldest=LONG_AGO, resumed_at=0):
    """One device has W1's machines, whose samples are so many milliseconds old."""
    holders = {}
    for number, age in enumerate(ages, 1):
        io = MachineIo(lambda note, boot: None, slots=1)
        io.access = Access(lambda: None, NOW - age * MS)
        holders[io] = HeldMachine(SimpleNamespace(actor=f"W1/PM{number}"), io)
    owner = SimpleNamespace(oldest_sample=lambda: oldest)
    found = SampleAges(Timing(200 * MS), NOW, resumed_at)
    found.add(SimpleNamespace(supervisor=SimpleNamespace(owner=owner), slots=holders), holders)
    return found


@pytest.mark.parametrize("oldest", [LONG_AGO, NOW - 15 * MS])
def test_samples_that_do_not_lag_are_as_old_as_the_oldest(oldest):
    found = judged(5, 15, 10, oldest=oldest)
    assert (found.samples_at, found.lagging, found.due) == (NOW - 15 * MS, {}, NEVER)


def test_a_point_lags_by_its_oldest_sample():
    found = judged(30, 60, 40)
    assert (found.samples_at, found.lagging["W1"].at) == (NOW, NOW - 60 * MS)
    assert found.lagging["W1"].reason.startswith("W1/PM2 lost its device")


def test_each_machine_fails_when_its_own_sample_is_a_lease_old():
    found = judged(210, 200, 199)
    assert [each.actor for each in found.failures] == ["W1/PM1", "W1/PM2"]
    assert found.due == NOW + MS


def test_a_device_gets_a_lease_to_answer_after_a_pause_of_the_node():
    found = judged(500, resumed_at=NOW - 50 * MS)
    assert (found.failures, found.due) == ([], NOW + 150 * MS)
    assert found.lagging["W1"].at == NOW - 500 * MS
