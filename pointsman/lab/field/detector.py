"""A detector in the simulated field: more contacts on the blades that another machine drives."""

from dataclasses import replace

from actors.drivers.sim.blades import Blades, FieldFault
from actors.samples import Inputs

_OF_CONTACTS = (FieldFault.LOSE_DETECTION, FieldFault.CONTRADICT)


class DetectorBlades(Blades):
    """The blades as a detector sees them.

    Only a fault of the contacts is its own, and any other goes to the driven blades.
    """

    def __init__(self, driven: Blades, now: int) -> None:
        super().__init__(1, None, now)
        self.driven = driven

    def inject(self, fault: FieldFault, now: int) -> None:
        if fault not in _OF_CONTACTS:
            self.driven.inject(fault, now)
        if fault in (*_OF_CONTACTS, FieldFault.CLEAR):
            super().inject(fault, now)

    def inputs(self, now: int) -> Inputs:
        trailed = self.driven.inputs(now).trailed
        self.locked = self.driven.locked
        return replace(super().inputs(now), trailed=trailed)

    def next_change(self, now: int) -> int | None:
        return self.driven.next_change(now)
