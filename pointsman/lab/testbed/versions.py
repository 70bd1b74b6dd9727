"""The versions of a station under test: random edits, and what holds while nodes may differ."""

import random
from collections import Counter
from dataclasses import replace

from actors.messages import point_of
from supervisor.config.model import MachineConfig, PointConfig, StationConfig


class Versions:
    def __init__(self, whole: StationConfig) -> None:
        """Every later version has some of the machines of `whole`."""
        self._whole = whole
        self.newest = self.previous = whole
        self.in_use = [whole]
        """Those that some part of some node may still run."""
        self._last_places = {machine.actor: machine.node for machine in whole.machines}
        users = Counter(part.unit.line for each in whole.machines for part in each.modbus_parts)
        # A module that two nodes use hides the death of either.
        self.movable = [
            machine.actor
            for machine in whole.machines
            if (parts := machine.modbus_parts) and all(users[part.unit.line] == 1 for part in parts)
        ]

    def begin(self, version: StationConfig) -> None:
        self.previous, self.newest = self.newest, version
        self.in_use.append(version)

    def settle(self) -> None:
        for version in self.in_use:
            self._last_places |= {machine.actor: machine.node for machine in version.machines}
        self.in_use = [self.newest]

    def is_steady(self, point: str) -> bool:
        first = self.in_use[0].points.get(point)
        return all(each.points.get(point) == first for each in self.in_use)

    def places(self, actor: str) -> list[str | None]:
        """Its node in each version, or None where it is absent."""
        points = (each.points.get(point_of(actor)) for each in self.in_use)
        return [point.placement.get(actor) if point else None for point in points]

    def is_fixed(self, actor: str) -> bool:
        places = self.places(actor)
        return places[0] is not None and len(set(places)) == 1

    def holders(self, machine: str) -> list[str]:
        """The nodes that may be looking after its outputs."""
        return list(
            dict.fromkeys(filter(None, [*self.places(machine), self._last_places[machine]]))
        )

    def edited(self, chance: random.Random) -> StationConfig:
        points = dict(self.newest.points)
        for _ in range(chance.choice((1, 1, 2))):
            name = chance.choice(list(self._whole.points))
            if name not in points:
                points[name] = self._whole.points[name]
            elif len(points) > 1 and chance.random() < 0.25:
                del points[name]
            else:
                points[name] = self._edited(points[name], chance)
        points = {name: points[name] for name in self._whole.points if name in points}
        return replace(self.newest, points=points)

    def _edited(self, point: PointConfig, chance: random.Random) -> PointConfig:
        whole = self._whole.points[point.name].machines
        machines: dict[str, MachineConfig] = {each.actor: each for each in point.machines}
        chosen, roll = chance.choice(whole), chance.random()
        if (machine := machines.get(chosen.actor)) is None:
            machines[chosen.actor] = chosen
        elif (
            roll < 0.3
            and _has_other_crucial(chosen, machines)
            and not _moves_a_detector(chosen, whole)
        ):
            del machines[chosen.actor]
        elif roll < 0.7 and chosen.actor in self.movable:
            machines[chosen.actor] = replace(machine, node=chance.choice(list(self._whole.nodes)))
        else:
            machines[chosen.actor] = replace(machine, id_sub1=f"{chance.getrandbits(16):x}")
        return replace(
            point, machines=tuple(machines[m.actor] for m in whole if m.actor in machines)
        )


def _moves_a_detector(machine: MachineConfig, machines: tuple[MachineConfig, ...]) -> bool:
    driving = [each for each in machines if each.drives]
    return machine is driving[0] and len(driving) < len(machines)


def _has_other_crucial(machine: MachineConfig, machines: dict[str, MachineConfig]) -> bool:
    return any(each.motion.crucial for actor, each in machines.items() if actor != machine.actor)
