"""The rig of real node processes.

The field, relays, interlocking and monitors run in this process.
"""

import asyncio
import contextlib
import functools
import signal
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from pointsman.errors import OperationError
from pointsman.interlocking.core import Closed
from pointsman.lab.chaos.clock import RealTime
from pointsman.lab.chaos.layout import ChannelAddresses, Layout
from pointsman.lab.chaos.node_log import NodeLog
from pointsman.lab.chaos.processors import watch_processors
from pointsman.lab.chaos.relay import Relay
from pointsman.lab.chaos.signaller import LiveSignaller
from pointsman.lab.chaos.stalls import Stalls
from pointsman.lab.chaos.states import StateRecorder
from pointsman.lab.chaos.stream_tap import StreamTap
from pointsman.lab.chaos.tap import Listener, Tap
from pointsman.lab.field.module import by_line
from pointsman.lab.field.server import serve
from pointsman.lab.testbed.operations import DamagedFile
from pointsman.lab.testbed.recording import EventTopic, Recording
from pointsman.lab.testbed.rig import Answer, Rig
from pointsman.operation.processes import ChildProcess
from pointsman.operation.remote import Remote
from supervisor.config.model import PointConfig, StationConfig
from supervisor.node import requests
from supervisor.storage.node_record import running_at
from transport.durations import MS, SECOND, micros
from transport.rasta.settings import Channel, RastaSettings

_START_PATIENCE = 30 * SECOND
_LOG_DELAY = 300 * MS
_PING = requests.Survey(points=())

T = TypeVar("T")


class LiveRig(Rig):
    def __init__(
        self,
        layout: Layout,
        folder: Path,
        loop: asyncio.AbstractEventLoop,
        cleanup: contextlib.ExitStack,
        is_interrupted: Callable[[], bool],
    ) -> None:
        real_time = self._real_time = RealTime(loop, is_interrupted)
        super().__init__(layout.simulated, layout.wired, real_time)
        self._layout = layout
        self.stalls = Stalls()
        self._processor_stopped_for = 0
        self._loop = loop
        self._state = folder / "state"
        self._files = {node: folder / f"{i}.toml" for i, node in enumerate(layout.wired.nodes)}
        self._remote = Remote(layout.wired, self._state)
        self._children: dict[str, ChildProcess] = {}
        self._states = StateRecorder(self._remote, self.timeline, loop)
        self.log = cleanup.enter_context(contextlib.closing(NodeLog(folder / "log")))
        for node, file in self._files.items():
            file.write_text(layout.file(node, layout.wired), encoding="utf-8")
        self._open_field(cleanup)
        self.pipes = pipes = {}
        for (sender, receiver), address in layout.relays.items():
            target = layout.wired.nodes[receiver]
            assert target is not None
            relay = pipes[sender, receiver] = Relay(self.timeline, target)
            server = loop.run_until_complete(asyncio.start_server(relay.serve, *address))
            cleanup.callback(server.close)
        self.signallers = self._signallers = {
            name: self._open_link(point, layout.spans.get(name, []), cleanup)
            for name, point in layout.wired.points.items()
        }
        cleanup.callback(self._stop_nodes)
        real_time.watch(self._held_up)
        self._watch_processors(cleanup.enter_context(watch_processors()))

    def record_into(self, recording: Recording) -> None:
        super().record_into(recording)
        self._states.recording = recording

    def begin_episode(self, number: int) -> None:
        super().begin_episode(number)
        self.log.begin_episode()

    def episode_log(self) -> list[str]:
        """Return what the nodes have logged since the newest episode began.

        It waits a moment first, because a node ends a link sooner than it logs the reason.
        """
        self._real_time.wait(_LOG_DELAY, lambda: False)
        return self.log.episode_lines()

    def _open_field(self, cleanup: contextlib.ExitStack) -> None:
        servers = contextlib.AsyncExitStack()
        cleanup.callback(lambda: self._loop.run_until_complete(servers.aclose()))
        for line, units in by_line(self.modules.modules).items():
            server = serve(line, units, lambda: self.timeline.now)
            self._loop.run_until_complete(servers.enter_async_context(server))

    def _open_link(
        self, point: PointConfig, spans: list[ChannelAddresses], cleanup: contextlib.ExitStack
    ) -> LiveSignaller:
        if isinstance(sci := point.sci, RastaSettings):
            channels = tuple(Channel(listen=each.relay, peer=each.interlocking) for each in spans)
            point = replace(point, sci=replace(sci, channels=channels))
        monitor = self.monitors[point.name]
        transit = functools.partial(self._transit, point)
        signaller = LiveSignaller(point, self.timeline, self._loop, monitor, transit)
        if isinstance(sci, RastaSettings):
            run = self._loop.run_until_complete
            medium = self.media[point.name]
            listener = Listener(point, signaller)
            for channel, span in enumerate(spans):
                if sci.transport == "udp":
                    tap = functools.partial(Tap, channel, span, medium, listener)
                    cleanup.callback(
                        run(self._loop.create_datagram_endpoint(tap, span.relay))[0].close
                    )
                else:
                    cleanup.callback(
                        run(StreamTap(sci, channel, span, medium, listener).start()).close
                    )
        cleanup.callback(signaller.close)
        return signaller

    def write_file(self, node: str, text: str) -> None:
        self._files[node].write_text(text, encoding="utf-8")

    def damage(self, node: str, what: str) -> Callable[[], None]:
        """Spoil the node's station file or its own records, and return what undoes that.

        The latches are left alone, since the nodes share that record.
        """
        folder = self._state / what
        paths = [*folder.glob(f"{node}.json"), *folder.glob(f"{node}-*.json")]
        if what == DamagedFile.STATION_FILE:
            paths = [self._files[node]]
        intact = {path: path.read_bytes() for path in paths}
        for path, data in intact.items():
            path.write_bytes(data[: len(data) // 2] + b"= [")

        def mend() -> None:
            for path, data in intact.items():
                path.write_bytes(data)

        return mend

    def ask_to_stop(self, node: str) -> None:
        self._children[node].ask_to_stop()

    def exit_code(self, node: str) -> int | None:
        return self._children[node].exit_code()

    def _text_for(self, node: str, version: StationConfig) -> str:
        return self._layout.file(node, version)

    def _start(self, node: str) -> bool:
        self.log.empty_if_large()
        arguments = ["run", str(self._files[node]), "--node", node, "--chaos"]
        child = self._children[node] = ChildProcess(arguments, self._state, self.log.file)
        give_up = self.timeline.now + _START_PATIENCE
        while running_at(self._state, node) is None or self._request(node, _PING) is None:
            if child.exit_code() is not None:
                self._children.pop(node).stop()
                return False
            if self.timeline.now > give_up:
                raise OperationError(f"node {node} did not start: {self.log.tail(1)}")
            self.timeline.run(SECOND // 50)
        self._states.node_started(node)
        return True

    def _kill_node(self, node: str) -> None:
        child = self._children.pop(node)
        child.signal(signal.SIGKILL)
        self._states.node_killed(node)
        self._real_time.wait(_START_PATIENCE, lambda: child.exit_code() is not None)
        child.stop()
        for name, point in self.station.points.items():
            if point.node == node:  # the interlocking finds out only at its link's timeout
                self._signallers[name].witness(Closed("its node is dead"))

    def _set_frozen(self, node: str, *, frozen: bool) -> None:
        self._children[node].signal(signal.SIGSTOP if frozen else signal.SIGCONT)

    def _ask(self, node: str, request: requests.Request) -> Answer | None:
        in_thread = self._in_thread
        try:
            with in_thread(lambda: self._remote.call(node)) as call:
                in_thread(lambda: call.ask(_PING))  # the handshake is not part of the fault
                sent = self.timeline.now
                return Answer(in_thread(lambda: call.ask(request)), sent)
        except OperationError:
            return None

    def _in_thread(self, task: Callable[[], T]) -> T:
        """Run a blocking task on another thread, so that the field keeps answering."""
        return self._loop.run_until_complete(self._loop.run_in_executor(None, task))

    def _held_up(self, duration: int) -> None:
        """Note a stall of this process.

        The field did not answer meanwhile, so the nodes may rightly have fallen back.
        """
        for monitor in self.monitors.values():
            monitor.missed(duration)
        what = f"the host held the field up for {duration // MS} ms"
        self.stalls.field.note(duration)
        self._record(EventTopic.STALL, what)
        if duration > self.lease // 4:
            self.stalls.excusing += 1
            self._excuse(what)

    def _excuse(self, what: str) -> None:
        for monitor in self.monitors.values():
            monitor.allow_fallback(what, self.timeline.now)

    def _watch_processors(self, stopped_for: Callable[[], int]) -> None:
        """Check every 10 ms whether a processor stands still.

        A node on it is then paused, though no fault was injected.
        """
        what = "the host stopped a processor for {} ms"
        if (duration := stopped_for()) > self.lease // 2:
            self._processor_stopped_for = duration
            self._excuse(what.format(duration // MS))
        elif ended := self._processor_stopped_for:
            self._processor_stopped_for = 0
            self.stalls.processor.note(ended)
            self.stalls.excusing += 1
            self._record(EventTopic.STALL, what.format(ended // MS))
        self.timeline.at(self.timeline.now + 10 * MS, lambda: self._watch_processors(stopped_for))

    def _transit(self, point: PointConfig) -> int:
        now = self.timeline.now
        medium = self.media.get(point.name)
        transit = max(0, self._node_states.frozen.get(point.node, 0) - now)
        if medium is not None and isinstance(point.sci, RastaSettings):
            t_max = micros(point.sci.t_max)
            if any(map(medium.may_break, medium.impairments)) or now < medium.lossy_until + t_max:
                transit += t_max
        return transit

    def _stop_nodes(self) -> None:
        self._states.close()
        children = list(self._children.values())
        for child in children:
            child.ask_to_stop()
        self._real_time.wait(5 * SECOND, lambda: all(c.exit_code() is not None for c in children))
        for child in children:
            child.stop()


@contextlib.contextmanager
def live_rig(
    layout: Layout, folder: Path, is_interrupted: Callable[[], bool] = lambda: False
) -> Iterator[LiveRig]:
    with asyncio.Runner() as runner, contextlib.ExitStack() as cleanup:
        yield LiveRig(layout, folder, runner.get_loop(), cleanup, is_interrupted)
