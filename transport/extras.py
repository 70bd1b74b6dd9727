"""The message for an optional dependency that is not installed."""


def missing_extra(needed_by: str, extra: str) -> str:
    """Return what to tell the user when a part of the station needs an extra of the package."""
    return (
        f"{needed_by} needs the extra {extra}, which is not installed here. "
        f"On the host that needs it, run: pip install 'pointsman[{extra}]'"
    )
