"""A client that knows only EULYNX's nodeset, against our small one and against the real one.

The real one is used if POINTSMAN_EULYNX_NODESET names it.
"""

import asyncio
import math
import os
import signal
from pathlib import Path

import pytest
from asyncua import ua

from actors.samples import SAMPLING_INTERVAL
from actors.turns import Outcome
from pointsman.errors import OperationError
from pointsman.maintenance.opcua import serve
from pointsman.maintenance.opcua.eulynx.nodeset import LARGEST
from pointsman.maintenance.snapshot import StationSnapshot, motor_counter
from pointsman.maintenance.turns import MotorTurn
from pointsman.maintenance.wear.condition import WearCondition, WearState
from pointsman.operation.overview import describe_point
from supervisor.config.checksums import csns, css
from supervisor.config.errors import ConfigError
from supervisor.config.loading import parse
from tests import stations
from tests.live import PATIENCE, LiveProcess
from tests.pointsman.maintenance.small_nodeset import NAMESPACE, small_nodeset
from tests.pointsman.maintenance.test_opcua import Inbox, Viewer, time_of, turn

pytestmark = pytest.mark.slow

OURS, EULYNX = 2, 3
MESSAGES = "StatusTechnicalManufacturerSpecificMessage"
ODD = "W1/Position"
FIELDS = (
    "CommandedPosition",
    "IsEndPositionReached",
    "FailureReason",
    "TurnTime",
    "Humidity",
    "MotorTurnData_3AC/Index",
    "MotorTurnData_3AC/Current_L1",
    "MotorTurnData_3AC/Current_L2",
    "MotorTurnData_3AC/Current_L3",
    "MotorTurnData_3AC/Voltage_L1",
    "MotorTurnData_1AC/Index",
    "MotorTurnData_1AC/Current",
    "MotorTurnData_1AC_Power/Index",
    "MotorTurnData_1AC_Power/Power",
)


def station_with(nodeset):
    return (
        stations.head(baseline=4, lease=5)
        + stations.point(
            "W1",
            stations.sim(travel=0.3, start_delay=0.25),
            stations.sim(travel=0.3, start_delay=0.5, crucial=False),
            technical_id="DE_A_0017",
            tmax=9,
            observe_ability=True,
        )
        + stations.point("W1/Position", common_drive=True, redrive=True)
        + stations.machine("W1/Position", "Position", stations.sim())
        + stations.machine("W1/Position", "IsUsingRedrive", stations.sim(drives=False))
        + stations.point("Old", stations.sim(), baseline=3)
        + stations.maintenance(opcua=stations.address(), opcua_nodeset=str(nodeset))
    )


def unheard(text):
    snapshot = StationSnapshot(parse(text))
    for name in snapshot.station.points:
        snapshot.points[name] = describe_point(snapshot.station, name, {}, ())
    return snapshot


class Diagnostician(Viewer):
    """It finds everything by browsing, and reads an enumeration's value as its name."""

    def node(self, path, point="W1"):
        names = [ua.QualifiedName(n, EULYNX) for n in ("ProductGroupSet", "PointProductGroupSet")]
        names.append(ua.QualifiedName(point, OURS))
        for name in filter(None, path.split("/")):
            index = OURS if name.startswith("@") else 0 if name == "EnumStrings" else EULYNX
            names.append(ua.QualifiedName(name.removeprefix("@"), index))
        return self.run(self.client.nodes.objects.get_child(names))

    def read(self, path, point="W1"):
        return self.named(self.node(path, point), super().read(path, point))

    def named(self, variable, value):
        data_type = self.run(variable.read_data_type())
        if data_type.NamespaceIndex != EULYNX or not isinstance(value, int):
            return value
        definition = self.run(self.client.get_node(data_type).read_data_type_definition())
        return next(field.Name for field in definition.Fields if field.Value == value)

    def children(self, node):
        found = self.run(node.get_children_descriptions(refs=ua.ObjectIds.Aggregates))
        return {each.BrowseName.Name: self.client.get_node(each.NodeId) for each in found}

    def messages(self):
        texts = self.read(f"{MESSAGES}/EnumStrings")
        return [texts[code].Text for code in self.read(MESSAGES)]

    def event_type(self, name="PointTurnEventType"):
        waiting = [self.client.nodes.base_event_type]
        while self.run((node := waiting.pop()).read_browse_name()) != ua.QualifiedName(
            name, EULYNX
        ):
            waiting += self.run(node.get_children(refs=ua.ObjectIds.HasSubtype))
        return node

    def turns_of(self, notifier, of_type="PointTurnEventType"):
        wanted = ua.EventFilter()
        basics = ("EventType", "SourceName", "Time")
        for index, paths in ((0, basics), (EULYNX, FIELDS)):
            for path in paths:
                names = [ua.QualifiedName(name, index) for name in path.split("/")]
                wanted.SelectClauses.append(
                    ua.SimpleAttributeOperand(BrowsePath=names, AttributeId=ua.AttributeIds.Value)
                )
        if of_type:
            operand = ua.LiteralOperand(ua.Variant(self.event_type(of_type).nodeid))
            wanted.WhereClause.Elements = [
                ua.ContentFilterElement(ua.FilterOperator.OfType, [operand])
            ]
        inbox = Inbox()
        self.run(self._subscription(inbox).subscribe_events(notifier, evfilter=wanted))
        return inbox.events

    def fields(self, event):
        """Return the fields that are not empty. A missed sample is None."""
        declared = self.children(self.event_type())
        found = {}
        for name in FIELDS:
            value = getattr(event, name)
            if isinstance(value, ua.StatusCode):
                found[name] = value.name
            elif isinstance(value, list):
                found[name] = [None if math.isnan(each) else each for each in value]
            elif value is not None:
                found[name] = self.named(declared[name], value) if name in declared else value
        return found

    def say(self, second="left", voltage=True, **changes):
        status = describe_point(self.snapshot.station, "W1", {}, ())
        status["machines"]["PM1"] |= {"detection": "left", "drive_voltage": True}
        status["machines"]["PM2"] |= {"detection": second, "drive_voltage": voltage}
        healthy = {
            "state": "OPERATIONAL",
            "in_service": True,
            "position": "left",
            "degraded_position": "not_degraded",
            "able_to_move": True,
        }
        self.snapshot.points["W1"] = status | healthy | changes
        self.snapshot.changed("W1")


@pytest.fixture(scope="module", params=["small", "real"])
def nodeset(request, tmp_path_factory):
    if request.param == "real":
        if not (real := os.environ.get("POINTSMAN_EULYNX_NODESET")):
            pytest.skip("POINTSMAN_EULYNX_NODESET names no file")
        return Path(real).resolve()
    path = tmp_path_factory.mktemp("nodeset") / "small.xml"
    path.write_text(small_nodeset())
    return path


@pytest.fixture(scope="module")
def shared(nodeset):
    snapshot = unheard(station_with(nodeset))
    with asyncio.Runner() as runner:
        server, viewer = serve(snapshot), Diagnostician(runner, snapshot)
        runner.run(server.__aenter__())
        assert viewer.connect(snapshot.station.maintenance.opcua)
        yield viewer
        runner.run(viewer.client.disconnect())
        runner.run(server.__aexit__(None, None, None))


@pytest.fixture
def viewer(shared):
    shared.snapshot.turn_counts = {}
    shared.snapshot.wear.clear()
    shared.say()
    shared.expect({"Position": "Left", "StatusTechnical": "Ok", "TurnCounter": 0})
    yield shared
    while shared.subscriptions:
        shared.run(shared.subscriptions.pop().delete())


def test_our_namespace_keeps_its_index_and_its_ids(viewer):
    namespaces = viewer.run(viewer.client.get_namespace_array())
    assert namespaces[OURS:] == ["urn:pointsman:sdi-p", NAMESPACE]
    assert viewer.run(viewer.client.get_node("ns=2;s=W1/StatusPositionLeft").read_value()) == 1
    assert viewer.node("@PM1/Position").nodeid.to_string() == (
        "ns=2;s=/EULYNX/W1/Machines/PM1/Position"
    )


def test_only_points_of_baseline_4_are_point_types(viewer):
    folder = viewer.run(viewer.node("").get_parent())
    points = viewer.run(folder.get_children_descriptions())
    assert [each.BrowseName.Name for each in points] == ["W1", ODD]


@pytest.mark.parametrize(("path", "name"), [("", "PointType"), ("@PM2", "PointMachineType")])
def test_an_instance_has_every_mandatory_member_of_its_type(viewer, path, name):
    def mandatory(node):
        for member, child in viewer.children(node).items():
            rules = viewer.run(child.get_referenced_nodes(ua.ObjectIds.HasModellingRule))
            if ua.NodeId(ua.ObjectIds.ModellingRule_Mandatory) in [rule.nodeid for rule in rules]:
                yield member, child

    def compare(declaration, instance):
        members = viewer.children(instance)
        for member, declared in mandatory(declaration):
            found = members[member]
            for ask in ("read_browse_name", "read_data_type", "read_type_definition"):
                assert viewer.run(getattr(found, ask)()) == viewer.run(getattr(declared, ask)())
            assert viewer.run(found.get_access_level()) == {ua.AccessLevel.CurrentRead}
            data = viewer.run(found.read_data_value(raise_on_bad_status=False))
            assert data.StatusCode.is_good() == (data.Value.Value is not None), member
            compared.append(member)
            compare(declared, found)

    compared = []
    instance = viewer.node(path)
    kind = viewer.client.get_node(viewer.run(instance.read_type_definition()))
    assert viewer.run(kind.read_browse_name()) == ua.QualifiedName(name, EULYNX)
    while kind.nodeid.NamespaceIndex == EULYNX:
        compare(kind, instance)
        kind = viewer.run(kind.get_parent())
    assert len(compared) >= 5
    unwanted = {"PowerSupply", "<PointMachine>", "IsTimeSynchronised"}
    assert unwanted.isdisjoint(viewer.children(instance))


def test_the_configuration_shows_and_nothing_is_made_up(viewer):
    viewer.expect(
        {
            "SubsystemIdentification": "DE_A_0017",
            "FieldElementSpecificationRevision": "BadNoData",
            "BasicDataReadable": "FormallyCorrect",
            "PointOperationTimer": 9,
            "PSamplingInterval": pytest.approx(SAMPLING_INTERVAL),
            "DriveCutoffPrinciple": "Individual",
            "@PM1/Index": "1",
            "@PM1/IsCrucial": True,
            "@PM1/TimeOffsetStartLeft": 0,
            "@PM2/Index": "2",
            "@PM2/IsCrucial": False,
            "@PM2/MachineType": "Drive",
            "@PM2/TimeOffsetStartRight": 0.25,
        }
    )
    expected = {
        "SubsystemIdentification": ODD,
        "IsUsingRedrive": True,
        "DriveCutoffPrinciple": "Common",
        "PositionDegraded": "NotApplicable",
        "@IsUsingRedrive/MachineType": "DetectorOnly",
    }
    viewer.expect(expected, ODD)
    assert "AggregateAbleToMoveStatus" not in viewer.children(viewer.node("", ODD))
    assert "AbleToMoveStatus" not in viewer.children(viewer.node("@IsUsingRedrive", ODD))


CRITICAL = {"StatusTechnical": "FailureCritical"}


@pytest.mark.parametrize(
    ("status", "expected"),
    [
        (
            {"position": "no_end_position", "moving": "right", "last_commanded": "right"},
            {
                "Position": "NoEndpostion",
                "MovementStatus": "MovingToRight",
                "LastCommandedPosition": "Right",
                "StatusTechnical": "Ok",
            },
        ),
        (
            {
                "position": "no_end_position",
                "degraded_position": "left",
                "second": "no_end_position",
            },
            {"PositionDegraded": "DegradedLeft", "@PM2/Position": "NoEndpostion"} | CRITICAL,
        ),
        (
            {"position": "unintended", "second": "trailed"},
            {"Position": "UnintendedPosition", "@PM2/Position": "UnintendedPosition"} | CRITICAL,
        ),
        (
            {"able_to_move": False, "voltage": False},
            {
                "AggregateAbleToMoveStatus": "NotAble",
                "@PM1/AbleToMoveStatus": "Able",
                "@PM2/AbleToMoveStatus": "NotAble",
            }
            | CRITICAL,
        ),
        ({"warnings": ["the throw to the right timed out"]}, {"StatusTechnical": "Warning"}),
        (
            {"position": "unknown", "second": "unknown"},
            {"StatusTechnical": "Unknown", "Position": "Unknown", "@PM1/Position": "Left"},
        ),
        ({"voltage": None}, {"@PM2/AbleToMoveStatus": "Unknown", "StatusTechnical": "Ok"}),
        (
            {
                "state": "FALLBACK_MODE",
                "in_service": False,
                "position": "unknown",
                "second": "error",
            },
            {"OperationStatus": "FallbackMode", "Position": "Unknown", "@PM2/Position": "Unknown"}
            | CRITICAL,
        ),
        (
            {"state": "INITIALISING", "substate": "WAITING_FOR_PDI"},
            {"OperationStatus": "InitialisingWaitingForPdi", "StatusTechnical": "Ok"},
        ),
        (
            {"state": "NO_OPERATING_VOLTAGE", "in_service": False},
            {"OperationStatus": "Unknown", MESSAGES: [0]} | CRITICAL,
        ),
        (
            {"link_trouble": "channel 2 is silent"},
            {"StatusTechnical": "FailureNonCritical", MESSAGES: [2]},
        ),
    ],
)
def test_the_members_follow_the_status(viewer, status, expected):
    viewer.say(**status)
    viewer.expect(expected)


def test_a_silent_node_leaves_no_position_standing(viewer):
    viewer.snapshot.points["W1"] = describe_point(viewer.snapshot.station, "W1", {}, ())
    viewer.snapshot.changed("W1")
    unknown = (
        "Position @PM1/Position PositionDegraded MovementStatus StatusTechnical OperationStatus "
        "BasicDataReadable LastCommandedPosition AggregateAbleToMoveStatus"
    )
    viewer.expect(dict.fromkeys(unknown.split(), "Unknown") | {MESSAGES: "BadNoCommunication"})


def test_a_failed_update_leaves_no_position_standing(viewer):
    viewer.say(moving="sideways")
    viewer.expect({"Position": "BadInternalError", "@PM1/Position": "BadInternalError"})
    viewer.say()
    viewer.expect({"Position": "Left", "@PM1/Position": "Left"})


@pytest.mark.parametrize("state", WearState)
def test_a_warning_of_wear_shows_with_its_machine(viewer, state):
    viewer.snapshot.wear["W1/PM2"] = WearCondition(state, "PM2 to the right: 24% more power")
    viewer.say(last_commanded="left")
    is_worn = state is WearState.WARNING
    viewer.expect(
        {"LastCommandedPosition": "Left", "StatusTechnical": "Warning" if is_worn else "Ok"}
    )
    assert viewer.messages() == (["PM2 shows signs of wear"] if is_worn else [])
    viewer.say(able_to_move=False)
    viewer.expect(CRITICAL)


def test_a_warning_about_a_certificate_gives_its_reason(viewer):
    warnings = ["point.pem expires soon"]
    viewer.say(warnings=warnings, certificate_warnings=warnings)
    viewer.expect({"StatusTechnical": "Warning"})
    assert viewer.messages() == ["The link's certificates need attention"]


def test_counters_need_the_journal(viewer):
    viewer.snapshot.turn_counts = {"W1": 7, motor_counter("W1/PM2"): 8}
    viewer.say()
    viewer.expect({"TurnCounter": 7, "@PM1/TurnCounter": 0, "@PM2/TurnCounter": 8})
    viewer.snapshot.turn_counts = None
    viewer.say()
    viewer.expect(dict.fromkeys(("TurnCounter", "@PM2/TurnCounter"), "BadResourceUnavailable"))


def test_a_turn_is_one_event_and_each_machine_has_its_own_curves(viewer):
    notifiers = viewer.client.nodes.server, viewer.node(""), viewer.node("@PM2")
    of_server, of_point, of_second = map(viewer.turns_of, notifiers)
    second = MotorTurn(
        "PM2", 2 * SAMPLING_INTERVAL, 4.0, {"current_l1": [7.0, None], "current_l2": [None, None]}
    )
    movement = turn(motors=(turn().motors[0], second))
    viewer.snapshot.add_turn(movement)
    viewer.snapshot.add_turn(turn(motors=()))
    viewer.until(lambda: len(of_server) >= 2 and len(of_point) >= 2 and of_second)
    assert [event.SourceName for event in of_server + of_second] == ["W1", "W1", "PM2"]
    assert of_server[0].Time == time_of(movement) != of_server[1].Time
    common = {
        "CommandedPosition": "Right",
        "IsEndPositionReached": True,
        "FailureReason": "None",
        "TurnTime": 4500,
    }
    assert viewer.fields(of_server[0]) == viewer.fields(of_point[0])
    assert viewer.fields(of_point[0]) == common | {
        "MotorTurnData_3AC/Index": "1",
        "MotorTurnData_3AC/Current_L1": [4.5, 1.25, 1.0],
        "MotorTurnData_3AC/Current_L2": [4.0, 1.5, 1.0],
        "MotorTurnData_3AC/Current_L3": [3.5, 1.75, 1.0],
        "MotorTurnData_3AC/Voltage_L1": "BadNoData",
        "MotorTurnData_1AC_Power/Index": "1",
        "MotorTurnData_1AC_Power/Power": [2760.0, 1035.0, 690.0],
    }
    assert viewer.fields(of_second[0]) == common | {
        "MotorTurnData_1AC/Index": "2",
        "MotorTurnData_1AC/Current": [None, None, 7.0, None],
    }
    assert viewer.fields(of_point[1]) == common


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"outcome": Outcome.TIMEOUT}, "Timeout"),
        ({"outcome": Outcome.REVERSED}, "Other"),
        ({"outcome": Outcome.STOPPED}, "Other"),
        ({"outcome": Outcome.STOPPED, "lost_drive_voltage": True}, "NoDrivePower"),
    ],
)
def test_a_turn_that_fails_says_why(viewer, changes, reason):
    events = viewer.turns_of(viewer.node(""), of_type="LogEventType")
    viewer.snapshot.add_turn(turn(motors=(), turn_time=None, **changes))
    viewer.until(lambda: events)
    assert viewer.fields(events[0]) == {
        "CommandedPosition": "Right",
        "IsEndPositionReached": False,
        "FailureReason": reason,
        "TurnTime": "BadNoData",
    }


def test_our_own_turn_time_in_seconds_never_passes_for_milliseconds(viewer):
    events = viewer.turns_of(viewer.client.nodes.server, of_type=None)
    viewer.snapshot.add_turn(turn())
    viewer.until(lambda: len(events) == 2)
    times = {event.EventType.NamespaceIndex: event.TurnTime for event in events}
    assert times == {OURS: None, EULYNX: 4500}


def test_a_running_station_shows_its_commands_and_throws(nodeset, config, state, cli):
    path = config(text := station_with(nodeset))
    address = parse(text).maintenance.opcua
    with LiveProcess(path, state, "--chaos") as live, asyncio.Runner() as runner:
        viewer = Diagnostician(runner)
        viewer.until(lambda: viewer.connect(address), lambda: live.log, 6 * PATIENCE)
        viewer.expect({"Position": "Left", "LastCommandedPosition": "Unknown"})
        events = viewer.turns_of(viewer.client.nodes.server)
        assert cli("move", path, "W1", "left").code == 0
        viewer.expect({"LastCommandedPosition": "Left", "TurnCounter": 0})
        assert cli("move", path, "W1", "right").code == 0
        viewer.until(lambda: events, lambda: live.log)
        viewer.expect({"Position": "Right", "TurnCounter": 1, "@PM2/TurnCounter": 1})
        fields = viewer.fields(events[0])
        assert (fields["CommandedPosition"], fields["FailureReason"]) == ("Right", "None")
        assert fields["TurnTime"] > 300
        assert max(filter(None, fields["MotorTurnData_3AC/Current_L1"])) > 1
        runner.run(viewer.client.disconnect())
        ended = live.end(signal.SIGTERM)
        assert (ended.code, "Traceback" in ended.err) == (0, False), ended.err


def test_check_accepts_the_nodeset(nodeset, config, cli):
    outcome = cli("check", config(station_with(nodeset)))
    assert (outcome.code, "opcua_nodeset" in outcome.err) == (0, False), outcome.err


def test_the_nodeset_changes_no_checksum():
    text = station_with("/etc/pointsman/generic.xml")
    both = parse(text), parse(text[: text.index("opcua_nodeset")])
    sums = [(css(each.points["W1"]), csns(each.points["W1"], each)) for each in both]
    assert sums[0] == sums[1]


WRONG = {
    "is not XML": lambda good: good[:500],
    "is XML, but not an OPC UA nodeset": lambda good: "<html/>",
    "is the nodeset of urn:maker, and not of": lambda good: good.replace(NAMESPACE, "urn:maker"),
    "is larger than 16 MiB": lambda good: good + " " * LARGEST,
    "cannot be loaded": lambda good: good.replace(">i=29<", ">ns=1;i=5<"),
    "it has no PointMachineType": lambda good: good.replace("PointMachineType", "Motor"),
    "it has no PointType/MovementStatus": lambda good: good.replace("MovementStatus", "Motion"),
    "PointType/Position has no value Left": lambda good: good.replace('"Left"', '"Links"'),
    "PointOperationTimer is not of the type Float": lambda good: good.replace('"i=10"', '"i=11"'),
}


@pytest.mark.parametrize("problem", WRONG)
def test_check_says_what_is_wrong_with_a_file(problem, tmp_path, config, cli):
    (path := tmp_path / "wrong.xml").write_text(WRONG[problem](small_nodeset()))
    outcome = cli("check", config(station_with(path)))
    assert outcome.code != 0
    assert f"maintenance.opcua_nodeset: {path} " in outcome.err
    assert problem in outcome.err


def test_check_only_warns_of_a_file_that_another_host_may_have(tmp_path, config, cli):
    outcome = cli("check", config(station_with(tmp_path / "absent.xml")))
    assert outcome.code == 0
    assert f"there is no file {tmp_path}/absent.xml. Node main needs it" in outcome.err
    assert "is not a file" in cli("check", config(station_with(tmp_path))).err


def test_the_key_needs_a_full_path_and_a_server():
    with pytest.raises(ConfigError, match=r"opcua_nodeset.*full path"):
        parse(station_with("generic.xml"))
    with pytest.raises(ConfigError, match=r"opcua_nodeset.*needs opcua too"):
        parse(station_with("/generic.xml").replace("\nopcua =", "\nweb ="))


def test_the_server_starts_once_the_file_is_mended(tmp_path):
    async def start():
        async with serve(snapshot):
            return True

    snapshot = unheard(station_with(path := tmp_path / "late.xml"))
    with pytest.raises(OperationError, match="cannot be read: No such file"):
        asyncio.run(start())
    path.write_text(small_nodeset().replace("PointProductGroupSet", "Points"))
    for _ in range(2):
        with pytest.raises(OperationError, match="it has no PointProductGroupSet"):
            asyncio.run(start())
    path.write_text(small_nodeset())
    assert asyncio.run(start())


def test_a_simulation_does_without_a_nodeset_that_this_host_lacks(tmp_path, config, state):
    path = config(text := station_with(tmp_path / "absent.xml"))
    with LiveProcess(path, state, "--simulate") as live, asyncio.Runner() as runner:
        viewer = Viewer(runner)
        address = parse(text).maintenance.opcua
        viewer.until(lambda: viewer.connect(address), lambda: live.log, 6 * PATIENCE)
        viewer.expect({"Simulated": True})
        assert "OPC UA lacks EULYNX's nodeset here" in live.log
        runner.run(viewer.client.disconnect())
