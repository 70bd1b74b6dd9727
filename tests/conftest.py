import contextlib
import functools
import gc
import os
import signal
import sys
from pathlib import Path

import pytest
import typer.main
from hypothesis import HealthCheck, settings

from pointsman.cli import main
from tests.bed import WORLDS
from tests.live import LiveNode, Outcome

settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")
gc.set_threshold(10_000)  # at the usual 700, collecting takes a tenth of the tests' own time
# Building every command's parser again would be two thirds of a call of `cli`.
typer.main.get_command = functools.cache(typer.main.get_command)


@pytest.fixture(scope="session", autouse=True)
def _away_from_the_users_state(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("POINTSMAN_STATE_DIR", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(scope="session", autouse=True)
def _children_hear_signals():
    """Under `nohup` or `&`, children would inherit an ignored signal. They inherit no handler."""
    for number in (signal.SIGHUP, signal.SIGINT):
        if signal.getsignal(number) is signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.fixture(autouse=True)
def _no_simulated_node_outlives_its_test():
    yield
    while WORLDS:
        WORLDS.pop().close()


@pytest.fixture
def vectors():
    if not (folder := os.environ.get("POINTSMAN_VECTORS")):
        pytest.skip("POINTSMAN_VECTORS does not name a folder of outside test data")
    return Path(folder)


@pytest.fixture
def state(tmp_path, monkeypatch):
    """A state folder of the test's own, which commands and child processes find."""
    monkeypatch.setenv("POINTSMAN_STATE_DIR", str(tmp_path / "state"))
    return tmp_path / "state"


@pytest.fixture
def config(tmp_path):
    """Writes the station file, and returns its path."""

    def write(text):
        path = tmp_path / "station.toml"
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def start(config, state):
    """Starts a station in this process, and stops it after the test."""
    with contextlib.ExitStack() as stack:

        def run(text, *, wait=True, **options):
            node = LiveNode(config(text), state, **options)
            stack.push(node)
            return node.__enter__() if wait else node

        yield run


@pytest.fixture
def cli(state, monkeypatch, capsys):
    """Runs a command in this process. What would be a traceback fails the test."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["pointsman", *map(str, arguments)])
        monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # typer replaces it
        with pytest.raises(SystemExit) as ended:
            main()
        return Outcome(ended.value.code, *capsys.readouterr())

    return run
