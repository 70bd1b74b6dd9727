"""The mark `processes`, tried on a suite of its own."""

import os
import subprocess
import sys
from pathlib import Path

SUITE = """
import multiprocessing
import os

import pytest


def test_alone():
    pass


def test_unmarked():
    os.system("true")


def test_unmarked_pool():
    multiprocessing.get_context("spawn").Pool(1).terminate()


@pytest.mark.processes
def test_marked():
    os.system("true")
"""


def test_a_test_that_starts_a_process_needs_the_mark(tmp_path):
    (tmp_path / "test_suite.py").write_text(SUITE)
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-p", "tests.processes"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parent.parent)},
        capture_output=True,
        text=True,
    )
    assert done.stdout.count("FAILED test_suite.py::test_unmarked") == 2
    assert "2 failed, 2 passed" in done.stdout


def start_nothing():
    return subprocess.PIPE


def test_the_mark_follows_the_functions_that_a_test_uses(request):
    start_nothing()
    assert request.node.get_closest_marker("processes")


def test_a_test_that_starts_none_has_no_mark(request, config):
    assert not request.node.get_closest_marker("processes")
