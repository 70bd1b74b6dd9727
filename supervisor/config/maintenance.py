"""The `[maintenance]` table."""

from dataclasses import dataclass
from typing import Annotated

from transport.settings import Address, Range


@dataclass(frozen=True, kw_only=True)
class Maintenance:
    node: str = ""
    """Filled in with the first node, if the file names none."""
    journal: bool = True
    journal_megabytes: Annotated[int, Range(1, 100_000)] = 100
    web: Address | None = None
    web_hosts: tuple[str, ...] = ()
    """Names that browsers may use for the panel, besides addresses and `localhost`."""
    opcua: Address | None = None

    @property
    def is_wanted(self) -> bool:
        return self.journal or self.web is not None or self.opcua is not None
