"""An RTU unit that queues our requests, so that its replies come seconds late."""

import pytest

from actors.drivers.modbus.pdu import ExceptionCode
from pointsman.lab.simulation.modbus import VirtualConnection
from pointsman.lab.testbed.versions import rewritten
from tests.bed import Bed
from tests.crowded_lines import RTU_OVER_TCP, serial, stations
from transport.durations import MS, SECOND

pytestmark = pytest.mark.parametrize("line", [RTU_OVER_TCP, serial(115200)], ids=["tcp", "serial"])


def with_contacts_in_two_banks(motors, line):
    """The replies for the left and for the right contacts then look alike."""

    def rewire(tables):
        for i, machine in enumerate(tables["points"]["W1"]["machines"].values()):
            machine["inputs"] = {"left": {"coil": 400 + i}, "right": {"coil": 600 + i}}

    simulated, wired = stations([motors], line, 0.2)
    return Bed(simulated, wired=rewritten(wired, rewire))


def keep_the_queue_when_we_hang_up(monkeypatch):
    close = VirtualConnection.close

    def keep_queue(self):
        requests = self._requests
        close(self)
        self._requests = requests

    monkeypatch.setattr(VirtualConnection, "close", keep_queue)


@pytest.mark.meets("S1")
@pytest.mark.parametrize("keeps_queue", [False, True])
@pytest.mark.parametrize(
    ("motors", "slow", "lasts", "quick"),
    [(3, 130, 3800, 20), (4, 110, 4500, 8), (3, 160, 3400, 8), (4, 110, 3300, 12)],
)
def test_a_backlog_of_offs_gives_no_false_end_position(
    monkeypatch, line, keeps_queue, motors, slow, lasts, quick
):
    bed = with_contacts_in_two_banks(motors, line)
    if keeps_queue:
        keep_the_queue_when_we_hang_up(monkeypatch)
    timeline = bed.world.timeline
    faults = bed.module().faults
    faults.delay = slow * MS
    timeline.run(200 * MS)
    assert bed.world.kill_owner("W1/PM1")
    timeline.run(lasts * MS)
    faults.delay = quick * MS
    timeline.run(3 * SECOND)
    bed.heard()
    bed.world.reset("W1")
    timeline.run(3 * SECOND)
    heard = bed.heard()
    assert "left" in heard
    assert "right" not in heard


@pytest.mark.meets("S6")
def test_refused_offs_do_not_pile_up(monkeypatch, line):
    simulated, wired = stations([2], line, 0.2)
    bed = Bed(simulated, wired=wired)
    keep_the_queue_when_we_hang_up(monkeypatch)
    faults = bed.module().faults
    faults.delay = 60 * MS
    faults.refuses_writes = ExceptionCode.FAILURE
    assert bed.world.kill_owner("W1/PM1")
    bed.world.timeline.run(8 * SECOND)
    (server,) = bed.world._servers.values()
    assert max(len(each._requests) for each in server.connections) * faults.delay < 2 * SECOND
