"""Baseline 4 on real sockets: the bytes, the API, the commands and the station file."""

import io
import json

import pytest

import pointsman
from supervisor.config.changes import describe_changes
from supervisor.config.checksums import css
from supervisor.config.loading import parse
from tests.live import (
    INITIALISATION_COMPLETED,
    INITIALISATION_REQUEST,
    MOVE_RIGHT,
    PATIENCE,
    START_INITIALISATION,
    VERSION_CHECK,
    VERSION_MATCHES,
    station,
    telegram,
    until,
)

LEFT = "40 0b 00 | 02 ff"


def text_of(keys="", sci="", last="", top="baseline = 4", **options):
    text = station(sci=sci, **options).replace("tmax", f"{keys}\ntmax")
    return f"{top}\n{text}{last}\n"


def test_generic_telegrams_bear_the_technical_identifier(start):
    wire = start(text_of('technical_id = "T17"')).link()
    for command in (VERSION_CHECK, INITIALISATION_REQUEST):
        wire.send(command, receiver="T17")
    due = [VERSION_MATCHES, START_INITIALISATION, LEFT, INITIALISATION_COMPLETED]
    for spelling in due:
        assert wire.receive() == telegram(spelling, "W1" if spelling == LEFT else "T17", "IXL1")


@pytest.mark.parametrize("size", [1, 42, 129, 1024])
def test_a_telegram_of_a_wrong_length_resets_the_connection_and_keeps_the_link(start, size):
    wire = start(text_of()).connect(position=LEFT)
    wire.socket.sendall(size.to_bytes(2, "little") + bytes(size))
    wire.expect("40 2b 00 | 02")
    wire.establish(LEFT)


@pytest.mark.meets("SCI.271", "S4")
def test_a_killed_machine_is_told_and_a_killed_sci_actor_ends_the_link(start):
    live = start(text_of())
    wire = live.connect(position=LEFT)
    live.fault_all("obstruct")
    wire.send(MOVE_RIGHT)
    wire.expect("40 0b 00 | 03 ff")
    live.remote.kill("W1/PM2")
    wire.expect("40 2a 00 |")
    live.wait_motors(None, None)
    live.wait_restarts("W1/PM2", 1)
    assert live.status()["connection"] == "SUSPENDED"
    live.remote.kill("W1/sci")
    wire.expect_end()


def test_the_api_closes_releases_and_resets(config):
    text = text_of("observe_ability = true", "maintenance_pause = 1", "crucial = false")
    with pointsman.Station(config(text)) as running:
        link = running.interlocking("W1")
        link.move("left")  # no answer is due
        link.move("right")
        running.fault("W1/PM2", "trail")
        link.wait_position("trailed", PATIENCE)
        assert (link.position, link.degraded_position) == ("unintended", "right")
        running.fault("W1/PM1", "no-voltage")
        until(lambda: link.able_to_move is False)
        with pytest.raises(pointsman.OperationError, match="unable to move"):
            link.move("left")
        running.wait("W1", position="unintended", degraded_position="right", able_to_move=False)
        link.close_pdi()
        running.wait("W1", substate="WAITING_FOR_PDI_OR_MAINTENANCE", baseline=4)
        link.open_pdi()
        link.wait_connected(PATIENCE)
        link.release()
        assert (link.position, link.trouble) == ("unknown", "released for maintenance")
        link.wait_connected(PATIENCE)
        link._shell.link.send(b"noise")
        until(lambda: "IMPERMISSIBLE" in (link.trouble or ""))
        link.reset()
        link.wait_connected(PATIENCE)
    assert running.log.count("link from") == 1


def test_a_script_closes_and_releases_and_baseline_3_refuses_to(cli, start, monkeypatch):
    live = start(text_of(top="", points=("W1", "W2")).replace("\ntmax", "baseline = 4\ntmax", 1))
    script = "W1 right\nclose W1\nopen W1\nW1 left\nreset W1\nrelease W1\nW2 right\nrelease W2\n"
    monkeypatch.setattr("sys.stdin", io.StringIO(script))
    code, _, err = cli("interlocking", live.path)
    assert (code, "line 8: W2 has Baseline 3" in err) == (2, True)
    monkeypatch.setattr("sys.stdin", io.StringIO(script.removesuffix("release W2\n")))
    code, out, _ = cli("interlocking", live.path)
    assert code == 0
    for text in ("Cd_Close_PDI normal close", "Cd_Release_PDI_for_Maintenance"):
        assert f"W1 <--  {text}" in out
    live.wait(reason="released for maintenance", position="left")
    assert "WAITING_FOR_NO_MAINTENANCE_TIMEOUT" in cli("status", live.path).out


def test_a_command_can_expect_another_makers_checksum(cli, start):
    live = start(text_of(sci="checksum = true"))
    checksum = css(live.config.points["W1"])[:16]
    assert cli("move", live.path, "W1", "left", "--checksum", checksum.hex(":").upper()).code == 0
    assert cli("move", live.path, "W1", "left", "--checksum", "abc").code == 2
    code, _, err = cli("move", live.path, "W1", "right", "--checksum", "0x00")
    assert (code, f"checksum is {checksum.hex()}, and 00 is expected" in err) == (1, True)


OPTIONS = [
    {"keys": "unintended_position = false"},
    {"keys": "redrive = true"},
    {"keys": "observe_ability = true"},
    {"keys": "common_drive = true"},
    {"sci": 'padding = "nul"'},
    {"sci": "maintenance_pause = 3"},
    {"last": "crucial = false"},
]


@pytest.mark.parametrize("option", OPTIONS, ids=str)
def test_an_option_needs_baseline_4_changes_the_css_and_is_named_by_apply(cli, config, option):
    key = next(iter(option.values())).split()[0]
    code, _, err = cli("check", config(text_of(top="", **option)))
    assert (code, f"{key}: is for Baseline 4" in err) == (2, True)
    plain, changed = (parse(text_of(**each)) for each in ({}, option))
    assert css(plain.points["W1"]) != css(changed.points["W1"])
    (change,) = (each for each in describe_changes(plain, changed) if "listen" not in each)
    assert f".{key}: " in change


def test_keys_that_change_nothing_keep_the_css_of_baseline_3():
    same = 'technical_id = "W1"\nredrive = false\nbaseline = 3'
    texts = [text_of(top=""), text_of(same, last="crucial = true"), text_of()]
    texts.append(text_of('technical_id = "T"', top=""))
    plain, spelt_out, *others = (css(parse(each).points["W1"]) for each in texts)
    assert plain == spelt_out
    assert len({plain, *others}) == 3


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (text_of(top="baseline = 5"), "baseline: must be"),
        (text_of(sci="baseline = 4"), "sci.baseline: unknown key"),
        (text_of(sci="maintenance_pause = 31"), "from 1 to 30"),
        (text_of('technical_id = ""'), "technical_id: the identifier is empty"),
        (text_of('technical_id = "T"', points=("A", "B")), "the same technical identifier"),
        (text_of(last="crucial = false", machines=1), "no machine is crucial"),
    ],
    ids=range(6),
)
def test_a_mistake_is_named(cli, config, text, complaint):
    code, _, err = cli("check", config(text))
    assert (code, complaint in err) == (2, True), err


@pytest.mark.meets("PDI.76")
@pytest.mark.parametrize("version", [0, 1, 254, 255])
def test_check_warns_of_a_pdi_version_that_eulynx_does_not_allow(cli, config, version):
    text = text_of(sci=f"pdi_version = {version}", top="", lease=0.2)
    code, out, _ = cli("check", config(text), "--json")
    assert (code, len(json.loads(out)["warnings"])) == (0, version in (0, 255))


def test_check_warns_of_an_ability_that_is_observed_and_not_wired(cli, config):
    signals = "{ left = 0, right = 1 }"
    wiring = f'driver = "modbus"\naddress = "127.0.0.1"\ncoils = {signals}\ninputs = {signals}'
    text = text_of("observe_ability = true").replace('driver = "sim"\ntravel = 0.02', wiring, 1)
    assert "W1/PM1 has no input drive_voltage" in cli("check", config(text)).err
