"""Real nodes against Modbus servers: our own simulated field, pymodbus's, and wrong ones."""

import asyncio
import contextlib
import os
import resource
import shutil
import signal
import socket
import subprocess
import threading
import time

import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from actors.drivers.modbus.pdu import ExceptionCode, Function
from actors.drivers.modbus.tcp import TcpConnection
from pointsman.operation.applying import stage
from supervisor.config.errors import ConfigError
from supervisor.config.loading import parse
from supervisor.config.model import digest_of
from supervisor.node.requests import Commit, Done
from supervisor.storage.latch import read_latches
from supervisor.storage.node_record import running_pid
from supervisor.storage.output_record import outputs_unconfirmed
from supervisor.supervision.latch import StopCause
from tests import stations
from tests.live import (
    LEFT,
    MOVE_RIGHT,
    NO_END_POSITION,
    PATIENCE,
    RIGHT,
    LiveProcess,
    free_port,
    until,
)
from tests.modules import serving
from transport import clock, names

WATCHDOG = """watchdog.arm = [{ register = 7, value = 1 }]
watchdog.verify = [{ register = 9, value = 2 }]
watchdog.feed = [{ register = 8, value = 1 }, { register = 8, value = 2 }]
watchdog.interval = 0.01"""


def text(extra="", second="coils = { left = 18, right = 19 }", timeout=0.5):
    module = stations.modbus(timeout=timeout)
    inputs = {"left": 0, "right": 1, "trailed": 2, "drive_voltage": 3, "operating_voltage": 17}
    more = f"{second}\n{extra}" if "watchdog" in extra else second
    return stations.head(lease=1) + stations.point(
        "W1",
        module | {"inputs": inputs, "more": extra},
        module | {"coils": None, "inputs": {"left": 8, "right": 9}, "more": more},
    )


def two_points(port, second="127.0.0.1", **keys):
    """`keys` are those of W2's machine."""
    first = stations.modbus(address=f"127.0.0.1:{port}", timeout=0.4)
    signals = {"left": 2, "right": 3}
    other = first | {"address": f"{second}:{port}", "coils": signals, "inputs": signals, "unit": 1}
    head = stations.head(lease=1)
    return head + stations.point("W1", first, tmax=60) + stations.point("W2", other | keys, tmax=60)


def module_of(field):
    return next(iter(field.modules.values()))


def stall_in_mid_throw(live, field):
    field.fault("W1/PM1", "obstruct")
    (wire := live.connect()).send(MOVE_RIGHT)
    wire.expect(NO_END_POSITION)
    until(lambda: 1 in module_of(field).coils)
    return wire


class NameServer:
    """It knows io1.test, or else keeps its callers waiting."""

    def __init__(self, monkeypatch):
        self.is_up, real = threading.Event(), socket.getaddrinfo
        self.is_up.set()
        self.answer = "127.0.0.1"

        def look_up(host, *arguments, **options):
            if host == "io1.test":
                self.is_up.wait()
                host = self.answer
            return real(host, *arguments, **options)

        monkeypatch.setattr(socket, "getaddrinfo", look_up)


@pytest.fixture
def name_server(monkeypatch):
    yield (server := NameServer(monkeypatch))
    server.is_up.set()


@pytest.mark.parametrize("inverted", ["[]", '["Trailed", "left", "operating_voltage"]'])
def test_every_input_is_read(start, inverted):
    file = text(f"inverted = {inverted}")
    with serving(parse(file)) as field, start(file) as live:
        found = live.wait(position="left")["machines"]["PM1"]
        assert (found["detection"], found["drive_voltage"]) == ("left", True)
        for fault in ("trail", "no-voltage"):
            field.fault("W1/PM1", fault)
        live.wait(
            holds=lambda w1: w1["machines"]["PM1"]["drive_voltage"] is False, position="trailed"
        )
        field.fault("W1/PM1", "power-off")
        live.wait(state="NO_OPERATING_VOLTAGE")
        high = set(module_of(field).table(Function.READ_INPUTS, clock.now()))
        assert high == ({2, 8} if inverted == "[]" else {0, 8, 17})


def test_a_point_is_thrown_on_another_makers_server(start):
    file = text(WATCHDOG.replace("register = 9, value = 2", "register = 7, value = 1"))
    high, coils, loop = {0, 3, 8, 17}, {}, asyncio.new_event_loop()

    async def act(code, start, address, count, memory, values):
        if code in (5, 15) and values:
            coils.update(enumerate(values, address))
        if code == 2:
            memory[:] = [sum(1 << n % 16 for n in high if n // 16 == word) for word in range(2)]

    async def serve():
        bits = [[SimData(0, values=[False] * 32, datatype=DataType.BITS)] for _ in range(2)]
        words = [[SimData(0, count=16, values=0, datatype=DataType.REGISTERS)] for _ in range(2)]
        address = parse(file).machines[0].settings.address
        server = ModbusTcpServer([SimDevice(1, (*bits, *words), action=act)], address=address)
        await server.serve_forever(background=True)
        return server

    server = loop.run_until_complete(serve())
    (thread := threading.Thread(target=loop.run_forever)).start()
    try:
        with start(file) as live:
            (wire := live.connect()).send(MOVE_RIGHT)
            until(lambda: coils == {0: False, 1: True, 18: False, 19: True})
            high = {1, 3, 9, 17}
            live.wait(position="right")
            until(lambda: not any(coils.values()))
            wire.close()
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(PATIENCE)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@pytest.mark.parametrize(
    ("header", "reply", "complaint"),
    [
        ("", "85 04", "refuses function 5 at 0 (exception 4)"),
        ("", "05 00 00 ff 00", "wrong reply: the echo 05 00 00 ff 00, expected 05 00 00 00 00"),
        ("", "05 00 07 00 00", "wrong reply: the echo 05 00 07 00 00, expected 05 00 00 00 00"),
        ("", "06 00 00 00 00", "wrong reply: function 6, expected 5"),
        ("", "echo, 02 03 00 00 00", "wrong reply: function 2, expected 1"),
        ("", "echo, 01 01 00", "wrong reply: 1 bytes of data, expected 3"),
        ("00 00 00 00 00 06 01", "05 00 00 00 00", "wrong reply: transaction id 0, expected "),
        ("48 54 54 50 2f 31 2e", "", "the header 48 54 54 50 2f 31 2e is not modbus tcp"),
        ("00 01 00", "", "gave no valid answer within 0.5 s"),
    ],
)
def test_a_wrong_reply_keeps_the_point_waiting_and_says_how_it_is_wrong(
    start, caplog, header, reply, complaint
):
    file, body = text(), bytes.fromhex(reply.removeprefix("echo,"))

    def answer(server):
        with server.accept()[0] as connection, contextlib.suppress(OSError):
            while (head := connection.recv(6)) and (rest := connection.recv(head[5])):
                request = head + rest
                own = request[:4] + bytes([0, len(body) + 1, 1])
                if request[7] == 15:
                    connection.send(request[:4] + bytes([0, 3, 1, 0x8F, 1]))
                    continue
                is_echo = reply.startswith("echo") and request[7] == 5
                connection.send(request if is_echo else (bytes.fromhex(header) or own) + body)

    with socket.create_server(parse(file).machines[0].settings.address) as server:
        (thread := threading.Thread(target=answer, args=(server,))).start()
        live = start(file, wait=False)
        until(lambda: complaint in caplog.text, lambda: caplog.text)
        assert live.status()["state"] == "BOOTING"
        live.stop()
        thread.join()


@pytest.mark.meets("S4")
def test_units_behind_one_gateway_share_a_connection_and_a_silent_one_holds_no_other_up(
    start, monkeypatch
):
    file = two_points(free_port(), coils=stations.LEFT_AND_RIGHT, unit=2)
    dials, dial = [], TcpConnection.dial
    monkeypatch.setattr(TcpConnection, "dial", lambda self: (dials.append(1), dial(self)))
    with serving(parse(file)) as field, start(file) as live:
        wire = live.connect()
        field.fault("W2/PM1", "silent")
        live.wait("W2", state="FALLBACK_MODE")
        wire.send(MOVE_RIGHT)
        assert live.wait(position="right")["machines"]["PM1"]["device_errors"] == 0
        assert len(dials) == 1
        field.fault("W2/PM1", "clear")


def test_a_module_that_ignores_a_new_connection_at_first_is_not_dialled_again(start, monkeypatch):
    file, dialled, dial = text(timeout=0.05), [], TcpConnection.dial
    monkeypatch.setattr(
        TcpConnection, "dial", lambda c: (dialled.append(time.monotonic()), dial(c))
    )
    with serving(parse(file)) as field:
        reply = module_of(field).reply
        module_of(field).reply = lambda *call: (
            reply(*call) if time.monotonic() > dialled[-1] + 0.2 else None
        )
        with start(file) as live:
            live.connect()


@pytest.mark.meets("S3")
def test_switching_off_waits_for_no_name_server(start, name_server):
    file = text().replace('address = "127.0.0.1', 'address = "io1.test')
    with serving(parse(file.replace("io1.test", "127.0.0.1"))) as field, start(file) as live:
        stall_in_mid_throw(live, field)
        name_server.is_up.clear()
        module_of(field).hang_up()
        live.remote.kill("W1/PM1")
        until(lambda: not module_of(field).coils)
        live.wait_restarts("W1/PM1", 1)


@pytest.mark.meets("S3")
def test_a_node_that_stopped_unconfirmed_remembers_where_the_name_led(start, name_server):
    file = text().replace('address = "127.0.0.1', 'address = "io1.test')
    with serving(parse(file.replace("io1.test", "127.0.0.1"))) as field:
        stall_in_mid_throw(live := start(file), field)
        module_of(field).faults.silent = True
        live.node.stop(StopCause.ORPHANED)
        assert live.node.stopped.wait(PATIENCE)
        live.node.failure = None
        name_server.is_up.clear()
        module_of(field).faults.silent = False
        assert 1 in module_of(field).coils
        with start(file):
            until(lambda: not module_of(field).coils)


@pytest.mark.meets("S1")
def test_check_and_run_refuse_a_clash_that_two_names_of_a_module_hide(config, cli, name_server):
    path = config(two_points(free_port(), "io1.test", inputs=stations.LEFT_AND_RIGHT))
    for command in ("check", "run"):
        code, _, err = cli(command, path)
        assert code == 2
        assert "W2.machines.PM1.inputs: input 0 of unit 1 at 127.0.0.1" in err


@pytest.mark.meets("S1")
def test_a_clash_that_shows_only_once_the_name_is_known_takes_both_points_out(start, name_server):
    port = free_port()
    file = two_points(port, "io1.test", inputs=stations.LEFT_AND_RIGHT)
    name_server.is_up.clear()
    with serving(parse(two_points(port))):
        live = start(file, wait=False)
        wire = live.connect()
        live.wait("W2", reason=f"waiting: W2/PM1: cannot look up io1.test:{port}")
        name_server.is_up.set()
        wire.expect_end()
        for point, state in (("W1", "FALLBACK_MODE"), ("W2", "BOOTING")):
            live.wait(point, lambda found: "is used by" in found["reason"], state=state)
        live.stop()


@pytest.mark.meets("S3", "S5")
def test_a_stop_keeps_trying_to_switch_off_and_fails_if_it_cannot(config, state):
    file = text()
    with serving(parse(file)) as field, LiveProcess(config(file), state, "--node", "main") as live:
        live.connect()
        field.fault("W1/PM1", "silent")
        outcome = live.end(signal.SIGTERM)
    assert outcome.code == 1
    assert "could not confirm that the outputs of W1/PM1, W1/PM2 are off" in outcome.err
    assert outputs_unconfirmed(state, "main")


@pytest.mark.meets("S3", "S5")
@pytest.mark.parametrize("options", [(), ("--node", "main")])
def test_after_a_crash_a_stop_that_cannot_reach_the_module_fails_and_keeps_the_latch(
    config, state, options
):
    path = config(file := text())
    with serving(parse(file)) as field:
        with LiveProcess(path, state, "--node", "main") as live:
            stall_in_mid_throw(live, field)
            live.end(signal.SIGKILL)
        module_of(field).faults.silent = True
        with LiveProcess(path, state, *options) as live:
            live.wait(state="FALLBACK_MODE")
            assert live.end(signal.SIGTERM).code == 1
        module_of(field).faults.silent = False
        with LiveProcess(path, state, *options) as live:
            live.wait(state="FALLBACK_MODE")
            assert live.end(signal.SIGTERM).code == 0
        assert not module_of(field).coils
        assert not list(state.glob("outputs/*"))


@pytest.mark.meets("S3")
@pytest.mark.parametrize("way", ["apply", "an edit", "an earlier release"])
def test_a_point_that_was_removed_in_mid_throw_is_switched_off_after_a_crash(config, state, way):
    path = config(file := two_points(free_port()))
    without = file[: file.index('[points."W1"]')] + file[file.index('[points."W2"]') :]
    with serving(parse(file)) as field:
        with LiveProcess(path, state, "--node", "main") as live:
            stall_in_mid_throw(live, field)
            config(without)
            if way != "an edit":
                with live.remote.call("main") as call:
                    stage(call, without)
                    call.ask(Commit(digest_of(without)))
                until(lambda: "a new configuration is installed" in live.log)
            live.end(signal.SIGKILL)
        if way == "an earlier release":
            shutil.rmtree(state / "outputs")
            (state / "nodes/main.json").write_text('{"version": 1, "pid": 1}')
        assert module_of(field).coils == {1}
        with LiveProcess(path, state, "--node", "main") as live:
            until(lambda: not module_of(field).coils)
            live.wait("W2", lambda status: status["state"] != "BOOTING")
            assert live.end(signal.SIGTERM).code == 0


@pytest.mark.meets("S3", "S4")
def test_a_hung_node_thread_leaves_no_motor_on_and_no_link_up(start):
    file = text()
    with serving(parse(file)) as field, start(file) as live:
        wire, released = stall_in_mid_throw(live, field), threading.Event()
        live.node.core.tick = lambda *_: released.wait()
        try:
            wire.expect_end()
            until(lambda: not module_of(field).coils)
        finally:
            del live.node.core.tick
            released.set()
        live.wait(state="FALLBACK_MODE")


@pytest.mark.meets("S1", "S4")
def test_a_point_waits_for_its_module_is_thrown_and_falls_back_when_it_goes_silent(start):
    file = text()
    live = start(file, wait=False)
    live.wait(
        holds=lambda status: "connection refused" in (status["reason"] or ""), state="BOOTING"
    )
    with serving(parse(file)) as field:
        wire = live.connect(position=LEFT)
        field.fault("W1/PM1", "obstruct")
        wire.send(MOVE_RIGHT)
        wire.expect(NO_END_POSITION)
        field.fault("W1/PM1", "clear")
        wire.expect(RIGHT)
        field.fault("W1/PM1", "silent")
        wire.expect_end()
        assert "no valid answer" in live.wait(state="FALLBACK_MODE")["reason"]
        field.fault("W1/PM1", "clear")
        live.wait_restarts("W1/PM2", 1)
        live.remote.reset("W1")
        live.connect(position=RIGHT)
        live.stop()


@pytest.mark.parametrize(
    ("second", "complaint"),
    [
        ("coils = { left = 1, right = 2 }", r"PM2.coils: coil 1 of unit 1 .* used by .*PM1.coils"),
        ("coils = { left = 2, right = 2 }", "PM2.coils: 2 is used twice"),
        (
            "coils = { left = 2, right = 3 }\n" + WATCHDOG,
            "PM2.watchdog: differs from that of W1/PM1",
        ),
        ("coils = { left = 2 }", "PM2.coils.right: is missing"),
        ('coils = { left = 2, right = 3 }\ninverted = ["trailed"]', "not among the inputs"),
    ],
)
def test_wrong_wiring_is_refused(second, complaint):
    with pytest.raises(ConfigError, match=complaint):
        parse(text(second=second))


def one_machine(host="127.0.0.1", node="main", restarts=5):
    text = stations.head(lease=1, supervision=f"max_restarts = {restarts}")
    text += stations.nodes(*dict.fromkeys(["main", node]))
    machine = stations.modbus(node=node, address=f"{host}:{free_port()}", timeout=0.4)
    return text + stations.point("W1", machine, tmax=60)


def apply(live, file):
    with live.remote.call("main") as call:
        stage(call, file)
        until(lambda: isinstance(call.ask(Commit(digest_of(file))), Done))


@pytest.fixture
def moving_name(start, name_server, monkeypatch):
    """A station, the modules at the old and the new address of its name, and what moves it."""
    monkeypatch.setattr(names, "_ASK_AGAIN", 0)
    file = one_machine("io1.test", restarts=0)
    with (
        serving(parse(file.replace("io1.test", "127.0.0.1"))) as old,
        serving(parse(file.replace("io1.test", "127.0.0.2"))) as new,
        start(file) as live,
    ):

        def move():
            name_server.answer = "127.0.0.2"
            live.node.parts.machines.names.resolver.names.look_up(
                live.config.machines[0].settings.address
            )

        yield live, old, new, move


@pytest.mark.meets("S3")
def test_when_a_name_moves_the_motor_at_the_old_address_is_switched_off(moving_name):
    live, old, _, move = moving_name
    stall_in_mid_throw(live, old)
    move()
    assert "has moved from 127.0.0.1" in live.wait(state="FALLBACK_MODE")["reason"]
    until(lambda: not module_of(old).coils)


@pytest.mark.meets("S3", "S6")
def test_a_name_that_moves_while_the_actor_is_down_leaves_the_machine_an_owner(moving_name):
    live, _, new, move = moving_name
    live.remote.kill("W1/PM1")
    live.wait(holds=lambda found: found["actors"]["W1/PM1"]["state"] == "down")
    module_of(new).coils = {1}
    move()
    until(lambda: not module_of(new).coils)
    live.remote.reset("W1")
    live.wait(state="INITIALISING")


@pytest.mark.meets("S1")
def test_a_reset_does_not_get_round_a_clash_that_showed_while_the_actor_was_down(
    start, name_server
):
    port = free_port()
    file = two_points(port, "io1.test", inputs=stations.LEFT_AND_RIGHT)
    name_server.is_up.clear()
    with serving(parse(two_points(port))):
        live = start(file.replace("lease = 1", "lease = 1\nmax_restarts = 0"), wait=False)
        live.connect()
        live.remote.kill("W1/PM1")
        live.wait(holds=lambda found: found["actors"]["W1/PM1"]["state"] == "down")
        name_server.is_up.set()
        live.wait("W2", lambda found: "is used by" in found["reason"])
        live.remote.reset("W1")
        live.wait(holds=lambda found: "is used by" in (found["reason"] or ""), position="unknown")
        live.stop()


@pytest.mark.meets("S5")
def test_a_change_of_wiring_is_no_cycle_of_the_supply(start):
    file = one_machine()
    typo = file.replace("inputs = { left = 0,", "inputs = { operating_voltage = 9, left = 0,")
    with serving(parse(file)), start(file) as live:
        live.remote.kill("W1/PM1")
        reason = live.wait(state="FALLBACK_MODE")["reason"].partition(";")[0]
        apply(live, typo)
        live.wait(state="NO_OPERATING_VOLTAGE")
        apply(live, file)
        live.wait(state="FALLBACK_MODE", reason=reason)


@pytest.mark.meets("S3", "S5")
@pytest.mark.parametrize("fault", ["node killed", "module silent", None])
def test_a_stop_clears_the_latch_only_once_the_motors_of_other_nodes_are_off(config, state, fault):
    path = config(file := one_machine(node="io1"))
    with serving(parse(file)) as field, LiveProcess(path, state, "--node", "main") as main:
        until(lambda: running_pid(state, "main"))
        with LiveProcess(path, state, "--node", "io1") as io1:
            stall_in_mid_throw(main, field)
            if fault == "node killed":
                io1.end(signal.SIGKILL)
                main.wait(state="FALLBACK_MODE")
            module_of(field).faults.silent = fault == "module silent"
            code = main.end(signal.SIGTERM).code
            latched = [each.point for each in read_latches(state).latches if each.node == "main"]
            assert (module_of(field).coils, code, latched) == (
                ({1}, 1, ["W1"]) if fault else (set(), 0, [])
            )


@pytest.mark.meets("S3")
def test_a_node_that_cannot_start_on_a_full_disk_still_switches_its_motor_off(config, state):
    path = config(file := one_machine())
    with serving(parse(file)) as field, LiveProcess(path, state, stderr=subprocess.PIPE) as live:
        stall_in_mid_throw(live, field)
        resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (0, 0))
        os.kill(running_pid(state, "main"), signal.SIGKILL)
        until(lambda: not module_of(field).coils)
        live.process.terminate()
        live.process.communicate(timeout=3 * PATIENCE)


@pytest.mark.meets("S3")
def test_a_stop_fails_if_a_coil_reads_on_and_cannot_be_written(config, state):
    path = config(file := one_machine())
    with serving(parse(file)) as field:
        module, seen = module_of(field), []
        answer, module.coils = module.answer, {1}

        def refuse_writes(request, now):
            seen.append(request.function)
            return ExceptionCode.FAILURE if request.is_write else answer(request, now)

        module.answer = refuse_writes
        with LiveProcess(path, state, "--node", "main") as live:
            until(lambda: seen.count(Function.READ_COILS) > 3)
            assert live.end(signal.SIGTERM).code == 1
