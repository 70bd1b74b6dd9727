"""Seeded runs of `tests/crowded_lines.py`."""

import pytest

from actors.drivers.modbus.line import LineCore
from tests import crowded_lines

pytestmark = [pytest.mark.exhaustive, pytest.mark.meets("S2", "S3", "S6")]

ONCE_STUCK = [17, 94, 260, 346, 501, 523, 805, 909, 1267]


@pytest.mark.parametrize("seeds", [ONCE_STUCK, range(40), range(40, 80)], ids=str)
def test_nothing_is_put_off_for_good(seeds):
    assert list(crowded_lines.failures(seeds)) == []


def test_repeats_that_leave_no_turn_to_the_cycles_are_caught(monkeypatch):
    monkeypatch.setattr(LineCore, "_must_leave_a_turn", lambda *_: False)
    assert next(crowded_lines.failures(ONCE_STUCK), None)
