"""The scenarios of each baseline, and what each needs. Pure."""

from collections.abc import Callable, Iterable
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from pointsman.errors import UsageError
from pointsman.lab.conform import scripts, scripts_baseline4
from pointsman.lab.conform.bench import Bench
from pointsman.lab.conform.response_times import Requirement, TimedResponse
from supervisor.config.errors import show
from supervisor.config.model import PointConfig


class Start(IntEnum):
    """The precondition of a scenario. Each includes those before it."""

    ANY = auto()
    CONNECTED = auto()
    END_POSITION = auto()
    TIMED = auto()
    """The time of a throw is known."""


class Need(Enum):
    SEVERAL_MACHINES = auto()
    TRAILED = auto()
    REDRIVE = auto()
    DEGRADED = auto()
    ABILITY = auto()
    TRACK_ACTIONS = auto()
    SIMULATOR = auto()


class Scenario(NamedTuple):
    number: str
    title: str
    script: Callable[[Bench], str] | None
    """Scenarios with the same script look the same from the interlocking, and share one run."""
    start: Start = Start.ANY
    needs: tuple[Need, ...] = ()
    measure: TimedResponse | None = None


def _in_baseline4(scenario: Scenario) -> Scenario:
    title = scenario.title.replace("Timeout", "Movement failed")
    title = title.replace("Trailed", "Unintended position")
    measure = None if scenario.measure is _ANSWER else scenario.measure  # no answer is due
    return scenario._replace(title=title, measure=measure)


_END = Start.END_POSITION
_TIMED = Start.TIMED
_AT_TRACK = (Need.TRACK_ACTIONS,)
_SIMULATOR = (Need.SIMULATOR,)
_SEVERAL = (Need.SEVERAL_MACHINES, Need.TRACK_ACTIONS)
_REDRIVE = (Need.REDRIVE, Need.TRACK_ACTIONS)

_THROW = TimedResponse(Requirement.REVERSAL, "Command to the start of a throw")
_REVERSAL = TimedResponse(Requirement.REVERSAL, "Command to the start of a reversal")
_ANSWER = TimedResponse(Requirement.REPORT, "Command for the position held to its answer")
_LOSS = TimedResponse(Requirement.REPORT, "Loss of detection to its report")
_TRAILING = TimedResponse(Requirement.REPORT, "Trailing to its report")
_RETURN = TimedResponse(Requirement.REPORT, "Return of detection to its report")
_RESTART = TimedResponse(Requirement.REDRIVE, "Loss of position to the start of a redrive")
_DEGRADATION = TimedResponse(Requirement.REPORT, "Change of degraded position to its report")
_ABILITY = TimedResponse(Requirement.REPORT, "Change of ability to move to its report")

# fmt: off
_BASELINE3 = (
    Scenario("PDI 1", "Version check", scripts.version_matches),
    Scenario("PDI 2", "Version mismatch", scripts.version_differs),
    Scenario("SD 1.3.1", "Report status", scripts.report_status),
    Scenario("SD 1.4.1", "Initial state of outputs", None),
    Scenario("SD 2.1.1", "Moving of the point", scripts.move, _END, measure=_THROW),
    Scenario("SD 2.1.2", "Reversing", scripts.reverse, _END, measure=_REVERSAL),
    Scenario("SD 2.1.3", "Reversing directly after the command", scripts.reverse_at_once, _TIMED),
    Scenario("SD 2.1.4", "Reversing on arrival", scripts.reverse_on_arrival, _TIMED),
    Scenario("SD 2.1.5", "Moving with n machines",
             scripts.move_with_several_machines, _TIMED, _SEVERAL),
    Scenario("SD 2.1.6", "Moving to the current end position",
             scripts.move_to_present_position, _END, measure=_ANSWER),
    Scenario("SD 2.1.7", "Command repeated in mid-throw", scripts.repeat, _END),
    Scenario("SD 2.1.8", "Command repeated at once", scripts.repeat_at_once, _END),
    Scenario("SD 2.2.1", "Safety switch-off", scripts.switch_off_for_safety, _TIMED, _SIMULATOR),
    Scenario("SD 2.2.2", "Interrupted connection", scripts.interrupt, Start.CONNECTED),
    Scenario("SD 2.2.3", "Timeout with position change",
             scripts.time_out_in_mid_throw, _TIMED, _AT_TRACK),
    Scenario("SD 2.2.4", "Timeout without position change",
             scripts.time_out_in_end_position, _TIMED, _AT_TRACK),
    Scenario("SD 2.2.5", "Report No end position",
             scripts.lose_end_position, _END, _AT_TRACK, _LOSS),
    Scenario("SD 2.2.6", "Report Trailed",
             scripts.trail, _END, (Need.TRAILED, Need.TRACK_ACTIONS), _TRAILING),
    Scenario("SD 2.2.7", "Report End position",
             scripts.regain_end_position, _END, _AT_TRACK, _RETURN),
    Scenario("SD 2.2.8", "Timeout with n machines, position change",
             scripts.time_out_in_mid_throw, _TIMED, _SEVERAL),
    Scenario("SD 2.2.9", "Timeout with n machines, no change",
             scripts.time_out_in_end_position, _TIMED, _SEVERAL),
    Scenario("SD 2.2.10", "Supply voltage out of range", scripts.lose_supply, _TIMED, _SIMULATOR),
    Scenario("SD 2.2.11", "Reset", scripts.reset, _TIMED, _SIMULATOR),
    Scenario("SD 2.2.12", "Redrive", scripts.redrive, _END, _REDRIVE, _RESTART),
    Scenario("SD 2.2.13", "Timeout during redrive", scripts.time_out_in_redrive, _TIMED, _REDRIVE),
    Scenario("SD 2.2.14", "Link lost directly after the command",
             scripts.interrupt_at_once, _TIMED),
    Scenario("SD 2.2.15", "Link lost in mid-throw", scripts.interrupt_in_mid_throw, _TIMED),
)
_CONNECTED = Start.CONNECTED
_NEW = scripts_baseline4
_BASELINE4 = (
    _BASELINE3[0],
    Scenario("PDI 2", "Version mismatch", _NEW.version_differs),
    Scenario("PDI 3", "Close", _NEW.close, _CONNECTED),
    Scenario("PDI 4", "Release for maintenance", _NEW.release, _CONNECTED),
    Scenario("PDI 5", "Not available", _NEW.not_available, _CONNECTED),
    Scenario("PDI 6", "Protocol error", _NEW.protocol_error, _CONNECTED),
    Scenario("PDI 7", "Formal error", _NEW.formal_error, _END),
    Scenario("PDI 8", "Content error", _NEW.content_error, _END),
    Scenario("PDI 9", "Wrong identifier", _NEW.wrong_identifier, _END),
    *map(_in_baseline4, _BASELINE3[2:]),
    Scenario("P 1", "The byte for the degraded position", _NEW.degraded_byte, _END),
    Scenario("P 2", "Degraded position",
             _NEW.degraded_position, _END, (Need.DEGRADED, Need.TRACK_ACTIONS), _DEGRADATION),
    Scenario("P 3", "Ability to move in the status report", _NEW.ability_in_status),
    Scenario("P 4", "Unable to move",
             _NEW.unable_to_move, _TIMED, (Need.ABILITY, Need.TRACK_ACTIONS), _ABILITY),
    Scenario("P 5", "Release in mid-throw", _NEW.release_in_mid_throw, _TIMED, _SIMULATOR),
)
# fmt: on

SCENARIOS: dict[int, tuple[Scenario, ...]] = {3: _BASELINE3, 4: _BASELINE4}

_OF_THE_POINT = "SD 1.3.1, SD 1.4.1, SD 2.1.1 to SD 2.1.8 and SD 2.2.1 to SD 2.2.15"
_LISTINGS = {3: f"PDI 1, PDI 2, {_OF_THE_POINT}", 4: f"PDI 1 to PDI 9, P 1 to P 5, {_OF_THE_POINT}"}


def select(only: Iterable[str], baseline: int = 3) -> frozenset[str]:
    """Return the scenario numbers that are asked for, or all.

    `sd2.1.1` and `2.1.1` both mean SD 2.1.1.
    """
    known = {_key(scenario.number): scenario.number for scenario in SCENARIOS[baseline]}
    chosen = set()
    for text in only:
        if _key(text) not in known:
            raise UsageError(f"unknown scenario {show(text)}. There are {_LISTINGS[baseline]}")
        chosen.add(known[_key(text)])
    return frozenset(chosen or known.values())


def _key(text: str) -> str:
    return "".join(text.lower().split()).removeprefix("sd")


def exemption(scenario: Scenario, point: PointConfig | None) -> str | None:
    """Return why no run can show this scenario on this point, or None if one can."""
    if scenario.script is None:
        return "telegrams cannot show it: it concerns the outputs before there is a connection"
    if point is None:
        return None
    profile = point.profile
    whose = "by the station file the point" if point.baseline.has_options else profile.name
    if Need.TRAILED in scenario.needs and not profile.reports_trailed:
        return f"does not apply: {whose} does not report {point.baseline.displaced.title()}"
    if Need.REDRIVE in scenario.needs and not profile.redrives:
        return f"does not apply: {whose} has no redrive"
    if Need.DEGRADED in scenario.needs and not point.has_degraded_position:
        return f"does not apply: {whose} has only crucial machines"
    if Need.ABILITY in scenario.needs and not point.observe_ability:
        return f"does not apply: {whose} does not observe its ability to move"
    if Need.SEVERAL_MACHINES in scenario.needs and len(point.machines) == 1:
        return "does not apply: the station file gives the point one machine"
    return None


def missing_help(scenario: Scenario, *, track: bool, automatic: bool) -> str | None:
    """Return what the scenario needs and this run lacks, or None if it can be run."""
    if Need.TRACK_ACTIONS in scenario.needs and not track:
        return (
            "needs a fault at the track: "
            "use --assisted, --fault-command, or simulated machines with --chaos"
        )
    if Need.SIMULATOR in scenario.needs and not automatic:
        return "needs a fault in mid-throw: use --fault-command, or simulated machines with --chaos"
    return None
