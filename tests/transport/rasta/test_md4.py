import random

import pytest

from transport.rasta import md4

STANDARD = (0x67452301, 0xEFCDAB89, 0x98BADCFE, 0x10325476)


def test_the_python_digest_is_that_of_rfc_1320():
    assert md4.in_python(b"abc", STANDARD).hex() == "a448017aaf21d8525fc10ae87aa6729d"


def test_libcrypto_agrees_with_python_for_any_length_and_starting_words():
    if md4.md4 is md4.in_python:
        pytest.skip("this host has no libcrypto with MD4")
    chance = random.Random(1)
    for size in range(1200):
        data = chance.randbytes(size)
        words = [chance.getrandbits(32) for _ in range(4)]
        assert md4.md4(data, words) == md4.in_python(data, words)


@pytest.mark.parametrize("library", ["libnothing.so.0", "libc.so.6"])
def test_a_library_that_is_missing_or_lacks_md4_is_passed_over(library):
    assert md4.fastest([library]) is md4.in_python


def test_a_library_that_ignores_the_starting_words_is_passed_over(monkeypatch):
    monkeypatch.setattr(md4, "in_library", lambda _: lambda data, _: md4.in_python(data, STANDARD))
    assert md4.fastest() is md4.in_python
