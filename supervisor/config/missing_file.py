"""What to tell someone who has named a station file that is not there."""

import contextlib
import itertools
from pathlib import Path

from supervisor.config.near_names import meant
from supervisor.config.reading import suggest

_MOST_FILES = 200


def no_such_file(path: Path, *, offer_starter: bool = True) -> str:
    beside = _station_files(path.parent)
    if near := meant(path.stem, [file.stem for file in beside]):
        return f"no such file. {suggest(str(path), [str(f) for f in beside if f.stem in near])}"
    if path.suffix == ".toml":
        return (
            "no such file. `pointsman init` writes a starter" if offer_starter else "no such file"
        )
    here = _station_files(Path())
    example = here[0] if len(here) == 1 else "station.toml"
    return f"no such file. Name the station file first, such as {example}"


def _station_files(folder: Path) -> list[Path]:
    with contextlib.suppress(OSError):
        files = itertools.islice(folder.glob("*.toml"), _MOST_FILES)
        return sorted(file for file in files if file.name != "pyproject.toml" and file.is_file())
    return []
