"""A real client, against one server on a snapshot that the tests fill."""

import asyncio
import contextlib
import itertools
import math
import signal
import socket
import time
from datetime import UTC, datetime

import pytest
from asyncua import Client, ua
from asyncua.common.events import get_filter_from_event_type
from msgspec.structs import replace

from actors.turns import Outcome
from pointsman.errors import OperationError
from pointsman.maintenance.opcua import following, serve
from pointsman.maintenance.snapshot import StationSnapshot
from pointsman.maintenance.turns import MotorTurn, Turn
from pointsman.maintenance.wear.condition import WearCondition, WearState
from pointsman.operation.overview import describe_point
from supervisor.config.checksums import csns, css
from supervisor.config.loading import parse
from tests import stations
from tests.live import MOVE_RIGHT, PATIENCE, LiveProcess, free_port, station
from transport.sci.telegrams import Side

pytestmark = pytest.mark.slow

ODD_NAMES = ("Weiche Süd 1.a/b", "W1/CSS", "W1%2FCSS", "Server", "a;b=c:d")


def wired(name, **keys):
    machine = stations.modbus(id_sub1="TP 1-3", motor_type="3AC", **keys)
    return stations.point(name, machine, identification="DE-4711", interface_revision="3.2")


MOTOR, SECOND_MOTOR = "PointTurnEvent/MotorTurnData[1]", "PointTurnEvent/MotorTurnData[2]"
STARTS = itertools.count(1_700_000_000.25, 60)


def snapshot_of(text):
    snapshot = StationSnapshot(parse(f'{text}\n[maintenance]\nopcua = "127.0.0.1:{free_port()}"\n'))
    for name in snapshot.station.points:
        snapshot.points[name] = describe_point(snapshot.station, name, {}, ())
    return snapshot


def turn(point="W1", **changes):
    curves = {
        "current_l1": [4.5, 1.25, 1.0],
        "current_l2": [4.0, 1.5, 1.0],
        "current_l3": [3.5, 1.75, 1.0],
        "power": [2760.0, 1035.0, 690.0],
    }
    motors = MotorTurn("PM1", 0.0, 4.0, curves), MotorTurn("PM2", 0.25, 4.25, {"power": [7.0]})
    usual = Turn(point, 7, next(STARTS), Side.RIGHT, False, Outcome.ARRIVED, 4.5, motors)
    return replace(usual, **changes)


def time_of(movement):
    return datetime.fromtimestamp(movement.started, UTC)


class Inbox:
    def __init__(self):
        self.values, self.events = [], []

    def datachange_notification(self, node, value, data):
        self.values.append(value)

    def event_notification(self, event):
        self.events.append(event)


class Viewer:
    """A client. Its loop, which the server may share, runs only while it is asked something."""

    def __init__(self, runner, snapshot=None):
        self.run, self.snapshot, self.client = runner.run, snapshot, None
        self.subscriptions, self.filter = [], None

    def until(self, condition, complaint=lambda: "the condition never held", patience=PATIENCE):
        give_up = time.monotonic() + patience
        while not condition():
            assert time.monotonic() < give_up, complaint()
            self.run(asyncio.sleep(0.005))

    def connect(self, address):
        self.client = Client(f"opc.tcp://{address}", timeout=PATIENCE)
        with contextlib.suppress(ConnectionRefusedError):
            self.run(self.client.connect())
            return True

    def node(self, path, point="W1"):
        names = [ua.QualifiedName(name, 2) for name in (point, *filter(None, path.split("/")))]
        return self.run(self.client.nodes.objects.get_child(names))

    def data(self, path, point="W1"):
        return self.run(self.node(path, point).read_data_value(raise_on_bad_status=False))

    def read(self, path, point="W1"):
        """The value, or the name of the bad status."""
        data = self.data(path, point)
        if data.StatusCode.is_good():
            return data.Value.Value
        assert data.Value.Value is None
        return data.StatusCode.name

    def expect(self, expected, point="W1"):
        def found():
            return {path: self.read(path, point) for path in expected}

        self.until(lambda: found() == expected, found)

    def report(self, *detections, point="W1", voltages=(True, True), **status):
        machines = {
            f"PM{i}": {"detection": detection, "drive_voltage": voltage}
            for i, (detection, voltage) in enumerate(zip(detections, voltages, strict=False), 1)
        }
        usual = {"state": "OPERATIONAL", "position": detections[0], "machines": machines}
        self.snapshot.points[point] = usual | status
        self.snapshot.changed(point)

    def _subscription(self, inbox):
        self.subscriptions.append(self.run(self.client.create_subscription(10, inbox)))
        return self.subscriptions[-1]

    def values_of(self, path):
        inbox = Inbox()
        self.run(self._subscription(inbox).subscribe_data_change(self.node(path), queuesize=100))
        self.until(lambda: inbox.values)
        inbox.values.clear()
        return inbox.values

    def events_of(self, *nodes):
        """One list for each node. Building the filter is slow, so it is done once."""
        if self.filter is None:
            kind = self.client.get_node("ns=2;s=/PointTurnEventType")
            self.filter = self.run(get_filter_from_event_type([kind]))
        inboxes = [Inbox() for _ in nodes]
        for node, inbox in zip(nodes, inboxes, strict=True):
            self.run(self._subscription(inbox).subscribe_events(node, evfilter=self.filter))
        return [inbox.events for inbox in inboxes]


@pytest.fixture(scope="module")
def shared():
    text = station(("W1", "Idle", *ODD_NAMES))
    text += wired("Wired") + wired("Watts", registers={"power": 0})
    text += stations.point(
        "New", stations.sim(), stations.sim(crucial=False), baseline=4, observe_ability=True
    )
    snapshot = snapshot_of(text)
    snapshot.turns["Watts"].append(turn("Watts", turn_time=3.5))
    with asyncio.Runner() as runner:
        server, viewer = serve(snapshot), Viewer(runner, snapshot)
        runner.run(server.__aenter__())
        assert viewer.connect(snapshot.station.maintenance.opcua)
        yield viewer
        runner.run(viewer.client.disconnect())
        runner.run(server.__aexit__(None, None, None))
        assert snapshot.on_change == snapshot.on_turn == []
        assert not viewer.connect(snapshot.station.maintenance.opcua)


@pytest.fixture
def viewer(shared):
    shared.snapshot.turn_counts = {}
    shared.report("left", "left")
    shared.expect({"StatusPositionLeft": 1, "TurnCounter": 0})
    yield shared
    while shared.subscriptions:
        shared.run(shared.subscriptions.pop().delete())


@pytest.mark.meets("Eu.P.3260", "Eu.P.1408", "Eu.P.1409")
def test_the_configuration_shows_and_has_honest_defaults(viewer):
    config = viewer.snapshot.station
    given = {"Identification": "DE-4711", "InterfaceRevision": "3.2"}
    viewer.expect(given | {f"{MOTOR}/idSub1": "TP 1-3", f"{MOTOR}/MotorType": 1}, "Wired")
    viewer.expect(
        {
            "Identification": "W1",
            "InterfaceRevision": "Pointsman SDI-P 1",
            "CSS": css(config.points["W1"]).hex(),
            "CSNS": csns(config.points["W1"], config).hex(),
            f"{MOTOR}/idSub1": "_" * 20,
            f"{MOTOR}/MotorType": "BadNoData",
        }
    )


@pytest.mark.parametrize("name", ODD_NAMES)
def test_any_name_is_a_point_of_its_own(viewer, name):
    assert viewer.read("Identification", name) == name


@pytest.mark.meets("Eu.P.1419", "Eu.P.1420", "Eu.P.1421", "Eu.P.1422", "Eu.P.1424")
@pytest.mark.parametrize(
    ("second", "position", "of_point", "of_second"),
    [
        ("right", "right", (0, 1), (0, 1, False)),
        ("left", "no_end_position", (0, 0), (1, 0, False)),
        ("no_end_position", "no_end_position", (0, 0), (0, 0, False)),
        ("trailed", "trailed", (0, 0), (0, 0, True)),
        ("error", "unknown", ("BadNoCommunication",) * 2, ("BadSensorFailure",) * 3),
        ("unknown", "no_end_position", (0, 0), ("BadNoCommunication",) * 3),
    ],
)
def test_detectors_follow_the_point_and_each_machine(viewer, second, position, of_point, of_second):
    viewer.report("right", second, position=position)
    names = ("StatusPositionLeft", "StatusPositionRight", "TrailingStatus")
    viewer.expect(
        dict(zip(names[:2], of_point, strict=True))
        | {f"{name}_PM[1]": value for name, value in zip(names, (0, 1, False), strict=True)}
        | {f"{name}_PM[2]": value for name, value in zip(names, of_second, strict=True)}
    )


def test_a_point_of_baseline_4_shows_its_degraded_position_and_its_ability(viewer):
    names = ("PositionDegraded", "AbleToMove", "UnintendedPosition", "StatusPositionRight")
    viewer.expect(dict.fromkeys(names, "BadNoCommunication"), "New")
    status = {"position": "unintended", "degraded_position": "right", "able_to_move": False}
    viewer.report("right", "trailed", point="New", **status)
    viewer.expect(dict(zip(names, (2, False, True, 0), strict=True)), "New")


def test_a_machine_without_a_trailing_contact_does_not_deny_being_trailed(viewer):
    viewer.report("left", point="Wired")
    viewer.expect({"StatusPositionLeft_PM[1]": 1, "TrailingStatus_PM[1]": "BadNoData"}, "Wired")


@pytest.mark.meets("Eu.P.1397")
def test_one_machine_shows_a_voltage_fault_and_it_takes_all_to_deny_one(viewer):
    for voltages, fault in (
        ((True, False), True),
        ((True, None), "BadNoData"),
        ((None, False), True),
        ((True, True), False),
    ):
        viewer.report("left", "left", voltages=voltages)
        viewer.expect({"DriveVoltageFault": fault})


def test_nothing_is_made_up_for_a_silent_node_or_before_the_first_turn(viewer):
    silent = ("EstState", "DriveVoltageFault", "StatusPositionLeft", "TrailingStatus_PM[2]")
    awaited = ("TurnTime", "Position", "Timeout", "MotorTurnData[2]/Power")
    viewer.expect(dict.fromkeys(silent, "BadNoCommunication"), "Idle")
    viewer.expect(
        {f"PointTurnEvent/{name}": "BadWaitingForInitialData" for name in awaited}, "Idle"
    )


@pytest.mark.meets("Eu.P.1425")
def test_the_counter_is_a_long_and_unknown_without_the_journal(viewer):
    for counts, shown in ((None, "BadResourceUnavailable"), ({"W1": 2**40}, 2**40)):
        viewer.snapshot.turn_counts = counts
        viewer.snapshot.changed("W1")
        viewer.expect({"TurnCounter": shown})
    assert viewer.data("TurnCounter").Value.VariantType is ua.VariantType.Int64


def test_each_machine_shows_its_wear_or_that_it_is_not_known(viewer):
    reason = "PM2 to the right: 24% more power while moving, over the last 9 throws"
    viewer.snapshot.wear["W1/PM2"] = WearCondition(WearState.WARNING, reason)
    viewer.snapshot.changed("W1")
    viewer.expect({"WearStatus_PM[2]": 3, "WearReason_PM[2]": reason})
    assert viewer.read("WearStatus_PM[1]") == "BadResourceUnavailable"


@pytest.mark.meets("Eu.P.1413", "Eu.P.1416")
def test_how_it_measures_is_known_before_any_turn(viewer):
    viewer.expect({"PrincipleOfMeasurement": 3}, "Idle")
    viewer.expect({"PrincipleOfMeasurement": 2}, "Watts")
    viewer.expect({"PrincipleOfMeasurement": "BadNoData"}, "Wired")
    assert 0.02 <= viewer.read("PointTurnEvent/SamplingInterval", "Idle") <= 0.05


def test_the_last_turn_from_before_the_start_shows(viewer):
    assert viewer.read("PointTurnEvent/TurnTime", "Watts") == 3.5


TURN_DATA = {
    "Position": 2,
    "TurnTime": 4.5,
    "Timeout": 1,
    "SamplingInterval": pytest.approx(0.04),
    "Outcome": 1,
    "Redrive": False,
    "TurnNumber": 7,
    "MotorTurnData[1]/CurrentL1Phase": [4.5, 1.25, 1.0],
    "MotorTurnData[1]/CurrentL2Phase": [4.0, 1.5, 1.0],
    "MotorTurnData[1]/CurrentL3Phase": [3.5, 1.75, 1.0],
    "MotorTurnData[1]/Power": [2760.0, 1035.0, 690.0],
    "MotorTurnData[1]/DelayStartTime": 0.0,
    "MotorTurnData[1]/idSub1": "_" * 20,
    "MotorTurnData[2]/DelayStartTime": 0.25,
    "MotorTurnData[2]/Power": [7.0],
}


@pytest.mark.meets("Eu.P.1404", "Eu.P.1405", "Eu.P.1406", "Eu.P.1407", "Eu.P.1410", "Eu.P.1411")
@pytest.mark.meets("Eu.P.1412", "Eu.P.1416", "Eu.P.2126", "Eu.P.1126")
def test_all_data_of_a_turn_carry_its_start_even_if_they_have_not_changed(viewer):
    expected = {f"PointTurnEvent/{path}": value for path, value in TURN_DATA.items()}
    expected[f"{SECOND_MOTOR}/CurrentL1Phase"] = "BadNoData"
    viewer.snapshot.add_turn(turn())
    viewer.snapshot.add_turn(last := turn())
    viewer.until(lambda: viewer.data("PointTurnEvent/TurnTime").SourceTimestamp == time_of(last))
    viewer.expect(expected)
    assert {viewer.data(path).SourceTimestamp for path in expected} == {time_of(last)}


@pytest.mark.meets("Eu.P.2126", "Eu.P.1423", "Eu.P.1411", "Eu.P.1125")
def test_each_turn_is_one_event_on_its_point_and_on_the_server(viewer):
    here, everywhere, elsewhere = viewer.events_of(
        viewer.node(""), viewer.client.nodes.server, viewer.node("", "Idle")
    )
    turns = turn(), turn(side=Side.LEFT, outcome=Outcome.TIMEOUT)
    for each in turns:
        viewer.snapshot.add_turn(each)
    viewer.until(lambda: len(here) >= 2 <= len(everywhere))
    for first, second in (here, everywhere):
        assert {path: getattr(first, path) for path in TURN_DATA} == TURN_DATA
        assert getattr(first, "MotorTurnData[2]/CurrentL1Phase").name == "BadNoData"
        assert (first.SourceName, first.SourceNode) == ("W1", viewer.node("").nodeid)
        assert (first.Time, second.Time) == tuple(map(time_of, turns))
        assert (second.Position, second.Timeout) == (1, 2)
        assert second.Severity > first.Severity
    assert here[0].EventId == everywhere[0].EventId != here[1].EventId
    assert elsewhere == []


def test_a_gap_in_a_curve_and_a_lost_record_are_not_filled_in(viewer):
    motors = (MotorTurn("PM2", 0.0, 1.0, {"current_l1": [1.0, None, 2.0], "power": [None]}),)
    viewer.snapshot.add_turn(turn(motors=motors, turn_time=None))
    lost = ("PointTurnEvent/TurnTime", f"{MOTOR}/DelayStartTime", f"{MOTOR}/CurrentL1Phase")
    viewer.expect(dict.fromkeys((*lost, f"{SECOND_MOTOR}/Power"), "BadNoData"))
    before, gap, after = viewer.read(f"{SECOND_MOTOR}/CurrentL1Phase")
    assert (before, math.isnan(gap), after) == (1.0, True, 2.0)


def test_units_ranks_and_enumerations_are_declared(viewer):
    for path, symbol, unit, rank in (
        ("PointTurnEvent/TurnTime", "s", 5457219, -1),
        ("PointTurnEvent/SamplingInterval", "s", 5457219, -1),
        (f"{MOTOR}/DelayStartTime", "s", 5457219, -1),
        (f"{MOTOR}/CurrentL3Phase", "A", 4279632, 1),
        (f"{MOTOR}/Power", "W", 5723220, 1),
    ):
        node = viewer.node(path)
        found = viewer.run(viewer.run(node.get_child("0:EngineeringUnits")).read_value())
        assert (found.DisplayName.Text, found.UnitId) == (symbol, unit)
        assert viewer.run(node.read_value_rank()) == rank
    field = viewer.client.get_node("ns=2;s=/PointTurnEventType/MotorTurnData[2]/Power")
    assert viewer.run(field.read_value_rank()) == 1
    kind = viewer.client.get_node(
        viewer.run(viewer.node("PointTurnEvent/Position").read_data_type())
    )
    values = viewer.run(viewer.run(kind.get_child("0:EnumValues")).read_value())
    fields = viewer.run(kind.read_data_type_definition()).Fields
    for listed in (values, fields):
        assert {each.Value: each.DisplayName.Text for each in listed} == {1: "Left", 2: "Right"}


@pytest.mark.meets("Eu.P.1125")
def test_a_subscriber_sees_even_the_shortest_state(viewer):
    states = viewer.values_of("EstState")
    for state in ("FALLBACK_MODE", "FALLBACK_MODE", "UNKNOWN", "BOOTING", "INITIALISING"):
        viewer.report("left", "left", state=state)
    viewer.until(lambda: len(states) >= 4)
    assert states == [5, None, 2, 3]


def test_no_client_gets_its_messages_published_from_inside_our_writes(viewer):
    asked = ua.CreateSubscriptionParameters(RequestedPublishingInterval=0, PublishingEnabled=True)
    session = viewer.client.uaclient
    created = viewer.run(session.create_subscription(asked, lambda _: None))
    viewer.run(session.delete_subscriptions([created.SubscriptionId]))
    assert created.RevisedPublishingInterval == 10


def test_a_bad_update_shows_as_bad_and_the_next_one_works(viewer, caplog):
    for _ in range(2):
        viewer.report("sideways", "left")
    viewer.snapshot.add_turn(turn(turn_time="long"))
    viewer.snapshot.add_turn(turn("no such point"))
    viewer.expect(dict.fromkeys(("CSS", "EstState", "PointTurnEvent/Position"), "BadInternalError"))
    assert caplog.text.count("cannot show W1") == 2
    viewer.report("right", "right")
    viewer.snapshot.add_turn(turn())
    viewer.expect(
        {"Identification": "W1", "StatusPositionRight": 1, "PointTurnEvent/TurnTime": 4.5}
    )


def test_a_flood_is_cut_short_and_ends_in_the_true_state(viewer, monkeypatch, caplog):
    monkeypatch.setattr(following, "MAX_CHANGES", 3)
    monkeypatch.setattr(following, "MAX_TURNS", 3)
    counts = viewer.values_of("TurnCounter")
    for number in range(1, 51):
        viewer.snapshot.turn_counts["W1"] = number
        viewer.snapshot.add_turn(turn(number=number))
    viewer.expect({"TurnCounter": 50, "PointTurnEvent/TurnNumber": 50})
    viewer.until(lambda: 50 in counts and "left out 47 events" in caplog.text)
    assert counts == [1, 2, 3, 50]


def test_a_client_can_change_nothing(viewer):
    counter, objects = viewer.node("TurnCounter"), viewer.client.nodes.objects
    standard = viewer.client.get_node(ua.ObjectIds.Server_ServerDiagnostics_EnabledFlag)
    for attempt in (
        lambda: counter.write_value(9, ua.VariantType.Int64),
        lambda: standard.write_value(True),
        counter.set_writable,
        lambda: objects.add_object(2, "W9"),
        lambda: viewer.client.delete_nodes([counter]),
    ):
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            viewer.run(attempt())
    assert viewer.read("TurnCounter") == 0


def test_there_is_no_admin(viewer):
    client = Client(f"opc.tcp://admin:anything@{viewer.snapshot.station.maintenance.opcua}")
    with pytest.raises(ua.uaerrors.BadIdentityTokenRejected):
        viewer.run(client.connect())


def test_a_port_that_is_taken_is_one_line():
    snapshot = snapshot_of(station())
    address = snapshot.station.maintenance.opcua
    with socket.create_server(address), pytest.raises(OperationError) as refusal:
        asyncio.run(serve(snapshot).__aenter__())
    assert str(refusal.value).startswith(f"OPC UA cannot listen on {address}: Address already in")
    assert snapshot.on_change == snapshot.on_turn == []


@pytest.mark.meets("Eu.P.3250", "Eu.P.1125", "Eu.P.1126", "Eu.P.2126", "Eu.P.1425")
def test_a_real_throw_reaches_a_client_of_a_running_station(config, state):
    address = f"127.0.0.1:{free_port()}"
    text = station(lease=5).replace("travel = 0.02", "travel = 0.3")
    path = config(f'{text}[maintenance]\nopcua = "{address}"\n')
    with LiveProcess(path, state) as live, asyncio.Runner() as runner:
        viewer = Viewer(runner)
        # Building the address space takes seconds, and the process yields to all others.
        viewer.until(lambda: viewer.connect(address), lambda: live.log, 6 * PATIENCE)
        wire = live.connect()
        viewer.expect({"EstState": 4, "StatusPositionLeft": 1, "TurnCounter": 0})
        (events,) = viewer.events_of(viewer.client.nodes.server)
        commanded = datetime.now(UTC)
        wire.send(MOVE_RIGHT)
        viewer.until(lambda: events, lambda: live.log)
        viewer.expect({"StatusPositionRight": 1, "StatusPositionLeft_PM[2]": 0, "TurnCounter": 1})
        (event,) = events
        curve = viewer.data(f"{MOTOR}/CurrentL1Phase")
        assert (event.SourceName, event.Position, event.Timeout) == ("W1", 2, 1)
        assert curve.Value.Value == getattr(event, "MotorTurnData[1]/CurrentL1Phase")
        assert max(curve.Value.Value) > 1
        assert curve.SourceTimestamp == event.Time
        assert event.Time.timestamp() > commanded.timestamp() - 0.1
        assert 0.25 < event.TurnTime < (event.ReceiveTime - event.Time).total_seconds()
        runner.run(viewer.client.disconnect())
        ended = live.end(signal.SIGTERM)
        assert (ended.code, "Traceback" in ended.err) == (0, False), ended.err
        assert not viewer.connect(address)


@pytest.mark.parametrize(
    ("index_range", "expected"),
    [
        ("1", [1.25]),
        ("1:99", [1.25, 1.0]),
        ("3", "BadIndexRangeNoData"),
        ("0,0", "BadIndexRangeNoData"),
        ("2:1", "BadIndexRangeInvalid"),
        ("x", "BadIndexRangeInvalid"),
    ],
)
def test_a_part_of_a_curve_is_read_and_followed(viewer, index_range, expected):
    viewer.snapshot.add_turn(turn())
    viewer.expect({(path := f"{MOTOR}/CurrentL1Phase"): [4.5, 1.25, 1.0]})
    wanted = ua.ReadValueId(viewer.node(path).nodeid, ua.AttributeIds.Value, index_range)
    (data,) = viewer.run(viewer.client.uaclient.read(ua.ReadParameters(NodesToRead=[wanted])))
    assert (data.Value.Value if data.StatusCode.is_good() else data.StatusCode.name) == expected
    subscription = viewer._subscription(inbox := Inbox())
    item = ua.MonitoredItemCreateRequest(wanted, ua.MonitoringMode.Reporting)
    item.RequestedParameters.ClientHandle = 1
    viewer.run(subscription.create_monitored_items([item]))
    viewer.until(lambda: inbox.values)
    assert inbox.values == [expected if isinstance(expected, list) else None]
