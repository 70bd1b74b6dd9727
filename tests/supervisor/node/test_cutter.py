import queue
import threading

from supervisor.node.cutter import Cutter
from tests.live import PATIENCE


def test_a_driver_that_never_returns_is_reported_and_keeps_only_a_few_threads():
    answers, released, entered = queue.Queue(), threading.Event(), []
    cutter = Cutter(answers.put, lease=0)
    cutter._patience = 0.01
    for _ in range(10):
        cutter.cut("W1/PM1", None, lambda: (entered.append(1), released.wait()), quick=False)
        assert answers.get(timeout=PATIENCE).problem == "its driver does not return"
    released.set()
    assert len(entered) <= 3
