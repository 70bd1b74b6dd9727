"""Switches a failed machine off, without the node ever waiting for a device."""

import threading
from collections import defaultdict
from collections.abc import Callable

from actors.actor import describe
from actors.drivers.fence import Fenced, cut
from actors.drivers.interface import Driver, DriverError
from supervisor.node.effects import Retired
from transport.clock import SECOND

_MAX_STUCK = 3
"""Threads per machine that a driver may keep."""


class Cutter:
    """Every `cut` is answered once, whatever the driver does."""

    def __init__(self, answer: Callable[[Retired], None], lease: int) -> None:
        self._answer, self._patience = answer, max(1.0, 2 * lease / SECOND)
        self._stuck: dict[str, list[threading.Thread]] = defaultdict(list)

    def cut(
        self, actor: str, old: Fenced | None, open_driver: Callable[[], Driver], *, quick: bool
    ) -> None:
        """`quick` is for a driver that never blocks."""
        if quick:
            if old is not None:
                old.close()
            self._answer(_attempt(actor, None, open_driver))
        else:
            threading.Thread(
                target=self._watch, args=(actor, old, open_driver), daemon=True
            ).start()

    def _watch(self, actor: str, old: Fenced | None, open_driver: Callable[[], Driver]) -> None:
        results = [Retired(actor, "its driver does not return")]
        stuck = self._stuck[actor] = [thread for thread in self._stuck[actor] if thread.is_alive()]
        if len(stuck) < _MAX_STUCK:
            thread = threading.Thread(
                target=lambda: results.append(_attempt(actor, old, open_driver)),
                name=f"cut {actor}",
                daemon=True,
            )
            stuck.append(thread)
            thread.start()
            thread.join(self._patience)
        self._answer(results[-1])


def _attempt(actor: str, old: Fenced | None, open_driver: Callable[[], Driver]) -> Retired:
    try:
        cut(old, open_driver)
    except BaseException as error:  # noqa: BLE001  # the node's core decides what follows
        return Retired(actor, describe(error), broken=not isinstance(error, DriverError | OSError))
    return Retired(actor)
