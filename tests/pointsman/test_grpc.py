"""The `grpc` link, against our own interlocking and against a plain grpcio server."""

import contextlib
import io
import queue
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from pointsman import Interlocking
from supervisor.config.errors import ConfigError
from supervisor.config.loading import parse
from tests import stations
from tests.live import (
    PATIENCE,
    POINTSMAN,
    VERSION_CHECK,
    VERSION_MATCHES,
    LiveProcess,
    telegram,
    until,
)
from tests.pointsman.test_rasta import connected
from transport.links.grpc_stream import pack, unpack

pytestmark = pytest.mark.slow


def on_grpc(ids=(100,), top=""):
    text = f"{top}\n{stations.head()}"
    bridge = stations.address()
    for number, own in enumerate(ids, 1):
        text += stations.point(
            f"W{number}", stations.sim(travel=0.3), sci=stations.grpc(own, bridge)
        )
    return text


@contextlib.contextmanager
def bridge(address):
    """A server with gRPC's defaults. Gives each stream's metadata, input and output."""
    streams = queue.Queue()

    def serve(packets, context):
        streams.put((dict(context.invocation_metadata()), packets, answers := queue.Queue()))
        context.add_callback(lambda: answers.put(None))
        yield from iter(answers.get, None)

    methods = {"Stream": grpc.stream_stream_rpc_method_handler(serve)}
    server = grpc.server(
        ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("sci.Rasta", methods)]
    )
    server.add_insecure_port(str(address))
    server.start()
    try:
        yield lambda: streams.get(timeout=PATIENCE)
    finally:
        server.stop(0).wait()


@pytest.mark.parametrize(
    ("size", "head"), [(0, "0a00"), (44, "0a2c"), (127, "0a7f"), (128, "0a8001"), (1024, "0a8008")]
)
def test_a_packet_is_protobufs_field_1(size, head):
    packet = bytes.fromhex(head) + bytes(size)
    assert (pack(bytes(size)), unpack(packet)) == (packet, bytes(size))
    assert unpack(packet + b"\0") is unpack(b"\x12" + packet[1:]) is None


def test_the_point_sends_its_id_and_dials_again_after_each_end(start):
    live = start(on_grpc(ids=[0x64]))
    live.wait(holds=lambda status: "connection refused" in (status["reason"] or ""))
    with bridge(live.config.points["W1"].sci.connect) as next_stream:
        for ending in (None, b"not a packet", None):
            metadata, packets, answers = next_stream()
            assert metadata["rasta-id"] == "100"
            answers.put(b"\x0a\x2c" + telegram(VERSION_CHECK, "IXL1", "W1"))
            assert next(packets) == b"\x0a\x2e" + telegram(VERSION_MATCHES, "W1", "IXL1")
            answers.put(ending)


@pytest.mark.parametrize(
    ("answer", "why"), [(None, "closed by the peer"), (b"not a packet", "other than a SciPacket")]
)
def test_status_says_why_a_stream_ends_before_its_first_telegram(start, answer, why):
    live = start(on_grpc())
    with bridge(live.config.points["W1"].sci.connect) as next_stream:

        def is_explained():
            next_stream()[2].put(answer)
            return why in (live.status()["reason"] or "")

        until(is_explained)


@pytest.mark.meets("S4")
def test_the_last_words_of_a_point_precede_the_end_of_its_stream(start):
    live = start(on_grpc())
    with bridge(live.config.points["W1"].sci.connect) as next_stream:
        _, packets, answers = next_stream()
        answers.put(pack(telegram("40 24 00 | 07", "IXL1", "W1")))
        assert list(packets) == [pack(telegram("40 25 00 | 01 01 00", "W1", "IXL1"))]


@pytest.mark.parametrize("baseline", [3, 4])
def test_the_console_serves_several_points_on_one_port(start, cli, monkeypatch, baseline):
    live = start(on_grpc((100, 101), f"baseline = {baseline}"))
    monkeypatch.setattr(sys, "stdin", io.StringIO("W1 right\ndrop W1\nW2 right\nW1 left\n"))
    code, out, _ = cli("interlocking", live.path)
    assert (code, out.count("W1      connected"), out.count("W2      connected")) == (0, 2, 1)
    assert out.endswith("W1  connected  left\nW2  connected  right\n")


def test_conform_tests_a_point_over_grpc(start, cli):
    live = start(on_grpc(top="baseline = 4"))
    only = [word for each in ("PDI 1", "PDI 8", "2.1.1", "2.2.2") for word in ("--only", each)]
    code, out, _ = cli("conform", live.path, "W1", *only)
    assert (code, "4 passed" in out) == (0, True), out


@pytest.mark.meets("S4")
@pytest.mark.parametrize("actor", ["PM1", "sci"])
def test_fallback_ends_the_stream_and_a_reset_brings_it_back(start, actor):
    live = start(on_grpc())
    link = connected(live)
    live.remote.kill(f"W1/{actor}")
    until(lambda: not link.connected)
    live.wait_restarts(f"W1/{actor}", 1)
    live.remote.reset("W1")
    link.wait_connected(PATIENCE)
    link.move("right")


@pytest.mark.meets("S6")
def test_an_error_in_one_attempt_is_named_and_does_not_end_the_dialling(start, monkeypatch):
    def out_of_threads(*_):
        raise RuntimeError("can't start new thread")

    with monkeypatch.context() as patch:
        patch.setattr(grpc, "insecure_channel", out_of_threads)
        live = start(on_grpc())
        live.wait(holds=lambda status: "can't start new thread" in (status["reason"] or ""))
    connected(live).move("right")


def test_both_ends_name_an_id_that_differs(start):
    live = start(text := on_grpc())
    with Interlocking(parse(text.replace("id = 100", "id = 7")).points["W1"]) as link:
        live.wait(holds=lambda status: "no point has the rasta-id 100" in (status["reason"] or ""))
        assert "has called with the rasta-id '100', and not 7" in link.trouble


@pytest.mark.meets("S1")
def test_the_interlocking_finds_a_frozen_point(config, state):
    with LiveProcess(config(on_grpc()), state, "--node", "main") as live:
        link = connected(live)
        live.process.send_signal(signal.SIGSTOP)
        until(lambda: not link.connected)


def test_the_point_finds_a_frozen_interlocking(start):
    live = start(on_grpc())
    command = [*POINTSMAN, "interlocking", live.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as console:
        try:
            live.wait(state="OPERATIONAL")
            console.send_signal(signal.SIGSTOP)
            live.wait(state="INITIALISING")
        finally:
            console.kill()


def test_a_port_that_is_taken_and_a_missing_extra_are_named(config, cli, monkeypatch):
    path = config(text := on_grpc())
    with socket.create_server(parse(text).points["W1"].sci.connect):
        code, _, err = cli("move", path, "W1", "left")
    assert (code, "cannot serve gRPC on" in err, "in use" in err) == (1, True, True)
    monkeypatch.setitem(sys.modules, "grpc", None)
    assert "pip install 'pointsman[grpc]'" in cli("run", path, "--node", "main").err


def test_two_points_may_not_have_one_id():
    with pytest.raises(ConfigError, match=r"W2\.sci\.id: is used by points\.W1\.sci\.id too"):
        parse(on_grpc((100, 100)))


STOPS_GRACEFULLY = """
import sys
from tests.live import INITIALISATION_REQUEST, VERSION_CHECK, telegram
from tests.pointsman.test_grpc import bridge, grpc, pack
servers, real = [], grpc.server
grpc.server = lambda *a: servers.append(real(*a)) or servers[0]
with bridge(sys.argv[1]) as next_stream:
    _, packets, answers = next_stream()
    for each in (VERSION_CHECK, INITIALISATION_REQUEST):
        answers.put(pack(telegram(each, "IXL1", "W1")))
        next(packets)
    sys.stdin.readline()
    servers[0].stop(600)
    sys.stdin.read()
"""


def test_a_server_that_has_begun_to_stop_is_not_taken_to_be_alive(start):
    """It takes no more calls, so nothing would show that it had frozen."""
    live = start(on_grpc())
    command = [sys.executable, "-c", STOPS_GRACEFULLY, str(live.config.points["W1"].sci.connect)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as server:
        try:
            live.wait(state="OPERATIONAL")
            server.stdin.write(b"\n")
            live.wait(state="INITIALISING")
        finally:
            server.kill()
