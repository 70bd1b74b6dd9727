import threading

import pytest

from actors.drivers.fence import Fenced, cut
from actors.drivers.interface import Driver, DriverError, Inputs
from transport.telegrams import Side

pytestmark = pytest.mark.meets("S5")


class Relay(Driver):
    """A careless driver: it goes on driving after it is closed. Each handle is the same object."""

    def __init__(self):
        self.motor = None
        self.closes = 0
        self.while_driving = self.while_closing = lambda: None

    def drive(self, side):
        meanwhile, self.while_driving = self.while_driving, lambda: None
        meanwhile()
        self.motor = side

    def read(self):
        return Inputs(left=True, right=False)

    def close(self):
        meanwhile, self.while_closing = self.while_closing, lambda: None
        self.closes += 1
        meanwhile()


@pytest.fixture
def relay():
    return Relay()


@pytest.fixture
def fenced(relay):
    return Fenced(lambda: relay).open()


def broken():
    raise DriverError("no answer")


def test_a_revoked_driver_reaches_neither_outputs_nor_inputs(relay, fenced):
    fenced.drive(Side.LEFT)
    fenced.revoke()
    for call in (lambda: fenced.drive(Side.RIGHT), lambda: fenced.drive(None), fenced.read):
        with pytest.raises(DriverError, match="revoked"):
            call()
    assert relay.motor is Side.LEFT


def test_a_driver_that_was_revoked_while_it_opened_is_closed_at_once(relay):
    def open_slowly():
        fenced.revoke()
        return relay

    fenced = Fenced(open_slowly)
    with pytest.raises(DriverError, match="revoked"):
        fenced.open().drive(Side.RIGHT)
    assert (relay.motor, relay.closes) == (None, 1)


def test_a_stuck_call_that_lands_after_the_cut_is_undone(relay, fenced):
    def be_replaced():
        fenced.revoke()
        cut(fenced, lambda: relay)

    relay.while_driving = be_replaced
    fenced.drive(Side.RIGHT)
    assert relay.motor is None


def test_a_stuck_call_that_lands_and_then_fails_is_undone_too(relay, fenced):
    def land_and_fail():
        fenced.revoke()
        cut(fenced, lambda: relay)
        relay.motor = Side.RIGHT
        broken()

    relay.while_driving = land_and_fail
    with pytest.raises(DriverError):
        fenced.drive(Side.RIGHT)
    assert relay.motor is None


def test_the_cut_does_not_wait_for_an_old_handle_that_will_not_close(relay, fenced):
    released, own = threading.Event(), Relay()
    own.motor, relay.while_closing = Side.RIGHT, released.wait
    try:
        cut(fenced, lambda: own)
    finally:
        released.set()
    assert (own.motor, own.closes) == (None, 1)


def test_the_cut_is_made_though_the_old_handle_fails_to_close(relay, fenced):
    own = Relay()
    own.motor, relay.while_closing = Side.RIGHT, broken
    cut(fenced, lambda: own)
    assert own.motor is None


def test_a_cut_that_is_not_confirmed_raises_and_frees_its_handle(relay):
    relay.while_driving = broken
    with pytest.raises(DriverError, match="no answer"):
        cut(None, lambda: relay)
    assert relay.closes == 1
