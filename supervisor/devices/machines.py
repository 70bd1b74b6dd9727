"""A node's machines: gives each its outputs and owners, and says when it is ready or has failed.

It runs in the node's turns, and waits for nothing.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

from actors.core import Lease
from actors.drivers.driver_owner import DriverOwner
from actors.drivers.modbus.signals import Line
from actors.drivers.owner import NodeView, Owner
from actors.drivers.permits import LONG_AGO, NEVER, Access, MachineIo, Output, OutputState, Trouble
from actors.messages import Poison
from actors.runtime.machine_actor import Grant
from supervisor.config.model import MachineConfig, StationConfig
from supervisor.devices.lines import LineResolver
from supervisor.devices.machine import HeldMachine
from supervisor.devices.module_names import ModuleNames
from supervisor.devices.output_table import OutputTable
from supervisor.devices.owners import OwnerFailure
from supervisor.devices.places import Entry, ModbusPlace, places_of
from supervisor.devices.sample_ages import SampleAges
from supervisor.devices.wiring import Device, DeviceHost, Wiring
from supervisor.supervision.effects import (
    DeviceFailed,
    DeviceNews,
    GaveUp,
    OutputsOff,
    Retired,
    StillWaiting,
)
from supervisor.supervision.supply import NEVER_SAMPLED, Sampled
from transport.sci.telegrams import Side


class MachineHost(DeviceHost, Protocol):
    def run_inline(self, owner: Owner) -> None:
        """Set its `wake` to take a step at once."""


@dataclass
class _Retirement:
    """A machine whose actor has gone, and whose group waits to hear that it is off."""

    since: int
    is_final: bool
    reported: Retired | None = None


class Machines:
    def __init__(
        self,
        node: str,
        view: NodeView,
        host: MachineHost,
        resolver: LineResolver,
        recorded: Iterable[Entry],
    ) -> None:
        self.table = OutputTable(recorded, resolver)
        self.names = ModuleNames(resolver)
        self.due = NEVER
        self._station: StationConfig | None = None
        """As of the last `update`."""
        self._node = node
        self._view = view
        self._host = host
        self._wiring = Wiring(view, host, resolver)
        self._held: dict[str, HeldMachine] = {}
        self._holders: dict[MachineIo, HeldMachine] = {}
        self._retiring: dict[str, _Retirement] = {}
        self._unattached: dict[str, str | None] = {}
        """Each with what stands in the way, once that is known."""
        self._unrecorded: set[HeldMachine] = set()
        self._events: list[Retired | DeviceFailed] = []
        self._is_rewired = True

    def retire(self, config: MachineConfig, now: int, *, is_final: bool) -> None:
        """Revoke the permit of the machine's actor. `update` tells how switching off goes."""
        held = self._hold(config)
        retirement = self._retiring.setdefault(config.actor, _Retirement(now, is_final))
        retirement.is_final = is_final
        retirement.reported = None
        if is_final and (access := held.io.access) is not None and held.simulated is None:
            retirement.since = access.known_at()  # S4: new data give a silence no fresh start
            if access.failure is not None:
                self._events.append(held.lost(access.failure, now))
        self._revoke(held, now)
        self.due = now

    def grant(self, actor: str, lease: Callable[[], Lease], now: int) -> Grant:
        """Give a new actor its access to the machine."""
        held = self._held[actor]
        io = held.io
        access = Access(lease, now, len(io.sampled_at))
        access.failure = self.names.clashes.get(actor)  # it may have shown while the actor was down
        io.access = access
        return Grant(lambda: io.wake_owners(), access, held.simulated)

    def update(
        self, station: StationConfig, busy: Iterable[str], now: int, resumed_at: int
    ) -> DeviceNews:
        """Follow names, retirements, owners and samples, and return the news.

        `busy` are the actors in a handler. The node's last pause ended at `resumed_at`.
        """
        self.due = NEVER
        events = self._events
        self._events = []
        events += self._follow(station, now)
        for actor in busy:  # a simulated machine's owner runs in its actor's turns
            if (held := self._held.get(actor)) and held.simulated and held.may_be_on:
                held.io.wake_owners()
        events += self._follow_retirements(now, resumed_at)
        self._rewire(now)
        ages = SampleAges(self._view.timing, now, resumed_at)
        for device in self._wiring.devices.values():
            if (failure := device.supervisor.update(now, resumed_at)) is not None:
                events += self._owner_failed(device, failure, now)
            if device.supervisor.due < self.due:
                self.due = device.supervisor.due
            ages.add(device, self._holders)
        self.due = min(self.due, ages.due)
        return DeviceNews(events + ages.failures, ages.samples_at, ages.lagging)

    def may_be_on(self) -> Iterator[str]:
        """Yield the machines, present or former, that have an output which may be on."""
        yield from (row.entry.machine for row in self.table.unconfirmed())
        yield from (actor for actor, held in self._held.items() if held.may_be_on)

    def unconfirmed(self) -> dict[str, str]:
        """Return the machines whose outputs should be off and may not be, each with the cause."""
        found = {
            row.entry.machine: self._wiring.trouble_of(row) or "its device has not answered yet"
            for row in self.table.unconfirmed()
        }
        for actor, retirement in self._retiring.items():
            if self._held[actor].may_be_on and isinstance(retirement.reported, StillWaiting):
                found[actor] = retirement.reported.problem
        return found

    def revoke_all(self, now: int) -> None:
        """Have every owner show that its outputs are off, since the node is stopping."""
        for held in self._held.values():
            self._revoke(held, now)

    def not_shown_off(self, since: int) -> list[Entry]:
        """Return the outputs that we have reached or inherited, and not seen off since then."""
        rows = self.table.unconfirmed()
        for held in self._held.values():
            if held.rows and not held.is_off_since(since):
                own = dict.fromkeys(held.rows.values())
                rows += [row for row in own if _needs_showing(row.output.state, since)]
        return [row.entry for row in rows]

    def replace_failed_owners(self, now: int, resumed_at: int) -> None:
        """Do that much of `update`, for a node that takes no more turns."""
        for device in self._wiring.devices.values():
            device.supervisor.update(now, resumed_at)

    def close(self) -> list[Owner]:
        return self._wiring.close()

    def wake_owners(self, actor: str) -> None:
        """Have the machine's owners look at its permit, without waiting for its actor."""
        if (held := self._held.get(actor)) is not None and held.simulated is None:
            held.io.wake_owners()

    def errors(self, actor: str) -> int:
        held = self._held.get(actor)
        return held.io.errors if held else 0

    def sampled(self, actor: str) -> Sampled:
        if (held := self._held.get(actor)) is None or (access := held.io.access) is None:
            return NEVER_SAMPLED
        return Sampled(held.io.erred_at, access.unchanged_until)

    def poison(self, actor: str, poison: Poison) -> bool:
        """Make the owner of this machine's device fail. Return False if it has none."""
        held = self._held.get(actor)
        for device in self._wiring.devices.values():
            owner = device.supervisor.owner
            if held and 0 in device.slots.get(held.io, ()) and owner and owner.poison is None:
                owner.poison = poison
                owner.wake()
                return True
        return False

    # Machines come and go

    def _hold(self, config: MachineConfig) -> HeldMachine:
        held = self._held.get(config.actor)
        if held is not None and held.has_left and not _is_wired_alike(held.config, config):
            self._let_go(held)
        elif held is not None:
            held.config = config
            held.has_left = False
            return held
        parts = config.modbus_parts
        slots = sum(len(part.blocks) for part in parts) or 1
        tracks = sum(len(part.tracks) for part in parts)
        note = functools.partial(self._host.note, config.actor)
        io = MachineIo(note, slots, tracks, is_motor=config.drives)
        held = self._held[config.actor] = self._holders[io] = HeldMachine(config, io)
        if config.driver == "sim":
            io.outputs = dict.fromkeys(Side, Output(is_recorded=True))
            open_driver = self._host.driver(config)
            held.simulated = DriverOwner(
                config.actor, self._view, io, open_driver, is_simulated=True
            )
            self._host.run_inline(held.simulated)
            io.wake_owners = held.simulated.wake
        else:
            self._unattached[config.actor] = None
        return held

    def _let_go(self, held: HeldMachine) -> None:
        self._detach(held)
        self._unattached.pop(held.config.actor, None)
        del self._held[held.config.actor]
        del self._holders[held.io]

    def _revoke(self, held: HeldMachine, now: int) -> None:
        held.io.access = None
        held.io.awaited_since = now
        held.io.wake_owners()

    def _attach(self, held: HeldMachine) -> str | None:
        """Give the machine its outputs, or say what stands in the way."""
        config = held.config
        lines = self.names.lines_of(config)
        for part, line in zip(config.modbus_parts, lines, strict=True):
            if line is None and part.blocks:
                return f"cannot look up {part.unit.line}"
        if config.actor in self.names.clashes:
            return self.names.clashes[config.actor]
        for twin in self._twins(config):
            places = places_of(config, self.names.resolver, twin)
            if (holder := self.table.holder(places.values())) is None:
                break
        else:
            return f"its outputs are still held for {holder}"
        held.rows = self.table.take(config.actor, places)
        held.io.outputs = {side: row.output for side, row in held.rows.items()}
        held.lines = lines
        self._unrecorded.add(held)
        self._is_rewired = True
        return None

    def _detach(self, held: HeldMachine) -> None:
        if held.lines is not None:
            self.table.release(held.rows.values())
            held.rows = {}
            held.lines = None
            held.io.sampled_at = [LONG_AGO] * len(held.io.sampled_at)
            self._unrecorded.discard(held)
            self._unattached[held.config.actor] = None
            self._is_rewired = True

    def _twins(self, config: MachineConfig) -> Iterator[int]:
        """Number the machines with these settings, which a user's driver may have for several."""
        yield 0  # as a rule that place is free, and the station need not be searched
        if config.driver not in ("modbus", "gpio"):
            assert self._station is not None
            own = (each for each in self._station.machines if each.node == self._node)
            yield from range(1, sum(_is_wired_alike(each, config) for each in own))

    def _rewire(self, now: int) -> None:
        for actor in list(self._unattached):
            self._unattached[actor] = self._attach(self._held[actor])
            if self._unattached[actor] is None:
                del self._unattached[actor]
        if (self.table.unused and self.table.drop_confirmed(now)) or self._is_rewired:
            self._is_rewired = False
            attached = (each for each in self._held.values() if each.lines is not None)
            self._wiring.rewire(attached, self.table.unused)
        for held in list(self._unrecorded):
            if held.is_off_since(LONG_AGO):
                self._unrecorded.remove(held)
                if not all(output.is_recorded for output in held.io.outputs.values()):
                    self.table.revision += 1

    def _follow_retirements(self, now: int, resumed_at: int) -> Iterator[Retired]:
        for actor, retirement in list(self._retiring.items()):
            held = self._held[actor]
            if held.simulated is not None and held.simulated.due <= now:
                held.io.wake_owners()  # it has no actor to do that
            if (result := self._result(held, retirement, now, resumed_at)) is None:
                continue
            if isinstance(result, OutputsOff) and held.io.outputs:
                held.io.note_if_off()
            if not isinstance(result, StillWaiting):
                del self._retiring[actor]
                held.io.awaited_since = None
                held.has_left = retirement.is_final
                if held.has_left and not self._is_still_wanted(held):
                    self._let_go(held)
            if result != retirement.reported:
                retirement.reported = result
                yield result

    def _result(
        self, held: HeldMachine, retirement: _Retirement, now: int, resumed_at: int
    ) -> Retired | None:
        """Return how the retirement stands, or None if there is nothing to say yet."""
        actor = held.config.actor
        if self._is_ready(held, is_final=retirement.is_final):
            return OutputsOff(actor)
        is_overdue = now >= max(retirement.since, resumed_at) + self._patience(held, retirement)
        trouble = self._obstacle(held)
        if trouble is None and not is_overdue:
            return None
        trouble = trouble or Trouble("its device does not answer")
        if is_overdue and retirement.is_final:
            return GaveUp(actor, trouble.text, held.may_be_on)
        return StillWaiting(actor, trouble.text, trouble.broken)

    def _patience(self, held: HeldMachine, retirement: _Retirement) -> int:
        """Return how long a retirement may take before it counts as a problem in itself.

        A machine that only waits to start is one of many in a busy node, and its owner tells of
        each request that goes unanswered.
        """
        timing = self._view.timing
        return timing.lease if retirement.is_final or held.may_be_on else timing.start_patience

    def _is_ready(self, held: HeldMachine, *, is_final: bool) -> bool:
        """Whether the machine may leave, or get a new actor."""
        actor = held.config.actor
        if actor in self._unattached:
            return is_final
        if not held.is_shown_off:
            return False
        is_recorded = all(output.is_recorded for output in held.io.outputs.values())
        return is_final or (is_recorded and actor not in self.names.clashes)

    def _obstacle(self, held: HeldMachine) -> Trouble | None:
        """Return why the machine is not ready, if that is known."""
        actor = held.config.actor
        if actor in self._unattached:
            text = self._unattached[actor]
        elif not held.is_shown_off:
            return held.io.trouble
        else:
            text = self.names.clashes.get(actor, self.table.record_problem)
        return Trouble(text) if text else None

    def _is_still_wanted(self, held: HeldMachine) -> bool:
        assert self._station is not None
        point = self._station.points.get(held.point)
        new = point.machine(held.config.actor) if point else None
        return new is not None and new.node == self._node and _is_wired_alike(held.config, new)

    # Names

    def _follow(self, station: StationConfig, now: int) -> Iterator[DeviceFailed]:
        """Take in a new configuration, and new answers from the name server."""
        is_new = station is not self._station
        self._station = station
        if is_new:
            for held in list(self._held.values()):
                if held.has_left and not self._is_still_wanted(held):
                    self._let_go(held)
        self.names.look_up(station, self._troubled_lines(), now, is_new=is_new)
        if self.names.resolver.take_news():
            yield from self._follow_moves(now)
        elif not is_new:
            return
        self.names.find_clashes(station)
        for actor, problem in self.names.clashes.items():
            if (clashing := self._held.get(actor)) and clashing.io.access is not None:
                yield clashing.lost(problem, now)

    def _troubled_lines(self) -> Iterator[Line]:
        """Yield the lines that have an error or an unused output, as their names may have moved."""
        for held in self._held.values():
            if held.io.trouble:
                yield from (part.unit.line for part in held.config.modbus_parts)
        for row in self.table.unused:
            if isinstance(place := row.entry.place, ModbusPlace):
                yield place.line

    def _follow_moves(self, now: int) -> Iterator[DeviceFailed]:
        """Fail each machine whose module's name now leads elsewhere, and detach it.

        The module at the old address may be another, so its outputs stay in the table.
        """
        for held in self._held.values():
            if held.lines is None or held.lines == (lines := self.names.lines_of(held.config)):
                continue
            for part, old, new in zip(held.config.modbus_parts, held.lines, lines, strict=True):
                if part.blocks and old != new:
                    if held.io.access is not None:
                        yield held.lost(f"{part.unit.line} has moved from {old} to {new}", now)
                    held.io.access = None
                    self._detach(held)
                    break
        self.table.follow_names()
        self._is_rewired = True

    # Owners

    def _owner_failed(
        self, device: Device, failure: OwnerFailure, now: int
    ) -> Iterator[DeviceFailed]:
        for io, slots in device.slots.items():
            io.err(failure.trouble, slots, now, log=io.access is None)
            if slots and (held := self._holders.get(io)):
                retirement = self._retiring.get(held.config.actor)
                if io.access is not None or (retirement and retirement.is_final):
                    yield held.lost(failure.trouble.text, failure.since)


def _needs_showing(state: OutputState, since: int) -> bool:
    """Whether the output may be on, or was confirmed off only before that time."""
    return state.may_be_on or (state.off_since is not None and state.off_since < since)


def _is_wired_alike(one: MachineConfig, other: MachineConfig) -> bool:
    return (one.driver, one.settings, one.drives) == (other.driver, other.settings, other.drives)
