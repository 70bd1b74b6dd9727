from pathlib import Path

import pytest

from actors.timing import Timing
from supervisor.node.processor_wait import ProcessorWait, watch_thread_wait
from tests.live import LiveNode, station, until
from transport.durations import MS


def test_a_wait_for_the_processor_counts_for_two_leases():
    wait = ProcessorWait(Timing(200 * MS), 0)
    totals = [10, 20, 80, 80, 80, 80, 80]
    found = [wait.is_long(total * MS, i * 100 * MS) for i, total in enumerate(totals, 1)]
    assert found == [False, False, True, True, True, True, False]


@pytest.mark.skipif(not Path("/proc/self/schedstat").exists(), reason="needs the kernel's figures")
def test_the_kernel_says_how_long_a_running_node_has_waited(config, state):
    with LiveNode(config(station()), state):
        first = until(watch_thread_wait)
        until(lambda: watch_thread_wait() > first)
