"""`pointsman interlocking`: a test interlocking for people, and for scripts on standard input."""

import contextlib
import functools
import queue
import sys
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

from pointsman.errors import OperationError, UsageError
from pointsman.interlocking.connection import Interlocking, connect_patience
from pointsman.interlocking.core import Closed, Observation, Received
from pointsman.interlocking.route import throw, unconnected
from pointsman.interlocking.script import HELP, Language, ScriptStep
from pointsman.interlocking.script_input import script_parts, typed_lines
from pointsman.operation.remote import Remote
from pointsman.terminal.columns import columns
from supervisor.config.model import PointConfig
from supervisor.node.capacity import allow_descriptors
from transport.sci.telegrams import MsgInitialisationCompleted, Side


class _NumberedStep(NamedTuple):
    line_number: int
    step: ScriptStep


class Console:
    def __init__(
        self,
        remote: Remote,
        points: dict[str, PointConfig],
        *,
        interactive: bool,
        checksum: bytes | None = None,
    ) -> None:
        self._remote = remote
        self._language = Language(points)
        self._points = points
        self._interactive = interactive
        self._checksum = checksum
        self._links: dict[str, Interlocking] = {}
        self._lines: queue.Queue[str | None] = queue.Queue(10_000)
        self._last_close: dict[str, str] = {}

    def run(self) -> None:
        """Obey the lines of standard input.

        A script is checked before any of it runs, and ends at its first line that fails.
        """
        allow_descriptors(64 + 8 * len(self._points), f"{len(self._points)} points")
        printer = threading.Thread(target=self._print, name="printer", daemon=True)
        printer.start()
        try:
            with contextlib.ExitStack() as stack:
                if self._interactive:
                    self._say(HELP)
                for name, point in self._points.items():
                    observer = functools.partial(self._observe, name)
                    link = Interlocking(point, observer, self._checksum)
                    self._links[name] = stack.enter_context(link)
                for number, step in self._steps():
                    with self._reporting_errors(number):
                        self._obey(step)
                self._status()
        finally:
            self._lines.put(None)
            printer.join()

    def _steps(self) -> Iterator[_NumberedStep]:
        number = 0
        for lines in typed_lines() if self._interactive else script_parts():
            steps = []
            for line in lines:
                with self._reporting_errors(number := number + 1):
                    if (step := self._language.parse(line)) is not None:
                        steps.append(_NumberedStep(number, step))
                if steps and steps[-1].step.verb == "quit":
                    yield from steps[:-1]
                    return
            yield from steps

    @contextlib.contextmanager
    def _reporting_errors(self, number: int) -> Iterator[None]:
        try:
            yield
        except (OperationError, UsageError) as error:
            if not self._interactive:
                raise type(error)(f"line {number}: {error}") from None
            self._say(str(error))

    def _obey(self, step: ScriptStep) -> None:
        verb, target, word, seconds, *_ = step
        match verb:
            case "help":
                self._say(HELP)
            case "status":
                self._status()
            case "sleep":
                time.sleep(seconds or 0)
            case "fault":
                self._remote.fault(target, word, step.value, step.telegram, step.times)
            case "kill":
                self._remote.kill(target, hang=bool(word))
            case "reset":
                self._reset(target)
            case "wait":
                self._wait(target, word, seconds)
            case "never":
                self._never(target, word, seconds or 0)
            case "route" | "command route":
                self._route(step)
            case "move" if not self._interactive:
                self._connected(target).move(word, timeout=seconds)
            case "move" | "command":
                self._connected(target).command(word)
            case _:
                self._handle_link(verb, target)

    def _route(self, step: ScriptStep) -> None:
        route = step.route or {}
        links = {name: self._links[name] for name in route}
        patience = max(connect_patience(self._points[name]) for name in route)
        if absent := unconnected(links, patience):
            raise OperationError(f"nothing was commanded: {'; '.join(absent.values())}")
        if self._interactive or step.verb == "command route":
            for name, side in route.items():
                links[name].command(side)
        elif failures := throw(links, route, step.seconds):
            raise OperationError("; ".join(failures.values()))

    def _never(self, name: str, what: str, duration: float) -> None:
        link = self._links[name]
        link.never(what, duration)
        if what != "connected" and not link.connected:
            self._say(f"{name} has no connection, so it may only have been unable to report {what}")

    def _handle_link(self, verb: str, point: str) -> None:
        link = self._links[point] if verb in ("drop", "open") else self._connected(point)
        actions = {"drop": link.drop, "open": link.open_pdi, "close": link.close_pdi}
        actions.get(verb, link.release)()

    def _reset(self, point: str) -> None:
        if (link := self._links[point]).is_impermissible:
            link.reset()
        else:
            with link.expecting_end():
                self._remote.reset(point)

    def _wait(self, name: str, what: str, limit: float | None) -> None:
        link = self._links[name]
        point = self._points[name]
        limit = connect_patience(point) + point.tmax if limit is None else limit
        if what == "connected":
            link.wait_connected(limit)
        elif what == "timeout":
            link.wait_telegram(str(point.baseline.failure), limit)
        else:
            link.wait_position(what, limit)

    def _connected(self, point: str) -> Interlocking:
        self._links[point].wait_connected(connect_patience(self._points[point]))
        return self._links[point]

    def _status(self) -> None:
        rows = [
            (
                name,
                "connected" if link.connected else "not connected",
                _position_text(link),
                link.trouble or "",
            )
            for name, link in self._links.items()
        ]
        self._say(columns(rows))

    def _observe(self, point: str, observation: Observation) -> None:
        """Queue a line about an observation.

        This runs on a link's thread, which a slow terminal must not hold up.
        """
        if isinstance(observation, Closed):
            if self._last_close.get(point) != observation.reason:
                self._last_close[point] = observation.reason
                self._event(f"{point}  x   no connection: {observation.reason}")
            return
        arrow = "-->" if isinstance(observation, Received) else "<--"
        self._event(f"{point} {arrow}  {observation.telegram}")
        if observation.telegram == MsgInitialisationCompleted():
            self._last_close.pop(point, None)
            self._event(f"{point}      connected")

    def _event(self, text: str) -> None:
        now = time.time()
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(
                f"{time.strftime('%X', time.localtime(now))}.{int(now % 1 * 1000):03}  {text}"
            )

    def _say(self, text: str) -> None:
        self._lines.put(text)

    def _print(self) -> None:
        for line in iter(self._lines.get, None):
            with contextlib.suppress(OSError):
                sys.stdout.write(line + "\n")
                sys.stdout.flush()


def _position_text(link: Interlocking) -> str:
    text = link.position
    if link.degraded_position in list(Side):
        text += f", degraded {link.degraded_position}"
    if link.able_to_move is False:
        text += ", unable to move"
    return text
