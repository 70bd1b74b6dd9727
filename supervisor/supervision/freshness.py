"""The one rule for time: a point's lease ends one lease after it was last confirmed to be well.

Each node gives a *report* of how recently it has found its points well: one time for all, and an
entry for each point that lags. This node's report comes from its last turn and its samples. Another
node's comes in its heartbeats. A point's time is the oldest that any of its nodes has reported.

While an actor of a point is in a handler or has mail, the point keeps the reports that it had. News
that is on its way therefore cannot be overtaken by a fresh time, and delays add up by themselves:
an old sample, a slow connection and a stuck actor share one lease.
"""

from collections.abc import Iterable, Mapping

from msgspec import Struct
from msgspec.structs import replace

from actors.timing import Timing
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.effects import Confirmed
from supervisor.supervision.peer_messages import Heartbeat, Lag
from transport.durations import MS

_MAX_LAGS = 128
"""In one heartbeat. Any others count towards the age for all points."""


class _Report(Struct, frozen=True):
    made_at: int
    for_all: int
    lagging: Mapping[str, Confirmed]

    def of(self, point: str) -> int:
        lag = self.lagging.get(point)
        return self.for_all if lag is None or self.for_all < lag.at else lag.at


class _Standstill(Struct, frozen=True):
    boot: int
    since: int
    reason: str
    reports: Mapping[str, _Report]


class _Times(Struct, frozen=True):
    """Replaced as a whole, so any thread may read it."""

    reports: Mapping[str, _Report]
    standstills: Mapping[str, _Standstill]


class Freshness:
    def __init__(self, node: str, timing: Timing, now: int) -> None:
        self._node = node
        self._timing = timing
        self._times = _Times({node: _Report(now, now, {})}, {})
        self._heard: dict[str, _Report] = {}
        """They count from the next `renew` on, when it is known which points stand still."""
        self.turned_at = now
        self.due = now + timing.lease
        """No lease of a running boot ends before this."""

    def confirmed_at(self, group: ActorGroup, without: str | None = None) -> int:
        """Return the point's time, leaving out what the node `without` has reported."""
        point = group.point.name
        reports = self._reports_for(group)
        at = reports[self._node].of(point)
        for node in group.peers:
            if node != without and node in reports:
                at = min(at, reports[node].of(point))
        return max(at, group.granted_at)  # nothing that a boot rests on is older than the boot

    def reason(self, group: ActorGroup, now: int, without: str | None = None) -> str:
        """Say what accounts for most of the point's age."""
        point = group.point.name
        reports = self._reports_for(group)
        nodes = [n for n in (self._node, *group.peers) if n != without and n in reports]
        for node in nodes:
            if (silence := now - self._times.reports[node].made_at) > self._timing.pause:
                return self._silence_of(node, silence)
        standstill = self._times.standstills.get(point)
        if standstill is not None and now - standstill.since > self._timing.pause:
            return standstill.reason
        oldest = min(nodes, key=lambda node: reports[node].of(point))
        if (lag := reports[oldest].lagging.get(point)) is not None:
            return lag.reason
        if standstill is not None:
            return standstill.reason
        return self._silence_of(oldest, now - reports[oldest].made_at)

    def joined(self, node: str, now: int) -> None:
        """Count a node as fresh. Its echo may be old, but no boot begins until a fresh one."""
        self._heard.pop(node, None)
        reports = {**self._times.reports, node: _Report(now, now, {})}
        self._times = replace(self._times, reports=reports)

    def hear(self, node: str, heartbeat: Heartbeat, sent_at: int, heard_us_at: int) -> None:
        """Take a node's report. It confirms nothing after `heard_us_at`, when it last heard us."""
        lagging = {lag.point: Confirmed(sent_at - lag.age, lag.reason) for lag in heartbeat.lags}
        self._heard[node] = _Report(heard_us_at, min(heard_us_at, sent_at - heartbeat.age), lagging)

    def renew(
        self,
        groups: Mapping[str, ActorGroup],
        occupied: Mapping[str, str],
        samples_at: int,
        lagging: Mapping[str, Confirmed],
        now: int,
    ) -> None:
        """Make this node's report, and let those that have come count.

        `occupied` has the points that stand still, each with a reason. The samples of all points
        but the `lagging` ones were asked for at `samples_at` or later.
        """
        old = self._times
        standstills = {}
        for point, reason in occupied.items():
            if boot := groups[point].granted:
                kept = old.standstills.get(point)
                if kept is None or kept.boot != boot:
                    kept = _Standstill(boot, now, reason, old.reports)
                standstills[point] = kept if kept.reason == reason else replace(kept, reason=reason)
        reports = {**old.reports, **self._heard, self._node: _Report(now, samples_at, lagging)}
        self._heard = {}
        self._times = _Times(reports, standstills)
        self.turned_at = now
        recently = now - self._timing.pause
        times = [self.confirmed_at(group) for group in self._behind(groups, recently)]
        times += [report.for_all for report in reports.values()]
        times.append(recently)  # for all that lag by less
        # A report that has run out belongs to no running boot, or that boot is failed by now.
        over = now - self._timing.lease
        self.due = min(at for at in times if at > over) + self._timing.lease

    def heartbeat(self, node: str, groups: Mapping[str, ActorGroup], now: int) -> Heartbeat:
        """Return this node's report for another, without what that one has reported itself."""
        candidates = {group.point.name: group for group in self._behind(groups, now)}
        if len(self._times.reports) > 2:
            candidates |= {n: each for n, each in groups.items() if len(each.peers) > 1}
        ages = sorted(
            (now - self.confirmed_at(group, node), name)
            for name, group in candidates.items()
            if group.granted and node in group.peers
        )
        lags: list[Lag] = []
        while ages and ages[-1][0] > self._timing.lag and len(lags) < _MAX_LAGS:
            age, name = ages.pop()
            lags.append(Lag(name, age, self.reason(groups[name], now, node)[:200]))
        for_all = now - self._times.reports[self._node].for_all
        return Heartbeat(max(for_all, ages[-1][0]) if ages else for_all, tuple(lags))

    def _behind(self, groups: Mapping[str, ActorGroup], time: int) -> Iterable[ActorGroup]:
        """Return the groups in a running boot that stand still, or lag behind `time` on a node."""
        names = dict.fromkeys(self._times.standstills)
        for report in self._times.reports.values():
            names |= {name: None for name, lag in report.lagging.items() if lag.at <= time}
        return [groups[name] for name in names if name in groups and groups[name].granted]

    def _reports_for(self, group: ActorGroup) -> Mapping[str, _Report]:
        times = self._times
        kept = times.standstills.get(group.point.name)
        return times.reports if kept is None or kept.boot != group.granted else kept.reports

    def _silence_of(self, node: str, silence: int) -> str:
        if node == self._node:
            return f"node {node} was paused for {silence // MS} ms"
        return f"node {node} was lost: no fresh news of it reached node {self._node}"
