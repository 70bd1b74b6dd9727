"""Commands that come faster than they are answered, in virtual time."""

import pytest

from actors.core import Topic
from pointsman.lab.testbed.versions import rewritten
from tests.bed import Bed, station
from transport.durations import SECOND
from transport.sci.baseline3 import Baseline3
from transport.sci.telegrams import CdMovePoint, Side

CODEC = Baseline3("IXL1", "W1")
LEASE = 0.2


@pytest.fixture(params=["tcp", "rasta"])
def bed(request):
    config = station()
    if request.param == "rasta":
        ends = [f"127.0.0.1:{port}" for port in range(8000, 8004)]
        channels = [{"listen": ends[i], "peer": ends[i + 2]} for i in range(2)]
        sci = {"link": "rasta", "id": 0x61, "peer_id": 0x60, "channels": channels}
        config = rewritten(config, lambda tables: tables["points"]["W1"].update(sci=sci))
    bed = Bed(config)
    assert bed.state == "OPERATIONAL"
    return bed


def send(bed, side, count=1):
    for _ in range(count):
        bed.signaller.link.send(CODEC.encode(CdMovePoint(Side(side))))


def misbehave(bed):
    """Tells the monitor that the point has cause to end the link."""
    bed.world.monitors["W1"].disturb("the interlocking misbehaves", bed.world.timeline.now)


def faults(bed):
    return [note.text for _, _, note in bed.world.notes if note.topic is Topic.FAULT]


@pytest.mark.meets("S2")
@pytest.mark.parametrize("repeats", [40, 300, 900])
def test_no_command_is_carried_out_after_its_link_has_closed(bed, repeats):
    bed.command("right")
    send(bed, "right", repeats)
    send(bed, "left")
    bed.run(0.002)
    bed.hang_up(then=10)
    assert bed.runs(1) == ["right"]


@pytest.mark.meets("S2")
def test_a_command_behind_many_others_is_carried_out_within_a_lease(bed):
    bed.command("right")
    send(bed, "right", 300)
    send(bed, "left")
    sent = bed.now
    bed.run(5)
    assert bed.runs(1) == ["right", "left"]
    (reversed_at,) = [at for at, side in bed.machines[0].switchings if side == "left"]
    assert reversed_at / SECOND - sent < LEASE
    assert (bed.status().position, faults(bed)) == ("left", [])
    assert "closed" not in bed.heard()


def test_each_command_of_a_burst_is_answered(bed):
    send(bed, "left", 60)
    bed.run(0.1)
    assert bed.heard() == ["left"] * 60


def test_an_interlocking_that_waits_for_its_answers_is_not_slowed(bed):
    for _ in range(300):
        bed.command("left", then=0.004)
        assert bed.heard() == ["left"]


def test_a_bad_telegram_among_superseded_commands_still_counts(bed):
    bed.command("right")
    misbehave(bed)
    send(bed, "right", 200)
    bed.signaller.link.send(bytes(43))
    send(bed, "left", 100)
    bed.run(5)
    assert (bed.status().connection, bed.runs(1)) == ("IMPERMISSIBLE", ["right"])


@pytest.mark.slow
def test_a_link_that_cannot_be_emptied_within_a_lease_is_ended():
    bed = Bed(station())
    bed.command("right")
    misbehave(bed)
    send(bed, "right", 10_000)
    send(bed, "left")
    bed.run(LEASE + 0.02)
    assert "closed" in bed.heard()
    assert [text for text in faults(bed) if "commands come faster than they can be read" in text]
    bed.run(5)
    assert (bed.runs(1), bed.state) == (["right"], "OPERATIONAL")
