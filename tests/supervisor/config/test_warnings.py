"""Files that are risky still load, and `check` says what can happen and what to do."""

import pytest

TOP = """im = "DB"
interlocking = "IXL1"
nodes = { main.address = "127.0.0.1:7400", io1.address = "127.0.0.1:7401" }
points.W1.sci.listen = "127.0.0.1:7410"
"""
WATCHDOG = "watchdog.feed = [{ register = 1, value = 1 }]"


def modbus(name="PM1", first=0, keys=WATCHDOG):
    wires = f"{{ left = {first}, right = {first + 1} }}"
    table = f'[points.W1.machines.{name}]\ndriver = "modbus"\naddress = "127.0.0.1:502"\n'
    return f"{table}coils = {wires}\ninputs = {wires}\n{keys}\n"


def gpio(keys):
    wiring = "outputs = { left = 5, right = 6 }\ninputs = { left = 20, right = 21 }"
    return f'[points.W1.machines.PM1]\ndriver = "gpio"\n{wiring}\n{keys}\n'


@pytest.mark.parametrize(
    ("machines", "warnings"),
    [
        (modbus(), []),
        (gpio("pulse = 9"), []),
        (gpio('pulse = 9\nbias = "pull-up"\ninverted = ["left", "right"]'), []),
        (gpio('pulse = 9\nbias = "none"\ninverted = ["left"]'), []),
        (modbus(keys=""), ["W1/PM1 has no `watchdog`: if its node dies or freezes in mid-throw"]),
        (modbus(keys="") + modbus("PM2", 2, ""), ["each of W1/PM1, W1/PM2 has no `watchdog`"]),
        (modbus(keys=f"{WATCHDOG}\ntimeout = 0.2"), ["in fallback. Set it to 0.1 or less"]),
        (
            modbus() + modbus("PM2", 2, f'{WATCHDOG}\nnode = "io1"'),
            ["unit 1 at 127.0.0.1:502 is used by two nodes, main and io1"],
        ),
        (modbus(keys=f'{WATCHDOG}\ninverted = ["left"]'), ['has "left" in `inverted`: a broken']),
        (gpio(""), ["W1/PM1 has no `pulse` line"]),
        (
            gpio('pulse = 9\nbias = "pull-up"\ninverted = ["left"]'),
            ['"pull-up" without "right" in `inverted`: a broken wire reads as that end position'],
        ),
        (
            gpio('pulse = 9\ninverted = ["left", "right"]'),
            ['"pull-down" with "left" in `inverted`', '"pull-down" with "right" in `inverted`'],
        ),
    ],
)
def test_check_warns_and_does_not_refuse(config, cli, machines, warnings):
    code, _, err = cli("check", config(TOP + machines))
    lines = err.splitlines()
    assert (code, len(lines)) == (0, len(warnings)), err
    for line, warning in zip(lines, warnings, strict=True):
        assert warning in line
