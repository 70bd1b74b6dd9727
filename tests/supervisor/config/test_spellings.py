"""A file as people save and type it means the same as a clean one, or is refused with a remedy."""

import unicodedata

import pytest

from supervisor.config.errors import ConfigError
from supervisor.config.loading import load

CLEAN = """im = "008000"
interlocking = "IXL1"
[points."Weiche Süd.1"]
tmax = 12
sci = { link = "tcp", listen = "[::1]:7410" }
[points."Weiche Süd.1".machines.PM1]
driver = "sim"
travel = 0.5
start = "right"
"""


@pytest.fixture
def read(tmp_path):
    def read(data):
        (path := tmp_path / "station.toml").write_bytes(
            data.encode() if type(data) is str else data
        )
        return load(path)

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_however_it_is_saved(read, encoding, newline):
    assert read(CLEAN.replace("\n", newline).encode(encoding)) == read(CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ('"008000"', '"db"'),
        ('"008000"', "8000"),
        ('"right"', '"Right"'),
        ('"sim"', '" SIM"'),
        ('"tcp"', '"TCP"'),
        ("12", '"12 s"'),
        ("0.5", '"500 ms"'),
        ("::1", "0:0::0001"),
        ("ü", unicodedata.normalize("NFD", "ü")),
    ],
)
def test_however_it_is_typed(read, clean, typed):
    assert read(CLEAN.replace(clean, typed)) == read(CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed", "complaint"),
    [
        ('"008000"', "008000", 'line 1: .* Put the value in quotes: im = "008000"'),
        ("12", "12000", 'tmax: .* 0.1 to 120 s.* write 12 or "12000 ms"'),
        ("12", "nan", "tmax: must be a time"),
        ("0.5", "0,5", "line 8: .* Write decimals with a point"),
        ('"sim"', "“sim”", "line 7: .* straight quotes"),
        ("[::1]", "::1", r'listen: .* such as .* "\[::1\]:7410"'),
        ("# nothing", "#" * 5_000_000, "larger than the limit of 4 MiB"),
    ],
    ids=range(7),
)
def test_what_is_ambiguous_names_the_place_and_the_remedy(read, clean, typed, complaint):
    with pytest.raises(ConfigError, match=complaint):
        read((CLEAN + "# nothing").replace(clean, typed))


def test_a_name_with_a_dot_and_no_quotes(read):
    with pytest.raises(ConfigError, match=r'in quotes, as in \[points\."W1\.2"\]'):
        read('[points.W1.2.machines.PM1]\ndriver = "sim"')
