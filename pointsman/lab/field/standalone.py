"""`pointsman field`: stands in for the Modbus modules that a station file names."""

import asyncio
import contextlib
import functools
import logging
import os
import sys
import threading
from collections.abc import Callable, Sequence

from actors.drivers.sim.blades import Blades, FieldFault
from pointsman.errors import UsageError
from pointsman.lab.field.detector import DetectorBlades
from pointsman.lab.field.module import Wired, by_line, modules_for
from pointsman.lab.field.server import serve
from pointsman.lab.field.watchdogs import WATCHDOG
from supervisor.config.errors import show
from supervisor.config.model import StationConfig
from supervisor.config.reading import suggest
from transport import clock
from transport.durations import micros
from transport.sci.telegrams import Side

_MODULE_FAULTS = ("silent", "power-off", "power-on")

logger = logging.getLogger("pointsman")


class StandaloneField:
    def __init__(self, station: StationConfig, travel: float, only: Sequence[str] = ()) -> None:
        self.machines: dict[str, Wired] = {}
        for point in station.points.values():
            served = [m for m in point.machines if m.modbus_parts and (not only or m.actor in only)]
            driven = None
            for machine in sorted(served, key=lambda each: not each.drives):
                blades = Blades(micros(travel), Side.LEFT, clock.now())
                if driven is not None and not machine.drives:
                    blades = DetectorBlades(driven, clock.now())
                elif not machine.drives:
                    logger.warning(
                        "%s stays left: no machine that drives it is served", machine.actor
                    )
                driven = driven or (blades if machine.drives else None)
                switched = functools.partial(_switched, machine.actor)
                self.machines[machine.actor] = Wired(machine.settings, blades, switched)
        if unknown := set(only) - self.machines.keys():
            known = [each.actor for each in station.machines if each.modbus_parts]
            problem = f"{show(min(unknown))} is not a Modbus machine of the station"
            raise UsageError(f"{problem}. {suggest(min(unknown), known)}" if known else problem)
        if not self.machines:
            raise UsageError('the station has no machine with driver = "modbus"')
        self.modules = modules_for(self.machines.values(), WATCHDOG)

    def fault(self, machine: str, kind: str) -> None:
        if machine not in self.machines:
            raise UsageError(f"unknown machine {show(machine)}. {suggest(machine, self.machines)}")
        wired = self.machines[machine]
        kinds = [*FieldFault, *_MODULE_FAULTS]
        if kind not in kinds:
            raise UsageError(f"unknown fault {show(kind)}. {suggest(kind, kinds)}")
        for module in (self.modules[part.unit] for part in wired.settings.parts):
            if kind in ("silent", "clear"):
                module.faults.silent = kind == "silent"
            if kind.startswith("power"):
                module.powered = kind == "power-on"
        if kind not in _MODULE_FAULTS:
            wired.blades.inject(FieldFault(kind), clock.now())

    def obey(self, line: str) -> None:
        """Carry out a typed line, and log the outcome."""
        machine, _, kind = line.strip().rpartition(" ")
        machine = machine.strip().strip("\"'")
        if not machine:
            if kind.lower() not in ("help", "?"):
                logger.warning("%s is not a machine and a fault. Try `help`", show(kind))
                return
            kinds = ", ".join([*FieldFault, *_MODULE_FAULTS])
            example = f"{next(iter(self.machines))} obstruct"
            logger.info("type a machine and a fault, as in `%s`. Ctrl-C ends", example)
            logger.info("faults: %s", kinds)
            logger.info("machines: %s", ", ".join(self.machines))
            return
        try:
            self.fault(machine, kind.lower())
            logger.info("%s: simulating %s", machine, kind)
        except UsageError as error:
            logger.warning("%s", error)

    async def run(self, stop: threading.Event, ready: Callable[[], None]) -> None:
        async with contextlib.AsyncExitStack() as servers:
            for line, units in by_line(self.modules).items():
                await servers.enter_async_context(serve(line, units, clock.now))
                logger.info("serving unit %s at %s", ", ".join(map(str, units)), line)
            ready()
            await asyncio.to_thread(stop.wait)

    def take_faults(self) -> None:
        """Begin to read faults from standard input, such as `W1/PM2 obstruct`."""
        loop = asyncio.get_running_loop()

        def read() -> None:
            with open(0, errors="replace", closefd=False) as lines:
                for line in filter(str.strip, iter(lambda: lines.readline(200), "")):
                    loop.call_soon_threadsafe(self.obey, line)

        if sys.stdin is not None and _in_foreground():
            threading.Thread(target=read, name="faults", daemon=True).start()


def _in_foreground() -> bool:
    """True unless this is a background job, which would be stopped if it read from its terminal."""
    return not os.isatty(0) or os.tcgetpgrp(0) == os.getpgrp()


def _switched(machine: str, left: bool, right: bool) -> None:
    motor = "BOTH WAYS" if left and right else "left" if left else "right" if right else "off"
    logger.info("%s: motor %s", machine, motor)
