"""Faults of operation: nodes are stopped, and start on damaged files."""

from enum import StrEnum

from actors.messages import point_of
from pointsman.lab.testbed.rig import Rig
from transport.durations import SECOND

_STOP_PATIENCE = 10 * SECOND


class DamagedFile(StrEnum):
    """What is damaged at a start. A record is named by its folder in the state folder."""

    STATION_FILE = "station file"
    CONFIG = "config"
    LATCHES = "latches"
    NODES = "nodes"
    OUTPUTS = "outputs"


def stop_node(rig: Rig, node: str) -> bool:
    """Stop a node as its operator would. Only a stop that exits cleanly clears a latch (S5)."""
    if not rig.answers(node):
        return False
    what = f"node {node} is stopped"
    rig.judge((node,), what, certain=False)
    own = [name for name, point in rig.station.points.items() if point.node == node]
    for name in own:
        rig.monitors[name].stopping(rig.timeline.now)
    rig.ask_to_stop(node)
    rig.timeline.run(_STOP_PATIENCE, lambda: rig.exit_code(node) is not None)
    if (code := rig.exit_code(node)) is None:
        rig.bug(f"node {node} does not stop")
        return True
    rig.judge((node,), f"{what}, and exits with {code}", certain=True)
    if code == 0:
        for name in own:
            rig.monitors[name].reset("its node has stopped cleanly", rig.timeline.now)
        machines = [name for name in rig.field if point_of(name) in own]
        _require_off(rig, [*machines, *_held_alone(rig, node)], f"node {node} exits with 0")
    rig.mark_dead(node)
    return True


def start_damaged(rig: Rig, node: str, damage: DamagedFile) -> bool:
    """Kill a node, and start it with a file damaged. It must switch off, even if it cannot run."""
    if not rig.kill_node(node):
        return False
    mend = rig.damage(node, damage)
    if damage is DamagedFile.LATCHES:
        for name, point in rig.station.points.items():
            if point.node == node and any(name not in each.points for each in rig.versions.in_use):
                rig.monitors[name].reset("it is removed, and its latch is lost", rig.timeline.now)
    # A simulated machine has no output that outlives its node.
    wired = {each.actor for each in rig.versions.newest.machines if each.driver != "sim"}
    reachable = [
        each for each in _held_alone(rig, node) if each in wired and rig.modules.is_sound(each)
    ]
    rig.start(node)
    if node not in rig.running:
        mend()
        if damage is not DamagedFile.OUTPUTS:
            _require_off(rig, reachable, f"node {node} has given up on its damaged {damage}")
    return True


def _held_alone(rig: Rig, node: str) -> list[str]:
    return [name for name in rig.field if rig.versions.holders(name) == [node]]


def _require_off(rig: Rig, machines: list[str], occasion: str) -> None:
    for name in machines:
        monitor = rig.field[name].monitor
        monitor.require_off(name, occasion, rig.timeline.now)
