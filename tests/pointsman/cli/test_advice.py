"""What the commands say to someone who has mistyped, or asks for help."""

import logging
import pwd
import re
from pathlib import Path

import pytest

from pointsman.lab.field.standalone import StandaloneField
from pointsman.operation.faults import MACHINE_FAULTS, POINT_FAULTS
from supervisor.config.loading import load
from supervisor.config.reading import suggest
from supervisor.storage.folder import state_folder
from tests.live import LiveProcess, station

ROOT = Path(__file__).parents[3]
POINTS = [f"W {number}" for number in range(1, 41)]
MACHINES = [f"{point}/PM{number}" for point in POINTS for number in (1, 2)]


@pytest.mark.parametrize(
    ("word", "known", "remedy"),
    [
        ("W 2", MACHINES, 'Did you mean "W 2/PM1" or "W 2/PM2"?'),
        ("W 2/PM3", MACHINES, 'Did you mean "W 2/PM1" or "W 2/PM2"?'),
        ("W 2/PM2", ["W 2/A", "W 22/PM2"], 'Did you mean "W 2/A"?'),
        ("w2/pm1", MACHINES, 'Did you mean "W 2/PM1"?'),
        ("W02", POINTS, 'Did you mean "W 2"?'),
        ("W 41", POINTS, 'Did you mean "W 1" or "W 4"?'),
        ("PM2", MACHINES[:8], "Choose from: W 1/PM2, W 2/PM2, W 3/PM2, W 4/PM2"),
        ("x", ["a", "b"], "Choose from: a, b"),
    ],
)
def test_a_suggestion_keeps_to_the_point_that_was_named(word, known, remedy):
    assert suggest(word, known) == remedy


@pytest.mark.parametrize(
    "command",
    [
        "move W1 right",
        "move W1=right",
        "reset W1",
        "status W1",
        "kill W1/PM1",
        "fault W1/PM1 trail",
        "conform W1",
        "probe W1",
        "log W1",
    ],
)
def test_a_forgotten_file_is_what_gets_the_blame(cli, config, monkeypatch, command):
    monkeypatch.chdir(config(station()).parent)
    code, _, err = cli(*command.split())
    assert code == 2
    assert err.endswith("no such file. Name the station file first, such as station.toml\n")


@pytest.mark.parametrize("command", ["status", "check", "run", "keys", "log", "apply", "field"])
@pytest.mark.parametrize("name", ["station", "staton.toml"])
def test_a_file_with_a_near_name_is_suggested(cli, config, monkeypatch, command, name):
    monkeypatch.chdir(config(station()).parent)
    code, _, err = cli(command, name)
    assert code == 2
    assert err.endswith('no such file. Did you mean "station.toml"?\n')


def test_help_is_a_command(cli):
    assert cli("help") == cli("--help")
    assert cli("help", "move") == cli("move", "--help")
    assert cli("help", "mvoe").err == 'pointsman: unknown command "mvoe". Did you mean "move"?\n'


def test_the_help_lists_every_kind_and_example(cli):
    table = (ROOT / "docs/chaos.md").read_text().split("## The faults")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (.+?) \|", table, re.MULTILINE)[1:]
    expected = {
        "chaos": [kind for row in rows for kind in row.split(", ")],
        "fault": [*MACHINE_FAULTS, *POINT_FAULTS],
        "init": [path.stem for path in ROOT.glob("configs/*.toml")],
    }
    for command, words in expected.items():
        text = re.sub(r"-\n +", "-", cli("help", command).out)
        assert len(words) > 5
        assert [word for word in words if word not in text] == []
        assert f"Examples:\n    pointsman {command}" in text


def test_field_has_help(caplog):
    field = StandaloneField(load(ROOT / "configs/wago.toml"), 1)
    with caplog.at_level(logging.INFO, "pointsman"):
        field.obey("help\n")
        field.obey("trail\n")
    for words in ("obstruct", "silent", *field.machines, "Try `help`"):
        assert words in caplog.text


def test_a_renamed_folder_is_noticed_by_either_name(cli, tmp_path, monkeypatch):
    monkeypatch.delenv("POINTSMAN_STATE_DIR")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "states"))
    old = tmp_path / "old/station.toml"
    old.parent.mkdir()
    old.write_text(station())
    twin = tmp_path / "station.toml"
    twin.write_text(station())
    state = state_folder(old)
    with LiveProcess(old, state) as live:
        live.wait(state="INITIALISING")
        assert "still running" not in cli("status", twin).err
        new = old.parent.rename(tmp_path / "new") / old.name
        for arguments in (("status", new), ("reset", new, "W1"), ("status", old)):
            code, _, err = cli(*arguments)
            assert code != 0
            assert f"still running that was started as {old}" in err
            assert f"POINTSMAN_STATE_DIR={state}" in err
        monkeypatch.setenv("POINTSMAN_STATE_DIR", str(state))
        assert cli("status", new, "--check").code == 0


@pytest.mark.parametrize("command", ["run", "status", "keys", "log", "installed"])
def test_without_a_home_folder_the_variable_is_named(cli, config, monkeypatch, command):
    def unknown_user(number):
        raise KeyError(number)

    for name in ("POINTSMAN_STATE_DIR", "XDG_STATE_HOME", "HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(pwd, "getpwuid", unknown_user)
    code, _, err = cli(command, config(station()))
    assert code == 1
    assert "no home folder" in err
    assert "POINTSMAN_STATE_DIR" in err
