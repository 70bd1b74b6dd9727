"""A station in virtual time. The monitor judges S1 to S6 after every step of every test."""

import contextlib
import itertools

import tomli_w

from actors.drivers.sim.blades import FieldFault
from pointsman.interlocking.core import Closed, Received
from pointsman.lab.simulation.world import World
from pointsman.lab.testbed.wiring import wired_tables
from supervisor.config.loading import parse
from supervisor.config.text import parse_tables
from tests import stations
from transport.durations import SECOND, micros
from transport.sci.telegrams import (
    MsgAbilityToMove,
    MsgMovementFailed,
    MsgPointPosition,
    MsgTimeout,
    Side,
)
from transport.settings import Address

TMAX = 1.0
STEP = 0.01
"""Time for any message to go round."""

WORLDS = []
"""Those of the running test. A fixture closes them."""


def travel(index):
    return round(0.3 + 0.02 * index, 2)


def station(n=2, im="008000", start="left", *, spread=False, supervision="", points=("W1",)):
    """With `spread`, machine i of W1 is on node io<i>."""
    nodes = ["main", *(f"io{i}" for i in range(1, n + 1) if spread)]
    text = stations.head(im=im, lease=None, supervision=supervision)
    text += stations.nodes(**{node: f"127.0.0.1:{7400 + i}" for i, node in enumerate(nodes)})
    for number, point in enumerate(points):
        is_spread = spread and point == "W1"
        machines = [
            stations.sim(travel=travel(i), start=start, node=f"io{i}" if is_spread else None)
            for i in range(1, n + 1)
        ]
        sci = stations.tcp(listen=f"127.0.0.1:{7500 + number}")
        text += stations.point(point, *machines, sci=sci, tmax=TMAX)
    return parse(text)


def baseline4(n=2, *, non_crucial=(), detectors=(), sci=None, **keys):
    """`keys` are W1's. Machines are named by their numbers."""
    tables = parse_tables(station(n).text)
    point = tables["points"]["W1"]
    point |= {"baseline": 4} | keys
    point["sci"] |= {"maintenance_pause": 1} | (sci or {})
    for i, machine in enumerate(point["machines"].values(), 1):
        machine |= {"crucial": i not in non_crucial, "drives": i not in detectors}
    return parse(tomli_w.dumps(tables))


def on_modbus(config, poll=0.01, wiring="coils", **keys):
    """The same station, wired to modules. With two points, W1/PM1 and W2/PM1 share one."""
    ports = itertools.count(502)
    tables = wired_tables(
        parse_tables(config.text), config, lambda: Address("127.0.0.2", next(ports)), poll, [wiring]
    )
    for point in tables["points"].values():
        for machine in point["machines"].values():
            machine |= keys
    return parse(tomli_w.dumps(tables))


class Bed:
    """Everything is about W1, unless another point is named."""

    def __init__(self, config, *, seed=0, connect=True, nodes=None, wired=None):
        self.world = World(config, seed, wired=wired)
        WORLDS.append(self.world)
        self.point = config.points["W1"]
        self.profile = self.point.profile
        self.machines = [self.world.field[machine.actor] for machine in self.point.machines]
        self.n = len(self.machines)
        self.signaller = self.world.signallers["W1"]
        self.signaller.absent = not connect
        for node in config.nodes if nodes is None else nodes:
            self.world.start(node)
        self.run(0.25)
        self.greeting = self.heard()

    @property
    def now(self):
        return self.world.timeline.now / SECOND

    def run(self, seconds=STEP):
        self.world.timeline.run(micros(seconds))
        violation = self.world.verdict()
        assert violation is None, str(violation)

    def run_to(self, instant):
        self.run(instant - self.now)

    def command(self, side, then=STEP, point="W1"):
        assert self.world.signallers[point].move(Side(side))
        self.run(then)

    def fault(self, index, kind, then=STEP):
        """`index` counts from 1; None is every machine."""
        for machine in self.machines if index is None else [self.machines[index - 1]]:
            self.world.inject(machine.name, FieldFault(kind))
        self.run(then)

    def reset(self):
        self.world.reset("W1")
        self.run(0.25)

    def hang_up(self, then=STEP):
        self.world.drop_link("W1")
        self.signaller.absent = True
        self.run(then)

    def connect(self):
        self.signaller.absent = False
        self.signaller.wake()
        self.run(0.15)

    def heard(self, point="W1"):
        """Positions, `timeout` and `closed` since the last call. Refused calls count as one."""
        words = []
        seen = self.world.signallers[point].seen
        for observation in seen:
            match observation:
                case Received(MsgPointPosition() as report):
                    words.append(str(report).partition(" ")[2])
                case Received(MsgMovementFailed() | MsgAbilityToMove() as telegram):
                    words.append(str(telegram))
                case Received(MsgTimeout()):
                    words.append("timeout")
                case Closed(reason) if reason != "connection refused":
                    words.append("closed")
        seen.clear()
        return words

    def module(self, machine="W1/PM1"):
        return self.world.modules.module(machine)

    def record(self, machine="W1/PM1"):
        """The list that the module's requests go into from now on."""
        module, requests = self.module(machine), []
        answer = module.answer
        module.answer = lambda request, now: (requests.append(request), answer(request, now))[1]
        return requests

    def actor(self, name):
        """The running incarnation itself, which no product code outside it may touch."""
        running = self.world.node(self.point.placement.get(name, "main")).parts.actors.running
        return running[name].actor_inbox.actor

    @contextlib.contextmanager
    def starving(self, name):
        """The actor gets no turn, as if it waited for a processor."""
        actor = self.actor(name)
        released, turn = actor.node.dispatcher.threads.flag(), actor.turn
        actor.turn = lambda mail: (released.wait(), turn(mail))
        yield
        del actor.turn
        released.set()

    def status(self, point="W1"):
        return self.world.share("main", point)

    @property
    def state(self):
        return self.status().state

    @property
    def motors(self):
        return [machine.blades.motor for machine in self.machines]

    @property
    def still(self):
        return not any(self.motors)

    def runs(self, index):
        """The directions in which a machine has been powered."""
        return [side for _, side in self.machines[index - 1].switchings if side]

    @property
    def never_powered(self):
        return not any(machine.switchings for machine in self.machines)
