"""A pytest plugin that gives the mark `processes` to the tests that start one.

It follows the names that a test and its fixtures use, through the tests' own functions and classes.
What it cannot see is marked by hand, and a test that starts a process without the mark fails.
"""

import functools
import inspect
import subprocess
import sys
from multiprocessing.process import BaseProcess
from pathlib import Path

import pytest

_ROOT = Path(__file__).parent.parent
_FOLDERS = (str(_ROOT / "tests"), str(_ROOT / "examples"))
_STARTING_FIXTURES = {"pointsman_station", "pytester"}
_STARTING_COMMANDS = {"chaos", "demo", "run", "verify"}
"""As arguments of the fixture `cli`."""
_STARTING_NAMES = {
    "pointsman.lab.chaos.live.live_rig",
    "pointsman.operation.processes.ChildProcess",
    "pointsman.station.Station",
    "playwright.sync_api.sync_playwright",
}
_STARTING_EVENTS = {"subprocess.Popen", "os.fork", "os.forkpty", "os.posix_spawn", "os.system"}

_started = []
"""The ways in which a process has been started since the last report on a test."""


def pytest_configure():
    sys.addaudithook(_note_start)
    start = BaseProcess.start

    def start_noted(process):  # Python has no audit event for it
        _started.append("multiprocessing")
        start(process)

    BaseProcess.start = start_noted


def _note_start(event, arguments):
    if event in _STARTING_EVENTS:
        _started.append(event)


@pytest.hookimpl(tryfirst=True)  # before `-m` chooses
def pytest_collection_modifyitems(items):
    _started.clear()
    for item in items:
        fixtures = item._fixtureinfo.name2fixturedefs.values()
        functions = [item.function, *(each[-1].func for each in fixtures)]
        if _STARTING_FIXTURES & set(item.fixturenames) or any(map(_starts_process, functions)):
            item.add_marker(pytest.mark.processes)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if _started and report.passed and not item.get_closest_marker("processes"):
        report.outcome = "failed"
        report.longrepr = f"It started a process by {_started[0]}. Give it the mark `processes`."
    _started.clear()
    return report


@functools.cache
def _starts_process(function):
    seen = set()
    waiting = [function]
    while waiting:
        value = waiting.pop()
        if value is subprocess or (isinstance(value, str) and value in _STARTING_COMMANDS):
            return True
        if not (inspect.isfunction(value) or inspect.isclass(value)) or value in seen:
            continue
        if f"{value.__module__}.{value.__name__}" in _STARTING_NAMES:
            return True
        seen.add(value)
        waiting += _used_by(inspect.unwrap(value))
    return False


def _used_by(value):
    """Return the globals and constants of a function of the tests, or the methods of a class."""
    if inspect.isclass(value):
        return [*vars(value).values(), *value.__bases__]
    if not inspect.isfunction(value) or not value.__code__.co_filename.startswith(_FOLDERS):
        return []
    codes = _with_inner(value.__code__)
    names = {name for code in codes for name in code.co_names}
    used = [value.__globals__.get(name) for name in names]
    if "cli" in value.__code__.co_varnames + value.__code__.co_cellvars:
        used += [constant for code in codes for constant in code.co_consts]
    if {"pointsman", "Station"} <= names:
        used.append(sys.modules["pointsman"].Station)
    return used


def _with_inner(code):
    inner = filter(inspect.iscode, code.co_consts)
    return [code, *(each for function in inner for each in _with_inner(function))]
