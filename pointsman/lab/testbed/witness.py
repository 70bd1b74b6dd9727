"""Tells a monitor what the telegrams of one point mean."""

from pointsman.lab.testbed.monitor import Monitor
from transport.sci.telegrams import (
    CdClosePdi,
    CdMovePoint,
    CdReleaseForMaintenance,
    MsgAbilityToMove,
    MsgInitialisationCompleted,
    MsgPdiNotAvailable,
    MsgPointPosition,
    MsgResetPdi,
    MsgStartInitialisation,
    Telegram,
)


class Witness:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._is_closed = False
        """True once the interlocking has closed the connection.

        It ignores the telegrams that cross its own.
        """

    def see(self, telegram: Telegram, now: int, transit: int = 0) -> None:
        """Pass a telegram on to the monitor.

        `transit` is the longest that a command may yet take to reach the point.
        """
        monitor = self._monitor
        match telegram:
            case MsgStartInitialisation():
                self._is_closed = False
            case MsgPointPosition(position, degraded) if not self._is_closed:
                monitor.reported(position, now, degraded)
            case MsgAbilityToMove(is_able) if not self._is_closed:
                monitor.reported_ability(is_able, now)
            case MsgInitialisationCompleted() if not self._is_closed:
                monitor.established(now)
            case MsgPdiNotAvailable() | MsgResetPdi():
                monitor.link_ended(now, str(telegram))
            case CdMovePoint(side) if monitor.connected:
                monitor.commanded(side, now, transit)
            case CdReleaseForMaintenance() if monitor.connected:
                self._is_closed = True
                monitor.released(now, transit)
            case CdClosePdi() | CdReleaseForMaintenance():
                self._is_closed = True
                monitor.link_ended(now, str(telegram))
