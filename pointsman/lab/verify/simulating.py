"""One seeded run of a whole station in virtual time. The seed also chooses the station."""

import contextlib
import functools
import itertools
import random
from collections.abc import Sequence
from typing import Any

import tomli_w

from pointsman.lab.simulation.host_faults import host_faults
from pointsman.lab.simulation.relay_driver import DRIVER
from pointsman.lab.simulation.world import World
from pointsman.lab.testbed.campaign import Campaign
from pointsman.lab.testbed.tally import Tally
from pointsman.lab.testbed.wiring import (
    FED_BY_ANY_REQUEST,
    IN_REGISTERS,
    OPERATING_VOLTAGE,
    WIRINGS,
    wired_tables,
)
from supervisor.config.loading import parse
from supervisor.config.model import Motion
from supervisor.config.reading import keys_of
from supervisor.config.text import parse_tables
from supervisor.profiles import PROFILES
from transport.durations import MS
from transport.settings import Address

FAULTS_PER_SEED = 250

_POLL = 0.04
"""The longest poll interval that is allowed, and so the hardest on every deadline."""
_SCHEDULING = 20 * MS
"""What the threads between a sample and a decision take in all, when each wakes 2 ms late."""
_EPISODES = (1, 2, 3, 4, 6, 30, 120)
"""The numbers of faults in an episode.

A long one has repairs and resets in between, so faults also strike while points boot.
"""
_FEW_KINDS = 8
"""Every other seed keeps to at most this many kinds of fault, so that those meet far more often."""
_MOTIONS = (
    "",
    ", dead_time = 0, debounce = 0",
    ", dead_time = 0.05, debounce = 0.06",
    ", start_delay = 0.15",
    ", drives = false",
)


def station_for(chance: random.Random) -> str:
    nodes = [f"node{i}" for i in range(chance.choice((2, 2, 3)))]
    recovery = chance.choice(("manual", "manual", "manual", "auto"))
    text = f'interlocking = "IXL1"\nsupervision.recovery = "{recovery}"\n'
    text += f"supervision.max_restarts = {chance.choice((0, 1, 5, 5))}\n"
    text += "".join(f'nodes.{node}.address = "127.0.0.1:{i + 1}"\n' for i, node in enumerate(nodes))
    for number, own_node in enumerate(nodes[:2], 1):
        im = chance.choice([*PROFILES, "007000", "007000"])  # the one that redrives
        text += f'[points.W{number}]\nnode = "{own_node}"\nim = "{im}"\ntmax = 0.7\n'
        ends = [f'listen = "127.0.0.1:{number}{i}0", peer = "127.0.0.1:{number}{i}1"' for i in "12"]
        if number == 1:
            channels = ", ".join(f"{{ {each} }}" for each in ends[: chance.choice((1, 2, 2))])
            peer = chance.choice((0x60, 0x60, 0x62))
            text += f'sci.link = "rasta"\nsci.id = 0x61\nsci.peer_id = {peer}\n'
            text += f"sci.channels = [{channels}]\n"
        else:
            text += 'sci.listen = "127.0.0.1:100"\n'
        places = [*nodes[number:], *chance.choices(nodes, k=chance.randint(0, 2))] or [own_node]
        for i, node in enumerate(places, 1):
            travel = chance.randint(50, 250) / 1000
            keys = f'driver = "sim", node = "{node}", travel = {travel}'
            keys += chance.choice(_MOTIONS[: None if i > 1 else -1])
            text += f"machines.PM{i} = {{ {keys} }}\n"
    return text


def with_baseline4(text: str, chance: random.Random) -> str:
    """Return the station file, half of the time with random points of Baseline 4."""
    tables = parse_tables(text)
    for point in tables["points"].values() if chance.random() < 0.5 else ():
        if chance.random() < 0.75:
            options = ("unintended_position", "redrive", "observe_ability", "common_drive")
            point |= {"baseline": 4} | {key: chance.random() < 0.5 for key in options}
            point["sci"]["maintenance_pause"] = 1
            for machine in list(point["machines"].values())[1:]:
                machine["crucial"] = chance.random() < 0.4
    return tomli_w.dumps(tables)


def _wiring(chance: random.Random, registers: random.Random) -> str:
    (wiring,) = chance.choices(WIRINGS, weights=(3, 1, 1, 1, 1))
    if registers.random() < 0.3:
        wiring += IN_REGISTERS
    options = (FED_BY_ANY_REQUEST, OPERATING_VOLTAGE)
    return wiring + "".join(each for each in options if chance.random() < 0.3)


def simulate(
    seed: int,
    faults: int = FAULTS_PER_SEED,
    only: Sequence[str] = (),
    sizes: Sequence[int] = _EPISODES,
    without: Sequence[str] = (),
) -> Tally:
    """Run one seed, with `only` these kinds of fault, or with all but those in `without`."""
    chance = random.Random(seed)
    text = with_baseline4(station_for(chance), random.Random(f"baselines {seed}"))
    station = parse(text)
    ports = itertools.count(502)
    registers = random.Random(f"registers {seed}")
    wirings = [_wiring(chance, registers) for _ in station.machines]
    tables = wired_tables(
        parse_tables(text), station, lambda: Address("127.0.0.2", next(ports)), _POLL, wirings
    )
    if chance.random() < 0.4:
        _give_a_machine_a_driver(tables, chance)
    jitter = chance.choice((50, 500, 2 * MS))
    world = World(station, seed, jitter, drift=0.001, wired=parse(tomli_w.dumps(tables)))
    for monitor in world.monitors.values():
        monitor.delays.scheduling = _SCHEDULING
    more_kinds = functools.partial(host_faults, world)
    campaign = Campaign(world, seed, sizes, only, without=without, more_kinds=more_kinds)
    if not only and seed % 2:
        campaign.narrow(chance.randint(2, _FEW_KINDS))
    with contextlib.closing(world):
        return campaign.run(faults)


def _give_a_machine_a_driver(tables: dict[str, Any], chance: random.Random) -> None:
    """Take one machine off Modbus, and give it a user's driver."""
    point = chance.choice(list(tables["points"].values()))
    name, table = chance.choice(list(point["machines"].items()))
    if table.get("drives", True):
        kept = {key: table[key] for key in ("node", *keys_of(Motion)) if key in table}
        point["machines"][name] = kept | {"driver": DRIVER, "name": table["address"]}
