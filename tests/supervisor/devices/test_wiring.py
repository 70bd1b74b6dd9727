"""An RTU line that `apply` has left without a machine may still owe a reply."""

from types import SimpleNamespace

import pytest

from actors.drivers.modbus.connection_state import LATEST_REPLY
from actors.drivers.modbus.owner import ModbusOwner
from actors.drivers.modbus.signals import Framing
from actors.drivers.owner import NodeView
from actors.timing import Timing
from supervisor.devices.lines import LineResolver
from supervisor.devices.output_table import OutputTable
from supervisor.devices.places import Entry, ModbusPlace
from supervisor.devices.wiring import Wiring
from transport.durations import MS

LEASE = 200 * MS
PLACE = ModbusPlace(Framing.RTU, "/dev/ttyS9", 9600, "even", 1, 1, 0, None, 0.1, None)


@pytest.mark.meets("S1")
@pytest.mark.parametrize(
    ("idle_for", "is_remembered"), [(LATEST_REPLY + LEASE - 1, True), (LATEST_REPLY + LEASE, False)]
)
def test_a_line_keeps_its_last_owner_for_as_long_as_a_reply_may_come(
    monkeypatch, idle_for, is_remembered
):
    now, started, followed = [0], [], []
    monkeypatch.setattr(ModbusOwner, "take_over", lambda _, former: followed.append(former))
    host = SimpleNamespace(
        connection=lambda line: None,
        note=lambda *_: None,
        start_owner=started.append,
        close_owner=lambda owner: None,
    )
    resolver = LineResolver({})
    wiring = Wiring(
        NodeView(lambda: now[0], Timing(LEASE), lambda: 0, lambda: None), host, resolver
    )
    outputs = OutputTable([Entry("W1/PM1", PLACE)], resolver).unused

    def use_the_line():
        wiring.rewire((), outputs)
        (device,) = wiring.devices.values()
        device.supervisor.update(now[0], 0)

    use_the_line()
    wiring.rewire((), ())
    now[0] = idle_for
    use_the_line()
    assert len(started) == 2
    assert followed == (started[:1] if is_remembered else [])
