"""The output record, on real processes and a real disk."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from supervisor.config.loading import parse
from supervisor.storage import keys
from supervisor.storage.output_record import OutputRecord, outputs_unconfirmed
from tests import stations
from tests.actors.drivers.test_modbus import module_of, serving, stall_in_mid_throw, text
from tests.live import LiveNode, LiveProcess, free_port, until
from tests.pointsman.test_names import NameServer

pytestmark = pytest.mark.meets("S3")


def kill_in_mid_throw(path, state, field):
    with LiveProcess(path, state, "--node", "main") as live:
        stall_in_mid_throw(live, field)
        live.end(signal.SIGKILL)
    assert module_of(field).coils


@pytest.mark.parametrize("options", [(), ("--node", "main"), ("--node", "renamed")])
@pytest.mark.parametrize("damage", ["a typo", "no file"])
def test_a_node_that_cannot_read_its_file_still_switches_off(config, state, options, damage):
    path = config(file := text())
    with serving(parse(file)) as field:
        kill_in_mid_throw(path, state, field)
        path.write_text(file + "= [") if damage == "a typo" else path.unlink()
        command = [sys.executable, "-m", "pointsman", "run", path, *options]
        assert subprocess.run(command, capture_output=True, check=False).returncode == 2
        assert not module_of(field).coils
        assert not outputs_unconfirmed(state, "main")


@pytest.mark.parametrize("listener", ["link", "bus"])
def test_a_start_switches_off_while_it_waits_for_its_own_name(config, state, monkeypatch, listener):
    path = config(file := text())
    with serving(parse(file)) as field:
        kill_in_mid_throw(path, state, field)
        server = NameServer(monkeypatch)
        server.is_up.clear()
        named = f"{server.name}:{free_port()}"
        if listener == "link":
            config(file.replace(str(parse(file).points["W1"].sci.listen), named))
        else:
            config(file + stations.nodes(main=named))
            keys.create_missing(state, ["main"])
        with ThreadPoolExecutor() as pool:
            starting = pool.submit(LiveNode, path, state)  # as if its first try had failed
            try:
                until(lambda: server.askers and not module_of(field).coils)
                assert not starting.done()
            finally:
                server.is_up.set()
                with starting.result() as live:
                    live.wait(state="FALLBACK_MODE")


def test_the_record_says_whether_the_last_run_confirmed_the_outputs_off(config, state):
    path = config(file := text())
    with serving(parse(file)) as field:
        kill_in_mid_throw(path, state, field)
        assert outputs_unconfirmed(state, "main")
        with LiveProcess(path, state, "--node", "main") as live:
            live.wait(state="FALLBACK_MODE")
            assert live.end(signal.SIGTERM).code == 0
        assert not outputs_unconfirmed(state, "main")


@pytest.mark.parametrize("data", [b"", b"[]", b'{"version": 3}', b'{"version": 2, "outputs": 1}'])
def test_a_record_that_cannot_be_read_counts_as_every_installed_output(config, state, data):
    path = config(file := text())
    with serving(parse(file)) as field:
        kill_in_mid_throw(path, state, field)
    record = OutputRecord(state, "main")
    intact = record.read().outputs
    record.path.write_bytes(data)
    assert set(record.read().outputs) == set(intact)
    assert str(record.path) in record.problems[0]
