"""The session with one other node: alive only while it echoes our fresh tokens, with no gap."""

from enum import Enum, auto

from supervisor.supervision.peer_messages import Payload, PeerFrame


class FrameVerdict(Enum):
    DROP = auto()
    JOINED = auto()
    ACCEPT = auto()
    RESTARTED = auto()
    GAP = auto()


class Peer:
    def __init__(self, session: int, lease: int) -> None:
        self._lease = lease
        self.session = session
        self.up = False
        self.is_stopping = False
        """It has said in this session that it is being stopped."""
        self.until = 0
        """The lease: when the newest token that the peer has echoed runs out."""
        self._peer_session = 0
        self._token = 0
        self._best = (0, 0)
        """The token that reached us quickest of late, and when."""
        self._sent = 0
        self._received = 0

    def frame(self, payload: Payload, now: int) -> PeerFrame:
        """Wrap a payload. Frames are numbered only while the session is up."""
        if self.up:
            self._sent += 1
        session = self.session
        left_after = self._peer_time(now)
        return PeerFrame(
            session, self._peer_session, self._sent, now, self._token, left_after, payload
        )

    def sent_at(self, frame: PeerFrame, now: int) -> int:
        """Return when the frame was sent, on our clock, erring on the old side."""
        return min(max(frame.left_after, frame.echo), now)

    def judge(self, frame: PeerFrame, now: int) -> FrameVerdict:
        """Say what a frame means for the session, and renew the session if it is in order."""
        fresh = frame.peer_session == self.session and 0 <= now - frame.echo < self._lease
        if not self.up:
            self._peer_session = frame.session
            self._token = frame.token
            self._best = (frame.token, now)
            if not fresh:
                return FrameVerdict.DROP
            self.up = True
            self.until = frame.echo + self._lease
            self._received = frame.sequence
            return FrameVerdict.JOINED if frame.sequence <= 1 else FrameVerdict.GAP
        if not fresh:
            return FrameVerdict.DROP  # if it was numbered, the next frame shows the gap
        if frame.session != self._peer_session:
            return FrameVerdict.RESTARTED
        if frame.sequence <= self._received:
            return FrameVerdict.DROP
        if frame.sequence != self._received + 1:
            return FrameVerdict.GAP
        self._received = frame.sequence
        self._token = frame.token
        if not frame.token < self._peer_time(now) < frame.token + self._lease:
            self._best = (frame.token, now)
        self.until = max(self.until, frame.echo + self._lease)
        return FrameVerdict.ACCEPT

    def lose(self) -> None:
        """Begin a new session, so that nothing sent in the old one can ever be accepted."""
        self.up = False
        self.is_stopping = False
        self.session += 1
        self._sent = self._received = 0

    def _peer_time(self, now: int) -> int:
        """Return a time that the peer's clock has surely reached by now."""
        token, received = self._best
        return token + (now - received) * 99 // 100  # the two clocks may differ in rate by 1%
