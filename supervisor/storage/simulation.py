"""The state folder of a simulated station, which lies inside that of the real one.

The folder's name alone says that it is a simulation's. So whatever works on it sees simulated
machines, or fails: no lost record can make it reach a device.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import msgspec

from supervisor.config.model import Simulation
from supervisor.config.text import MAX_BYTES
from supervisor.storage.folder import (
    StateError,
    chosen_folder,
    known_key,
    private_folder,
    read_record,
    state_folder,
    write_record,
    writing,
)

_FOLDER = "simulated.state"
_RECORD = "simulation.json"


def is_simulated(state: Path) -> bool:
    return state.name == _FOLDER


def simulated_folder(state: Path) -> Path:
    return state if is_simulated(state) else state / _FOLDER


def simulated_folders(config: Path) -> Iterator[Path]:
    """Yield the folders in which a simulation of the file's station may be running.

    A simulation records its paths in its own folder only. So if the real station has never run,
    and the file is a link that has been pointed elsewhere, only that folder knows the link.
    """
    state = state_folder(config)
    yield simulated_folder(state)
    if chosen_folder() is None and not (state / "config").is_dir():
        for folder in sorted(state.parent.glob(f"*/{_FOLDER}")):
            with contextlib.suppress(StateError):  # another station's trouble is not ours
                if known_key(config, folder) is not None:
                    yield folder


def real_folder(state: Path) -> Path:
    return state.parent if is_simulated(state) else state


def simulation_of(state: Path) -> Simulation | None:
    """Return how the folder's station is simulated, or None if it is a real one."""
    if not is_simulated(state):
        return None
    path = state / _RECORD
    try:
        if (record := read_record(path, MAX_BYTES)) is None:
            raise ValueError("it is missing")
        return msgspec.convert(record, Simulation)
    except (ValueError, msgspec.ValidationError) as error:
        raise StateError(f"cannot use {path}: {error}. Start `run --simulate` again") from None


def record_simulation(state: Path, simulation: Simulation) -> None:
    folder = private_folder(real_folder(state), _FOLDER)
    with writing(state):
        write_record(folder / _RECORD, **msgspec.to_builtins(simulation))
