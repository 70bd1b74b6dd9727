import hashlib

import pytest

from supervisor.config.checksums import csns, css
from supervisor.config.loading import parse

PM1 = '[points.W1.machines.PM1]\ndriver = "sim"\n'
PM2 = '[points.W1.machines.PM2]\ndriver = "sim"\ntravel = 2.5\n'
STATION = f"""\
im = "008000"
interlocking = "IXL1"
[supervision]
[nodes.main]
address = "127.0.0.1:7400"
[nodes.io1]
address = "127.0.0.1:7401"
[points.W1]
tmax = 12
sci = {{ link = "tcp", listen = "127.0.0.1:7410" }}
{PM1}{PM2}"""


def checksums(old="", new=""):
    assert old in STATION
    station = parse(STATION.replace(old, new))
    point = next(iter(station.points.values()))
    return css(point), csns(point, station)


def test_the_checksums_of_a_known_station_never_change():
    """Users store them, and interlockings compare them."""
    safety = (
        b'{"im":"008000","interlocking":"IXL1","machines":[["PM1","main","sim",{}],'
        b'["PM2","main","sim",{"travel":2.5}]],"node":"main","point":"W1","sci":["tcp",{}],'
        b'"supervision":{},"tmax":12.0}'
    )
    assert checksums()[0] == hashlib.sha256(safety).digest()
    assert [checksum.hex() for checksum in checksums()] == [
        "657821c306f088dfa1995f32c57939f58d5c832d8830b5fb9cc6408dcd84532d",
        "24b3f6d8d0e3697d4c7e08bfd8960b308c8defe19d5fba7a991c646ad48933d9",
    ]


SPELLINGS = {
    "comments": ("\n", "  # remark\n\n"),
    "line ends": ("\n", "\r\n"),
    "quotes": ('"', "'"),
    "manager by name": ('"008000"', '"db"'),
    "manager on the point": ("tmax = 12", 'tmax = 12\nim = "DB"'),
    "order of keys": ('driver = "sim"\ntravel = 2.5', 'travel = 2.5\ndriver = "sim"'),
    "a float": ("tmax = 12", "tmax = 12.0"),
    "a unit": ("2.5", '"2500 ms"'),
    "case": ('"sim"', '"SIM"'),
    "the manager's tmax": ("tmax = 12", ""),
    "the default link": ('link = "tcp", ', ""),
    "defaults of a link": (" }", ", pdi_version = 1, checksum = false }"),
    "defaults of a machine": (PM1, PM1 + 'node = "main"\ntravel = 3\nstart = "left"\n'),
    "defaults of supervision": ("[supervision]", "[supervision]\nlease = 0.2\nmax_restarts = 5"),
    "another point": (
        PM2,
        PM2 + '[points.W2]\nsci.listen = "127.0.0.1:7411"\nmachines.A.driver = "sim"\n',
    ),
    "a node that the point does not use": ("7401", "7402"),
}
SAFETY = {
    "identifier": ("W1", "W2"),
    "interlocking": ("IXL1", "IXL2"),
    "manager": ("008000", "007600"),
    "tmax": ("tmax = 12", "tmax = 12.001"),
    "lease": ("[supervision]", "[supervision]\nlease = 0.1"),
    "recovery": ("[supervision]", '[supervision]\nrecovery = "auto"'),
    "restart limit": ("[supervision]", "[supervision]\nmax_restarts = 4"),
    "PDI version": (" }", ", pdi_version = 2 }"),
    "use of the checksum": (" }", ", checksum = true }"),
    "a machine fewer": (PM2, ""),
    "a machine's name": ("PM2", "PM3"),
    "order of machines": (PM1 + PM2, PM2 + PM1),
    "a driver's setting": ("2.5", "2.6"),
}


@pytest.mark.parametrize("change", SPELLINGS)
def test_what_does_not_change_a_points_meaning_changes_neither_checksum(change):
    assert checksums(*SPELLINGS[change]) == checksums()


@pytest.mark.meets("Eu.P.3261", "Eu.P.4546")
@pytest.mark.parametrize("datum", SAFETY)
def test_each_safety_datum_changes_the_css_alone(datum):
    safety, other = checksums(*SAFETY[datum])
    assert safety != checksums()[0]
    assert other == checksums()[1]


@pytest.mark.meets("Eu.P.3261")
@pytest.mark.parametrize("table", ["[points.W1]\n", PM2], ids=["point", "machine"])
def test_placement_is_a_safety_datum(table):
    assert checksums(table, table + 'node = "io1"\n')[0] != checksums()[0]


@pytest.mark.meets("Eu.P.3260")
@pytest.mark.parametrize("port", ["7400", "7410"])
def test_an_address_changes_the_csns_alone(port):
    safety, other = checksums(port, "7999")
    assert safety == checksums()[0]
    assert other != checksums()[1]
