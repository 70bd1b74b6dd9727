"""Describes a trace of the search in the railway's words."""

import contextlib

from actors.messages import (
    AbilityReport,
    Begin,
    Crashed,
    Envelope,
    Fault,
    Happened,
    Lifecycle,
    Move,
    Order,
    PositionReport,
    Ready,
    Report,
    StatusReport,
    StatusRequest,
    Stop,
    TimedOut,
    Unsafe,
    Withdraw,
    Withdrawn,
)
from pointsman.lab.verify.model import Model, ModelState, ModelStep
from pointsman.lab.verify.rules import Broken, Outside

_GREETING = ("opens the link", "sends Cd_PDI_Version_Check", "sends Cd_Initialisation_Request")


def describe_trace(model: Model, state: ModelState, steps: list[ModelStep]) -> list[str]:
    lines = []
    for step in steps:
        line = _describe(model, state, step)
        before = Outside(*state.outside)
        with contextlib.suppress(Broken):  # the last step
            state, _ = model.take(state, step)
        lines.append("; ".join([line, *_changes(model, before, Outside(*state.outside))]))
    return lines


def _describe(model: Model, state: ModelState, step: ModelStep) -> str:
    kind, what = step
    if kind == "deliver":
        envelope = model.parts.messages.items[what]
        return f"{envelope.receiver or 'the node'} {_news(envelope)}"
    if kind in ("stroke", "contacts"):
        cause = "driven by its motor" if kind == "stroke" else "by itself"
        return f"{model.names[what[0]]} comes to detect {what[1]}, {cause}"
    if kind in ("sample", "expire", "wait", "crash"):
        verbs = {
            "sample": "samples its contacts",
            "expire": "times out",
            "wait": "has waited for its dead time, debounce or start delay",
            "crash": "crashes or hangs",
        }
        return f"{model.names[what]} {verbs[kind]}"
    if kind == "greet":
        return f"the interlocking {_GREETING[state.handshake]}"
    return {
        "start": "the node starts",
        "command": f"the interlocking sends Cd_Move_Point {what}",
        "close": "the interlocking sends Cd_Close_PDI",
        "release": "the interlocking sends Cd_Release_PDI_for_Maintenance",
        "voltage": f"the first machine {'regains' if what else 'loses'} its drive voltage",
        "link lost": "the link is lost",
        "reset": "the point is reset",
        "pause": "the node is paused for longer than its lease",
        "wake": "the node finds that it was paused",
        "back-off": "a timer of the node runs out",
    }[kind]


def _news(envelope: Envelope) -> str:
    match envelope.body:
        case Order(target=target):
            return f"gets the order to {f'move {target}' if target else 'stop'}"
        case Report(machine, _, detection):
            return f"hears that {machine} detects {detection}"
        case Move(target):
            return f"gets the command to move {target}"
        case PositionReport(position) | StatusReport(position):
            return f"hears that the position is {position}"
        case AbilityReport(is_able):
            return f"hears that the point is {'able' if is_able else 'unable'} to move"
        case Happened(trigger):
            return f"hears: {trigger}"
        case Lifecycle(state):
            return f"hears that the state is {state}"
        case Unsafe(reason) | Fault(reason):
            return f"hears that {reason}"
        case Crashed():
            return f"finds that {envelope.sender} has failed"
    phrases = {
        Begin: "is told to boot",
        StatusRequest: "is asked for the position",
        Stop: "hears of the release",
        Ready: "hears that the point is ready",
        Withdraw: "is told that the boot is over",
        Withdrawn: "hears that the interlocking has been told",
        TimedOut: "hears of the timeout",
    }
    return phrases.get(type(envelope.body), "wakes")


def _changes(model: Model, before: Outside, after: Outside) -> list[str]:
    changes = [
        f"the motor of {name} {f'starts {new}' if new else 'stops'}"
        for name, old, new in zip(model.names, before.motors, after.motors, strict=False)
        if old is not new
    ]
    if after.claim is not before.claim:
        changes.append(
            f"Msg_Point_Position {after.claim}" if after.claim else "the connection ends"
        )
    return changes
