"""`run --simulate`: a real station's file on this host, apart from the real station."""

import contextlib
import json
import signal
import socket
import subprocess
import urllib.request
from pathlib import Path

import pytest

from pointsman import ConfigError, OperationError, Station
from pointsman.operation import simulating
from supervisor.config.checksums import csns, css
from supervisor.config.loading import load, parse
from supervisor.config.model import Simulation
from supervisor.storage.folder import StateError, state_folder
from supervisor.storage.installed import installed_station, station_to_run
from supervisor.storage.node_record import running_pid
from supervisor.storage.output_record import OutputRecord, outputs_unconfirmed
from supervisor.storage.simulation import simulated_folder
from tests import stations
from tests.live import MOVE_RIGHT, PATIENCE, POINTSMAN, LiveProcess, free_port, station, until
from tests.modules import serving
from transport.settings import Address

ROOT = Path(__file__).parents[3]
FOREIGN = ROOT / "tests/data/foreign.toml"


def wired(listen, module):
    sci = stations.tcp(listen=listen, checksum=True)
    return stations.head() + stations.point("W1", stations.modbus(address=str(module)), sci=sci)


def fit(path, state, *, exposed=False):
    folder = simulated_folder(state)
    simulating.begin_simulation(folder, path.parent, exposed=exposed)
    return simulating.fitted(station_to_run(path, folder, None), folder)


def checksums(config):
    return {name: (css(point), csns(point, config)) for name, point in config.points.items()}


@contextlib.contextmanager
def simulate(cli, path, state, *options):
    with LiveProcess(path, state, "--simulate", *options) as live:
        until(lambda: cli("status", path, "--check").code == 0, lambda: live.log)
        yield live


def real_files(state):
    files = (path for path in state.rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files if "simulated.state" not in path.parts}


@pytest.mark.parametrize(
    "path", [FOREIGN, *sorted(ROOT.glob("configs/*.toml"))], ids=lambda path: path.stem
)
def test_a_simulation_keeps_the_checksums_and_timers_and_stays_on_loopback(path, state):
    real = load(path)
    found = fit(path, state)
    assert checksums(found) == checksums(real)
    assert [each.motion for each in found.machines] == [each.motion for each in real.machines]
    assert {each.driver for each in found.machines} == {"sim"}
    assert found.on_loopback
    assert all(place.is_loopback for place in found.simulation.places.values())


def test_addresses_keep_their_ports_and_those_of_two_hosts_stay_apart(state):
    points = fit(FOREIGN, state).points
    assert points["W1"].sci.listen == ("127.0.0.1", 7410)
    assert points["W2"].sci.listen == ("127.0.0.2", 7410)
    ends = [str(end) for each in points["W3"].sci.channels for end in (each.listen, each.peer)]
    assert ends == ["127.0.0.1:8888", "127.0.0.3:8888", "127.0.0.2:8888", "127.0.0.4:8888"]
    assert points["W1"].machines[0].settings.travel == 0.17  # of the 0.68 s that are left


def test_an_address_keeps_its_place_when_another_is_removed(config, state):
    path = config(FOREIGN.read_text())
    fit(path, state)
    config(FOREIGN.read_text().replace("0.0.0.0:7410", "0.0.0.0:7411", 1))
    folder = simulated_folder(state)
    edited = simulating.fitted(station_to_run(path, folder, None), folder)
    assert edited.points["W2"].sci.listen == ("127.0.0.2", 7410)


def test_exposing_keeps_the_peers_and_keeps_nodes_and_an_open_opcua_on_loopback(state):
    found = fit(FOREIGN, state, exposed=True)
    assert found.points["W1"].sci.listen == ("0.0.0.0", 7410)
    assert found.points["W2"].sci.listen == ("0.0.0.0", 7411)
    channel = found.points["W3"].sci.channels[0]
    assert (channel.listen, channel.peer) == (("0.0.0.0", 8888), ("192.0.2.9", 8888))
    assert found.on_loopback
    assert found.maintenance.opcua.is_loopback


def test_a_port_that_the_user_may_not_take_is_moved(config, state, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(socket.socket, "bind", refuse)
    found = fit(config(wired("192.0.2.1:443", "module.invalid")), state)
    assert found.points["W1"].sci.listen == ("127.0.0.1", 10443)


def test_a_lost_record_never_makes_a_simulation_real(config, state):
    path = config(wired("192.0.2.1:7410", "module.invalid"))
    fit(path, state)
    (simulated_folder(state) / "simulation.json").unlink()
    with pytest.raises(StateError, match="Start `run --simulate` again"):
        station_to_run(path, simulated_folder(state), None)


def test_the_fixture_runs_every_driver_and_link_with_the_real_checksums(pointsman_station):
    pytest.importorskip("grpc")
    pytest.importorskip("asyncua")
    running = pointsman_station(FOREIGN, simulate=True)
    assert running.status()["simulated"] is True
    for name in load(FOREIGN).points:
        running.interlocking(name).move("right")
    assert checksums(installed_station(running._state, "west")) == checksums(load(FOREIGN))

    edited = FOREIGN.read_text().replace("module.invalid", "other.invalid")
    assert running.apply(edited) == ["W1"]
    assert checksums(installed_station(running._state, "west")) == checksums(parse(edited))
    running.kill_node("io")
    running.reset("W1")
    running.fault("W1/PM1", "trail")
    running.wait("W1", position="trailed", timeout=PATIENCE)


def test_a_driver_that_is_not_installed_is_simulated_with_a_warning():
    text = station(machines=1).replace('"sim"', '"acme"\nrelay = 4')
    with pytest.raises(ConfigError, match="unknown driver"):
        Station(text)
    with Station(text, simulate=True) as running:
        running.interlocking("W1").move("right")
    assert "the driver acme of W1/PM1 cannot be loaded here" in running.log
    assert parse(text, simulation=Simulation()).machines[0].driver == "sim"


def test_commands_find_the_simulation_and_all_say_that_it_is_one(cli, config, state):
    web = Address("127.0.0.1", free_port())
    text = wired(f"192.0.2.1:{free_port()}", "module.invalid")
    path = config(f'maintenance.web = "0.0.0.0:{web.port}"\n{text}')
    with simulate(cli, path, state, "--chaos", "--quiet") as live:
        assert cli("status", path).out.startswith("SIMULATED")
        assert json.loads(cli("status", path, "--json").out)["simulated"] is True
        moved = cli("move", path, "W1", "right")
        assert (moved.out, "simulated" in moved.err) == ("W1 is right\n", True)
        assert json.loads(cli("move", path, "W1", "right", "--json").out)["simulated"] is True
        junit = path.with_suffix(".xml")
        assert cli("conform", path, "W1", "--only", "PDI 1", "--junit", junit).code == 0
        assert 'name="machines" value="simulated"' in junit.read_text()
        for command, *rest in (["apply"], ["installed"], ["reset", "W1"]):
            assert "this is the simulated station" in cli(command, path, *rest).err
        assert cli("fault", path, "W1/PM1", "trail").code == 0

        def fetch(name):
            try:
                with urllib.request.urlopen(f"http://{web}/{name}") as page:
                    return page.read().decode()
            except OSError:
                return ""

        assert "\npointsman_simulated 1\n" in until(lambda: fetch("metrics"))
        assert json.loads(fetch("status.json"))["simulated"] is True
        until(lambda: "SIMULATED" in cli("log", path).out)
        ended = live.end(signal.SIGTERM)
    assert ended.code == 0
    assert all("[simulated]" in line for line in ended.err.splitlines())
    assert "SIMULATED" in cli("log", path, "--simulate").out
    assert real_files(state) == {}


def test_a_simulation_does_not_start_beside_the_real_station(cli, config, state):
    with LiveProcess(path := config(station()), state) as live:
        live.wait(state="INITIALISING")
        command = [*POINTSMAN, "run", path, "--simulate"]
        ended = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
        assert (ended.returncode, "the real station is running" in ended.stderr) == (1, True)
        with pytest.raises(OperationError, match="the real station is running"):
            Station(path, simulate=True).__enter__()
        assert json.loads(cli("status", path, "--json").out)["simulated"] is False
        assert live.end(signal.SIGTERM).code == 0


def test_a_simulation_is_still_found_when_its_link_is_pointed_elsewhere(cli, tmp_path, monkeypatch):
    monkeypatch.delenv("POINTSMAN_STATE_DIR")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    for name in ("first", "second", "other"):
        (tmp_path / f"{name}.toml").write_text(station())
    link = tmp_path / "current.toml"
    link.symlink_to("first.toml")
    with simulate(cli, link, state_folder(link)) as live:
        link.unlink()
        link.symlink_to("second.toml")
        assert cli("status", link).out.startswith("SIMULATED")
        assert "not running" in cli("status", tmp_path / "other.toml").err
        command = [*POINTSMAN, "run", link]
        ended = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
        assert (ended.returncode, "is being simulated" in ended.stderr) == (1, True)
        assert live.end(signal.SIGTERM).code == 0


def test_expose_needs_simulate(config, state):
    command = [*POINTSMAN, "run", config(station()), "--expose"]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert (ended.returncode, "Add --simulate" in ended.stderr) == (2, True)


@pytest.mark.meets("S3")
def test_only_the_real_station_switches_its_outputs_off_and_does_so_though_refused(
    cli, config, state
):
    module = Address("127.0.0.1", free_port())
    path = config(
        wired(f"127.0.0.1:{free_port()}", module).replace("checksum = true", "checksum = false")
    )
    with serving(load(path), travel=60), LiveProcess(path, state, "--node", "main") as live:
        live.wait(state="INITIALISING")
        live.connect().send(MOVE_RIGHT)
        live.wait(holds=lambda status: status["machines"]["PM1"]["motor"] == "right")
        live.end(signal.SIGKILL)
    assert outputs_unconfirmed(state, "main")
    before = real_files(state / "outputs") | real_files(state / "latches")

    folder = simulated_folder(state)
    with socket.create_server(module) as device:
        device.setblocking(False)
        with simulate(cli, path, state) as simulation:
            assert "the real node main has not confirmed its outputs off" in simulation.log
            assert simulation.end(signal.SIGTERM).code == 0
        # A damaged record is made again from the installed station, which has no outputs here.
        (folder / "outputs").mkdir(exist_ok=True)
        OutputRecord(folder, "main").path.write_text("damaged")
        assert not OutputRecord(folder, "main").read().outputs
        OutputRecord(folder, "main").path.unlink()
        with pytest.raises(BlockingIOError):
            device.accept()
    assert real_files(state / "outputs") | real_files(state / "latches") == before

    with simulate(cli, path, state) as simulation:
        pid = running_pid(folder, "main")
        path.with_suffix(".log").unlink()  # or both would write to one file
        with LiveProcess(path, state) as real:
            until(lambda: "only switches off" in real.log, lambda: real.log)
            with serving(load(path)):
                assert real.process.wait(PATIENCE) == 1
            assert "Stop `run --simulate` first" in real.log
        assert not outputs_unconfirmed(state, "main")
        assert running_pid(folder, "main") == pid
        assert simulation.end(signal.SIGTERM).code == 0
