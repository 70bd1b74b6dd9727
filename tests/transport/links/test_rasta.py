"""Two ends over a simulated network."""

import itertools
import random

import pytest
from msgspec.structs import replace

from pointsman.lab.simulation.rasta import RastaWire
from pointsman.lab.testbed.medium import Impairment, Medium
from pointsman.lab.testbed.timeline import Timeline
from tests.rasta import settings
from transport.durations import MS, SECOND
from transport.link import LinkData, LinkDown, LinkUp
from transport.rasta.pdu import decode, encode
from transport.rasta.settings import Pace


class End:
    def __init__(self, timeline, open_link):
        self._timeline = timeline
        self.link = open_link(lambda: timeline.at(timeline.soon(), self._read))
        self.up, self.connections, self.endings = False, 0, []
        self.sent = self.received = 0
        self.link.open()

    def send(self):
        if self.up:
            self.link.send(b"%d %d" % (self.connections, self.count))
            self.count += 1
            self.sent += 1

    def _read(self):
        for event in iter(self.link.receive, None):
            match event:
                case LinkUp():
                    self.up, self.count, self._next, self._from = True, 0, 0, None
                    self.connections += 1
                case LinkData(data):
                    connection, count = map(int, data.split())
                    assert (count, self._from or connection) == (self._next, connection)
                    self._next, self._from, self.received = count + 1, connection, self.received + 1
                case LinkDown(reason):
                    self.up = False
                    self.endings.append(reason)
                    self.link.open()


class Pair:
    def __init__(self, seed=0, **changes):
        self.timeline = Timeline(seed, 500)
        self.timeline.now = (2**32 - 2000) * MS
        self.terms, self.medium = settings(**changes), Medium(self.timeline, 2)
        self.wire = RastaWire(self.terms, self.medium, self.timeline)
        self.server = End(self.timeline, lambda wake: self.wire.point_end(wake, None))
        self.client = End(self.timeline, self.wire.interlocking_end)
        self.ends = (self.server, self.client)
        self.timeline.run(10 * MS)

    def chat(self, rounds, burst=3):
        chance = self.timeline.random
        for _ in range(rounds):
            for end in self.ends:
                for _ in range(chance.randint(0, burst)):
                    end.send()
            self.timeline.run(chance.randrange(200 * MS))

    def assert_nothing_lost(self):
        self.timeline.run(3 * SECOND)
        assert (self.server.endings, self.client.endings) == ([], [])
        assert (self.server.received, self.client.received) == (self.client.sent, self.server.sent)
        assert self.server.sent > 0


@pytest.mark.parametrize("seed", range(30))
def test_messages_arrive_once_and_in_order_or_the_connection_ends_and_returns(seed):
    chance = random.Random(seed)
    window = chance.choice([2, 5, 20])
    pair = Pair(seed, n_sendmax=window, mwa=window // 2, check_code=chance.choice("abcde"))
    for _ in range(8):
        pair.medium.impairments = set(chance.sample(list(Impairment), chance.randint(0, 3)))
        pair.chat(10)
    pair.medium.impairments = set()
    pair.timeline.run(8 * SECOND)
    assert pair.server.up
    for end in pair.ends:
        end.sent, end.received, end.endings = 0, 0, []
    pair.chat(10)
    pair.assert_nothing_lost()


@pytest.mark.parametrize("towards", [0x60, 0x61])
def test_a_pdu_lost_on_both_channels_is_sent_again(towards):
    pair = Pair()
    deliver, lost = pair.wire.deliver, []

    def lossy(receiver, channel, datagram):
        number, pdu = decode(datagram, pair.terms)
        if receiver == towards and number % 25 == 0 and pdu.kind.name == "DATA":
            lost.append(number)
        else:
            deliver(receiver, channel, datagram)

    pair.wire.deliver = lossy
    pair.chat(150, burst=1)
    pair.assert_nothing_lost()
    assert pair.wire.ends[towards].counters()["gaps"] == len(lost) // 2 > 0


@pytest.mark.parametrize("impairment", [Impairment.DEAD_CHANNEL, Impairment.DUPLICATION])
def test_a_dead_channel_or_repeats_cost_nothing(impairment):
    pair = Pair()
    pair.medium.impairments = {impairment}
    pair.chat(40)
    pair.assert_nothing_lost()
    silent = impairment is Impairment.DEAD_CHANNEL
    assert pair.server.link.diagnosis() == ("RaSTA channel 1 is silent" if silent else None)


@pytest.mark.parametrize("window", [2, 3, 20])
def test_bursts_in_both_directions_at_once_do_not_lock_up(window):
    pair = Pair(n_sendmax=window, mwa=window - 1)
    pair.chat(3, burst=3 * window)
    pair.assert_nothing_lost()


@pytest.mark.parametrize("seed", range(5))
def test_bad_datagrams_ahead_of_each_good_one_are_counted_and_end_nothing(seed):
    earlier, recorded = Pair(seed + 100), []
    relay = earlier.wire.deliver
    earlier.wire.deliver = lambda *sent: (recorded.append(sent[2]), relay(*sent))
    for _ in range(2):
        earlier.chat(15)
        earlier.client.link.open()
    pair, chance = Pair(seed), random.Random(seed)
    deliver = pair.wire.deliver

    def hostile(receiver, channel, good):
        number, pdu = decode(good, pair.terms)
        flipped = int.from_bytes(good) ^ 1 << chance.randrange(8 * len(good))
        for bad in (
            flipped.to_bytes(len(good)),
            good[: chance.randrange(len(good))],
            encode(number, replace(pdu, sender=5), pair.terms),
            encode(number + chance.randint(1, 30), pdu, pair.terms) * chance.randint(0, 1),
            chance.choice(recorded),
        )[: 5 * (channel == 0)]:
            deliver(receiver, channel, bad)
        recorded.append(good)
        deliver(receiver, channel, good)

    pair.wire.deliver = hostile
    pair.chat(40)
    pair.assert_nothing_lost()
    counted = pair.server.link.counters()
    for kind in ("malformed", "bad_safety_code", "misaddressed", "stale"):
        assert counted[f"discarded_{kind}"] > 0


def test_a_request_that_comes_just_before_the_server_is_ready_is_answered():
    pair = Pair()
    pair.server.link.refuse()
    pair.timeline.run(500 * MS)
    pair.server.link.open()
    pair.timeline.run(10 * MS)
    assert pair.client.connections == 2


def test_a_failed_attempt_is_no_trouble_once_the_link_is_up():
    pair = Pair()
    deliver, pair.wire.deliver = pair.wire.deliver, lambda *_: None
    pair.timeline.run(5 * SECOND)
    assert pair.client.link.diagnosis().startswith("RaSTA cannot connect")
    pair.wire.deliver = deliver
    pair.timeline.run(3 * SECOND)
    assert (pair.client.up, pair.client.link.diagnosis()) == (True, None)


@pytest.mark.parametrize(
    ("pace", "loss", "gaps"),
    [
        (Pace.STANDARD, "peer", [1.98] * 3),
        (Pace.STANDARD, "own", [0, 1.98, 1.98]),
        (Pace.QUICK_AT_FIRST, "peer", [1.98] * 3),
        (Pace.QUICK, "peer", [0, 1.9, 1.9]),
    ],
)
def test_after_a_loss_a_client_calls_again_in_1_to_1_2_t_max(pace, loss, gaps):
    """Eu.SCI.44."""
    pair, calls = Pair(), []
    client = pair.client.link
    client._attempts.pace, begin = pace, client._begin
    client._begin = lambda now: (calls.append(now), begin(now))
    lost_at = pair.timeline.now
    if loss == "own":
        client.open()
    pair.server.link.close()
    pair.timeline.run(7 * SECOND)
    times = [lost_at, *calls[:3]]
    assert [round((b - a) / SECOND, 2) for a, b in itertools.pairwise(times)] == gaps
