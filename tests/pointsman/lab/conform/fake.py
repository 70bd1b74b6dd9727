"""Another maker's point, written from sci.md and the scenarios' steps, with a flaw to order."""

import contextlib
import select
import socket
import threading
import time

from tests import live, stations

TRAVEL, TMAX = 0.3, 1.2
_UNLOCK = 0.02
_SIDES = {live.MOVE_LEFT: live.LEFT, live.MOVE_RIGHT: live.RIGHT}
_POSITIONS = (live.LEFT, live.RIGHT, live.NO_END_POSITION, live.TRAILED)


class FakePoint:
    """`place` is in running time from the left end. It is its own tester, too: see `ask`."""

    def __init__(self, flaw=None, name="W1", *, lag=0, baseline=3, travel=TRAVEL):
        """It works on its commands one by one, and takes `lag` seconds for each."""
        self.flaw, self.name = flaw, name
        self.tmax = TMAX + 2 * lag + (travel - TRAVEL)
        self._travel = travel
        self._lag = lag
        self._baseline = baseline
        self._pending = []
        self.was_called_while_busy = False
        self.commands = 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._link, self._established, self._buffer = None, False, b""
        self._place, self._reported = 0.0, live.LEFT
        self._target = self._deadline = self._queued = self._fault = None
        self._stopping = False
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping = True
        self._thread.join()
        self._listener.close()
        if self._link:
            self._link.close()

    def station(self, im="DB", machines=2):
        sci = stations.tcp(listen=f"127.0.0.1:{self._listener.getsockname()[1]}")
        return stations.head(im=im, lease=None) + stations.point(
            self.name,
            *[stations.sim()] * machines,
            sci=sci,
            tmax=self.tmax,
            baseline=self._baseline,
        )

    def ask(self, prompt):
        self._fault = {"Obstruct": "obstruct", "Hold": "jam", "Interrupt": "blind"}.get(
            prompt.split()[0], "trail" if prompt.startswith("Trail") else None
        )
        return "\n"

    def _serve(self):
        then = time.monotonic()
        while not self._stopping:
            ready = select.select([self._link or self._listener], [], [], 0.02)[0]
            now = time.monotonic()
            self._advance(now - then, now)
            then = now
            while self._pending and self._pending[0][0] <= now:
                self._command(self._pending.pop(0)[1], now)
            if ready and not self._link:
                self._link = self._listener.accept()[0]
                self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            elif ready:
                self._read(now)

    def _read(self, now):
        data = b""
        with contextlib.suppress(OSError):
            data = self._link.recv(4096)
        if not data:
            self._hang_up()
        self._buffer += data
        while self._buffer and len(self._buffer) >= (end := 2 + self._buffer[0]):
            data, self._buffer = self._buffer[2:end], self._buffer[end:]
            self._obey(f"{data[:3].hex(' ')} | {data[43:].hex(' ')}".strip(), now)

    def _hang_up(self):
        self._link.close()
        self._link, self._established, self._buffer = None, False, b""
        if self.flaw == "stops without a link":
            self._target = self._deadline = None

    def _obey(self, telegram, now):
        if telegram in _SIDES:
            self.commands += 1
            if self._lag:
                begin = self._pending[-1][0] if self._pending else now
                self._pending.append((begin + self._lag, _SIDES[telegram]))
            else:
                self._command(_SIDES[telegram], now)
        elif telegram == live.INITIALISATION_REQUEST:
            self.was_called_while_busy |= bool(self._pending)
            status = [] if self.flaw == "reports no status" else [self._reported]
            self._send(live.START_INITIALISATION, *status, live.INITIALISATION_COMPLETED)
            self._established = True
        elif telegram == live.VERSION_CHECK or self.flaw == "takes any version":
            self._send(live.VERSION_MATCHES)
        else:
            self._send("40 25 00 | 01 01 00")
            self._hang_up()

    def _command(self, side, now):
        if side == self._target:
            if self.flaw == "answers a repeated command":
                self._report(live.NO_END_POSITION)
        elif self._target is None and side == self._reported:
            if self.flaw != "is silent at its position" and self._baseline == 3:
                self._report(side)
        elif self._target and self.flaw == "finishes before reversing":
            self._queued = side
        else:
            early = 0.5 if self.flaw == "times out early" else 1
            self._target, self._deadline = side, now + self.tmax * early

    def _advance(self, elapsed, now):
        if self._target and self._fault != "jam":
            gap = 2 * _UNLOCK if self._fault == "obstruct" else 0
            step = min(elapsed, 0.1)  # so that a stalled host skips no position
            if self._target == live.RIGHT:
                self._place = min(self._place + step, self._travel - gap)
            else:
                self._place = max(self._place - step, gap)
        position = self._detected()
        if position != self._reported:
            self._reported = position
            if position != live.NO_END_POSITION or self.flaw != "omits no end position":
                self._report(position)
            # As the document's state machine has it: only a change of position ends a movement.
            if position == self._target:
                self._target = None
                if self.flaw != "leaves its timer running":
                    self._deadline = None
                if self._queued:
                    self._command(self._queued, now)
                    self._queued = None
        if self._deadline and now >= self._deadline:
            self._deadline = None
            if self.flaw != "drives on after tmax":
                self._target = None
            if self.flaw != "sends no timeout":
                self._report(live.TIMEOUT)

    def _detected(self):
        if self._fault == "trail" and self.flaw != "hides trailing":
            return live.TRAILED
        if self._fault == "trail" or (self._fault == "blind" and self.flaw != "hides a loss"):
            return live.NO_END_POSITION
        if self._fault == "obstruct" and self.flaw == "trusts one machine" and self._target:
            end = self._travel if self._target == live.RIGHT else 0
            if abs(end - self._place) < 3 * _UNLOCK:
                self._place = end
        return {0: live.LEFT, self._travel: live.RIGHT}.get(self._place, live.NO_END_POSITION)

    def _report(self, telegram):
        if self._established:
            self._send(telegram)

    def _send(self, *telegrams):
        sender = "<b>&\x01" if self.flaw == "has another name" else self.name
        if self._baseline == 4:  # a position is followed by the degraded position
            telegrams = [f"{each} ff" if each in _POSITIONS else each for each in telegrams]
        with contextlib.suppress(OSError):
            for each in telegrams:
                self._link.sendall(live.framed(live.telegram(each, sender, "IXL1")))
