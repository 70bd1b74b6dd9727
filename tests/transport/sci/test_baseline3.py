"""The bytes here are written out from the telegram table, and none comes from the codec."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from transport.sci.baseline3 import Baseline3
from transport.sci.telegrams import (
    CdInitialisationRequest,
    CdMovePoint,
    CdVersionCheck,
    ContentError,
    FormalError,
    MsgInitialisationCompleted,
    MsgPointPosition,
    MsgStartInitialisation,
    MsgTimeout,
    MsgVersionCheck,
    Position,
    Side,
    TelegramError,
)

DOWN = b"IXL1________________W1__________________"
UP = b"W1__________________IXL1________________"
POINT, INTERLOCKING = Baseline3("W1", "IXL1"), Baseline3("IXL1", "W1")


@pytest.mark.parametrize(
    ("telegram", "data"),
    [
        (CdVersionCheck(7), b"\x40\x24\x00" + DOWN + b"\x07"),
        (CdInitialisationRequest(), b"\x40\x21\x00" + DOWN),
        pytest.param(
            CdMovePoint(Side.RIGHT),
            b"\x40\x01\x00" + DOWN + b"\x01",
            marks=pytest.mark.meets("Eu.P.916"),
        ),
        (CdMovePoint(Side.LEFT), b"\x40\x01\x00" + DOWN + b"\x02"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else str(value),
)
def test_commands_are_spelt_as_specified(telegram, data):
    assert INTERLOCKING.encode(telegram) == data
    assert POINT.decode(data) == telegram


@pytest.mark.parametrize(
    ("telegram", "data"),
    [
        (MsgVersionCheck(False, 3), b"\x40\x25\x00" + UP + b"\x01\x03\x00"),
        (MsgVersionCheck(True, 1), b"\x40\x25\x00" + UP + b"\x02\x01\x00"),
        (MsgVersionCheck(True, 1, b"\xab\xcd"), b"\x40\x25\x00" + UP + b"\x02\x01\x02\xab\xcd"),
        (MsgStartInitialisation(), b"\x40\x22\x00" + UP),
        (MsgInitialisationCompleted(), b"\x40\x23\x00" + UP),
        pytest.param(
            MsgPointPosition(Position.RIGHT),
            b"\x40\x0b\x00" + UP + b"\x01",
            marks=pytest.mark.meets("Eu.P.922"),
        ),
        (MsgPointPosition(Position.LEFT), b"\x40\x0b\x00" + UP + b"\x02"),
        (MsgPointPosition(Position.NO_END_POSITION), b"\x40\x0b\x00" + UP + b"\x03"),
        (MsgPointPosition(Position.TRAILED), b"\x40\x0b\x00" + UP + b"\x04"),
        (MsgTimeout(), b"\x40\x0c\x00" + UP),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else str(value),
)
def test_messages_are_spelt_as_specified(telegram, data):
    assert POINT.encode(telegram) == data
    assert INTERLOCKING.decode(data) == telegram


def test_identifiers_are_latin_1_and_may_fill_their_field():
    data = Baseline3("Süd", "ABCDEFGHIJKLMNOPQRST").encode(MsgTimeout())
    assert data == b"\x40\x0c\x00S\xfcd_________________ABCDEFGHIJKLMNOPQRST"


def test_an_identifier_is_never_cut_short():
    with pytest.raises(ValueError, match="longer than 20"):
        Baseline3("W" * 21, "IXL1")


FORMAL = {
    "nothing": b"",
    "short header": b"\x40\x21\x00" + DOWN[:-1],
    "another protocol": b"\x30\x01\x00" + DOWN + b"\x01",
    "unknown type": b"\x40\x99\x00" + DOWN,
    "high byte first": b"\x40\x00\x01" + DOWN + b"\x01",
    "no payload": b"\x40\x01\x00" + DOWN,
    "spare payload": b"\x40\x01\x00" + DOWN + b"\x01\x01",
    "short checksum": b"\x40\x25\x00" + DOWN + b"\x02\x01\x02\xab",
    "129 bytes": b"\x40\x25\x00" + DOWN + b"\x02\x01\x53" + bytes(0x53),
}
CONTENT = {
    "side 0": b"\x40\x01\x00" + DOWN + b"\x00",
    "side 3": b"\x40\x01\x00" + DOWN + b"\x03",
    "position 5": b"\x40\x0b\x00" + DOWN + b"\x05",
    "result 3": b"\x40\x25\x00" + DOWN + b"\x03\x01\x00",
    "another sender": b"\x40\x21\x00IXL2________________W1__________________",
    "another receiver": b"\x40\x21\x00IXL1________________W11_________________",
    "padded with spaces": b"\x40\x21\x00" + DOWN.replace(b"_", b" "),
    "reflected": b"\x40\x21\x00" + UP,
}


@pytest.mark.parametrize("case", FORMAL)
def test_a_wrong_type_or_length_is_a_formal_error(case):
    with pytest.raises(FormalError):
        POINT.decode(FORMAL[case])


@pytest.mark.parametrize("case", CONTENT)
def test_a_wrong_value_or_identifier_is_a_content_error(case):
    with pytest.raises(ContentError):
        POINT.decode(CONTENT[case])


# Random bytes alone would never get past the header.
plausible = st.builds(
    lambda code, payload: bytes([0x40, code, 0]) + DOWN + bytes(payload),
    st.sampled_from([0x01, 0x0B, 0x0C, 0x21, 0x22, 0x23, 0x24, 0x25]),
    st.lists(st.integers(0, 5), max_size=5),
)


@given(st.binary(max_size=140) | plausible)
def test_any_bytes_are_exactly_one_telegram_or_our_own_error(data):
    try:
        telegram = POINT.decode(data)
    except TelegramError as error:
        complaint = str(error)
    else:
        assert INTERLOCKING.encode(telegram) == data
        return
    assert complaint.startswith(("formal error: ", "content error: "))


@given(st.builds(MsgVersionCheck, st.just(True), st.integers(0, 255), st.binary(max_size=82)))
def test_any_version_and_checksum_survive_the_trip(telegram):
    assert INTERLOCKING.decode(POINT.encode(telegram)) == telegram
