"""Against a fake line request: there is no hardware here. The settings are gpiod's own."""

import pytest

from actors.drivers.gpio.driver import GpioDriver
from actors.drivers.interface import DriverError
from actors.samples import Inputs
from supervisor.config.errors import ConfigError
from supervisor.config.loading import parse
from tests import stations
from tests.live import MOVE_RIGHT, until
from transport.sci.telegrams import Side

gpiod = pytest.importorskip("gpiod")
ON, OFF = gpiod.line.Value.ACTIVE, gpiod.line.Value.INACTIVE


def text(extra=""):
    machine = stations.gpio(inputs={"left": 20, "right": 21, "trailed": 22}, more=extra)
    return stations.head(supervision="max_restarts = 0") + stations.point("W1", machine)


def settings(extra=""):
    return parse(text(extra)).points["W1"].machines[0].settings


class Lines:
    def __init__(self):
        self.high, self.history, self.released = set(), [], False
        self.requests = []

    def request(self, chip, config, consumer):
        self.config, self.released = config, False
        self.requests.append(sorted(line for lines in config for line in lines))
        return self

    def set_values(self, values):
        for line, value in values.items():
            (self.high.add if value is ON else self.high.discard)(line)
            self.history.append(set(self.high))

    def get_values(self, lines):
        return [ON if line in self.high else OFF for line in lines]

    def release(self):
        self.released = True


@pytest.fixture
def lines(monkeypatch):
    fake = Lines()
    monkeypatch.setattr(gpiod, "request_lines", fake.request)
    return fake


def test_outputs_start_inactive_never_overlap_and_are_off_before_release(lines):
    driver = GpioDriver(settings("active_low = true"))
    assert (lines.config[5, 6].output_value, lines.config[5, 6].active_low) == (OFF, True)
    for side, high in ((Side.LEFT, {5}), (Side.RIGHT, {6}), (Side.LEFT, {5})):
        driver.drive(side)
        assert lines.high == high
    driver.close()
    assert {5, 6} not in lines.history
    assert (lines.high, lines.released) == (set(), True)
    with pytest.raises(DriverError):
        driver.drive(Side.LEFT)


def test_each_read_samples_the_contacts_and_pulses_the_watchdog_relay(lines):
    driver = GpioDriver(settings('pulse = 9\ninverted = ["trailed"]'))
    lines.high = {21, 22}
    for pulse in (True, False, True):
        assert driver.read() == Inputs(left=False, right=True, trailed=False)
        assert (9 in lines.high) is pulse


def test_a_missing_chip_is_named(tmp_path):
    with pytest.raises(DriverError, match="gpiochip9: no such file"):
        GpioDriver(settings(f'chip = "{tmp_path}/gpiochip9"'))


def test_a_line_cannot_serve_twice():
    with pytest.raises(ConfigError, match=r"PM1\.pulse: line 20 is used twice"):
        settings("pulse = 20")


@pytest.mark.meets("S3")
def test_the_lines_stay_requested_and_off_while_their_actor_is_down(lines, start):
    lines.high = {20}
    live = start(text())
    live.connect().send(MOVE_RIGHT)
    until(lambda: 6 in lines.high)
    live.remote.kill("W1/PM1")
    live.wait(holds=lambda status: status["actors"]["W1/PM1"]["state"] == "down")
    assert (lines.high, lines.released, len(lines.requests)) == ({20}, False, 1)
    lines.high = {5, 20}
    until(lambda: lines.high == {20})


@pytest.mark.meets("S3")
def test_an_output_that_apply_has_freed_is_let_go_once_it_is_off(lines, start, config, cli):
    lines.high = {20}
    live = start(file := text())
    assert cli("apply", config(file.replace("left = 5", "left = 7"))).code == 0
    live.connect()
    assert (lines.requests[-1], lines.high) == ([6, 7, 20, 21, 22], {20})
