"""The redundancy layer's check codes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

MASK = 0xFFFFFFFF

CHECK_CODE_BYTES = {"a": 0, "b": 4, "c": 4, "d": 2, "e": 2}


class _Crc(NamedTuple):
    polynomial: int
    is_reflected: bool
    initial_and_final_xor: int


_CRCS = {
    "b": _Crc(0xEE5B42FD, False, 0),
    "c": _Crc(0x1EDC6F41, True, MASK),
    "d": _Crc(0x1021, True, 0),
    "e": _Crc(0x8005, True, 0),
}


def check_code(option: str, data: bytes) -> bytes:
    size = CHECK_CODE_BYTES[option]
    return _crc(option)(data).to_bytes(size, "little") if size else b""


def load_check_codes() -> None:
    """Import the CRC library now, so that a damaged datagram never makes us wait for the disk."""
    for option in _CRCS:
        _crc(option)


@functools.cache
def _crc(option: str) -> Callable[[bytes], int]:
    import anycrc

    polynomial, reflected, xor = _CRCS[option]
    crc = anycrc.CRC(8 * CHECK_CODE_BYTES[option], polynomial, xor, reflected, reflected, xor)
    calculate: Callable[[bytes], int] = crc.calc
    return calculate
