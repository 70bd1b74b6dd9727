"""The times that people write after `--since` and `--until`."""

import re
from datetime import date, datetime, timedelta

from pointsman.errors import UsageError

_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_AGE_PART = re.compile(r"(\d{1,9}(?:\.\d+)?) *(s|min|m|h|d) *")
_CLOCK = re.compile(r"(?:^|[ ,t]+)(\d{1,2})(:\d\d(?::\d\d(?:\.\d+)?)?(?:z|[-+]\d\d:?\d\d)?)$")
_DATE = re.compile(r"(\d{1,4})([-./]) ?(\d{1,2})\2 ?(\d{1,4})")
_DAYS_AGO = {"": 0, "today": 0, "yesterday": 1}


def instant(text: str, now: datetime, *, is_end: bool = False) -> float:
    """`now` is local time. A date as the end includes that day."""
    plain = text.strip().lower()
    age = plain.removesuffix(" ago")
    if plain == "now" or (age and not _AGE_PART.sub("", age)):
        return now.timestamp() - sum(float(n) * _UNITS[unit] for n, unit in _AGE_PART.findall(age))
    try:
        clock = _CLOCK.search(plain)
        day = _day(plain[: clock.start()] if clock else plain, now.date())
        if day is None:
            return datetime.fromisoformat(plain.upper()).timestamp()
        if clock:
            return datetime.fromisoformat(f"{day}T{clock[1]:0>2}{clock[2].upper()}").timestamp()
        midnight = datetime.fromisoformat(str(day + timedelta(days=is_end)))
        return midnight.timestamp() - 1e-6 * is_end
    except (ValueError, OverflowError, OSError):
        raise UsageError(
            f"{text!r} is not a time. Write 2026-05-04T13:30, today, 06:10, or an age such as 1h30m"
        ) from None


def duration(text: str) -> float | None:
    """Return the seconds of a text such as `1h30m`, or None if it is no such text."""
    plain = text.strip().lower()
    if not plain or _AGE_PART.sub("", plain):
        return None
    return sum(float(n) * _UNITS[unit] for n, unit in _AGE_PART.findall(plain))


def _day(text: str, today: date) -> date | None:
    if text in _DAYS_AGO:
        return today - timedelta(days=_DAYS_AGO[text])
    if re.fullmatch(r"\d{8}", text):
        return date.fromisoformat(text)
    if (found := _DATE.fullmatch(text)) is None:
        return None
    first, second, third = int(found[1]), int(found[3]), int(found[4])
    if len(found[1]) == 4:
        return date(first, second, third)
    if len(found[4]) != 4:
        raise UsageError(f"{text!r} can be read in two ways. Write the year with four digits")
    if found[2] == "." or first > 12 or first == second:  # dots always have the day first
        return date(third, second, first)
    if second > 12:
        return date(third, first, second)
    one, other = date(third, second, first), date(third, first, second)
    raise UsageError(f"{text!r} can be read in two ways. Write {one} or {other}")
