import contextlib

import pytest

from transport.links.pcap_file import PcapFile, framed

FIRST, TORN, LATER = (framed(1.5, bytes([number]) * 40) for number in (1, 2, 3))


def append(path, records):
    with contextlib.closing(PcapFile(path)) as file:
        file.append(records)


@pytest.mark.parametrize("tail", [TORN[:1], TORN[:16], TORN[:-1], bytes(4096)])
def test_a_torn_record_is_cut_off_before_more_is_appended(tmp_path, tail):
    append(path := tmp_path / "links.pcap", FIRST * 5000)
    whole = path.read_bytes()
    path.write_bytes(whole + tail)
    append(path, LATER)
    assert path.read_bytes() == whole + LATER


def test_a_record_that_another_node_has_torn_meanwhile_is_cut_off(tmp_path):
    with contextlib.closing(PcapFile(path := tmp_path / "links.pcap")) as file:
        with path.open("ab") as other:
            other.write(FIRST + TORN[:30])
        file.append(LATER)
    assert path.read_bytes()[24:] == FIRST + LATER


def test_much_that_was_hidden_behind_a_tear_is_kept_beside_the_file(tmp_path):
    append(path := tmp_path / "links.pcap", FIRST)
    path.write_bytes(path.read_bytes() + (hidden := TORN[:5] + LATER * 2000))
    append(path, b"")
    assert (path.read_bytes()[24:], (tmp_path / "links.pcap.torn").read_bytes()) == (FIRST, hidden)
