"""`pointsman interlocking`: a test interlocking for people, and for scripts on standard input."""

import contextlib
import functools
import math
import queue
import sys
import threading
import time
from collections.abc import Iterator

from pointsman.errors import OperationError, UsageError
from pointsman.interlocking.connection import Interlocking, connect_patience
from pointsman.interlocking.core import Closed, Observation, Received
from pointsman.terminal.listing import columns
from supervisor.config.model import PointConfig
from supervisor.config.reading import show, suggest
from supervisor.node.capacity import allow_descriptors
from transport.sci.telegrams import MsgInitialisationCompleted, Position, Side

HELP = """\
POINT left|right     move a point; a script waits for the result, unless the line ends with &
wait POINT POSITION  until it reports left, right, no_end_position, trailed or unintended
sleep SECONDS
drop POINT           end the link; a new one follows
close POINT          Baseline 4: close the PDI connection, and keep the link
open POINT           Baseline 4: open it again
release POINT        Baseline 4: release the point for maintenance
reset POINT          Baseline 4: permit a connection again after an error
status               every point's connection and position
quit"""

_MAX_LINE = 1000


class Console:
    def __init__(
        self, points: dict[str, PointConfig], *, interactive: bool, checksum: bytes | None = None
    ) -> None:
        self._points, self._interactive, self._checksum = points, interactive, checksum
        self._links: dict[str, Interlocking] = {}
        self._lines: queue.Queue[str | None] = queue.Queue(10_000)
        self._last_close: dict[str, str] = {}

    def run(self) -> None:
        """A script ends at its first line that fails."""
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
                for number, line in enumerate(_input(), 1):
                    if line.lower() in ("quit", "exit"):
                        break
                    self._try(number, line)
                self._status()
        finally:
            self._lines.put(None)
            printer.join()

    def _try(self, number: int, line: str) -> None:
        try:
            if line and not line.startswith("#"):
                self._obey(line)
        except (OperationError, UsageError) as error:
            if not self._interactive:
                raise type(error)(f"line {number}: {error}") from None
            self._say(str(error))

    def _obey(self, line: str) -> None:
        name, _, last = line.removesuffix("&").strip().rpartition(" ")
        verb, _, rest = line.partition(" ")
        if name.strip() in self._links:
            verb = ""  # a point may be called "wait"
        match verb.lower(), rest.strip():
            case "help", "":
                self._say(HELP)
            case "status", "":
                self._status()
            case "sleep", seconds:
                time.sleep(_seconds(seconds))
            case "drop", point:
                self._link(point).drop()
            case "close", point:
                self._connected(point).close_pdi()
            case "open", point:
                self._link(point).open_pdi()
            case "release", point:
                self._connected(point).release()
            case "reset", point:
                self._link(point).reset()
            case "wait", what:
                point, _, position = what.rpartition(" ")
                if position.lower() not in list(Position):
                    raise UsageError(
                        f"unknown position {show(position)}. {suggest(position, Position)}"
                    )
                link, patience = self._link(point), connect_patience(self._points[point.strip()])
                link.wait_position(position.lower(), patience + self._points[point.strip()].tmax)
            case _ if not name:
                raise UsageError(f"unknown command {show(line)}. Try `POINT left`, or `help`")
            case _:
                link = self._connected(name)
                (link.command if self._interactive or line.endswith("&") else link.move)(last)

    def _connected(self, point: str) -> Interlocking:
        link = self._link(point)
        link.wait_connected(connect_patience(self._points[point.strip()]))
        return link

    def _link(self, point: str) -> Interlocking:
        if point.strip() not in self._links:
            raise UsageError(f"unknown point {show(point)}. {suggest(point, self._links)}")
        return self._links[point.strip()]

    def _status(self) -> None:
        rows = [
            (
                name,
                "connected" if link.connected else "not connected",
                link.position
                + f", degraded {link.degraded_position}" * (link.degraded_position in list(Side))
                + ", unable to move" * (link.able_to_move is False),
                link.trouble or "",
            )
            for name, link in self._links.items()
        ]
        self._say(columns(rows))

    def _observe(self, point: str, observation: Observation) -> None:
        """On a link's thread, which a slow terminal must not hold up."""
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


def _input() -> Iterator[str]:
    while line := sys.stdin.readline(_MAX_LINE):
        yield line.replace("\t", " ").strip().removeprefix("\ufeff")


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(seconds := float(text)) and 0 <= seconds <= 86400:
            return seconds
    raise UsageError(f"sleep takes 0 to 86400 seconds, not {show(text)}")
