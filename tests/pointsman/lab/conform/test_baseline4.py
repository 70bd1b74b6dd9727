"""Baseline 4's scenarios against our point, flawed ones, and eulynx-live's traces."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import pytest
from msgspec.structs import replace

from actors.core import Send
from actors.messages import (
    SCI,
    AbilityReport,
    Happened,
    Move,
    Ready,
    StatusReport,
    Stop,
    actor_name,
)
from actors.pdi_baseline4 import Baseline4Pdi
from pointsman.lab.conform.catalogue import select
from pointsman.lab.conform.results import ScenarioVerdict
from pointsman.lab.conform.run import ConformanceRun, Operator
from pointsman.lab.conform.scripts import other_version
from pointsman.operation.remote import Remote
from supervisor.aggregation import degradation
from supervisor.config.loading import parse
from supervisor.point import SupervisorCore
from tests.eulynx_live import playing, station_of, traces
from tests.live import LiveNode
from tests.planting import around, plant
from tests.pointsman.lab.conform.test_runs import BRISK, ours
from tests.pointsman.lab.verify.core_faults import is_a, release_stops_nothing, without
from transport.sci.codec import Codec
from transport.sci.telegrams import ERRORS, Degraded, MsgResetPdi

pytestmark = pytest.mark.slow


def point_text(keys="observe_ability = true", *, rasta=False, travel=0.3):
    text = "baseline = 4\n" + ours(rasta=rasta, travel=travel) + "crucial = false\n"
    return text.replace("tmax", f"{keys}\ntmax").replace(".sci]", ".sci]\nmaintenance_pause = 1")


def results(remote, only, **options):
    (point,) = remote.station.points.values()
    run = ConformanceRun(remote, point, Operator(lambda _: None, lambda _: None), BRISK, **options)
    found = run.perform(select(only, 4)).results
    return {each.number: each for each in found if not only or each.number in only}


def on_a_node(folder, text, only, **options):
    folder.mkdir(exist_ok=True)
    (path := folder / "station.toml").write_text(text)
    with LiveNode(path, folder / "state") as node:
        return results(node.remote, only, **options)


def test_our_point_passes(tmp_path):
    everything = select((), 4) - {"SD 1.4.1", "SD 2.1.3", "SD 2.2.12", "SD 2.2.13"}
    new = {each for each in everything if each[0] == "P"}
    jobs = [
        (point_text(), new),
        (point_text(rasta=True), new - {"PDI 5"}),
        (point_text(), {each for each in everything if each.startswith("SD 2.2")}),
        (point_text(), {each for each in everything if each.startswith(("SD 1", "SD 2.1"))}),
        (point_text("redrive = true\ncommon_drive = true", travel=0.8), {"SD 2.2.12", "SD 2.2.13"}),
    ]
    with ThreadPoolExecutor(len(jobs)) as pool:
        runs = [pool.submit(on_a_node, tmp_path / str(i), *job) for i, job in enumerate(jobs)]
    found = [result for run in runs for result in run.result().values()]
    assert [
        (each.number, each.reason) for each in found if each.verdict is not ScenarioVerdict.PASS
    ] == []


@around(Baseline4Pdi.step)
def available_at_once(step, core, event, now):
    effects = step(core, event, now)
    if not any(is_a(each, Stop) for each in effects):
        return effects
    return without(Happened, effects) + step(core, Ready(), now)


@around(Codec.encode)
def one_reason_for_every_reset(encode, codec, telegram):
    return encode(codec, MsgResetPdi(ERRORS[0]) if isinstance(telegram, MsgResetPdi) else telegram)


@around(degradation)
def never_degraded(degradation, *arguments):
    found = degradation(*arguments)
    return Degraded.NOT_DEGRADED if found.side else found


@around(Baseline4Pdi.step)
def status_lacks_the_ability(step, core, event, now):
    if isinstance(event, StatusReport):
        event = replace(event, is_able=None)
    return step(core, event, now)


@around(SupervisorCore.step)
def moves_though_unable(step, core, event, now):
    if not isinstance(event, Move):
        return step(core, event, now)
    with mock.patch.object(core, "is_able", True):
        return step(core, event, now)


@around(SupervisorCore.step)
def answers_at_its_position(step, core, event, now):
    effects = step(core, event, now)
    if isinstance(event, Move) and core.target is None:
        effects.append(Send(actor_name("W1", SCI), AbilityReport(True)))
    return effects


FLAWS = {
    "PDI 4": available_at_once,
    "PDI 7": one_reason_for_every_reset,
    "P 2": never_degraded,
    "P 3": status_lacks_the_ability,
    "P 4": moves_though_unable,
    "P 5": release_stops_nothing,
    "SD 2.1.6": answers_at_its_position,
}


@pytest.mark.parametrize("number", FLAWS)
def test_a_flaw_fails_its_scenario(tmp_path, monkeypatch, number):
    mistakes = plant(monkeypatch, FLAWS[number])
    assert on_a_node(tmp_path, point_text(), [number])[number].verdict is ScenarioVerdict.FAIL
    assert not mistakes


LOST = "but the link ended"
DEPARTURES = {
    "version differs": ("PDI 2", LOST),
    "Close PDI ends the link": ("PDI 3", LOST),
    "Release for maintenance ends the link": ("PDI 4", f"expected Msg_PDI_Available, {LOST}"),
    "value out of range ends the link without Reset PDI": (
        "PDI 8",
        f"expected Msg_Reset_PDI content error, {LOST}",
    ),
    "shipped defaults: connect and move right": ("P 1", "has only crucial machines"),
}


def against_a_trace(vectors, tmp_path, name, number, **options):
    trace = traces(vectors)[name]
    with playing(trace, traces(vectors)["empty checksum"]) as port:
        return results(Remote(parse(station_of(trace, port)), tmp_path), [number], **options)[
            number
        ]


@pytest.mark.parametrize("name", DEPARTURES)
def test_the_known_departures_of_eulynx_live_are_found(vectors, tmp_path, name):
    number, finding = DEPARTURES[name]
    result = against_a_trace(vectors, tmp_path, name, number)
    assert result.verdict is ScenarioVerdict.FAIL
    assert finding in result.reason


@pytest.mark.parametrize(
    ("name", "number", "checksum", "verdict"),
    [
        ("command for the position held", "SD 2.1.6", None, ScenarioVerdict.PASS),
        ("connect with ability observed, move right", "P 1", None, ScenarioVerdict.PASS),
        ("connect with ability observed, move right", "P 3", b"\0", ScenarioVerdict.PASS),
        ("connect with ability observed, move right", "PDI 1", b"\1", ScenarioVerdict.FAIL),
    ],
)
def test_what_eulynx_live_does_right_passes(vectors, tmp_path, name, number, checksum, verdict):
    assert against_a_trace(vectors, tmp_path, name, number, checksum=checksum).verdict is verdict


@pytest.mark.meets("PDI.76")
def test_the_wrong_version_is_never_0_or_255():
    for own in range(256):
        point = SimpleNamespace(sci=SimpleNamespace(pdi_version=own))
        assert other_version(SimpleNamespace(point=point)) in set(range(1, 255)) - {own}
