"""The panel in the system's Chromium."""

import asyncio
import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import threading
import urllib.request

import pytest
from playwright.sync_api import expect, sync_playwright

from pointsman.maintenance.panel import Action, ButtonPress
from pointsman.maintenance.wear.condition import WearCondition, WearState
from supervisor.config.model import Simulation
from supervisor.config.simulation import simulated
from tests.live import PATIENCE, POINTSMAN, free_port, until
from tests.pointsman.maintenance.test_panel import Panel

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="chromium is not installed")
expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture(scope="module")
def tab():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        yield browser.new_page()
        browser.close()


@pytest.fixture
def page(tab):
    errors = []

    def note(error):
        errors.append(error)

    tab.on("pageerror", note)
    tab.set_viewport_size({"width": 1280, "height": 800})
    yield tab
    tab.goto("about:blank")
    tab.remove_listener("pageerror", note)
    assert errors == []


def card(page, name):
    return page.locator(".card").filter(has=page.get_by_role("link", name=name, exact=True))


def expect_lit(page, name, *lamps):
    expect(card(page, name).locator("[data-light=on] span")).to_have_text(list(lamps))


@pytest.mark.meets("Eu.P.894", "Eu.P.896", "Eu.P.1377", "Eu.P.3037", "Eu.P.1124")
def test_the_lamps_and_the_blades_follow_the_point(page, tmp_path):
    with Panel(tmp_path) as panel:
        page.goto(panel.url)
        expect_lit(page, "W1", "Left")
        open_blade = card(page, "W1").locator(".straight")
        expect(open_blade).not_to_have_css("transform", "matrix(1, 0, 0, 1, 0, 0)")
        panel.show("W1", position="no_end_position", moving="right")
        expect_lit(page, "W1", "Moving")
        panel.show("W1", position="right")
        expect_lit(page, "W1", "Right")
        expect(open_blade).to_have_css("transform", "matrix(1, 0, 0, 1, 0, 0)")
        panel.show("W1", position="trailed")
        expect_lit(page, "W1", "Trailed")
        panel.show("W1", position="no_end_position")
        expect_lit(page, "W1")
        expect_lit(page, "W2", "Left")

        panel.turn("W1")
        expect(page.locator("figcaption")).to_have_text(
            ["PM1 0.20 s, peak 5.0 A", "PM2 0.25 s, no curve is measured"]
        )
        assert page.locator(".curve").get_attribute("d").count("M") == 2, "a missed sample is a gap"
        assert page.get_by_role("button", name="Reset").count() == 0


def test_stale_data_never_look_like_an_end_position(page, tmp_path):
    def expect_nothing_known(alarm):
        expect(page.get_by_role("alert")).to_contain_text(alarm)
        assert page.locator("[data-light=on]").count() == 0
        assert card(page, "W1").get_attribute("data-blades") == "unknown"
        assert "left" not in page.locator("#detail").inner_text().lower()

    with Panel(tmp_path) as panel:
        page.goto(panel.url)
        panel.silence("main")
        expect_nothing_known("Node main does not answer")
        panel.hear("main")
        expect_lit(page, "W1", "Left")

        panel.silence("io1")
        expect_lit(page, "W1")
        expect(card(page, "W1")).to_contain_text("Position unknown")
        panel.hear("io1")
        expect_lit(page, "W1", "Left")

        thaw = threading.Event()
        panel.loop.call_soon_threadsafe(thaw.wait)
        try:
            expect_nothing_known("Stale")
        finally:
            thaw.set()
        expect_lit(page, "W1", "Left")
    expect_nothing_known("Stale")


@pytest.mark.meets("Eu.P.3037")
def test_the_page_follows_a_restart_into_a_station_without_a_trailed_lamp(page, tmp_path):
    with Panel(tmp_path) as panel:
        page.goto(panel.url)
        expect(card(page, "W2").locator(".lamps li")).to_have_count(4)
    with Panel(tmp_path, ["W2", "10", "9"], im="SBB", port=panel.port):
        expect(page.locator(".card a")).to_have_text(["W2", "10", "9"])
        expect(card(page, "W2").locator(".lamps li")).to_have_text(["Left", "Moving", "Right"])
        expect(page.locator("#name")).to_have_text("W2")
        expect(page.locator("#alarm")).to_be_hidden()


def test_identifiers_stay_text(page, tmp_path):
    name, markup = "<b>&amp;\"'%", "</script><u>x</u>"
    with Panel(tmp_path, ["W1", name], actions=lambda order: None) as panel:
        panel.show(name, reason=markup)
        panel.telegram(name, f"sent {markup}")
        page.goto(panel.url)
        card(page, name).click()
        page.reload()
        expect(page.locator("#name")).to_have_text(name)
        expect(page.locator("#reason")).to_have_text(markup)
        expect(page.locator("#telegrams")).to_contain_text(markup)
        expect(page.locator("#actors")).to_contain_text(f"{name}/PM1")
        assert page.locator("b, u").count() == 0


def test_200_points_by_keyboard_and_on_a_phone(page, tmp_path):
    def press(*keys):
        for key in keys:
            page.keyboard.press(key)
        return page.evaluate("document.activeElement.id || document.activeElement.textContent")

    with Panel(tmp_path, [f"W{i}" for i in range(1, 201)]) as panel:
        panel.show("W150", position="trailed")
        page.goto(panel.url)
        assert press("Tab", "Tab", "Tab") == "W1"
        assert press("End", "ArrowLeft") == "W199"
        assert press("Enter") == "detail"
        assert page.inner_text("#name") == "W199"
        assert press("Escape") == "W199"
        assert press("/", "7", "7", "Enter", "ArrowRight") == "W177"
        press("/", "Backspace", "Tab", "Space")
        expect(page.locator(".card:visible a")).to_have_text(["W150"])
        press("Space")
        page.set_viewport_size({"width": 360, "height": 740})
        page.click("[data-point=W2] a")
        expect(page.locator("#name")).to_be_in_viewport()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_demos_buttons_work_a_real_station_which_ends_with_it(page):
    def press(name):
        with page.expect_response("**/action") as answer:
            page.get_by_role("button", name=name).click()
        assert answer.value.status == 204

    port = free_port()
    url, command = f"http://127.0.0.1:{port}/", [*POINTSMAN, "demo", "--web", f"--port={port}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            assert url in demo.stdout.readline()
            page.goto(f"{url}#W3")
            press("Obstruct")
            press("Throw right")
            expect_lit(page, "W3", "Moving")
            press("Clear faults")
            expect_lit(page, "W3", "Right")
            press("Trail")
            expect_lit(page, "W3", "Trailed")
            press("Clear faults")
            page.select_option("#victim", "W3/PM1")
            press("Kill actor")
            expect(card(page, "W3")).to_contain_text("FALLBACK_MODE")
            expect(page.locator("#reason")).to_contain_text("W3/PM1 crashed")
            press("Obstruct")
            expect(card(page, "W3")).to_contain_text("Simulated faults: W3/PM1 obstruct")
            press("Reset")
            expect(page.locator("#outcome")).to_contain_text("W3/PM1 obstruct. A reset leaves them")
            press("Clear faults")
            expect_lit(page, "W3", "Right")
            expect(page.locator(".curve")).to_have_count(3)
            expect(page.locator("#telegrams")).to_contain_text("Cd_Move_Point right")
            with urllib.request.urlopen(f"{url}status.json") as response:
                status = json.load(response)
            assert status["points"]["W3"]["turn_count"] == 1
            expect(card(page, "W3")).to_contain_text("OPERATIONAL")
            page.select_option("#fault", "channel-dead")
            press("Misbehave")
            page.select_option("#fault", "wrong-position")
            page.select_option("#fault-telegram", "Msg_Point_Position")
            page.fill("#fault-times", "9")
            press("Misbehave")
            expect(page.locator("#reason")).to_contain_text(
                "W3 channel-dead 1, W3 wrong-position (only Msg_Point_Position, 9 more)"
            )
            press("Throw left")
            expect(page.locator("#telegrams")).to_contain_text("right (wrong-position, in place of")
            press("Clear faults")
            expect(page.locator("#reason")).not_to_contain_text("Simulated faults")
            demo.send_signal(signal.SIGTERM)
            assert demo.wait(PATIENCE) == 0
        finally:
            demo.kill()
    for node in status["nodes"].values():
        with pytest.raises(ProcessLookupError):
            os.kill(node["pid"], 0)


def test_a_point_that_waits_for_its_interlocking_needs_no_attention(page, tmp_path):
    with Panel(tmp_path) as panel:
        page.goto(panel.url)
        panel.show("W1", state="INITIALISING", waiting_for_interlocking=True)
        expect(card(page, "W1")).to_contain_text("Waiting for an interlocking")
        expect(page.locator("#summary")).to_contain_text("all in order")
        panel.show("W1", state="BOOTING", in_service=False, waiting_for_interlocking=False)
        expect(page.locator("#summary")).to_contain_text("1 needs attention")
        expect(page.locator("#machines td").first).to_have_css("overflow-wrap", "break-word")


def test_only_a_simulated_station_has_the_banner(page, tmp_path):
    with Panel(tmp_path) as panel:
        page.goto(panel.url)
        expect_lit(page, "W1", "Left")
        expect(page.locator("#simulated")).to_be_hidden()
        panel.snapshot.station = simulated(panel.snapshot.station, Simulation())
        page.reload()
        expect(page.locator("#simulated")).to_be_visible()
        expect(page).to_have_title("SIMULATED · Pointsman")


def test_the_colours_and_the_filter_follow_what_needs_attention(page, tmp_path):
    def colour(locator, name):
        return locator.evaluate(f"element => getComputedStyle(element).{name}")

    with Panel(tmp_path, [f"W{i}" for i in range(1, 8)]) as panel:
        panel.show("W2", state="INITIALISING", waiting_for_interlocking=True)
        panel.show("W3", able_to_move=False)
        panel.show("W4", warnings=["PM1 has no drive voltage"])
        panel.show("W5", link_trouble="channel 1 is silent")
        panel.show("W6", position="trailed")
        panel.snapshot.wear["W7/PM2"] = WearCondition(
            WearState.WARNING, "PM2 to the left: 9% slower"
        )
        page.goto(panel.url)
        waiting = card(page, "W2").get_by_text("Waiting for an interlocking")
        assert colour(waiting, "backgroundColor") == "rgba(0, 0, 0, 0)"
        red = colour(card(page, "W6").locator(".position"), "color")
        expect(card(page, "W3").locator(".position")).to_have_css("color", red)
        expect(page.locator("#summary")).to_contain_text("5 need attention")
        page.check("#troubled")
        expect(page.locator(".card:visible a")).to_have_text(["W3", "W4", "W5", "W6", "W7"])
        expect(card(page, "W4")).to_contain_text("PM1 has no drive voltage")
        expect(card(page, "W5")).to_contain_text("channel 1 is silent")
        expect(card(page, "W7")).to_contain_text("9% slower")


def test_a_link_to_a_point_that_is_not_there_shows_no_other(page, tmp_path):
    def expect_missing(name):
        expect(page.locator("#detail")).to_be_hidden()
        expect(page.locator("#missing")).to_contain_text(f"no point named “{name}”")
        assert page.locator(".chosen").count() == 0

    with Panel(tmp_path, actions=lambda order: None) as panel:
        page.goto(f"{panel.url}/#W9")
        expect_missing("W9")
        page.goto(f"{panel.url}/#50%")
        expect_missing("50%")
        page.goto(f"{panel.url}/#%572")
        expect(page.locator("#name")).to_have_text("W2")
        expect(page.locator("#missing")).to_be_hidden()
    with Panel(tmp_path, ["W1"], port=panel.port):
        expect_missing("W2")
    with Panel(tmp_path, port=panel.port):
        expect(page.get_by_role("heading", name="W2")).to_be_visible()


def test_the_address_follows_the_arrow_keys_and_back_follows_the_clicks(page, tmp_path):
    with Panel(tmp_path, ["W1", "W 2", "W3"]) as panel:
        page.goto(panel.url)
        page.keyboard.press("Tab")
        page.keyboard.press("ArrowRight")
        expect(page).to_have_url(f"{panel.url}/#W%202")
        card(page, "W3").click()
        expect(page).to_have_url(f"{panel.url}/#W3")
        page.go_back()
        expect(page.locator("#name")).to_have_text("W 2")


def test_on_a_phone_a_point_opens_below_the_banners_and_back_returns_to_it(page, tmp_path):
    def expect_opened(name):
        heading = page.get_by_role("heading", name=name, exact=True)
        expect(heading).to_be_in_viewport()
        bar = page.locator(".top").bounding_box()
        assert heading.bounding_box()["y"] >= bar["y"] + bar["height"]

    page.set_viewport_size({"width": 360, "height": 740})
    with Panel(tmp_path, [f"W{i}" for i in range(1, 61)]) as panel:
        page.goto(f"{panel.url}/#W40")
        expect_opened("W40")
        panel.silence("io1")
        expect(page.get_by_role("alert")).to_be_visible()
        expect_opened("W40")
        page.get_by_role("button", name="All points").click()
        expect(card(page, "W40")).to_be_in_viewport()
        for go_back in page.go_back, page.get_by_role("button", name="All points").click:
            card(page, "W20").click()
            expect_opened("W20")
            go_back()
            expect(card(page, "W20")).to_be_in_viewport()
            expect(page).to_have_url(f"{panel.url}/")


@pytest.mark.parametrize("width", [360, 1280])
def test_no_label_of_a_chart_is_clipped(page, tmp_path, width):
    clipped = """labels => labels.filter(label => {
        const own = label.getBBox();
        const all = label.ownerSVGElement.viewBox.baseVal;
        return own.x < 0 || own.x + own.width > all.width;
    }).map(label => label.textContent)"""
    page.set_viewport_size({"width": width, "height": 740})
    with Panel(tmp_path) as panel:
        for watts in 700.0, 3500.0, 25000.0:
            panel.turn("W1", {"power": [watts] * 5})
        page.goto(f"{panel.url}/#W1")
        expect(page.locator("#turns")).to_contain_text("4000 W")
        assert page.locator("#turns svg text").evaluate_all(clipped) == []


@contextlib.contextmanager
def proxy(panel, host):
    """Gives the address of a proxy that puts `host` in the place of the browser's Host header."""

    async def copy(reader, writer):
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while data := await reader.read(65536):
                writer.write(re.sub(rb"\r\nHost: [^\r]*", f"\r\nHost: {host}".encode(), data))

    async def relay(from_browser, to_browser):
        from_panel, to_panel = await asyncio.open_connection("127.0.0.1", panel.port)
        await asyncio.gather(copy(from_browser, to_panel), copy(from_panel, to_browser))

    server = panel.run(asyncio.start_server(relay, "127.0.0.1", 0))
    try:
        yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        panel.call(server.close)


def test_the_page_is_live_behind_a_proxy_that_drops_the_port(page, tmp_path):
    with Panel(tmp_path) as panel, proxy(panel, "127.0.0.1") as url:
        page.goto(url)
        panel.show("W1", position="right")
        expect_lit(page, "W1", "Right")


def test_the_page_and_the_log_point_to_a_proxy_that_replaces_the_host(page, tmp_path, caplog):
    with Panel(tmp_path) as panel, proxy(panel, f"127.0.0.1:{panel.port}") as url:
        page.goto(url)
        expect(page.get_by_role("alert")).to_contain_text("A proxy must pass on")
        assert f"with Origin '{url}'" in caplog.text


def test_the_fault_form_sends_only_what_the_kind_takes(page, tmp_path):
    def order_for(kind):
        page.select_option("#fault", kind)
        page.get_by_role("button", name="Misbehave").click()
        until(lambda: orders)
        return orders.pop()

    orders = []
    with Panel(tmp_path, actions=orders.append) as panel:
        page.goto(panel.url)
        assert order_for("drop") == ButtonPress("W1", Action.FAULT, kind="drop")
        page.select_option("#fault-telegram", "Msg_Timeout")
        page.fill("#fault-times", "2")
        assert order_for("delay") == ButtonPress(
            "W1", Action.FAULT, "", "delay", "2s", "Msg_Timeout", 2
        )
        stall = "stall-initialisation"
        assert order_for(stall) == ButtonPress("W1", Action.FAULT, kind=stall, times=2)
        assert order_for("slow") == ButtonPress("W1", Action.FAULT, kind="slow", value="4s")


def test_the_demo_wears_a_machine_out_and_draws_it_over_its_normal(page):
    command = [*POINTSMAN, "demo", "--web"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            page.goto(f"{demo.stdout.readline().split()[-1]}#W3")
            expect(page.locator("#wear")).to_contain_text("0 of 3 throws learnt")
            assert page.locator(".normal").count() == 0
            page.get_by_role("button", name="Wear out").click()
            expect(card(page, "W3")).to_contain_text("% more power", timeout=60_000)
            expect(page.locator("#wear [data-wear=warning] .trend.load")).to_have_count(2)
            turn = page.locator("#turns article").first
            widths = turn.evaluate(
                "turn => ['.normal', '.curve'].map((s) => turn.querySelector(s).getBBox().width)"
            )
            assert 1.05 < widths[1] / widths[0] < 1.6
            demo.send_signal(signal.SIGTERM)
            assert demo.wait(PATIENCE) == 0
        finally:
            demo.terminate()
