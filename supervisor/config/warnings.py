"""Warns of settings that are allowed but risky. Each warning says what can happen."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from actors.drivers.gpio.settings import GpioSettings
from actors.drivers.modbus.line_time import LineTime, line_time
from actors.drivers.modbus.settings import ModbusSettings
from actors.drivers.modbus.signals import Line
from supervisor.config.model import RATED_LEASE, MachineConfig, StationConfig
from supervisor.config.module_profiles import caution_of
from transport.settings import Resolve, as_written

# What one node carries under the rated lease, as `make bench` found it.
RATED_ACTORS = 1000
RATED_MODBUS_MACHINES = 200

_NAMED = 3


class NodeLine(NamedTuple):
    node: str
    line: Line


def warnings(station: StationConfig, resolve: Resolve = as_written) -> list[str]:
    points = station.points.items()
    return [
        *(f"{name}: {text}" for name, point in points for text in point.sci.warnings()),
        *_of_ability(station),
        *_of_supervision(station),
        *_of_machines(station),
        *_of_modules(station, resolve),
        *_of_lines(station, resolve),
    ]


def _of_ability(station: StationConfig) -> Iterator[str]:
    for point in station.points.values():
        for machine in point.machines if point.observe_ability else ():
            is_wired = isinstance(machine.settings, ModbusSettings | GpioSettings)
            if is_wired and machine.drives and machine.settings.inputs.drive_voltage is None:
                yield (
                    f"{machine.actor} has no input drive_voltage, so it always counts as able to "
                    "move. Wire that input, or remove observe_ability"
                )


def _of_supervision(station: StationConfig) -> Iterator[str]:
    lease = station.supervision.lease
    if lease > RATED_LEASE:
        yield (
            f"supervision.lease is {lease:g} s: a failure may take that long to be found, and "
            f"the 250 ms of the safety rules hold only up to {RATED_LEASE:g} s"
        )
    actors = Counter(node for point in station.points.values() for node in point.placement.values())
    for node, count in actors.items():
        if count > (limit := round(RATED_ACTORS * lease / RATED_LEASE)):
            yield (
                f"node {node} has {count} actors: with over {limit}, points may be late or fall "
                "back when all are thrown at once. On one fast core, 5,000 actors were up to "
                "1.9 s late. Spread them over more nodes"
            )
    polled = Counter(machine.node for machine in station.machines if machine.modbus_parts)
    for node, count in polled.items():
        if count > (limit := round(RATED_MODBUS_MACHINES * lease / RATED_LEASE)):
            yield (
                f"node {node} has {count} Modbus machines: with over {limit}, points may fall back "
                "when all are thrown at once. On one fast core, 400 machines were up to 0.6 s "
                "late, and 1,000 up to 1.3 s. Spread their modules over more nodes"
            )


def _of_machines(station: StationConfig) -> Iterator[str]:
    """Yield each warning of the drivers once, with the machines that it is true of."""
    actors = defaultdict(list)
    for machine in station.machines:
        match machine.settings:
            case ModbusSettings() as settings:
                texts = list(settings.warnings(station.supervision.lease))
                if settings.coils and (caution := caution_of(settings.profile)):
                    texts.append(f"has the profile {settings.profile}: {caution}")
            case GpioSettings() as settings:
                texts = list(settings.warnings())
            case _:
                texts = []
        for text in texts:
            actors[text].append(machine.actor)
    for text, names in actors.items():
        more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
        each_of = "each of " if len(names) > 1 else ""
        yield f"{each_of}{', '.join(names[:_NAMED])}{more} {text}"


def _of_modules(station: StationConfig, resolve: Resolve) -> Iterator[str]:
    modules: dict[str, list[tuple[MachineConfig, bool]]] = defaultdict(list)
    for machine in station.machines:
        for part in machine.modbus_parts:
            module = part.unit.name(resolve)
            if isinstance(part.unit.line.place, str):  # a serial port belongs to one host
                module += f" of {machine.node}"
            modules[module].append((machine, bool(part.outputs)))
    for module, users in modules.items():
        driving = [machine for machine, has_outputs in users if has_outputs]
        if not driving:
            continue
        first, *others = driving
        if other := next((each for each, _ in users if each.node != first.node), None):
            yield (
                f"{module} is used by two nodes, {first.node} and {other.node}: if one dies in "
                "mid-throw, the other keeps the watchdog fed and the motor runs on. "
                "Give all of a module's machines to one node"
            )
        watchdog = first.settings.watchdog
        if other := next((each for each in others if each.settings.watchdog != watchdog), None):
            yield (
                f"{first.actor} and {other.actor} reach {module} under different names, and "
                "differ in `watchdog`: only one of the two is in force. Give both the same"
            )


def line_times(station: StationConfig, resolve: Resolve) -> dict[NodeLine, LineTime]:
    """Return how long a cycle takes on each node's RTU lines, where the baud rate is known."""
    lines = defaultdict(list)
    for machine in station.machines:
        for part in machine.modbus_parts:
            if (line := part.unit.line).baud:
                lines[NodeLine(machine.node, line.resolved(resolve) or line)].append(part)
    return {each: line_time(each.line, parts) for each, parts in lines.items()}


def _of_lines(station: StationConfig, resolve: Resolve) -> Iterator[str]:
    for (_, line), (cycle, lease, slow_lease) in line_times(station, resolve).items():
        if lease > station.supervision.lease:
            slow = f". With a USB adapter that has no low-latency mode, it needs {slow_lease} s"
            yield (
                f"{line} takes {cycle * 1000:.0f} ms for one cycle at {line.baud} baud, so a throw "
                f"or one lost reply can put its points in fallback. It needs supervision.lease = "
                f"{lease:g}, or else a higher baud rate, a shorter timeout or fewer units"
                f"{slow if slow_lease else ''}"
            )
