import json
import random

import pytest

from tests.rasta import settings
from transport.rasta.framing import FramingError, Splitter
from transport.rasta.pdu import Kind, Pdu, decode, encode, messages_of, pack_message


def split_anyhow(stream, seed):
    chance, splitter, found = random.Random(seed), Splitter(), []
    while stream:
        size = chance.choice((1, 2, 7, 58, 500))
        found, stream = found + splitter.feed(stream[:size]), stream[size:]
    return found


@pytest.mark.parametrize("seed", range(10))
def test_pdus_are_found_however_the_stream_is_cut(seed):
    bodies = (pack_message(bytes(size)) for size in (1, 44, 1024, 300))
    pdus = [encode(0, Pdu(Kind.DATA, 1, 2, 3, 4, 5, 6, body), settings()) for body in bodies]
    assert split_anyhow(b"".join(pdus), seed) == pdus


@pytest.mark.parametrize("start", [b"GET / HTTP/1.1", b"\0\0", b"\x23\0"])
def test_a_length_that_no_pdu_has_is_an_error(start):
    with pytest.raises(FramingError):
        Splitter().feed(start)


@pytest.mark.parametrize("channel", [1, 2])
@pytest.mark.parametrize("sender", ["client", "server"])
def test_the_streams_of_librasta_give_its_writes_and_its_messages(vectors, sender, channel):
    recorded = json.loads((vectors / "rasta-tcp-librasta.json").read_text())
    events = (e for e in recorded["events"] if (e["from"], e["channel"]) == (sender, channel))
    writes = [bytes.fromhex(event["hex"]) for event in events if "hex" in event]
    assert split_anyhow(b"".join(writes), channel) == writes
    pdus = [decode(each, settings()) for each in writes]
    assert [encode(*each, settings()) for each in pdus] == writes
    data = [m.decode() for _, pdu in pdus if pdu.kind is Kind.DATA for m in messages_of(pdu.body)]
    assert data == recorded["messages"][sender]
