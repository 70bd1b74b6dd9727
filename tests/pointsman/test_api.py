"""Mistakes in the use of the public API. `examples` shows its proper use."""

import pytest

import pointsman
from tests.live import station


def test_each_mistake_is_a_usage_error_that_names_it(config):
    running = pointsman.Station(config(station()))
    with pytest.raises(pointsman.UsageError, match="only inside its `with` block"):
        running.interlocking("W1")
    with running:
        with pytest.raises(pointsman.UsageError, match=r"has no stat\..*state"):
            running.wait("W1", stat="OPERATIONAL")
        interlocking = running.interlocking("W1")
        interlocking.wait_position("Left")
        with pytest.raises(pointsman.UsageError, match="not 'middle'"):
            interlocking.wait_position("middle")
    assert "node main: stopped" in running.log
    with pytest.raises(pointsman.UsageError, match="only inside"):
        running.status()
