"""One RaSTA channel, relayed through the impaired medium, with the monitor at the point's side."""

import asyncio
import contextlib
from collections import deque
from typing import Any

from pointsman.interlocking.core import Closed
from pointsman.lab.chaos.layout import ChannelAddresses
from pointsman.lab.chaos.signaller import LiveSignaller
from pointsman.lab.testbed.medium import Medium
from supervisor.config.model import PointConfig
from transport.rasta.pdu import Discard, Kind, Pdu, decode, messages_of
from transport.rasta.settings import RastaSettings


class Listener:
    """Shows the monitor the telegrams of a point as they leave it.

    The rules ask when the point sent a telegram, and not when a lossy link delivered it.
    """

    def __init__(self, point: PointConfig, signaller: LiveSignaller) -> None:
        assert isinstance(point.sci, RastaSettings)
        self._settings = point.sci
        self._codec = point.codec(of_interlocking=True)
        self._signaller = signaller
        self._recent: deque[bytes] = deque(maxlen=256)

    def hear(self, datagram: bytes) -> None:
        """Take a datagram that the point has sent on any channel."""
        if datagram not in self._recent:
            self._recent.append(datagram)
            with contextlib.suppress(Discard):
                self._follow(decode(datagram, self._settings)[1])

    def _follow(self, pdu: Pdu) -> None:
        if pdu.kind in (Kind.CONN_REQ, Kind.CONN_RESP):
            self._signaller.is_linked = True
        elif pdu.kind is Kind.DISC_REQ:
            self._signaller.witness(Closed("DiscReq"))
        elif pdu.kind is Kind.DATA and self._signaller.is_linked:
            for message in messages_of(pdu.body):
                self._signaller.overhear(self._codec.decode(message))


class Tap(asyncio.DatagramProtocol):
    def __init__(
        self, channel: int, span: ChannelAddresses, medium: Medium, listener: Listener
    ) -> None:
        self._channel = channel
        self._span = span
        self._medium = medium
        self._listener = listener

    def connection_made(self, transport: Any) -> None:
        self._transport: asyncio.DatagramTransport = transport

    def datagram_received(self, data: bytes, addr: Any) -> None:
        if from_point := addr == self._span.point:
            self._listener.hear(data)
        target = self._span.interlocking if from_point else self._span.point
        self._medium.carry(self._channel, data, lambda data: self._send(data, target))

    def _send(self, data: bytes, target: Any) -> None:
        if not self._transport.is_closing():
            self._transport.sendto(data, target)
