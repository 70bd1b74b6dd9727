"""The panel over HTTP, on a snapshot that the test fills."""

import asyncio
import contextlib
import http.client
import json
import socket
import threading
import time
from unittest import mock

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import make_mocked_request

from actors.messages import Detection, State
from actors.sci import Pdi
from actors.turns import Outcome
from pointsman.errors import OperationError
from pointsman.maintenance import statuses
from pointsman.maintenance.panel import Action, ButtonPress, guard, serve, server, stream
from pointsman.maintenance.panel.actions import HEADER
from pointsman.maintenance.snapshot import RecentTelegram, StationSnapshot
from pointsman.maintenance.statuses import Statuses
from pointsman.maintenance.turns import MotorTurn, Turn
from pointsman.maintenance.wear.condition import WearCondition, WearState
from pointsman.operation.overview import describe_point
from supervisor.config.loading import load
from supervisor.config.maintenance import Maintenance
from supervisor.node.requests import ActorStatus, MachineStatus, NodeStatus, PointStatus
from supervisor.supervision.restarts import Life
from tests import stations
from tests.live import PATIENCE, free_port, until
from transport.sci.telegrams import Side
from transport.settings import Address


class Panel:
    """Served from a thread. PM1 of each point is on the node main, and PM2 on io1."""

    def __init__(self, folder, points=("W1", "W2"), *, im="DB", port=None, actions=None):
        self.port = port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        text = stations.head(im=im, lease=None)
        text += stations.maintenance(
            web=f"127.0.0.1:{self.port}", web_hosts=["Panel.test", "strict.test:8443"]
        )
        text += stations.nodes(main="127.0.0.1:1", io1="127.0.0.1:2")
        for i, name in enumerate(points, 3):  # no node runs, so none of these ports is used
            sci = stations.tcp(listen=f"127.0.0.1:{i}")
            text += stations.point(name, stations.sim(), stations.sim(node="io1"), sci=sci, tmax=9)
        (folder / "station.toml").write_text(text)
        self.snapshot = StationSnapshot(load(folder / "station.toml"))
        self._statuses = Statuses(self.snapshot)
        self._actions, self._stack = actions, contextlib.AsyncExitStack()

    def __enter__(self):
        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()
        self.hear("main")
        self.hear("io1")
        try:
            self.run(self._stack.enter_async_context(serve(self.snapshot, self._actions)))
        except OperationError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.run(self._stack.aclose())
        self.run(self.loop.shutdown_default_executor())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(PATIENCE)

    def call(self, function, *arguments):
        async def on_the_loop():
            function(*arguments)

        self.run(on_the_loop())

    def hear(self, node):
        """The node reports every point as well, and is believed for the next hour."""
        shares = {name: self._shares(name)[node] for name in self.snapshot.station.points}
        with mock.patch.object(statuses, "STALE_AFTER", 3600):
            self.call(self._statuses.take, node, [NodeStatus(7, shares, False)], time.monotonic())

    def silence(self, node):
        self.call(self._statuses.forget, node, OperationError(f"node {node} does not answer"))

    def show(self, name, **changes):
        self.snapshot.points[name] = self._status(name) | changes
        self.call(self.snapshot.changed, name)

    def telegram(self, name, text):
        self.call(self.snapshot.telegrams[name].append, RecentTelegram(time.time(), text))
        self.call(self.snapshot.changed, name)

    def turn(self, name, curves=None):
        curves = curves or {"current_l1": [5.0, 1.0, None, 1.2, 1.1], "power": [900.0] * 5}
        motors = MotorTurn("PM1", 0, 0.2, curves), MotorTurn("PM2", 0, 0.25, {})
        self.snapshot.turn_counts[name] = count = self.snapshot.turn_counts.get(name, 0) + 1
        turn = Turn(name, count, time.time(), Side.RIGHT, False, Outcome.ARRIVED, 0.25, motors)
        self.call(self.snapshot.add_turn, turn)

    def fetch(self, path, body=None, **headers):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port)) as client:
            client.request("GET" if body is None else "POST", path, body, headers)
            response = client.getresponse()
            response.text = response.read().decode()
            return response

    def status(self):
        return json.loads(self.fetch("/status.json").text)

    def metrics(self):
        lines = self.fetch("/metrics").text.splitlines()
        samples = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
        return {name.removeprefix("pointsman_"): float(value) for name, value in samples}

    def _status(self, name):
        shares = self._shares(name)
        return describe_point(self.snapshot.station, name, shares, shares)

    def _shares(self, name):
        point = self.snapshot.station.points[name]
        machines = {
            m.name: MachineStatus(
                m.node, Detection.LEFT, None, True, driver=m.driver, device_errors=3
            )
            for m in point.machines
        }
        actors = {"main": {}, "io1": {}}
        for actor, node in point.placement.items():
            actors[node][actor] = ActorStatus(Life.RUNNING, 2, None)
        own = PointStatus(
            machines, actors["main"], State.OPERATIONAL, "left", None, None, Pdi.ESTABLISHED
        )
        return {"main": own, "io1": PointStatus(machines, actors["io1"])}


@pytest.fixture
def panel(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "_LONGEST_WAIT", 0.01)
    with Panel(tmp_path) as served:
        yield served


@pytest.fixture
def dial(panel):
    """Opens a live stream, and gives a function that asks it one question."""

    async def new_session():
        return aiohttp.ClientSession()

    async def connect(headers):
        return await session.ws_connect(f"{panel.url}/live", headers=headers)

    def open_stream(**headers):
        def ask(watch=None):
            panel.run(live.send_json({"watch": watch}))
            return panel.run(live.receive_json())

        ask.socket = live = panel.run(connect(headers))
        return ask

    session = panel.run(new_session())
    yield open_stream
    panel.run(session.close())


def test_the_status_is_that_of_the_command_with_turn_counts(panel):
    panel.turn("W1")
    snapshot = panel.snapshot
    assert panel.status() == {
        "journal_trouble": None,
        "simulated": False,
        "points": {
            "W1": snapshot.points["W1"] | {"turn_count": 1},
            "W2": snapshot.points["W2"] | {"turn_count": 0},
        },
        "nodes": snapshot.nodes,
    }


def test_counts_that_are_not_known_are_not_made_up(panel):
    panel.snapshot.turn_counts, panel.snapshot.journal_trouble = None, "the disk is full"
    assert panel.status()["points"]["W1"]["turn_count"] is None
    assert not [name for name in panel.metrics() if name.startswith("point_turns")]
    assert panel.metrics()["journal_up"] == 0


def test_metrics_tell_states_turns_and_restarts(panel):
    panel.turn("W1")
    panel.show("W1", link={"sent": 12345678})
    assert {
        'point_state{point="W1",state="OPERATIONAL"}': 1,
        'point_state{point="W1",state="FALLBACK_MODE"}': 0,
        'point_position{point="W1",position="left"}': 1,
        'point_turns_total{point="W1"}': 1,
        'point_last_turn_seconds{point="W1"}': 0.25,
        'machine_last_turn_peak_amperes{point="W1",machine="PM1"}': 5,
        'machine_device_errors_total{point="W1",machine="PM1"}': 3,
        'actor_restarts_total{point="W1",actor="W1/PM2"}': 2,
        'link_events_total{point="W1",event="sent"}': 12345678,
        'node_up{node="io1"}': 1,
    }.items() <= panel.metrics().items()
    assert 'machine_last_turn_peak_amperes{point="W1",machine="PM2"}' not in panel.metrics()
    assert "# TYPE pointsman_point_turns_total counter\n" in panel.fetch("/metrics").text


def test_metrics_tell_when_the_certificates_of_a_tls_link_expire(panel):
    panel.show("W1", certificate_expires="2001-09-09T01:46:40+00:00", certificate_warnings=["soon"])
    assert {name: value for name, value in panel.metrics().items() if "certificate" in name} == {
        'certificate_expiry_timestamp_seconds{point="W1"}': 1_000_000_000,
        'certificate_warnings{point="W1"}': 1,
    }


def test_metrics_tell_the_degraded_position_and_the_ability_where_a_point_has_them(panel):
    panel.show("W1", position="unintended", degraded_position="left", able_to_move=False)
    panel.show("W2", degraded_position="not_applicable")
    found = panel.metrics()
    assert found['point_position{point="W1",position="unintended"}'] == 1
    assert found['point_degraded_position{point="W1",position="left"}'] == 1
    assert found['point_able_to_move{point="W1"}'] == 0
    assert not [name for name in found if "W2" in name and ("degraded" in name or "able" in name)]


def test_names_cannot_break_out_of_a_label_or_of_the_page(tmp_path):
    with Panel(tmp_path, ['a"b\\', "<!--<script>"]) as panel:
        assert panel.metrics()[r'point_moving{point="a\"b\\"}'] == 0
        assert "<!--<script>" not in panel.fetch("/").text


def test_a_silent_nodes_end_position_is_given_nowhere(panel, dial):
    ask = dial()
    assert ask()["points"][0]["lamps"]["left"]
    panel.silence("main")
    status = panel.status()
    assert not status["nodes"]["main"]["running"]
    for point in status["points"]["W1"], ask()["points"][0]:
        assert (point["state"], point["position"]) == ("UNKNOWN", "unknown")
        assert point["reason"] == "node main does not answer"
    assert panel.metrics()['point_position{point="W1",position="left"}'] == 0
    panel.hear("main")
    assert ask()["points"][0]["lamps"]["left"]


def test_a_silent_io_node_takes_its_own_machines_and_the_points_position_with_it(panel):
    panel.silence("io1")
    point = panel.status()["points"]["W1"]
    assert (point["position"], point["reason"]) == ("unknown", "node io1 does not answer")
    assert panel.metrics()['point_position{point="W1",position="left"}'] == 0
    assert [each["detection"] for each in point["machines"].values()] == ["left", "unknown"]
    assert list(point["actors"]) == ["W1/est", "W1/supervisor", "W1/sci", "W1/PM1"]


def test_the_stream_merges_changes_and_sends_only_those(panel, dial):
    ask = dial()
    assert [point["name"] for point in ask()["points"]] == ["W1", "W2"]
    for position in ("no_end_position", "trailed", "right"):
        panel.show("W2", position=position)
    assert [(each["name"], each["position"]) for each in ask()["points"]] == [("W2", "right")]
    assert ask()["points"] == []


def test_curves_are_sent_once_and_for_the_watched_point_only(panel, dial):
    ask = dial()
    panel.turn("W1")
    assert ask("W2")["history"]["turns"] == []
    assert [turn["number"] for turn in ask("W1")["history"]["turns"]] == [1]
    panel.telegram("W1", "sent Msg_Timeout")
    history = ask("W1")["history"]
    assert "turns" not in history
    assert history["telegrams"][0]["text"] == "sent Msg_Timeout"
    panel.telegram("W1", "sent Msg_Timeout")
    assert "history" not in ask("no such point")


def test_streams_are_bounded_and_one_that_ends_makes_room(panel, dial, monkeypatch):
    monkeypatch.setattr(stream, "MAX_PAGES", 1)
    ask = dial()
    assert panel.fetch("/live").status == 503
    panel.run(ask.socket.send_str("nonsense"))
    assert panel.run(ask.socket.receive()).data == aiohttp.WSCloseCode.UNSUPPORTED_DATA
    until(lambda: panel.fetch("/live").status != 503)
    assert dial()()["whole"]


def test_a_stream_that_asks_nothing_is_ended(panel, dial, monkeypatch):
    monkeypatch.setattr(stream, "PATIENCE", 0.05)
    assert panel.run(dial().socket.receive()).type is aiohttp.WSMsgType.CLOSED


def test_idle_connections_give_way_to_new_ones_and_streams_do_not(panel, dial, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 1)
    ask = dial()
    with socket.create_connection(("127.0.0.1", panel.port), PATIENCE) as idle:
        idle.sendall(b"HEAD / HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert idle.recv(4096).startswith(b"HTTP/1.1 200")
        assert panel.fetch("/").status == 200
        assert idle.recv(4096) == b""
    assert ask()["whole"]


def test_another_site_cannot_open_the_stream(panel, dial):
    assert dial(Origin=panel.url)()["whole"]
    with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
        dial(Origin="http://other.test")


def test_a_proxy_may_take_the_port_from_the_host_and_nothing_else(panel, dial):
    assert dial(Host="panel.test", Origin="https://panel.test:8443")()["whole"]
    for host, origin in (
        ("panel.test", "https://other.test:8443"),
        ("panel.test", "null"),
        ("panel.test:8080", "https://panel.test:8443"),
    ):
        assert panel.fetch("/live", Host=host, Origin=origin).status == 403, (host, origin)


def test_a_port_in_web_hosts_is_the_only_one_whose_pages_get_the_stream(panel, dial):
    assert dial(Host="strict.test", Origin="https://strict.test:8443")()["whole"]
    assert panel.fetch("/live", Host="strict.test", Origin="https://strict.test:3000").status == 403


def test_on_port_80_a_host_without_a_port_is_no_sign_of_a_proxy():
    headers = {"Host": "panel.test", "Origin": "http://panel.test:3000"}
    settings = Maintenance(web=Address("127.0.0.1", 80))
    with pytest.raises(web.HTTPForbidden):
        guard.require_same_host(make_mocked_request("GET", "/live", headers), settings)


def test_each_kind_of_refusal_is_logged_once_a_minute(panel, caplog, monkeypatch):
    for _ in range(3):
        panel.fetch("/live", Origin="https://panel.test")
        panel.fetch("/", Host="other.test")
    stream_refusal, page_refusal = caplog.messages
    assert f"Host '127.0.0.1:{panel.port}' with Origin 'https://panel.test'" in stream_refusal
    assert "A proxy must pass on the browser's Host header" in stream_refusal
    assert "maintenance.web_hosts" in page_refusal
    monkeypatch.setattr(guard, "LOG_EVERY", 0)
    panel.fetch("/", Host="other.test")
    assert len(caplog.messages) == 3


def test_only_wear_that_is_warned_of_needs_attention(panel):
    panel.snapshot.wear = {
        "W1/PM1": WearCondition(WearState.LEARNING, "PM1 is being learnt"),
        "W1/PM2": WearCondition(WearState.WARNING, "PM2 to the right: 24% more power"),
        "W2/PM1": WearCondition(WearState.MUTED, "PM1 to the left: 20% slower"),
    }
    warnings = [point["warnings"] for point in panel.status()["points"].values()]
    assert warnings == [["PM2 to the right: 24% more power"], []]
    assert panel.metrics()['point_needs_attention{point="W1"}'] == 1
    assert panel.metrics()['point_needs_attention{point="W2"}'] == 0


def test_only_addresses_and_known_names_are_answered(panel):
    for host in ("127.0.0.1:80", "[::1]:80", "127.0.0.2", "localhost", "PANEL.test.:8080"):
        assert panel.fetch("/", Host=host).status == 200, host
    for host in ("other.test", "127.0.0.1.other.test", "localhost.other.test", "a@localhost", ""):
        for path in ("/", "/status.json", "/metrics", "/live", "/assets/panel.js"):
            assert panel.fetch(path, Host=host).status in (400, 403), (host, path)
    assert "maintenance.web_hosts" in panel.fetch("/", Host="other.test").text


def test_only_the_assets_are_served_and_the_page_may_load_nothing_else(panel):
    assert "default-src 'self'" in panel.fetch("/").headers["Content-Security-Policy"]
    assert panel.fetch("/assets/panel.js").status == 200
    assert panel.fetch("/assets/..%2Fserver.py").status == 404


def test_there_are_no_actions_outside_the_demo(panel):
    order = '{"point": "W1", "action": "reset"}'
    assert panel.fetch("/action", order, Origin=panel.url, **{HEADER: "1"}).status == 404


def test_an_action_needs_the_origin_the_header_and_a_sound_order(tmp_path):
    done = []

    def obey(order):
        if order.action is Action.LEFT:
            raise OperationError("no connection to W1")
        done.append(order)

    with Panel(tmp_path, actions=obey) as panel:
        order, own = '{"point": "W1", "action": "reset"}', {"Origin": panel.url, HEADER: "1"}
        for headers in (
            {HEADER: "1"},
            {"Origin": panel.url},
            own | {"Origin": "null"},
            own | {"Origin": f"http://127.0.0.1:{panel.port + 1}"},
            own | {"Origin": "http://other.test", "Host": "other.test"},
        ):
            assert panel.fetch("/action", order, **headers).status == 403, headers
        for bad in (
            "{",
            b'{"point": "\xff", "action": "reset"}',
            order.replace("W1", "W9"),
            order.replace("reset", "explode"),
            '{"point": "W1", "action": "kill", "actor": "W2/PM1"}',
        ):
            assert panel.fetch("/action", bad, **own).status == 400, bad
        assert panel.fetch("/action", order + " " * 2000, **own).status == 413
        assert panel.fetch("/action", **own).status == 405
        refused = panel.fetch("/action", order.replace("reset", "left"), **own)
        assert (refused.status, refused.text) == (409, "no connection to W1\n")
        assert done == []
        assert panel.fetch("/action", order, **own).status == 204
        assert done == [ButtonPress("W1", Action.RESET)]


def test_a_port_in_use_is_told_in_one_line_and_leaving_frees_everything(tmp_path):
    with Panel(tmp_path) as first:
        with pytest.raises(OperationError) as refused, Panel(tmp_path, port=first.port):
            pass
        assert first.snapshot.on_change
    assert str(refused.value) == (
        f"the panel cannot listen on 127.0.0.1:{first.port}: Address already in use"
    )
    assert first.snapshot.on_change == []
    with pytest.raises(ConnectionRefusedError):
        first.fetch("/")


def test_the_demos_port_needs_web(cli):
    assert cli("demo", "--port", 8080) == (
        2,
        "",
        "pointsman: --port is the panel's port. Add --web\n",
    )
