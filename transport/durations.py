"""Instants and durations are whole microseconds, since a NaN deadline never expires."""

MS = 1_000
SECOND = 1_000_000


def micros(seconds: float) -> int:
    return round(seconds * SECOND)


def earliest(*instants: int | None) -> int | None:
    """Return the earliest of the instants that are not None, or None if all are."""
    soonest = None
    for instant in instants:
        if instant is not None and (soonest is None or instant < soonest):
            soonest = instant
    return soonest
