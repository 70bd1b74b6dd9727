import threading

import pytest
import zmq

from pointsman.errors import OperationError
from pointsman.operation.remote import Call, Unreachable
from supervisor.node.requests import Done, Refusal, Reset
from transport.bus.packing import pack


def test_a_call_that_is_ended_in_mid_request_is_closed_by_the_thread_that_asks():
    with zmq.Context() as context, context.socket(zmq.PAIR) as node:
        node.bind("inproc://node")
        (own := context.socket(zmq.PAIR)).connect("inproc://node")
        with Call("main", own) as call:
            thread = threading.Thread(target=call.ask, args=(Reset("W1"),))
            thread.start()
            node.recv()
        was_open = not own._closed
        node.send(pack(Done()))
        thread.join()
        assert (was_open, own.closed) == (True, True)


def test_a_late_reply_is_not_taken_for_the_answer_to_the_next_request():
    with zmq.Context() as context, context.socket(zmq.PAIR) as node:
        node.bind("inproc://node")
        (own := context.socket(zmq.PAIR)).connect("inproc://node")
        with Call("main", own) as call:
            own.rcvtimeo = 20
            with pytest.raises(Unreachable):
                call.ask(Reset("W1"))
            for reply in (Done(), Refusal("no such point"), Done()):
                node.send(pack(reply))
            with pytest.raises(OperationError, match="no such point"):
                call.ask(Reset("W2"))
            assert call.ask(Reset("W1")) == Done()
