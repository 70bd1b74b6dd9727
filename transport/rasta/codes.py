"""The safety code (MD4 with configurable starting words) and the redundancy layer's check codes."""

import functools
import struct
from collections.abc import Callable, Sequence

MASK = 0xFFFFFFFF

CHECK_CODE_BYTES = {"a": 0, "b": 4, "c": 4, "d": 2, "e": 2}

# Polynomial, reflected, and the initial and final XOR.
_CRCS = {
    "b": (0xEE5B42FD, False, 0),
    "c": (0x1EDC6F41, True, MASK),
    "d": (0x1021, True, 0),
    "e": (0x8005, True, 0),
}


def check_code(option: str, data: bytes) -> bytes:
    size = CHECK_CODE_BYTES[option]
    return _crc(option)(data).to_bytes(size, "little") if size else b""


@functools.cache
def _crc(option: str) -> Callable[[bytes], int]:
    import anycrc

    polynomial, reflected, ones = _CRCS[option]
    crc = anycrc.CRC(8 * CHECK_CODE_BYTES[option], polynomial, ones, reflected, reflected, ones)
    calculate: Callable[[bytes], int] = crc.calc
    return calculate


def md4(data: bytes, initial: Sequence[int]) -> bytes:
    """RFC 1320. No maintained library takes other starting words.

    Bits above 32 are masked off before each rotation and at the end, and do no harm in between.
    """
    padded = data + b"\x80" + bytes((55 - len(data)) % 64) + struct.pack("<Q", 8 * len(data))
    state = initial
    for x in struct.iter_unpack("<16I", padded):
        a, b, c, d = state
        for i in (0, 4, 8, 12):
            a = (t := a + (d ^ b & (c ^ d)) + x[i] & MASK) << 3 | t >> 29
            d = (t := d + (c ^ a & (b ^ c)) + x[i + 1] & MASK) << 7 | t >> 25
            c = (t := c + (b ^ d & (a ^ b)) + x[i + 2] & MASK) << 11 | t >> 21
            b = (t := b + (a ^ c & (d ^ a)) + x[i + 3] & MASK) << 19 | t >> 13
        for i in (0, 1, 2, 3):
            a = (t := a + (b & c | d & (b | c)) + x[i] + 0x5A827999 & MASK) << 3 | t >> 29
            d = (t := d + (a & b | c & (a | b)) + x[i + 4] + 0x5A827999 & MASK) << 5 | t >> 27
            c = (t := c + (d & a | b & (d | a)) + x[i + 8] + 0x5A827999 & MASK) << 9 | t >> 23
            b = (t := b + (c & d | a & (c | d)) + x[i + 12] + 0x5A827999 & MASK) << 13 | t >> 19
        for i in (0, 2, 1, 3):
            a = (t := a + (b ^ c ^ d) + x[i] + 0x6ED9EBA1 & MASK) << 3 | t >> 29
            d = (t := d + (a ^ b ^ c) + x[i + 8] + 0x6ED9EBA1 & MASK) << 9 | t >> 23
            c = (t := c + (d ^ a ^ b) + x[i + 4] + 0x6ED9EBA1 & MASK) << 11 | t >> 21
            b = (t := b + (c ^ d ^ a) + x[i + 12] + 0x6ED9EBA1 & MASK) << 15 | t >> 17
        state = [old + new & MASK for old, new in zip(state, (a, b, c, d), strict=True)]
    return struct.pack("<4I", *state)
