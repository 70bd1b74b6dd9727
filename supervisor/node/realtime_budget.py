"""Decides which threads lose real-time scheduling for using too much of the processor.

The threads under the budget may use half a core between them. When they use more, the heaviest are
demoted. A demotion ends after a second, since a single long computation must not cost a sound
driver its priority. Each repeat lasts twice as long, so a thread that loops gets ever less.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from transport.durations import SECOND

_SHARE = 0.5
_FIRST_DEMOTION = 1 * SECOND
_FORGIVEN_AFTER = 10 * SECOND


class Changes(NamedTuple):
    demoted: list[int]
    restored: list[int]


@dataclass
class _Account:
    used: int
    is_demoted: bool = False
    demotion: int = 0
    """How long the last one was to last."""
    demoted_until: int = 0


class Budget:
    def __init__(self, now: int) -> None:
        self._accounts: dict[int, _Account] = {}
        self._reviewed_at = now

    def review(self, used: Mapping[int, int], now: int) -> Changes:
        """`used` has the processor time so far of each living thread, by its id."""
        self._accounts = {
            thread: self._accounts.get(thread) or _Account(total) for thread, total in used.items()
        }
        changes = Changes([], [])
        spent = {}
        for thread, account in self._accounts.items():
            if not account.is_demoted:
                spent[thread] = used[thread] - account.used
            elif now >= account.demoted_until:
                account.is_demoted = False
                changes.restored.append(thread)
            account.used = used[thread]
        excess = sum(spent.values()) - _SHARE * (now - self._reviewed_at)
        self._reviewed_at = now
        while excess > 0:
            heaviest = max(spent, key=spent.__getitem__)
            excess -= spent.pop(heaviest)
            _demote(self._accounts[heaviest], now)
            changes.demoted.append(heaviest)
        return changes


def _demote(account: _Account, now: int) -> None:
    if now >= account.demoted_until + _FORGIVEN_AFTER:
        account.demotion = 0
    account.demotion = max(_FIRST_DEMOTION, 2 * account.demotion)
    account.demoted_until = now + account.demotion
    account.is_demoted = True
