"""The commands that keep a station's points moving during a campaign."""

import random

from pointsman.lab.testbed.rig import Rig
from pointsman.lab.testbed.tally import Tally
from transport.sci.telegrams import Side


class Traffic:
    def __init__(self, rig: Rig, chance: random.Random, tally: Tally) -> None:
        self.rig = rig
        self.random = chance
        self.tally = tally
        self.last_side: dict[str, Side] = dict.fromkeys(rig.station.points, Side.LEFT)
        """The side to which each point was last commanded."""

    def command(self, point: str, *, repeat: bool = False) -> None:
        """Command the point to the other side, or with `repeat` to the same side again."""
        side = self.last_side[point] if repeat else self.last_side[point].opposite
        if self.rig.signallers[point].move(side):
            self.last_side[point] = side
            self.tally.commands += 1

    def maybe_command(self) -> None:
        chance = self.random
        point = chance.choice(list(self.rig.station.points))
        roll = chance.random()
        if roll < 0.4:
            self.command(point, repeat=roll < 0.1)
            self.pause(self.rig.lease // 4)

    def pause(self, longest: int) -> None:
        """Let a random time of up to `longest` pass.

        Short times are likelier, because races need them.
        """
        self.rig.timeline.run(int(longest * self.random.random() ** 2))
