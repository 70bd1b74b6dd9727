import csv
import io
import tomllib
import unicodedata
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from pointsman.sheets.cells import cell_for_text, text_in
from supervisor.config.checksums import csns, css
from supervisor.config.loading import load, parse

CONFIGS = Path(__file__).parents[3] / "configs"
BASE = """# Our station
im = "DB"  # the manager
interlocking = "IXL1"

[defaults.point.sci]
link = "rasta"
peer_id = 0x60
channels = [
  { listen = "127.0.0.1:8888", peer = "127.0.0.1:9998" },
  { listen = "127.0.0.1:8889", peer = "127.0.0.1:9999" },
]

[defaults.machine]
driver = "sim"
"""
SHEET = """point,machine,sci.id,tmax,travel,drives
Süd,PM1,0x61,7.5,1.25,
Süd,007,0x61,7.5,,false
1E3,PM1,0x6A,,2,
"""
POINTS = {
    "Süd": {
        "sci": {"id": 0x61},
        "tmax": 7.5,
        "machines": {"PM1": {"travel": 1.25}, "007": {"drives": False}},
    },
    "1E3": {"sci": {"id": 0x6A}, "machines": {"PM1": {"travel": 2}}},
}
GERMAN = SHEET.replace(",", ";").replace(".5", ",5").replace(".25", ",25")


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(sheet, base=BASE):
        Path("s.csv").write_bytes(sheet if isinstance(sheet, bytes) else sheet.encode())
        Path("base.toml").write_text(base, encoding="utf-8")
        return cli("import", "s.csv", "--base", "base.toml")

    return run


def checksums(station):
    return {name: (css(each), csns(each, station)) for name, each in station.points.items()}


def without_points(text):
    return tomli_w.dumps(
        {key: each for key, each in tomllib.loads(text).items() if key != "points"}
    )


FORMS = {
    "plain": SHEET,
    "decimal commas": GERMAN.replace("false", "FALSCH"),
    "quoted decimal commas": SHEET.replace("7.5", '"7,5"'),
    "spaces around quotes": SHEET.replace("7.5", ' "7,5" ').replace("false", '"false"  '),
    "unicode text": SHEET.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "mark": SHEET.encode("utf-8-sig"),
    "windows": GERMAN.encode("cp1252"),
    "ms-dos": GERMAN.encode("cp850"),
    "macintosh": SHEET.replace("\n", "\r").encode("mac-roman"),
    "decomposed": SHEET.replace("ü", "u\u0308"),
    "title": 'sep=;\n"Points, and\nmachines";;\n;;\n' + GERMAN.replace("\n", "\n;;;\n\n"),
    "headings": SHEET.replace("point,machine,sci.id", " Point ,MACHINE,SCI.Id"),
    "empty columns": "".join(f",{line},,\n" for line in SHEET.splitlines()),
    "column order": "\n".join(",".join(line.split(",")[::-1]) for line in SHEET.splitlines()),
    "notes": SHEET.replace("drives", "drives,# notes").replace("false", "no,ask Operations"),
    "said once": SHEET.replace("007,0x61,7.5", "007,,"),
    "spelt differently": SHEET.replace("007,0x61,7.5", "007,97,7500 ms").replace("0x6A", "6Ah"),
    "marked as text": SHEET.replace("007", "'007").replace("1E3", '"=""1E3"""'),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_sheet_means_the_same_however_it_was_saved(form, run):
    code, out, err = run(FORMS[form])
    assert code == 0, err
    assert out.startswith(BASE)
    assert tomllib.loads(out)["points"] == POINTS


MISTAKES = [
    (SHEET.replace("007,0x61,7.5", "007,0x61,8"), 'row 3, column D (tmax): is "8", and row 2 has'),
    (
        SHEET.replace("travel", "travle"),
        'column E (travle): the heading is no key. Did you mean "tr',
    ),
    (
        SHEET.replace("sci.id", "id"),
        "row 1, column C (id): the heading is no key. Did you mean sci.",
    ),
    (SHEET.replace("travel", "TMAX"), "row 1, column E (TMAX): column D has this key too"),
    (SHEET.replace("travel", ""), "row 1, column E: the column has no heading, and row 2 fills"),
    ("Title\n\n" + SHEET.replace(",2,", ",soon,"), "row 6, column E (travel): must be a time"),
    (SHEET.replace("0x6A", "0x61"), "row 4, column C (sci.id): is used by"),
    (SHEET.replace("0x6A", ""), "row 4, column C (sci.id): is missing"),
    (SHEET.replace("0x6A", "6A"), "row 4, column C (sci.id): 6A is not a decimal number"),
    (SHEET.replace("0x6A", "0062"), "Write 0x0062 or 62"),
    (SHEET.replace("0x6A", "1.000"), "row 4, column C (sci.id): 1.000 can be read in two ways"),
    (SHEET.replace("0x6A", "1.02E+09"), "row 4, column C (sci.id): must be a whole number"),
    (SHEET.replace("1E3", "#REF!"), "row 4, column A (point): #REF! is the spreadsheet's sign"),
    (SHEET.replace("1E3", "W" * 21), "row 4, column A (point): the identifier has 21"),
    (SHEET.replace("1E3", "\u0421\u04221"), "row 4, column A (point): '\u0421' is not a printable"),
    (SHEET.replace("Süd,007", ",007"), "row 3, column A (point): is empty"),
    (SHEET.replace("007", "PM1"), "row 3, column B (machine): Süd/PM1 is in row 2 too"),
    (SHEET.replace("1.25", "1,25"), "row 2, column G: the row has more cells"),
    ("point,machine,sci.id,tmax,travel\nW1,PM1,97,7,5,", "row 2, column F: the row has more cells"),
    (GERMAN.replace("1,25", "1.250 ms"), "row 2, column E (travel): 1.250 ms can be read in two"),
    (GERMAN.replace("1,25", "1,250ms"), "Write 1250 ms, or 1,2500 ms for a fraction"),
    (SHEET.replace("1E3", "#W3"), "row 4, column A (point): a # does not leave a row out"),
    (
        "point,machine,sci.id,sci.md4_initial\nW1,PM1,97,67452301 0xEFCDAB89 0x98BADCFE 0x1",
        "row 2, column D (sci.md4_initial): 67452301 may be hexadecimal or not",
    ),
    (SHEET.replace("007", '"007'), "row 3: a cell's quotes are not closed"),
    ("point,machine,sci,sci.id\nW1,PM1,{},1", "row 2, column D (sci.id): is a part of what row 2"),
    ("point,machine,sci.channels[2].peer\nW1,PM1,a:1", "channels[1] is empty"),
    ("point,machine\n", "row 2: there is no machine"),
    ("", 'has the headings "point" and "machine"'),
    (b"PK\x03\x04\x14\0", "is a workbook (.xlsx"),
    (b"\xd0\xcf\x11\xe0\xa1\xb1", "is a workbook (.xls)"),
    (SHEET + "\n" * (4 << 20), "is larger than the limit of 4 MiB"),
    (SHEET.replace("007", "7" * 5001), "row 3, column B: is longer than the limit"),
]


@pytest.mark.parametrize(("sheet", "message"), MISTAKES, ids=[each for _, each in MISTAKES])
def test_a_mistake_is_named_by_its_place_and_nothing_is_printed(sheet, message, run):
    code, out, err = run(sheet)
    assert (code, out) == (2, "")
    assert err.startswith("pointsman: s.csv: ")
    assert message in err


def test_the_mistakes_of_a_sheet_come_in_one_run_and_are_bounded(run):
    assert len(run("point,machine\n" + "W1,\n" * 3).err.splitlines()) == 3
    assert len(run("point,machine\n" + "W1,\n" * 3000).err.splitlines()) == 51


def test_a_mistake_of_a_table_names_each_of_its_columns(run):
    sheet = (CONFIGS / "large-station/sheet.csv").read_text().replace(",A1,8,9", ",A1,8,0")
    err = run(sheet, (CONFIGS / "large-station/base.toml").read_text()).err
    assert "row 6, column F (coils.left) or G (coils.right): coil 512" in err


def test_a_mistake_of_the_base_file_is_named_there(run):
    err = run(SHEET, BASE.replace("0x60", "-1")).err
    assert err.startswith("pointsman: base.toml: ")
    assert "peer_id" in err


def test_a_key_of_both_is_the_machines_unless_it_says_point(run):
    base = BASE + '[nodes]\na.address = "127.0.0.1:1"\nb.address = "127.0.0.1:2"\n'
    point = parse(run("point,machine,sci.id,node,point.node\nW1,PM1,97,a,b", base).out).points["W1"]
    assert (point.node, point.machines[0].node) == ("b", "a")


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_comes_back_from_its_sheet(path, cli, run):
    text = path.read_text(encoding="utf-8")
    sheet = cli("check", path, "--csv").out
    assert checksums(parse(run(sheet, without_points(text)).out)) == checksums(load(path))
    assert run(sheet, text) == (0, text, "")


def test_awkward_names_and_values_come_back_and_no_cell_is_a_formula(cli, config, run):
    names = ["=W1", "+1", "-M1", "@A", "007", "1E3", "'t Harde", "'007", " W", "a;=b", '"W"', "#1"]
    names += [" ,W", 'W" ,1']
    modbus = {
        "driver": "modbus",
        "address": "10.0.0.5",
        "coils": {"left": 0, "right": {"register": 4, "bit": 1}},
        "inputs": {"left": 0, "right": 1},
        "inverted": [],
        "registers": {"power": {"register": 9, "offset": -1.234, "scale": 1e-7}},
        "watchdog": {"arm": [{"coil": 7, "value": True}]},
    }
    points = {
        name: {"sci": {"id": 200 + n}, "identification": "=1\n+2", "machines": {name: {}}}
        for n, name in enumerate(names)
    }
    points["007"]["machines"]["007"] = modbus
    points["1E3"]["interface_revision"] = "C:\\new\u00a0one"
    points["007"]["sci"]["md4_initial"] = [1, 2, 3, 0xFFFFFFFF]
    path = config(BASE + tomli_w.dumps({"points": points}))
    _, sheet, err = cli("check", path, "--csv")
    assert 'a name such as "007"' in err
    for separator in ",;":
        cells = [
            cell for row in csv.reader(io.StringIO(sheet), delimiter=separator) for cell in row
        ]
        assert [cell for cell in cells if cell.startswith(tuple("=+-@"))] in ([], ["-1.2340"])
    out = run(sheet).out
    assert tomllib.loads(out)["points"] == points
    assert checksums(parse(out)) == checksums(load(path))


def test_a_fraction_of_a_millisecond_comes_back_from_its_sheet(cli, config, run):
    path = config(BASE + '[points.W1]\nsci.id = 97\nmachines.PM1.debounce = "1.500 ms"\n')
    out = run(cli("check", path, "--csv").out).out
    assert checksums(parse(out)) == checksums(load(path))


@settings(derandomize=True, max_examples=300)
@given(st.text() | st.text("'\"=+-@0; \t#[\\"))
def test_any_text_comes_back_from_its_cell(text):
    cell = cell_for_text(text)
    assert cell[0] not in "=+-@\t\r"
    assert text_in(unicodedata.normalize("NFC", cell.strip())) == text


def test_the_sheet_decides_only_its_columns_of_a_point_that_the_base_has(run):
    base = f"""{BASE}
# By the bridge
[points.W1]
tmax = 20  # measured in winter
identification = "a # in [text"
sci.id = 0x61
# The old one
[points.W1.machines.PM1]
travel = 4
[points.W1.machines.PM2]

[points.W2]   # as it was
sci.id=0x62
machines.PM1={{}}
"""
    code, out, err = run("point,machine,tmax,travel\nW1,PM1,,5\nW2,PM1,,", base)
    assert code == 0
    assert tomllib.loads(out)["points"]["W1"] == {
        "identification": "a # in [text",
        "sci": {"id": 0x61},
        "machines": {"PM1": {"travel": 5}, "PM2": {}},
    }
    assert "# By the bridge\n# measured in winter\n# The old one\n[points.W1]\n" in out
    assert out.endswith(base[base.index("\n[points.W2]") :])
    assert "W1/PM2 has no row" in err
    assert "column C (tmax): points.W1.tmax is 20 in base.toml, and is left out" in err
    assert "travel is 4 in base.toml, and becomes 5" in err


@pytest.mark.parametrize(
    "base",
    [
        "points = { W1 = { sci.id = 98, machines.PM1 = {} } }\n" + BASE,
        "points.W1.sci.id = 98\npoints.W1.machines.PM1 = {}\n" + BASE,
        BASE + "[points]\nW1 = { sci.id = 98, machines.PM1 = {} }",
    ],
)
def test_the_base_may_write_its_points_in_any_way(base, run):
    points = parse(run("point,machine,sci.id\nW1,PM1,99\nW2,PM1,100", base).out).points
    assert {name: each.sci.id for name, each in points.items()} == {"W1": 99, "W2": 100}


def test_the_large_example_is_what_its_base_and_sheet_make(cli):
    path = CONFIGS / "large-station.toml"
    sheet = CONFIGS / "large-station/sheet.csv"
    made = cli("import", sheet, "--base", sheet.with_name("base.toml"))
    assert made == (0, path.read_text(), "")
    assert cli("check", path, "--csv").out == sheet.read_text()
    assert (len(load(path).points), len(load(path).machines)) == (40, 75)
    assert len(made.out.splitlines()) < 400
