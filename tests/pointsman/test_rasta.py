"""Points on real UDP sockets."""

import contextlib
import io
import re
import select
import shutil
import signal
import socket
import subprocess
import sys

import pytest

from pointsman import Interlocking
from supervisor.config.errors import ConfigError
from supervisor.config.loading import parse
from tests import stations
from tests.live import PATIENCE, POINTSMAN, LiveProcess, station, until
from transport.links.kinds import interlocking_end, point_end


def rasta(extra="", ids=(0x61, 0x62), peer=0x60, lease=2):
    channels = stations.channels()
    text = stations.head(lease=lease)
    for number, own in enumerate(ids, 1):
        sci = stations.rasta(own, peer, channels, more=extra)
        text += stations.point(f"W{number}", stations.sim(travel=0.02), sci=sci)
    return text


def connected(live, point="W1", seen=None):
    interlocking = Interlocking(live.config.points[point], seen)
    live._cleanup.enter_context(interlocking).wait_connected(PATIENCE)
    return interlocking


@pytest.mark.meets("Eu.P.3248")
@pytest.mark.parametrize(
    "text",
    [
        rasta(),
        rasta('check_code = "B"\nsafety_code = 16\nmd4_initial = [1, 2, 3, 4]\nbyte_order = "big"'),
        rasta("t_max = 0.7\nt_h = 0.1", peer=0x70),
    ],
    ids=["defaults", "other codes", "the point is the client"],
)
def test_points_that_share_ports_are_thrown_again_after_each_close(start, cli, text):
    live = start(text)
    for side in ("right", "left"):
        for point in ("W1", "W2"):
            assert cli("move", live.path, point, side) == (0, f"{point} is {side}\n", "")


@pytest.mark.meets("S4")
@pytest.mark.parametrize(("actor", "hang"), [("PM1", False), ("sci", False), ("sci", True)])
def test_fallback_sends_discreq_and_the_neighbour_on_the_same_port_carries_on(start, actor, hang):
    live, seen = start(rasta("t_max = 30", lease=0.7)), []
    first, second = connected(live, "W1", seen.append), connected(live, "W2")
    live.remote.kill(f"W1/{actor}", hang=hang)
    until(lambda: not first.connected)
    assert seen[-1].reason == "the peer disconnected with reason 0, user request"
    second.move("right")
    assert live.status("W2")["link"]["connections"] == 1
    first.close()
    live.wait_restarts(f"W1/{actor}", 1)
    live.remote.reset("W1")
    connected(live).move("right")


def test_a_point_is_ready_again_after_its_interlocking_vanished(start):
    live = start(rasta("t_max = 0.7\nt_h = 0.1"))
    interlocking = connected(live)
    interlocking._shell.link._transmit = lambda datagram: None
    interlocking.close()
    connected(live).move("right")


def test_garbage_is_counted_and_ends_nothing(start):
    live = start(rasta("t_max = 30"))
    interlocking = connected(live)
    with socket.socket(type=socket.SOCK_DGRAM) as stray:
        for size in (0, 1, 44, 5000):
            stray.sendto(bytes(size), live.config.points["W1"].sci.channels[0].listen)
    until(
        lambda: sum(live.status(p)["link"].get("discarded_malformed", 0) for p in ("W1", "W2")) == 4
    )
    interlocking.move("right")
    assert live.status()["link"]["connections"] == 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("#", 'check_code = "e"', 'the peer uses check_code = "e"'),
        ("peer_id = 96", "peer_id = 5", "from id 0x5 to 0x61: id or peer_id differs"),
    ],
)
def test_status_and_the_log_name_the_setting_that_differs(start, caplog, old, new, cause):
    live = start(text := rasta("#"))
    live.wait(connection="READY")
    with Interlocking(parse(text.replace(old, new)).points["W1"]):
        live.wait(holds=lambda status: cause in (status["reason"] or ""))
    until(lambda: cause in caplog.text)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (rasta(peer=0x61), "sci.peer_id: is the same as id"),
        (rasta(ids=(0x61, 0x61)), "W2.sci.id: is used by points.W1.sci.id too"),
        (rasta("t_max = 0.6"), "sci.t_max: must exceed twice t_h"),
        (rasta("mwa = 20"), "sci.mwa: must be less than n_sendmax"),
        (rasta("md4_initial = [1]"), "four words"),
        (rasta("safety_code = 4"), "must be one of 0, 8, 16"),
    ],
    ids=range(6),
)
def test_settings_that_cannot_work_are_refused(text, complaint):
    with pytest.raises(ConfigError, match=complaint):
        parse(text)


def test_the_console_runs_a_script_and_reconnects_by_itself(start, cli, monkeypatch):
    live = start(rasta())
    script = "# a comment\nW1 right\ndrop W1\nW2 RIGHT &\nwait W2 right\nW1 left\n"
    monkeypatch.setattr(sys, "stdin", io.StringIO(script))
    code, out, _ = cli("interlocking", live.path)
    assert code == 0
    assert "W1 <--  Cd_Move_Point right" in out
    assert out.count("W1      connected") == 2
    assert out.endswith("W1  connected  left\nW2  connected  right\n")


@pytest.mark.parametrize(
    ("line", "code", "complaint"),
    [
        ("W9 left", 2, 'line 2: unknown point "W9"'),
        ("W1 up", 2, "line 2: a point moves left or right"),
        ("sleep nan", 2, "line 2: sleep takes"),
        ("W1 right", 1, "line 2: W1 did not reach right: Msg_Timeout"),
    ],
)
def test_a_script_ends_at_its_first_failure(start, cli, monkeypatch, line, code, complaint):
    live = start(station(tmax=0.1))
    live.fault_all("stuck")
    monkeypatch.setattr(sys, "stdin", io.StringIO(f"W1 left\n{line}\nW1 left\n"))
    outcome = cli("interlocking", live.path)
    assert (outcome.code, complaint in outcome.err) == (code, True)
    assert outcome.out.count("<--  Cd_Move_Point left") == (code == 1)  # a bad line moves nothing


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
def test_a_capture_holds_the_telegrams_of_both_links(config, state, cli, tmp_path):
    text = rasta(ids=[0x61]) + stations.point("W2", *[stations.sim(travel=0.02)] * 2, tmax=60)
    file = tmp_path / "links.pcap"
    with LiveProcess(config(text), state, "--capture", file) as live:
        for point in ("W1", "W2"):
            live.wait(point, connection="READY")
            assert cli("move", live.path, point, "right").code == 0
        assert live.end(signal.SIGTERM).code == 0
    command = ["tshark", "-r", file, "-T", "fields", "-e", "udp.payload", "-e", "tcp.payload"]
    rows = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    for column, point, copies in ((0, "W1", 2), (1, "W2", 1)):
        report = (
            b"\x40\x0b\x00" + point.encode().ljust(20, b"_") + b"IXL1".ljust(20, b"_") + b"\1"
        ).hex()
        assert sum(report in row.split("\t")[column] for row in rows) == copies


def test_a_capture_does_not_overwrite_another_file(config, cli):
    path = config(text := station())
    code, _, err = cli("run", path, "--node", "main", "--capture", path)
    assert (code, path.read_text()) == (1, text)
    assert "something other than a capture" in err


def test_a_link_that_has_been_read_out_does_not_keep_waking_its_owner():
    settings = parse(rasta("t_max = 30")).points["W1"].sci
    with (
        contextlib.closing(point_end(settings)) as point,
        contextlib.closing(interlocking_end(settings)) as peer,
    ):
        for link in (point, peer):
            link.open()
        until(peer.receive)
        for _ in range(5):
            peer.send(b"burst")
        until(lambda: point.counters().get("received_on_channel_2", 0) >= 7)
        assert len(list(iter(point.receive, None))) == 6
        assert select.select([point.descriptors()[0][0]], [], [], 0)[0] == []


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_channel_that_cannot_be_bound_is_warned_of_and_taken_once_it_is_free(
    start, caplog, transport
):
    text = rasta(f'transport = "{transport}"\nt_max = 30\nt_h = 0.05', ids=[0x61])
    with socket.socket(
        type=socket.SOCK_DGRAM if transport == "udp" else socket.SOCK_STREAM
    ) as rival:
        rival.bind(parse(text).points["W1"].sci.channels[0].listen)
        live = start(text)
        connected(live).move("right")
        until(lambda: "runs without channel 1, and keeps trying: cannot listen" in caplog.text)
        assert "received_on_channel_1" not in live.status()["link"]
    found = live.wait(
        holds=lambda status: "received_on_channel_1" in status["link"], link_trouble=None
    )
    assert found["link"]["connections"] == 1


def test_a_node_with_no_channel_at_all_does_not_start(config, state):
    path = config(text := rasta(ids=[0x61]))
    with contextlib.closing(point_end(parse(text).points["W1"].sci)):
        code = subprocess.run([*POINTSMAN, "run", path], capture_output=True, text=True)
    assert (code.returncode, "cannot listen on" in code.stderr) == (1, True)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (rasta(), None),
        (re.sub(r"}, {.*}]", "}]", rasta()), "has one channel"),
        (rasta("t_max = 1.0"), "3 t_h + t_seq, which is 1 s"),
        (rasta("t_max = 1.01"), None),
        (rasta('t_max = 0.8\ntransport = "tcp"', ids=[0x61]), "a retransmission of TCP"),
        (rasta(peer=0x70), "the point is RaSTA's client"),
        (rasta('role = "client"'), None),
    ],
    ids=range(7),
)
def test_check_warns_of_what_eu_doc_92_does_not_foresee(text, warning):
    found = parse(text).points["W1"].sci.warnings()
    assert [warning in each for each in found] == [True] * bool(warning)
