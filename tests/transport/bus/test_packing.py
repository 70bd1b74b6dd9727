import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from actors.messages import Envelope, Order
from supervisor.node.requests import Kill, Request
from supervisor.supervision.peer_messages import PeerFrame, Plan
from transport.bus.packing import MAX_BYTES, Malformed, Unpacker, pack
from transport.sci.telegrams import Side

ORDER = Envelope("W1/supervisor", "W1/PM1", 1, 2, 3, 4, Order(5, Side.LEFT, 6, True))
MESSAGES = [
    ORDER,
    PeerFrame(1, 2, 3, 4, 5, 6, ORDER),
    PeerFrame(1, 2, 3, 4, 5, 6, Plan("W1", 6, 7, 8, b"\x00\xff", b"")),
    Kill("W1/est", hang=True),
]
unpack = Unpacker(Envelope | PeerFrame | Request)


def is_message_or_refused(data):
    try:
        message = unpack(data)
    except Malformed:
        return True
    return unpack(pack(message)) == message


@pytest.mark.parametrize("message", MESSAGES, ids=lambda message: type(message).__name__)
def test_a_message_survives_the_trip(message):
    assert unpack(pack(message)) == message


def test_a_message_is_plain_msgpack_behind_its_version():
    assert pack(Kill("W1/est", hang=True)) == b"\x92\x03\x93\xa4Kill\xa6W1/est\xc3"


def test_another_version_is_refused_by_number():
    with pytest.raises(Malformed, match="version 1, and this is version 3"):
        unpack(msgpack.packb([1, ["Kill", "W1/est", True]]))


REFUSED = {
    "nothing": b"",
    "no version": msgpack.packb(["Kill", "W1/est", True]),
    "true for a version": msgpack.packb([True, ["Kill", "W1/est", True]]),
    "unknown message": msgpack.packb([2, ["Explode"]]),
    "missing field": msgpack.packb([2, ["Kill", "W1/est"]]),
    "spare field": msgpack.packb([2, ["Kill", "W1/est", True, 0]]),
    "wrong type": msgpack.packb([2, ["Kill", 7, True]]),
    "NaN for a time": msgpack.packb([2, ["Envelope", "a", "b", 1, 1, 1, float("nan"), ["Wake"]]]),
    "bytes after the end": pack(ORDER) + b"\x00",
    "deep nesting": b"\x92\x03" + b"\x91" * 5000 + b"\x00",
    "a huge array": b"\x92\x03\xdd\xff\xff\xff\xff",
    "too long": msgpack.packb([2, ["Reset", "W" * MAX_BYTES]]),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_not_a_message_is_refused(case):
    with pytest.raises(Malformed):
        unpack(REFUSED[case])


@given(st.binary(max_size=64), st.sampled_from([b"", b"\x92\x03"]))
def test_any_bytes_are_a_message_or_our_own_error(data, opening):
    assert is_message_or_refused(opening + data)


@given(st.sampled_from(MESSAGES), st.integers(0, 200), st.integers(0, 3), st.binary(max_size=3))
def test_any_damaged_message_is_a_message_or_our_own_error(message, place, lost, gained):
    data = pack(message)
    place %= len(data)
    assert is_message_or_refused(data[:place] + gained + data[place + lost :])


values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.binary(max_size=4)
    | st.sampled_from(["Order", "Wake", "left", "obstruct", msgpack.Timestamp(2**62)]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.just("type"), inner),
    max_leaves=4,
)


@given(st.sampled_from(MESSAGES), st.integers(0, 7), values)
def test_any_value_in_any_field_is_a_message_or_our_own_error(message, place, value):
    version, fields = msgpack.unpackb(pack(message))
    fields[place % len(fields)] = value
    assert is_message_or_refused(msgpack.packb([version, fields]))
