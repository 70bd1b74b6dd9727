"""CSS and CSNS (Eu.P.3259 to 3261, 4546): SHA-256 over the meaning of a point's data.

A key that has its default value is left out, so neither writing a default down nor a later release
that adds a key changes a checksum. A simulated point has the checksums of the real one.
"""

import dataclasses
import hashlib
import json
from typing import Any

from supervisor.config.model import MachineConfig, PointConfig, StationConfig, usual_motion
from supervisor.config.reading import hints
from supervisor.profiles import Profile
from transport.settings import NOT_A_KEY, NOT_SAFETY

_TUNING_KEYS = {
    "sim": {"start"},
    "gpio": {"debounce"},
    "modbus": {"profile", "poll", "timeout", "watchdog", "watchdog_time", "life_sign"}
    | {"baud", "parity", "stop_bits"},
}


def css(point: PointConfig) -> bytes:
    """Return the checksum of the point's safety-relevant data."""
    point = point.real or point
    machines = [
        [
            machine.name,
            machine.node,
            machine.driver,
            _meaning(machine.settings, safety=True),
            *_motion(machine),
        ]
        for machine in point.machines
    ]
    return _digest(
        {
            "point": point.name,
            "interlocking": point.interlocking,
            "node": point.node,
            "im": _manager(point.profile),
            "tmax": point.tmax,
            "supervision": _meaning(point.supervision, safety=True),
            "sci": [point.link, _meaning(point.sci, safety=True)],
            "machines": machines,
        }
        | _given(point, "technical_id")
        | point.options
    )


def csns(point: PointConfig, station: StationConfig) -> bytes:
    """Return the checksum of the point's data that are not safety-relevant."""
    point = point.real or point
    station = station.real or station
    return _digest(
        {
            "nodes": {node: station.nodes[node] for node in (point.node, *point.remote_nodes)},
            "sci": _meaning(point.sci, safety=False),
            "machines": {
                machine.name: meaning
                for machine in point.machines
                if (
                    meaning := _meaning(machine.settings, safety=False)
                    | _given(machine, "id_sub1", "motor_type")
                )
            },
        }
        | _given(point, "identification", "interface_revision")
    )


def machine_data(point: PointConfig | None) -> bytes:
    """Return a digest of all that another node needs to run its machines of the point.

    It is empty if there is no point.
    """
    if point is None:
        return b""
    others = [_meaning(machine.settings, safety=False) for machine in point.machines]
    return _digest({"css": css(point).hex(), "machines": others})


def machine_wiring(point: PointConfig, name: str) -> bytes:
    """Return a digest of the keys that say which motor a machine is, and how it is measured.

    What has been learnt of a machine's wear holds only while this stays the same.
    """
    meanings = []
    for version in filter(None, (point, point.real)):
        machine = next(each for each in version.machines if each.name == name)
        keys = _whole_meaning(machine.settings)
        tuning = _TUNING_KEYS.get(machine.driver, ())
        is_local = machine.driver != "sim" and "address" not in keys
        meanings.append(
            {
                "driver": machine.driver,
                "node": machine.node if is_local else None,
                "keys": {key: value for key, value in keys.items() if key not in tuning},
            }
        )
    return _digest({"machine": meanings, "common_drive": point.common_drive})


def version_check_checksum(point: PointConfig) -> bytes:
    return css(point)[:16] if point.sci.checksum else b""


def _manager(profile: Profile) -> str | dict[str, Any]:
    """Return what stands for a manager in the CSS: a built-in one's code, or else its rules."""
    return profile.code if profile.is_built_in else {"name": profile.name, **profile.rules}


def _meaning(table: Any, *, safety: bool) -> dict[str, Any]:
    """Return the table's keys that differ from their defaults: those of the CSS, or the rest."""
    kind: type = type(table)
    types = hints(kind)
    return {
        key.name: getattr(table, key.name)
        for key in dataclasses.fields(table)
        if (key.compare or key.metadata != NOT_A_KEY)
        and (NOT_SAFETY not in getattr(types[key.name], "__metadata__", ())) == safety
        and getattr(table, key.name) != key.default
    }


def _motion(machine: MachineConfig) -> list[Any]:
    """Return the motion keys that differ from the driver's defaults, as a list of 0 or 1 table."""
    usual = vars(usual_motion(machine.driver, machine.settings))
    chosen = {key: value for key, value in vars(machine.motion).items() if value != usual[key]}
    return [chosen] if chosen else []


def _given(table: Any, *keys: str) -> dict[str, Any]:
    """Return those of the keys whose values differ from their defaults."""
    return {
        key: value for key in keys if (value := getattr(table, key)) != getattr(type(table), key)
    }


def _whole_meaning(table: Any) -> dict[str, Any]:
    return _meaning(table, safety=True) | _meaning(table, safety=False)


def _digest(meaning: dict[str, Any]) -> bytes:
    text = json.dumps(meaning, sort_keys=True, separators=(",", ":"), default=_whole_meaning)
    return hashlib.sha256(text.encode()).digest()
