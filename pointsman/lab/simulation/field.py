"""A machine's I/O module in virtual time."""

from collections.abc import Container

from actors.drivers.interface import DriverError
from actors.drivers.sim.driver import SimDriver
from actors.samples import Inputs
from pointsman.lab.simulation.threads import VirtualThreads
from pointsman.lab.testbed.machine import FieldMachine
from transport.sci.telegrams import Side


class FieldDriver(SimDriver):
    _machine: FieldMachine

    def __init__(
        self, machine: FieldMachine, silent: Container[str], threads: VirtualThreads
    ) -> None:
        super().__init__(machine)
        self._threads = threads
        self._silent = silent

    def drive(self, side: Side | None) -> None:
        self._reach()
        switch(self._machine, side)

    def read(self) -> Inputs:
        self._reach()
        return super().read()

    def _reach(self) -> None:
        self._threads.require_alive()
        if self._machine.name in self._silent:
            raise DriverError("the I/O module does not answer")


def switch(machine: FieldMachine, side: Side | None) -> None:
    if side is not machine.blades.motor:
        machine.blades.drive(side, machine.now())
        machine.switched(side is Side.LEFT, side is Side.RIGHT)
