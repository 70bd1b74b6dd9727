"""Sweeps pairs and triples of faults over a point whose motor starts or runs, under the monitor.

The seeded simulation draws its faults at random, so two of them seldom meet at a running motor.
Here they always do. A case is a wiring and then faults, with the milliseconds between them:

    python -m tests.sweep run --seed 1 --rounds 2 --triples 2000
    python -m tests.sweep trace rtu-register-fed-2 silent-230 25 owner-crashes

The motor runs from the beginning, unless the case has the step `throw`, which starts it:

    python -m tests.sweep trace tcp-coils-any-1 slow-70 25 throw 2 killed-10
"""

import argparse
import functools
import itertools
import random
import sys
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

from actors.drivers.modbus.pdu import ExceptionCode
from actors.drivers.sim.blades import FieldFault
from pointsman.lab.simulation.host_faults import kill_connection
from pointsman.lab.simulation.world import World
from pointsman.lab.testbed.module_faults import Glitch
from pointsman.lab.testbed.operations import stop_node
from pointsman.lab.testbed.versions import rewritten
from pointsman.lab.testbed.wiring import FED_BY_ANY_REQUEST, IN_REGISTERS, rewire
from tests.bed import on_modbus, station
from transport.durations import MS, SECOND, micros
from transport.sci.telegrams import Side

POINT = "W1"
MACHINE = "W1/PM1"
NODE = "main"
SPARE_NODE = "spare"
TMAX = 5.0
"""So long that a motor which is left on breaks another deadline first."""
TIMEOUT_MS = 100
"""The `timeout` that `on_modbus` gives a module."""
GAPS_MS = (0, 5, 25, 60, 110, 190, 240)
GAPS_AFTER_THROW_MS = (0, 2, 7, 12, 18, 25, 35, 50, 65, 80, 130)
"""They cover each request of a start, on quick modules and on slow ones."""
RECOVERING_SHARE = 0.1

# Wirings


class Watchdog(StrEnum):
    FED_BY_ANY_REQUEST = "any"
    FED_BY_A_WRITE = "fed"
    NONE = "none"


class Wiring(NamedTuple):
    kind: str
    is_in_register: bool
    watchdog: Watchdog
    points: int
    """Each has one machine, and two share their connection."""

    @property
    def weight(self):
        """How often it is drawn. A register must be read first, and polls may feed a watchdog."""
        is_fed_by_polls = self.watchdog is Watchdog.FED_BY_ANY_REQUEST
        return (3 if self.is_in_register else 1) * (2 if is_fed_by_polls else 1)


_LINES = [
    ("tcp", "coils", 1),
    ("tcp", "coils", 2),
    ("split", "two modules", 1),
    ("rtu", "rtu", 1),
    ("rtu", "rtu", 2),
    ("units", "rtu units", 2),
]
WIRINGS = {
    f"{name}-{outputs}-{watchdog}-{points}": Wiring(kind, outputs == "register", watchdog, points)
    for name, kind, points in _LINES
    for outputs in ("coils", "register")
    for watchdog in Watchdog
}


def _machine_tables(tables):
    return [each for point in tables["points"].values() for each in point["machines"].values()]


@functools.cache
def _stations(wiring, has_spare_node):
    """Return the station with simulated machines, and the same as its nodes run it."""

    def prepare(tables):
        for point in tables["points"].values():
            point["tmax"] = TMAX
        if has_spare_node:
            tables["nodes"][SPARE_NODE] = {"address": "127.0.0.1:7401"}

    def remove_watchdogs(tables):
        for machine in _machine_tables(tables):
            del machine["watchdog"]

    simulated = rewritten(station(1, points=("W1", "W2")[: wiring.points]), prepare)
    kind = wiring.kind
    if wiring.is_in_register:
        kind += IN_REGISTERS
    if wiring.watchdog is Watchdog.FED_BY_ANY_REQUEST:
        kind += FED_BY_ANY_REQUEST
    wired = on_modbus(simulated, poll=0.02, wiring=kind)
    if wiring.watchdog is Watchdog.NONE:
        wired = rewritten(wired, remove_watchdogs)
    return simulated, wired


# Faults


class Fault(NamedTuple):
    inject: Callable
    """Takes the trial and one value. It does nothing if the fault cannot strike just now."""
    values: tuple = (None,)
    """A number is a time in milliseconds."""


def _lasting(begin):
    """Return the injection of a fault that ends by itself. `begin` takes the world and its time."""

    def inject(trial, time):
        begin(trial.world, time * MS)
        trial.after(time * MS, lambda: None)

    return inject


def _kill_node(trial, time):
    if trial.world.kill_node(NODE):
        trial.after(time * MS, lambda: trial.world.start(NODE))


def _stop_node(trial, time):
    if stop_node(trial.world, NODE):
        trial.after(time * MS, lambda: trial.world.start(NODE))


def _silence(trial, time):
    if trial.world.silence(MACHINE, silent=True):
        trial.after(time * MS, lambda: trial.world.silence(MACHINE, silent=False))


def _restart(world, time, comes_back_on=None):
    if world.modules.other_units(MACHINE):  # the line stays up, so a short restart cannot be seen
        time = max(time, 300 * MS)
    world.modules.restart(MACHINE, time, comes_back_on)


def _apply(trial, change):
    def edit(tables):
        machine = tables["points"][POINT]["machines"]["PM1"]
        match change:
            case "data":
                machine["id_sub1"] = "ab"
            case "rewire" if trial.wiring.watchdog is not Watchdog.NONE:  # or it has no spares
                rewire(machine)
            case "remove":
                tables["points"].pop("W2", None)
            case "move":
                for each in _machine_tables(tables):
                    each["node"] = SPARE_NODE

    world = trial.world
    world.apply(rewritten(world.versions.newest, edit), world.nodes, 0)


def _glitch(trial, name):
    trial.world.modules.glitch(MACHINE, Glitch[name.upper()])


def _refuse_as_busy(world, time):
    world.modules.refuse_writes(MACHINE, time, ExceptionCode.BUSY)


FAULTS = {
    "killed": Fault(_kill_node, (10, 150, 450)),
    "stopped": Fault(_stop_node, (10,)),
    "frozen": Fault(_lasting(lambda world, time: world.freeze(NODE, time)), (120, 230, 450)),
    "stalled": Fault(_lasting(lambda world, time: world.stall(NODE, time)), (120, 300)),
    "owner-crashes": Fault(lambda trial, _: trial.world.kill_owner(MACHINE)),
    "owner-hangs": Fault(lambda trial, _: trial.world.kill_owner(MACHINE, hang=True)),
    "actor-crashes": Fault(lambda trial, _: trial.world.kill(MACHINE)),
    "actor-hangs": Fault(lambda trial, _: trial.world.kill(MACHINE, hang=True)),
    "apply": Fault(_apply, ("data", "rewire", "remove", "move")),
    "slow": Fault(
        lambda trial, time: trial.world.modules.slow_down(MACHINE, time * MS),
        (15, 40, 70, 95, 111, 150, 190, 260),
    ),
    "lag": Fault(lambda trial, time: trial.world.modules.lag(MACHINE, time * MS), (10, 40)),
    "silent": Fault(_silence, (230, 450, 1500)),
    "restart": Fault(_lasting(_restart), (20, 150, 450)),
    "restart-on": Fault(_lasting(functools.partial(_restart, comes_back_on=Side.LEFT)), (300,)),
    "refuses": Fault(
        _lasting(lambda world, time: world.modules.refuse_writes(MACHINE, time)), (150, 450, 1500)
    ),
    "busy": Fault(_lasting(_refuse_as_busy), (150, 1500)),
    "no-replies": Fault(
        _lasting(lambda world, time: world.modules.lose_replies(MACHINE, time)), (90, 230, 1500)
    ),
    "glitch": Fault(_glitch, tuple(each.name.lower() for each in Glitch)),
    "dead-connection": Fault(lambda trial, _: kill_connection(trial.world, MACHINE)),
    "reversal": Fault(lambda trial, _: trial.world.signallers[POINT].move(Side.LEFT)),
    "reset": Fault(lambda trial, _: trial.world.reset(POINT)),
}
THROW = "throw"
LATENCY = "latency"
"""A module that is slow but sound, so that a fault finds the requests of a start under way."""
_STEPS = FAULTS | {
    THROW: Fault(lambda trial, _: trial.throw()),
    LATENCY: Fault(FAULTS["slow"].inject, (5, 15, 30)),
}
_NEW_OWNER = {"killed", "stopped", "owner-crashes", "owner-hangs", "apply"}
"""After these, the outputs may be left to an owner that does not know what went before."""
_OUTAGES = ("silent", "no-replies", "refuses", "busy")

# Cases


class Step(NamedTuple):
    gap: int
    """The milliseconds since the fault before."""
    fault: str
    value: int | str | None

    @property
    def name(self):
        return self.fault if self.value is None else f"{self.fault}-{self.value}"

    @classmethod
    def parse(cls, gap, name):
        if name in _STEPS and _STEPS[name].values == (None,):
            return cls(int(gap), name, None)
        fault, _, value = name.rpartition("-")
        values = _STEPS[fault].values if fault in _STEPS else ()
        if value in values:
            return cls(int(gap), fault, value)
        if values and isinstance(values[0], int):
            return cls(int(gap), fault, int(value))
        raise ValueError(f"there is no fault {name}")


class Case(NamedTuple):
    wiring: str
    steps: tuple[Step, ...]
    checks_recovery: bool = False

    @classmethod
    def parse(cls, text, *, checks_recovery=False):
        wiring, *words = text.split()
        if wiring not in WIRINGS:
            raise ValueError(f"the wirings are {', '.join(WIRINGS)}")
        if len(words) % 2 == 0:
            raise ValueError("give faults, with a gap between each two")
        steps = map(Step.parse, ["0", *words[1::2]], words[::2])
        return cls(wiring, tuple(steps), checks_recovery)

    @property
    def command(self):
        """The command that repeats and traces it."""
        words = [str(word) for step in self.steps for word in (step.gap, step.name)]
        option = ["--recover"] if self.checks_recovery else []
        return " ".join(["python -m tests.sweep trace", self.wiring, *words[1:], *option])

    def values_of(self, fault):
        return [step.value for step in self.steps if step.fault == fault]


def cases(seed, rounds, triples, starts):
    """Yield each ordered pair of faults `rounds` times, triples, and pairs around a start.

    Each triple brings a new owner. The seed chooses the triples, the pairs around a start, and
    each case's wiring, values and gaps.
    """
    chance = random.Random(seed)
    pairs = list(itertools.product(FAULTS, repeat=2))
    candidates = [each for each in itertools.product(FAULTS, repeat=3) if _NEW_OWNER & set(each)]
    weights = [wiring.weight for wiring in WIRINGS.values()]
    around_start = [order for a, b in pairs for order in ((a, THROW, b), (LATENCY, THROW, a, b))]
    drawn = chance.choices(candidates, k=triples) + chance.choices(around_start, k=starts)
    for faults in pairs * rounds + drawn:
        gaps_after = (GAPS_AFTER_THROW_MS if each == THROW else GAPS_MS for each in faults[:-1])
        gaps = [0, *map(chance.choice, gaps_after)]
        values = [chance.choice(_STEPS[fault].values) for fault in faults]
        steps = tuple(map(Step, gaps, faults, values))
        [wiring] = chance.choices(list(WIRINGS), weights)
        yield Case(wiring, steps, chance.random() < RECOVERING_SHARE)


def lengths(faults=_OUTAGES):
    """Yield single outages of a module that end at every second millisecond.

    The module is then back between any two requests. It runs two motors, and any request feeds
    its watchdog, so that one motor's "off" can keep the other running.
    """
    for name, wiring in WIRINGS.items():
        if wiring.points == 2 and wiring.watchdog is Watchdog.FED_BY_ANY_REQUEST:
            for fault, length in itertools.product(faults, range(2, 500, 2)):
                yield Case(name, (Step(0, fault, length),))


def is_beyond_the_limits(case):
    """True if the limits in docs/safety.md exclude the case, or the test bed cannot play it.

    The bed installs a station in one step, where `apply` moves a register in two.
    """
    is_slower_than_timeout = any(time > TIMEOUT_MS for time in case.values_of("slow"))
    moves_a_register = WIRINGS[case.wiring].is_in_register and "move" in case.values_of("apply")
    return is_slower_than_timeout or moves_a_register


# Running a case


class Trial:
    """One case in its own world. `log` is given a line for each thing that happens."""

    def __init__(self, case, log=None):
        self._case = case
        self._log = log
        self._pending = []
        self._began = 0
        self.wiring = WIRINGS[case.wiring]
        simulated, wired = _stations(self.wiring, "move" in case.values_of("apply"))
        self.world = World(simulated, wired=wired)
        self._timeline = self.world.timeline

    def run(self):
        """Return the monitor's verdict."""
        try:
            self._start_station()
            if not self._case.values_of(THROW):
                self._start_motors()
            self._began = self._timeline.now
            if self._log is not None:
                self._trace()
            for step in self._case.steps:
                self._run_until(self._timeline.now + step.gap * MS)
                self._note(f"FAULT {step.name}")
                _STEPS[step.fault].inject(self, step.value)
            self._let_faults_end()
            if self._case.checks_recovery and self.world.verdict() is None:
                self._recover()
            return self.world.verdict()
        finally:
            self.world.close()

    def throw(self):
        for signaller in self.world.signallers.values():
            signaller.move(Side.RIGHT)

    def after(self, time, action):
        """Take the action later, between two faults, since it may itself let time pass."""
        self._pending.append((self._timeline.now + time, action))
        self._pending.sort(key=lambda each: each[0])

    def _run_until(self, end):
        while self._pending and self._pending[0][0] <= end:
            at, action = self._pending.pop(0)
            self._timeline.run(max(0, at - self._timeline.now))
            action()
        self._timeline.run(max(0, end - self._timeline.now))

    def _start_station(self):
        """Start it with every machine obstructed, so that only the controller stops a motor."""
        world = self.world
        for node in world.nodes:
            world.start(node)
        self._timeline.run(250 * MS)
        for machine in world.field:
            world.inject(machine, FieldFault.OBSTRUCT)

    def _start_motors(self):
        self.throw()
        self._timeline.run(63 * MS)
        assert all(each.blades.motor for each in self.world.field.values())

    def _let_faults_end(self):
        """Run until the faults are over, and each motor is off or has a point in service."""
        self._run_until(max((at for at, _ in self._pending), default=0))
        self._timeline.run(300 * MS)
        give_up = self._timeline.now + 2 * micros(TMAX)
        while self._has_a_motor_to_stop() and self._timeline.now < give_up:
            self._timeline.run(100 * MS)
        self._timeline.run(250 * MS)

    def _has_a_motor_to_stop(self):
        """True if a motor runs whose point has failed or has no link, or if one runs back."""
        running = (each for each in self.world.field.values() if each.blades.motor)
        return any(
            not machine.monitor.connected
            or machine.monitor.outage.failed_at is not None
            or machine.blades.motor is Side.LEFT
            for machine in running
        )

    def _recover(self):
        """Mend everything, give one reset, and have the monitor expect a throw each way (S6)."""
        world = self.world
        self._note("REPAIR")
        world.modules.repair(MACHINE)
        for machine in world.field:
            world.inject(machine, FieldFault.CLEAR)
        self._timeline.run(1800 * MS)  # the node may be leaving the module to its watchdog
        world.finish_apply(8 * SECOND)
        world.reset(POINT)
        self._timeline.run(400 * MS)
        for side in (Side.RIGHT, Side.LEFT):
            world.monitors[POINT].expect(self._timeline.now, 600 * MS)
            world.signallers[POINT].move(side)
            self._timeline.run(601 * MS)
            world.verdict()

    def _trace(self):
        """Log the nodes' notes, what the monitors see, and each request with its reply."""
        world = self.world

        def log(source, note, real=world.log):
            self._note(f"{source}: {note.text}")
            real(source, note)

        def reply(unit, real, request, now):
            answer = real(request, now)
            shown = answer.hex(" ") if answer else "nothing"
            self._note(f"    unit {unit.number}: {request.hex(' ')} -> {shown}")
            return answer

        def record(_at, topic, subject, value):
            self._note(f"FIELD {subject}: {topic} {value}")

        world.log = log
        for unit, module in world.modules.modules.items():
            module.reply = functools.partial(reply, unit, module.reply)
        for monitor in world.monitors.values():
            monitor.record = record

    def _note(self, text):
        if self._log is not None:
            self._log(f"{(self._timeline.now - self._began) / MS:8.1f} ms  {text}")


def failures(chosen):
    """Run the cases, and yield for each that fails its verdict and the command that traces it."""
    for case in chosen:
        try:
            violation = Trial(case).run()
        except Exception as error:
            error.add_note(case.command)
            raise
        if violation is not None:
            yield f"{str(violation).splitlines()[0]}\n    {case.command}"


# The command


def _say(text):
    sys.stdout.write(f"{text}\n")
    sys.stdout.flush()


def _parser():
    parser = argparse.ArgumentParser(
        "python -m tests.sweep", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="run many cases")
    run.add_argument("--seed", type=int, default=0)
    run.add_argument("--rounds", type=int, default=1, help="how often to run each pair")
    run.add_argument("--triples", type=int, default=1000)
    run.add_argument("--starts", type=int, default=1000, help="pairs around a motor's start")
    run.add_argument("--lengths", action="store_true", help="also single outages of each length")
    run.add_argument("--beyond-limits", action="store_true", help="also what the limits exclude")
    trace = commands.add_parser("trace", help="run one case, and print all that happens")
    trace.add_argument("case", nargs="+", help="WIRING FAULT [GAP FAULT]...")
    trace.add_argument("--recover", action="store_true", help="check that one reset recovers")
    return parser


def main(arguments=None):
    """Run the command, and return 1 if a safety rule is violated."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.command == "trace":
        try:
            case = Case.parse(" ".join(options.case), checks_recovery=options.recover)
        except ValueError as error:
            parser.error(str(error))
        violation = Trial(case, _say).run()
        _say(violation or "No rule is violated.")
        return int(violation is not None)
    drawn = cases(options.seed, options.rounds, options.triples, options.starts)
    if options.lengths:
        drawn = itertools.chain(drawn, lengths())
    chosen = [case for case in drawn if options.beyond_limits or not is_beyond_the_limits(case)]
    failed = 0
    for failure in failures(chosen):
        _say(failure)
        failed += 1
    _say(f"{failed} of {len(chosen)} cases violate a rule.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
