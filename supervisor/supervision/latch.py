"""The fallback latch (S5): which points it holds, and what a stop does to it. No I/O.

A running node has an entry for each of its points, so a crash latches them without another write.
A stop that has confirmed its outputs off takes out the entries that it has the right to.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from enum import Enum
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from actors.drivers.modbus.settings import ModbusSettings
from supervisor.config.model import MachineConfig, PointConfig, StationConfig
from transport.links.grpc_settings import GrpcSettings
from transport.settings import Resolve, as_written

_YEAR_9000 = 221_845_392_000


class StopCause(Enum):
    OPERATOR = "operator"
    """The operator stops this node: a cycle of the supply."""
    OPERATOR_ALL = "operator-all"
    """The operator stops every node. A point on several is cleared once all have confirmed."""
    INTERNAL = "internal"
    """`run` stops by itself. Points in fallback stay latched, and no other becomes so."""
    ORPHANED = "orphaned"
    """The parent process was killed, which latches every point as a crash does."""


class ListeningPort(Struct, frozen=True):
    protocol: str
    host: str | None
    """None for every address of the host."""
    port: int
    share: int | None

    def overlaps(self, other: "ListeningPort") -> bool:
        same = (self.protocol, self.port, self.share) == (other.protocol, other.port, other.share)
        return same and (self.host == other.host or None in (self.host, other.host))


class Latch(Struct, frozen=True):
    file: str
    """The station's key, which is the resolved path that its file had at first."""
    point: str | None
    """None for whatever points the file gives the node."""
    node: str
    reason: str
    host_boot: str | None
    ports: tuple[ListeningPort, ...] = ()
    awaits_nodes: bool = False
    """The point's own node has confirmed a stop, and the nodes of its machines have yet to."""
    claims: tuple[str, ...] = ()
    """The point's wiring, and the address that it calls. Earlier releases stored none."""
    is_former: bool = False
    """It has the ports and claims that the point has left, and that no other has taken since."""

    @property
    def key(self) -> Hashable:
        """Tells entries apart. A newer one with the same key replaces the older."""
        return (self.file, self.point, self.node if self.point is None else None, self.is_former)


class Since(Struct, frozen=True):
    """When a point fell back."""

    time: Annotated[float, Meta(ge=0, le=_YEAR_9000)]
    """In seconds since 1970."""
    is_exact: bool
    """False if the node found the point latched at that time, so it may have failed earlier."""


class Scope(Struct, frozen=True):
    """One station file, in one boot of the host."""

    file: str
    host_boot: str | None
    path: str = ""
    """The path by which the file was named, with its links."""

    def latch(self, point: PointConfig, reason: str) -> Latch:
        ports = ports_of(point)
        claims = claims_of(point)
        return Latch(
            self.file, point.name, point.node, reason, self.host_boot, ports, claims=claims
        )


def holding(
    latches: Iterable[Latch], file: str, points: Iterable[PointConfig], station: StationConfig
) -> dict[str, list[Latch]]:
    """Return the entries that keep each point in fallback: by name, by port, and by claim."""
    by_name: dict[str | None, Latch] = {}
    by_port: dict[int, list[tuple[ListeningPort, Latch]]] = defaultdict(list)
    by_claim: dict[str, list[Latch]] = defaultdict(list)
    for each in latches:
        for claim in each.claims:
            by_claim[claim].append(each)
        if each.file == file and not each.is_former:
            by_name[each.point] = each
        for port in each.ports:
            by_port[port.port].append((port, each))
    users = Counter(claim for point in station.points.values() for claim in claims_of(point))
    result = {}
    for point in points:
        found = [by_name[point.name]] if point.name in by_name else []
        for own in ports_of(point):
            found += [each for port, each in by_port[own.port] if port.overlaps(own)]
        for claim in claims_of(point):
            if users[claim] == 1:  # a driver's settings may be the same for several points
                found += by_claim[claim]
        if found:
            result[point.name] = list(dict.fromkeys(found))
    return result


def ports_of(point: PointConfig) -> tuple[ListeningPort, ...]:
    return tuple(
        ListeningPort(protocol, None if at.is_wildcard else at.numeric.host, at.port, share)
        for _, protocol, at, share in point.sci.ports()
    )


def claims_of(point: PointConfig) -> tuple[str, ...]:
    """Return what tells the point from others under any name, apart from its listening ports."""
    claims = []
    if isinstance(point.sci, GrpcSettings):
        claims.append(f"client {point.sci.id} of {point.sci.connect.numeric}")
    for machine in point.machines:
        node = "(own)" if machine.node == point.node else machine.node  # it may be renamed too
        claims += [wire.replace("{node}", node) for wire in wiring_of(machine)]
    return tuple(dict.fromkeys(claims))


def wiring_of(machine: MachineConfig, resolve: Resolve = as_written) -> Iterator[str]:
    """Name the machine's outputs and end contacts. A place on its own host has `{node}` in it."""
    settings = machine.settings
    if isinstance(settings, ModbusSettings):
        yield from (wire for _, wire in settings.claims(resolve))
    elif hasattr(settings, "claims"):
        yield from (wire for _, wire in settings.claims())
    elif machine.driver != "sim":
        digest = hashlib.sha256(ascii(settings).encode()).hexdigest()[:24]
        yield f"driver {machine.driver} with the settings {digest} on node {{node}}"


def is_other_boot(before: object, now: str | None) -> bool:
    """Whether the host has surely rebooted, which counts as a cycle of the supply."""
    return isinstance(before, str) and now is not None and before != now


def merged(latches: Iterable[Latch], newer: Iterable[Latch]) -> list[Latch]:
    return list({each.key: each for each in (*latches, *newer)}.values())


def entered(latches: Iterable[Latch], file: str, entries: Collection[Latch]) -> list[Latch]:
    """Return the entries after a node has entered its points.

    What a point has left goes to its former entry, since `apply` may hand it on in a later step.
    It stays there until another point's entry takes it over.
    """
    newer = {each.point: each for each in entries}
    result = []
    former: dict[str | None, Latch] = {}
    for each in latches:
        if each.file == file and (each.point in newer or each.is_former):
            so_far = former.get(each.point) or replace(each, ports=(), claims=())
            former[each.point] = replace(
                newer.get(each.point, each),
                ports=so_far.ports + each.ports,
                claims=so_far.claims + each.claims,
                is_former=True,
            )
        else:
            result.append(each)
    taken_ports = {port for each in entries for port in each.ports}
    taken_claims = {claim for each in entries for claim in each.claims}
    for each in former.values():
        ports = tuple(port for port in each.ports if port not in taken_ports)
        claims = tuple(claim for claim in each.claims if claim not in taken_claims)
        if ports or claims:
            result.append(replace(each, ports=ports, claims=claims))
    return merged(result, entries)


def settled(
    latches: Iterable[Latch], file: str, node: str, faults: Mapping[str | None, str | None]
) -> list[Latch]:
    """Return the entries after a node has given these points up. Only faults stay latched."""
    result = []
    for each in latches:
        if (each.file, each.node) != (file, node) or each.point not in faults:
            result.append(each)
        elif (fault := faults[each.point]) is not None:
            result.append(replace(each, reason=fault))
    return result


def cleared(latches: Iterable[Latch], file: str, node: str, shared: Collection[str]) -> list[Latch]:
    """Return the entries after an operator's stop. Points in `shared` wait for other nodes."""
    result = []
    for each in latches:
        if (each.file, each.node) != (file, node):
            result.append(each)
        elif each.point in shared:
            result.append(replace(each, awaits_nodes=True))
    return result


def concluded(
    latches: Iterable[Latch],
    scope: Scope,
    confirmed: Collection[str],
    unconfirmed: Mapping[str, Iterable[PointConfig]],
) -> list[Latch]:
    """Return the entries after every node has ended. `unconfirmed` has the points by node."""
    remaining = [
        each
        for each in latches
        if not (each.awaits_nodes and each.file == scope.file and each.node in confirmed)
    ]
    held = [
        scope.latch(point, unclean_stop(node))
        for node, points in unconfirmed.items()
        for point in points
        if node in point.remote_nodes
    ]
    return merged(remaining, held)


def unclean_stop(node: str) -> str:
    return f"node {node} did not stop cleanly"
