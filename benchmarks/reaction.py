"""The response times of Eu.P.3263 to 3265, and a crash to the safe state.

Motors are watched in a Modbus field in this process. Each time includes that field and the
interlocking's own end of the link, and an injected fault includes its request.
"""

import time
from collections import defaultdict
from collections.abc import Iterator

from actors.drivers.sim.blades import FieldFault
from benchmarks.answer import dial
from benchmarks.crowd import Crowd
from benchmarks.field import Field
from benchmarks.stations import SIM, running, spread_of, station_text
from supervisor.node.requests import Inject, Kill, Reset
from transport.sci.telegrams import Position, Side

ROUNDS = 200
_DEAD_TIME = 0.11
"""Seconds to wait before a throw, so that both motors start at once."""
_PLACES = [(link, nodes) for link in ("tcp", "rasta") for nodes in (1, 3)]


def heard(crowd: Crowd, position: Position) -> float:
    crowd.expect(position)
    if not crowd.wait():
        raise TimeoutError(f"{position} was not reported")
    return crowd.heard_at["W0"]


def on_modbus(link: str, nodes: int) -> Iterator[str]:
    field = Field(link, nodes)
    times = defaultdict(list)
    with (
        field.serving(),
        running(field.text) as station,
        Crowd(station.config.points.values()) as crowd,
    ):
        crowd.connect()
        for _ in range(ROUNDS):
            crowd.run(_DEAD_TIME)
            for what, side in (
                ("command to motors", Side.RIGHT),
                ("reversal (+ dead time)", Side.LEFT),
            ):
                start = field.start()
                crowd.command(side)
                times[what].append(field.switched_at(side) - start)
                time.sleep(0.01)
            heard(crowd, Position.LEFT)
            start = field.start()
            field.inject(FieldFault.CREEP)
            times["detection to telegram (+ poll)"].append(
                heard(crowd, Position.NO_END_POSITION) - start
            )
            times["redrive (+ poll)"].append(field.switched_at(Side.LEFT, 1) - start)
            heard(crowd, Position.LEFT)
    yield from (
        f"{link}, {nodes} nodes, modbus, {what}: {spread_of(each)}" for what, each in times.items()
    )


def on_sim(link: str, nodes: int) -> Iterator[str]:
    text = station_text(1, lambda _: SIM.format(travel=1), link=link, nodes=nodes, spread=nodes > 1)
    times = []
    with running(text, "--chaos") as station, Crowd(station.config.points.values()) as crowd:
        crowd.connect()
        with station.remote.call(station.remote.node_of("W0/PM1")) as call:
            call.ask(Inject("W0/PM1", FieldFault.CLEAR))
            changes = (
                (FieldFault.CREEP, Position.NO_END_POSITION),
                (FieldFault.CLEAR, Position.LEFT),
            )
            for fault, position in changes * (2 * ROUNDS):
                time.sleep(0.002)
                start = time.perf_counter()
                call.ask(Inject("W0/PM1", fault))
                times.append(heard(crowd, position) - start)
    yield f"{link}, {nodes} nodes, sim, detection to telegram: {spread_of(times)}"


def measure() -> Iterator[str]:
    for place in _PLACES:
        yield from on_sim(*place)
        yield from on_modbus(*place)


def crash(link: str) -> str:
    """Time an actor's crash to the safe state.

    The floor is what no controller can avoid: one "off" to each module, and its reply.
    """
    field = Field(link, 1)
    times = []
    floors = []
    with (
        field.serving(),
        running(field.text, "--chaos") as station,
        Crowd(station.config.points.values()) as crowd,
    ):
        crowd.connect()
        core = crowd.shells["W0"].core
        with station.remote.call("n0") as call, dial(field.address) as modules:
            for i, role in enumerate(("PM1", "sci", "est", "supervisor") * (ROUNDS // 4)):
                crowd.run(_DEAD_TIME)
                start = field.start()
                for unit in (1, 2):
                    modules.send(bytes.fromhex(f"0001 0000 0006 {unit:02x} 05 0000 0000"))
                    modules.recv(12)
                floors.append(time.perf_counter() - start)
                crowd.command(side := Side.LEFT if i % 2 else Side.RIGHT)
                field.switched_at(side)
                start = field.start()
                call.ask(Kill(f"W0/{role}", hang=False))
                crowd.run(5, lambda: core.position is None)
                times.append(max(time.perf_counter(), field.switched_at(None)) - start)
                call.ask(Reset("W0"))
                crowd.connect()
                crowd.command(side)
                heard(crowd, Position(side))
    return f"{link}, motors off and link ended: {spread_of(times)}; bare: {spread_of(floors)}"


def measure_crash() -> Iterator[str]:
    return (crash(link) for link in ("tcp", "rasta"))
