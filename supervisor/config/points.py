"""Checks a point's table, written out in full, and makes a `PointConfig` of it."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from supervisor.baselines import BASELINES
from supervisor.config.defaults import UNREADABLE
from supervisor.config.errors import ConfigError, Key, Mistakes, fail, spell
from supervisor.config.machines import Drivers, read_machine
from supervisor.config.managers import Managers
from supervisor.config.model import MachineConfig, PointConfig
from supervisor.config.reading import as_table, choice, keys_of, read, read_values, unknown_key
from supervisor.config.tables import LINK_KEYS, MAX_MACHINES, PointTable, StationTable
from supervisor.profiles import Profile
from transport.link import LinkSettings
from transport.links.kinds import LINKS
from transport.sci.codec import IDENTIFIER_BYTES
from transport.settings import Port

_NO_MANAGER = Profile("", "", None, reports_timeout=False, reports_trailed=False, redrives=False)


class _NoLink(LinkSettings):
    """Stands in for a link that has a mistake, so that the rest of the point can be checked."""

    def ports(self) -> list[Port]:
        return []


class _ChosenLink(NamedTuple):
    kind: str
    settings: LinkSettings


@dataclass(frozen=True, kw_only=True)
class PointReader:
    """Reads the points of one station."""

    top: StationTable
    doubtful: set[str]
    """The station's keys that have a mistake. Nothing is concluded from them."""
    nodes: list[str]
    doubtful_nodes: set[str]
    managers: Managers
    folder: Path
    drivers: Drivers
    mistakes: Mistakes

    def point(self, name: str, value: Any) -> PointConfig | None:
        """Return the point. After a mistake it is incomplete, and serves only to find clashes."""
        key = ("points", name)
        mistakes = self.mistakes
        has_identifiers = mistakes.attempt(check_identifier, name, key) is not None
        _refuse_dotted_name(name, as_table(value, key))
        values = read_values(PointTable, value, key, mistakes)
        table = PointTable(**values.good)
        doubtful = values.doubtful | {each for each in self.doubtful if each not in values.good}
        profile = None if "im" in doubtful else mistakes.attempt(self._manager, table, key)
        interlocking = None
        if "interlocking" not in doubtful:
            interlocking = mistakes.attempt(self._interlocking, table, key)
        tmax = None if "tmax" in doubtful else mistakes.attempt(_tmax, table, profile, key)
        if "machines" not in doubtful:
            mistakes.attempt(_check_count, table.machines, (*key, "machines"))
        node = mistakes.attempt(
            choice, table.node or self.nodes[0], self.nodes, (*key, "node"), "node"
        )
        found = None if "sci" in doubtful else mistakes.attempt(_link, table.sci, (*key, "sci"))
        link, sci = found or _ChosenLink("", _NoLink())
        sci = dataclasses.replace(
            sci, baseline=table.baseline or self.top.baseline, folder=self.folder
        )
        if table.technical_id is not None:
            checked = mistakes.attempt(check_identifier, table.technical_id, (*key, "technical_id"))
            has_identifiers = has_identifiers and checked is not None
        machines = self._machines(name, table.machines, node or self.nodes[0])
        if BASELINES[sci.baseline].has_options:
            profile = profile and _with_options(profile, table)
        elif "baseline" not in doubtful:
            for option in _options_used(profile, table, sci, machines):
                remedy = "Add baseline = 4 to the point or the station, or remove the key"
                problem = f"is for Baseline 4, and this point has Baseline 3. {remedy}"
                mistakes.note((*key, *option), problem)
        if tmax is not None:
            self._note_long_waits(key, machines, tmax)
        if not has_identifiers:
            return None
        if profile and not profile.is_built_in:
            profile = profile._replace(tmax=None)  # a point with its own tmax is not changed by it
        if node is None or node in self.doubtful_nodes or "node" in doubtful:
            sci = _NoLink()  # what it clashes with depends on its host
            machines = ()
        return PointConfig(
            name=name,
            node=node or self.nodes[0],
            interlocking=interlocking or "",
            profile=profile or _NO_MANAGER,
            tmax=tmax or 0.0,
            link=link,
            sci=sci,
            machines=machines,
            supervision=self.top.supervision,
            identification=table.identification,
            interface_revision=table.interface_revision,
            technical_id="" if table.technical_id in (None, name) else str(table.technical_id),
            observe_ability=table.observe_ability,
            common_drive=table.common_drive,
        )

    def _manager(self, table: PointTable, key: Key) -> Profile | None:
        if table.im is not None:
            return self.managers.named(table.im, (*key, "im"))
        if self.top.im is None:
            remedy = 'Name the infrastructure manager at the top, as in im = "008000"'
            fail(("im",), f"is missing. {remedy}")
        return self.managers.named(self.top.im, ("im",))

    def _interlocking(self, table: PointTable, key: Key) -> str:
        if table.interlocking is not None:
            return check_identifier(table.interlocking, (*key, "interlocking"))
        if self.top.interlocking is None:
            fail(("interlocking",), 'is missing. Add it at the top, as in interlocking = "IXL1"')
        return self.top.interlocking

    def _machines(self, point: str, tables: dict[str, Any], node: str) -> tuple[MachineConfig, ...]:
        """Return the machines that have no mistake."""
        if len(tables) > MAX_MACHINES:
            return ()
        attempts = (
            self.mistakes.attempt(
                read_machine,
                point,
                name,
                table,
                node,
                self.nodes,
                self.top.profiles,
                self.drivers,
            )
            for name, table in tables.items()
            if table is not UNREADABLE
        )
        machines = tuple(filter(None, attempts))
        if machines and len(machines) == len(tables):
            self.mistakes.attempt(_check_roles, machines, ("points", point, "machines"))
        return machines

    def _note_long_waits(self, key: Key, machines: tuple[MachineConfig, ...], tmax: float) -> None:
        for machine in machines:
            for wait in ("start_delay", "dead_time"):
                is_ours = wait in machine.table and not hasattr(machine.settings, wait)
                if is_ours and getattr(machine.motion, wait) >= tmax:
                    problem = f"leaves the motor no time within tmax, which is {tmax:g} s"
                    self.mistakes.note(
                        (*key, "machines", machine.name, wait), f"{problem}. Shorten it"
                    )


def _refuse_dotted_name(name: str, table: dict[str, Any]) -> None:
    for part, inner in table.items():
        if isinstance(inner, dict) and part not in keys_of(PointTable) and "machines" in inner:
            whole = spell(("points", f"{name}.{part}"))
            problem = f"unknown key. Put a name with a dot in quotes, as in [{whole}]"
            fail(("points", name, part), problem)


def _tmax(table: PointTable, profile: Profile | None, key: Key) -> float | None:
    if table.tmax or profile is None:
        return table.tmax
    if profile.tmax is None:
        problem = f"is missing, and {profile.label} has no default"
        fail((*key, "tmax"), f"{problem}. Add the time in seconds, as in tmax = 12")
    return profile.tmax


def _check_count(machines: dict[str, Any], key: Key) -> None:
    if not machines:
        remedy = 'Add a table such as [points.W1.machines.PM1] with driver = "sim"'
        fail(key, f"the point has no machine. {remedy}")
    check_limit(machines, MAX_MACHINES, key)


def _check_roles(machines: tuple[MachineConfig, ...], key: Key) -> None:
    if not any(machine.drives for machine in machines):
        fail(key, "no machine drives. Remove `drives = false` from at least one")
    if not any(machine.motion.crucial for machine in machines):
        fail(key, "no machine is crucial. Remove `crucial = false` from at least one")


def _with_options(profile: Profile, table: PointTable) -> Profile:
    """Return the manager's rules as Baseline 4 and the point's own keys amend them."""
    unintended = table.unintended_position
    redrive = table.redrive
    return profile._replace(
        reports_timeout=True,
        reports_trailed=profile.reports_trailed if unintended is None else unintended,
        redrives=profile.redrives if redrive is None else redrive,
    )


def _options_used(
    profile: Profile | None,
    table: PointTable,
    sci: LinkSettings,
    machines: tuple[MachineConfig, ...],
) -> list[Key]:
    """Return the keys of Baseline 4 that say something other than the point does anyway."""
    usual = profile or _with_options(_NO_MANAGER, table)
    wanted = _with_options(usual, table)
    changes: dict[Key, bool] = {
        ("unintended_position",): wanted.reports_trailed != usual.reports_trailed,
        ("redrive",): wanted.redrives != usual.redrives,
        ("observe_ability",): table.observe_ability,
        ("common_drive",): table.common_drive,
        ("sci", "padding"): sci.padding != LinkSettings.padding,
        ("sci", "maintenance_pause"): sci.maintenance_pause != LinkSettings.maintenance_pause,
        **{("machines", each.name, "crucial"): not each.motion.crucial for each in machines},
    }
    return [key for key, is_changed in changes.items() if is_changed]


def _link(table: dict[str, Any] | None, key: Key) -> _ChosenLink:
    if table is None:
        fail(key, 'is missing. Add, for example, sci = { link = "tcp", listen = "127.0.0.1:7410" }')
    if "link" not in table:
        _refuse_other_link(table, key)
    link = choice(table.get("link", "tcp"), LINKS, (*key, "link"), "link")
    return _ChosenLink(link, read(LINKS[link], LINKS[link].completed(table), key, beside=["link"]))


def _refuse_other_link(table: dict[str, Any], key: Key) -> None:
    """Report a missing `link` once, in place of each key that the `tcp` link lacks."""
    usual = keys_of(LINKS["tcp"])
    others = [name for name in table if name in LINK_KEYS and name not in usual]
    if not others:
        return
    for name in table:
        mistake = unknown_key((*key, name), LINK_KEYS)
        if mistake.meant == "link":
            raise ConfigError.of([mistake])
    link = max(LINKS, key=lambda link: len({*others} & {*keys_of(LINKS[link])}))
    fail((*key, others[0]), f'unknown key. It is for another kind of link: add link = "{link}"')


def check_identifier(name: str, key: Key) -> str:
    if len(name) > IDENTIFIER_BYTES:
        problem = f"the identifier has {len(name)} characters, and the limit is {IDENTIFIER_BYTES}"
        fail(key, f"{problem}. Shorten it")
    for letter in name:
        if ord(letter) > 0xFF or not letter.isprintable():
            fail(key, f"{letter!r} is not a printable Latin-1 (ISO 8859-1) character. Replace it")
    if not name.strip("_ "):
        fail(key, "the identifier is empty. Give it a name")
    return name


def check_limit(tables: dict[str, Any], limit: int, key: Key) -> None:
    if len(tables) > limit:
        fail(key, f"there are {len(tables)}, and the limit is {limit}")
