"""Which faults a campaign injects, and whom they may hit."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

from pointsman.errors import UsageError
from supervisor.config.errors import show
from supervisor.config.model import StationConfig
from supervisor.config.reading import suggest

CRASH = "actor crashes"
HANG = "actor hangs"


def matching_actors(station: StationConfig, patterns: Sequence[str]) -> list[str]:
    """Return the actors that the patterns match. A point's name stands for all its actors."""
    actors = [actor for point in station.points.values() for actor in point.placement]
    chosen: list[str] = []
    for pattern in patterns:
        wide = f"{pattern}/*" if pattern in station.points else pattern
        found = [pattern] if pattern in actors else [a for a in actors if fnmatchcase(a, wide)]
        if not found:
            raise UsageError(f"no actor matches {show(pattern)}. {suggest(pattern, actors)}")
        chosen += found
    return list(dict.fromkeys(chosen))


def matching_kinds(known: Iterable[str], wanted: Sequence[str]) -> list[str]:
    """Return the wanted kinds of fault as `known` spells them, or raise `UsageError`."""

    def plain(text: str) -> str:
        return " ".join(text.casefold().replace("-", " ").replace("_", " ").split())

    kinds = {plain(kind): kind for kind in known}
    for each in wanted:
        if plain(each) not in kinds:
            listed = ", ".join(map(show, sorted(kinds.values())))
            raise UsageError(f"this station has no fault {show(each)}. It has {listed}")
    return list(dict.fromkeys(kinds[plain(each)] for each in wanted))


def actors_by_kind(station: StationConfig) -> list[list[str]]:
    """Return one list of actors for each role, with the machines first."""
    machines = [machine.actor for machine in station.machines]
    others: dict[str, list[str]] = {}
    for point in station.points.values():
        for actor in point.placement:
            if actor not in machines:
                others.setdefault(actor.rpartition("/")[2], []).append(actor)
    return [machines, *others.values()]
