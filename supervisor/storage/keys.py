"""The nodes' CURVE keys: `NODE.secret` stays on that node's host, `NODE.public` goes to all."""

import fcntl
import struct
from collections.abc import Iterable
from pathlib import Path

import zmq
from zmq.utils import z85

from supervisor.storage.folder import StateError, private_folder, read_record, write_record, writing
from transport.bus.network import KeyPair


def key_file(state: Path, node: str, kind: str) -> Path:
    return state / "keys" / f"{node}.{kind}"


def create_missing(state: Path, nodes: Iterable[str]) -> list[Path]:
    """Create the key files that these nodes lack, and return their paths.

    A node with only a public key here runs on another host, and is left alone.
    """
    created = []
    folder = private_folder(state, "keys")
    with writing(state), (folder / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # nodes on one host may start at the same moment
        for node in nodes:
            public = key_file(state, node, "public")
            secret = key_file(state, node, "secret")
            if _read(public) is not None:
                continue
            if not secret.exists():
                write_record(secret, key=zmq.curve_keypair()[1].decode())
                created.append(secret)
            write_record(public, key=key_pair(state, node).public)
            created.append(public)
    return created


def key_pair(state: Path, node: str) -> KeyPair:
    secret = _require(key_file(state, node, "secret"))
    pair = KeyPair(zmq.curve_public(secret.encode()).decode(), secret)
    public = key_file(state, node, "public")
    if _read(public) not in (None, pair.public):
        raise StateError(f"{public} does not belong to {node}.secret. Copy both from one place")
    return pair


def any_key_pair(state: Path, nodes: Iterable[str]) -> KeyPair | None:
    """Return the keys of the first node whose secret key is here. Commands use them on the bus."""
    for node in nodes:
        if _read(key_file(state, node, "secret")) is not None:
            return key_pair(state, node)
    return None


def public_keys(state: Path, nodes: Iterable[str]) -> dict[str, str]:
    keys: dict[str, str] = {}
    for node in nodes:
        path = key_file(state, node, "public")
        key = _require(path)
        if key in keys.values():
            raise StateError(f"{path} repeats another node's key. Each node needs its own")
        keys[node] = key
    return keys


def _require(path: Path) -> str:
    key = _read(path)
    if key is None:
        remedy = "Run `pointsman keys` on one host, and copy the file from there"
        if path.suffix == ".secret" and path.with_suffix(".public").exists():
            remedy = f"If it is lost, delete {path.stem}.public too, and run `pointsman keys`"
        raise StateError(f"the key {path} is missing. {remedy}")
    return key


def _read(path: Path) -> str | None:
    try:
        record = read_record(path)
        if record is None:
            return None
        key = record.get("key")
        if not isinstance(key, str) or not _is_key(key):
            raise ValueError("it is damaged")
    except ValueError as error:
        remedy = "Copy it again, or delete the node's two key files and run `pointsman keys`"
        raise StateError(f"cannot use the key {path}: {error}. {remedy}") from None
    return key


def _is_key(text: str) -> bool:
    try:
        return len(z85.decode(text)) == 32
    except (ValueError, KeyError, struct.error):
        return False
