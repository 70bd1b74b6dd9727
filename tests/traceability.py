"""Writes docs/requirements.md from requirements.toml and the `meets` markers of the tests."""

import ast
import re
import tomllib
from collections import defaultdict
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs/requirements.md"

_HEAD = """# Requirements

This page lets an assessor follow each requirement of the standard to the code and the tests that
meet it. It lists every "Req" row and every scenario of Eu.Doc.36 v2.7.
A number there is an `Eu.P` identifier, and R1 to R16 are
[our rulings](specification.md#rulings). The last four tables do the same for
[Baseline 4](baseline4.md). Their numbers are `Eu.SCI` identifiers in the part of Eu.Doc.92 v4.3
on reconnection and TCP, `Eu.SCI-XX.PDI` identifiers in Eu.Doc.93 v3.3, and
`Eu.Gen-SCI` identifiers in the part of Eu.Doc.119 v1.0 that concerns field elements.
`make requirements` writes this page from the tests' `meets` markers; a test fails when it is stale.
The [glossary](glossary.md#eulynx) explains the abbreviations.
"""
_PREFIXES = {"Eu.Doc.92": "Eu.SCI", "Eu.Doc.93": "PDI", "Eu.Doc.119": "SCI"}


class Row(NamedTuple):
    ids: str
    what: str
    code: str
    evidence: str


def marked_tests():
    tests = defaultdict(list)
    for path in sorted((ROOT / "tests").rglob("test_*.py")):
        for function in ast.parse(path.read_text(encoding="utf-8")).body:
            for decorator in getattr(function, "decorator_list", ()):
                for call in ast.walk(decorator):
                    if isinstance(call, ast.Call) and ast.unparse(call.func).endswith("meets"):
                        for name in call.args:
                            tests[name.value].append(
                                f"[{function.name}](../{path.relative_to(ROOT)})"
                            )
    return tests


def row(tests, title, ids, what, code, remark=""):
    prefix = _PREFIXES.get(title.partition(":")[0], "Eu.P")
    key = ids if ids.startswith(("SD", "Eu.")) else f"{prefix}.{ids.split()[0]}"
    if code:
        path, _, name = code.partition(":")
        assert re.search(rf"(def|class) {name}\b", (ROOT / path).read_text()), f"{code} is gone"
        code = f"[{name}](../{path})"
    if remark.startswith(("Not met", "Does not apply")):
        evidence = remark
    else:
        assert tests[key], f"no test is marked as meeting {key}"
        evidence = f"{', '.join(tests[key][:3])}. {remark}".strip()
    shown = ids if ids.startswith("SD") else ", ".join(ids.split())
    return Row(shown, what, code, evidence)


def table(rows):
    """Return the rows as Markdown, with one line for neighbours that share code and tests."""
    lines = ["| Id | What | Code | Tests |", "|---|---|---|---|"]
    for (code, evidence), group in groupby(rows, key=lambda each: (each.code, each.evidence)):
        neighbours = list(group)
        ids = "; ".join(each.ids for each in neighbours)
        what = "; ".join(each.what for each in neighbours)
        lines.append(f"| {ids} | {what} | {code} | {evidence} |")
    return "\n".join(lines)


def page():
    tests = marked_tests()
    parts = [_HEAD]
    for title, rows in tomllib.loads((ROOT / "tests/requirements.toml").read_text()).items():
        parts.append(f"## {title}\n\n{table(row(tests, title, *each) for each in rows)}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page())
