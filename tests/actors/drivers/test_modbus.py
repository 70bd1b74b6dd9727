"""The driver against a real server, and against one that answers wrongly."""

import contextlib
import itertools
import select
import signal
import socket
import threading
from types import SimpleNamespace

import pytest

from actors.drivers.interface import DriverError, Inputs
from actors.drivers.modbus import ModbusDriver
from supervisor.config.loading import parse
from supervisor.config.reading import ConfigError
from tests.live import LEFT, MOVE_RIGHT, NO_END_POSITION, RIGHT, LiveProcess, free_port, until
from tests.modules import serving
from transport import clock
from transport.telegrams import Side

WATCHDOG = """watchdog.arm = [{ register = 7, value = 1 }]
watchdog.verify = [{ register = 9, value = 2 }]
watchdog.feed = [{ register = 8, value = 1 }, { register = 8, value = 2 }]
watchdog.interval = 0.01"""


def text(extra="", second="coils = { left = 18, right = 19 }", timeout=5):
    module = f'driver = "modbus"\naddress = "127.0.0.1:{free_port()}"\ntimeout = {timeout}'
    return f"""im = "DB"
interlocking = "IXL1"
supervision.lease = 10
points.W1.sci.listen = "127.0.0.1:{free_port()}"
[points.W1.machines.PM1]
{module}
coils = {{ left = 0, right = 1 }}
inputs = {{ left = 0, right = 1, trailed = 2, drive_voltage = 3, operating_voltage = 17 }}
{extra}
[points.W1.machines.PM2]
{module}
{second}
inputs = {{ left = 8, right = 9 }}
{extra if "watchdog" in extra else ""}
"""


@pytest.fixture
def wired():
    """Gives the field, its module, and a way to open the driver of either machine."""
    with contextlib.ExitStack() as stack:

        def wire(extra="", **options):
            station = parse(text(extra, **options))
            field = stack.enter_context(serving(station))

            def open_driver(index=0):
                driver = ModbusDriver(station.points["W1"].machines[index].settings)
                return stack.enter_context(contextlib.closing(driver))

            return field, next(iter(field.modules.values())), open_driver

        yield wire


@pytest.mark.meets("S3", "S5")
def test_outputs_go_off_first_and_one_direction_before_the_other(wired):
    _, module, open_driver = wired()
    module.coils = {1, 18}
    states = []
    write = module.write_coil
    module.write_coil = lambda *call: (write(*call), states.append(module.coils - {18}))[0]
    driver = open_driver()
    for side in (Side.LEFT, Side.RIGHT, None):
        driver.drive(side)
    assert states == [{1}, set(), {0}, set(), {1}, set()]
    assert module.coils == {18}


@pytest.mark.parametrize("inverted", ["[]", '["Trailed", "left", "operating_voltage"]'])
def test_every_input_is_read(wired, inverted):
    field, module, open_driver = wired(f"inverted = {inverted}")
    driver = open_driver()
    assert driver.read() == Inputs(True, False, False, True, True)
    for fault in ("trail", "no-voltage", "power-off"):
        field.fault("W1/PM1", fault)
    assert driver.read() == Inputs(False, False, True, False, False)
    assert module.inputs(clock.now()) == ({8} if inverted == "[]" else {0, 8, 17}) | (
        {2} if inverted == "[]" else set()
    )


@pytest.mark.parametrize(("coils", "word"), [(set(), "off"), ({0, 1}, "on")])
def test_a_coil_that_changes_unbidden_is_an_error(wired, coils, word):
    _, module, open_driver = wired()
    driver = open_driver()
    driver.drive(Side.RIGHT)
    module.coils = coils
    with pytest.raises(DriverError, match=f"is {word} unbidden"):
        driver.read()


def test_after_a_silence_every_machine_of_the_module_must_start_afresh(wired):
    _, module, open_driver = wired(timeout=0.3)
    first, second = open_driver(0), open_driver(1)
    second.drive(Side.RIGHT)
    module.silent = True
    with pytest.raises(DriverError, match=r"no valid answer within 0\.3 s"):
        first.read()
    module.silent = False
    with pytest.raises(DriverError):
        second.read()
    open_driver(1).drive(None)
    assert module.coils == set()


@pytest.mark.meets("S2")
def test_an_order_that_went_stale_while_it_waited_for_its_turn_is_not_written(wired):
    _, module, open_driver = wired()
    driver = open_driver()
    driver.permitted = lambda: False
    driver.drive(Side.RIGHT)
    assert (module.coils, driver.read().left) == (set(), True)


def test_machines_of_one_module_share_a_sample_but_never_one_from_before_their_write(
    wired, monkeypatch
):
    _, module, open_driver = wired()
    first, second = open_driver(0), open_driver(1)
    asked, inputs, time = [], module.inputs, itertools.count(1000.001, 1e-6)
    module.inputs = lambda now: (asked.append(now), inputs(now))[1]
    for name in ("modbus", "modbus_module"):
        monkeypatch.setattr(
            f"actors.drivers.{name}.time", SimpleNamespace(monotonic=lambda: next(time))
        )
    for beat in (1, 2):
        time = itertools.count(1000.001 + beat, 1e-6)
        asked.clear()
        assert first.read().left
        assert second.read().left
    assert len(asked) == 1
    second.drive(None)
    second.read()
    assert len(asked) == 2


def test_a_stop_keeps_trying_to_switch_off_and_fails_if_it_cannot(config, state):
    file = text(timeout=0.3)
    with serving(parse(file)) as field, LiveProcess(config(file), state, "--node", "main") as live:
        live.connect()
        field.fault("W1/PM1", "silent")
        outcome = live.end(signal.SIGTERM)
    assert outcome.code == 1
    assert "could not confirm that the outputs of W1/PM1, W1/PM2 are off" in outcome.err
    assert (state / "nodes/main.json").exists()


def test_a_closed_driver_cannot_switch_on_a_module_that_another_holds(wired):
    _, module, open_driver = wired()
    driver, _ = open_driver(0), open_driver(1)
    driver.drive(None)
    driver.close()
    with pytest.raises(DriverError, match="closed"):
        driver.drive(Side.RIGHT)
    assert module.coils == set()


@pytest.mark.meets("S4")
def test_the_watchdog_is_armed_and_fed_and_armed_again_after_it_expired(wired):
    _, module, open_driver = wired(WATCHDOG)
    for _ in range(2):
        driver = open_driver()
        driver.drive(None)
        for value in (1, 2):
            until(lambda: driver.read() and module.registers[8] == value)  # noqa: B023
        driver.drive(Side.RIGHT)
        assert module.coils == {1}
        until(lambda: not module.coils)
        with pytest.raises(DriverError):
            driver.read()
        driver.close()


@pytest.mark.meets("S6")
def test_a_watchdog_that_expired_while_the_node_was_frozen_is_armed_again(wired):
    _, module, open_driver = wired(WATCHDOG)
    driver = open_driver()
    driver.drive(None)
    driver.read()
    module.coils = {30}
    until(lambda: not module.coils)
    driver.read()
    driver.drive(Side.RIGHT)
    assert module.coils == {1}


def test_a_watchdog_that_does_not_arm_is_an_error(wired):
    _, module, open_driver = wired(WATCHDOG)
    module.write_register = lambda *_: None
    with pytest.raises(DriverError, match=r"not armed|wrong reply"):
        open_driver().read()


@pytest.mark.parametrize(
    ("call", "reply", "complaint"),
    [
        ("drive", "85 04", "refuses function 5"),
        ("drive", "05 00 00 ff 00", "wrong reply"),  # the echo says "on"
        ("drive", "05 00 07 00 00", "wrong reply"),  # another coil
        ("drive", "06 00 00 00 00", "wrong reply"),  # another function
        ("read", "02 01 00", "wrong reply"),  # another function, and then too few bits
        ("read", "01 00", "wrong reply|no valid answer"),
    ],
)
def test_a_wrong_reply_is_an_error(call, reply, complaint):
    settings = parse(text(timeout=0.5)).points["W1"].machines[0].settings
    body = bytes.fromhex(reply)

    def answer(server):
        with server.accept()[0] as connection, contextlib.suppress(OSError):
            while request := connection.recv(256):
                connection.send(request[:4] + bytes([0, len(body) + 1, 1]) + body)

    with socket.create_server(settings.address) as server:
        thread = threading.Thread(target=answer, args=(server,))
        thread.start()
        with (
            contextlib.closing(ModbusDriver(settings)) as driver,
            pytest.raises(DriverError, match=complaint),
        ):
            driver.drive(None) if call == "drive" else driver.read()
        thread.join()


def test_a_reply_in_parts_gets_one_timeout_for_all_of_them(monkeypatch):
    """The clock is the test's: it passes the deadline while the first part is on its way."""
    settings = parse(text(timeout=5)).points["W1"].machines[0].settings
    now, gave_up = [0.0], []
    monkeypatch.setattr(
        "actors.drivers.modbus_module.time", SimpleNamespace(monotonic=lambda: now[0])
    )

    def answer(server):
        with server.accept()[0] as connection:
            request = connection.recv(256)
            now[0] += 5
            connection.send(request[:4])
            gave_up.extend(select.select([connection], [], [], 4)[0])

    with socket.create_server(settings.address) as server:
        thread = threading.Thread(target=answer, args=(server,))
        thread.start()
        with (
            contextlib.closing(ModbusDriver(settings)) as driver,
            pytest.raises(DriverError, match="no valid answer"),
        ):
            driver.drive(None)
        thread.join()
    assert gave_up


@pytest.mark.meets("S1", "S4")
def test_a_point_waits_for_its_module_is_thrown_and_falls_back_when_it_goes_silent(start):
    file = text(timeout=1)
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
