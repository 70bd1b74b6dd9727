"""Faults that only the simulation can inject: of disks, connections and drivers."""

from actors.drivers.interface import DriverError
from pointsman.lab.simulation.world import World
from pointsman.lab.testbed.injector import Injector, Kinds
from transport.durations import MS


class DriverBug(Exception):
    """What a careless driver raises."""


_ERRORS = (
    DriverError("the device answers wrongly"),
    DriverError("the device answers " + b"\xff".decode(errors="surrogateescape")),
    DriverBug("a bug"),
    SystemExit(3),
)


def host_faults(world: World, injector: Injector) -> Kinds:
    """Return the kinds of fault that this world has, for the campaign to draw."""
    chance = world.timeline.random
    kinds: Kinds = {"disk full": lambda: fill_disk(world, injector.node(), injector.long_time())}
    if wired := world.modules.wired:
        kinds["connection dies"] = lambda: kill_connection(world, injector.aim_at(wired))
    if machines := list(world.relays):
        kinds["driver hangs"] = lambda: hang_driver(
            world, injector.aim_at(machines), injector.long_time() // chance.choice((1, 1, 10))
        )
        kinds["driver raises"] = lambda: break_driver(
            world, injector.aim_at(machines), chance.choice(_ERRORS)
        )
    return kinds


def fill_disk(world: World, node: str, duration: int) -> bool:
    """Make the node's disk refuse writes for `duration`. No point may notice that."""
    storage = world.disks[node]
    if storage.is_full:
        return False
    storage.is_full = True
    world.timeline.at(world.timeline.now + duration, lambda: setattr(storage, "is_full", False))
    return True


def kill_connection(world: World, machine: str) -> bool:
    """Make the connection to the machine's module carry nothing more, and tell neither end."""
    if not (connections := world.connections(machine)):
        return False
    world.modules.connection_dies(machine)
    for each in connections:
        each.is_dead = True
    return True


def hang_driver(world: World, machine: str, duration: int) -> bool:
    """Make every call of the machine's driver hang until `duration` is over."""
    relay = world.relays[machine]
    timeline = world.timeline
    monitor = world.field[machine].monitor
    if relay.hangs_until > timeline.now:
        return False
    what = f"hangs in every call for {duration // MS} ms"
    # The hang begins with the next call, which may be a quarter of a lease away.
    is_certain = duration > world.lease * 3 // 2
    world.modules.judge(machine, what, certain=is_certain)
    monitor.unreachable(machine, True, timeline.now)
    relay.hangs_until = timeline.now + duration
    timeline.at(relay.hangs_until, lambda: monitor.unreachable(machine, False, timeline.now))
    return True


def break_driver(world: World, machine: str, error: BaseException) -> bool:
    """Make the next call of the machine's driver raise `error`."""
    relay = world.relays[machine]
    if not all(map(world.answers, world.versions.holders(machine))):
        return False
    world.modules.judge(machine, f"is to raise {type(error).__name__}", certain=False)
    relay.error = error
    world.timeline.run(world.lease, lambda: relay.error is None)
    if has_struck := relay.error is None:
        world.modules.judge(machine, "has raised", certain=True)
    relay.error = None
    return has_struck
