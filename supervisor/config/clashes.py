"""Finds the wires, names and ports that two parts of a station both claim."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from actors.drivers.modbus.settings import ModbusSettings
from actors.messages import point_of
from supervisor.config.errors import Key, Mistakes, show, spell
from supervisor.config.model import MachineConfig, StationConfig
from transport.links.grpc_settings import GrpcSettings
from transport.sci.codec import identifier
from transport.settings import Address, Port, Resolve, as_written


class _ListeningPort(NamedTuple):
    key: Key
    node: str
    port: Port


class Clash(NamedTuple):
    actor: str
    other: str
    key: Key
    problem: str


class Register(NamedTuple):
    unit: str
    node: str | None
    """For a unit on a serial port, the node that has that port."""
    number: int


class _SharedSetting(NamedTuple):
    device: Hashable
    """The line, module or register whose machines must all have the same value."""
    key: str
    value: object
    problem: str
    """What to say if they differ, with `{other}` for the other machine."""


class _UniqueName(NamedTuple):
    key: Key
    name: Hashable
    problem: str
    """What to say if it is taken, with `{other}` for the key that has taken it."""


def note_clashes(station: StationConfig, mistakes: Mistakes) -> None:
    _note_shared_names(station, mistakes)
    mistakes.attempt(refuse_wiring_clashes, station)
    _note_shared_ports(station, mistakes)


def refuse_wiring_clashes(station: StationConfig, resolve: Resolve = as_written) -> None:
    mistakes = Mistakes()
    for clash in wiring_clashes(station, resolve):
        mistakes.note(clash.key, clash.problem)
    mistakes.raise_any()


def module_addresses(station: StationConfig) -> set[Address]:
    places = (part.unit.line.place for machine in station.machines for part in machine.modbus_parts)
    return {place for place in places if isinstance(place, Address)}


def wiring_clashes(station: StationConfig, resolve: Resolve) -> Iterator[Clash]:
    """Yield each wire that two machines use, and each shared setting in which they differ.

    A module may have several names, so modules are compared by their resolved addresses.
    """
    taken: dict[str, tuple[str, Key]] = {}
    for machine in station.machines:
        settings = machine.settings
        table = ("points", point_of(machine.actor), "machines", machine.name)
        is_modbus = isinstance(settings, ModbusSettings)
        for key, claim in (
            settings.claims(resolve) if is_modbus else getattr(settings, "claims", tuple)()
        ):
            wire = claim.replace("{node}", machine.node)
            actor, its_key = taken.setdefault(wire, (machine.actor, (*table, key)))
            if its_key != (*table, key):
                problem = f"{wire} is used by {spell(its_key)} too. Give each machine its own"
                yield Clash(machine.actor, actor, (*table, key), problem)
    yield from _module_clashes(station, resolve)


def _module_clashes(station: StationConfig, resolve: Resolve) -> Iterator[Clash]:
    first: dict[Hashable, tuple[str, object]] = {}
    for machine in station.machines:
        table = ("points", point_of(machine.actor), "machines", machine.name)
        for shared, key, value, problem in _shared_settings(machine, resolve):
            other, its_value = first.setdefault((shared, key), (machine.actor, value))
            if its_value != value:
                yield Clash(machine.actor, other, (*table, key), problem.format(other=other))


def _shared_settings(machine: MachineConfig, resolve: Resolve) -> Iterator[_SharedSetting]:
    """Yield each setting in which the machine must agree with others on its line or module."""
    differs = "differs from that of {{other}}, on the same {}. Give both the same"
    for part in machine.modbus_parts:
        line = part.unit.line.resolved(resolve) or part.unit.line
        node = machine.node if isinstance(line.place, str) else None
        values = (line.framing, line.baud, line.parity, line.stop_bits)
        for key, value in zip(("protocol", "baud", "parity", "stop_bits"), values, strict=True):
            yield _SharedSetting((line.place, node), key, value, differs.format("line"))
        if part.outputs:
            for key in ("watchdog", "timeout"):
                module = (part.unit.name(as_written), node)
                value = getattr(part.settings, key)
                yield _SharedSetting(module, key, value, differs.format("module"))
    for register in registers_of(machine, resolve):
        problem = (
            f"differs from that of {{other}}, which also writes register {register.number}. "
            "One node's write would undo the other's, so give both to one node"
        )
        yield _SharedSetting(register, "node", machine.node, problem)


def registers_of(machine: MachineConfig, resolve: Resolve) -> Iterator[Register]:
    """Yield the register of each of the machine's outputs that is a bit of one."""
    for part in machine.modbus_parts:
        node = machine.node if isinstance(part.unit.line.place, str) else None
        for bit in part.outputs.values():
            if bit.bit is not None:
                yield Register(part.unit.name(resolve), node, bit.number)


def _note_shared_names(station: StationConfig, mistakes: Mistakes) -> None:
    taken: dict[Hashable, Key] = {}
    for key, claim, problem in _unique_names(station):
        if (other := taken.setdefault(claim, key)) != key:
            mistakes.note(key, problem.replace("{other}", spell(other)))
    for name in station.points:
        point = station.points.get(point_of(name))
        if point is not None and name in point.placement:
            problem = f"is also the name of an actor of {show(point.name)}. Rename it"
            mistakes.note(("points", name), problem)


def _unique_names(station: StationConfig) -> Iterator[_UniqueName]:
    for node in station.nodes:
        problem = "differs from {other} only in case. Rename one"
        yield _UniqueName(("nodes", node), node.casefold(), problem)
    for name in station.points:
        problem = "is the same as {other} once padded with underscores. Rename one"
        yield _UniqueName(("points", name), identifier(name), problem)
        point = station.points[name]
        key = ("points", name, "technical_id") if point.technical_id else ("points", name)
        problem = "gives the same technical identifier as {other}. Give each point its own"
        yield _UniqueName(key, ("technical", identifier(point.technical_id or name)), problem)
        id_key = ("points", name, "sci", "id")
        if isinstance(sci := point.sci, GrpcSettings):
            problem = f"is used by {{other}} too, towards {sci.connect}. Give each its own"
            yield _UniqueName(id_key, (sci.connect.numeric, sci.id), problem)
        for port in point.sci.ports():
            if port.share is not None:
                problem = f"is used by {{other}} too, on {port.address}. Give each its own"
                yield _UniqueName(id_key, (point.node, port.address, port.share), problem)


def _note_shared_ports(station: StationConfig, mistakes: Mistakes) -> None:
    by_number: dict[tuple[str, int], list[_ListeningPort]] = defaultdict(list)
    for listener in _listeners(station):
        port = listener.port
        others = by_number[port.protocol, port.address.port]
        for other in others:
            same = (other.node, other.port.address) == (listener.node, port.address)
            if same and port.share is not None:
                break
            if _overlap(station, listener, other):
                problem = f"{port.protocol} port {port.address.port} is used by {spell(other.key)}"
                mistakes.note(listener.key, f"{problem} too. Give each its own port")
                break
        else:
            others.append(listener)


def _listeners(station: StationConfig) -> Iterator[_ListeningPort]:
    for node, address in station.nodes.items():
        if address is not None:
            yield _ListeningPort(("nodes", node, "address"), node, Port("address", "TCP", address))
    maintenance = station.maintenance
    for key, address in (("web", maintenance.web), ("opcua", maintenance.opcua)):
        if address is not None:
            yield _ListeningPort(("maintenance", key), maintenance.node, Port(key, "TCP", address))
    for point in station.points.values():
        for port in point.sci.ports():
            yield _ListeningPort(("points", point.name, "sci", port.key), point.node, port)


def _overlap(station: StationConfig, one: _ListeningPort, other: _ListeningPort) -> bool:
    """True if two listeners with the same port number could not both bind it."""
    a = one.port.address
    b = other.port.address
    same_host = share_a_host(station, one.node, other.node)
    if a.is_wildcard or b.is_wildcard:
        return same_host
    return a.numeric.host == b.numeric.host and (same_host or not a.is_loopback)


def share_a_host(station: StationConfig, one: str, other: str) -> bool:
    """True if two nodes run on one host. A node that `apply` has removed counts as on loopback."""
    return _host(station.nodes.get(one)) == _host(station.nodes.get(other))


def _host(address: Address | None) -> str | None:
    return None if address is None or address.is_loopback else address.host
