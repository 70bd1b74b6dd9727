import json
import os
import stat

import pytest

from supervisor.storage import disk
from supervisor.storage.folder import StateError, state_folder
from supervisor.storage.node_record import NodeRecord, first_release_crash, running_at
from transport.settings import Address

ADDRESS = Address("127.0.0.1", 7400)


def run_once(state, *, clean):
    record = NodeRecord(state, "main", "station.toml")
    record.enter(ADDRESS)
    record.leave() if clean else record._release()


def crash_of_the_first_release(state):
    """It had no other record of a run that did not end cleanly."""
    run_once(state, clean=False)
    record = json.loads((path := state / "nodes/main.json").read_text())
    del record["file"]
    path.write_text(json.dumps(record))


def latch(state, node="main"):
    return first_release_crash(state, node)


def test_neither_a_first_start_nor_a_clean_stop_latches(state):
    assert latch(state) is None
    run_once(state, clean=True)
    assert latch(state) is None


@pytest.mark.meets("S5")
def test_an_unclean_stop_latches_that_node_until_it_has_stopped_cleanly(state):
    crash_of_the_first_release(state)
    assert latch(state) == "node main did not stop cleanly"
    NodeRecord(state, "main").leave()
    assert latch(state) is not None  # a start that was given up clears nothing
    assert latch(state, "io1") is None
    run_once(state, clean=True)
    assert latch(state) is None


def test_a_reboot_of_the_host_clears_the_latch_only_if_it_is_certain(state, tmp_path, monkeypatch):
    boot_id = tmp_path / "boot_id"
    monkeypatch.setattr(disk, "_BOOT_ID", boot_id)
    boot_id.write_text("first")
    crash_of_the_first_release(state)
    boot_id.unlink()
    assert latch(state) is not None
    boot_id.write_text("second")
    assert latch(state) is None


@pytest.mark.meets("S5")
@pytest.mark.parametrize(
    "record",
    [b"", b'{"version": 1, "host', b"\xff\x00\xfe", b"[]", b"[" * 4000, b'{"version": 2}'],
    ids=["empty", "cut short", "binary", "a list", "nested", "later version"],
)
def test_a_damaged_record_latches_and_is_named(state, record):
    run_once(state, clean=False)
    (state / "nodes/main.json").write_bytes(record)
    assert f"may not have stopped cleanly: {state}/nodes/main.json: " in latch(state)
    assert running_at(state, "main") is None


def test_a_node_is_found_while_it_runs_and_cannot_be_started_twice(state):
    record = NodeRecord(state, "main")
    record.enter(ADDRESS)
    with pytest.raises(StateError, match="node main is already running"):
        NodeRecord(state, "main")
    assert running_at(state, "main") == ADDRESS
    record.leave()
    assert running_at(state, "main") is None


def test_the_folder_is_for_its_owner_alone(state):
    state.mkdir(mode=0o755)
    run_once(state, clean=False)
    assert {stat.S_IMODE(p.stat().st_mode) for p in (state, *state.rglob("*"))} == {0o700, 0o600}


def test_every_change_of_a_folder_is_synced(tmp_path, monkeypatch):
    saved, fsync = {}, os.fsync

    def noting(descriptor):
        if stat.S_ISDIR((found := os.fstat(descriptor)).st_mode):
            saved[found.st_ino] = {each.name for each in os.scandir(descriptor)}
        fsync(descriptor)

    def unsaved():
        return [
            folder
            for folder in (tmp_path, *filter(os.path.isdir, tmp_path.rglob("*")))
            if saved.get(folder.stat().st_ino) != {each.name for each in folder.iterdir()}
        ]

    monkeypatch.setattr(os, "fsync", noting)
    record = NodeRecord(tmp_path / "not/yet/there", "main")
    record.enter(ADDRESS)
    assert unsaved() == []
    record.leave()
    assert unsaved() == []


def test_a_folder_that_cannot_be_made_gives_the_remedy(state):
    state.write_text("a file is in the way")
    with pytest.raises(StateError, match="Set POINTSMAN_STATE_DIR"):
        NodeRecord(state, "main")


def test_each_configuration_has_its_own_folder_however_it_is_named(tmp_path, monkeypatch):
    monkeypatch.delenv("POINTSMAN_STATE_DIR")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    folder = state_folder(tmp_path / "a/station.toml")
    assert folder.parent == tmp_path / "pointsman"
    assert folder == state_folder(tmp_path / "b/../a/station.toml")
    assert folder != state_folder(tmp_path / "b/station.toml")
