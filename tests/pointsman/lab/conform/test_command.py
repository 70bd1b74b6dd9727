import functools
import io
import json
import re
import signal
import subprocess
import sys
from collections import Counter

import pytest

from pointsman.lab.conform import run
from tests.live import PATIENCE, POINTSMAN, station, until
from tests.pointsman.lab.conform.fake import FakePoint


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def _brisk(monkeypatch):
    monkeypatch.setattr(
        run, "Tolerances", functools.partial(run.Tolerances, quiet=0.01, report=60, start=60)
    )


@pytest.fixture
def fake():
    with FakePoint() as point:
        yield point


def test_one_scenario_gives_json_and_both_reports(cli, config, fake, tmp_path):
    xml, page = tmp_path / "r.xml", tmp_path / "r.html"
    options = ("--only", "SD 2.1.6", "--json", "--junit", xml, "--html", page)
    code, out, err = cli("conform", config(fake.station()), "W1", *options)
    report = json.loads(out)
    assert (code, report["passed"], report["failed"], report["not_run"]) == (0, 1, 0, 26)
    (result,) = (each for each in report["results"] if each["result"] == "pass")
    texts = [event["text"] for event in result["events"]]
    assert (result["id"], texts) == ("SD 2.1.6", ["Cd_Move_Point left", "Msg_Point_Position left"])
    assert "not known to be simulated" in err
    assert "<testsuite " in xml.read_text()
    assert "<svg" in page.read_text()


def test_a_failure_is_exit_1_and_shows_the_telegrams(cli, config):
    with FakePoint("takes any version") as fake:
        code, out, err = cli("conform", config(fake.station()), "W1", "--only", "pdi2")
    assert code == 1
    assert "Msg_PDI_Version_Check 1 matches   <-- not allowed" in out
    assert err.endswith("pointsman: W1 fails PDI 2\n")
    assert "warning" not in err


@pytest.mark.parametrize(
    ("typed", "options", "code", "commands"),
    [("n\n", [], 1, 0), ("", [], 1, 0), ("y\n", [], 0, 1), ("", ["--yes"], 0, 1)],
)
def test_a_terminal_is_asked_first(cli, config, fake, monkeypatch, typed, options, code, commands):
    monkeypatch.setattr(sys, "stdin", Terminal(typed))
    outcome = cli("conform", config(fake.station()), "W1", "--only", "2.1.6", *options)
    assert (outcome.code, fake.commands) == (code, commands)
    assert "warning" in outcome.err
    assert ("Move W1?" in outcome.err) == (not options)


def test_no_connection_is_exit_1_and_an_error_in_junit(cli, config, monkeypatch, tmp_path):
    monkeypatch.setattr(run, "Tolerances", functools.partial(run.Tolerances, first_link=0.1))
    code, out, err = cli("conform", config(station()), "W1", "--junit", tmp_path / "r.xml")
    assert code == 1
    assert "0 passed, 0 failed, 27 not run" in out
    assert "no scenario could be run: no connection" in err
    assert 'errors="1"' in (tmp_path / "r.xml").read_text()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--html", "missing/r.html"], "no such file"),
        (["--junit", "."], "is a directory"),
        (["--junit", "station.toml"], "the station file"),
        (["--junit", "r", "--html", "r"], "the other report"),
        (["--only", "SD 9"], "unknown scenario"),
        (["--list", "--html", "r"], "cannot write a report"),
        (["--fault-command", ""], "is empty"),
        (["--fault-command", "true 'x"], "no closing quotation"),
        (["--fault-command", "./missing"], "not an executable program"),
        (["--fault-command", "true", "--assisted"], "either"),
    ],
)
def test_bad_usage_is_refused_before_anything_moves(
    cli, config, fake, monkeypatch, tmp_path, options, complaint
):
    monkeypatch.chdir(tmp_path)
    code, _, err = cli("conform", config(fake.station()), "W1", *options)
    assert (code, fake.commands) == (2, 0)
    assert complaint in err
    assert not (tmp_path / "r").exists()


def test_ctrl_c_clears_the_faults_and_reports_the_rest_as_not_run(start):
    live = start(station(lease=10))
    machines = live.simulated.values()
    command = [*POINTSMAN, "conform", live.path, "W1", "--only", "SD 2.2.4"]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            until(lambda: all(machine.blades.faults for machine in machines))
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
    assert [machine.blades.faults for machine in machines] == [set(), set()]
    assert process.returncode == 1
    assert "0 passed, 0 failed, 1 not run" in out
    assert err.endswith("interrupted\n")


def test_only_the_selected_scenarios_are_shown_and_the_reports_say_so(cli, config, fake, tmp_path):
    xml, page = tmp_path / "r.xml", tmp_path / "r.html"
    options = ("--only", "SD 2.1.6", "--junit", xml, "--html", page)
    out = cli("conform", config(fake.station()), "W1", *options).out
    for text in (out, xml.read_text(), page.read_text()):
        assert set(re.findall(r"(?:SD|PDI) \d[\d.]*", text)) == {"SD 2.1.6"}
        assert "1 of 27 scenarios" in text


def test_the_list_needs_no_file(cli):
    scenarios = json.loads(cli("conform", "--list", "--json").out)["scenarios"]
    assert Counter(each["baseline"] for each in scenarios) == {3: 27, 4: 39}
    assert cli("conform").code == 2


def test_the_list_for_a_point_says_what_applies_and_moves_nothing(cli, config, fake):
    code, out, _ = cli("conform", config(fake.station()), "W1", "--list")
    assert (code, fake.commands, len(out.splitlines())) == (0, 0, 1 + 27)
    assert re.search("SD 2.2.12 +Redrive +does not apply: DB has no redrive", out)
    assert re.search("SD 2.2.5 .* needs faults; times Eu.P.3263", out)
