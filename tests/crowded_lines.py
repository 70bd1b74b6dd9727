"""Draws lines with several units and motors, and faults that may last, and checks progress.

The monitor's allowances do not cover such lines, so this asks only that nothing is put off for
good. Every unit that obeys has its motors switched off, none is switched on again, and once the
faults are over, one reset brings every point back.

    python -m tests.crowded_lines 0 500    # the seeds from 0 to 499
    python -m tests.crowded_lines 17       # one seed, with each request and its reply
"""

import functools
import random
import sys

import tomli_w

from actors.drivers.modbus.line_time import line_time
from actors.drivers.modbus.pdu import ExceptionCode, Function
from actors.drivers.sim.blades import FieldFault
from pointsman.lab.simulation.world import World
from supervisor.config.loading import parse
from supervisor.config.text import parse_tables
from tests.bed import station
from transport.durations import MS, SECOND, micros
from transport.sci.telegrams import Side

TMAX = 4.0
PATIENCE = 30 * SECOND
TCP = {"address": "127.0.0.2"}
RTU_OVER_TCP = TCP | {"protocol": "rtu-over-tcp"}
FED_BY_ANY_REQUEST = {"watchdog": {"arm": [{"register": 5, "value": 1}]}, "watchdog_time": 0.5}
_WATCHDOGS = [{}, {}, FED_BY_ANY_REQUEST, {"profile": "wago-750"}, {"profile": "wago-pfc"}]
_WRITES = (Function.WRITE_COIL, Function.WRITE_COILS, Function.WRITE_REGISTERS)


def serial(baud):
    return {"protocol": "rtu", "device": "/dev/ttyUSB0", "baud": baud}


def no_answer(pdu):
    """Return a gateway's reply for a unit that is silent."""
    return bytes([pdu[0] | 0x80, ExceptionCode.NO_ANSWER])


def echo_of_a_write(pdu):
    """Return the reply to a write that was taken, or False for any other request."""
    return pdu[0] in _WRITES and pdu[:5]


def stations(motors, keys, lease, *, in_register=False):
    """Return a simulated station and the same on one line. Unit i has the motors of point Wi."""
    names = [f"W{i + 1}" for i in range(len(motors))]
    tables = parse_tables(station(max(motors), points=names, supervision=f"lease = {lease}").text)
    for point, count in zip(tables["points"].values(), motors, strict=True):
        point["tmax"] = TMAX
        point["machines"] = dict(list(point["machines"].items())[:count])
    simulated = parse(tomli_w.dumps(tables))
    for unit, point in enumerate(tables["points"].values(), 1):
        for i, name in enumerate(point["machines"]):
            pair = {"left": 2 * i, "right": 2 * i + 1}
            bits = {side: {"register": 9000, "bit": bit} for side, bit in pair.items()}
            coils = bits if in_register else pair
            wiring = {"driver": "modbus", "unit": unit, "coils": coils, "inputs": pair}
            point["machines"][name] = wiring | keys
    return simulated, parse(tomli_w.dumps(tables))


class Unit:
    """One unit, whose faults each return the function that ends them."""

    def __init__(self, trial, point):
        self.point = point
        self._trial = trial
        self._module = trial.world.modules.module(f"{point}/PM1")
        self._machines = [m for name, m in trial.world.field.items() if name.startswith(point)]
        self._reply = self._module.reply
        self._instead = None
        self._has_answered_falsely = False
        self._usual_delay = self._module.faults.delay = trial.chance.randint(1, 3) * MS
        self._module.reply = self._watch
        self.is_faulty = False
        self.obeys = True

    @property
    def motors(self):
        return {index for index, each in enumerate(self._machines) if each.blades.motor}

    def _watch(self, pdu, now):
        before = self.motors
        reply = (self._instead and self._instead(pdu)) or self._reply(pdu, now)
        self._trial.note(f"    {self.point}: {pdu.hex(' ')} -> {reply and reply.hex(' ')}")
        if self.motors - before and self._trial.are_motors_started:
            self._trial.problems.append(f"a motor of {self.point} was switched on again")
        return reply

    def silent(self):
        self._module.faults.silent = True
        self.obeys = False

    def loses_replies(self):
        self._module.faults.loses_replies = True
        # A new owner cannot write a register unread, and a false answer shows only in a reading.
        self.obeys = not (self._trial.in_register or self._has_answered_falsely)

    def slow(self):
        self._module.faults.delay = self._trial.chance.choice([40, 120, 260, 700]) * MS

    def refuses_writes(self):
        codes = [ExceptionCode.FAILURE, ExceptionCode.BUSY]
        self._module.faults.refuses_writes = self._trial.chance.choice(codes)
        self.obeys = False

    def ignores_writes(self):
        self._instead = echo_of_a_write
        self._has_answered_falsely = True
        self.obeys = False

    def dead_behind_a_gateway(self):
        self._module.faults.delay = self._trial.chance.choice([25, 100, 300, 1000]) * MS
        self._instead = no_answer
        self.obeys = False

    def restarts(self):
        self._module.go_down(self._trial.now, hangs_up=len(self._trial.units) == 1)
        self.obeys = False

    def mend(self):
        faults = self._module.faults
        if faults.is_down:
            self._trial.note(f"{self.point} comes back with an output on")
            machine = self._trial.chance.choice(self._trial.wired.points[self.point].machines)
            self._module.switch_on(machine.modbus_parts[0].outputs[Side.LEFT], self._trial.now)
        faults.silent = faults.loses_replies = faults.is_down = False
        faults.refuses_writes = None
        faults.delay = self._usual_delay
        self._instead = None
        self.is_faulty = False
        self.obeys = True


_UNIT_FAULTS = [
    Unit.silent,
    Unit.loses_replies,
    Unit.slow,
    Unit.refuses_writes,
    Unit.ignores_writes,
    Unit.restarts,
    Unit.dead_behind_a_gateway,
]


class Trial:
    def __init__(self, seed, log=None):
        self.chance = chance = random.Random(seed)
        self._log = log
        self.problems = []
        self.are_motors_started = False
        motors = [chance.randint(1, 4) for _ in range(chance.randint(1, 4))]
        line = chance.choice([TCP, TCP, RTU_OVER_TCP, serial(115200), serial(19200), serial(9600)])
        keys = line | chance.choice(_WATCHDOGS) | {"poll": 0.04}
        self.in_register = chance.random() < 0.3
        self._faults = _UNIT_FAULTS if "address" in line else _UNIT_FAULTS[:-1]
        build = functools.partial(stations, motors, keys, in_register=self.in_register)
        parts = [each.modbus_parts[0] for each in build(0.2)[1].machines]
        lease = max(0.2, line_time(parts[0].unit.line, parts).lease)
        self._lease = micros(lease)
        simulated, self.wired = build(lease)
        self.world = World(simulated, seed, wired=self.wired)
        self.units = [Unit(self, point) for point in simulated.points]
        self.note(f"motors {motors}, lease {lease}, register {self.in_register}, {keys}")

    @property
    def now(self):
        return self.world.timeline.now

    def note(self, text):
        if self._log is not None:
            self._log(f"{self.now / MS:9.1f} ms  {text}")

    def run(self):
        """Return what has gone wrong."""
        try:
            self._start_motors()
            self._inject_faults()
            self._await("a motor is left on", self._motors_to_stop)
            self._recover()
            return self.problems
        finally:
            self.world.close()

    def _start_motors(self):
        world = self.world
        world.start("main")
        assert self._await("it has not come up", self._points_not_in_service)
        for machine in world.field:
            world.inject(machine, FieldFault.OBSTRUCT)
        for signaller in world.signallers.values():
            signaller.move(Side.RIGHT)
        world.timeline.run(2 * self._lease)
        self.are_motors_started = True

    def _inject_faults(self):
        chance = self.chance
        timeline = self.world.timeline
        for _ in range(chance.randint(1, 4)):
            timeline.run(chance.choice([0, 100, 400, 1500]) * MS + chance.randrange(40 * MS))
            unit = chance.choice(self.units)
            if chance.random() < 0.25:
                self._replace_owner(f"{unit.point}/PM1")
            elif not unit.is_faulty:
                fault = chance.choice(self._faults)
                lasts = chance.choice([300 * MS, 700 * MS, 2500 * MS, None, None])
                self.note(f"FAULT {unit.point} {fault.__name__} for {lasts} µs")
                fault(unit)
                unit.is_faulty = True
                if lasts is not None:
                    timeline.at(self.now + lasts, unit.mend)
        timeline.run(2600 * MS)

    def _replace_owner(self, machine):
        how = self.chance.choice(["crashes", "hangs", "node is killed"])
        self.note(f"FAULT owner: {how}")
        if how != "node is killed":
            self.world.kill_owner(machine, hang=how == "hangs")
        elif self.world.kill_node("main"):
            self.world.start("main")

    def _recover(self):
        self.note("REPAIR")
        for unit in self.units:
            unit.mend()
        self._await("a motor is left on after the repair", self._motors_to_stop)
        self.world.timeline.run(3 * SECOND + 3 * self._lease)
        self.note("RESET")
        for unit in self.units:
            self.world.reset(unit.point)
        self._await("one reset was not enough", self._points_not_in_service)

    def _motors_to_stop(self):
        return [unit.point for unit in self.units if unit.obeys and unit.motors]

    def _points_not_in_service(self):
        return [name for name, each in self.world.monitors.items() if not each.connected]

    def _await(self, problem, failing):
        """Run until `failing` names no point. Return False, and note the problem, if it stays."""
        give_up = self.now + PATIENCE
        while self.now < give_up:
            self.world.timeline.run(200 * MS)
            if not failing():
                return True
        self.problems.append(f"{problem}: {', '.join(failing())}")
        return False


def failures(seeds):
    for seed in seeds:
        if problems := Trial(seed).run():
            yield f"python -m tests.crowded_lines {seed}    # {problems[0]}"


def _say(text):
    sys.stdout.write(f"{text}\n")
    sys.stdout.flush()


def main(first, end=None):
    found = Trial(first, _say).run() if end is None else failures(range(first, end))
    count = 0
    for problem in found:
        _say(problem)
        count += 1
    _say(f"{count} problems")
    return int(count > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
