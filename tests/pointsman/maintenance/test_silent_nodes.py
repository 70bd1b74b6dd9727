"""No end position is shown on the word of a node that has fallen silent."""

import asyncio
import contextlib
import json
import os
import signal
import threading
import time
import urllib.request

import pytest

from actors.messages import State
from pointsman.maintenance import process, statuses
from pointsman.maintenance.snapshot import StationSnapshot
from pointsman.maintenance.statuses import Statuses
from pointsman.operation.overview import describe_point
from supervisor.config.loading import parse
from supervisor.node.requests import Events, MachineStatus, NodeStatus, PointStatus, Survey
from tests import stations
from tests.live import PATIENCE, LiveProcess, free_port, station, until
from tests.pointsman.maintenance.test_opcua import Viewer
from transport.sci.telegrams import Degraded, Position


class QuietNode:
    """Stands in for `Remote` and its calls. Its events are late, so it tells of no change."""

    def __init__(self):
        self.position = Position.LEFT
        self.pause_at = None
        self.resumed = threading.Event()

    def call(self, node):
        return contextlib.nullcontext(self)

    def expect(self, request, kind):
        answer = Events(1, (), more=False)
        if isinstance(request, Survey):
            share = PointStatus(
                {"PM1": MachineStatus("main")}, {}, State.OPERATIONAL, self.position
            )
            answer = NodeStatus(7, dict.fromkeys(request.points, share), False, self.digest)
        if kind is self.pause_at:
            self.resumed.wait(PATIENCE)
        return answer


@pytest.mark.parametrize("pause_at", [Events, NodeStatus])
@pytest.mark.slow
def test_no_old_position_returns_after_a_pause(monkeypatch, state, pause_at):
    config = parse(station([f"W{i}" for i in range(200)], machines=1))
    node = QuietNode()
    node.digest = config.digest
    monkeypatch.setattr(process, "Remote", lambda *_: node)
    stop = threading.Event()
    shown = set()

    @contextlib.asynccontextmanager
    async def watch(snapshot):
        async def wait_for_all(position):
            async with asyncio.timeout(PATIENCE):
                while {each["position"] for each in snapshot.points.values()} != {position}:
                    await asyncio.sleep(0.005)

        await wait_for_all("left")
        node.pause_at = pause_at
        await wait_for_all("unknown")
        snapshot.on_change.append(lambda name: shown.add(snapshot.points[name]["position"]))
        node.position = Position.TRAILED
        node.resumed.set()
        await wait_for_all("trailed")
        stop.set()
        yield

    asyncio.run(process.maintain(config, state, stop, [watch]))
    assert shown == {"trailed"}


def test_an_answer_that_took_too_long_is_not_believed():
    async def position_after(delay):
        snapshot = StationSnapshot(parse(station()))
        page = NodeStatus(7, {"W1": PointStatus({}, {}, State.OPERATIONAL, Position.LEFT)}, False)
        Statuses(snapshot).take("main", [page], time.monotonic() - delay)
        return snapshot.points["W1"]["position"]

    assert asyncio.run(position_after(0)) == "left"
    assert asyncio.run(position_after(statuses.STALE_AFTER)) == "unknown"


def test_a_degraded_position_and_the_ability_take_every_machine_too():
    machines = {"PM1": MachineStatus("main"), "PM2": MachineStatus("io1")}
    own = PointStatus(machines, {}, State.OPERATIONAL, degraded=Degraded.LEFT, is_able=True)
    found = describe_point(parse(station()), "W1", {"main": own}, ["main"])
    assert (found["degraded_position"], found["able_to_move"]) == ("unknown", None)


def test_a_frozen_io_node_takes_the_end_position_from_every_display(cli, config, state):
    def fetch(path):
        with urllib.request.urlopen(f"http://{web}/{path}") as response:
            return response.read().decode()

    def positions(status):
        return [each["position"] for each in json.loads(status)["points"].values()]

    def expect(position, detector):
        """The lease is far longer than these wait, so W1 does not fall back."""
        viewer.expect({"StatusPositionLeft": detector, "EstState": 3})
        until(lambda: positions(fetch("status.json")) == [position, "left"])
        until(lambda: f'point_position{{point="W1",position="{position}"}} 1' in fetch("metrics"))
        assert positions(cli("status", path, "--json").out) == [position, "left"]

    web = f"127.0.0.1:{free_port()}"
    opcua = f"127.0.0.1:{free_port()}"
    text = station(["W1", "W2"], lease=60).replace(".PM2]\n", '.PM2]\nnode = "io1"\n', 1)
    text += stations.nodes("main", "io1")
    path = config(f'{text}[maintenance]\nweb = "{web}"\nopcua = "{opcua}"\n')
    with LiveProcess(path, state) as live, asyncio.Runner() as runner:
        viewer = Viewer(runner)
        viewer.until(lambda: viewer.connect(opcua), lambda: live.log, 6 * PATIENCE)
        expect("left", 1)
        pid = live.remote.status()["nodes"]["io1"]["pid"]
        os.kill(pid, signal.SIGSTOP)
        try:
            expect("unknown", "BadNoCommunication")
        finally:
            os.kill(pid, signal.SIGCONT)
        expect("left", 1)
        runner.run(viewer.client.disconnect())
        assert live.end(signal.SIGTERM).code == 0
