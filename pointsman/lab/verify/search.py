"""Visits every state that one point can reach within a bound on outside events."""

from collections import deque
from typing import NamedTuple

from actors.messages import Detection
from pointsman.lab.verify.counterexample import describe_trace
from pointsman.lab.verify.model import Model, ModelState, ModelStep
from pointsman.lab.verify.rules import Broken, Outside
from supervisor.config.loading import parse
from supervisor.config.model import PointConfig
from transport.sci.telegrams import Position, Side

_MOST_PENDING_STEPS = 1000
_SIGNALS = "{ left = 0, right = 1 }"


class Counterexample(NamedTuple):
    rule: str
    text: str
    trace: list[str]


class Bound(NamedTuple):
    events: int
    """How many commands, changes of contacts, timeouts, lost links, crashes, pauses and resets
    there are.
    """
    racing: int
    """How many of the last events may overlap in any way.

    Each earlier one runs its course first.
    """


class SearchResult(NamedTuple):
    im: str
    machines: int
    bound: Bound
    states: int
    transitions: int
    longest_queue: int
    counterexample: Counterexample | None
    is_timed: bool = False
    options: tuple[str, ...] | None = None
    baseline: int = 3


def point_with(
    im: str, machines: int, *, is_timed: bool = False, options: tuple[str, ...] | None = None
) -> PointConfig:
    """Return the configuration of a point to search.

    A timed point has dead time, debounce and start delay. Its second machine is a detector.

    With `options` it has Baseline 4 and those keys set, and only its first machine is crucial.
    """
    text = (
        f'im = "{im}"\ninterlocking = "IXL1"\n[points.W1]\ntmax = 12\nsci.listen = "127.0.0.1:1"\n'
    )
    if options is not None:
        text += "baseline = 4\n" + "".join(f"{key} = true\n" for key in options)
    for i in range(machines):
        keys = 'driver = "sim"'
        if is_timed:
            keys = f'driver = "modbus", address = "127.0.0.1", unit = {i}, inputs = {_SIGNALS}, '
            keys += "drives = false" if i == 1 else f"coils = {_SIGNALS}, start_delay = 0.05"
        keys += ", crucial = false" if i and options is not None else ""
        text += f"machines.PM{i + 1} = {{ {keys} }}\n"
    return parse(text).points["W1"]


class Search:
    """A breadth-first search, by outside events and then by steps, so that a trace is a shortest
    one.
    """

    def __init__(
        self, im: str, machines: int, is_timed: bool = False, options: tuple[str, ...] | None = None
    ) -> None:
        self._im = im
        self._is_timed = is_timed
        self._options = options
        self._model = Model(point_with(im, machines, is_timed=is_timed, options=options))
        self._parents: dict[ModelState, tuple[ModelState, ModelStep] | None] = {}
        self._onward: dict[ModelState, ModelState] = {}
        """For each state that is not at rest, where its first pending step leads."""
        self._resting: list[ModelState] = []
        self._depths: dict[ModelState, int] = {}
        self._transitions = 0
        self._at: ModelState | None = None
        self._tail: list[ModelStep] = []

    def run(self, bound: Bound) -> SearchResult:
        found = None
        model = self._model
        try:
            start = self._follow(model.initial_state(), ModelStep("start"))
            self._parents[start] = None
            self._depths[start] = 0
            self._resting.append(start)
            layer = [start]
            resting = {start}
            for left in range(bound.events, 0, -1):
                if left >= bound.racing:
                    resting = set(self._resting)
                    layer = [state for state in layer if state in resting]
                elif left == bound.racing - 1:
                    layer = [s for s in self._parents if s not in resting]
                layer = self._explore(sorted(layer, key=self._depths.__getitem__))
            self._check_recovery()
        except Broken as broken:
            found = Counterexample(broken.rule, broken.text, self._trace())
        counts = (len(self._parents), self._transitions, model.longest_queue)
        kind = (self._is_timed, self._options, model.point.baseline.number)
        return SearchResult(self._im, model.machine_count, bound, *counts, found, *kind)

    def _explore(self, before: list[ModelState]) -> list[ModelState]:
        """Return every new state that one more outside event leads to, in the order of their
        distance.
        """
        model = self._model
        parents = self._parents
        seeds = deque(before)
        layer: list[ModelState] = []
        queue: deque[tuple[ModelState, list[ModelStep]]] = deque()

        def visit(state: ModelState, step: ModelStep) -> ModelState:
            self._at = state
            self._tail = [step]
            self._transitions += 1
            after, pending = model.take(state, step)
            if after not in parents:
                parents[after] = (state, step)
                depths[after] = depths[state] + 1
                layer.append(after)
                queue.append((after, pending))
                if not pending:
                    self._resting.append(after)
            return after

        depths = self._depths
        while seeds or queue:
            if seeds and (not queue or depths[seeds[0]] <= depths[queue[0][0]]):
                state = seeds.popleft()
                for step in model.events(state):
                    visit(state, step)
                continue
            state, pending = queue.popleft()
            for step in pending:
                self._onward.setdefault(state, visit(state, step))
            for step in model.strokes(state):
                visit(state, step)
        return layer

    def _check_recovery(self) -> None:
        """Check that every state comes to rest, and that one reset then restores it (S6)."""
        for state in list(self._onward):
            path = []
            while state in self._onward:
                path.append(state)
                state = self._onward[state]
                if len(path) > _MOST_PENDING_STEPS:
                    self._at = path[0]
                    self._tail = []
                    raise Broken("S6", "the point never comes to rest")
            for each in path:
                del self._onward[each]
        for state in self._resting:
            for side in Side:
                self._at = state
                self._tail = []
                self._recover(state, side)

    def _recover(self, state: ModelState, side: Side) -> None:
        """Repair and reset the point, and require that it then goes to `side`."""
        for index, contacts in enumerate(Outside(*state.outside).contacts):
            if contacts is Detection.ERROR:
                state = self._follow(
                    state, ModelStep("contacts", (index, Detection.NO_END_POSITION))
                )
        if not Outside(*state.outside).has_voltage:
            state = self._follow(state, ModelStep("voltage", what=True))
        state = self._follow(state, ModelStep("reset"))
        state = self._follow(state, ModelStep("command", side))
        while stroke := next(self._model.strokes(state), None):
            state = self._follow(state, stroke)
        if Outside(*state.outside).claim is not Position(side):
            raise Broken("S6", f"after a reset the point does not go {side}")

    def _follow(self, state: ModelState, step: ModelStep) -> ModelState:
        """Take `step`, and then the first pending step each time, until the point is at rest."""
        for _ in range(_MOST_PENDING_STEPS):
            self._tail.append(step)
            state, pending = self._model.take(state, step)
            if not pending:
                return state
            step = pending[0]
        raise Broken("S6", "the point never comes to rest")

    def _trace(self) -> list[str]:
        steps = self._tail
        state = self._at or self._model.initial_state()
        while (parent := self._parents.get(state)) is not None:
            state = parent[0]
            steps = [parent[1], *steps]
        return describe_trace(self._model, state, steps)
