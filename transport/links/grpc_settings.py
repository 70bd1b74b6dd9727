"""The keys of the `grpc` link."""

from dataclasses import dataclass
from typing import Annotated

from transport.link import LinkSettings
from transport.settings import NOT_SAFETY, Address, Port, Range, SettingError


@dataclass(frozen=True, kw_only=True)
class GrpcSettings(LinkSettings):
    connect: Annotated[Address, NOT_SAFETY]
    id: Annotated[int, Range(0, 0xFFFFFFFF)]

    def __post_init__(self) -> None:
        if self.connect.is_wildcard:
            raise SettingError("connect", "must be the address of one host")

    def ports(self) -> list[Port]:
        return []

    def __str__(self) -> str:
        return f"grpc client {self.id} of {self.connect}"
