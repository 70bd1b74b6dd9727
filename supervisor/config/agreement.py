"""What must agree with the interlocking, and the points that differ from the others in it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from supervisor.config.errors import show
from supervisor.config.model import PointConfig, StationConfig
from transport.links.grpc_settings import GrpcSettings
from transport.links.tcp import TcpSettings
from transport.rasta.settings import RastaSettings

TIMERS = ("t_max", "t_h", "t_seq")
CODES = ("check_code", "safety_code")
COUNTS = ("n_sendmax", "mwa", "n_defer")

_OF_RASTA = ("transport", *CODES, "md4_initial", *TIMERS, *COUNTS, "min_version", "byte_order")
_OF_BASELINE = ("pdi_version", "checksum", "padding")
_MIXED_ON_PURPOSE = ("interlocking", "baseline", "link")
"""A small station may well mix these, so it takes more points to make one the exception."""


def agreement(point: PointConfig) -> dict[str, Any]:
    """Return the values of the point's link that its interlocking must know, for JSON."""
    sci = point.sci
    values: dict[str, Any] = {"link": point.link}
    if isinstance(sci, TcpSettings):
        values["listen"] = str(sci.listen)
    elif isinstance(sci, GrpcSettings):
        values |= {"id": sci.id, "connect": str(sci.connect)}
    elif isinstance(sci, RastaSettings):
        values |= {"id": sci.id, "peer_id": sci.peer_id}
        values["role"] = "server" if sci.is_server else "client"
        values["channels"] = [
            {end: address and str(address) for end, address in vars(channel).items()}
            for channel in sci.channels
        ]
        values |= {key: getattr(sci, key) for key in _OF_RASTA}
        if sci.tls is not None:
            values["peer_name"] = sci.tls.peer_name
    return values | {key: getattr(sci, key) for key in _OF_BASELINE}


def value_text(key: str, value: Any) -> str:
    """Return a value as an interlocking's data sheet would give it."""
    if key in ("id", "peer_id"):
        return f"0x{value:X}"
    if key == "md4_initial":
        return " ".join(f"0x{word:08X}" for word in value)
    if key in TIMERS:
        return f"{value:g} s"
    return value if isinstance(value, str) else show(value)


def odd_points(station: StationConfig) -> Iterator[str]:
    """Remark on each value that one point has alone, while the others agree on another."""
    points = list(station.points.values())
    yield from _remarks("interlocking", {each.name: show(each.interlocking) for each in points})
    for group in _grouped(points, lambda point: point.interlocking):
        yield from _remarks("baseline", {each.name: str(each.sci.baseline) for each in group})
        yield from _compare(group, ("link", "connect", "peer_id", "role", *_OF_RASTA, "peer_name"))
        yield from _compare_peers(group)
        for alike in _grouped(group, lambda point: point.sci.baseline):
            yield from _compare(alike, _OF_BASELINE)


def _grouped(
    points: list[PointConfig], by: Callable[[PointConfig], Hashable]
) -> list[list[PointConfig]]:
    groups = defaultdict(list)
    for point in points:
        groups[by(point)].append(point)
    return list(groups.values())


def _compare(points: list[PointConfig], keys: tuple[str, ...]) -> Iterator[str]:
    links = {point.name: agreement(point) for point in points}
    for key in keys:
        texts = {name: value_text(key, link[key]) for name, link in links.items() if key in link}
        yield from _remarks(key, texts)


def _compare_peers(points: list[PointConfig]) -> Iterator[str]:
    """Yield a remark for each point whose RaSTA peer differs from that of the others.

    A point that listens at its own address may have its own ports at the peer too.
    """
    hosts = {}
    peers = {}
    listens = {}
    for point in points:
        channels = point.sci.channels if isinstance(point.sci, RastaSettings) else ()
        if addresses := [each.peer.numeric for each in channels if each.peer]:
            hosts[point.name] = " and ".join(each.host for each in addresses)
            peers[point.name] = " and ".join(map(str, addresses))
            listens[point.name] = " and ".join(str(each.listen) for each in channels)
    yield from _remarks("the peer's host", hosts)
    explained = {*_outliers(hosts), *_outliers(listens)}
    yield from _remarks(
        "the peer's address", {name: text for name, text in peers.items() if name not in explained}
    )


def _outliers(values: dict[str, str]) -> list[str]:
    """Return the points that are alone with their value, if they are few and the rest agree."""
    counts = Counter(values.values())
    alone = [name for name, value in values.items() if counts[value] == 1]
    is_rest_agreed = len(counts) == len(alone) + 1
    return alone if is_rest_agreed and len(alone) <= max(1, len(values) // 10) else []


def _remarks(key: str, values: dict[str, str]) -> Iterator[str]:
    """Yield a remark for each outlier. `values` has each point's value of `key`, as text."""
    if key in _MIXED_ON_PURPOSE and len(values) < 5:
        return
    for name in _outliers(values):
        [(usual, count)] = Counter(values.values()).most_common(1)
        yield (
            f"{name}: {key} is {values[name] or 'unset'}, and {count} other points have "
            f"{usual or 'none'}. If the interlocking expects the same of all, {name} will not "
            "connect. Compare it with the interlocking's data"
        )
