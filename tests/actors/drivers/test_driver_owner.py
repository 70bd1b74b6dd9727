"""A user's driver on a real node. It is careless: it goes on driving after it is closed."""

import threading
from dataclasses import dataclass

import pytest

from actors.drivers import registry
from pointsman import Driver, DriverError, Inputs
from tests import stations
from tests.live import MOVE_RIGHT, NO_END_POSITION, until

pytestmark = pytest.mark.meets("S3", "S4", "S5")


class Device:
    def __init__(self):
        self.motor, self.at_left = None, True
        self.opened = self.closed = 0
        self.threads, self.before = set(), {}
        self.released = threading.Event()

    def call(self, name):
        self.threads.add(threading.current_thread().name)
        self.before.get(name, lambda: None)()

    def once(self, name, action):
        self.before[name] = lambda: (self.before.pop(name), action())


@pytest.fixture
def device(monkeypatch):
    device = Device()

    class Relay(Driver):
        @dataclass(frozen=True)
        class Settings:
            pass

        def __init__(self, settings):
            device.opened += 1
            device.call("open")

        def drive(self, side):
            device.call("on" if side else "off")
            device.motor = side

        def read(self):
            device.call("read")
            return Inputs(left=device.at_left, right=False)

        def next_read(self):
            return None

        def close(self):
            device.closed += 1
            device.before.get("close", lambda: None)()

    find = registry.find
    monkeypatch.setattr(registry, "find", lambda name: Relay if name == "relay" else find(name))
    yield device
    device.released.set()


def text(lease=0.5):
    return stations.head(lease=lease) + stations.point("W1", {"driver": "relay"})


def running(start, device):
    live = start(text())
    live.connect().send(MOVE_RIGHT)
    until(lambda: device.motor == "right")
    return live


def no_answer():
    raise DriverError("no answer")


def test_the_driver_has_one_thread_and_outlives_its_actor(start, device):
    live = running(start, device)
    live.remote.kill("W1/PM1")
    live.wait_restarts("W1/PM1", 1)
    assert (device.motor, device.opened, device.closed) == (None, 1, 0)
    assert device.threads == {"the device of W1/PM1"}
    live.stop()
    assert device.closed == 1


def test_a_driver_that_foresees_no_change_is_still_sampled(start, device):
    wire = start(text()).connect()
    device.at_left = False
    wire.expect(NO_END_POSITION)


@pytest.mark.parametrize("close", [no_answer, lambda: None])
def test_an_error_leads_to_fallback_and_a_new_driver_switches_off(start, device, close):
    live = running(start, device)
    device.before["close"] = close
    device.once("read", no_answer)
    assert live.wait(state="FALLBACK_MODE")["reason"].startswith("W1/PM1 crashed: no answer")
    live.wait_restarts("W1/PM1", 1)
    assert (device.motor, device.opened, device.closed) == (None, 2, 1)


def test_a_driver_that_hangs_and_will_not_close_is_replaced_by_one_that_switches_off(start, device):
    live = running(start, device)
    device.once("close", device.released.wait)
    device.once("read", device.released.wait)
    assert "lost its device" in live.wait(state="FALLBACK_MODE")["reason"]
    until(lambda: device.motor is None)


@pytest.mark.parametrize("then", [lambda: None, no_answer], ids=["returns", "raises"])
def test_a_stuck_call_that_lands_after_the_cut_is_undone(start, device, then):
    live, landed = start(text()), threading.Event()

    def land_late():
        device.released.wait()
        device.motor = "right"
        landed.set()
        then()

    device.once("on", land_late)
    live.connect().send(MOVE_RIGHT)
    live.wait(holds=lambda found: "its driver does not return" in (found["reason"] or ""))
    device.released.set()
    until(lambda: landed.is_set() and device.motor is None)
    live.wait_restarts("W1/PM1", 1)


def test_a_late_call_is_undone_even_if_the_closed_driver_can_send_nothing(start, device):
    live = start(text())

    def land_late():
        device.released.wait()
        device.motor = "right"
        stuck = threading.current_thread()
        device.before["off"] = lambda: threading.current_thread() is stuck and no_answer()
        landed.set()

    landed = threading.Event()
    device.once("on", land_late)
    live.connect().send(MOVE_RIGHT)
    until(lambda: device.opened == 2)
    device.released.set()
    until(lambda: landed.is_set() and device.motor is None)
    live.wait_restarts("W1/PM1", 1)


def test_the_last_hang_that_a_device_may_have_leaves_no_motor_on(start, device):
    live = start(text())
    for hangs in (1, 2, 3):
        live.remote.reset("W1")
        live.connect().send(MOVE_RIGHT)
        until(lambda: device.motor)
        device.once("read", device.released.wait)
        until(lambda hangs=hangs: device.opened > hangs and device.motor is None)
    live.remote.reset("W1")
    live.wait(state="BOOTING", reason="waiting: W1/PM1: its driver does not return")
    device.released.set()
    live.connect()


def test_a_driver_that_never_returns_is_reported_and_keeps_only_a_few_threads(start, device):
    device.before["open"] = device.released.wait
    live = start(text(lease=0.05), wait=False)
    live.wait(reason="waiting: W1/PM1: its driver does not return")
    assert device.opened == 4
    device.released.set()
    until(lambda: device.closed == 4)
    assert device.motor is None


def test_a_bug_in_the_driver_is_a_failure_and_an_absent_device_is_waited_for(start, device):
    device.before["open"] = no_answer
    live = start(text(), wait=False)
    live.wait(state="BOOTING", reason="waiting: W1/PM1: no answer")
    device.before["open"] = lambda: 1 / 0
    assert "failed to start: ZeroDivisionError" in live.wait(state="FALLBACK_MODE")["reason"]
