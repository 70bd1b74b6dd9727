"""The keys of the `rasta` link."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

from transport.link import CODECS, LinkSettings
from transport.sci.codec import Codec, Party
from transport.settings import NOT_SAFETY, Address, Port, Range, Seconds, SettingError

Word = Annotated[int, Range(0, 0xFFFFFFFF)]
CheckCode = Literal["a", "b", "c", "d", "e"]

STANDARD_MD4 = (0x67452301, 0xEFCDAB89, 0x98BADCFE, 0x10325476)


@dataclass(frozen=True, kw_only=True)
class Channel:
    listen: Address
    peer: Address


@dataclass(frozen=True, kw_only=True)
class RastaSettings(LinkSettings):
    id: Word
    peer_id: Word
    channels: Annotated[tuple[Channel, ...], NOT_SAFETY]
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
    """Of the SCI message type."""

    def __post_init__(self) -> None:
        addresses = [each.listen for each in self.channels]
        addresses += [each.peer for each in self.channels if each.peer in addresses]
        rules = (
            ("peer_id", self.id != self.peer_id, "is the same as id. The two ends must differ"),
            ("channels", len(self.channels) in (1, 2), "must list one or two channels"),
            ("channels", len({*addresses}) == len(addresses), "an address is used twice"),
            (
                "channels",
                not any(each.peer.is_wildcard for each in self.channels),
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
        """The other end's settings."""
        channels = tuple(Channel(listen=c.peer, peer=c.listen.reachable()) for c in self.channels)
        role: Literal["client", "server"] = "client" if self.is_server else "server"
        return replace(self, id=self.peer_id, peer_id=self.id, channels=channels, role=role)

    def ports(self) -> list[Port]:
        return [Port("channels", "UDP", each.listen, share=self.id) for each in self.channels]

    def codec(self, own: Party, peer: Party) -> Codec:
        return CODECS[self.baseline](own, peer, self.byte_order, self.padding)

    def warnings(self) -> list[str]:
        unprotected = ["safety_code is 0, so a damaged telegram may be obeyed"]
        return super().warnings() + unprotected * (not self.safety_code)

    def __str__(self) -> str:
        role = "server" if self.is_server else "client"
        return f"rasta {role} 0x{self.id:X} at {', '.join(str(c.listen) for c in self.channels)}"
