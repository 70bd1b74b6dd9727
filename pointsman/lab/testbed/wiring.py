"""Wires a station's simulated machines to Modbus modules, as the nodes under test run it."""

import copy
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from actors.drivers.modbus.keys import Step
from actors.drivers.modbus.settings import ModbusSettings
from actors.drivers.modbus.signals import Bit
from actors.messages import point_of
from supervisor.config.model import MachineConfig, StationConfig
from transport.sci.telegrams import Side
from transport.settings import Address

_TIME = 0
_FEED = 1
_STATE = 2
_OUTPUTS = 9000
_INPUTS = 8000
_SIGNALS = 4
"""The signals of one machine. The inputs for the operating voltage follow those of two machines."""
_SPARE = 2
_VERIFY = (Step(register=_STATE, value=1),)

WIRINGS = ("coils", "register bits", "two modules", "rtu", "rtu units")
FED_BY_ANY_REQUEST = " + fed by any request"
OPERATING_VOLTAGE = " + operating voltage"
IN_REGISTERS = " + in registers"
"""Any of these three may be appended to a wiring."""


def wired_tables(
    tables: dict[str, Any],
    station: StationConfig,
    address: Callable[[], Address],
    poll: float,
    wirings: Iterable[str] = WIRINGS[:1],
) -> dict[str, Any]:
    """Return the station's tables with its machines wired to Modbus modules.

    Each machine gets a module. Two machines of different points share one, where they can.

    The modules take the `wirings` in turn. With "rtu units", a machine of another point gets the
    second unit of the line. A machine keeps the keys that every driver has.
    """
    tables = copy.deepcopy(tables)
    addresses = {machine.actor: address() for machine in station.machines}
    kinds = dict(zip(addresses, itertools.cycle(wirings), strict=False))
    hosts = _hosts(station.machines, kinds)
    for name, point in station.points.items():
        own = tables["points"][name]["machines"]
        for machine in point.machines:
            host = hosts.get(machine.actor, machine.actor)
            table = {
                key: own[machine.name][key]
                for key in vars(machine.motion) & own[machine.name].keys()
            }
            own[machine.name] = dict(sorted(table.items())) | {
                "driver": "modbus",
                "node": machine.node,
                "address": str(addresses[host]),
                "poll": poll,
                "timeout": station.supervision.lease / 2,
                "watchdog": _watchdog(kinds[host]),
                **_signals(kinds[host], address, is_second=host != machine.actor),
            }
            if not machine.drives:
                del own[machine.name]["coils"]
    return tables


def spare_outputs(settings: ModbusSettings) -> dict[Side, Bit]:
    """Return the outputs that `rewire` moves a machine of `wired_tables` to."""
    if settings.watchdog is None or settings.watchdog.verify != _VERIFY:
        return {}
    return {
        side: bit._replace(number=bit.number ^ _SPARE)
        if bit.bit is None
        else bit._replace(bit=bit.bit ^ _SPARE)
        for side, bit in settings.parts[0].outputs.items()
    }


def rewire(table: dict[str, Any]) -> None:
    """Move a machine to its spare outputs, or back."""
    table["coils"] = {
        side: signal ^ _SPARE
        if isinstance(signal, int)
        else signal | {"bit": signal["bit"] ^ _SPARE}
        for side, signal in table["coils"].items()
    }


def _hosts(machines: Sequence[MachineConfig], kinds: dict[str, str]) -> dict[str, str]:
    """Return, for each machine that uses another one's address, that other machine."""
    hosts: dict[str, str] = {}
    for one, other in itertools.product(machines, repeat=2):
        first = one.actor
        second = other.actor
        if one.node != other.node or point_of(first) >= point_of(second):
            continue
        is_free = not {first, second} & {*hosts, *hosts.values()}
        if not hosts or (is_free and kinds[first].startswith("rtu units")):
            hosts[second] = first
    return hosts


def _watchdog(wiring: str) -> dict[str, Any]:
    steps = {"arm": [{"register": _TIME, "value": 1}], "verify": [{"register": _STATE, "value": 1}]}
    if FED_BY_ANY_REQUEST not in wiring:
        steps["feed"] = [{"register": _FEED, "value": 1}]
    return steps


def _signals(wiring: str, address: Callable[[], Address], *, is_second: bool) -> dict[str, Any]:
    kind = wiring.partition(" + ")[0]
    at = _SIGNALS if is_second else 0
    coils: dict[str, Any] = {"left": at, "right": at + 1}
    inputs: dict[str, Any] = coils | {"trailed": at + 2, "drive_voltage": at + 3}
    if OPERATING_VOLTAGE in wiring:
        inputs["operating_voltage"] = 2 * _SIGNALS + at
    if kind == "register bits" or IN_REGISTERS in wiring:
        coils = {name: {"register": _OUTPUTS, "bit": bit} for name, bit in coils.items()}
        inputs = {name: {"register": _INPUTS, "bit": bit} for name, bit in inputs.items()}
    if kind == "two modules":
        inputs["right"] = {"coil": 0, "address": str(address())}
    keys: dict[str, Any] = {"coils": coils, "inputs": inputs}
    if kind in ("rtu", "rtu units"):
        keys["protocol"] = "rtu-over-tcp"
    if kind == "rtu units" and is_second:
        keys["unit"] = 2
    return keys
