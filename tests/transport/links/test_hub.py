"""The hub, on real sockets and a clock that the test moves."""

import contextlib
import select
import socket
from types import SimpleNamespace

import pytest

from transport.durations import MS, SECOND
from transport.links.hub import Hub


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(time=SECOND)
    clock.now = lambda: clock.time
    monkeypatch.setattr("transport.links.hub.clock", clock)
    return clock


@pytest.fixture
def hub(clock):
    with contextlib.closing(Hub()) as hub:
        yield hub


@pytest.fixture
def readable():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.send(b"!")
        yield ours


def is_signalled(hub):
    return bool(select.select([hub.descriptor()], [], [], 0)[0])


def test_an_earlier_timer_signals_the_descriptor_and_runs_at_its_time(hub, clock):
    ran = []
    hub.call_at(3 * SECOND, lambda: ran.append("late"))
    assert hub.serve() == 3 * SECOND
    assert not is_signalled(hub)
    hub.call_at(2 * SECOND, lambda: ran.append("early"))
    assert is_signalled(hub)
    assert hub.serve() == 2 * SECOND
    clock.time = 2 * SECOND
    assert hub.serve() == 3 * SECOND
    assert ran == ["early"]


def test_input_comes_before_a_timer_that_it_might_avert(hub, readable):
    ran = []
    hub.call_at(0, lambda: ran.append("timer"))
    hub.watch(readable, lambda: ran.append(readable.recv(1)))
    assert hub.serve() is None
    assert ran == [b"!", "timer"]


def test_endless_input_neither_prolongs_a_turn_nor_starves_the_timers(hub, clock, readable):
    ran = []

    def take_long():
        clock.time += 3 * MS
        ran.append("input")

    hub.watch(readable, take_long)
    hub.call_at(0, lambda: ran.append("timer"))
    assert hub.serve() == 0
    assert ran == ["input"]
    hub.serve()
    assert ran == ["input", "timer", "input"]


def test_a_closed_hub_serves_nothing_and_lets_latecomers_finish(hub, readable):
    hub.close()
    hub.watch(readable, pytest.fail)
    hub.call_at(0, pytest.fail)
    hub.serve()
    hub.forget(readable)
