"""The errors that people see. Each text is one line, with the cause and the remedy."""


class OperationError(Exception):
    """An operation or a check failed (exit code 1)."""


class UsageError(Exception):
    """The request names something that the station does not have (exit code 2)."""
