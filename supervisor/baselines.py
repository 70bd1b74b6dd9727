"""What differs between the EULYNX baselines. Everything else about a point is shared."""

from typing import NamedTuple

from actors.est import EstCore
from actors.est_baseline4 import Baseline4Est
from actors.pdi_baseline3 import Baseline3Pdi
from actors.pdi_baseline4 import Baseline4Pdi
from actors.sci import PdiCore
from transport.sci.telegrams import MsgMovementFailed, MsgTimeout, Position


class Baseline(NamedTuple):
    number: int
    pdi: type[PdiCore]
    est: type[EstCore]
    displaced: Position
    """What a point reports when a train has forced it open."""
    failure: MsgTimeout | MsgMovementFailed
    confirms_position: bool
    """A command for the position held is answered, and arms redrive (R8)."""
    keeps_link: bool
    """A point that goes out of service says so, rather than end the link."""
    has_options: bool
    """Keys of the station file say what the manager's code otherwise does, and more."""


BASELINES = {
    3: Baseline(
        number=3,
        pdi=Baseline3Pdi,
        est=EstCore,
        displaced=Position.TRAILED,
        failure=MsgTimeout(),
        confirms_position=True,
        keeps_link=False,
        has_options=False,
    ),
    4: Baseline(
        number=4,
        pdi=Baseline4Pdi,
        est=Baseline4Est,
        displaced=Position.UNINTENDED,
        failure=MsgMovementFailed(),
        confirms_position=False,
        keeps_link=True,
        has_options=True,
    ),
}
