"""Decides what a node's log says of its links' certificates."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

from actors.core import Note, Topic
from transport.durations import SECOND
from transport.link import CertificateStatus

_REPEAT_AFTER = 24 * 3600 * SECOND


class CertificateLog:
    """Points that share their files get one line. A warning is repeated daily while it holds."""

    def __init__(self) -> None:
        self._identities: dict[str, int] = {}
        self._warned_at: dict[str, int] = {}

    def notes(self, statuses: Mapping[str, CertificateStatus], now: int) -> Iterator[Note]:
        """Take the status of each point that has TLS."""
        identities = {}
        renewed = {}
        warnings: dict[str, None] = {}
        for point, status in statuses.items():
            identities[point] = status.identity
            if self._identities.get(point, status.identity) != status.identity:
                renewed[status.file] = status.expires
            warnings |= dict.fromkeys(status.warnings)
        self._identities = identities
        for file, expires in renewed.items():
            until = f", valid until {datetime.fromtimestamp(expires, UTC):%F}" if expires else ""
            yield Note(Topic.STATE, f"new TLS connections use the renewed files of {file}{until}")
        self._warned_at = {
            text: at
            for text, at in self._warned_at.items()
            if text in warnings and now < at + _REPEAT_AFTER
        }
        for text in warnings:
            if text not in self._warned_at:
                self._warned_at[text] = now
                yield Note(Topic.FAULT, text)
