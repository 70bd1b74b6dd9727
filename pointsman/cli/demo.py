"""`pointsman demo`: a narrated run of the real system, which checks every word that it says."""

import queue
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.markup import escape

from pointsman.errors import OperationError
from pointsman.interlocking.core import Closed, Observation, Received
from pointsman.maintenance.wear.condition import WearCondition, WearState
from pointsman.maintenance.wear.station import StationWear
from pointsman.maintenance.wear.store import Store
from pointsman.station import Station
from supervisor.config.loading import load
from transport.sockets import free_address

_PATIENCE = 8.0
_LEARNT_THROWS = 3
_LINK_ENDED = "link ended"
_CONNECTION = (
    "Cd_PDI_Version_Check 1",
    "Msg_PDI_Version_Check 1 matches",
    "Cd_Initialisation_Request",
    "Msg_Start_Initialisation",
)


def demo_station() -> str:
    machines = "".join(
        f'[points.W1.machines.PM{i}]\ndriver = "sim"\ntravel = {travel}\n'
        for i, travel in enumerate((0.8, 1.3, 1.8), 1)
    )
    channels = ", ".join(
        f'{{ listen = "{free_address()}", peer = "{free_address()}" }}' for _ in range(2)
    )
    return (
        'im = "DB"\ninterlocking = "IXL1"\n[points.W1]\ntmax = 3\n'
        f'sci = {{ link = "rasta", id = 0x61, peer_id = 0x60, channels = [{channels}] }}\n'
        f"{machines}"
        f'[points.W2]\ntmax = 3\nsci = {{ listen = "{free_address()}" }}\n'
        'machines.PM1 = { driver = "sim", travel = 0.4 }\n'
        f"[maintenance]\nwear = {{ learn = {_LEARNT_THROWS} }}\n"
    )


class Demo:
    """Plays the demo's steps on a running station, and raises if anything else happens."""

    def __init__(
        self, station: Station, console: Console, wear: Callable[[], WearCondition]
    ) -> None:
        """Prepare the demo. `wear` returns what `pointsman wear` would say of W2's machine."""
        self._station = station
        self._console = console
        self._wear = wear
        self._seen: queue.Queue[tuple[float, Observation]] = queue.Queue(1000)
        self._began = time.monotonic()
        self._latest = self._began
        self._step = 0
        self._linked = False

    def play(self) -> None:
        station = self._station
        self._say("The interlocking connects over RaSTA, and W1 reports its status.")
        interlocking = station.interlocking("W1", _observer=self._observe)
        self._expect_connection("left")

        self._say("A throw. The machines arrive one by one; the interlocking hears it once.")
        interlocking.command("right")
        self._expect("Cd_Move_Point right", "Msg_Point_Position no_end_position")
        for machine, later in (("PM1", "PM2"), ("PM2", "PM3")):
            self._expect_arrival(machine, later)
        self._expect_arrival("PM3", None)
        self._expect("Msg_Point_Position right")

        self._say("A reversal: the point is sent left, and called back in mid-stroke.")
        interlocking.command("left")
        self._expect("Cd_Move_Point left", "Msg_Point_Position no_end_position")
        time.sleep(0.5)
        interlocking.command("right")
        self._expect("Cd_Move_Point right", "Msg_Point_Position right")

        self._say("A stone blocks PM2. After tmax, 3 s, its motor is cut.")
        station.fault("W1/PM2", "obstruct")
        interlocking.command("left")
        self._expect("Cd_Move_Point left", "Msg_Point_Position no_end_position", "Msg_Timeout")
        self._expect_motors("off")
        station.fault("W1/PM2", "clear")

        self._say("The stone is gone. The next throw begins, and the actor W1/PM3 is killed.")
        interlocking.command("right")
        self._expect("Cd_Move_Point right")
        self._expect_motors("right")
        time.sleep(0.4)
        station.kill("W1/PM3")
        self._expect(_LINK_ENDED)
        reason = station.wait("W1", state="FALLBACK_MODE")["reason"]
        self._remark(f"FALLBACK_MODE: {reason.partition(';')[0]}")
        self._expect_motors("off")
        self._await("W1/PM3 to be restarted", lambda w1: w1["actors"]["W1/PM3"]["restarts"] == 1)
        station.wait("W1", state="FALLBACK_MODE", position="unknown", timeout=0)
        self._remark("W1/PM3 is restarted, and the point stays in FALLBACK_MODE")

        self._say("A reset. W1 boots, and reports the truth: the blades stand in mid-stroke.")
        station.reset("W1")
        self._expect_connection("no_end_position")

        self._say("It obeys again.")
        interlocking.command("right")
        self._expect("Cd_Move_Point right", "Msg_Point_Position right")
        station.wait("W1", state="OPERATIONAL", position="right")
        self._expect_motors("off")
        self._play_wear()
        if not self._seen.empty():
            raise OperationError(f"the demo did not expect {self._seen.get()[1]}")
        self._console.print("\n[bold green]Everything happened as narrated.[/]")

    def _play_wear(self) -> None:
        self._say(f"Wear. W2 is thrown {_LEARNT_THROWS} times each way, and its normal is learnt.")
        interlocking = self._station.interlocking("W2")
        for side in ("right", "left") * _LEARNT_THROWS:
            interlocking.move(side)
        self._expect_wear(WearState.NORMAL, "as learnt")

        self._say("Its machine stiffens by 5% with each throw. It still arrives, long before tmax.")
        self._station.fault("W2/PM1", "stiffen", 0.05)
        for side in ("right", "left") * 3:
            interlocking.move(side)
        self._expect_wear(WearState.WARNING, "to the left.*more power while moving")

    def _expect_wear(self, state: WearState, words: str) -> None:
        def is_reported(_: object) -> bool:
            condition = self._wear()
            return condition.state is state and re.search(words, condition.reason) is not None

        self._await(f"W2/PM1 to have the wear state {state}", is_reported)
        self._remark(f"{state}: {self._wear().reason}")

    def _observe(self, observation: Observation) -> None:
        # While the point is in fallback the interlocking keeps calling, which is not shown.
        linked = self._linked
        self._linked = not isinstance(observation, Closed)
        if linked or self._linked:
            self._seen.put_nowait((time.monotonic(), observation))

    def _expect_connection(self, position: str) -> None:
        status = f"Msg_Point_Position {position}"
        self._expect(*_CONNECTION, status, "Msg_Initialisation_Completed")
        self._station.wait("W1", state="OPERATIONAL")

    def _expect(self, *texts: str) -> None:
        for expected in texts:
            try:
                at, seen = self._seen.get(timeout=_PATIENCE)
            except queue.Empty:
                raise OperationError(f"the demo waited in vain for {expected}") from None
            if isinstance(seen, Closed):
                text = _LINK_ENDED
                line = f"[red]IXL1  x  W1   {_LINK_ENDED}[/]"
            else:
                text = str(seen.telegram)
                data = seen.data
                route = "[green]IXL1 <-- W1" if isinstance(seen, Received) else "[cyan]IXL1 --> W1"
                wire = f"{data[:3].hex(' ')} .. {data[43:].hex(' ')}"
                line = f"{route}   {text:<35}[/] [dim]{wire.rstrip()}[/]"
            self._print(line, at)
            if text != expected:
                raise OperationError(f"the demo expected {expected}, and saw {text}")

    def _expect_arrival(self, machine: str, later: str | None) -> None:
        def arrived(w1: dict[str, Any], name: str) -> bool:
            status = w1["machines"][name]
            return bool(status["detection"] == "right" and status["motor"] == "off")

        w1 = self._await(f"{machine} to arrive", lambda w1: arrived(w1, machine))
        if later is not None and (arrived(w1, later) or not self._seen.empty()):
            raise OperationError(f"the demo expected {later} to be on its way, and no telegram")
        self._remark(f"{machine} has arrived, and its motor is off")

    def _expect_motors(self, motor: str) -> None:
        self._await(
            f"all motors to be {motor}",
            lambda w1: all(machine["motor"] == motor for machine in w1["machines"].values()),
        )
        self._remark("all motors are off" if motor == "off" else f"all motors run to the {motor}")

    def _await(self, what: str, holds: Callable[[dict[str, Any]], bool]) -> dict[str, Any]:
        give_up = time.monotonic() + _PATIENCE
        while not holds(w1 := self._station.wait("W1")):
            if time.monotonic() > give_up:
                raise OperationError(f"the demo waited in vain for {what}")
            time.sleep(0.01)
        return w1

    def _say(self, text: str) -> None:
        self._step += 1
        self._console.print(f"\n[bold]{self._step}. {text}[/]")

    def _remark(self, text: str) -> None:
        self._print(f"{'':14}[yellow]{escape(text)}[/]", time.monotonic())

    def _print(self, line: str, at: float) -> None:
        self._latest = max(self._latest, at)  # a remark is seen a little after it came true
        self._console.print(f"[dim]{self._latest - self._began:6.2f} s[/]  {line}")


def run_demo() -> None:
    console = Console(highlight=False, soft_wrap=True)
    console.print("[bold]Pointsman[/]: the point W1, with three machines, and a test interlocking.")
    with tempfile.TemporaryDirectory(prefix="pointsman-") as folder:
        config = Path(folder, "demo.toml")
        config.write_text(demo_station())
        state = Path(folder, "state")
        loaded = load(config)

        def wear() -> WearCondition:
            now = time.time()
            machines = StationWear(loaded, Store(state).records(), now).machines
            return machines["W2/PM1"].condition(now)

        with Station(config, state=state) as station:
            Demo(station, console, wear).play()
