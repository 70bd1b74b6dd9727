"""What `check` and `status` print."""

import itertools
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from actors.drivers.gpio.settings import GpioSettings
from actors.drivers.modbus.keys import table_of
from actors.drivers.modbus.settings import Part
from actors.drivers.modbus.signals import Bit, Framing
from pointsman.terminal.agreement_listing import agreement_rows
from pointsman.terminal.columns import LabelledRow, columns
from supervisor.config.agreement import agreement, odd_points
from supervisor.config.checksums import csns, css
from supervisor.config.lookalikes import lookalike_names
from supervisor.config.model import MachineConfig, StationConfig
from supervisor.config.warnings import line_times, warnings
from transport.settings import Resolve, as_written


def describe_station(station: StationConfig, resolve: Resolve = as_written) -> dict[str, Any]:
    return {
        "nodes": {name: {"address": at and str(at)} for name, at in station.nodes.items()},
        "points": {
            name: {
                "node": point.node,
                "baseline": point.baseline.number,
                "technical_id": point.technical_id or name,
                **point.options,
                "im": point.profile.code,
                "im_name": point.profile.name,
                "interlocking": point.interlocking,
                "tmax": point.tmax,
                "link": str(point.sci),
                "sci": agreement(point),
                "machines": {each.name: _describe_machine(each) for each in point.machines},
                "css": css(point).hex(),
                "csns": csns(point, station).hex(),
            }
            for name, point in station.points.items()
        },
        "lines": [
            {"node": node, "line": str(line), "baud": line.baud} | time._asdict()
            for (node, line), time in line_times(station, resolve).items()
        ],
        "warnings": all_warnings(station, resolve),
    }


def all_warnings(station: StationConfig, resolve: Resolve = as_written) -> list[str]:
    return [*warnings(station, resolve), *odd_points(station), *lookalike_names(station)]


def _describe_machine(machine: MachineConfig) -> dict[str, Any]:
    wiring = [row for part in machine.modbus_parts for row in _wiring_of(part)]
    if isinstance(settings := machine.settings, GpioSettings):
        rows = [(f"output {side}", line, False) for side, line in settings.motor.items()]
        rows += [
            (f"input {n}", at, n in settings.inverted) for n, at in settings.inputs.wired().items()
        ]
        rows += [] if settings.pulse is None else [("pulse", settings.pulse, False)]
        wiring = [
            {"signal": name, "module": settings.chip, "wire": f"line {line}{_polarity(inverted)}"}
            for name, line, inverted in rows
        ]
    return {
        "node": machine.node,
        "driver": machine.driver,
        **vars(machine.motion),
        "wiring": wiring,
    }


def _wiring_of(part: Part) -> list[dict[str, str]]:
    """Return a row for each of a machine's signals on one module, with its place on the wire."""
    rows = [
        (f"output {side}", f"{bit}, functions {bit.written_by} and {bit.function}")
        for side, bit in part.outputs.items()
    ]
    contacts = {each.name: each for block in part.blocks for each in block.contacts}
    for name in filter(contacts.__contains__, part.settings.contacts):
        _, bit, is_inverted = contacts[name]
        rows.append((f"input {name}", f"{bit}, function {bit.function}{_polarity(is_inverted)}"))
    for meter in (each for track in part.tracks for each in track.meters):
        count = f"({meter.format} - {meter.offset:g})" if meter.offset else meter.format
        rows.append((meter.name, f"{meter}, function {meter.function}, {count} * {meter.scale:g}"))
    for key in ("arm", "verify", "feed") if part.watchdog else ():
        if steps := getattr(part.watchdog, key):
            listed = ", ".join(f"{step.place} = {step.value}" for step in steps)
            rows.append((f"watchdog {key}", listed))
    if part.outputs and (time := part.settings.watchdog_time):
        rows.append(("watchdog time", f"{time:g} s"))
    if sign := part.life_sign:
        rows.append(("life sign", f"{Bit(*table_of(sign))}, changes within {sign.within:g} s"))
    line = part.unit.line
    kind = "" if line.framing is Framing.TCP else f", {line.framing}"
    kind += f", {line.baud} 8{line.parity[0].upper()}{line.stop_bits}" if line.baud else ""
    module = part.unit.name(as_written) + kind
    return [{"signal": signal, "module": module, "wire": wire} for signal, wire in rows]


def _polarity(is_inverted: bool) -> str:
    return ", inverted" if is_inverted else ""


def _machine_rows(name: str, found: dict[str, Any]) -> Iterator[LabelledRow]:
    facts = [found["driver"], f"on node {found['node']}"]
    if not found["drives"]:
        facts.append("a detector")
    if not found["crucial"]:
        facts.append("not crucial")
    times = ("dead_time", "debounce", "start_delay") if found["drives"] else ("debounce",)
    facts += [f"{key} {found[key]:g} s" for key in times if found[key]]
    yield LabelledRow(f"machine {name}", ", ".join(facts))
    for module, rows in itertools.groupby(found["wiring"], key=lambda row: row["module"]):
        yield LabelledRow("  module", module)
        yield from (LabelledRow(f"    {row['signal']}", row["wire"]) for row in rows)


def station_text(description: dict[str, Any]) -> str:
    blocks = []
    for name, point in description["points"].items():
        options = [key.replace("_", " ") for key, value in point.items() if value is True]
        rows = [("baseline", ", ".join([str(point["baseline"]), *options]))]
        if point["technical_id"] != name:
            rows.append(("technical id", point["technical_id"]))
        rows += [
            ("manager", f"{_manager(point)}, tmax {point['tmax']:g} s"),
            ("interlocking", f"{point['interlocking']}, {point['link']}"),
            *agreement_rows(point["sci"]),
            *(row for each in point["machines"].items() for row in _machine_rows(*each)),
            ("CSS", point["css"]),
            ("CSNS", point["csns"]),
        ]
        blocks.append(f"{name}, on node {point['node']}\n{columns(rows, '  ')}")
    nodes = description["nodes"].items()
    placed = [f"node {name} at {node['address']}" for name, node in nodes if node["address"]]
    placed += map(_line_text, description["lines"])
    return "\n\n".join([*blocks, *(["\n".join(placed)] if placed else [])])


def _line_text(found: dict[str, Any]) -> str:
    text = f"line {found['line']}: {found['cycle'] * 1000:.0f} ms a cycle at {found['baud']} baud, "
    text += f"and needs a lease of {found['lease']:g} s"
    if lease := found["slow_adapter_lease"]:
        text += f", or {lease:g} s with a USB adapter that has no low-latency mode"
    return text


def status_text(status: dict[str, Any], summary: str = "") -> str:
    blocks = ["SIMULATED: no position is real"] if status["simulated"] else []
    for name, point in status["points"].items():
        rows = [(key, point[key]) for key in ("substate", "reason") if point[key]]
        if point["fallback_since"]:
            rows.append(("since", _since_text(point)))
        rows.append(("connection", point["connection"]))
        if point["link_trouble"] not in (None, point["reason"]):
            rows.append(("link", point["link_trouble"]))
        rows += [("warning", text) for text in point["warnings"]]
        rows += [("fault", _fault_text(fault)) for fault in point["faults"]]
        for machine, found in point["machines"].items():
            voltage = ", no drive voltage" if found["drive_voltage"] is False else ""
            facts = f"{found['detection']}, motor {found['motor']}{voltage}"
            facts += f", device errors: {found['device_errors']}" if found["device_errors"] else ""
            rows.append((machine, f"{facts}, on node {found['node']}"))
        for actor, found in point["actors"].items():
            if found["last_failure"]:
                history = f"restarts: {found['restarts']}, last failure: {found['last_failure']}"
                rows.append((actor, f"{found['state']}, {history}"))
        position = _position_text(point, is_simulated=status["simulated"])
        blocks.append(f"{name}  {point['state']}  {position}\n{columns(rows, '  ')}")
    nodes = [_node_text(name, node) for name, node in status["nodes"].items()]
    lines = [*blocks, *filter(None, [summary]), *nodes, *unconfirmed_lines(status)]
    if trouble := status["journal_trouble"]:
        lines.append(f"events are not being recorded: {trouble}")
    return "\n".join(lines)


def _position_text(point: dict[str, Any], *, is_simulated: bool) -> str:
    facts = [point["position"]]
    if point["degraded_position"] in ("left", "right"):
        facts.append(f"degraded {point['degraded_position']}")
    if point["moving"]:
        facts.append(f"moving {point['moving']}")
    if point["able_to_move"] is False:
        facts.append("unable to move")
    if is_simulated:
        facts.append("simulated")
    text = ", ".join(facts)
    return f"{text}  (waiting for an interlocking)" if point["waiting_for_interlocking"] else text


def _since_text(point: dict[str, Any]) -> str:
    text = f"{datetime.fromisoformat(point['fallback_since']).astimezone():%Y-%m-%d %H:%M:%S}"
    return text if point["fallback_since_exact"] else f"{text} or earlier"


def _node_text(name: str, node: dict[str, Any]) -> str:
    if not node["running"]:
        return str(node["reason"])
    return f"node {name} runs release {node['release'] or 'unknown'}"


def _fault_text(fault: dict[str, Any]) -> str:
    text = f"{fault['target']} {fault['kind']}"
    if fault["value"] is not None:
        text += f" {fault['value']:g}"
    if fault["kind"] in ("delay", "link-silent", "slow"):
        text += " s"
    if fault["telegram"] is not None:
        text += f", only {fault['telegram']}"
    if fault["times"] == 0:
        text += ", until its last telegram has gone"
    elif fault["times"] is not None:
        text += ", once more" if fault["times"] == 1 else f", {fault['times']} more times"
    return text


def unconfirmed_lines(status: dict[str, Any]) -> list[str]:
    return [
        f"the outputs of {name} are not confirmed to be off: {cause}"
        for node in status["nodes"].values()
        for name, cause in node["unconfirmed_outputs"].items()
    ]


def _manager(point: dict[str, Any]) -> str:
    """Return the manager's code and name. One that the station defines has only a name."""
    code = point["im"]
    return str(code) if code == point["im_name"] else f"{code} ({point['im_name']})"
