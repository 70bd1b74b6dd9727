"""What the report files of `chaos` and `conform` have in common."""

import html
import os
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path

from pointsman.errors import UsageError


def printable(text: str) -> str:
    """Return the text with each unprintable character escaped.

    A point chooses some of our text, and neither XML nor a terminal takes every character.
    """
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def escape(text: str) -> str:
    return html.escape(printable(text))


def page_html(title: str, body: str) -> str:
    style = (files("pointsman.lab") / "report.css").read_text(encoding="utf-8")
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title>
<style>{style}</style>
</head>
<body><main>
{body}
</main></body>
</html>
"""


def facts_html(facts: Mapping[str, str]) -> str:
    pairs = (f"<div><dt>{key}</dt><dd>{escape(text)}</dd></div>" for key, text in facts.items())
    return f"<dl>{''.join(pairs)}</dl>"


def check_writable(reports: Sequence[Path], config: Path | None) -> None:
    """Raise `UsageError` unless each report can be written.

    An earlier report stays as it is, and no empty file is left behind.
    """
    taken = {os.path.realpath(config): "the station file"} if config else {}
    for path in reports:
        real = os.path.realpath(path)
        if real in taken:
            raise UsageError(f"cannot write the report {path}: it is {taken[real]}")
        taken[real] = "the other report too"
        try:
            existed = path.exists()
            os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NONBLOCK, 0o666))
            if not existed:
                Path(real).unlink()
        except OSError as error:
            cause = (error.strerror or str(error)).lower()
            raise UsageError(f"cannot write the report {path}: {cause}") from None
