"""The decoder against outside traffic, and against any bytes."""

import json
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import asdict, replace

from tests.rasta import settings
from transport.rasta.codes import check_code
from transport.rasta.md4 import md4
from transport.rasta.pdu import Discard, Kind, Pdu, decode, encode, messages_of, pack_message
from transport.rasta.settings import STANDARD_MD4

NAMES = ["ConnReq", "ConnResp", "RetrReq", "RetrResp", "DiscReq", "HB", "Data", "RetrData"]


def test_every_datagram_of_the_sbb_stack_decodes_and_encodes_to_the_same_bytes(vectors):
    count = 0
    for episode in json.loads((vectors / "rasta-sbb.json").read_text())["scenarios"]:
        config = episode["config"]
        terms = settings(
            check_code=config["check_code"],
            safety_code=config["safety_code_bytes"],
            md4_initial=tuple(int(word, 16) for word in config["md4_initial"]),
        )
        for datagram in episode["datagrams"]:
            number, pdu = decode(data := bytes.fromhex(datagram["hex"]), terms)
            found = asdict(pdu) | {"red_seq": number, "type": NAMES[list(Kind).index(pdu.kind)]}
            for key in ("red_seq", "type", "receiver", "sender", "sn", "cs", "ts", "cts"):
                assert found[key] == datagram["fields"][key]
            assert encode(number, pdu, terms) == data
            count += 1
    assert count == 93


def test_the_standards_heartbeats_decode_and_encode_to_the_same_bytes(vectors):
    data, payloads = (vectors / "rasta_from_standard.pcapng").read_bytes(), []
    while data:
        kind, length = struct.unpack_from("<II", data)
        if kind == 6:  # a packet: Linux cooked capture, IPv4 and UDP
            payloads.append(data[28 + 44 : 28 + struct.unpack_from("<I", data, 20)[0]])
        data = data[length:]
    words = (STANDARD_MD4, (0xAFB16782, 0x304C59DE, *STANDARD_MD4[2:]))
    each = [settings(safety_code=size, md4_initial=w) for w in words for size in (0, 8, 16)]
    for payload, terms in zip(payloads, each, strict=True):
        number, pdu = decode(payload, terms)
        assert (pdu.kind, encode(number, pdu, terms)) == (Kind.HB, payload)


@pytest.mark.parametrize(
    ("text", "digest"),
    [
        (b"", "31d6cfe0d16ae931b73c59d7e0c089c0"),
        (b"abc", "a448017aaf21d8525fc10ae87aa6729d"),
        (b"1234567890" * 8, "e33b4ddc9c38f2199c3e7b164fcc0536"),
    ],
)
def test_md4_gives_the_digests_of_rfc_1320(text, digest):
    assert md4(text, STANDARD_MD4).hex() == digest


def test_check_codes_give_their_check_values():
    found = [check_code(option, b"123456789")[::-1].hex() for option in "abcde"]
    assert found == ["", "0e7c650a", "e3069283", "2189", "bb3d"]


words = st.integers(0, 2**32 - 1)
terms = st.builds(
    settings, check_code=st.sampled_from("abcde"), safety_code=st.sampled_from([0, 8, 16])
)
batches = st.lists(st.binary(min_size=1, max_size=128), min_size=1, max_size=4)
DATA = Pdu(Kind.DATA, 0x61, 0x60, 1, 2, 3, 4, pack_message(b"telegram"))


@given(terms, words, st.tuples(*[words] * 6), batches)
def test_packed_messages_come_back(terms, number, header, messages):
    pdu = Pdu(Kind.DATA, *header, b"".join(map(pack_message, messages)))
    assert decode(encode(number, pdu, terms), terms) == (number, pdu)
    assert messages_of(pdu.body) == messages


@given(terms, st.binary(max_size=1200), st.sampled_from(Kind), st.integers(0, 1200), st.booleans())
def test_any_bytes_give_a_pdu_or_a_discard(terms, noise, kind, length, framed):
    if framed:
        noise = (
            struct.pack("<HHIHH", len(noise) + 12, 0, 0, min(length, len(noise) + 4), kind) + noise
        )
    try:
        number, pdu = decode(noise, terms)
    except Discard as discard:
        assert discard.why  # noqa: PT017
    else:
        assert encode(number, pdu, terms)[4:] == noise[4:]


@pytest.mark.parametrize("option", "abcde")
def test_no_flipped_bit_and_no_cut_changes_a_pdu_unnoticed(option):
    good = encode(5, DATA, terms := settings(check_code=option))
    flipped = [
        (int.from_bytes(good) ^ 1 << bit).to_bytes(len(good)) for bit in range(8 * len(good))
    ]
    passed = []
    for datagram in flipped + [good[:size] for size in range(len(good))]:
        try:
            passed.append(decode(datagram, terms)[1])
        except Discard:
            continue
    assert passed == [DATA] * (48 if option == "a" else 0)  # the reserved word and the number


@pytest.mark.parametrize(
    ("theirs", "cause"),
    [
        ({"check_code": "d"}, 'the peer uses check_code = "d"'),
        ({"safety_code": 16}, "the peer uses safety_code = 16"),
        ({"safety_code": 0}, "the peer uses safety_code = 0"),
        ({"md4_initial": (1, 2, 3, 4)}, "md4_initial differs"),
    ],
)
def test_a_mismatch_is_traced_to_its_setting(theirs, cause):
    request = replace(DATA, kind=Kind.CONN_REQ, body=b"0303" + bytes(10))
    with pytest.raises(Discard) as raised:
        decode(encode(0, request, settings(**theirs)), settings())
    assert cause in raised.value.why
