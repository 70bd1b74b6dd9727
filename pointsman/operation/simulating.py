"""Fits a station's simulation to this host: its addresses, and the certificates that it lacks."""

import contextlib
import errno
import logging
import os
import socket
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from pointsman.errors import OperationError
from supervisor.config.model import Simulation, StationConfig
from supervisor.config.simulation import (
    Endpoint,
    MissingDriver,
    Use,
    endpoints,
    loopback_place,
    opcua_files,
    simulated,
    tls_files,
)
from supervisor.storage.output_record import outputs_unconfirmed, recorded_nodes
from supervisor.storage.simulation import real_folder, record_simulation, simulation_of
from transport.names import NAMES
from transport.settings import Address
from transport.sockets import free_address, socket_address

_PRIVILEGED_PORTS = 1024
_PRIVILEGED_SHIFT = 10_000
_LAST_PORT = 65_535

logger = logging.getLogger("pointsman")


def begin_simulation(state: Path, folder: Path, *, exposed: bool = False) -> None:
    """Forget the places of the last simulation. The station file's paths count from `folder`."""
    simulation = Simulation(exposed=exposed, folder=str(folder), certificates=str(state / "tls"))
    record_simulation(state, simulation)


def fitted(station: StationConfig, state: Path, *, free_ports: bool = False) -> StationConfig:
    """Record a place for each new address of a simulated station, and return it with them.

    An address keeps its place for as long as the simulation runs. A real station is left as it is.
    """
    real = station.real
    recorded = simulation_of(state)
    if real is None or recorded is None:
        return station
    missing = recorded.missing_files | _missing_files(real, Path(recorded.folder))
    simulation = replace(recorded, missing_files=missing)
    simulation = replace(simulation, places=_places(real, simulation, free_ports=free_ports))
    if simulation != recorded:
        record_simulation(state, simulation)
    station = simulated(real, simulation)
    if own := _with_own_certificates(station):
        from pointsman.operation.certificates import create_certificates

        list(create_certificates(replace(station, points={n: station.points[n] for n in own})))
    return station


def require_same_exposure(state: Path, *, exposed: bool) -> None:
    """Raise if a node would join a running simulation that differs from it in `--expose`."""
    simulation = simulation_of(state)
    if simulation is not None and simulation.exposed != exposed:
        how = "with" if simulation.exposed else "without"
        raise OperationError(f"the station is already being simulated, {how} --expose")


def log_differences(station: StationConfig, state: Path) -> None:
    """Warn of all in which a simulated station differs from its file, apart from the machines."""
    for text in (*_differences(station), *_real_outputs(real_folder(state))):
        logger.warning("%s", text)


def _differences(station: StationConfig) -> Iterator[str]:
    real = station.real
    simulation = station.simulation
    if real is None or simulation is None:
        return
    for endpoint in endpoints(real, simulation):
        place = simulation.places[endpoint.name]
        if place != endpoint.address and endpoint.address not in real.nodes.values():
            yield f"{endpoint.name} is simulated at {place}"
    if opcua_files(station.maintenance) != opcua_files(real.maintenance):
        yield "OPC UA lacks its files here, so it serves loopback only, and asks for no login"
    if station.maintenance.opcua_nodeset != real.maintenance.opcua_nodeset:
        yield "OPC UA lacks EULYNX's nodeset here, so it serves only our own types"
    if _with_own_certificates(station):
        where = simulation.certificates
        yield f"TLS lacks its files here, so it uses the laboratory certificates in {where}"
    for machine in real.machines:
        if isinstance(machine.settings, MissingDriver):
            yield (
                f"the driver {machine.driver} of {machine.actor} cannot be loaded here, so its "
                "keys are not checked, and the point's checksums are not the real ones"
            )


def _real_outputs(real: Path) -> Iterator[str]:
    """Yield a warning for each real node that may have left a motor on.

    A simulation does not switch those off.
    """
    for node in recorded_nodes(real):
        if outputs_unconfirmed(real, node):
            remedy = "`pointsman run` without --simulate switches them off"
            yield f"the real node {node} has not confirmed its outputs off. {remedy}"


def _with_own_certificates(station: StationConfig) -> list[str]:
    """Return the points that use the simulation's certificates in place of the file's."""
    return [
        name
        for name, point in station.points.items()
        if point.real and getattr(point.sci, "tls", None) != getattr(point.real.sci, "tls", None)
    ]


def _missing_files(real: StationConfig, folder: Path) -> set[str]:
    files = opcua_files(real.maintenance)
    if real.maintenance.opcua_nodeset:
        files.add(real.maintenance.opcua_nodeset)
    for point in real.points.values():
        if tls := getattr(point.sci, "tls", None):
            files |= tls_files(tls)
    return {file for file in files if not os.access(folder / file, os.R_OK)}


def _places(real: StationConfig, simulation: Simulation, *, free_ports: bool) -> dict[str, Address]:
    places = dict(simulation.places)
    taken = set(places.values())
    # An address that is on loopback already has the first right to its place.
    wanted = endpoints(real, simulation)
    for endpoint in sorted(wanted, key=lambda each: (not each.address.is_loopback, each.use.value)):
        if endpoint.name in places:
            continue
        if free_ports:
            place = free_address()
        elif simulation.exposed and _may_be_exposed(endpoint):
            place = _exposed_place(endpoint, taken)
        else:
            place = _private_place(endpoint.address, taken)
        places[endpoint.name] = place
        taken.add(place)
    return places


def _may_be_exposed(endpoint: Endpoint) -> bool:
    return endpoint.use is not Use.PRIVATE and not endpoint.address.is_loopback


def _private_place(address: Address, taken: set[Address]) -> Address:
    port = _permitted(address.port)
    while Address("0.0.0.0", port) in taken or Address("::", port) in taken:
        port = _next_port(port)
    return loopback_place(Address(address.host, port), taken)


def _exposed_place(endpoint: Endpoint, taken: set[Address]) -> Address:
    """Return the file's address if this host has it, and otherwise all of this host's addresses."""
    address = endpoint.address
    if endpoint.use is Use.PEER:
        return address
    host = address.host
    if not _is_ours(host):
        host = "::" if ":" in host else "0.0.0.0"
    place = Address(host, _permitted(address.port))
    # A peer's address is another host's, so it is in nobody's way.
    while any(_overlap(place, other) and _is_ours(other.host) for other in taken):
        place = Address(host, _next_port(place.port))
    return place


def _overlap(one: Address, other: Address) -> bool:
    return one.port == other.port and (one == other or one.is_wildcard or other.is_wildcard)


def _next_port(port: int) -> int:
    return port + 1 if port < _LAST_PORT else _PRIVILEGED_PORTS


def _is_ours(host: str) -> bool:
    with contextlib.suppress(OSError):
        family, address = socket_address(NAMES.find(Address(host, 0)))
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.bind(address)
        return True
    return False


def _permitted(port: int) -> int:
    """Return the port, or one that stands in for it if this user may not listen on it."""
    if port < _PRIVILEGED_PORTS:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError as error:
                if error.errno == errno.EACCES:
                    return port + _PRIVILEGED_SHIFT
    return port
