"""A Modbus field in the benchmark's own process, which sees the motors switch."""

import asyncio
import contextlib
import queue
import random
import threading
import time
from collections.abc import Iterator

from actors.drivers.sim.blades import Blades, FieldFault
from benchmarks.stations import station_text
from pointsman.lab.field.module import Wired, by_line, modules_for
from pointsman.lab.field.server import serve
from supervisor.config.loading import parse
from transport import clock
from transport.durations import MS
from transport.sci.telegrams import Side
from transport.sockets import free_address


class Field:
    """Two machines, each on a module of its own."""

    def __init__(self, link: str, nodes: int) -> None:
        self.address = free_address()
        wiring = "coils = { left = 0, right = 1 }\ninputs = { left = 0, right = 1 }\n"
        machine = f'driver = "modbus"\naddress = "{self.address}"\n{wiring}'
        self.text = station_text(
            1,
            lambda i: f"{machine}unit = {i}\n",
            link=link,
            nodes=nodes,
            spread=nodes > 1,
            im="007000",
        )
        self._switchings: queue.SimpleQueue[tuple[float, Side | None]] = queue.SimpleQueue()
        self._machines = [
            Wired(each.settings, Blades(60 * MS, Side.LEFT, clock.now()), self._switched)
            for each in parse(self.text).points["W0"].machines
        ]
        self._loop = asyncio.new_event_loop()

    @contextlib.contextmanager
    def serving(self) -> Iterator[None]:
        ((line, units),) = by_line(modules_for(self._machines, 0)).items()
        server = serve(line, units, clock.now)
        self._loop.run_until_complete(server.__aenter__())
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        try:
            yield
        finally:
            asyncio.run_coroutine_threadsafe(
                server.__aexit__(None, None, None), self._loop
            ).result()
            self._loop.call_soon_threadsafe(self._loop.stop)

    def inject(self, fault: FieldFault) -> None:
        self._loop.call_soon_threadsafe(lambda: self._machines[0].blades.inject(fault, clock.now()))

    def start(self) -> float:
        """Begin a measurement, and return its time.

        A random pause first makes it fall anywhere in the poll interval.
        """
        time.sleep(random.uniform(0.001, 0.011))
        self._switchings = queue.SimpleQueue()
        return time.perf_counter()

    def switched_at(self, side: Side | None, motors: int = 2) -> float:
        while True:
            at, motor = self._switchings.get(timeout=5)
            if motor is side:
                motors -= 1
            if not motors:
                return at

    def _switched(self, left: bool, right: bool) -> None:
        self._switchings.put(
            (time.perf_counter(), Side.LEFT if left else Side.RIGHT if right else None)
        )
