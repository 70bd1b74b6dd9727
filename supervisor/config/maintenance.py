"""The `[maintenance]` table."""

from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Annotated

from transport.settings import Address, Range, SettingError


@dataclass(frozen=True, kw_only=True)
class Wear:
    learn: Annotated[int, Range(1, 1000)] = 30
    """The throws to learn from, for each machine and direction."""
    load: float = 0.15
    time: float = 0.04
    """These two are the shares by which a throw may differ from the normal."""

    def __post_init__(self) -> None:
        for key in ("load", "time"):
            if not 0 < (share := getattr(self, key)) <= 1:
                problem = f"must be a share above 0 and up to 1, and is {share:g}"
                raise SettingError(key, f"{problem}. For 15%, write 0.15")


@dataclass(frozen=True, kw_only=True)
class Maintenance:
    node: str = ""
    """Filled in with the first node, if the file names none."""
    journal: bool = True
    journal_megabytes: Annotated[int, Range(1, 100_000)] = 100
    wear: Wear = Wear()
    web: Address | None = None
    web_hosts: tuple[str, ...] = ()
    """Names that browsers may use for the panel, besides addresses and `localhost`."""
    opcua: Address | None = None
    opcua_certificate: str = ""
    opcua_private_key: str = ""
    opcua_users: str = ""
    """These three name files on the maintenance node's host, as this file goes to every host."""
    opcua_trusted_clients: tuple[str, ...] = ()
    """Certificate files there. With none, any client may log in with a password."""
    opcua_nodeset: str = ""
    """EULYNX's generic nodeset, which is a file there too."""

    def __post_init__(self) -> None:
        files = {
            "opcua_certificate": self.opcua_certificate,
            "opcua_private_key": self.opcua_private_key,
            "opcua_users": self.opcua_users,
        }
        missing = [key for key, path in files.items() if not path]
        if missing and self.opcua is not None and not self.opcua.is_loopback:
            raise SettingError(
                "opcua",
                f"{self.opcua} is beyond loopback, which needs encryption and named users. "
                f'Add {", ".join(missing)}, or listen on "127.0.0.1:{self.opcua.port}"',
            )
        if 0 < len(missing) < len(files):
            raise SettingError(missing[0], f"is missing. Give all of {', '.join(files)}, or none")
        if missing and self.opcua_trusted_clients:
            raise SettingError("opcua_trusted_clients", f"needs {', '.join(missing)} too")
        if self.opcua_nodeset and self.opcua is None:
            raise SettingError("opcua_nodeset", 'needs opcua too, such as "127.0.0.1:4840"')
        files["opcua_nodeset"] = self.opcua_nodeset
        paths = [(key, path) for key, path in files.items() if path]
        for key, path in paths + [("opcua_trusted_clients", p) for p in self.opcua_trusted_clients]:
            if not (PurePosixPath(path).is_absolute() and path.isprintable()):
                raise SettingError(
                    key, 'must be the full path of a file, such as "/etc/pointsman/name"'
                )

    @property
    def is_wanted(self) -> bool:
        return self.journal or self.web is not None or self.opcua is not None
