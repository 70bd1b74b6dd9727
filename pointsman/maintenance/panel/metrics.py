"""The station in Prometheus's text format. A value that is not known has no sample."""

import math
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

from actors.messages import Detection, State
from pointsman.maintenance.panel.status import station_status
from pointsman.maintenance.snapshot import StationSnapshot
from pointsman.maintenance.turns import Turn
from pointsman.maintenance.wear.condition import WearCondition, WearState
from pointsman.operation.overview import needs_attention
from transport.sci.telegrams import Degraded, Position

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

FAMILIES = {
    "point_state": "1 for the point's EST state.",
    "point_position": "1 for the point's position.",
    "point_degraded_position": "1 for the degraded position of a point with a non-crucial machine.",
    "point_able_to_move": "Whether the point is able to move, where that is observed.",
    "point_moving": "Whether the point is being moved.",
    "point_connected": "Whether the PDI connection is established.",
    "point_needs_attention": "Whether the point does not work fully, or has a warning.",
    "point_turns_total": "Movements, as TurnCounter counts them.",
    "point_last_turn_seconds": "How long the last movement took.",
    "machine_detection": "1 for what the machine's contacts say.",
    "machine_drive_voltage": "Whether the machine has its drive voltage.",
    "machine_device_errors_total": "Errors of the machine's device, whether ridden out or not.",
    "machine_last_turn_peak_amperes": "The highest current of any phase in the last movement.",
    "machine_wear_state": "1 for what the wear monitor says of the machine.",
    "machine_wear_time_ratio": "The time of the last throws to one side, over the normal time.",
    "machine_wear_load_ratio": "The same for the load, in the phase that differs most.",
    "actor_up": "Whether the actor is running.",
    "actor_restarts_total": "Restarts of the actor since its node started.",
    "link_events_total": "The counters of the link to the interlocking.",
    "certificate_expiry_timestamp_seconds": "When the first certificate of a TLS link expires.",
    "certificate_warnings": "How many warnings stand about the certificates of a TLS link.",
    "node_up": "Whether the node answers.",
    "node_silence_seconds": "Time since the node last answered.",
    "journal_up": "Whether the journal can be written.",
    "simulated": "Whether the station is simulated, so that no position is real.",
}

_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

Labels = dict[str, str]
Sample = tuple[str, Labels, float | None]


def exposition(snapshot: StationSnapshot) -> str:
    lines = {
        family: [
            f"# HELP pointsman_{family} {meaning}",
            f"# TYPE pointsman_{family} {'counter' if family.endswith('_total') else 'gauge'}",
        ]
        for family, meaning in FAMILIES.items()
    }
    for family, labels, value in _samples(snapshot):
        if value is not None and math.isfinite(value):
            pairs = ",".join(f'{key}="{text.translate(_ESCAPES)}"' for key, text in labels.items())
            lines[family].append(f"pointsman_{family}{pairs and f'{{{pairs}}}'} {value:.15g}")
    return "".join(f"{line}\n" for family in lines.values() for line in family)


def _samples(snapshot: StationSnapshot) -> Iterator[Sample]:
    status = station_status(snapshot)
    for name, point in status["points"].items():
        yield from _point({"point": name}, point)
        if turns := snapshot.turns.get(name):
            yield from _turn({"point": name}, turns[-1])
    for machine, condition in snapshot.wear.items():
        yield from _wear(machine, condition)
    for name, node in status["nodes"].items():
        yield "node_up", {"node": name}, node["running"]
        yield "node_silence_seconds", {"node": name}, round(snapshot.age(name), 3)
    yield "simulated", {}, status["simulated"]
    if snapshot.station.maintenance.journal:
        yield "journal_up", {}, snapshot.journal_trouble is None


def _point(labels: Labels, point: dict[str, Any]) -> Iterator[Sample]:
    yield from _one_of("point_state", labels, [*State, "UNKNOWN"], point["state"])
    yield from _one_of("point_position", labels, [*Position, "unknown"], point["position"])
    if (degraded := point["degraded_position"]) != Degraded.NOT_APPLICABLE:
        choices = [Degraded.LEFT, Degraded.RIGHT, Degraded.NOT_DEGRADED, "unknown"]
        yield from _one_of("point_degraded_position", labels, choices, degraded)
    yield "point_able_to_move", labels, point["able_to_move"]
    if point["state"] != "UNKNOWN":
        yield "point_moving", labels, point["moving"] is not None
        yield "point_connected", labels, point["connection"] == "ESTABLISHED"
    yield "point_needs_attention", labels, needs_attention(point)
    yield "point_turns_total", labels, point["turn_count"]
    for name, machine in point["machines"].items():
        own = labels | {"machine": name}
        yield from _one_of("machine_detection", own, [*Detection, "unknown"], machine["detection"])
        yield "machine_drive_voltage", own, machine["drive_voltage"]
        if machine["driver"]:
            yield "machine_device_errors_total", own, machine["device_errors"]
    for name, actor in point["actors"].items():
        yield "actor_up", labels | {"actor": name}, actor["state"] == "running"
        yield "actor_restarts_total", labels | {"actor": name}, actor["restarts"]
    for name, count in point["link"].items():
        yield "link_events_total", labels | {"event": name}, count
    if expires := point["certificate_expires"]:
        expiry = datetime.fromisoformat(expires).timestamp()
        yield "certificate_expiry_timestamp_seconds", labels, expiry
        yield "certificate_warnings", labels, len(point["certificate_warnings"])


def _turn(labels: Labels, turn: Turn) -> Iterator[Sample]:
    yield "point_last_turn_seconds", labels, turn.turn_time
    for motor in turn.motors:
        currents = [curve for name, curve in motor.curves.items() if name.startswith("current")]
        peak = max((each for curve in currents for each in curve if each is not None), default=None)
        yield "machine_last_turn_peak_amperes", labels | {"machine": motor.machine}, peak


def _wear(machine: str, condition: WearCondition) -> Iterator[Sample]:
    point, _, name = machine.rpartition("/")
    labels = {"point": point, "machine": name}
    yield from _one_of("machine_wear_state", labels, WearState, condition.state)
    for side, summary in condition.directions.items():
        for what, change in (("time", summary.time_change), ("load", summary.load_change)):
            ratio = None if change is None else round(1 + change, 4)
            yield f"machine_wear_{what}_ratio", labels | {"side": side}, ratio


def _one_of(family: str, labels: Labels, choices: Iterable[str], actual: str) -> Iterator[Sample]:
    label = family.rpartition("_")[2]
    return ((family, labels | {label: str(each)}, each == actual) for each in choices)
