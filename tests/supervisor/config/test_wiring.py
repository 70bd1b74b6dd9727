"""The keys of machines and modules: what they mean on the wire, and what is refused."""

import json

import pytest

from supervisor.config.checksums import css
from supervisor.config.errors import ConfigError
from supervisor.config.loading import load, machine_from, parse
from supervisor.config.module_profiles import built_in
from supervisor.config.warnings import warnings

HEAD = 'im = "DB"\ninterlocking = "IXL1"\n[points.W1]\nsci.listen = "127.0.0.1:7410"\n'
USUAL = {
    "driver": '"modbus"',
    "address": '"10.0.0.5"',
    "coils": "{ left = 0, right = 1 }",
    "inputs": "{ left = 0, right = 1 }",
}
RTU = {"protocol": '"rtu"', "address": None, "device": '"/dev/ttyS0"', "baud": "9600"}


def machine(name="PM1", **keys):
    lines = (f"{key} = {value}\n" for key, value in (USUAL | keys).items() if value)
    return f"[points.W1.machines.{name}]\n{''.join(lines)}"


def checksum(**keys):
    return css(parse(HEAD + machine(**keys)).points["W1"]).hex()


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("10.0.0.5", "10.0.0.5:502"),
        ("IO1", "io1:502"),
        ("::1", "[::1]:502"),
        ("[::1]", "[::1]:502"),
        ("io1:1502", "io1:1502"),
    ],
)
def test_the_port_is_502_unless_given(written, meant):
    assert checksum(address=f'"{written}"') == checksum(address=f'"{meant}"')


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        (
            {"coils": '{ left = "00001", right = "00002" }'},
            r'coils.left: "00001" can be read in two ways. Write 0 if .* from 1, or 1 if',
        ),
        (
            {"coils": "{ left = 00017, right = 00018 }"},
            "Write 16 if your manual counts from 1, or 17 if",
        ),
        ({"profile": '"adam-6000"', "inputs": '{ left = "0001", right = 2 }'}, "two ways"),
        (
            {"coils": "{ left = { input = 0 }, right = 1 }"},
            "left is input 0, which cannot be written",
        ),
        ({"coils": "{ left = { register = 0 }, right = 1 }"}, "left.bit: is missing"),
        ({"coils": "{ left = { coil = 0, bit = 1 }, right = 1 }"}, "only for a register"),
        ({"coils": "{ left = { coil = 0, register = 1 }, right = 1 }"}, "exactly one of"),
        ({"coils": "{ left = { coil = 1 }, right = 1 }"}, "1 is used twice"),
        (
            {"inputs": "{ left = { coil = 1 }, right = 1 }"},
            "inputs: coil 1 of unit 1 .* is used by",
        ),
        (
            {"watchdog": "{ arm = [{ coil = 1, value = true }] }"},
            "writes coil 1, which drives the motor",
        ),
        ({"watchdog": "{ arm = [{ coil = 9, value = 2 }] }"}, "0 or 1 for a coil"),
        ({"coils": None}, "coils: is missing.*drives = false"),
        ({"drives": "false"}, "has no outputs"),
        ({"drives": "false", "coils": None}, "no machine drives"),
        ({"start_delay": "12"}, "start_delay: leaves the motor no time within tmax"),
        ({"dead_time": "100"}, 'write 0.1 or "100 ms"'),
        ({"address": None}, "address: is missing"),
        ({"device": '"/dev/ttyS0"'}, 'Add protocol = "rtu"'),
        ({"baud": "9600"}, "has no baud"),
        (RTU | {"device": None}, "device: is missing"),
        (RTU | {"unit": "0"}, "from 1 to 247"),
        ({"profile": '"wago750"'}, 'Did you mean "wago-750"'),
        ({"profile": '"adam-6000"', "coils": "{ left = 16, right = 17 }"}, "count from 0 to 5"),
    ],
)
def test_wrong_keys_are_refused_with_their_cause(keys, complaint):
    with pytest.raises(ConfigError, match=complaint):
        parse(HEAD + machine(**keys))


def test_machines_on_one_line_must_agree_about_it():
    with pytest.raises(ConfigError, match=r"PM2\.baud: differs from that of W1/PM1"):
        parse(HEAD + machine(**RTU) + machine("PM2", **RTU | {"unit": "2", "baud": "19200"}))


def test_two_nodes_may_not_write_one_register():
    nodes = 'nodes.a.address = "127.0.0.1:1"\nnodes.b.address = "127.0.0.1:2"\n'
    first, second = (
        machine(
            f"PM{at}",
            node=f'"{node}"',
            inputs=f"{{ left = {at}, right = {at + 1} }}",
            coils=f"{{ left = {{ register = 9, bit = {at} }}, right = {at} }}",
        )
        for node, at in (("a", 0), ("b", 2))
    )
    with pytest.raises(ConfigError, match="also writes register 9"):
        parse(nodes + HEAD + first + second)


@pytest.mark.parametrize(("number", "meaning"), [(10001, "input = 0"), (40003, "register = 2")])
def test_a_number_that_looks_like_a_manuals_is_warned_of(number, meaning):
    found = warnings(parse(HEAD + machine(inputs=f"{{ left = {number}, right = 1 }}")))
    assert any(f"uses the number {number}" in each and each.endswith(meaning) for each in found)


def test_a_slow_line_is_warned_of_until_the_lease_is_as_it_says():
    file = HEAD + machine(**RTU) + machine("PM2", **RTU | {"unit": "2"})
    (found,) = [each for each in warnings(parse(file)) if "one cycle" in each]
    assert found.startswith("/dev/ttyS0 takes 108 ms for one cycle at 9600 baud")
    assert "It needs supervision.lease = 0.65," in found
    assert not [w for w in warnings(parse(f"supervision.lease = 0.65\n{file}")) if "cycle" in w]


def test_every_new_safety_key_changes_the_css_unless_it_has_its_default():
    assert (
        checksum(
            dead_time="0.1", debounce='"20 ms"', start_delay="0", drives="true", protocol='"tcp"'
        )
        == checksum()
    )
    changed = [checksum(**{key: "0.05"}) for key in ("dead_time", "debounce", "start_delay")]
    assert len({checksum(), checksum(protocol='"rtu-over-tcp"'), *changed}) == 5


def test_a_profile_counts_channels_and_the_machines_own_keys_override_it():
    assert checksum(profile='"ADAM-6000"', coils="{ left = 0, right = { coil = 3 } }") == checksum(
        coils="{ left = 16, right = { coil = 3 } }",
        inputs="{ left = { coil = 0 }, right = { coil = 1 } }",
    )
    own = "{ feed = [{ register = 1, value = 1 }] }"
    assert checksum(profile='"beckhoff-bk9000"', watchdog=own) == checksum(watchdog=own)
    assert checksum(profile='"waveshare"') == checksum(
        protocol='"rtu-over-tcp"', address='"10.0.0.5:4196"'
    )
    assert checksum(profile='"waveshare"', protocol='"tcp"') == checksum()
    assert checksum(profile='"waveshare"', **RTU) == checksum(**RTU)


def test_no_release_changes_what_a_profile_means():
    """It is part of the CSS, with which interlockings are configured."""
    assert {name: checksum(profile=f'"{name}"')[:8] for name in built_in()} == {
        "adam-6000": "e65918e3",
        "beckhoff-bk9000": "f6923b93",
        "moxa-e1200": "2fe37f3b",
        "wago-750": "2bd1be77",
        "wago-pfc": "9c647f94",
        "waveshare": "561e7046",
    }


def test_a_profile_of_ones_own_travels_with_the_stations_text(config, tmp_path):
    own = tmp_path / "radio.toml"
    own.write_text(
        "coils = { register = 9000, count = 32 }\ninputs = { register = 8000, count = 32 }\n"
    )
    path = config(HEAD + machine(profile='"radio.toml"', coils="{ left = 15, right = 16 }"))
    station = load(path)
    own.unlink()
    (found,) = parse(station.text).machines
    assert [str(bit) for _, bit in found.settings.outputs.values()] == [
        "bit 15 of register 9000",
        "bit 0 of register 9001",
    ]
    assert (
        machine_from(found.actor, found.node, found.table).settings.outputs
        == found.settings.outputs
    )
    with pytest.raises(ConfigError, match=r"PM1\.profile: there is no file .*radio\.toml"):
        load(path)
    own.write_text("coils = { register = 9000, cuont = 32 }")
    with pytest.raises(ConfigError, match=r'"radio.toml".coils.cuont: unknown key. Did you mean'):
        load(path)


def test_check_shows_the_wiring_as_it_goes_on_the_wire(config, cli):
    inputs = '{ left = 0, right = { register = 8000, bit = 4, address = "10.0.0.6" } }'
    path = config(HEAD + machine(profile='"wago-750"', inputs=inputs, inverted='["right"]'))
    out = " ".join(cli("check", path).out.split())
    assert "module unit 1 at 10.0.0.5:502 output left coil 512, functions 5 and 1" in out
    assert "unit 1 at 10.0.0.6:502 input right bit 4 of register 8000, function 3, inverted" in out
    found = json.loads(cli("check", path, "--json").out)["points"]["W1"]["machines"]["PM1"]
    assert (found["dead_time"], found["wiring"][1]["wire"]) == (0.1, "coil 513, functions 5 and 1")
