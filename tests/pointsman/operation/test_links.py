"""A station stays the same when a link to its file is pointed elsewhere."""

import hashlib
import json
import os
import shutil
import signal

import pytest

from supervisor.storage.folder import state_folder
from tests import stations
from tests.live import LiveProcess, on_free_ports, station

pytestmark = pytest.mark.meets("S5")


class Releases:
    """Two releases of one file, and a link either to the file or to its folder."""

    def __init__(self, folder, kind):
        self.text = station() + stations.maintenance(journal=False)
        self.first = folder / "1/station.toml"
        self.second = folder / "2/station.toml"
        for file in (self.first, self.second):
            file.parent.mkdir()
            file.write_text(self.text)
        self._link = folder / "current"
        self._is_folder = kind == "folder"
        self.path = self._link / "station.toml" if self._is_folder else self._link
        self.point_at(self.first)

    def point_at(self, file):
        self._link.unlink(missing_ok=True)
        self._link.symlink_to(file.parent if self._is_folder else file)


@pytest.fixture
def default_folders(state, tmp_path, monkeypatch):
    monkeypatch.delenv("POINTSMAN_STATE_DIR")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))


def run(path):
    return LiveProcess(path, state_folder(path), "--node", "main")


def crash(path):
    with run(path) as live:
        live.wait(state="INITIALISING")
        live.end(signal.SIGKILL)


@pytest.mark.usefixtures("default_folders")
@pytest.mark.parametrize("kind", ["file", "folder"])
def test_status_and_apply_find_the_station_by_the_link_and_by_both_targets(tmp_path, cli, kind):
    releases = Releases(tmp_path, kind)
    releases.second.write_text(releases.text.replace("tmax = 60", "tmax = 30"))
    with run(releases.path) as live:
        live.wait(state="INITIALISING")
        releases.point_at(releases.second)
        for path in (releases.path, releases.first, releases.second):
            assert cli("status", path, "--check").code == 0
        assert cli("apply", releases.path).out.startswith("points.W1.tmax: 60 becomes 30")
    assert len(list((tmp_path / "home/pointsman").iterdir())) == 1


@pytest.mark.parametrize("folders", ["default_folders", "state"])
@pytest.mark.parametrize("start_by", ["path", "second"])
def test_the_latch_holds_although_the_new_release_has_other_ports(
    tmp_path, request, folders, start_by
):
    request.getfixturevalue(folders)
    releases = Releases(tmp_path, "folder")
    releases.second.write_text(on_free_ports(releases.text))
    crash(releases.path)
    releases.point_at(releases.second)
    with run(getattr(releases, start_by)) as live:
        live.wait(state="FALLBACK_MODE", reason="node main did not stop cleanly")


@pytest.mark.usefixtures("default_folders")
def test_a_folder_of_an_earlier_release_is_found_and_then_follows_the_link(tmp_path):
    releases = Releases(tmp_path, "file")
    crash(releases.first)
    digest = hashlib.sha256(os.fsencode(releases.first.resolve())).hexdigest()[:12]
    folder = tmp_path / f"home/pointsman/station-{digest}"
    shutil.rmtree(folder / "paths")
    for file in (releases.first, releases.second):
        releases.point_at(file)
        assert state_folder(releases.path) == folder
        with run(releases.path) as live:
            live.wait(state="FALLBACK_MODE")
            live.end(signal.SIGKILL)


@pytest.mark.usefixtures("default_folders")
def test_a_relative_path_counts_the_link_by_which_the_shell_came(tmp_path, cli, monkeypatch):
    releases = Releases(tmp_path, "folder")
    monkeypatch.setenv("PWD", str(releases.path.parent))
    monkeypatch.chdir(releases.path.parent)
    assert cli("keys", "station.toml").code == 0
    releases.point_at(releases.second)
    monkeypatch.chdir(releases.path.parent)
    outcome = cli("keys", "station.toml")
    assert (outcome.code, "created" in outcome.out) == (0, False)


@pytest.mark.usefixtures("default_folders")
def test_a_copy_is_another_station_and_a_damaged_record_harms_neither(tmp_path, cli):
    releases = Releases(tmp_path, "file")
    assert cli("keys", releases.path).code == 0
    folder = state_folder(releases.path)
    assert state_folder(releases.second) != folder
    for record in (folder / "paths").iterdir():
        record.write_text(json.dumps({"version": 1, "path": 7}))
    assert state_folder(releases.second) != folder
    assert state_folder(releases.path) == folder
    assert cli("keys", releases.path).code == 0
