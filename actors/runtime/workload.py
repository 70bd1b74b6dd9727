"""Which of a node's actors are in a handler or have mail. Any thread may use it."""

import threading

from actors.messages import Incarnation


class Workload:
    def __init__(self) -> None:
        self.busy: dict[Incarnation, int] = {}
        """When each running handler began."""
        self.mail: dict[Incarnation, int] = {}
        """How many messages each actor has yet to finish, and its node has yet to pass on."""
        self._lock = threading.Lock()

    def add_mail(self, actor: Incarnation) -> None:
        with self._lock:
            self.mail[actor] = self.mail.get(actor, 0) + 1

    def finish_mail(self, actor: Incarnation) -> None:
        with self._lock:
            if (count := self.mail.get(actor, 0)) > 1:
                self.mail[actor] = count - 1
            else:
                self.mail.pop(actor, None)

    def forget(self, actor: Incarnation) -> None:
        with self._lock:
            self.busy.pop(actor, None)
            self.mail.pop(actor, None)
