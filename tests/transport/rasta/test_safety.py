"""Each cell of the state table, and the timers and flow control around it."""

import contextlib

import pytest

from tests.rasta import settings
from transport.durations import MS
from transport.rasta.pdu import Discard, Kind, Pdu, pack_message
from transport.rasta.safety import Safety, SafetyState

STATES = ["down", "server start", "client start", "up", "retr_req", "retr_run"]
RESEND = "RETR_RESP RETR_DATA HB"
RESEND_AND_ASK = f"{RESEND} RETR_REQ >RETR_REQ"

# For each event, in the order of STATES: what is sent, then the state that follows if it changes.
# `D4` is a DiscReq with reason 4, and closes. `+` delivers the message.
TABLE = {
    "close": [">CLOSED", "D0", "D0", "D0", "D0", "D0"],
    "send": [">CLOSED", "D5", "D5", "DATA", "DATA", "DATA"],
    "Th": ["", "HB", "", "HB", "HB", "HB"],
    "Ti": ["", "D4", "D4", "D4", "D4", "D4"],
    "CONN_REQ": ["CONN_RESP >START", "D2", "D2", "D2", "D2", "D2"],
    "CONN_REQ old": ["D6", "D2", "D2", "D2", "D2", "D2"],
    "CONN_RESP": ["", "D2", "HB >UP", "D2", "D2", "D2"],
    "CONN_RESP old": ["", "D2", "D6", "D2", "D2", "D2"],
    "DISC_REQ": ["", *[">CLOSED"] * 5],
    "RETR_REQ": ["", "D2", "D2", RESEND, RESEND, "D2"],
    "RETR_REQ gap": ["", "D2", "D2", RESEND_AND_ASK, RESEND, RESEND_AND_ASK],
    "RETR_REQ nothing-lost": ["", "D2", "D2", "D7", "D7", "D2"],
    "RETR_RESP": ["", "D2", "D2", "D2", ">RETR_RUN", "D2"],
    "HB": ["", ">UP", "D2", "", "", ">UP"],
    "HB bad-cts": ["", "D8", "D2", "D8", "", "D8"],
    "HB gap": ["", "D3", "D2", "RETR_REQ >RETR_REQ", "", "RETR_REQ >RETR_REQ"],
    "DATA": ["", "D2", "D2", "+", "", "+ >UP"],
    "DATA bad-cts": ["", "D2", "D2", "D8", "", "D8"],
    "DATA gap": ["", "D2", "D2", "RETR_REQ >RETR_REQ", "", "RETR_REQ >RETR_REQ"],
    "RETR_DATA": ["", "D2", "D2", "D2", "", "+"],
    "RETR_DATA bad-cts": ["", "D2", "D2", "D2", "", "D8"],
    "RETR_DATA gap": ["", "D2", "D2", "D2", "", "RETR_REQ >RETR_REQ"],
}  # fmt: skip


class Peer:
    """Plays the other end by hand. All numbers and clocks are about to wrap."""

    def __init__(self, state, window=20, **changes):
        self.now, self.sn, self.window = (2**32 - 100) * MS, 2**32 - 2, window
        terms = settings(**changes)
        self.end = Safety(
            terms.mirrored() if state == "client start" else terms, 2**32 - 1, self.now
        )
        self.cs, self.cts = 2**32 - 1, self.now // MS
        if state not in ("down", "client start"):
            self.say("CONN_REQ")
        if state in ("up", "retr_req", "retr_run"):
            self.say("HB")
            self.end.send(b"unconfirmed", self.now)
        if state in ("retr_req", "retr_run"):
            self.say("HB gap")
            self.sn -= 2
        if state == "retr_run":
            self.sn += 2
            self.say("RETR_RESP")
        self.heard()

    def say(self, event):
        name, _, twist = event.partition(" ")
        kind = Kind[name]
        self.sn += twist == "gap"
        hello = (b"0301" if twist == "old" else b"0303") + bytes([self.window, 0]) + bytes(8)
        body = {"CONN": hello, "DISC": bytes(4)}.get(
            name[:4], pack_message(b"x") * ("DATA" in name)
        )
        newest = self.end._buffer.next_sn - 1
        cs = (
            0
            if name == "CONN_REQ"
            else newest
            if name == "CONN_RESP" or twist == "nothing-lost"
            else self.cs
        )
        numbers = (self.sn, cs, self.now // MS + 77, self.cts - 5 * (twist == "bad-cts"))
        self.sn += 1
        with contextlib.suppress(Discard):
            self.end.receive(Pdu(kind, 0, 0, *(n % 2**32 for n in numbers), body), self.now)

    def wait(self, ms):
        self.now += ms * MS
        self.end.tick(self.now)

    def heard(self):
        pdus, self.end.outbox = self.end.outbox, []
        self.last = pdus[-1] if pdus else None
        return [f"D{p.body[2]}" if p.kind is Kind.DISC_REQ else p.kind.name for p in pdus]

    def confirm(self):
        self.cs, self.cts = self.last.sn, self.last.ts
        self.say("HB")


@pytest.mark.parametrize("event", TABLE)
@pytest.mark.parametrize("state", STATES)
def test_cell(state, event):
    peer = Peer(state)
    end, before = peer.end, peer.end.state
    {
        "close": lambda: end.close(peer.now),
        "send": lambda: end.send(b"x", peer.now),
        "Th": lambda: peer.wait(300),
        "Ti": lambda: peer.wait(1800),
    }.get(event, lambda: peer.say(event))()
    found = peer.heard() + ["+"] * end.has_message
    if found and found[-1][1:].isdigit():
        assert end.state is SafetyState.CLOSED
    elif end.state is not before:
        found.append(f">{end.state.name}")
    assert " ".join(found) == TABLE[event][STATES.index(state)]


@pytest.mark.parametrize("event", [name for name in TABLE if name.isupper()])
def test_a_closed_connection_ignores_everything(event):
    peer = Peer("up")
    peer.say("DISC_REQ")
    peer.say(event)
    assert (peer.heard(), peer.end.has_message, peer.end.deadline) == ([], False, None)


def test_the_timer_runs_from_the_confirmed_timestamp_and_not_from_the_arrival():
    peer = Peer("up")
    peer.wait(1000)
    peer.say("HB")
    peer.wait(798)
    assert "D4" not in peer.heard()
    peer.wait(1)
    assert peer.heard() == ["D4"]


def test_data_that_comes_after_the_timeout_is_not_delivered():
    peer = Peer("up")
    peer.now += 1800 * MS
    peer.say("DATA")
    assert (peer.heard(), peer.end.has_message) == (["D4"], False)


def test_the_peers_window_is_obeyed():
    peer = Peer("up", window=5)
    for _ in range(6):
        peer.end.send(b"x", peer.now)
    assert peer.heard() == ["DATA"] * 3
    peer.confirm()
    assert peer.heard() == ["DATA"] * 3


def test_a_peer_that_answers_and_never_confirms_loses_the_connection():
    peer = Peer("up", window=3)
    for _ in range(3):
        peer.end.send(b"x", peer.now)
    for _ in range(6):
        peer.cts = peer.now // MS
        peer.say("HB")
        peer.wait(300)
    assert (peer.heard()[-1], peer.end.ending) == ("D0", "the peer has stopped reading")


def test_a_confirmation_goes_out_at_mwa():
    peer = Peer("up", mwa=3)
    for expected in ([], [], ["HB"]):
        peer.say("DATA")
        assert peer.heard() == expected


def test_a_backlog_is_not_confirmed_until_it_is_read():
    peer = Peer("up")
    for _ in range(10):
        peer.say("DATA")
    peer.heard()
    confirmed = peer.last.cs
    for _ in range(20):
        peer.say("DATA")
    peer.wait(300)
    assert (peer.heard(), peer.last.cs) == (["HB"], confirmed)
    while peer.end.has_message:
        peer.end.take(peer.now)
    peer.heard()
    assert peer.last.cs == (peer.sn - 1) % 2**32
