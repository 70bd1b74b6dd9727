"""The keys of the `rasta` link."""

import re
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import PurePath
from typing import Annotated, Any, Literal

from transport.link import CODECS, LinkSettings
from transport.sci.codec import Codec, Party
from transport.settings import NOT_SAFETY, Address, Port, Range, Seconds, SettingError

Word = Annotated[int, Range(0, 0xFFFFFFFF)]
CheckCode = Literal["a", "b", "c", "d", "e"]

STANDARD_MD4 = (0x67452301, 0xEFCDAB89, 0x98BADCFE, 0x10325476)


Profile = Literal["backwards-compatibility", "reduced-heartbeat", "fast-timeout"]

_PROFILES = {  # Eu.SCI.224
    "backwards-compatibility": {"t_max": 1.8, "t_h": 0.3, "t_seq": 0.1},
    "reduced-heartbeat": {"t_max": 1.8, "t_h": 0.6, "t_seq": 0.05},
    "fast-timeout": {"t_max": 1.0, "t_h": 0.3, "t_seq": 0.05},
}
_TCP_RETRANSMISSION = 0.2


class Pace(Enum):
    """How soon a client tries again."""

    STANDARD = auto()
    """After 1.1 times t_max (Eu.SCI.44)."""
    QUICK_AT_FIRST = auto()
    """For a tool, whose user waits for its first connection."""
    QUICK = auto()
    """For a test bed, where that is harder on the point."""


@dataclass(frozen=True, kw_only=True)
class Channel:
    listen: Address | None = None
    peer: Address | None = None


@dataclass(frozen=True, kw_only=True)
class Tls:
    certificate: str
    private_key: str
    ca: str
    peer_name: str = ""
    interlocking_certificate: str = ""
    interlocking_private_key: str = ""
    """These two are for our own test interlocking."""

    def __post_init__(self) -> None:
        for key in ("certificate", "private_key", "ca"):
            if not PurePath(getattr(self, key)).name:
                raise SettingError(key, 'must be the path of a file, such as "tls/point.pem"')
        for key, text in vars(self).items():
            if not text.isprintable():
                raise SettingError(key, r"has a control character. Write a backslash as \\ or /")

    def mirrored(self) -> "Tls":
        """Return the files of the test interlocking's end."""
        beside = PurePath(self.ca).with_name
        return Tls(
            certificate=self.interlocking_certificate or str(beside("interlocking.pem")),
            private_key=self.interlocking_private_key or str(beside("interlocking.key")),
            ca=self.ca,
        )


@dataclass(frozen=True, kw_only=True)
class RastaSettings(LinkSettings):
    id: Word
    peer_id: Word
    channels: Annotated[tuple[Channel, ...], NOT_SAFETY]
    transport: Literal["udp", "tls", "tcp"] = "udp"
    tls: Annotated[Tls | None, NOT_SAFETY] = None
    profile: Annotated[Profile | None, NOT_SAFETY] = None
    """A set of defaults for the timers. The CSS has the times themselves."""
    dscp: Annotated[int, Range(0, 63), NOT_SAFETY] = 0  # Eu.PoS.1164
    role: Literal["auto", "client", "server"] = "auto"
    check_code: CheckCode = "a"
    safety_code: Literal[0, 8, 16] = 8
    md4_initial: tuple[Word, ...] = STANDARD_MD4
    t_max: Annotated[float, Seconds(0.1, 60)] = 1.8
    t_h: Annotated[float, Seconds(0.01, 30)] = 0.3
    t_seq: Annotated[float, Seconds(0.001, 10)] = 0.1
    n_sendmax: Annotated[int, Range(2, 100)] = 20
    mwa: Annotated[int, Range(1, 99)] = 10
    n_defer: Annotated[int, Range(1, 100)] = 4
    min_version: Annotated[int, Range(0, 303)] = 303
    byte_order: Literal["little", "big"] = "little"
    """The byte order of the SCI message type."""

    @staticmethod
    def completed(table: dict[str, Any]) -> dict[str, Any]:
        name = re.sub(r"[\s_]+", "-", str(table.get("profile")).strip().lower())
        return _PROFILES[name] | table | {"profile": name} if name in _PROFILES else table

    def __post_init__(self) -> None:
        addresses = [each.listen for each in self.channels if each.listen]
        addresses += [each.peer for each in self.channels if each.peer in addresses]
        is_udp = self.transport == "udp"
        who = "UDP" if is_udp else f"a RaSTA {'server' if self.is_server else 'client'}"
        rules = (
            ("peer_id", self.id != self.peer_id, "is the same as id. The two ends must differ"),
            ("channels", len(self.channels) in (1, 2), "must list one or two channels"),
            (
                "channels",
                all(each.listen for each in self.channels) or not (is_udp or self.is_server),
                f"`listen` is missing, and {who} needs it in each channel",
            ),
            (
                "channels",
                all(each.peer for each in self.channels) or (self.is_server and not is_udp),
                f"`peer` is missing, and {who} needs it in each channel",
            ),
            (
                "tls",
                self.tls is not None or self.transport != "tls",
                "is missing. Add it, as a table with the keys certificate, private_key and ca",
            ),
            (
                "tls",
                self.tls is None or self.transport == "tls",
                'would protect nothing. Add transport = "tls", or remove it',
            ),
            ("channels", len({*addresses}) == len(addresses), "an address is used twice"),
            (
                "channels",
                not any(each.peer and each.peer.is_wildcard for each in self.channels),
                "a peer must be the address of one host",
            ),
            ("md4_initial", len(self.md4_initial) == 4, "must list the four words A, B, C and D"),
            (
                "t_max",
                self.t_max > 2 * self.t_h,
                f"must exceed twice t_h ({self.t_h:g} s), or an idle connection times out",
            ),
            ("t_seq", self.t_seq < self.t_max, f"must be less than t_max ({self.t_max:g} s)"),
            (
                "mwa",
                self.mwa < self.n_sendmax,
                f"must be less than n_sendmax ({self.n_sendmax}), or the peer waits in vain",
            ),
        )
        for key, holds, problem in rules:
            if not holds:
                raise SettingError(key, problem)

    @property
    def is_server(self) -> bool:
        return self.id > self.peer_id if self.role == "auto" else self.role == "server"

    def mirrored(self) -> "RastaSettings":
        """Return the settings of the other end of this link."""
        channels = tuple(
            Channel(listen=c.peer, peer=c.listen and c.listen.reachable()) for c in self.channels
        )
        role: Literal["client", "server"] = "client" if self.is_server else "server"
        tls = self.tls and self.tls.mirrored()
        return replace(
            self, id=self.peer_id, peer_id=self.id, channels=channels, role=role, tls=tls
        )

    def ports(self) -> list[Port]:
        protocol, share = ("UDP", self.id) if self.transport == "udp" else ("TCP", None)
        return [Port("channels", protocol, c.listen, share) for c in self.channels if c.listen]

    def codec(self, own: Party, peer: Party) -> Codec:
        return CODECS[self.baseline](own, peer, self.byte_order, self.padding)

    def warnings(self) -> list[str]:
        if self.transport == "udp":  # Eu.SCI.247, 240, with no time for the way
            rule = "3 t_h + t_seq"
            least = 3 * self.t_h + self.t_seq
        else:
            rule = "2 t_h + a retransmission of TCP"
            least = 2 * self.t_h + _TCP_RETRANSMISSION
        doubts = {
            "safety_code is 0, so a damaged telegram may be obeyed": not self.safety_code,
            "RaSTA has one channel, and Eu.Doc.92 asks for two: one fault of the network ends the "
            "connection. Add a second": len(self.channels) == 1,
            f"t_max is {self.t_max:g} s, and Eu.Doc.92 asks for more than {rule}, which is "
            f"{least:g} s, and the delays of the network: a healthy link may time out. Lengthen "
            "t_max": self.t_max <= round(least, 6),
            "id is lower than peer_id, so the point is RaSTA's client, and in EULYNX the "
            'interlocking calls: the two may never connect. Check the ids, or set role = "client" '
            "if that is meant": self.role == "auto" and not self.is_server,
        }
        return super().warnings() + [text for text, holds in doubts.items() if holds]

    def __str__(self) -> str:
        role = "server" if self.is_server else "client"
        if self.transport == "udp":
            return (
                f"rasta {role} 0x{self.id:X} at {', '.join(str(c.listen) for c in self.channels)}"
            )
        places = ", ".join(str(c.listen if self.is_server else c.peer) for c in self.channels)
        word = "at" if self.is_server else "of"
        return f"rasta {self.transport} {role} 0x{self.id:X} {word} {places}"
