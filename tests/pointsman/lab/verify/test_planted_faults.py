"""Realistic faults, planted in the production code, are each caught."""

import re

import pytest

from pointsman.lab.verify.search import Bound, Search
from pointsman.lab.verify.simulating import simulate
from tests.planting import plant
from tests.pointsman.lab.verify import core_faults, node_faults

# A signal would raise in a simulated thread, and that crash would pass for the fault.
pytestmark = [pytest.mark.exhaustive, pytest.mark.timeout(400, method="thread")]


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

FAULTS = {
    "any machine instead of all": (
        core_faults.first_arrival_is_reported,
        search(DB, 2, 1, 1),
        "S1",
    ),
    "only the first machine counts": (
        core_faults.only_first_machine_counts,
        search(DB, 2, 1, 1),
        "S1",
    ),
    "a position is not withdrawn": (
        core_faults.silent_at_rest,
        search(DB, 1, 1, 1),
        "S1",
    ),
    "a repeated command restarts the timer": (
        core_faults.repeated_command_is_new,
        search(DB, 1, 2, 1),
        "S3",
    ),
    "the lease is not checked": (
        core_faults.lease_never_ends,
        search(DB, 1, 2, 2),
        "S5",
    ),
    "the boot is not checked": (
        core_faults.every_boot_is_current,
        search(DB, 1, 2, 2),
        "An invariant",
    ),
    "redrive after a reset": (
        core_faults.redrive_outlives_its_boot,
        search(NETWORK_RAIL, 1, 3, 1),
        "S5",
    ),
    "redrive for every manager": (
        core_faults.every_manager_redrives,
        search(DB, 1, 2, 1),
        "S2",
    ),
    "a reversal does not stop the motor first": (
        core_faults.reversal_keeps_the_motor_on,
        search(DB, 1, 2, 1),
        "S3",
    ),
    "a machine leaves tmax to its supervisor": (
        core_faults.machine_has_no_time_limit,
        search(DB, 1, 1, 1),
        "S3",
    ),
    "no dead time": (
        core_faults.machines_with(dead_time=0),
        search(DB, 1, 2, 1, is_timed=True),
        "S3",
    ),
    "no dead time, in the field": (
        core_faults.machines_with(dead_time=0),
        simulation("field fault"),
        "S3",
    ),
    "no start delay": (
        core_faults.machines_with(start_delay=0),
        simulation("field fault"),
        "S2",
    ),
    "no debounce": (
        core_faults.machines_with(debounce=0),
        search(DB, 1, 1, 1, is_timed=True),
        "S1",
    ),
    "no debounce, in the field": (
        core_faults.machines_with(debounce=0),
        simulation("field fault"),
        "S1",
    ),
    "a detector drives": (
        core_faults.machines_with(drives=True),
        search(DB, 2, 1, 1, is_timed=True),
        "S2",
    ),
    "a delayed start outlives its boot": (
        core_faults.waiting_start_is_not_halted,
        search(DB, 1, 2, 2, is_timed=True),
        "S[245]",
    ),
    "halting leaves the motor on": (
        core_faults.halt_leaves_the_motor_on,
        search(DB, 1, 2, 1),
        "S3",
    ),
    "a trailed machine keeps its end position": (
        core_faults.trailing_is_not_heard,
        search(DB, 1, 1, 1),
        "S1",
    ),
    "a crash is restarted without fallback": (
        node_faults.reset_covers_every_failure,
        search(DB, 1, 1, 1),
        "S4",
    ),
    "a reset does not cover a failure whose news is late": (
        node_faults.reset_covers_no_failure,
        search(DB, 1, 2, 2),
        "S6",
    ),
    "contradictory contacts are ignored": (
        core_faults.contradiction_is_no_end_position,
        search(DB, 1, 1, 1),
        "S4",
    ),
    "a closed connection is never ready again": (
        core_faults.closed_stays_closed,
        search(DB, 1, 1, 1),
        "S6",
    ),
    "a hang is found a lease late": (
        node_faults.hang_is_seen_late,
        simulation("actor hangs"),
        "S4",
    ),
    "a lost node is no failure": (
        node_faults.lost_node_only_reboots,
        simulation("node killed"),
        "S5",
    ),
    "a reset leaves the restart limit": (
        node_faults.down_stays_down,
        simulation("actor crashes"),
        "S6",
    ),
    "outputs are enforced only for an actor": (
        node_faults.off_needs_an_actor,
        simulation("actor crashes", "module restarts", sizes=[4]),
        "S[346]",
    ),
    "our polls feed the watchdog of a module that refuses its off": (
        node_faults.module_gets_no_silence,
        simulation("writes refused"),
        "S[2-5]",
    ),
    "a short dip is a cycle of the supply": (
        node_faults.every_dip_is_a_cycle,
        simulation("actor crashes", "voltage dips"),
        "S5",
    ),
    "a removed machine is forgotten at a restart": (
        node_faults.recorded_outputs_are_forgotten,
        simulation("rewiring", "node killed", sizes=[2]),
        "S[345]",
    ),
    "a sample never grows too old": (
        node_faults.only_troubled_samples_age,
        simulation("module slow", sizes=[1]),
        "S[13]",
    ),
    "a node that holds new data swallows a failure": (
        node_faults.new_data_swallow_a_failure,
        simulation("apply", "actor crashes", sizes=[6]),
        "S[45]",
    ),
    "nobody ends the link when the node's thread hangs": (
        node_faults.no_link_lapses,
        simulation("node hangs"),
        "S[14]",
    ),
    "the latch record is not read at a start": (
        node_faults.no_latch_is_found,
        simulation("node killed"),
        "S5",
    ),
    "a stop that cannot confirm its outputs clears the latch": (
        node_faults.every_stop_clears_the_latch,
        simulation("module silent", "node stopped", sizes=[2]),
        "S5",
    ),
    "the node's turn does not look at running handlers": (
        node_faults.handlers_are_not_seen,
        simulation("actor hangs"),
        "S[14]",
    ),
    "the dispatcher waits for a stuck turn": (
        node_faults.stuck_turn_is_awaited,
        simulation("actor hangs"),
        "S[1-6]",
    ),
    "a hung owner is not replaced": (
        node_faults.only_a_crashed_owner_is_replaced,
        simulation("owner hangs"),
        "S[346]",
    ),
    "a release does not stop the movement": (
        core_faults.release_stops_nothing,
        search4(1, 2),
        "S2",
    ),
    "a release does not stop the movement, in the field": (
        core_faults.release_stops_nothing,
        simulation("field fault", "PDI released", sizes=[4]),
        "S2",
    ),
    "a failure is not told": (
        core_faults.halt_is_not_told,
        search4(1, 1),
        "S[14]",
    ),
    "a degraded position is not withdrawn": (
        core_faults.degradation_alone_is_no_news,
        search4(2, 2),
        "S1",
    ),
    "a degraded position is not withdrawn, in the field": (
        core_faults.degradation_alone_is_no_news,
        simulation("field fault"),
        "S1",
    ),
    "a point that is unable moves on": (
        core_faults.inability_stops_nothing,
        search4(1, 2, "observe_ability"),
        "S2",
    ),
    "an inability is not reported": (
        core_faults.ability_is_not_reported,
        simulation("field fault", sizes=[4]),
        "S1",
    ),
    "a common drive runs on after the arrival": (
        core_faults.arrival_stops_nothing,
        search4(1, 1, "common_drive"),
        "S3",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_caught(monkeypatch, name):
    fault, check, rule = FAULTS[name]
    mistakes = plant(monkeypatch, fault)
    found = check()
    assert not mistakes
    assert found is not None
    assert re.fullmatch(rule, found.rule), found


def test_a_trace_is_short_and_in_the_railways_words(monkeypatch):
    fault, check, _ = FAULTS["only the first machine counts"]
    plant(monkeypatch, fault)
    assert check().trace == [
        "W1/PM2 comes to detect right, by itself",
        "W1/PM2 samples its contacts",
        "W1/supervisor hears that W1/PM2 detects right",
    ]
