"""`pointsman demo --web`: a small real station, and its panel with buttons."""

import asyncio
import contextlib
import os
import tempfile
import threading
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from pointsman.errors import OperationError
from pointsman.maintenance import panel
from pointsman.maintenance.panel import Action, ButtonPress
from pointsman.maintenance.process import maintain
from pointsman.maintenance.snapshot import StationSnapshot
from pointsman.operation.faults import POINT_FAULTS
from pointsman.operation.processes import on_stop_request, start_logging
from pointsman.station import Station
from supervisor.config.loading import load
from supervisor.config.model import StationConfig
from transport.settings import Address
from transport.sockets import free_address

_MACHINES = {
    "W1": (("main", 2.0), ("main", 2.3), ("io1", 2.6)),
    "W2": (("main", 2.2), ("io1", 2.5)),
    "W3": (("main", 1.0),),
}
"""The node and the travel time of each."""
_LEARNT_THROWS = 3
_STIFFENING_THROWS = 20
_STIFFENING = 0.02


def _link(point: str) -> str:
    """Return the keys of a point's link. W3 has RaSTA, so that there is a channel to lose."""
    if point != "W3":
        return f'listen = "{free_address()}"'
    channels = (f'{{ listen = "{free_address()}", peer = "{free_address()}" }}' for _ in range(2))
    return f'link = "rasta", id = 0x61, peer_id = 0x60, channels = [{", ".join(channels)}]'


def demo_station(web: Address) -> str:
    text = (
        'im = "DB"\ninterlocking = "IXL1"\n'
        "[supervision]\nlease = 2\n"  # a browser that starts on a small computer is no failure
        f'[nodes.main]\naddress = "{free_address()}"\n'
        f'[nodes.io1]\naddress = "{free_address()}"\n'
        f'[maintenance]\nweb = "{web}"\nwear = {{ learn = {_LEARNT_THROWS} }}\n'
    )
    for point, machines in _MACHINES.items():
        text += f"[points.{point}]\ntmax = 5\nsci = {{ {_link(point)} }}\n"
        for i, (node, travel) in enumerate(machines, 1):
            text += f'[points.{point}.machines.PM{i}]\nnode = "{node}"\n'
            text += f'driver = "sim"\ntravel = {travel}\n'
    return text


class Buttons:
    """Carries out the panel's buttons. Throws go through a test interlocking, as telegrams."""

    def __init__(self, station: Station, config: StationConfig) -> None:
        self._station = station
        self._points = config.points
        self._interlockings = {name: station.interlocking(name) for name in config.points}
        self._wearing: dict[str, threading.Event] = {}
        """For each point that is being worn out, what ends that."""

    def press(self, order: ButtonPress) -> None:
        machines = self._points[order.point].machines
        if ending := self._wearing.pop(order.point, None):
            ending.set()
        match order.action:
            case Action.WEAR:
                ending = self._wearing[order.point] = threading.Event()
                arguments = (order.point, ending)
                threading.Thread(target=self._wear_out, args=arguments, daemon=True).start()
            case Action.LEFT | Action.RIGHT:
                self._interlockings[order.point].command(order.action)
            case Action.OBSTRUCT:
                self._station.fault(machines[-1].actor, order.action)
            case Action.TRAIL | Action.CLEAR:
                for machine in machines:
                    self._station.fault(machine.actor, order.action)
                if order.action is Action.CLEAR:
                    self._clear_link(order.point)
            case Action.FAULT:
                target = order.point if order.kind in POINT_FAULTS else machines[-1].actor
                self._station.fault(
                    target, order.kind, order.value, telegram=order.telegram, times=order.times
                )
            case Action.KILL:
                self._station.kill(order.actor)
            case Action.RESET:
                self._station.reset(order.point)

    def _wear_out(self, point: str, ending: threading.Event) -> None:
        """Throw the point to and fro, and let its last machine stiffen once it has been learnt."""
        interlocking = self._interlockings[point]
        with contextlib.suppress(OperationError):  # the panel shows why a point does not arrive
            for count in range(2 * _LEARNT_THROWS + _STIFFENING_THROWS):
                if ending.is_set():
                    return
                if count == 2 * _LEARNT_THROWS:
                    machine = self._points[point].machines[-1]
                    self._station.fault(machine.actor, "stiffen", _STIFFENING)
                interlocking.move("left" if interlocking.position == "right" else "right")

    def _clear_link(self, point: str) -> None:
        """The interlocking may have been misled, so it connects again and asks anew."""
        faults = self._station.status()["points"][point]["faults"]
        self._station.fault(point, Action.CLEAR)
        if any(fault["target"] == point for fault in faults):
            self._interlockings[point].drop()


def run_web_demo(port: int | None, say: Callable[[str], None]) -> None:
    stop = threading.Event()
    on_stop_request(stop.set)
    start_logging(quiet=True)
    web = free_address() if port is None else Address("127.0.0.1", port)
    os.environ["POINTSMAN_OWN_MAINTENANCE"] = "1"  # two would take each other's events
    with tempfile.TemporaryDirectory(prefix="pointsman-") as folder:
        path = Path(folder, "demo.toml")
        state = Path(folder, "state")
        path.write_text(demo_station(web))
        config = load(path)
        with Station(path, state=state) as station:
            _show(config, state, Buttons(station, config), stop, say)


def _show(
    config: StationConfig,
    state: Path,
    buttons: Buttons,
    stop: threading.Event,
    say: Callable[[str], None],
) -> None:
    failures: list[OperationError] = []

    @contextlib.asynccontextmanager
    async def serve(snapshot: StationSnapshot) -> AsyncIterator[None]:
        try:
            async with panel.serve(snapshot, buttons.press):
                say(f"The panel is at http://{config.maintenance.web}/")
                say("Ctrl-C ends the demo.")
                yield
        except OperationError as error:  # a station would keep trying; a demo is nothing without it
            failures.append(error)
            stop.set()
            yield

    while not stop.is_set():
        asyncio.run(maintain(config, state, stop, [serve]))
    if failures:
        raise OperationError(f"{failures[0]}. Choose another --port")
