"""The bus inside one node. Each message is two frames: its receiver's address, and its bytes."""

import itertools
import threading
from typing import NamedTuple, Protocol

import zmq

_MORE = int(zmq.SNDMORE)


class Mail(NamedTuple):
    address: bytes
    data: bytes


class Mailbox(Protocol):
    """A queue of messages. Any thread may post, and one reads. The senders limit its length."""

    waiting: int
    """How many messages have been posted and not yet received."""

    def post(self, address: bytes, data: bytes) -> None:
        """Send without blocking. After `close` the message is dropped."""

    def receive(self) -> Mail:
        """Return a waiting message. Those for one address come in the order of posting."""

    def close(self) -> None: ...


class ZmqMailbox:
    """A mailbox on two ZeroMQ sockets. They are not thread-safe, so senders take a lock."""

    _numbers = itertools.count()

    def __init__(self, context: "zmq.Context[zmq.Socket[bytes]]") -> None:
        endpoint = f"inproc://mailbox-{next(self._numbers)}"
        self._lock = threading.Lock()
        self._receiver = context.socket(zmq.PULL)
        try:
            self._sender = context.socket(zmq.PUSH)
        except zmq.ZMQError:
            self._receiver.close(linger=0)
            raise
        self._receiver.rcvhwm = 0
        self._sender.sndhwm = 0
        self._receiver.bind(endpoint)
        self._sender.connect(endpoint)
        self._is_open = True
        self.waiting = 0

    def post(self, address: bytes, data: bytes) -> None:
        with self._lock:
            if self._is_open:
                self._sender.send(address, _MORE)
                self._sender.send(data)
                self.waiting += 1

    def receive(self) -> Mail:
        with self._lock:
            self.waiting -= 1
        return Mail(self._receiver.recv(), self._receiver.recv())

    def close(self) -> None:
        with self._lock:
            self._sender.close(linger=0)
            self._receiver.close(linger=0)
            self._is_open = False
