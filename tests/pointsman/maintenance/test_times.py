import time
from datetime import datetime

import pytest

from pointsman.errors import UsageError
from pointsman.maintenance.times import instants, local, past_instants, spans

NOW = datetime.fromisoformat("2026-12-23T12:00").astimezone()


def instant(text, now, *, is_end=False):
    (found,) = instants(text, now, is_end=is_end)
    return found


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("today", "2026-12-23"),
        ("Yesterday 6:10", "2026-12-22T06:10"),
        ("06:10", "2026-12-23T06:10"),
        ("23.12.2026", "2026-12-23"),
        ("1.2.2026, 06:10:05", "2026-02-01T06:10:05"),
        ("2026/12/23", "2026-12-23"),
        ("12/23/2026", "2026-12-23"),
        ("23/12/2026", "2026-12-23"),
        ("2026-12-23T06:10+02:00", "2026-12-23T06:10+02:00"),
        ("20261223T0610", "2026-12-23T06:10"),
        ("1h30m", "2026-12-23T10:30"),
        ("10 min ago", "2026-12-23T11:50"),
    ],
)
def test_a_time_is_read_as_it_was_meant(text, meant):
    assert instant(text, NOW) == datetime.fromisoformat(meant).timestamp()


def test_a_date_as_the_end_includes_that_day_and_no_more():
    end = instant("2026-12-23", NOW, is_end=True)
    assert instant("23:59:59.999", NOW) < end < instant("2026-12-24", NOW)
    assert instant("06:10", NOW, is_end=True) == instant("06:10", NOW)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("01/02/2026", "two ways. Write 2026-02-01 or 2026-01-02"),
        ("23.12.26", "four digits"),
        ("31.02.2026", "not a time"),
        ("25:00", "not a time"),
        ("1h30", "not a time"),
    ],
)
def test_a_doubtful_time_is_refused(text, complaint):
    with pytest.raises(UsageError, match=complaint):
        instant(text, NOW)


@pytest.fixture
def berlin(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


def utc(text):
    return datetime.fromisoformat(f"2026-{text}Z").timestamp()


@pytest.mark.parametrize(
    ("since", "until", "meant"),
    [
        ("02:10", "02:20", [("00:10", "00:20"), ("01:10", "01:20")]),
        ("01:50", "02:20", [("23:50", "01:20")]),
        ("02:10", "03:10", [("00:10", "02:10")]),
        ("02:50", "02:10", [("00:50", "01:10")]),
        ("02:10+01:00", "02:20+01:00", [("01:10", "01:20")]),
    ],
)
def test_a_search_of_the_repeated_hour_covers_both_passes(berlin, since, until, meant):
    found = spans(f"2026-10-25 {since}", f"2026-10-25 {until}", NOW)
    assert [
        tuple(time.strftime("%H:%M", time.gmtime(at)) for at in span) for span in found
    ] == meant


def test_only_a_time_that_occurs_twice_is_shown_with_its_offset(berlin):
    assert [local(utc(f"10-25T0{hour}:30"))[11:] for hour in range(3)] == [
        "02:30:00.000+02:00",
        "02:30:00.000+01:00",
        "03:30:00.000",
    ]
    assert len(instants("2026-03-29 02:30", NOW)) == 1


def test_a_time_of_day_that_has_yet_to_come_is_last_nights():
    assert past_instants("23:00", NOW) == instants("yesterday 23:00", NOW)
    assert past_instants("03:00", NOW) == instants("03:00", NOW)
    assert past_instants("2026-12-24 03:00", NOW) == instants("2026-12-24 03:00", NOW)
