"""Baseline 4's scenarios against our point, flawed ones, and eulynx-live's traces."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from actors.pdi_baseline4 import Baseline4Pdi
from pointsman.lab.conform.catalogue import select
from pointsman.lab.conform.results import Verdict
from pointsman.lab.conform.run import Operator, Run
from pointsman.lab.conform.scripts import other_version
from pointsman.operation.remote import Remote
from supervisor import point as supervisor_point
from supervisor.config.loading import parse
from supervisor.point import SupervisorCore
from tests.eulynx_live import playing, station_of, traces
from tests.live import LiveNode
from tests.pointsman.lab.conform.test_runs import BRISK, ours
from tests.pointsman.lab.verify.test_planted_faults import plant


def point_text(keys="observe_ability = true", *, rasta=False, travel=0.3):
    text = "baseline = 4\n" + ours(rasta=rasta, travel=travel) + "crucial = false\n"
    return text.replace("tmax", f"{keys}\ntmax").replace(".sci]", ".sci]\nmaintenance_pause = 1")


def results(remote, only, **options):
    (point,) = remote.station.points.values()
    run = Run(remote, point, Operator(lambda _: None, lambda _: None), BRISK, **options)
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
    assert [(each.number, each.reason) for each in found if each.verdict is not Verdict.PASS] == []


FLAWS = {
    "PDI 4": (Baseline4Pdi, "_suspend", "return Send(self._est, Happened(Trigger.PDI_RELEASED))",
              "return Send(self._est.replace('est', 'sci'), Ready())"),
    "PDI 7": (Baseline4Pdi, "_received", "MsgResetPdi(error.reason)", "MsgResetPdi(ERRORS[0])"),
    "P 2": (supervisor_point, "degradation", "return Degraded(side)", "pass"),
    "P 3": (Baseline4Pdi, "_complete", "status.is_able is None", "True"),
    "P 4": (SupervisorCore, "_command", "self.is_able is False or ", ""),
    "P 5": (Baseline4Pdi, "_obey", "Send(self._supervisor, Stop()), ", ""),
    "SD 2.1.6": (SupervisorCore, "_command", "return [] if is_held",
                 "return [Send(self._sci, AbilityReport(True))] if is_held"),
}  # fmt: skip


@pytest.mark.parametrize("number", FLAWS)
def test_a_flaw_fails_its_scenario(tmp_path, monkeypatch, number):
    plant(monkeypatch, *FLAWS[number])
    assert on_a_node(tmp_path, point_text(), [number])[number].verdict is Verdict.FAIL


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
    assert result.verdict is Verdict.FAIL
    assert finding in result.reason


@pytest.mark.parametrize(
    ("name", "number", "checksum", "verdict"),
    [
        ("command for the position held", "SD 2.1.6", None, Verdict.PASS),
        ("connect with ability observed, move right", "P 1", None, Verdict.PASS),
        ("connect with ability observed, move right", "P 3", b"\0", Verdict.PASS),
        ("connect with ability observed, move right", "PDI 1", b"\1", Verdict.FAIL),
    ],
)
def test_what_eulynx_live_does_right_passes(vectors, tmp_path, name, number, checksum, verdict):
    assert against_a_trace(vectors, tmp_path, name, number, checksum=checksum).verdict is verdict


@pytest.mark.meets("PDI.76")
def test_the_wrong_version_is_never_0_or_255():
    for own in range(256):
        point = SimpleNamespace(sci=SimpleNamespace(pdi_version=own))
        assert other_version(SimpleNamespace(point=point)) in set(range(1, 255)) - {own}
