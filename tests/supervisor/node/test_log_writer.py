import logging
import threading

from actors.core import Note, Topic
from pointsman.maintenance.turns import GRACE
from supervisor.node import log_writer as log_writer_module
from supervisor.node.log_limit import Damper, LogEntry
from supervisor.node.log_writer import LogWriter
from tests.live import PATIENCE, until


def entry(text, topic=Topic.FAULT, *, source="W1/sci", at=0.0):
    return LogEntry(0, at, source, Note(topic, text))


def test_a_repeating_fault_is_logged_three_times_and_then_counted():
    damper = Damper()
    admitted = [damper.admits(entry(f"came {i} ms late [{i:02x}]")) for i in range(1000)]
    assert admitted == [True] * 3 + [False] * 997
    assert damper.summaries(59.0) == []
    [summary] = damper.summaries(60.0)
    assert summary.note.text == "997 more lines like this were left out: came 999 ms late [3e7]"
    assert damper.admits(entry("came 1 ms late", at=60.0))


def test_a_repeating_fault_hides_no_other_news():
    damper = Damper()
    for _ in range(1000):
        damper.admits(entry("W1/PM1 is trailed"))
    assert damper.admits(entry("W1/PM2 is trailed"))
    assert damper.admits(entry("W1/PM1 is trailed", source="W2/sci"))
    assert damper.admits(entry("received Cd_Move_Point left", Topic.TELEGRAM))


def test_the_ordinary_lines_that_repeat_with_a_fault_are_held_back_until_it_is_over():
    damper = Damper()
    lines = 0
    for second in range(40):
        lines += damper.admits(entry(f"link from 127.0.0.1:{second}", Topic.STATE, at=second))
        lines += damper.admits(entry("the interlocking has PDI version 2, not 1", at=second))
    assert lines == 10
    assert damper.admits(entry("link from 127.0.0.1:1", Topic.STATE, at=50.0))


def test_ordinary_traffic_is_logged_in_full_up_to_a_bound():
    damper = Damper()
    line = entry("received Cd_Move_Point left", Topic.TELEGRAM)
    assert [damper.admits(line) for _ in range(700)] == [True] * 600 + [False] * 100


def test_each_event_is_one_line_and_the_count_is_not_lost_at_the_end(caplog):
    caplog.set_level(logging.INFO, "pointsman")
    log_writer = LogWriter()
    log_writer.note("W1", Note(Topic.STATE, "two\nlines"))
    for _ in range(5):
        log_writer.note("W1/PM1", Note(Topic.FAULT, "no drive voltage"))
    log_writer.start()
    log_writer.stop()
    assert [(record.levelname, record.message) for record in caplog.records] == [
        ("INFO", "W1: two lines"),
        *[("WARNING", "W1/PM1: no drive voltage")] * 3,
        ("WARNING", "W1/PM1: 2 more lines like this were left out: no drive voltage"),
    ]


def test_a_log_that_is_stuck_holds_nobody_up_and_owns_up_to_its_losses(caplog, monkeypatch):
    monkeypatch.setattr(log_writer_module, "_CAPACITY", 10)
    stuck, freed = threading.Event(), threading.Event()
    log_writer = LogWriter()
    log_writer.listeners.append(lambda _: (stuck.set(), freed.wait(PATIENCE)))
    log_writer.start()
    assert stuck.wait(PATIENCE)
    for _ in range(25):
        log_writer.note("W1", Note(Topic.MOVEMENT, "moving"))
    freed.set()
    until(lambda: "15 events were lost" in caplog.text)
    log_writer.stop()


def test_a_rush_is_waited_out_but_not_for_longer_than_turns_wait_for_their_curves():
    log_writer, periods, heard_after = LogWriter(), [], []

    def wait(seconds):
        periods.append(seconds)
        for _ in range(500):
            log_writer.note("W1", Note(Topic.MOVEMENT, ""))
        assert log_writer.is_behind
        return bool(heard_after)

    log_writer._stopping.wait = wait
    log_writer.listeners.append(lambda _: heard_after.append(sum(periods)))
    log_writer._run()
    assert periods[0] < heard_after[0] < GRACE - 0.1
    assert not log_writer.is_behind


def test_the_lines_of_a_rush_wait_for_a_loaded_node_but_not_for_ever(monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    log_writer, heard = LogWriter(), []
    log_writer.is_node_loaded = lambda: True
    log_writer.listeners.append(heard.append)
    monkeypatch.setattr(log_writer_module, "_RUSH_LASTS", PATIENCE)
    for number in range(500):
        log_writer.note(f"W{number}", Note(Topic.MOVEMENT, "moving"))
    log_writer.start()
    until(lambda: len(heard) > 2)
    assert (sum(map(len, heard)), caplog.records) == (500, [])
    monkeypatch.setattr(log_writer_module, "_RUSH_LASTS", 0.1)
    until(lambda: len(caplog.records) == 500)
    log_writer.stop()


def test_a_fault_does_not_wait_for_the_end_of_a_rush(monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    log_writer = LogWriter()
    log_writer.is_node_loaded = lambda: True
    monkeypatch.setattr(log_writer_module, "_RUSH_LASTS", 10 * PATIENCE)
    for number in range(500):
        log_writer.note(f"W{number}", Note(Topic.MOVEMENT, "moving"))
    log_writer.note("W1", Note(Topic.FAULT, "it has failed"))
    log_writer.start()
    try:
        until(lambda: "W1: it has failed" in caplog.messages)
    finally:
        log_writer.stop()
