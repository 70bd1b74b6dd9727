"""The rows in which `check` shows what must agree with the interlocking."""

from collections.abc import Iterator
from typing import Any

from pointsman.terminal.columns import LabelledRow
from supervisor.config.agreement import CODES, COUNTS, TIMERS, value_text

_ROWS = {
    "ids": ("id", "peer_id"),
    "codes": CODES,
    "MD4 words": ("md4_initial",),
    "timers": TIMERS,
    "RaSTA": ("transport", "peer_name", *COUNTS, "min_version"),
    "telegrams": ("pdi_version", "checksum", "padding", "byte_order"),
}


def agreement_rows(sci: dict[str, Any]) -> Iterator[LabelledRow]:
    for number, channel in enumerate(sci.get("channels", ()), 1):
        ends = [f"{end} {address}" for end, address in channel.items() if address]
        yield LabelledRow(f"  channel {number}", ", ".join(ends))
    for label, keys in _ROWS.items():
        if facts := [_fact(key, sci[key]) for key in keys if sci.get(key, "") != ""]:
            yield LabelledRow(f"  {label}", ", ".join(facts))


def _fact(key: str, value: Any) -> str:
    text = f"{key} {value_text(key, value)}"
    return f"{text} ({value})" if key in ("id", "peer_id") else text
