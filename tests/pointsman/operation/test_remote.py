import threading

import pytest
import zmq

from pointsman.errors import OperationError
from pointsman.operation.remote import Call, Unreachable
from supervisor.node.requests import Done, Refusal, Reset
from tests.live import PATIENCE
from transport.bus.packing import pack


class Node:
    """Answers only what the test tells it to."""

    def __init__(self, context):
        self.context = context
        self.router = context.socket(zmq.ROUTER)
        self.router.rcvtimeo = int(PATIENCE * 1000)
        self.router.bind("inproc://node")
        self.dialled = []

    def dial(self):
        self.dialled.append(socket := self.context.socket(zmq.DEALER))
        socket.connect("inproc://node")
        return socket

    def receive(self):
        return self.router.recv_multipart()[0]

    def reply(self, route, reply):
        self.router.send_multipart([route, pack(reply)])


@pytest.fixture
def node():
    context = zmq.Context()
    yield Node(context)
    context.destroy(linger=0)


def test_a_call_that_is_ended_in_mid_request_is_closed_by_the_thread_that_asks(node):
    with Call("main", node.dial) as call:
        thread = threading.Thread(target=call.ask, args=(Reset("W1"),))
        thread.start()
        route = node.receive()
    (own,) = node.dialled
    was_open = not own._closed
    node.reply(route, Done())
    thread.join()
    assert (was_open, own.closed) == (True, True)


@pytest.mark.parametrize("first_reply", ["late", "lost"])
def test_each_request_gets_its_own_reply_after_one_has_timed_out(node, first_reply):
    def answer():
        first = node.receive()
        second = node.receive()
        if first_reply == "late":
            node.reply(first, Done())
        node.reply(second, Refusal("no such point"))
        node.reply(node.receive(), Done())

    with Call("main", node.dial) as call:
        node.dialled[0].rcvtimeo = 20
        with pytest.raises(Unreachable):
            call.ask(Reset("W1"))
        (thread := threading.Thread(target=answer)).start()
        try:
            with pytest.raises(OperationError, match="no such point"):
                call.ask(Reset("W2"))
            assert call.ask(Reset("W1")) == Done()
        finally:
            thread.join()
    assert all(socket.closed for socket in node.dialled)
