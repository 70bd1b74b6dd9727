"""The times that people write after `--since`, `--until` and `--at`, and read in the answer."""

import re
from datetime import date, datetime, timedelta

from pointsman.errors import UsageError
from pointsman.maintenance.selection import Span

_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_AGE_PART = re.compile(r"(\d{1,9}(?:\.\d+)?) *(s|min|m|h|d) *")
_CLOCK = re.compile(r"(?:^|[ ,t]+)(\d{1,2})(:\d\d(?::\d\d(?:\.\d+)?)?(?:z|[-+]\d\d:?\d\d)?)$")
_DATE = re.compile(r"(\d{1,4})([-./]) ?(\d{1,2})\2 ?(\d{1,4})")
_DAYS_AGO = {"": 0, "today": 0, "yesterday": 1}


def spans(since: str | None, until: str | None, now: datetime) -> list[Span]:
    """Return the time between the two. Within the autumn's repeated hour, that is two spans."""
    firsts = instants(since, now) if since else [Span().first]
    lasts = instants(until, now, is_end=True) if until else [Span().last]
    if len(firsts) == len(lasts) and firsts[0] <= lasts[0] < firsts[-1]:
        return [Span(first, last) for first, last in zip(firsts, lasts, strict=True)]
    return [Span(firsts[0], lasts[-1])]


def past_instants(text: str, now: datetime) -> list[float]:
    """As `instants`, but a time of day that has yet to come today means yesterday's."""
    found = instants(text, now)
    if found[0] > now.timestamp() and _CLOCK.match(text.strip().lower()):
        return instants(f"yesterday {text}", now)
    return found


def instants(text: str, now: datetime, *, is_end: bool = False) -> list[float]:
    """Return the Unix time, or both if the local time occurs twice.

    `now` is local time. A date as the end includes that day.
    """
    plain = text.strip().lower()
    age = 0 if plain == "now" else duration(plain.removesuffix(" ago"))
    if age is not None:
        return [now.timestamp() - age]
    try:
        clock = _CLOCK.search(plain)
        day = _day(plain[: clock.start()] if clock else plain, now.date())
        if day is None:
            return _passes(datetime.fromisoformat(plain.upper()))
        if clock:
            return _passes(datetime.fromisoformat(f"{day}T{clock[1]:0>2}{clock[2].upper()}"))
        midnight = datetime.fromisoformat(str(day + timedelta(days=1 if is_end else 0)))
        return [midnight.timestamp() - (1e-6 if is_end else 0)]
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


def iso(at: float) -> str:
    return datetime.fromtimestamp(at).astimezone().isoformat(timespec="milliseconds")


def local(at: float) -> str:
    """Return the local date and time. One that occurs twice has its offset, to tell which it is."""
    moment = datetime.fromtimestamp(at).astimezone()
    plain = moment.replace(tzinfo=None)
    shown = moment if len(_passes(plain)) > 1 else plain
    return shown.isoformat(" ", "milliseconds")


def _passes(moment: datetime) -> list[float]:
    """Return the moment's Unix time, or both if it lies in the autumn's repeated hour."""
    first = moment.replace(fold=0).timestamp()
    second = moment.replace(fold=1).timestamp()
    return [first, second] if second > first else [first]


def _day(text: str, today: date) -> date | None:
    if text in _DAYS_AGO:
        return today - timedelta(days=_DAYS_AGO[text])
    if re.fullmatch(r"\d{8}", text):
        return date.fromisoformat(text)
    if (found := _DATE.fullmatch(text)) is None:
        return None
    first = int(found[1])
    second = int(found[3])
    third = int(found[4])
    if len(found[1]) == 4:
        return date(first, second, third)
    if len(found[4]) != 4:
        raise UsageError(f"{text!r} can be read in two ways. Write the year with four digits")
    if found[2] == "." or first > 12 or first == second:  # dots always have the day first
        return date(third, second, first)
    if second > 12:
        return date(third, first, second)
    one = date(third, second, first)
    other = date(third, first, second)
    raise UsageError(f"{text!r} can be read in two ways. Write {one} or {other}")
