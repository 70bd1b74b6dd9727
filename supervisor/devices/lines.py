"""Finds the device that a line's name leads to: a host's address, or a serial port's real path."""

import os
from collections.abc import Callable, Mapping

from actors.drivers.modbus.signals import Line
from transport.names import Names


class LineResolver:
    """It waits for no name server. An answer stays until `ask` finds another."""

    def __init__(
        self, known: Mapping[str, str] | None = None, changed: Callable[[], None] = lambda: None
    ) -> None:
        self.names = Names(known, changed)
        self._ports: dict[str, str] = {}
        self._seen = self.names.answers
        self._has_moved = False

    def line(self, line: Line) -> Line | None:
        if not isinstance(line.place, str):
            return line.resolved(self.names.resolve)
        if line.place not in self._ports:
            self._ports[line.place] = os.path.realpath(line.place)
        return line._replace(place=self._ports[line.place])

    def ask(self, line: Line) -> None:
        if not isinstance(line.place, str):
            self.names.look_up(line.place)
        elif self._ports.get(line.place) != (port := os.path.realpath(line.place)):
            self._ports[line.place] = port
            self._has_moved = True

    def take_news(self) -> bool:
        """Return True if some name leads elsewhere than at the last call."""
        answers = self.names.answers
        has_news = self._has_moved or answers is not self._seen
        self._seen = answers
        self._has_moved = False
        return has_news
