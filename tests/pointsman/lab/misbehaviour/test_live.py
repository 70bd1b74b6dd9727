"""Points that misbehave on real links."""

import contextlib
import subprocess

import pytest

import pointsman
from pointsman.errors import OperationError
from pointsman.interlocking.connection import Interlocking
from pointsman.lab.misbehaviour.link import MisbehavingLink
from supervisor.node.requests import Misbehave
from tests import stations
from tests.live import (
    LEFT,
    MOVE_RIGHT,
    NO_END_POSITION,
    PATIENCE,
    POINTSMAN,
    RIGHT,
    on_free_ports,
    station,
    telegram,
    until,
)

pytestmark = pytest.mark.slow

LINKS = {
    "tcp": stations.tcp(),
    "grpc": stations.grpc(100, stations.address()),
    "rasta": stations.rasta(0x2, 0x1, stations.channels()),
    "rasta-tcp": stations.rasta(0x2, 0x1, stations.channels(ends=["listen"]), transport="tcp"),
}


def text_for(link, baseline=3, machine=None):
    return on_free_ports(
        stations.head(baseline=baseline)
        + stations.point("W1", machine or stations.sim(travel=0.1), sci=LINKS[link], tmax=10)
    )


@pytest.fixture
def connect(start):
    with contextlib.ExitStack() as stack:

        def run(link, baseline=3):
            if link == "grpc":
                pytest.importorskip("grpc")
            live = start(text_for(link, baseline))
            interlocking = stack.enter_context(Interlocking(live.config.points["W1"]))
            interlocking.wait_connected(PATIENCE)
            return live, interlocking

        yield run


@pytest.mark.parametrize("baseline", [3, 4])
@pytest.mark.parametrize("link", LINKS)
def test_telegrams_go_wrong_on_every_link(connect, link, baseline):
    live, interlocking = connect(link, baseline)
    live.remote.fault("W1", "wrong-position", times=1)
    live.remote.fault("W1", "delay", "50ms", times=2)
    interlocking.command("right")
    interlocking.wait_telegram("Msg_Point_Position no_end_position", PATIENCE)
    interlocking.wait_telegram("Msg_Point_Position left", PATIENCE)
    live.wait(position="right", faults=[])

    live.remote.fault("W1", "stall-initialisation")
    interlocking.drop()
    interlocking.wait_telegram("Msg_Point_Position right", PATIENCE)
    live.wait(connection="ESTABLISHED")
    assert not interlocking.connected
    live.remote.fault("W1", "clear")
    interlocking.wait_connected(PATIENCE)

    live.remote.fault("W1", "link-silent", "300ms")
    interlocking.command("left")
    found = live.status()
    assert not found["faults"] or (found["position"], found["moving"]) == ("right", None)
    interlocking.wait_position("left", PATIENCE)


@pytest.mark.parametrize("link", ["rasta", "rasta-tcp"])
def test_a_dead_channel_carries_nothing_in_either_direction(connect, link):
    live, interlocking = connect(link)
    live.remote.fault("W1", "channel-dead", "1")
    before = live.status()["link"].get("received_on_channel_1")
    interlocking.move("right")
    until(lambda: interlocking.trouble == "RaSTA channel 1 is silent")
    assert live.status()["link"].get("received_on_channel_1") == before
    live.remote.fault("W1", "loss", "100%")
    interlocking.wait_position("unknown", PATIENCE)
    live.remote.fault("W1", "clear")
    interlocking.wait_position("right", PATIENCE)


@pytest.mark.parametrize("link", ["tcp", "rasta"])
@pytest.mark.parametrize("fault", [("drop",), ("delay", "60"), ("link-silent", "60")])
def test_baseline_4_learns_of_a_fallback_once_the_fault_is_over(connect, link, fault):
    live, interlocking = connect(link, 4)
    live.remote.fault("W1", *fault)
    live.remote.kill("W1/PM1")
    live.wait(state="FALLBACK_MODE", connection="SUSPENDED")
    live.remote.fault("W1", "clear")
    interlocking.wait_position("unknown", PATIENCE)


@pytest.mark.parametrize("actor", ["W1/PM1", "W1/sci"])
def test_a_fault_outlives_a_fallback_and_a_reset_but_its_telegrams_do_not(start, actor):
    live = start(station())
    wire = live.connect()
    live.remote.fault("W1", "delay", "60", "Msg_Point_Position")
    wire.send(MOVE_RIGHT)
    live.wait(position="right")
    live.remote.kill(actor)
    wire.expect_end()
    live.wait_restarts(actor, 1)
    live.remote.reset("W1")
    live.wait(connection="READY")
    assert [each["kind"] for each in live.status()["faults"]] == ["delay"]
    live.remote.fault("W1", "clear")
    live.connect(position=RIGHT)


def test_the_bytes_on_the_wire(start):
    live = start(station())
    with pytest.raises(OperationError, match="no link to an interlocking"):
        live.remote.fault("W1", "send", "00")
    wire = live.connect()
    live.remote.fault("W1", "send", "de ad")
    assert wire.receive() == b"\xde\xad"
    for kind in ("truncate", "wrong-sender", "duplicate"):
        live.remote.fault("W1", kind, times=1)
    live.remote.fault("W1/PM1", "lose-detection")
    spoilt = telegram(NO_END_POSITION, "WRONG", "IXL1")[:-1]
    assert [wire.receive(), wire.receive()] == [spoilt, spoilt]
    live.remote.fault("W1/PM1", "clear")
    wire.expect(LEFT)


def test_without_chaos_there_is_no_wrapper_and_no_fault(start):
    live = start(station(), chaos=False)
    live.connect()
    assert not isinstance(live.node.parts.links.held("W1"), MisbehavingLink)
    with pytest.raises(OperationError, match="start it with --chaos"):
        live.remote.fault("W1", "drop")


def test_the_node_checks_a_request_itself(start):
    live = start(station())
    for kind, value, reason in [("delay", "nan", "a time"), ("power-off", None, "not a fault of")]:
        with live.remote.call("main") as call, pytest.raises(OperationError, match=reason):
            call.ask(Misbehave("W1", kind, value))


def test_apply_ends_the_faults_of_a_point_that_gets_a_real_machine():
    text = station(("W1", "W2"))
    real = stations.machine("W1", "PM3", stations.modbus())
    with pointsman.Station(text) as running:
        for point in ("W1", "W2"):
            running.fault(point, "wrong-position")
        assert running.apply(text + real) == ["W1"]
        running.wait("W1", faults=[])
        assert running.interlocking("W2").position == "right"
        with pytest.raises(OperationError, match="W1/PM3 has the driver modbus"):
            running.fault("W1", "wrong-position")


def test_the_log_and_the_journal_have_what_was_really_sent(cli, config, state):
    path = config(station() + stations.maintenance(journal=True))
    with pointsman.Station(path, state=state) as running:
        interlocking = running.interlocking("W1")
        running.fault("W1", "drop", telegram="Msg_Point_Position", times=1)
        running.fault("W1", "wrong-position")
        running.fault("W1/PM1", "slow", 0.2)
        interlocking.command("right")
        interlocking.wait_telegram("Msg_Point_Position left")
        listing = cli("status", path).out
        running.fault("W1", "send", b"\x01\x02")
        until(lambda: "sent 2 bytes [01 02] (send)" in cli("log", path).out)
        journal = cli("log", path).out
    assert "W1 wrong-position\n" in listing
    assert "W1/PM1 slow 0.2 s\n" in listing
    for record in (running.log, journal):
        assert "did not send Msg_Point_Position no_end_position (drop)" in record
        assert "left (wrong-position, in place of Msg_Point_Position right)" in record
        assert "sent Msg_Point_Position right" not in record
        assert "sent Msg_Point_Position no_end_position" not in record


def test_the_console_lets_a_point_misbehave(start):
    live = start(station())
    script = (
        "wait W1 connected\nfault W1 delay 1 min --times=2 --telegram msg_timeout\n"
        "fault W1 wrong-position\nfault W1/PM1 slow 200ms\n"
        "W1 right &\nwait W1 no_end_position\nwait W1 left\n"
    )
    command = [*POINTSMAN, "interlocking", live.path]
    done = subprocess.run(command, input=script, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert live.status()["faults"][0] == {
        "target": "W1",
        "kind": "delay",
        "value": 60,
        "telegram": "Msg_Timeout",
        "times": 2,
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("W1 delay", "delay needs a time"),
        ("W1 delay nan", 'not "nan"'),
        ("W1 delay -1", 'as in 2 or 500ms, not "-1"'),
        ("W1/PM1 stiffen -10%", 'not "-10%"'),
        ("W1 delay 4000 s", 'not "4000 s"'),
        ("W1 send" + " 00" * 1056, "up to 1055 bytes, not 1056"),
        ("W1 drop --time 1", 'unknown option "--time". Did you mean "--times"'),
        ("W1 delay 0", "from 1 ms"),
        ("W1 delay 1,5", "decimals with a point"),
        ("W1 drop 3", "takes no value"),
        ("W1 drop --times 0", "from 1 to"),
        ("W1 drop --telegram Cd_Move_Point", "sends no"),
        ("W1 drop --telegram Msg_Movement_Failed", "Baseline 3 sends no"),
        ("W1 wrong-position --telegram Msg_Timeout", "has no position"),
        ("W1 link-silent 1 --times 2", "takes no --times"),
        ("W1 send 4", "pairs of hexadecimal digits"),
        ("W1 send " + "00" * 1056, "up to 1055 bytes"),
        ("W1 loss 0.1", "tcp link, which loses no packets"),
        ("W1 channel-dead 1", "tcp link, which has no channels"),
        ("W1/PM1 drop", "is for a point"),
        ("W1/PM1 stiffen 20", "0.2 or 20%"),
        ("W1/PM1 slow 601", "to 600 s"),
        ("W1/PM1 stuck --telegram Msg_Timeout", "takes no --telegram"),
        ("W9 clear", "not a machine or a point"),
        ("W1 xyz", "channel-dead, loss, power-off"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_fault_is_explained(cli, config, words, message):
    outcome = cli("fault", config(station()), *words.split())
    assert outcome.code == 2
    assert message in outcome.err


def test_a_real_stations_file_may_misbehave_once_it_is_simulated(pointsman_station):
    running = pointsman_station(text_for("tcp", machine=stations.modbus()), simulate=True)
    running.fault("W1", "wrong-position")
    running.fault("W1/PM1", "slow", "100ms")
    assert running.interlocking("W1").position == "right"
    faults = running.wait("W1", position="left")["faults"]
    assert [each["kind"] for each in faults] == ["wrong-position", "slow"]
