"""Reads the user's nodeset, and loads it into a server that does not listen yet."""

import asyncio
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree as ET

from asyncua import ua
from asyncua.common.xmlimporter import XmlImporter
from asyncua.server.server import Server

from pointsman.errors import OperationError

NAMESPACE = "http://twin.eulynx.eu/generic"
LARGEST = 16 << 20

_UA = "{http://opcfoundation.org/UA/2011/03/UANodeSet.xsd}"


class NodesetError(OperationError):
    def __init__(self, path: Path, problem: str) -> None:
        super().__init__(
            f"maintenance.opcua_nodeset: {path} {problem}. Name EULYNX's generic nodeset of "
            "Baseline 4, such as eulynx.generic.bl4r3.rev01.xml"
        )


class Nodeset(NamedTuple):
    path: Path
    content: bytes


def read_nodeset(path: Path) -> Nodeset:
    """Return the file, if it is a nodeset of EULYNX's generic namespace alone."""
    try:
        if path.exists() and not path.is_file():
            raise NodesetError(path, "is not a file")
        with path.open("rb") as file:
            content = file.read(LARGEST + 1)
    except OSError as error:
        raise NodesetError(path, f"cannot be read: {error.strerror}") from None
    if len(content) > LARGEST:
        raise NodesetError(path, f"is larger than {LARGEST >> 20} MiB")
    try:
        root = ET.fromstring(content)  # expat bounds entities, and fetches nothing
    except (ET.ParseError, LookupError, ValueError) as error:
        raise NodesetError(path, f"is not XML: {error}") from None
    if root.tag != f"{_UA}UANodeSet":
        raise NodesetError(path, "is XML, but not an OPC UA nodeset")
    uris = [(uri.text or "").strip() for uri in root.iterfind(f"{_UA}NamespaceUris/{_UA}Uri")]
    if uris != [NAMESPACE]:
        other = next((uri for uri in uris if uri != NAMESPACE), "no namespace")
        raise NodesetError(path, f"is the nodeset of {other}, and not of {NAMESPACE}")
    return Nodeset(path, content)


def load_nodeset(server: Server, nodeset: Nodeset) -> int:
    """Import the nodeset into the server, and return the index of its namespace."""
    # With definitions, asyncua would make Python source of the file's names, and run it.
    importer = XmlImporter(server, auto_load_definitions=False)
    try:
        asyncio.run(importer.import_xml(xmlstring=nodeset.content))  # type: ignore[no-untyped-call]
        index = importer.namespaces[1]
        _detach_strays(server, ET.fromstring(nodeset.content), index)
    except Exception as error:  # noqa: BLE001  # asyncua raises all kinds
        raise NodesetError(nodeset.path, f"cannot be loaded: {error!r}") from None
    return index


def _detach_strays(server: Server, root: ET.Element, index: int) -> None:
    """Undo the references that asyncua makes of a ParentNodeId alone, which is only a hint.

    The nodeset has such a leftover, which would become a mandatory member of every point.
    """
    linked = {
        frozenset((node.get("NodeId"), reference.text))
        for node in root
        for reference in node.iter(f"{_UA}Reference")
    }
    for node in root:
        ends = (node.get("NodeId", ""), node.get("ParentNodeId", ""))
        if all(end.startswith("ns=1;") for end in ends) and frozenset(ends) not in linked:
            ids = [ua.NodeId.from_string(end.replace("ns=1;", f"ns={index};", 1)) for end in ends]
            for source, target in (ids, reversed(ids)):
                data = server.iserver.aspace[source]
                data.references = [each for each in data.references if each.NodeId != target]
