"""A node's devices: gives each machine to an owner, and keeps it there until its outputs are off.

It runs in the node's turns, live and in the simulation alike, and waits for nothing.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from actors.core import Lease
from actors.drivers.owner import NodeView, Owner
from actors.drivers.permits import LONG_AGO, Access, Trouble
from actors.drivers.sim.settings import SimSettings
from actors.messages import Poison
from supervisor.config.clashes import module_addresses, wiring_clashes
from supervisor.config.model import MachineConfig, StationConfig
from supervisor.supervision.attachments import Attachments, Device, DeviceHost
from supervisor.supervision.effects import DeviceFailed, Retired
from supervisor.supervision.held_machine import HeldMachine, HeldPart
from supervisor.supervision.outputs import (
    Owed,
    Remainders,
    claims,
    is_wired_alike,
    part_claims,
    pinned,
)
from transport.durations import MS, SECOND, earliest
from transport.settings import Address

_MAX_FORMER = 10_000
_LOOK_UP_ALL = 30 * SECOND


class Names(Protocol):
    answers: dict[str, str]

    def resolve(self, address: Address) -> Address | None: ...

    def look_up(self, address: Address) -> None: ...


class Devices:
    def __init__(
        self, node: str, view: NodeView, host: DeviceHost, names: Names, owed: Iterable[Owed] = ()
    ) -> None:
        self._node, self._view, self._host, self._names = node, view, host, names
        self._current: dict[str, HeldMachine] = {}
        self._former = [self._hold(machine, may_be_on, former=True) for machine, may_be_on in owed]
        self._devices = Attachments(view, host)
        self._clashes: dict[str, str] = {}
        self._waiting: dict[str, HeldMachine] = {}
        self._unsettled = list(self._former)
        """Former machines that may be on, or have yet to be looked at."""
        self._station: StationConfig | None = None
        self._answers = names.answers
        self._remainders: Remainders | None = None
        self._tended_at = self._resumed_at = self._unpaused_at = self._look_up_at = LONG_AGO
        self._is_stopping = False
        self._news: list[Retired | DeviceFailed] = []
        self.due: int | None = None
        self.ageing: dict[str, int] = {}
        """The machines whose last sample is no longer new, each with its time."""
        self.revision = 0
        """Changes with what `owed` gives."""

    def retire(self, machine: MachineConfig, now: int, *, for_good: bool) -> None:
        """Revokes its actor's permit. `tend` tells how that goes, until the outputs are off."""
        held = self._current.get(machine.actor)
        if held is None:
            held = self._current[machine.actor] = self._take_on(machine)
        if self._waiting.setdefault(machine.actor, held).waits_since == LONG_AGO:
            held.waits_since = now
        if for_good and (access := held.access) is not None and held.simulated is None:
            held.waits_since = max(access.known_at, self._unpaused_at)  # S4: no fresh start for it
            if access.failure is not None:
                self._news.append(held.lost(access.failure, now))
        held.for_good, held.told, self.due = for_good, None, now
        held.revoke(now)

    def grant(
        self, actor: str, lease: Callable[[], Lease], now: int
    ) -> tuple[Callable[[], None], Access, Owner | None]:
        """Return what wakes the machine's owners, the access, and a simulated machine's owner."""
        held = self._current[actor]
        access = held.grant(functools.partial(Access, lease, lambda: None, now))
        if held.machine.modbus_parts:  # its wiring may have gone wrong while it was down
            access.failure = self._attach(held) or self._clashes.get(actor)
        return held.wake_owners, access, held.simulated

    def tend(
        self, station: StationConfig, busy: Iterable[str], now: int, unpaused_at: int = LONG_AGO
    ) -> list[Retired | DeviceFailed]:
        """`busy` are the actors that are in a handler, and so may be hung.

        At `unpaused_at` a pause ended for which every point has fallen back.
        """
        if now - self._tended_at > self._view.span // 2:  # the owners were held up with us
            self._resumed_at = now
        self._unpaused_at = (
            max(self._unpaused_at, unpaused_at) if self._tended_at > LONG_AGO else now
        )
        self._tended_at, self.due, self.ageing = now, None, {}
        news, self._news = [*self._news, *self._follow(station, now)], []
        self._settle_former()
        for actor in busy:
            if (held := self._current.get(actor)) and held.simulated and held.parts[0].io.running:
                held.wake_owners()
        news += self._retirements(now)
        for held in self._current.values() if self._is_stopping else ():
            self._attach(held)
        for device in self._devices:
            news += self._supervise(device, now)
        return news

    def may_be_on(self, actor: str) -> bool:
        held = self._current.get(actor)
        return held is not None and (held.may_be_on or bool(held.access and held.access.permit))

    def errors(self, actor: str) -> int:
        held = self._current.get(actor)
        return sum(part.io.errors for part in held.parts) if held else 0

    def poison(self, actor: str, poison: Poison) -> bool:
        """For the owner of this machine's device, if it has one on a thread of its own."""
        held = self._current.get(actor)
        device = held and self._devices.device_of(held.parts[0])
        owner = device.supervisor.owner if device else None
        if owner is None or owner.poison is not None:
            return False
        owner.poison = poison
        owner.wake()
        return True

    def owed(self, station: StationConfig) -> list[Owed]:
        ours = {each.actor: each for each in station.machines if each.node == self._node}
        leaving = [
            held.machine
            for actor, held in self._current.items()
            if not is_wired_alike(held.machine, ours.get(actor))
        ]
        owed = [Owed(machine, may_be_on=True) for machine in (*ours.values(), *leaving)]
        owed += [
            Owed(machine, held.may_be_on)
            for held in self._former
            if not is_wired_alike(machine := held.machine, ours.get(machine.actor))
        ]
        return [each for each in owed if not isinstance(each.machine.settings, SimSettings)]

    def switch_all_off(self, now: int) -> None:
        self._waiting.clear()
        for held in self._current.values():
            held.revoke(now)
        self._is_stopping = True

    def unconfirmed(self) -> list[str]:
        """After `switch_all_off`, or once every machine has left."""
        found = {held.machine.actor for held in self._former if held.may_be_on}
        return sorted(found | {name for name, held in self._current.items() if held.is_unconfirmed})

    def close(self) -> list[Owner]:
        owners = [each.supervisor.owner for each in self._devices if each.supervisor.owner]
        for device in self._devices:
            device.supervisor.stop()
        return owners

    # Machines come and go

    def _hold(self, machine: MachineConfig, may_be_on: bool, *, former: bool) -> HeldMachine:
        note = functools.partial(self._host.note, machine.actor)
        return HeldMachine(machine, note, may_be_on=may_be_on, is_inherited=former)

    def _take_on(self, machine: MachineConfig) -> HeldMachine:
        held = next((each for each in self._former if is_wired_alike(each.machine, machine)), None)
        if held is None:
            return self._hold(machine, may_be_on=False, former=False)
        self._forget(held)
        held.machine = machine
        held.set_former(False)
        self._devices.rewire(held)
        return held

    def _let_go(self, held: HeldMachine) -> None:
        del self._current[held.machine.actor]
        held.set_former(True)
        for part in held.parts:
            if not part.has_outputs:
                self._devices.detach(part)
        self._devices.rewire(held)
        self._former.append(held)
        self._unsettled.append(held)
        self.revision += 1
        if len(self._former) > _MAX_FORMER and (
            oldest := next((each for each in self._former if not each.may_be_on), None)
        ):
            self._detach(oldest)
            self._forget(oldest)

    def _forget(self, former: HeldMachine) -> None:
        self._former.remove(former)
        if former in self._unsettled:
            self._unsettled.remove(former)
        self.revision += 1

    def _settle_former(self) -> None:
        for held in list(self._unsettled):
            if held not in self._unsettled:
                continue
            if held.may_be_on:
                self._attach(held)
                continue
            assert self._remainders is not None
            remainder = self._remainders.of(held.machine)
            if not (held.was_reached or held.is_inherited):
                remainder = None
            if remainder is not held.machine:
                self._detach(held)
                self._forget(held)
                if remainder is not None:
                    self._former.append(self._hold(remainder, may_be_on=False, former=True))
                    self._unsettled.append(self._former[-1])
                    self.due = LONG_AGO
            elif self._attach(held) is None:
                self._unsettled.remove(held)
                self.revision += 1

    def _retirements(self, now: int) -> Iterator[Retired]:
        for actor, held in list(self._waiting.items()):
            obstacle = self._attach(held)
            is_done = held.checked_at >= held.check_after
            if not held.for_good:
                obstacle = self._clashes.get(actor, obstacle)
                is_done &= held.sampled_at >= held.check_after and obstacle is None
            gives_up_at = max(held.waits_since, self._unpaused_at) + self._view.span
            is_overdue = now >= gives_up_at
            trouble = Trouble(obstacle) if obstacle else held.trouble
            if is_done:
                result = Retired(actor)
            elif trouble is not None or is_overdue:
                text, broken = trouble or Trouble("its device does not answer")
                result = Retired(actor, text, broken, is_overdue, held.may_be_on)
            else:
                continue
            if is_done or (held.for_good and is_overdue):
                del self._waiting[actor]
                held.stop_waiting()
                if held.for_good:
                    self._let_go(held)
                    self._settle_former()  # before anybody hears that it has gone
            if result != held.told:
                held.told = result
                yield result

    # Owners

    def _follow(self, station: StationConfig, now: int) -> Iterator[DeviceFailed]:
        """A new configuration, or a new answer from the name server."""
        if station is not self._station or now >= self._look_up_at:
            self._look_up_at = now + _LOOK_UP_ALL
            for address in module_addresses(station):
                if station is not self._station or self._names.resolve(address) is None:
                    self._names.look_up(address)
        if station is self._station and self._names.answers is self._answers:
            return
        self._station, self._answers, resolve = station, self._names.answers, self._names.resolve
        self._remainders = remainders = Remainders(station, self._node, resolve)
        self._unsettled = sorted(self._former, key=lambda held: remainders.returns(held.machine))
        self.revision += 1
        self._clashes = {}
        for clash in wiring_clashes(station, resolve) if self._answers else ():
            self._clashes |= dict.fromkeys(
                (clash.actor, clash.other), f"{clash.actor}: {clash.problem}"
            )
        for held in (*self._current.values(), *self._former):
            problem = self._clashes.get(held.machine.actor)
            problem = self._leave_old_addresses(held) or problem
            if not held.is_former and held.machine.modbus_parts:
                self._attach(held)
            if problem and held.access is not None:
                yield held.lost(problem, now)

    def _leave_old_addresses(self, held: HeldMachine) -> str | None:
        """The module at the old one may be another, so its motor is still owed an "off"."""
        problem = None
        for part in held.parts:
            if part.wiring and (device := self._devices.device_of(part)) and device.line:
                named, dialled = part.wiring.unit.line, device.line
                moved = named.resolved(self._names.resolve)
                if moved is None or moved.place != dialled.place:
                    problem = f"{named} has moved from {dialled} to {moved}"
                    self._devices.detach(part)
                    if part.io.may_be_on:
                        left = pinned(held.machine, named.place, dialled.place)
                        self._former.append(self._hold(left, may_be_on=True, former=True))
                        self._unsettled.append(self._former[-1])
        return problem

    def _attach(self, held: HeldMachine) -> str | None:
        """Gives each part to its device's owner, or says what stands in the way."""
        if held.simulated is not None and held.simulated.due <= self._tended_at:
            held.wake_owners()  # it has no actor to do that
        wanted = [part for part in held.parts if part.has_outputs or not held.is_former]
        obstacles = [(part, self._attach_part(part)) for part in wanted]
        return next((text for part, text in obstacles if text and part.io.slots), None)

    def _attach_part(self, part: HeldPart) -> str | None:
        held, machine, line = part.held, part.held.machine, None
        is_attached = self._devices.is_attached(part)
        if part.wiring is not None:
            named = part.wiring.unit.line
            if isinstance(named.place, Address) and (not is_attached or part.io.trouble):
                self._names.look_up(named.place)
            if (line := named.resolved(self._names.resolve)) is None:
                return f"cannot look up {named}"
        if is_attached:
            return None
        if machine.actor in self._clashes and not held.may_be_on:
            return self._clashes[machine.actor]
        resolve = self._names.resolve
        wanted = part_claims(part.wiring, resolve) if part.wiring else claims(machine, resolve)
        for holder in self._devices.holders(wanted):
            if holder is held or not (held.is_former and holder.is_former) or holder.may_be_on:
                return f"its outputs are still held for {holder.machine.actor}"
            self._detach(holder)  # two wirings of the past overlap, and this one has had its turn
            self._forget(holder)
        self._devices.attach(part, line, wanted)
        return None

    def _detach(self, held: HeldMachine) -> None:
        for part in held.parts:
            self._devices.detach(part)

    def _supervise(self, device: Device, now: int) -> Iterator[DeviceFailed]:
        supervisor, span = device.supervisor, self._view.span
        failure = supervisor.tend(now, self._resumed_at)
        self.due = earliest(self.due, supervisor.due)
        if failure is not None:
            trouble, since = failure
            for part in device.parts:
                held = part.held
                part.io.err(trouble, log=part.io.access is None)
                is_leaving = held.for_good and not held.is_former
                if part.io.slots and (held.access is not None or is_leaving):
                    yield held.lost(trouble.text, since)
        elif supervisor.owner is None or now - supervisor.owner.oldest > span // 10:
            yield from self._judge_ages(device, now)

    def _judge_ages(self, device: Device, now: int) -> Iterator[DeviceFailed]:
        """S1, S4: no position rests on a sample that is a lease old."""
        span, unpaused_at, ageing = self._view.span, self._unpaused_at, self.ageing
        oldest = new = now - span // 10
        for part in device.parts:
            if (access := part.io.access) is None or (since := access.known_at) >= new:
                continue
            since, held = max(since, unpaused_at), part.held
            if now >= since + span:
                age = f"its last sample is {(now - since) // MS} ms old"
                yield held.lost(trouble.text if (trouble := held.trouble) else age, since)
            elif since < new:
                ageing[held.machine.actor], oldest = since, min(oldest, since)
        if oldest < new:
            self.due = earliest(self.due, oldest + span)
