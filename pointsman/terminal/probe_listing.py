"""What `probe` prints: everything at first, and then a line for each change."""

from typing import Any

from pointsman.terminal.listing import columns

Rows = dict[tuple[str, str], tuple[str, str]]
"""For a machine and a thing of it: its state, and where it is wired."""


def rows_of(reading: dict[str, Any]) -> Rows:
    rows: Rows = {}
    for machine, found in reading["machines"].items():
        for kind in ("input", "output"):
            for name, signal in found[f"{kind}s"].items():
                state = {True: "ON", False: "off", None: "unknown"}[signal["on"]]
                level = "" if signal["level"] is None else f" reads {signal['level']}"
                rows[machine, f"{kind} {name}"] = (state, signal["wire"] + level)
        for name, each in found["analogue"].items():
            unit = "W" if name == "power" else "A"
            value = "unknown" if each["value"] is None else f"{each['value']:.1f} {unit}"
            rows[machine, name] = (value, each["wire"])
        if sign := found.get("life_sign"):
            count = "unknown" if sign["value"] is None else str(sign["value"])
            rows[machine, "life sign"] = (count, sign["wire"])
        for name, module in found["modules"].items():
            rows[machine, name] = ("FAULT", module["error"]) if module["error"] else ("answers", "")
            if module["watchdog"]:
                state, _, cause = module["watchdog"].partition(": ")
                rows[machine, f"watchdog of {name}"] = (state, cause)
    return rows


def overview_text(reading: dict[str, Any]) -> str:
    rows = rows_of(reading)
    blocks = [
        f"{machine}\n"
        + columns(((what, *row) for (own, what), row in rows.items() if own == machine), "  ")
        for machine in reading["machines"]
    ]
    return "\n".join([*blocks, reply_times_text(reading)]).rstrip()


def changes(before: Rows, after: Rows) -> list[str]:
    """Analogue values and life signs change all the time, and would bury the rest."""
    return [
        f"{machine}  {what}  {row[0]}  {row[1]}".rstrip()
        for (machine, what), row in after.items()
        if before.get((machine, what)) != row and not _is_drift(before.get((machine, what)), row)
    ]


def reply_times_text(reading: dict[str, Any]) -> str:
    modules = {
        name: module["reply_ms"]
        for found in reading["machines"].values()
        for name, module in found["modules"].items()
    }
    return "\n".join(
        f"{name} replies in {times['median']:g} ms, at worst {times['worst']:g} ms"
        for name, times in modules.items()
        if times
    )


def _is_drift(before: tuple[str, str] | None, after: tuple[str, str]) -> bool:
    if before is None:
        return False
    return all(state.endswith((" A", " W")) or state.isdigit() for state, _ in (before, after))
