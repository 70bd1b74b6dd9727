from datetime import datetime

import pytest

from pointsman.errors import UsageError
from pointsman.maintenance.times import instant

NOW = datetime.fromisoformat("2026-12-23T12:00").astimezone()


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
