"""The language of `pointsman interlocking`. Pure."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from pointsman.errors import UsageError
from pointsman.operation.faults import MACHINE_FAULTS, POINT_FAULTS, Wording, read_fault
from supervisor.config.errors import show
from supervisor.config.model import PointConfig
from supervisor.config.reading import seconds_in, suggest
from transport.sci.telegrams import Position, Side

HELP = """\
POINT left|right [LIMIT]   move a point; a script waits for the result, unless the line ends with &
wait POINT WHAT [LIMIT]    for left, right, no_end_position, trailed, unintended, unknown,
                           connected or timeout; a limit is a time such as 5 or 500ms
route POINT=SIDE... [LIMIT]
                           move several points together, as in: route W1=right W2=left
never POINT WHAT TIME      fail if what `wait` waits for happens within that time
sleep TIME
fault MACHINE KIND         simulate a fault, as in: fault W1/PM2 obstruct (needs run --chaos)
fault POINT KIND [VALUE] [--telegram NAME] [--times N]
                           let a point misbehave, as in: fault W1 delay 2s --times 1
kill ACTOR [hang]          crash or hang an actor (needs run --chaos)
reset POINT                reset the point, or permit a connection again after an error
drop POINT                 end the link; a new one follows
close POINT                Baseline 4: close the PDI connection, and keep the link
open POINT                 Baseline 4: open it again
release POINT              Baseline 4: release the point for maintenance
status                     every point's connection and position
quit"""

MAX_LINE = 10_000

_BARE = ("help", "status", "quit", "exit")
_OF_BASELINE_4 = ("close", "open", "release")
_OF_POINTS = ("route", "wait", "never", "reset", "drop")
_VERBS = (*_BARE, *_OF_BASELINE_4, *_OF_POINTS, "sleep", "fault", "kill")
_AWAITED = (*Position, "unknown", "connected", "timeout")
_QUOTED = re.compile(r"""["'\u201c\u201e\u2018](.*?)["'\u201d\u201c\u2019](?=[\s#&]|$)""")
_QUOTES = "\"'\u201c\u201d\u201e\u2018\u2019"
_SIDE = re.compile(rf"[{_QUOTES}]?\s*=\s*([^\s,#&{_QUOTES}]*)[{_QUOTES}]?[\s,]*")


class ScriptStep(NamedTuple):
    verb: str
    """`move` and `route` wait for the positions, and `command` and `command route` do not."""
    target: str = ""
    word: str = ""
    seconds: float | None = None
    value: str | None = None
    """`value`, `telegram` and `times` belong to a fault."""
    telegram: str | None = None
    times: int | None = None
    route: Mapping[str, Side] | None = None


class _NameAndWords(NamedTuple):
    name: str
    words: list[str]


def read_route(words: Sequence[str], points: Mapping[str, PointConfig]) -> dict[str, Side]:
    """Return the side for each point, from words such as `W1=right`."""
    route: dict[str, Side] = {}
    for word in words:
        name, sign, side = word.rpartition("=")
        if not sign:
            raise UsageError(
                f"{show(word)} is not POINT=SIDE, as in W1=right. Put a name with spaces in quotes"
            )
        name = _require(name if name in points else name.strip(), points, "point")
        if side.strip().lower() not in list(Side):
            raise UsageError(f"{name} moves left or right, not {side!r}")
        if name in route:
            raise UsageError(f"the route names {name} twice")
        route[name] = Side(side.strip().lower())
    return route


class Language:
    def __init__(self, points: Mapping[str, PointConfig]) -> None:
        self._points = points
        self._machines = dict.fromkeys(m.actor for point in points.values() for m in point.machines)
        self._actors = dict.fromkeys(a for point in points.values() for a in point.placement)

    def parse(self, line: str) -> ScriptStep | None:
        """Return the step that a line asks for, or None for an empty line or a comment."""
        if len(line) > MAX_LINE:
            raise UsageError(f"it is longer than the limit of {MAX_LINE} characters")
        line = re.sub(r"[\t\u00a0]", " ", line).strip(" \r\n\ufeff\x1a")
        if not line or line.startswith("#"):
            return None
        name, words = _split(line, self._points)
        verb = re.split(r"[\s#]", line, maxsplit=1)[0].lower()
        is_move = name in self._points and bool(words) and words[0].lower() in list(Side)
        if verb in _VERBS and not is_move:  # a point may be called "wait"
            return self._verb(verb, line[len(verb) :].strip())
        if name not in self._points and not (words and words[-1].lower() in (*Side, "&")):
            raise UsageError(f"unknown command {show(line)}. Try `POINT left`, or `help`")
        _require(name, self._points, "point")
        side, *rest = words or [""]
        if side.lower() not in list(Side):
            raise UsageError(f"a point moves left or right, not {side!r}")
        if rest == ["&"]:
            return ScriptStep("command", name, side.lower())
        return ScriptStep("move", name, side.lower(), _limit(rest))

    def _verb(self, verb: str, text: str) -> ScriptStep:
        if verb in _BARE:
            _refuse_more(_words(text))
            return ScriptStep("quit" if verb == "exit" else verb)
        if verb == "sleep":
            return ScriptStep(verb, seconds=_time(" ".join(_words(text)), "sleep takes"))
        if verb == "kill":
            actor, words = _split(text, self._actors)
            is_hang = bool(words) and words[0].lower().lstrip("-") == "hang"
            _require(actor, self._actors, "actor")
            _refuse_more(words[1:] if is_hang else words)
            return ScriptStep(verb, actor, "hang" if is_hang else "")
        if verb == "fault":
            wording = _wording(*_split(text, {*self._machines, *self._points}))
            if wording.kind.lower() in {*MACHINE_FAULTS} - {*POINT_FAULTS}:
                _require(wording.target, self._machines, "machine")
            kind = read_fault(wording, self._points).kind
            return ScriptStep(
                verb, wording.target, kind, None, wording.value, wording.telegram, wording.times
            )
        if verb == "route":
            return self._route(text)
        point, words = _split(text, self._points)
        _require(point, self._points, "point")
        if verb in ("wait", "never"):
            what = "".join(words[:1]).lower().replace("-", "_")
            what = "timeout" if what in ("msg_timeout", "msg_movement_failed") else what
            _require(what, _AWAITED, "position")
            if verb == "wait":
                return ScriptStep(verb, point, what, _limit(words[1:]))
            if not words[1:]:
                raise UsageError(f"never needs a time, as in: never {point} {what} 5s")
            return ScriptStep(verb, point, what, _time(" ".join(words[1:]), "never takes"))
        if verb in _OF_BASELINE_4 and not self._points[point].baseline.keeps_link:
            raise UsageError(f"{point} has Baseline 3, and {verb} is for Baseline 4")
        _refuse_more(words)
        return ScriptStep(verb, point)

    def _route(self, text: str) -> ScriptStep:
        words = []
        while (found := self._next_side(text)) is not None:
            name = text[: found.start()]
            words.append(f"{name if name in self._points else name.lstrip(_QUOTES)}={found[1]}")
            text = text[found.end() :]
        rest = _words(text)
        if not words or (rest and not re.match(r"(?i)[&\d.]|within$", rest[0])):
            problem = f", not {show(' '.join(rest))}" if rest else ""
            raise UsageError(f"route takes POINT=SIDE, as in: route W1=right W2=left{problem}")
        route = read_route(words, self._points)
        if rest == ["&"]:
            return ScriptStep("command route", route=route)
        return ScriptStep("route", seconds=_limit(rest), route=route)

    def _next_side(self, text: str) -> re.Match[str] | None:
        """Find the `=SIDE` after the first name. Only a known name may hold `=` or `#`."""
        for start in range(min(len(text), 200)):
            name = text[:start]
            is_known = name in self._points or name.lstrip(_QUOTES) in self._points
            if is_known and (found := _SIDE.match(text, start)) and found[1].lower() in list(Side):
                return found
        return _SIDE.search(text.partition("#")[0])


def _split(text: str, names: Mapping[str, object] | set[str]) -> _NameAndWords:
    """Return the name at the beginning, which may hold spaces, and the words after it."""
    for end in reversed([found.start() for found in re.finditer(r"[\s#&]|$", text[:200])]):
        if text[:end] in names:
            return _NameAndWords(text[:end], _words(text[end:]))
    if quoted := _QUOTED.match(text):
        return _NameAndWords(quoted[1], _words(text[quoted.end() :]))
    name, *words = _words(text) or [""]
    return _NameAndWords(name, words)


def _wording(target: str, words: list[str]) -> Wording:
    """Sort the words after a fault's target into its kind, its value and its options."""
    plain: list[str] = []
    options: dict[str, str] = {}
    remaining = iter(words)
    for word in remaining:
        if not word.startswith("--"):
            plain.append(word)
            continue
        name, _, value = word.partition("=")
        _require(name, ("--telegram", "--times"), "option")
        options[name] = value or next(remaining, "")
        if not options[name]:
            raise UsageError(f"{name} needs a value")
    times = options.get("--times")
    if times is not None and not re.fullmatch(r"-?[0-9]{1,20}", times):
        raise UsageError(f"--times takes a whole number, not {show(times)}")
    kind, *rest = plain or [""]
    value = " ".join(rest).strip("\"'")
    count = None if times is None else int(times)
    return Wording(target, kind, value or None, options.get("--telegram"), count)


def _words(text: str) -> list[str]:
    return text.partition("#")[0].replace("&", " & ").split()


def _require(word: str, known: Iterable[str], what: str) -> str:
    if word not in known:
        raise UsageError(f"unknown {what} {show(word)}. {suggest(word, known)}")
    return word


def _refuse_more(words: Sequence[str]) -> None:
    if words:
        raise UsageError(f"{show(' '.join(words))} is not understood. A comment begins with #")


def _limit(words: Sequence[str]) -> float | None:
    if not words:
        return None
    if words[0].lower() == "within":
        words = words[1:]
    return _time(" ".join(words), "a limit is")


def _time(text: str, subject: str) -> float:
    try:
        seconds = seconds_in(text)
        seconds = float(text) if seconds is None else seconds
    except ValueError:
        seconds = -1
    if not 0 <= seconds <= 86400:
        remedy = ". Write decimals with a point" if "," in text else ""
        raise UsageError(
            f"{subject} 0 to 86400 seconds, as in 2 or 500ms, not {show(text)}{remedy}"
        )
    return seconds
