"""Finds the points that `apply` installs in a second step, once others have let go of wiring."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from supervisor.config.changes import changed_points
from supervisor.config.clashes import Register, module_addresses, registers_of
from supervisor.config.model import StationConfig
from supervisor.supervision.latch import wiring_of
from transport.names import resolve_all
from transport.settings import Resolve


class _User(NamedTuple):
    point: str
    node: str


def points_to_withhold(olds: Iterable[StationConfig], new: StationConfig) -> tuple[str, ...]:
    """Return the points that must wait for another, which may first finish its throw, or fail."""
    stations = [old for old in olds if changed_points(old, new)]
    addresses = {address for each in (*stations, new) for address in module_addresses(each)}
    resolve = resolve_all(addresses if stations else ())
    found: set[str] = set()
    for old in stations:
        found.update(_taking_wiring(old, new, resolve), _taking_registers(old, new, resolve))
    return tuple(sorted(found))


def _taking_wiring(old: StationConfig, new: StationConfig, resolve: Resolve) -> Iterator[str]:
    """Yield the points that get wiring which another point has had."""
    wanted = _points_by_wire(new, resolve)
    for wire, before in _points_by_wire(old, resolve).items():
        if (after := wanted.get(wire, before)) != before:
            yield after


def _taking_registers(old: StationConfig, new: StationConfig, resolve: Resolve) -> Iterator[str]:
    """Yield the points that get bits of a register which another node writes for another point.

    A write sets all of a register's bits, so one node could undo the other's "off" (S2).
    """
    former = _users_by_register(old, resolve)
    for register, users in _users_by_register(new, resolve).items():
        for point, node in users:
            if any(each.point != point and each.node != node for each in former[register]):
                yield point


def _points_by_wire(station: StationConfig, resolve: Resolve) -> dict[str, str]:
    """Return the point that each piece of wiring belongs to."""
    return {
        wire.replace("{node}", machine.node): point.name
        for point in station.points.values()
        for machine in point.machines
        for wire in wiring_of(machine, resolve)
    }


def _users_by_register(
    station: StationConfig, resolve: Resolve
) -> defaultdict[Register, set[_User]]:
    users: defaultdict[Register, set[_User]] = defaultdict(set)
    for point in station.points.values():
        for machine in point.machines:
            for register in registers_of(machine, resolve):
                users[register].add(_User(point.name, machine.node))
    return users
