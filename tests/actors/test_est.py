import pytest

from actors.est import EstCore
from actors.messages import Happened, State, Trigger

OFF, BOOT, INIT, RUN, FALLBACK = State

# From NO_OPERATING_VOLTAGE, BOOTING, INITIALISING, OPERATIONAL and FALLBACK_MODE.
TABLE = {
    Trigger.POWER_ON: (BOOT, BOOT, INIT, RUN, FALLBACK),
    Trigger.POWER_OFF: (OFF, OFF, OFF, OFF, OFF),
    Trigger.BOOTED: (OFF, INIT, INIT, RUN, FALLBACK),
    Trigger.SIL_NOT_FULFILLED: (OFF, FALLBACK, FALLBACK, FALLBACK, FALLBACK),
    Trigger.PDI_ESTABLISHED: (OFF, BOOT, RUN, RUN, FALLBACK),
    Trigger.PDI_CLOSED: (OFF, BOOT, INIT, INIT, FALLBACK),
    Trigger.RESET: (OFF, BOOT, BOOT, BOOT, BOOT),
}


@pytest.mark.meets("Eu.P.3069")
@pytest.mark.parametrize("trigger", TABLE)
def test_each_trigger_in_each_state(trigger):
    for before, after in zip(State, TABLE[trigger], strict=True):
        est = EstCore("W1/sci", "W1/supervisor")
        est.state = before
        est.step(Happened(trigger), 0)
        assert est.state is after
