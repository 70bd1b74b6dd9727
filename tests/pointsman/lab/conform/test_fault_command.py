import functools
import json
from pathlib import Path

import pytest

from pointsman.lab.conform import fault_command, run
from tests.live import until
from tests.pointsman.lab.conform.fake import FakePoint

pytestmark = pytest.mark.processes


class Rig(FakePoint):
    """Its detection is lost while the last line of the log says so."""

    def __init__(self, log, name):
        super().__init__(name=name)
        self.log = log
        log.touch()

    def _advance(self, elapsed, now):
        self._fault = "blind" if self.log.read_text().endswith("lose-detection\n") else None
        super()._advance(elapsed, now)


@pytest.fixture
def conform(cli, config, monkeypatch, tmp_path):
    """Runs with a shell script as the fault command. Gives the JSON and the calls."""
    monkeypatch.chdir(tmp_path)
    brisk = functools.partial(run.Tolerances, quiet=0.05, report=60, start=60)
    monkeypatch.setattr(run, "Tolerances", brisk)

    def perform(script, *only, name="W1"):
        Path("my rig").write_text(f'#!/bin/sh\necho "$2|$3" >> calls\n{script}\n')
        Path("my rig").chmod(0o700)
        options = ["--json", "--fault-command", "'./my rig' secret"]
        options += [f"--only={each}" for each in only]
        with Rig(tmp_path / "calls", name) as rig:
            out = cli("conform", config(rig.station()), name, *options).out
        return json.loads(out), Path("calls").read_text().splitlines()

    return perform


def selected(report):
    return [each["result"] for each in report["results"] if each["selected"]]


def test_the_command_makes_and_clears_faults_and_no_shell_reads_a_name(conform):
    name = "$(touch x);`y` &"
    report, calls = conform("echo noise", "2.2.5", name=name)
    assert calls == [f"{name}/PM2|lose-detection", f"{name}/PM2|clear"]
    assert not Path("x").exists()
    assert (selected(report), report["response_times"][0]["result"]) == (["pass"], "pass")
    assert (report["faults"], report["fault_program"]) == ("automatic", "./my rig")
    assert "secret" not in json.dumps(report)


def test_a_kind_that_is_not_offered_leaves_only_its_scenario_out(conform):
    script = "case $3 in trail|power-*) exit 77; esac"
    report, calls = conform(script, "1.3.1", "2.2.6", "2.2.7", "2.2.10")
    assert (selected(report), report["ok"]) == (["pass", "not run", "pass", "not run"], True)
    assert "W1|power-on" not in calls


def test_a_command_that_fails_ends_the_run_and_its_fault_is_cleared(conform):
    report, calls = conform('[ "$3" = clear ] || exit 3', "2.2.5", "2.2.7")
    assert report["reason"].endswith("for W1/PM2 lose-detection failed with exit code 3")
    assert (selected(report), calls[-1]) == (["not run", "not run"], "W1/PM2|clear")


@pytest.mark.parametrize("code", [1, 77])
def test_a_fault_that_cannot_be_cleared_is_reported(conform, code):
    report, _ = conform(f'[ "$3" != clear ] || exit {code}', "2.2.5")
    assert not report["ok"]
    assert "a fault may remain on W1/PM2" in report["reason"]


def test_a_command_that_hangs_is_killed_with_its_children(conform, monkeypatch):
    monkeypatch.setattr(fault_command, "TIME_LIMIT", 2)
    report, calls = conform('[ "$3" = clear ] || { sleep 600 & echo $! > child; wait; }', "2.2.5")
    assert report["reason"].endswith("lose-detection was killed after 2 s")
    assert calls[-1] == "W1/PM2|clear"
    until(lambda: has_ended(int(Path("child").read_text())))


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] == "Z"
    except OSError:
        return True


def test_a_name_that_looks_like_an_option_is_refused(cli, config):
    with FakePoint(name="-rf") as fake:
        outcome = cli("conform", "--fault-command", "true", "--", config(fake.station()), "-rf")
    assert (outcome.code, fake.commands) == (2, 0)
    assert "for an option" in outcome.err
