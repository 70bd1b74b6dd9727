"""The top-level names are common ones. supervisord, for one, has a package `supervisor` too."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

from pointsman.operation.processes import ChildProcess
from tests.live import PATIENCE, station

PACKAGE = Path(__file__).parent.parent / "supervisor"

SUPERVISORD = """
    childutils compat confecho datatypes dispatchers events http http_client loggers medusa options
    pidproxy poller process rpcinterface scripts skel socket_manager states supervisorctl
    supervisord templating tests ui web xmlrpc
"""


def test_the_supervisor_package_has_only_a_docstring_in_its_init():
    module = ast.parse((PACKAGE / "__init__.py").read_text())
    assert ast.get_docstring(module)
    assert len(module.body) == 1


def test_the_supervisor_package_uses_no_module_name_of_supervisord():
    assert not {path.stem for path in PACKAGE.iterdir()} & set(SUPERVISORD.split())


def python(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("name", ["transport", "actors", "supervisor"])
def test_a_file_that_shadows_a_package_is_named_and_not_run(tmp_path, name):
    (tmp_path / f"{name}.py").write_text("print('ran')")
    done = python(tmp_path, "-c", "from pointsman import Station")
    assert f"{tmp_path / name}.py hides Pointsman's package `{name}`. Rename it" in done.stderr
    assert not done.stdout


def test_a_name_that_does_not_need_the_shadowed_package_still_loads(tmp_path):
    (tmp_path / "actors.py").touch()
    assert python(tmp_path, "-c", "from pointsman import Side, UsageError").returncode == 0


def test_a_command_says_that_supervisord_is_in_the_way(tmp_path):
    (tmp_path / "supervisor").mkdir()
    (tmp_path / "supervisor/__init__.py").touch()
    (tmp_path / "supervisor/supervisord.py").touch()
    done = python(tmp_path, "-m", "pointsman", "check", "station.toml")
    assert done.returncode == 1
    assert done.stderr.startswith(f"pointsman: {tmp_path}/supervisor/__init__.py hides")
    assert "without --editable" in done.stderr


def test_a_child_process_does_not_look_in_the_working_folder(config, state, tmp_path, monkeypatch):
    (tmp_path / "transport.py").touch()
    monkeypatch.chdir(tmp_path)
    assert ChildProcess(["check", str(config(station()))], state).stop(PATIENCE) == 0
