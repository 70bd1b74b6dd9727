"""The bytes of a datagram: a redundancy PDU that carries one safety PDU."""

import struct
from enum import IntEnum
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import astuple

from transport.rasta.codes import CHECK_CODE_BYTES, check_code
from transport.rasta.md4 import md4
from transport.rasta.settings import RastaSettings

MIN_DATAGRAM_BYTES = 36
MAX_DATAGRAM_BYTES = 1113

_OUTER = struct.Struct("<HHI")
_INNER = struct.Struct("<HH6I")
_IDS = struct.Struct("<12xII")


class Kind(IntEnum):
    CONN_REQ = 6200
    CONN_RESP = 6201
    RETR_REQ = 6212
    RETR_RESP = 6213
    DISC_REQ = 6216
    HB = 6220
    DATA = 6240
    RETR_DATA = 6241


_BODY_BYTES = {
    Kind.CONN_REQ: 14,
    Kind.CONN_RESP: 14,
    Kind.RETR_REQ: 0,
    Kind.RETR_RESP: 0,
    Kind.DISC_REQ: 4,
    Kind.HB: 0,
}
_KINDS = {kind.value: kind for kind in Kind}


class Pdu(Struct, frozen=True, gc=False):
    """A PDU of the safety layer.

    Its numbers have the standard's names: the sequence number `sn`, the confirmed sequence number
    `cs`, the timestamp `ts` and the confirmed timestamp `cts`.
    """

    kind: Kind
    receiver: int
    sender: int
    sn: int
    cs: int
    ts: int
    cts: int
    body: bytes = b""


class NumberedPdu(NamedTuple):
    number: int
    """The redundancy layer's sequence number."""
    pdu: Pdu


class Ids(NamedTuple):
    receiver: int
    sender: int


class Discard(Exception):
    """Raised for a datagram that is dropped. It changes nothing, and is not answered."""

    def __init__(self, counter: str, why: str = "") -> None:
        """Name the counter to raise and, if a setting may be the cause, say `why` for the log."""
        self.counter = counter
        self.why = why


def ids_of(datagram: bytes) -> Ids | None:
    """Return a datagram's RaSTA ids without checking its codes, or None if it is too short."""
    return Ids(*_IDS.unpack_from(datagram)) if len(datagram) >= _IDS.size else None


def pack_message(message: bytes) -> bytes:
    return len(message).to_bytes(2, "little") + message


def messages_of(body: bytes) -> list[bytes]:
    """Return the messages in the body of a Data PDU. Raises Discard if a length is wrong."""
    messages: list[bytes] = []
    while body or not messages:
        end = 2 + int.from_bytes(body[:2], "little")
        if not 2 < end <= len(body):
            raise Discard("malformed", "data with a wrong message length")
        messages.append(body[2:end])
        body = body[end:]
    return messages


def encode(number: int, pdu: Pdu, settings: RastaSettings) -> bytes:
    """Return the datagram for a PDU. `number` is the redundancy layer's sequence number."""
    length = _INNER.size + len(pdu.body) + settings.safety_code
    inner = _INNER.pack(length, *astuple(pdu)[:-1]) + pdu.body
    if settings.safety_code:
        inner += md4(inner, settings.md4_initial)[: settings.safety_code]
    total = _OUTER.size + length + CHECK_CODE_BYTES[settings.check_code]
    outer = _OUTER.pack(total, 0, number) + inner
    return outer + check_code(settings.check_code, outer)


def decode(datagram: bytes, settings: RastaSettings) -> NumberedPdu:
    """Check a datagram's lengths and codes, and return what it carries. Raises Discard."""
    if not MIN_DATAGRAM_BYTES <= len(datagram) <= MAX_DATAGRAM_BYTES:
        raise Discard("malformed", "datagrams that are too short or too long for RaSTA")
    total, _, number = _OUTER.unpack_from(datagram)
    length, code, receiver, sender, sn, cs, ts, cts = _INNER.unpack_from(datagram, _OUTER.size)
    end = _OUTER.size + length
    if total != len(datagram) or total - end not in (0, 2, 4) or code not in _KINDS:
        raise Discard("malformed", "datagrams that are cut short, damaged or not RaSTA")
    if datagram[end:] != check_code(settings.check_code, datagram[:end]):
        fitting = [o for o in CHECK_CODE_BYTES if datagram[end:] == check_code(o, datagram[:end])]
        cause = f'the peer uses check_code = "{fitting[0]}"' if fitting else "damaged on the way"
        raise Discard("bad_check_code", f"datagrams with a wrong check code: {cause}")
    kind = _KINDS[code]
    inner = datagram[_OUTER.size : end]
    signed = inner[: length - settings.safety_code]
    size = len(signed) - _INNER.size
    if size < 0 or size != _BODY_BYTES.get(kind, size):
        theirs = length - _INNER.size - _BODY_BYTES.get(kind, 0)
        if theirs not in (0, 8, 16):
            raise Discard("malformed", "PDUs of a wrong length")
        cause = f"the peer uses safety_code = {theirs}"
        raise Discard("bad_safety_code", f"PDUs with a safety code of another length: {cause}")
    if settings.safety_code and not md4(signed, settings.md4_initial).startswith(
        inner[len(signed) :]
    ):
        cause = "md4_initial differs, or they are damaged"
        raise Discard("bad_safety_code", f"PDUs with a wrong safety code: {cause}")
    body = signed[_INNER.size :]
    if kind not in _BODY_BYTES:
        messages_of(body)
    return NumberedPdu(number, Pdu(kind, receiver, sender, sn, cs, ts, cts, body))
