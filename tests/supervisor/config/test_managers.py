import pytest

from supervisor.config.changes import changed_points, describe_changes
from supervisor.config.checksums import css
from supervisor.config.errors import ConfigError
from supervisor.config.loading import parse

STATION = """\
im = "öbb"
interlocking = "IXL1"
[managers."ÖBB"]
tmax = 10
reports_timeout = true
reports_trailed = false
redrives = false
[points.W1]
sci.listen = "127.0.0.1:7410"
machines.PM1.driver = "sim"
"""


def point(old="", new=""):
    assert old in STATION
    return parse(STATION.replace(old, new)).points["W1"]


@pytest.mark.parametrize("name", ["ÖBB", "OBB", "O\u0308BB"])
def test_a_point_follows_the_stations_own_manager(name):
    found = point("öbb", name)
    assert (found.profile.label, found.tmax) == ("ÖBB", 10)
    assert list(found.profile.rules.values()) == [True, False, False]
    assert css(found) == css(point())


@pytest.mark.parametrize(
    ("old", "new", "change"),
    [
        ("tmax = 10", "tmax = 11", "tmax: 10 becomes 11"),
        ("timeout = true", "timeout = false", "im.reports_timeout: true becomes false"),
        ("trailed = false", "trailed = true", "im.reports_trailed: false becomes true"),
        ("redrives = false", "redrives = true", "im.redrives: false becomes true"),
        ('"ÖBB"', "OBB", "im: ÖBB becomes OBB"),
    ],
)
def test_the_checksum_and_apply_cover_what_a_manager_means(old, new, change):
    assert css(point(old, new)) != css(point())
    changes = describe_changes(parse(STATION), parse(STATION.replace(old, new)))
    assert changes == [f"points.W1.{change}"]


def test_a_managers_tmax_does_not_reach_a_point_with_its_own():
    text = STATION + "tmax = 5\n"
    assert changed_points(parse(text), parse(text.replace("tmax = 10", "tmax = 11"))) == []


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("redrives = false", "", r'managers."ÖBB".redrives: is missing'),
        ("tmax = 10", "", "tmax: is missing, and ÖBB has no default"),
        ("öbb", "SNCF", "ÖBB, or describe it"),
    ],
)
def test_a_mistake_about_a_manager_is_reported_once(old, new, problem):
    with pytest.raises(ConfigError, match=problem) as raised:
        point(old, new)
    assert len(raised.value.mistakes) == 1


@pytest.mark.parametrize("name", ["db", "8000", "obb"])
def test_a_name_that_is_taken_is_refused(name):
    table = STATION[STATION.index("[managers") : STATION.index("[points")]
    with pytest.raises(ConfigError, match="cannot be told apart"):
        parse(STATION + table.replace("ÖBB", name))
