"""The log file that all the nodes of a chaos run write to."""

from pathlib import Path

_MOST_BYTES = 4 << 20


class NodeLog:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._episode_from = 0
        self.file = path.open("ab")

    def close(self) -> None:
        self.file.close()

    def begin_episode(self) -> None:
        self._episode_from = self._path.stat().st_size

    def episode_lines(self) -> list[str]:
        """Return the lines that were written since `begin_episode`."""
        written = self._path.read_bytes()[self._episode_from :]
        return written.decode(errors="replace").splitlines()

    def tail(self, lines: int) -> str:
        return "\n".join(self._path.read_text(errors="replace").splitlines()[-lines:])

    def empty_if_large(self) -> None:
        if self._path.stat().st_size > _MOST_BYTES:
            self.file.truncate(0)
            self._episode_from = 0
