"""Connections on which one request holds up all that follow. No machine here has a watchdog.

The monitor has no allowance for replies that outlast a lease, so each test has its own deadline.
"""

import pytest

from pointsman.lab.simulation.modbus import VirtualConnection
from pointsman.lab.testbed.versions import rewritten
from tests.actors.drivers.test_unanswered import on_one_module
from tests.actors.drivers.test_units_on_a_line import stops_within
from tests.bed import Bed, station
from tests.crowded_lines import no_answer
from transport.durations import MS, SECOND

pytestmark = [pytest.mark.meets("S3"), pytest.mark.parametrize("protocol", ["tcp", "rtu-over-tcp"])]

MOTORS = 6
LEASE = 200 * MS


def running_motors(protocol, units=1):
    def share_out(tables):
        for i, machine in enumerate(tables["points"]["W1"]["machines"].values()):
            machine["unit"] = 1 + i * units // MOTORS

    config = station(MOTORS)
    bed = Bed(config, wired=rewritten(on_one_module(config, protocol=protocol), share_out))
    for number in range(1, MOTORS + 1):
        bed.fault(number, "obstruct")
    bed.command("right", then=0.1)
    assert bed.motors == ["right"] * MOTORS
    return bed


def drop_requests_while_busy(monkeypatch):
    """As a unit on a serial line does."""
    send = VirtualConnection.send
    monkeypatch.setattr(
        VirtualConnection, "send", lambda self, frame: self._requests or send(self, frame)
    )


def stay_busy_across_connections(monkeypatch):
    """As a gateway does, which waits for its unit even if the caller has hung up."""
    take = VirtualConnection._take
    busy_until = 0

    def take_when_free(self, requests):
        nonlocal busy_until
        if requests is not self._requests:
            return
        if self._timeline.now < busy_until:
            self._timeline.at(busy_until, lambda: take_when_free(self, requests))
            return
        busy_until = self._timeline.now + self._server.units[requests[0].unit].faults.delay
        take(self, requests)

    monkeypatch.setattr(VirtualConnection, "_take", take_when_free)


@pytest.mark.parametrize("delay", [350 * MS, 1200 * MS, 2500 * MS])
@pytest.mark.parametrize("queues", [True, False], ids=["queues requests", "drops requests"])
def test_every_motor_of_a_module_that_is_slower_than_a_lease_is_switched_off(
    monkeypatch, protocol, delay, queues
):
    bed = running_motors(protocol)
    if not queues:
        drop_requests_while_busy(monkeypatch)
    bed.module().faults.delay = delay
    assert stops_within(bed, MOTORS * (delay + LEASE) * (1 if queues else 2))


@pytest.mark.parametrize("dead", range(3))
@pytest.mark.parametrize(
    ("wait", "off_by"), [(300 * MS, 450 * MS), (SECOND, 1150 * MS), (2 * SECOND, 4200 * MS)]
)
def test_a_gateway_that_waits_for_a_dead_unit_still_gets_the_offs_of_its_other_units(
    monkeypatch, protocol, dead, wait, off_by
):
    bed = running_motors(protocol, units=3)
    stay_busy_across_connections(monkeypatch)
    units = [bed.module(f"W1/PM{number}") for number in (1, 3, 5)]
    for unit in units:
        unit.faults.delay = 15 * MS
    units[dead].faults.delay = wait
    units[dead].reply = lambda pdu, now: no_answer(pdu) if protocol == "tcp" else None
    bed.world.timeline.run(off_by)
    assert bed.motors == ["right" if number // 2 == dead else None for number in range(MOTORS)]


@pytest.mark.parametrize("delay", [700 * MS, 1200 * MS, 2 * SECOND])
def test_an_output_that_comes_on_by_itself_on_so_slow_a_module_is_ended(protocol, delay):
    bed = running_motors(protocol)
    timeline = bed.world.timeline
    bed.module().faults.delay = delay
    assert stops_within(bed, MOTORS * (delay + LEASE))
    bed.module().write_coil(2 * MOTORS - 2, True, timeline.now)
    assert bed.motors[-1] == "left"
    assert stops_within(bed, 2 * MOTORS * (delay + SECOND))
