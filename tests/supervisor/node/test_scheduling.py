import signal
import sys
from pathlib import Path

from supervisor.node.scheduling import giving_way
from tests.live import MOVE_RIGHT, NO_END_POSITION, RIGHT, LiveProcess, station


def test_a_long_computation_gives_way_for_as_long_as_it_lasts():
    usual = sys.getswitchinterval()
    with giving_way():
        assert sys.getswitchinterval() < 0.0005
    assert sys.getswitchinterval() == usual


def test_a_long_real_time_computation_gives_way_and_leaves_no_hook(monkeypatch):
    monkeypatch.setattr("supervisor.node.scheduling.is_realtime", lambda: True)
    pauses = []
    monkeypatch.setattr("time.sleep", pauses.append)
    with giving_way():
        while len(pauses) < 3:
            pass
    assert sys.getprofile() is None


def test_two_hundred_points_on_one_node_are_all_thrown_at_once(config, state):
    names = [f"W{i}" for i in range(200)]
    with LiveProcess(config(station(names, lease=5)), state, "--chaos") as live:
        wires = [live.connect(name) for name in names]
        for wire in wires:
            live.remote.fault(f"{wire.point}/PM2", "obstruct")
        for wire in wires:
            wire.send(MOVE_RIGHT)
        for wire in wires:
            wire.expect(NO_END_POSITION)
            live.remote.fault(f"{wire.point}/PM2", "clear")
        for wire in wires:
            wire.expect(RIGHT)

        pid = live.remote.status()["nodes"]["main"]["pid"]
        assert len(list(Path(f"/proc/{pid}/task").iterdir())) < 20
        assert "FALLBACK_MODE" not in live.end(signal.SIGTERM).err


def test_check_warns_of_a_node_with_more_actors_than_it_can_serve_at_once(cli, config):
    def warnings(points):
        code, _, err = cli("check", config(station([f"W{i}" for i in range(points)], lease=0.2)))
        assert code == 0
        return err

    assert warnings(200) == ""
    assert "node main has 1005 actors: with over 1000" in warnings(201)


def test_check_warns_sooner_of_modbus_machines_since_they_are_polled(cli, config):
    def warnings(points):
        text = station([f"W{i}" for i in range(points)], lease=0.2)
        for first in range(0, 4 * points, 2):
            signals = f"{{ left = {first}, right = {first + 1} }}"
            wiring = f'address = "127.0.0.1:1502"\ncoils = {signals}\ninputs = {signals}'
            text = text.replace('driver = "sim"\ntravel = 0.02', f'driver = "modbus"\n{wiring}', 1)
        code, _, err = cli("check", config(text))
        assert code == 0
        return err

    assert "Modbus machines" not in warnings(100)
    assert "node main has 202 Modbus machines: with over 200" in warnings(101)
