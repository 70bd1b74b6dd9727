"""Rewrites a station for chaos: loopback addresses, and every machine in the simulated field."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import tomli_w

from pointsman.lab.testbed.wiring import FED_BY_ANY_REQUEST, OPERATING_VOLTAGE, wired_tables
from pointsman.operation.certificates import create_certificates
from supervisor.config.defaults import full_tables
from supervisor.config.loading import parse
from supervisor.config.model import Motion, StationConfig
from supervisor.config.reading import keys_of
from supervisor.config.text import parse_tables
from transport.settings import Address
from transport.sockets import free_address

BUILT_IN = Path(__file__).with_name("station.toml")

_LONGEST_THROW = 0.4
_WIRINGS = (
    "coils" + FED_BY_ANY_REQUEST,
    "register bits" + OPERATING_VOLTAGE,
    "rtu units",
    "two modules",
    "coils",
    "coils",
    "rtu" + FED_BY_ANY_REQUEST + OPERATING_VOLTAGE,
)
"""In this order, the built-in station gets every kind of wiring."""


class ChannelAddresses(NamedTuple):
    """The addresses of one RaSTA channel."""

    point: Address
    relay: Address
    interlocking: Address


@dataclass(frozen=True)
class Layout:
    simulated: StationConfig
    """The station with `sim` machines, for the field and the monitors."""
    wired: StationConfig
    """The station with `modbus` machines, as the nodes run it."""
    relays: dict[tuple[str, str], Address]
    spans: dict[str, list[ChannelAddresses]]

    def file(self, node: str, version: StationConfig) -> str:
        """Return the station file for `node`, in which it reaches the other nodes through
        relays.
        """
        tables = parse_tables(version.text)
        for (one, other), relay in self.relays.items():
            if one == node and other in version.nodes:
                tables["nodes"][other] = {"address": str(relay)}
        return tomli_w.dumps(tables)


def lay_out(station: StationConfig, folder: Path, only: Collection[str] = ()) -> Layout:
    """Lay out the points in `only`, or else all.

    New certificates are written to `folder`, where the nodes' files will be.
    """
    tables = full_tables(station.text)
    tables["maintenance"] = {"journal": False}
    points = {name: point for name, point in station.points.items() if name in only or not only}
    used = [n for n in station.nodes if any(n in p.placement.values() for p in points.values())]
    spans = {}
    tables["nodes"] = {node: {"address": str(free_address())} for node in used}
    tables["points"] = {name: tables["points"][name] for name in points}
    for name, point in points.items():
        table = tables["points"][name]
        table["node"] = point.node
        if "channels" in (sci := table["sci"]):
            spans[name] = [
                ChannelAddresses(*(free_address() for _ in ChannelAddresses._fields))
                for _ in sci["channels"]
            ]
            sci["channels"] = [{"listen": str(s.point), "peer": str(s.relay)} for s in spans[name]]
            if "tls" in sci:
                sci["tls"] = {
                    "certificate": "point.pem",
                    "private_key": "point.key",
                    "ca": "ca.pem",
                }
        else:
            sci["connect" if "connect" in sci else "listen"] = str(free_address())
        waits = (max(each.motion.start_delay, each.motion.dead_time) for each in point.machines)
        longest = min(_LONGEST_THROW, max(point.tmax - max(waits), 0.01) / 2)
        table["machines"] = {
            machine.name: {
                "driver": "sim",
                "node": machine.node,
                "travel": longest * (1 + i / len(point.machines)) / 2,
                **{
                    key: machine.table[key]
                    for key in keys_of(Motion)
                    if key in machine.table and not hasattr(machine.settings, key)
                },
            }
            for i, machine in enumerate(point.machines, 1)
        }
    simulated = parse(tomli_w.dumps(tables))

    tables = wired_tables(tables, simulated, free_address, poll=0.01, wirings=_WIRINGS)
    relays = {(one, other): free_address() for one in used for other in used if one != other}
    wired = parse(tomli_w.dumps(tables), folder)
    list(create_certificates(wired))
    return Layout(simulated, wired, relays, spans)
