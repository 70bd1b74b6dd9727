import copy
import random

import pytest
import tomli_w

from supervisor.config.errors import MAX_MISTAKES, ConfigError, spell
from supervisor.config.lines import lines_of
from supervisor.config.loading import parse
from supervisor.config.text import parse_tables
from tests.supervisor.config.test_defaults import STATION, edit


def mistakes(text):
    with pytest.raises(ConfigError) as raised:
        parse(text)
    return raised.value.mistakes


# The text that is replaced, its replacement, and the one key and problem that are reported.
ONE_MISTAKE = [
    ("tmax = 8", "tmax = 800", "defaults.point.tmax", "must be a time"),
    ("tmax = 8", "tmx = 8", "defaults.point.tmx", '"tmax"?'),
    ("tmax = 8", 'node = "io"', "defaults.point.node", "unknown node"),
    ("tmax = 8", "redrive = true", "defaults.point.redrive", "is for Baseline 4"),
    ("sci.peer_id", "sci.peerid", "defaults.point.sci.peerid", '"peer_id"?'),
    ("sci.peer_id", "peer_id", "defaults.point.peer_id", "defaults.point.sci.peer_id"),
    ("sci.link", "sci.lnk", "defaults.point.sci.lnk", '"link"?'),
    ('driver = "sim"', 'node = "main"', "points.W3.machines.PM1.driver", "is missing"),
    ('"rasta"', '"rast"', "defaults.point.sci.link", '"rasta"?'),
    ("1:7510", "1", "defaults.point.sci.channels[1].peer", "must be a host"),
    ("tmax = 8", 'sci.connect = "a:1"', "defaults.point.sci.connect", "applies to nothing"),
    ("poll = 0.02", "poll = 2", "defaults.machine.poll", "must be a time"),
    ("poll = 0.02", "pol = 0.02", "defaults.machine.pol", '"poll"?'),
    ("poll = 0.02", "tmax = 3", "defaults.machine.tmax", "defaults.point.tmax"),
    ("poll = 0.02", 'chip = "a"', "defaults.machine.chip", "applies to nothing"),
    ("poll = 0.02", 'address = "a b"', "defaults.machine.address", "must be a host"),
    ("poll = 0.02", "start_delay = 9", "defaults.machine.start_delay", "no time within tmax"),
    ("[defaults.point]", "[defaults.points]", "defaults.points", '"point"?'),
    ("[defaults.point]", "[default.point]", "default", '"defaults"?'),
    ("[modules.A1]", "[module.A1]", "module", "unknown key"),
    ('address = "10', 'adress = "10', "modules.A1.adress", '"address"?'),
    ("10.0.0.5", "10.0.0.500", "modules.A1.address", "must be a host"),
    ('"wago-750"', '"wago-75"', "modules.A1.profile", '"wago-750"?'),
    ('profile = "wago-750"', 'node = "io"', "modules.A1.node", "unknown node"),
    ('profile = "wago-750"', "travel = 1", "modules.A1.travel", "unknown key"),
    ('module = "A1"', 'module = "A11"', "points.W1.machines.PM1.module", '"A1"?'),
    ('module = "A1"', 'modul = "A1"', "points.W1.machines.PM1.modul", '"module"?'),
    ('module = "A1"', 'module = "A1"\ndriver = "sim"', "points.W1.machines.PM1.module", "modbus"),
    ("sci.id = 2", "sci.id = 1", "points.W2.sci.id", "used by points.W1"),
    ("left = 2, right = 3", "left = 0, right = 1", "points.W2.machines.PM1.coils", "is used by"),
    ('im = "DB"', 'im = "SNCF"', "im", "[managers.NAME]"),
    ('im = "DB"', 'imm = "DB"', "imm", '"im"?'),
    ("interlocking", "interlockin", "interlockin", '"interlocking"?'),
    ("machines.PM1.driver", "machine.PM1.driver", "points.W3.machine", '"machines"?'),
]


@pytest.mark.parametrize(("old", "new", "key", "problem"), ONE_MISTAKE)
def test_one_mistake_is_reported_once_where_it_was_written(old, new, key, problem):
    (mistake,) = mistakes(edit(old, new))
    assert spell(mistake.key) == key
    assert problem in mistake.problem
    assert mistake.line == STATION[: STATION.index(old)].count("\n") + 1


@pytest.mark.parametrize(
    ("old", "key", "line"),
    [('address = "10.0.0.5"', "modules.A1.address", 14), ("sci.id = 2", "points.W2.sci.id", 25)],
)
def test_a_missing_key_has_the_line_of_its_table(old, key, line):
    assert [(spell(each.key), each.line) for each in mistakes(edit(old, ""))] == [(key, line)]


def test_a_forgotten_link_is_one_mistake():
    (mistake,) = mistakes(edit('sci.link = "rasta"', ""))
    assert 'add link = "rasta"' in mistake.problem


SEVERAL = edit(
    *("tmax = 8", "tmax = 0"),
    *("sci.id = 2", "sci.id = 1"),
    *("left = 0, right = 1", "left = -1, right = true"),
    *('driver = "sim"', 'driver = "simm"'),
)


@pytest.mark.parametrize("command", ["check", "run", "apply"])
def test_a_command_reports_every_mistake_in_the_order_of_the_file(cli, tmp_path, command):
    path = tmp_path / "station.toml"
    path.write_text(SEVERAL)
    code, _, err = cli(command, path)
    *lines, total = err.splitlines()
    assert code == 2
    assert [line.rpartition("(line ")[2] for line in lines] == ["5)", "22)", "22)", "26)", "35)"]
    assert total.endswith("5 mistakes")


def test_a_program_gets_the_first_mistake_as_the_text():
    with pytest.raises(ConfigError) as raised:
        parse(SEVERAL)
    assert str(raised.value) == "defaults.point.tmax: must be a time from 0.1 to 120 s, and is 0"


def test_the_report_has_a_bound():
    with pytest.raises(ConfigError) as raised:
        parse(STATION + "".join(f"k{n} = 1\n" for n in range(3 * MAX_MISTAKES)))
    *lines, last = raised.value.report()
    assert len(lines) == MAX_MISTAKES
    assert "there are more" in last


def test_a_wrong_default_does_not_use_up_the_bound():
    more = "".join(
        f'[points.P{n}]\nsci.id = {n + 200}\nmachines.M.driver = "sim"\n' for n in range(300)
    )
    assert len(mistakes(edit("tmax = 8", 'node = "io"') + more)) == 1


def places(value, key=()):
    if isinstance(value, dict | list):
        for name in value if isinstance(value, dict) else range(len(value)):
            yield value, name
            yield from places(value[name], (*key, name))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_no_mixture_of_mistakes_crashes_the_reading(seed):
    chance = random.Random(seed)
    values = [5, -1, "", "x" * 30, "ž", "sim", "A1", True, [], [1], {}, {"a": {}}, [{}]]
    names = ["module", "driver", "machines", "sci", "node", "im", "technical_id", "nodes", "a"]
    refused = 0
    for _ in range(150):
        tables = parse_tables(STATION)
        for _ in range(chance.randint(1, 4)):
            table, name = chance.choice(list(places(tables)))
            if isinstance(table, dict) and chance.random() < 0.4:
                name = chance.choice(names)
            table[name] = copy.deepcopy(chance.choice(values))
        try:
            parse(tomli_w.dumps(tables))
        except ConfigError:
            refused += 1
    assert refused > 100


def test_lines_are_found_past_strings_comments_and_lists():
    text = (
        'a = """\n[x]\nb = 1 ""\\""""\n'
        "# c = 1\n"
        '[x."y.\\u00fc"]  # [z]\n'
        "b = [\n  1.5,  # ]\n  { c = '}', d.e = [2] },\n]\n"
        "[[x.list]]\nf = 1979-05-27 07:32:00\n[[x.list]]\nf = {}\ng = 1\n"
    )
    assert parse_tables(text)
    expected = {
        ("a",): 1,
        ("c",): None,
        ("x",): 5,
        ("x", "y.ü", "b"): 6,
        ("x", "y.ü", "b", 0): 7,
        ("x", "y.ü", "b", 1, "d", "e"): 8,
        ("x", "list", 0, "f"): 11,
        ("x", "list", 1, "absent"): 12,
        ("x", "list", 1, "g"): 14,
    }
    assert lines_of(text, expected) == expected
