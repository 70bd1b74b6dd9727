import json
from pathlib import Path

import pytest

from supervisor.config.agreement import odd_points
from supervisor.config.loading import load, parse
from supervisor.config.lookalikes import lookalike_names

EXAMPLES = sorted((Path(__file__).parents[3] / "configs").glob("*.toml"))
CHANNELS = """[{ listen = "10.0.0.1:8888", peer = "10.0.0.9:9998" },
    { listen = "10.0.1.1:8888", peer = "10.0.1.9:9999" }]"""


def station(count=5, machines=("PM1",), **odd):
    """Points on RaSTA. A keyword gives the keys in which the point of that name differs."""
    text = 'im = "DB"\ninterlocking = "IXL1"\n'
    for number, name in enumerate(dict.fromkeys([*(f"W{n + 1}" for n in range(count)), *odd])):
        keys = {"sci.link": '"rasta"', "sci.id": 0x100 + number, "sci.peer_id": 0x60}
        keys |= {"sci.channels": CHANNELS} | odd.get(name, {})
        text += f'[points."{name}"]\n' + "".join(f"{k} = {v}\n" for k, v in keys.items())
        text += "".join(f'machines."{each}".driver = "sim"\n' for each in machines)
    return text


def test_check_shows_what_must_agree_with_the_interlocking(cli, config):
    path = config(station(1, W1={"sci.md4_initial": "[1, 2, 3, 0xAB]", "sci.t_h": 0.25}))
    out = cli("check", path).out
    assert "id 0x100 (256), peer_id 0x60 (96)" in out
    assert "listen 10.0.1.1:8888, peer 10.0.1.9:9999" in out
    assert "0x00000001 0x00000002 0x00000003 0x000000AB" in out
    assert "check_code a, safety_code 8" in out
    assert "t_max 1.8 s, t_h 0.25 s, t_seq 0.1 s" in out
    sci = json.loads(cli("check", path, "--json").out)["points"]["W1"]["sci"]
    assert (sci["id"], sci["peer_id"], sci["md4_initial"]) == (256, 96, [1, 2, 3, 0xAB])
    assert sci["channels"][0] == {"listen": "10.0.0.1:8888", "peer": "10.0.0.9:9998"}


@pytest.mark.parametrize(
    ("key", "value", "remark"),
    [
        ("sci.md4_initial", "[1, 2, 3, 4]", "md4_initial is 0x00000001 0x00000002"),
        ("sci.peer_id", "0x06", "peer_id is 0x6, and 4 other points have 0x60"),
        ("sci.check_code", '"b"', "check_code is b, and 4 other points have a"),
        ("sci.t_max", "2", "t_max is 2 s"),
        ("sci.pdi_version", "2", "pdi_version is 2"),
        ("sci.channels", CHANNELS.replace("0.0.9", "0.0.8"), "the peer's host is 10.0.0.8"),
        ("sci.channels", CHANNELS.replace("9998", "9989"), "the peer's address is 10.0.0.9:9989"),
        ("interlocking", '"IXL2"', 'interlocking is "IXL2"'),
    ],
)
def test_the_one_point_that_differs_gets_one_remark(key, value, remark, cli, config):
    code, _, err = cli("check", config(station(W3={key: value})))
    assert code == 0
    [line] = err.splitlines()
    assert f"W3: {remark}" in line


def test_two_slips_in_a_large_station_do_not_hide_each_other():
    text = station(40, W3={"sci.peer_id": 1}, W9={"sci.peer_id": 2})
    assert [each.split(":")[0] for each in odd_points(parse(text))] == ["W3", "W9"]


OTHER = {"interlocking": '"IXL2"', "sci.peer_id": 1}


@pytest.mark.parametrize(
    "text",
    [
        station(2, W2={"sci.t_max": 2}),
        station(W1={"sci.t_max": 2}, W2={"sci.t_max": 2}),
        station(W1=OTHER, W2=OTHER),
        station(W1={"tmax": 20}),
        station(W1={"sci.channels": CHANNELS.replace("8888", "8890").replace("999", "777")}),
    ],
    ids=["two points", "two groups", "two interlockings", "tmax", "ports of its own"],
)
def test_a_difference_that_may_well_be_meant_gets_no_remark(text):
    assert list(odd_points(parse(text))) == []


@pytest.mark.parametrize("name", ["w1", "W 1", "W1 ", "Wl", "WI", "W1O", "W\u00b9"])
def test_points_that_look_alike_get_a_remark(name):
    [remark] = lookalike_names(parse(station(10, **{name: {}})))
    assert f'"{name}"' in remark


@pytest.mark.parametrize("name", ["\u0420\u041c1", "\uff30M1", "pm1"])
def test_machines_that_look_alike_get_a_remark(name):
    [remark] = lookalike_names(parse(station(1, machines=("PM1", name))))
    assert remark.startswith("W1: the machines")
    assert json.dumps(name)[1:-1] in remark


def test_names_that_a_person_tells_apart_get_no_remark():
    names = ["WL", "W1a", "W1_1", "W1-1", "W01", "Süd", "Sud"]
    assert list(lookalike_names(parse(station(12, **{name: {} for name in names})))) == []


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_no_example_gets_a_remark(path):
    assert [*odd_points(load(path)), *lookalike_names(load(path))] == []
