"""Puts an exception into words that are safe to pack, log and show."""

from actors.drivers.interface import DriverError
from transport.link import LinkError


class Killed(Exception):
    """`pointsman kill`."""


def describe(error: BaseException) -> str:
    """Return at most 300 characters of valid text, whatever a third party's error holds."""
    try:
        text = str(error)
    except Exception:  # noqa: BLE001
        text = "its text cannot be shown"
    if not isinstance(error, DriverError | LinkError | Killed):  # these are worded for people
        text = f"{type(error).__name__}: {text}"
    return text[:300].encode(errors="backslashreplace").decode()[:300]
