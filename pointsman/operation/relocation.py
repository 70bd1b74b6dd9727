"""Moves a station to free loopback ports. The addresses of its I/O modules stay as they are."""

from pathlib import Path
from typing import Any

import tomli_w

from supervisor.config.defaults import full_tables
from supervisor.config.reading import convert
from transport.settings import Address
from transport.sockets import free_address


class Relocation:
    """Replaces addresses with free ones, the same way in every version of a station file."""

    def __init__(self) -> None:
        self._moved: dict[Address, Address] = {}

    def of(self, text: str, folder: Path) -> str:
        """Return a valid station file's text, moved. Its relative paths start from `folder`."""
        tables = full_tables(text)
        for node in tables.get("nodes", {}).values():
            self._move(node, "address")
        self._move(tables.get("maintenance", {}), "web", "opcua")
        for point in tables["points"].values():
            sci = point["sci"]
            for table in (sci, *sci.get("channels", ())):
                self._move(table, "listen", "peer", "connect")
            for key, path in (tls := sci.get("tls", {})).items():
                if path and key != "peer_name":
                    tls[key] = str(folder / path.strip())
        return tomli_w.dumps(tables)

    def _move(self, table: dict[str, Any], *keys: str) -> None:
        for key in filter(table.__contains__, keys):
            old = convert(Address, table[key], (key,))
            if old not in self._moved:
                self._moved[old] = free_address()
            table[key] = str(self._moved[old])
