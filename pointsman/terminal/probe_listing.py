"""What `probe` prints: everything at first, and then a line for each change."""

from typing import Any, NamedTuple

from pointsman.terminal.columns import columns


class Shown(NamedTuple):
    state: str
    detail: str
    """Where it is wired, or the cause of a fault."""


Rows = dict[tuple[str, str], Shown]
"""What is shown of each signal, module and watchdog, by the machine's name and its own."""


def rows_of(reading: dict[str, Any]) -> Rows:
    rows: Rows = {}
    for machine, found in reading["machines"].items():
        for kind in ("input", "output"):
            for name, signal in found[f"{kind}s"].items():
                state = {True: "ON", False: "off", None: "unknown"}[signal["on"]]
                level = "" if signal["level"] is None else f" reads {signal['level']}"
                rows[machine, f"{kind} {name}"] = Shown(state, signal["wire"] + level)
        for name, each in found["analogue"].items():
            unit = "W" if name == "power" else "A"
            value = "unknown" if each["value"] is None else f"{each['value']:.1f} {unit}"
            rows[machine, name] = Shown(value, each["wire"])
        if sign := found.get("life_sign"):
            count = "unknown" if sign["value"] is None else str(sign["value"])
            rows[machine, "life sign"] = Shown(count, sign["wire"])
        for name, module in found["modules"].items():
            error = module["error"]
            rows[machine, name] = Shown("FAULT", error) if error else Shown("answers", "")
            if module["watchdog"]:
                state, _, cause = module["watchdog"].partition(": ")
                rows[machine, f"watchdog of {name}"] = Shown(state, cause)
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
    """Return a line for each row that has changed.

    Analogue values and life signs are left out, because they change all the time.
    """
    return [
        f"{machine}  {what}  {row.state}  {row.detail}".rstrip()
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


def _is_drift(before: Shown | None, after: Shown) -> bool:
    """True if both readings are numbers, so that the change is not worth a line."""
    if before is None:
        return False
    return all(state.endswith((" A", " W")) or state.isdigit() for state, _ in (before, after))
