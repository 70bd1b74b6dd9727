"""A node's links. They outlive their actors, so a point's addresses stay taken in fallback (S5)."""

import functools
import threading
from collections.abc import Callable

from actors.core import Note, Topic
from actors.messages import SCI, actor_name
from actors.runtime.sci_actor import LinkHold
from supervisor.config.model import PointConfig, StationConfig
from supervisor.node.certificate_log import CertificateLog
from supervisor.node.link_faults import FaultServices, LinkFaults, MakeLinkFaults
from supervisor.node.platform import Platform
from supervisor.supervision.node_core import NodeCore
from transport.durations import SECOND
from transport.link import Link, LinkError, LinkSettings

LINK_ENDED = Note(Topic.STATE, "the point has ended the link")


class Links:
    """Holds the links. `open` is for an actor, `end` for any thread, and the rest for the node."""

    def __init__(self, core: NodeCore, platform: Platform) -> None:
        self._core = core
        self._station = core.station
        self._platform = platform
        self.hub = platform.open_hub()
        self._lock = threading.Lock()
        self._links: dict[str, tuple[LinkSettings, Link]] = {}
        self._holds: dict[str, LinkHold] = {}
        self._changing: set[str] = set()
        self._certificate_log = CertificateLog()
        self._certificates_due = 0
        self.faults: LinkFaults | None = None

    def allow_faults(self, make: MakeLinkFaults, wake_node: Callable[[], None]) -> None:
        """Wrap the links that are opened from now on."""
        now = self._platform.threads.now
        note = self._platform.log_writer.note
        self.faults = make(FaultServices(self._core, now, note, wake_node, self._wake_reader))

    def open_all(self) -> None:
        """Open every link, so that a taken port stops the start and causes no fallback."""
        self._platform.prepare_links(self._station, self._core.name)
        for point in self._station.points.values():
            if point.node == self._core.name:
                try:
                    self._keep(point, self._platform.open_link(point))
                except LinkError as error:
                    raise LinkError(f"{point.name}: {error}") from error

    def hold(self, point: PointConfig) -> LinkHold:
        """Give the link to a new incarnation of the point's SCI actor."""
        self._close_unless(point.name, point.sci)
        note = self._platform.log_writer.note
        log_end = functools.partial(note, actor_name(point.name, SCI), LINK_ENDED)
        hold = self._holds[point.name] = LinkHold(log_end)
        if point.name in self._links:
            hold.link = self._links[point.name][1]
        return hold

    def held(self, point: str) -> Link | None:
        hold = self._holds.get(point)
        return hold.link if hold else None

    def open(self, point: PointConfig, hold: LinkHold) -> Link:
        """Open a link that `apply` has prepared. Its actor may be retired meanwhile."""
        link = self._platform.open_link(point)
        with self._lock:
            if hold.is_revoked:
                link.close()
            else:
                link = self._keep(point, link)
        return link

    def end(self, point: str) -> None:
        if (hold := self._holds.get(point)) is not None:
            hold.end()

    def revoke(self, point: str) -> None:
        """End the connection, and take the link away from its retired actor."""
        hold = self._holds.pop(point)
        hold.is_revoked = True
        if self._core.groups[point].is_leaving:
            self._close_unless(point, _settings(self._core.station, point))
        with self._lock:
            if point in self._links:
                settings, link = self._links[point]
                self._links[point] = (settings, link.successor())
        hold.note_end()

    def update(self) -> None:
        """Close the links that a new configuration has no use for, once their points have left."""
        core = self._core
        if core.station is not self._station:
            self._changing |= self._station.points.keys()
            self._station = core.station
        for point in sorted(self._changing - core.successions):
            self._changing.remove(point)
            self._close_unless(point, _settings(core.station, point))

    def log_certificates(self, now: int) -> None:
        if now < self._certificates_due:
            return
        self._certificates_due = now + SECOND
        with self._lock:
            found = {point: link.certificates() for point, (_, link) in self._links.items()}
        statuses = {point: status for point, status in found.items() if status}
        for note in self._certificate_log.notes(statuses, now):
            self._platform.log_writer.note(f"node {self._core.name}", note)

    def close(self) -> None:
        """Close the links, which tell their peers without the hub's help, and then the hub."""
        for point in list(self._links):
            self._close_unless(point, None)
        self.hub.close()

    def _keep(self, point: PointConfig, link: Link) -> Link:
        if self.faults is not None:
            link = self.faults.wrap(point, link)
        self._links[point.name] = (point.sci, link)
        return link

    def _wake_reader(self, point: str) -> None:
        if (hold := self._holds.get(point)) is not None:
            hold.wake()

    def _close_unless(self, point: str, wanted: LinkSettings | None) -> None:
        with self._lock:
            if point in self._links and self._links[point][0] != wanted:
                self._links.pop(point)[1].close()


def _settings(station: StationConfig, point: str) -> LinkSettings | None:
    return station.points[point].sci if point in station.points else None
