"""Realistic faults, planted in the source of the production cores, are each caught."""

import inspect
import re
import sys
import textwrap

import pytest

from actors.drivers.modbus.cuts import Cuts
from actors.machine import MachineCore
from actors.pdi_baseline3 import Baseline3Pdi
from actors.pdi_baseline4 import Baseline4Pdi
from actors.runtime.dispatcher import Dispatcher
from actors.runtime.guard import Guard
from pointsman.lab.verify.search import Bound, Search
from pointsman.lab.verify.simulating import simulate
from supervisor import point
from supervisor.devices.output_table import OutputTable
from supervisor.devices.owners import OwnerSupervisor
from supervisor.devices.sample_ages import SampleAges
from supervisor.node import stop
from supervisor.node.latch_writer import LatchWriter
from supervisor.node.node import Node
from supervisor.point import SupervisorCore
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.node_core import NodeCore
from supervisor.supervision.own_point import OwnPoint
from supervisor.supervision.restarts import Child
from supervisor.supervision.supply import Conditions


def plant(patch, owner, name, old, new):
    function = getattr(owner, name)
    source = textwrap.dedent(inspect.getsource(function))
    assert source.count(old) == 1, "the source has changed: plant the fault anew"
    made = {}
    exec(source.replace(old, new), vars(sys.modules[function.__module__]), made)
    patch.setattr(owner, name, made[name])


def search(im, machines, events, racing, is_timed=False):
    return lambda: Search(im, machines, is_timed).run(Bound(events, racing)).counterexample


def search4(machines, events, *options):
    return lambda: Search("008400", machines, False, options).run(Bound(events, 1)).counterexample


def simulation(*only, sizes=(1, 2, 3)):
    """With the kinds of fault that bear on it, so that it is found within seconds."""

    def first_violation():
        runs = (simulate(seed, 4 * max(sizes), only, sizes).violation for seed in range(200))
        return next(filter(None, runs), None)

    return first_violation


DB, NETWORK_RAIL = "008000", "007000"
KEEP = "self._order = self._order if self._starting else None\n    "
LATE = """with_mail = ()
    busy = {key: at + 200_000 for key, at in busy.items() if now > at + 200_000}
    handlers = {"""
SWALLOW = """if name in self.successions and getattr(getattr(effect, "payload", 0), "fault", 0):
                pass
            elif not isinstance(effect, Inform):"""

FAULTS = {
    "any machine instead of all": (
        (SupervisorCore, "_reported", "if all(each.arrived", "if any(each.arrived"),
        search(DB, 2, 1, 1),
        "S1",
    ),
    "only the first machine counts": (
        (point, "aggregate", "set(detections)", "set(detections[:1])"),
        search(DB, 2, 1, 1),
        "S1",
    ),
    "a position is not withdrawn": (
        (SupervisorCore, "_at_rest", "effects = self._publish()", "effects = []"),
        search(DB, 1, 1, 1),
        "S1",
    ),
    "a repeated command restarts the timer": (
        (SupervisorCore, "_command", "if target is self.target:", "if False:"),
        search(DB, 1, 2, 1),
        "S3",
    ),
    "the lease is not checked": (
        (Guard, "_follow", "if self.boot and now >= lease.until:", "if False:"),
        search(DB, 1, 2, 2),
        "S5",
    ),
    "the boot is not checked": (
        (Guard, "handle", "event.boot != self.boot or ", ""),
        search(DB, 1, 2, 2),
        "An invariant",
    ),
    "redrive after a reset": (
        (SupervisorCore, "halt", "_armed: Side | None = None", "_armed = vars(self).get('_armed')"),
        search(NETWORK_RAIL, 1, 3, 1),
        "S5",
    ),
    "redrive for every manager": (
        (SupervisorCore, "_at_rest", "and self._rules.redrives", ""),
        search(DB, 1, 2, 1),
        "S2",
    ),
    "a reversal does not stop the motor first": (
        (MachineCore, "step", "self.motor or event.target is None", "event.target is None"),
        search(DB, 1, 2, 1),
        "S3",
    ),
    "a machine leaves tmax to its supervisor": (
        (MachineCore, "_follow", "now + order.budget", "None"),
        search(DB, 1, 1, 1),
        "S3",
    ),
    "no dead time": (
        (MachineCore, "_earliest_start", "target is not self._last_ran", "False"),
        search(DB, 1, 2, 1, is_timed=True),
        "S3",
    ),
    "no dead time, in the field": (
        (MachineCore, "_earliest_start", "target is not self._last_ran", "False"),
        simulation("field fault"),
        "S3",
    ),
    "no start delay": (
        (MachineCore, "_earliest_start", "now + self.behaviour.start_delay", "now"),
        simulation("field fault"),
        "S2",
    ),
    "no debounce": (
        (MachineCore, "_debounced", "self.behaviour.debounce if", "0 if"),
        search(DB, 1, 1, 1, is_timed=True),
        "S1",
    ),
    "no debounce, in the field": (
        (MachineCore, "_debounced", "self.behaviour.debounce if", "0 if"),
        simulation("field fault"),
        "S1",
    ),
    "a detector drives": (
        (MachineCore, "step", " and self.behaviour.drives", ""),
        search(DB, 2, 1, 1, is_timed=True),
        "S2",
    ),
    "a delayed start outlives its boot": (
        (MachineCore, "halt", "self._forget_start()\n    self._order = ", KEEP),
        search(DB, 1, 2, 2, is_timed=True),
        "S[245]",
    ),
    "halting leaves the motor on": (
        (MachineCore, "halt", "if self.motor else", "if False else"),
        search(DB, 1, 2, 1),
        "S3",
    ),
    "a crash is restarted without fallback": (
        (ActorGroup, "actor_failed", "since < self.reset_at", "True"),
        search(DB, 1, 1, 1),
        "S4",
    ),
    "a reset does not cover a failure whose news is late": (
        (ActorGroup, "actor_failed", "since < self.reset_at", "False"),
        search(DB, 1, 2, 2),
        "S6",
    ),
    "contradictory contacts are ignored": (
        (SupervisorCore, "_reported", "report.detection is Detection.ERROR", "False"),
        search(DB, 1, 1, 1),
        "S4",
    ),
    "a closed connection is never ready again": (
        (Baseline3Pdi, "step", "(Pdi.NOT_READY, Pdi.CLOSED)", "(Pdi.NOT_READY,)"),
        search(DB, 1, 1, 1),
        "S6",
    ),
    "a hang is found a lease late": (
        (NodeCore, "tick", "handlers = {", LATE),
        simulation("actor hangs"),
        "S4",
    ),
    "a lost node is no failure": (
        (OwnPoint, "peer_lost", "self.fail(reason)", "self._begin_again(0)"),
        simulation("node killed"),
        "S5",
    ),
    "a reset leaves the restart limit": (
        (Child, "forgive", "(Life.BACKING_OFF, Life.DOWN)", "(Life.BACKING_OFF,)"),
        simulation("actor crashes"),
        "S6",
    ),
    "outputs are enforced only for an actor": (
        (Cuts, "_to_cut", "if each.level is", "if each.io.access and each.level is"),
        simulation("actor crashes", "module restarts", sizes=[4]),
        "S[346]",
    ),
    "our polls feed the watchdog of a module that refuses its off": (
        (Cuts, "_follow_stuck_outputs", "if not waiting or", "if True or"),
        simulation("writes refused"),
        "S[2-5]",
    ),
    "a short dip is a cycle of the supply": (
        (Conditions, "hear", "before.until - CYCLE", "now"),
        simulation("actor crashes", "voltage dips"),
        "S5",
    ),
    "a removed machine is forgotten at a restart": (
        (OutputTable, "__init__", "for entry in recorded:", "for entry in ():"),
        simulation("apply", "node killed", sizes=[7]),
        "S[345]",
    ),
    "a sample never grows too old": (
        (SampleAges, "add", "access) is None:", "access) is None or not io.trouble:"),
        simulation("module slow", sizes=[1]),
        "S[13]",
    ),
    "a node that holds new data swallows a failure": (
        (NodeCore, "effects", "if not isinstance(effect, Inform):", SWALLOW),
        simulation("apply", "actor crashes", sizes=[6]),
        "S[45]",
    ),
    "nobody ends the link when the node's thread hangs": (
        (NodeCore, "lapsed", "return found", "return []"),
        simulation("node hangs"),
        "S[14]",
    ),
    "the latch record is not read at a start": (
        (LatchWriter, "find", "    points = self._own", "    return {}\n    points = self._own"),
        simulation("node killed"),
        "S5",
    ),
    "a stop that cannot confirm its outputs clears the latch": (
        (stop, "_release_state", "node.failure is None", "True"),
        simulation("module silent", "node stopped", sizes=[2]),
        "S5",
    ),
    "the node's turn does not look at running handlers": (
        (Node, "_work", "busy, workload.mail.copy()", "{}, ()"),
        simulation("actor hangs"),
        "S[14]",
    ),
    "the dispatcher waits for a stuck turn": (
        (Dispatcher, "supervise", "self._current.pop(turn, False)", "False"),
        simulation("actor hangs"),
        "S[1-6]",
    ),
    "a hung owner is not replaced": (
        (OwnerSupervisor, "tend", " and (now <= began or owner.gets_turns()):", ":"),
        simulation("owner hangs"),
        "S[346]",
    ),
    "a release does not stop the movement": (
        (Baseline4Pdi, "_obey", "Send(self._supervisor, Stop()), ", ""),
        search4(1, 2),
        "S2",
    ),
    "a release does not stop the movement, in the field": (
        (Baseline4Pdi, "_obey", "Send(self._supervisor, Stop()), ", ""),
        simulation("field fault", "PDI released", sizes=[4]),
        "S2",
    ),
    "a failure is not told": (
        (Baseline4Pdi, "halt", "return self._send(MsgPdiNotAvailable())", "return []"),
        search4(1, 1),
        "S[14]",
    ),
    "a degraded position is not withdrawn": (
        (SupervisorCore, "_publish", " and self._degradation(position) is self.degraded", ""),
        search4(2, 2),
        "S1",
    ),
    "a degraded position is not withdrawn, in the field": (
        (SupervisorCore, "_publish", " and self._degradation(position) is self.degraded", ""),
        simulation("field fault"),
        "S1",
    ),
    "a point that is unable moves on": (
        (SupervisorCore, "_follow_ability", "[] if is_able else", "[] if True else"),
        search4(1, 2, "observe_ability"),
        "S2",
    ),
    "an inability is not reported": (
        (SupervisorCore, "_follow_ability", "Send(self._sci, AbilityReport(is_able)), ", ""),
        simulation("field fault", sizes=[4]),
        "S1",
    ),
    "a common drive runs on after the arrival": (
        (SupervisorCore, "_arrive", "if self._rules.has_common_drive", "if False"),
        search4(1, 1, "common_drive"),
        "S3",
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_caught(monkeypatch, name):
    edit, check, rule = FAULTS[name]
    plant(monkeypatch, *edit)
    found = check()
    assert found is not None
    assert re.fullmatch(rule, found.rule), found


def test_a_trace_is_short_and_in_the_railways_words(monkeypatch):
    edit, check, _ = FAULTS["only the first machine counts"]
    plant(monkeypatch, *edit)
    assert check().trace == [
        "W1/PM2 comes to detect right, by itself",
        "W1/PM2 samples its contacts",
        "W1/supervisor hears that W1/PM2 detects right",
    ]
