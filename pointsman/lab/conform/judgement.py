"""Whether what a point said is what a scenario allows. Pure."""

from collections.abc import Sequence
from dataclasses import dataclass

from actors.sci import ESTABLISHING_LIMIT
from pointsman.lab.conform.results import TraceEvent, TraceKind
from transport.durations import SECOND
from transport.sci.telegrams import (
    MsgInitialisationCompleted,
    MsgPointPosition,
    MsgStartInitialisation,
    MsgVersionCheck,
    Position,
    Telegram,
)

Order = Sequence[Telegram]
"""One sequence of telegrams that a scenario's steps allow."""


@dataclass(frozen=True, kw_only=True)
class Tolerances:
    """The times that a point is allowed, in seconds.

    Eu.Doc.36's scenarios bound no time but tmax, so all but two are generous.
    """

    first_link: float = 5.0
    establishing: float = ESTABLISHING_LIMIT / SECOND
    answer: float = 2.0
    """How long a telegram may take that is due at once."""
    late: float = 1.0
    """How long after tmax a timeout may come."""
    early: float = 0.05
    """How long before tmax a timeout may come, as a share of tmax."""
    quiet: float = 0.25
    """How long to listen for one telegram too many."""
    crossing: float = 0.25
    """A telegram that comes this soon after a command may have been sent before it arrived."""
    report: float = 0.25
    """From a change of state to its telegram (Eu.P.3263)."""
    start: float = 0.5
    """Until a reversal or a redrive starts (Eu.P.3264, Eu.P.3265)."""


class Deviation(Exception):
    """The point did what the scenario does not allow."""

    def __init__(self, reason: str, culprit: TraceEvent | None = None) -> None:
        super().__init__(reason)
        self.culprit = culprit


def is_complete(heard: Sequence[TraceEvent], orders: Sequence[Order]) -> bool:
    return any(_said(heard) == list(order) for order in orders)


def is_settled(heard: Sequence[TraceEvent], orders: Sequence[Order]) -> bool:
    """True if the telegrams are a whole sequence, or can no longer become one."""
    return is_complete(heard, orders) or not _continuations(heard, orders)


def judge_order(heard: Sequence[TraceEvent], orders: Sequence[Order], waited: float) -> None:
    """Raise `Deviation` unless the telegrams are exactly one of `orders`."""
    for count, event in enumerate(heard):
        allowed = _continuations(heard[:count], orders)
        if event.telegram not in allowed:
            raise Deviation(f"expected {_either(allowed)}, but {_happened(event)}", event)
    if not is_complete(heard, orders):
        missing = _either(_continuations(heard, orders))
        raise Deviation(f"expected {missing}, but nothing came within {waited:.3g} s")


def judge_version(heard: Sequence[TraceEvent], due: MsgVersionCheck, waited: float) -> None:
    """Raise `Deviation` unless the first telegram is the due answer to the version check.

    A checksum is compared only if the station file uses one.
    """
    answer = heard[0].telegram if heard else None
    if isinstance(answer, MsgVersionCheck) and due.matches and not due.checksum:
        due = MsgVersionCheck(True, due.version, answer.checksum)
    judge_order(heard[:1], [[due]], waited)


def status_is_settled(heard: Sequence[TraceEvent]) -> bool:
    return any(not isinstance(event.telegram, MsgPointPosition) for event in heard[1:]) or (
        bool(heard) and heard[0].telegram != MsgStartInitialisation()
    )


def judge_status(heard: Sequence[TraceEvent], waited: float) -> list[TraceEvent]:
    """Return the status report (start, position, completed), or raise `Deviation`.

    Later events are left to the caller.
    """
    start = MsgStartInitialisation()
    completed = MsgInitialisationCompleted()
    positions: list[Telegram] = []
    for event in heard[1:]:
        if not isinstance(event.telegram, MsgPointPosition):
            break
        positions.append(event.telegram)
    report = list(heard[: len(positions) + 2])
    if not positions:
        judge_order(heard[:1], [[start]], waited)
        culprit = heard[1] if len(heard) > 1 else None
        instead = _happened(culprit) if culprit else f"nothing came within {waited:.3g} s"
        raise Deviation(f"expected Msg_Point_Position in the status report, but {instead}", culprit)
    judge_order(report, [[start, *positions, completed]], waited)
    return report


def judge_position(report: TraceEvent, due: Position) -> None:
    if report.telegram != MsgPointPosition(due):
        raise Deviation(f"the status report has {report.text}, where {due} is due", report)


def judge_timeout(
    command: TraceEvent, timeout: TraceEvent, tmax: float, tolerances: Tolerances
) -> None:
    elapsed = timeout.at - command.at
    if not tmax * (1 - tolerances.early) <= elapsed <= tmax + tolerances.late:
        raise Deviation(
            f"{timeout.text} came after {elapsed:.2f} s, and tmax is {tmax:g} s", timeout
        )


def crossed(command: TraceEvent, report: TraceEvent, tolerances: Tolerances) -> bool:
    """True if the report may have been sent before the command arrived."""
    return report.at - command.at < tolerances.crossing


def _said(heard: Sequence[TraceEvent]) -> list[Telegram | None]:
    return [event.telegram for event in heard]


def _continuations(heard: Sequence[TraceEvent], orders: Sequence[Order]) -> list[Telegram]:
    count = len(heard)
    said = _said(heard)
    fitting = (order for order in orders if len(order) > count and list(order[:count]) == said)
    return list(dict.fromkeys(order[count] for order in fitting))


def _either(telegrams: Sequence[Telegram]) -> str:
    return " or ".join(map(str, telegrams)) or "no further telegram"


def _happened(event: TraceEvent) -> str:
    if event.kind is TraceKind.LOST:
        return f"the {event.text}"
    return f"got {event.text}"
