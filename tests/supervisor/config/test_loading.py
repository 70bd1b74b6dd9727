import pytest
from hypothesis import given
from hypothesis import strategies as st

from supervisor.config.errors import ConfigError
from supervisor.config.loading import load, parse

GOOD = """\
im = "008000"
interlocking = "IXL1"
[points.W1]
tmax = 12
sci = { link = "tcp", listen = "127.0.0.1:7410" }
[points.W1.machines.PM1]
driver = "sim"
travel = 3.0
"""
SECOND_POINT = GOOD[GOOD.index("[points.W1]") :].replace("W1", "W2")


def edit(old, new):
    assert old in GOOD
    return GOOD.replace(old, new)


def machines(count):
    more = (f'[points.W1.machines.PM{i}]\ndriver = "sim"\n' for i in range(2, count + 1))
    return GOOD + "".join(more)


TMAX_RANGE = "must be a time from 0.1 to 120 s"

# The file, the key or line that the message must name, and the remedy that it must give.
MISTAKES = {
    "unknown key": (edit("tmax", "tmx"), "points.W1.tmx", 'Did you mean "tmax"?'),
    "unknown key at the top": (edit("interlocking", "interlock"), "interlock", '"interlocking"?'),
    "unknown key of a link": (edit("listen", "lisen"), "points.W1.sci.lisen", '"listen"?'),
    "unknown key of a driver": (
        edit("travel", "travle"),
        "points.W1.machines.PM1.travle",
        '"travel"?',
    ),
    "misspelt driver key": (edit("driver", "drivr"), "points.W1.machines.PM1.drivr", '"driver"?'),
    "unknown key like no other": (edit("tmax", "zzz"), "points.W1.zzz", "Choose from: node, im"),
    **{
        f"no tmax under {code}": (
            edit("tmax = 12\n", "").replace("008000", code),
            "points.W1.tmax",
            "has no default. Add the time in seconds, as in tmax = 12",
        )
        for code in ("007900", "008300", "008400", "008500")
    },
    **{
        f"tmax = {value}": (edit("= 12", f"= {value}"), "points.W1.tmax", TMAX_RANGE)
        for value in ("0", "0.09", "120.1", "-1", "nan", "inf", "true", '"soon"', "[12]")
    },
    "tmax in milliseconds": (edit("= 12", "= 12000"), "points.W1.tmax", "seconds: write 12 "),
    "long point": (edit("W1", "W" * 21), "points." + "W" * 21, "the limit is 20. Shorten it"),
    "long interlocking": (edit("IXL1", "I" * 21), "interlocking", "the limit is 20. Shorten it"),
    "point not Latin-1": (edit("W1", '"Wž"'), 'points."Wž"', "Latin-1 (ISO 8859-1) character. Re"),
    "interlocking not Latin-1": (edit("IXL1", "IXL€"), "interlocking", "Replace it"),
    "same identifier once padded": (
        GOOD + SECOND_POINT.replace("W2", "W1_").replace("7410", "7411"),
        "points.W1_",
        "Rename one",
    ),
    **{
        f"port used twice, on {host}": (
            GOOD + SECOND_POINT.replace("127.0.0.1", host),
            "points.W2.sci.listen",
            "port 7410 is used by points.W1.sci.listen too. Give each its own port",
        )
        for host in ("127.0.0.1", "localhost", "0.0.0.0")
    },
    "port of a node": (
        GOOD + '[nodes.main]\naddress = "127.0.0.1:7410"\n',
        "points.W1.sci.listen",
        "nodes.main.address too. Give each its own port",
    ),
    "no such port": (edit("7410", "65536"), "points.W1.sci.listen", "port from 1 to 65535"),
    "no machine": (GOOD.partition("[points.W1.m")[0], "points.W1.machines", "Add a table such as"),
    "17 machines": (machines(17), "points.W1.machines", "the limit is 16"),
    "machine named as an actor": (edit("PM1", "sci"), "points.W1.machines.sci", "Choose another"),
    "no point": (GOOD.partition("[points")[0], "points", "Add one, as in [points.W1]"),
    "no manager": (edit('im = "008000"', ""), "im", 'as in im = "008000"'),
    "unknown manager": (edit("008000", "SNCF"), "im", "Choose from: 007000 (Network Rail)"),
    "unknown driver": (edit('"sim"', '"simm"'), "points.W1.machines.PM1.driver", '"sim"?'),
    "unknown node": (GOOD + 'node = "mian"', "points.W1.machines.PM1.node", '"main"?'),
    "later version": ("version = 2\n" + GOOD, "version", "this release reads 1"),
    "no quotes": (edit('"IXL1"', "IXL1"), "line 2", 'in quotes: interlocking = "IXL1"'),
    "decimal comma": (edit("3.0", "3,5"), "line 8", "with a point: travel = 3.5"),
    "curly quotes": (edit('"sim"', "\u201csim\u201d"), "line 7", "Use straight quotes"),
}


@pytest.mark.meets("R16")
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_gives_exit_2_with_the_file_the_key_and_the_remedy(cli, config, mistake):
    text, key, remedy = MISTAKES[mistake]
    path = config(text)
    code, out, err = cli("check", path)
    assert (code, out) == (2, "")
    assert err.startswith(f"pointsman: {path}: {key}: ")
    assert remedy in err
    assert err.count("\n") == 1


def test_a_file_that_cannot_be_read_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.toml: no such file\. `pointsman init`"):
        load(tmp_path / "absent.toml")
    with pytest.raises(ConfigError, match="cannot be read: Is a directory"):
        load(tmp_path)


@pytest.mark.meets("Eu.P.2439")
@pytest.mark.parametrize(
    ("im", "tmax"), [("Network Rail", 12), ("Bane NOR", 12), ("DB", 12), ("CFL", 10)]
)
def test_tmax_defaults_to_the_managers(im, tmax):
    assert parse(edit("tmax = 12\n", "").replace("008000", im)).points["W1"].tmax == tmax


def test_the_limits_themselves_are_allowed():
    assert [parse(edit("= 12", f"= {t}")).points["W1"].tmax for t in (0.1, 120)] == [0.1, 120]
    assert list(parse(edit("W1", '"' + "ü" * 20 + '"')).points) == ["ü" * 20]
    names = [machine.name for machine in parse(machines(16)).points["W1"].machines]
    assert names == [f"PM{i}" for i in range(1, 17)]


def test_a_point_may_override_the_manager_and_the_interlocking():
    point = parse(edit("tmax = 12", 'im = "CFL"\ninterlocking = "IXL2"')).points["W1"]
    assert (point.profile.code, point.interlocking) == ("008200", "IXL2")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_is_read_as_any_editor_saves_it(tmp_path, encoding):
    text = edit("W1", '"Süd"')
    (tmp_path / "a.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load(tmp_path / "a.toml") == parse(text)


KEYS = {
    "": "version im interlocking supervision nodes points",
    "supervision.": "lease recovery max_restarts",
    "nodes.": "main",
    "nodes.main.": "address",
    "points.": "W1",
    "points.W1.": "node im interlocking tmax sci machines",
    "points.W1.sci.": "link listen pdi_version checksum",
    "points.W1.machines.": "PM1",
    "points.W1.machines.PM1.": "node driver travel start",
}
DOTTED = {
    "im": '"DB"',
    "interlocking": '"IXL1"',
    "points.W1.sci.listen": '"127.0.0.1:7410"',
    "points.W1.machines.PM1.driver": '"sim"',
}
ODD_VALUES = ['""', '"\\n"', "-1", "nan", "0x" + "f" * 5000, "true", "1979-05-27", "[[]]", "{}"]
ODD_VALUES += ["{ a = 1 }", "[0x" + "f" * 5000 + "]", '"a..b:1"', '"[x]:1"', '"' + "9" * 5000 + '"']


def is_station_or_one_line(text):
    try:
        return bool(parse(text).points)
    except ConfigError as error:
        return len(str(error).splitlines()) == 1


@pytest.mark.parametrize("key", [t + key for t, keys in KEYS.items() for key in keys.split()])
def test_any_kind_of_value_under_any_key_is_a_station_or_our_own_error(key):
    others = "".join(f"{k} = {v}\n" for k, v in DOTTED.items() if not f"{k}.".startswith(f"{key}."))
    for value in ODD_VALUES:
        assert is_station_or_one_line(f"{others}{key} = {value}"), value[:20]


@given(st.integers(0, len(GOOD)), st.integers(0, 20), st.text("[]{}\"'=.,#\\\n\0 a1ü", max_size=3))
def test_any_slip_of_the_hand_is_a_station_or_our_own_error(place, lost, gained):
    assert is_station_or_one_line(GOOD[:place] + gained + GOOD[place + lost :])
