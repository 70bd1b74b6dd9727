"""NodeStatus the searches and the simulations out over the processor's cores."""

import contextlib
import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from multiprocessing import resource_tracker
from multiprocessing.connection import wait
from multiprocessing.pool import Pool
from typing import Any, NamedTuple

from pointsman.lab.testbed.report import describe_tally, tally_text
from pointsman.lab.testbed.tally import Tally
from pointsman.lab.verify.model import QUEUE_BOUND
from pointsman.lab.verify.search import Bound, Search, SearchResult
from pointsman.lab.verify.simulating import FAULTS_PER_SEED, simulate
from pointsman.terminal.columns import columns
from pointsman.terminal.progress import progress
from supervisor.profiles import PROFILES

_MAX_WORKERS = 8


class Depth(NamedTuple):
    searches: tuple[tuple[int, Bound], ...]
    """Each with its number of machines."""
    faults: int
    timed: tuple[tuple[int, Bound], ...] = ()
    """Searches with dead time, debounce, start delay and a detector."""
    baseline4: tuple[tuple[int, Bound], ...] = ()


_OPTIONS = ((), ("unintended_position", "redrive", "observe_ability"), ("common_drive", "redrive"))
"""For the points of Baseline 4. Their manager has neither Trailed nor redrive."""
_PLAIN_MANAGER = "008400"


class _SearchJob(NamedTuple):
    im: str
    machines: int
    is_timed: bool
    options: tuple[str, ...] | None
    bound: Bound


class _Simulation(NamedTuple):
    seed: int
    faults: int


QUICK = Depth(
    ((2, Bound(2, 2)), (1, Bound(3, 1)), (1, Bound(2, 2)), (3, Bound(1, 1))),
    2000,
    ((1, Bound(2, 2)), (2, Bound(2, 1))),
    ((2, Bound(1, 1)), (1, Bound(2, 1))),
)
FULL = Depth(
    ((3, Bound(2, 2)), (2, Bound(3, 1)), (1, Bound(3, 3)), (1, Bound(4, 1)), (2, Bound(2, 2))),
    1_000_000,
    ((2, Bound(2, 2)), (1, Bound(3, 2)), (3, Bound(1, 1))),
    ((2, Bound(2, 1)), (1, Bound(2, 2))),
)


class Verification(NamedTuple):
    searches: list[SearchResult]
    tally: Tally
    seed: int
    """The first seed, or the one that failed."""

    @property
    def is_clean(self) -> bool:
        return self.tally.violation is None and not any(r.counterexample for r in self.searches)


def distinct_managers() -> dict[str, list[str]]:
    """Return, for one manager of each kind of behaviour, the names of all that have it."""
    kinds: dict[tuple[bool, ...], list[str]] = {}
    for code, each in PROFILES.items():
        kinds.setdefault((each.reports_timeout, each.reports_trailed, each.redrives), []).append(
            code
        )
    return {codes[0]: [PROFILES[code].name for code in codes] for codes in kinds.values()}


def verify(depth: Depth, seed: int) -> Verification:
    searches: list[_SearchJob] = [
        _SearchJob(im, n, is_timed, None, bound)
        for is_timed, listed in ((False, depth.searches), (True, depth.timed))
        for n, bound in listed
        for im in distinct_managers()
    ]
    searches += [
        _SearchJob(_PLAIN_MANAGER, n, False, each, bound)
        for n, bound in depth.baseline4
        for each in _OPTIONS
    ]
    starts = range(0, depth.faults, FAULTS_PER_SEED)
    runs = [
        _Simulation(seed + i, min(FAULTS_PER_SEED, depth.faults - at))
        for i, at in enumerate(starts)
    ]
    results = []
    total = Tally()
    workers = min(len(os.sched_getaffinity(0)), _MAX_WORKERS)
    with _pool(workers) as pool:
        found = pool.imap(_search, searches)
        tallies = pool.imap(_simulate, runs)
        with progress("searches", len(searches)) as advance:
            for result in found:
                results.append(result)
                advance(len(results))
        with progress("simulated faults", depth.faults) as advance:
            for (its_seed, _), tally in zip(runs, tallies, strict=True):
                total.add(tally)
                advance(total.total)
                if tally.violation is not None:
                    return Verification(results, total, its_seed)
    return Verification(results, total, seed)


def describe_findings(findings: Verification) -> dict[str, Any]:
    return {
        "searches": [
            each._asdict()
            | {
                "bound": each.bound._asdict(),
                "counterexample": each.counterexample and each.counterexample._asdict(),
            }
            for each in findings.searches
        ],
        "simulation": describe_tally(findings.tally, findings.seed),
    }


def findings_text(findings: Verification) -> str:
    return "\n\n".join(
        [*_searches_text(findings.searches), tally_text(findings.tally, findings.seed)]
    )


def _searches_text(results: list[SearchResult]) -> Iterator[str]:
    if not results:
        return
    names = distinct_managers()
    rows = [("point", "timers", "machines", "events", "racing", "states", "transitions", "result")]
    for each in sorted(results, key=lambda each: (each.baseline, each.is_timed, each[:3])):
        counts = [f"{n:,}" for n in (each.machines, *each.bound, each.states, each.transitions)]
        verdict = f"{each.counterexample.rule} FAILS" if each.counterexample else "S1 to S6 hold"
        kind = names[each.im] if each.options is None else ["Baseline 4", *each.options]
        rows.append((", ".join(kind), "yes" if each.is_timed else "no", *counts, verdict))  # type: ignore[arg-type]
    yield columns(rows)
    yield (
        f"{sum(each.states for each in results):,} states. The bounds: so many outside events, "
        "of which the last, racing ones overlap in any way;\n"
        f"{QUEUE_BOUND} messages in a mailbox ({max(r.longest_queue for r in results)} seen)."
    )
    failures = [each.counterexample for each in results if each.counterexample]
    if shortest := min(failures, key=lambda each: len(each.trace), default=None):
        steps = (f"{i:3}. {line}" for i, line in enumerate(shortest.trace, 1))
        yield "\n".join([f"{shortest.rule} is violated: {shortest.text}", *steps])


def _search(job: _SearchJob) -> SearchResult:
    gc.collect()
    gc.disable()  # it would walk every state again and again, and find nothing to free
    try:
        return Search(job.im, job.machines, job.is_timed, job.options).run(job.bound)
    finally:
        gc.enable()


def _simulate(job: _Simulation) -> Tally:
    return simulate(job.seed, job.faults)


@contextlib.contextmanager
def _pool(workers: int) -> Iterator[Pool]:
    """Yield a pool of workers that have Ctrl-C blocked.

    This process takes that signal, and ends them.
    """
    resource_tracker.ensure_running()  # it unblocks the signal when it starts
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    with multiprocessing.get_context("spawn").Pool(workers, _prepare_worker) as pool:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
        yield pool


def _prepare_worker() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None

    def follow_parent() -> None:
        wait([parent.sentinel])
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
