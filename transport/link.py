"""The link: the safe communication protocol below the telegrams."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Struct

from transport.sci.baseline3 import Baseline3
from transport.sci.baseline4 import Baseline4
from transport.sci.codec import Codec, Padding, Party
from transport.settings import NOT_A_KEY, Port, Range

CODECS: dict[int, type[Codec]] = {3: Baseline3, 4: Baseline4}


class LinkUp(Struct, frozen=True):
    peer: str


class LinkData(Struct, frozen=True):
    data: bytes


class LinkDown(Struct, frozen=True):
    reason: str


class LinkTrouble(Struct, frozen=True):
    """A problem of the link that is worth logging. The connection goes on."""

    text: str


LinkEvent = LinkUp | LinkData | LinkDown | LinkTrouble


@dataclass(frozen=True, slots=True)
class CertificateStatus:
    """The state of the certificates that a link uses for new connections."""

    file: str
    identity: int
    """It changes with a renewal."""
    expires: float | None
    """When the first of them expires, the CA's included, in seconds since 1970."""
    warnings: tuple[str, ...]
    refusal: str | None
    """Why the files on disk are not the ones in use. A warning says so too."""


class PollItem(NamedTuple):
    descriptor: int
    events: int
    """`READABLE` or `WRITABLE` of `transport.threads`."""


class LinkError(Exception):
    """The link cannot be set up. The text names the address and the cause."""


class Link(ABC):
    """One end of a link. No call blocks, and `close` may come from any thread."""

    @abstractmethod
    def open(self) -> None:
        """Accept or make one connection. Call it again after each connection has ended."""

    @abstractmethod
    def end(self) -> None:
        """End the connection. No event of it is delivered afterwards."""

    @abstractmethod
    def refuse(self) -> None:
        """End the connection, and turn callers away until `open`."""

    @abstractmethod
    def close(self) -> None:
        """End the connection and free the sockets. Every later call does nothing."""

    @abstractmethod
    def send(self, data: bytes) -> None:
        """Send one telegram. If that fails, the connection ends with a `LinkDown`."""

    @abstractmethod
    def receive(self) -> LinkEvent | None:
        """Return the next event, or None if there is none yet."""

    @abstractmethod
    def has_event(self) -> bool:
        """True if an event is waiting that `descriptors` will not announce."""

    @abstractmethod
    def descriptors(self) -> list[PollItem]:
        """Return what to poll before the next `receive`."""

    def successor(self) -> "Link":
        """Close this end, and return a new one that takes over its sockets.

        For a point's end only. The new end turns callers away until `open`. The addresses are never
        free in between, and no name is looked up.
        """
        raise NotImplementedError

    def diagnosis(self) -> str | None:
        """Return what has lately gone wrong and the setting that is its likely cause, or None."""
        return None

    def counters(self) -> dict[str, int]:
        return {}

    def certificates(self) -> CertificateStatus | None:
        return None


@dataclass(frozen=True, kw_only=True)
class LinkSettings(ABC):
    """A point's `sci` table. Each kind of link adds its keys."""

    pdi_version: Annotated[int, Range(0, 255)] = 1
    checksum: bool = False
    padding: Padding = "underscore"
    maintenance_pause: Annotated[int, Range(1, 30)] = 10  # Eu.Gen.4261
    baseline: Literal[3, 4] = field(default=3, metadata=NOT_A_KEY)
    """The point's baseline, which limits the length of a telegram."""
    folder: Path = field(default=Path(), compare=False, metadata=NOT_A_KEY)
    """The folder of this host's station file, from which relative paths start."""

    @staticmethod
    def completed(table: dict[str, Any]) -> dict[str, Any]:
        """Return the table with the keys that a shorthand in it, such as `profile`, stands for."""
        return table

    @abstractmethod
    def ports(self) -> list[Port]:
        """Return the ports that the point's end listens on."""

    def codec(self, own: Party, peer: Party) -> Codec:
        return CODECS[self.baseline](own, peer, padding=self.padding)

    def warnings(self) -> list[str]:
        if 1 <= self.pdi_version <= 254:  # Eu.SCI-XX.PDI.76
            return []
        problem = f"pdi_version is {self.pdi_version}, and EULYNX allows only 1 to 254"
        return [f"{problem}: another maker's interlocking may refuse it. Use the one that it has"]
