"""Which release of Pointsman this process runs."""

import functools
from importlib import metadata


@functools.cache
def own_release() -> str | None:
    """Return the version as it was at the first call, or None if Pointsman is not installed."""
    try:
        return metadata.version("pointsman")
    except metadata.PackageNotFoundError:
        return None
