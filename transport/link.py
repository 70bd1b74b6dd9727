"""The link: the safe communication protocol below the telegrams."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from transport.sci.baseline3 import Baseline3
from transport.sci.baseline4 import Baseline4
from transport.sci.codec import Codec, Padding, Party
from transport.settings import NOT_A_KEY, Port, Range

CODECS: dict[int, type[Codec]] = {3: Baseline3, 4: Baseline4}


@dataclass(frozen=True, slots=True)
class LinkUp:
    peer: str


@dataclass(frozen=True, slots=True)
class LinkData:
    data: bytes


@dataclass(frozen=True, slots=True)
class LinkDown:
    reason: str


@dataclass(frozen=True, slots=True)
class LinkTrouble:
    """For the log. It changes nothing."""

    text: str


LinkEvent = LinkUp | LinkData | LinkDown | LinkTrouble


@dataclass(frozen=True, slots=True)
class CertificateStatus:
    """Of the certificates that a link's new connections get."""

    file: str
    identity: int
    """It changes with a renewal."""
    expires: float | None
    """When the first of them does, the CA's included, in seconds since 1970."""
    warnings: tuple[str, ...]
    refusal: str | None
    """Why the files on disk are not the ones in use. A warning says so too."""


class LinkError(Exception):
    """The link cannot be set up. The text names the address and the cause."""


class Link(ABC):
    """One end of a link. No call blocks, and `close` may come from any thread."""

    @abstractmethod
    def open(self) -> None:
        """Admit, or make, one connection. Needed again after each has ended."""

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
    def receive(self) -> LinkEvent | None: ...

    @abstractmethod
    def has_event(self) -> bool:
        """Whether an event is waiting that `descriptors` will not announce."""

    @abstractmethod
    def descriptors(self) -> list[tuple[int, int]]:
        """What to poll before the next `receive`, with ZeroMQ's event flags."""

    def successor(self) -> "Link":
        """As `close`, but the sockets go to a new end, which turns callers away until `open`.

        The addresses are never free in between, and no name is looked up. For a point's end only.
        """
        raise NotImplementedError

    def diagnosis(self) -> str | None:
        """What is being discarded, and the setting that is the likely cause."""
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
    """The point's. It bounds the length of a telegram."""
    folder: Path = field(default=Path(), compare=False, metadata=NOT_A_KEY)
    """That of the station file on this host, from which paths count."""

    @staticmethod
    def completed(table: dict[str, Any]) -> dict[str, Any]:
        """With the keys that others in it stand for."""
        return table

    @abstractmethod
    def ports(self) -> list[Port]:
        """What the point's end listens on."""

    def codec(self, own: Party, peer: Party) -> Codec:
        return CODECS[self.baseline](own, peer, padding=self.padding)

    def warnings(self) -> list[str]:
        if 1 <= self.pdi_version <= 254:  # Eu.SCI-XX.PDI.76
            return []
        problem = f"pdi_version is {self.pdi_version}, and EULYNX allows only 1 to 254"
        return [f"{problem}: another maker's interlocking may refuse it. Use the one that it has"]
