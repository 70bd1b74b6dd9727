"""The versions of a station under test: random edits, and what holds while nodes may differ."""

import random
from collections import Counter
from collections.abc import Callable
from typing import Any

import tomli_w

from actors.messages import point_of
from pointsman.lab.testbed.wiring import rewire
from supervisor.config.defaults import full_tables
from supervisor.config.loading import parse
from supervisor.config.model import MachineConfig, PointConfig, StationConfig

Tables = dict[str, Any]


class Versions:
    def __init__(self, whole: StationConfig) -> None:
        """Begin with `whole` as the only version.

        Every later version has some of the machines of `whole`.
        """
        self._whole = whole
        self.newest = self.previous = whole
        self.in_use = [whole]
        """The versions that some part of some node may still run."""
        self._last_places = {machine.actor: machine.node for machine in whole.machines}
        users = Counter(part.unit.line for each in whole.machines for part in each.modbus_parts)
        # A module that two nodes use hides the death of either.
        self.movable = [
            machine.actor
            for machine in whole.machines
            if (parts := machine.modbus_parts) and all(users[part.unit.line] == 1 for part in parts)
        ]

    def begin(self, version: StationConfig) -> None:
        self.previous = self.newest
        self.newest = version
        self.in_use.append(version)

    def settle(self) -> None:
        for version in self.in_use:
            self._last_places |= {machine.actor: machine.node for machine in version.machines}
        self.in_use = [self.newest]

    def is_steady(self, point: str) -> bool:
        first = self.in_use[0].points.get(point)
        return all(each.points.get(point) == first for each in self.in_use)

    def of_point(self, name: str) -> list[PointConfig]:
        """Return the point as it is in each version in use that has it."""
        return [each.points[name] for each in self.in_use if name in each.points]

    def places(self, actor: str) -> list[str | None]:
        """Return the actor's node in each version in use, or None where it is absent."""
        points = (each.points.get(point_of(actor)) for each in self.in_use)
        return [point.placement.get(actor) if point else None for point in points]

    def is_fixed(self, actor: str) -> bool:
        places = self.places(actor)
        return places[0] is not None and len(set(places)) == 1

    def holders(self, machine: str) -> list[str]:
        """Return the nodes that may be managing the machine's outputs."""
        return list(
            dict.fromkeys(filter(None, [*self.places(machine), self._last_places[machine]]))
        )

    def edited(self, chance: random.Random) -> StationConfig:
        """Return the newest version with one or two changes."""
        whole = full_tables(self._whole.text)["points"]

        def edit(tables: Tables) -> None:
            points = tables["points"]
            for _ in range(chance.choice((1, 1, 2))):
                name = chance.choice(list(whole))
                if name not in points:
                    points[name] = whole[name]
                elif len(points) > 1 and chance.random() < 0.25:
                    del points[name]
                else:
                    self._edit_machines(name, points[name], whole[name], chance)
            tables["points"] = {name: points[name] for name in whole if name in points}

            _leave_no_machine_on_absent_nodes(tables)

        return rewritten(self.newest, edit)

    def rewired(self, chance: random.Random) -> StationConfig:
        """Return the newest version with one machine on its other pair of outputs."""
        machines = [each for each in self.newest.machines if each.modbus_parts and each.drives]
        if not machines:
            return self.newest
        point, _, name = chance.choice(machines).actor.rpartition("/")
        return rewritten(
            self.newest, lambda tables: rewire(tables["points"][point]["machines"][name])
        )

    def with_other_nodes(self, chance: random.Random) -> StationConfig:
        """Return the newest version with a node removed, or with a removed one added again."""
        whole = self._whole
        needed = {whole.maintenance.node, *(point.node for point in whole.points.values())}
        needed |= {each.node for each in whole.machines if each.actor not in self.movable}
        if not (nodes := [node for node in whole.nodes if node not in needed]):
            return self.newest
        node = chance.choice(nodes)

        def edit(tables: Tables) -> None:
            if tables["nodes"].pop(node, None) is None:
                tables["nodes"][node] = {"address": str(whole.nodes[node])}
                for machine in self.newest.machines:
                    if machine.actor in self.movable and chance.random() < 0.4:
                        tables["points"][point_of(machine.actor)]["machines"][machine.name][
                            "node"
                        ] = node
            _leave_no_machine_on_absent_nodes(tables)

        return rewritten(self.newest, edit)

    def _edit_machines(
        self, point: str, table: Tables, whole: Tables, chance: random.Random
    ) -> None:
        configs = self._whole.points[point].machines
        machines = dict(table["machines"])
        chosen = chance.choice(configs)
        roll = chance.random()
        present = [each for each in configs if each.name in machines]
        if chosen.name not in machines:
            machines[chosen.name] = whole["machines"][chosen.name]
        elif (
            roll < 0.3
            and any(each.motion.crucial for each in present if each is not chosen)
            and not _moves_a_detector(chosen, configs)
        ):
            del machines[chosen.name]
        elif roll < 0.7 and chosen.actor in self.movable:
            machines[chosen.name] |= {"node": chance.choice(list(self.newest.nodes))}
        else:
            machines[chosen.name] |= {"id_sub1": f"{chance.getrandbits(16):x}"}
        table["machines"] = {m.name: machines[m.name] for m in configs if m.name in machines}


def rewritten(station: StationConfig, edit: Callable[[Tables], object]) -> StationConfig:
    """Return the station of a file whose tables `edit` has changed in place."""
    tables = full_tables(station.text)
    edit(tables)
    return parse(tomli_w.dumps(tables))


def _leave_no_machine_on_absent_nodes(tables: Tables) -> None:
    for point in tables["points"].values():
        for machine in point["machines"].values():
            if "node" in machine and machine["node"] not in tables["nodes"]:
                del machine["node"]


def _moves_a_detector(machine: MachineConfig, machines: tuple[MachineConfig, ...]) -> bool:
    driving = [each for each in machines if each.drives]
    return machine is driving[0] and len(driving) < len(machines)
