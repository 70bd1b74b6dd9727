"""Encodes and decodes telegrams, as far as the baselines agree on them (Eu.SCI-XX.PDI.52)."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple

from msgspec.structs import replace

from transport.sci.telegrams import (
    CdInitialisationRequest,
    CdMovePoint,
    CdVersionCheck,
    ContentError,
    FormalError,
    MsgInitialisationCompleted,
    MsgStartInitialisation,
    MsgVersionCheck,
    Side,
    Telegram,
)

PROTOCOL_TYPE = 0x40
IDENTIFIER_BYTES = 20
HEADER_BYTES = 43

ByteOrder = Literal["little", "big"]
Padding = Literal["underscore", "nul"]
PADDINGS: dict[Padding, bytes] = {"underscore": b"_", "nul": b"\0"}

_FIRST_GENERIC = 0x0021


class PayloadByte(NamedTuple):
    """One byte of a payload."""

    meaning: str
    values: Mapping[int, Any]


Layout = dict[type[Telegram], tuple[int, tuple[PayloadByte, ...]]]
"""The message type and the payload of each telegram."""


def from_one(meaning: str, *values: object) -> PayloadByte:
    """Return a field whose values have the codes 1, 2, 3 and so on."""
    return PayloadByte(meaning, dict(enumerate(values, 1)))


_VERSION = PayloadByte("version", {number: number for number in range(256)})

SHARED: Layout = {
    CdMovePoint: (0x0001, (from_one("commanded position", Side.RIGHT, Side.LEFT),)),
    CdInitialisationRequest: (0x0021, ()),
    MsgStartInitialisation: (0x0022, ()),
    MsgInitialisationCompleted: (0x0023, ()),
    CdVersionCheck: (0x0024, (_VERSION,)),
    MsgVersionCheck: (0x0025, (from_one("result", False, True), _VERSION)),
}


class Party(NamedTuple):
    """The two identifiers of one end."""

    operational: str
    technical: str
    """The identifier in the generic telegrams, which are those of the PDI connection."""


class _Addressing(NamedTuple):
    """The sender's and the receiver's identifiers, as a header holds them."""

    outgoing: bytes
    incoming: list[bytes]


def identifier(name: str, padding: Padding = "underscore") -> bytes:
    padded = name.encode("latin-1").ljust(IDENTIFIER_BYTES, PADDINGS[padding])
    if len(padded) > IDENTIFIER_BYTES:
        raise ValueError(f"{name!r} is longer than {IDENTIFIER_BYTES} characters")
    return padded


class Codec:
    """Encodes and decodes the telegrams of one end.

    Each point has its own, so baselines can be mixed.
    """

    LAYOUT: ClassVar[Layout]
    MAX_BYTES: ClassVar[int]
    MIN_FRAME_BYTES: ClassVar[int]
    """A stream that announces a shorter telegram has lost its framing."""
    ACCEPTED_PADDINGS: ClassVar[tuple[Padding, ...]]

    def __init__(
        self,
        own: Party | str,
        peer: Party | str,
        byte_order: ByteOrder = "little",
        padding: Padding = "underscore",
    ) -> None:
        own = Party(own, own) if isinstance(own, str) else own
        peer = Party(peer, peer) if isinstance(peer, str) else peer
        self._byte_order = byte_order
        self._headers: dict[type[Telegram], bytes] = {}
        self._kinds: dict[int, tuple[type[Telegram], list[bytes]]] = {}
        operational = self._addressing(own.operational, peer.operational, padding)
        technical = self._addressing(own.technical, peer.technical, padding)
        for kind, (code, _) in self.LAYOUT.items():
            outgoing, incoming = technical if code >= _FIRST_GENERIC else operational
            self._headers[kind] = bytes([PROTOCOL_TYPE]) + code.to_bytes(2, byte_order) + outgoing
            self._kinds[code] = kind, incoming

    def encode(self, telegram: Telegram) -> bytes:
        data = self._headers[kind := type(telegram)]
        for field, attribute in zip(self.LAYOUT[kind][1], kind.__match_args__, strict=False):
            value = getattr(telegram, attribute)
            data += bytes([next(code for code, each in field.values.items() if each == value)])
        if isinstance(telegram, MsgVersionCheck):
            data += bytes([len(telegram.checksum)]) + telegram.checksum
        return data

    def decode(self, data: bytes) -> Telegram:
        if not HEADER_BYTES <= len(data) <= self.MAX_BYTES:
            raise FormalError(f"{len(data)} bytes, outside {HEADER_BYTES} to {self.MAX_BYTES}")
        if data[0] != PROTOCOL_TYPE:
            raise FormalError(f"protocol type 0x{data[0]:02X} is not Point")
        code = int.from_bytes(data[1:3], self._byte_order)
        if code not in self._kinds:
            raise FormalError(f"unknown message type 0x{code:04X}")
        kind, accepted = self._kinds[code]
        fields = self.LAYOUT[kind][1]
        payload = data[HEADER_BYTES:]
        expected = len(fields)
        if kind is MsgVersionCheck:
            checksum_bytes = payload[2] if len(payload) > 2 else 0
            expected += 1 + checksum_bytes
        if len(payload) != expected:
            raise FormalError(f"type 0x{code:04X} has {len(payload)} payload bytes, not {expected}")
        if data[3:HEADER_BYTES] not in accepted:
            found = _describe_identifiers(data[3:HEADER_BYTES])
            raise ContentError(f"{found}, not {_describe_identifiers(accepted[0])}")
        telegram = kind(*map(_value, fields, payload))
        if isinstance(telegram, MsgVersionCheck) and (checksum := payload[3:]):
            if not telegram.matches:  # Eu.SCI-XX.PDI.92
                raise ContentError("a checksum comes with the result that the versions differ")
            return replace(telegram, checksum=checksum)
        return telegram

    def _addressing(self, own: str, peer: str, padding: Padding) -> _Addressing:
        """Return the identifiers as they are sent, and each way in which they may be received."""
        accepted = self.ACCEPTED_PADDINGS
        outgoing = identifier(own, padding) + identifier(peer, padding)
        incoming = [
            identifier(peer, one) + identifier(own, other) for one in accepted for other in accepted
        ]
        return _Addressing(outgoing, incoming)


def _value(field: PayloadByte, code: int) -> Any:
    if code not in field.values:
        raise ContentError(f"{field.meaning} 0x{code:02X} is out of range")
    return field.values[code]


def _describe_identifiers(identifiers: bytes) -> str:
    text = identifiers.decode("latin-1")
    sender = text[:IDENTIFIER_BYTES]
    receiver = text[IDENTIFIER_BYTES:]
    return f"from {sender.rstrip('_')!r} to {receiver.rstrip('_')!r}"
