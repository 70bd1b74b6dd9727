"""RaSTA's safety code: MD4 (RFC 1320) with configurable starting words.

No maintained library takes other starting words. libcrypto's deprecated `MD4_Update` does, and is
ten times as fast as Python, so it is used wherever it exists and gives the right answers.
"""

import contextlib
import ctypes
import struct
from collections.abc import Callable, Iterable, Sequence

from transport.rasta.codes import MASK

Md4 = Callable[[bytes, Sequence[int]], bytes]

_LIBRARIES = ("libcrypto.so.3", "libcrypto.so.1.1")
_CONTEXT = struct.Struct("<4I240x")
"""libcrypto's `MD4_CTX` begins with the four words. The rest is zero, with room to spare."""
_Context = ctypes.c_char * _CONTEXT.size
_TRIAL_WORDS = (0x01234567, 0x89ABCDEF, 0xFEDCBA98, 0x76543210)


def in_python(data: bytes, initial: Sequence[int]) -> bytes:
    """Return the MD4 digest of `data`, from the four starting words `initial`.

    Bits above 32 are masked off before each rotation and at the end, and do no harm in between.
    """
    state = initial
    for x in struct.iter_unpack("<16I", _padded(data)):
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


def in_library(name: str) -> Md4:
    """Return the MD4 of this libcrypto. Raises OSError or AttributeError if there is none."""
    update = ctypes.PyDLL(name).MD4_Update  # too short a call to give the interpreter up for
    update.argtypes = (ctypes.c_void_p, ctypes.c_char_p, ctypes.c_size_t)

    def digest(data: bytes, initial: Sequence[int]) -> bytes:
        context = _Context.from_buffer_copy(_CONTEXT.pack(*initial))
        padded = _padded(data)
        update(context, padded, len(padded))
        return context.raw[:16]

    return digest


def fastest(libraries: Iterable[str] = _LIBRARIES) -> Md4:
    """Return the MD4 of the first library that agrees with ours, or else ours."""
    trials = [bytes(range(size)) for size in (0, 28, 55, 56, 200)]
    for name in libraries:
        with contextlib.suppress(OSError, AttributeError):
            found = in_library(name)
            if all(found(each, _TRIAL_WORDS) == in_python(each, _TRIAL_WORDS) for each in trials):
                return found
    return in_python


def _padded(data: bytes) -> bytes:
    return data + b"\x80" + bytes((55 - len(data)) % 64) + struct.pack("<Q", 8 * len(data))


md4 = fastest()
