"""Makes the instances of EULYNX's types. Their ids are in our own namespace."""

from collections.abc import Iterable
from typing import Any

from asyncua import ua
from asyncua.server.server import Server
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from pointsman.maintenance.opcua.eulynx.types import Declaration
from pointsman.maintenance.opcua.model import Path
from pointsman.maintenance.opcua.nodes import INDEX, node_id, standard


def point_path(point: str) -> Path:
    """Return the path of a point's PointType. It begins with the empty name, which no point has."""
    return "", "EULYNX", point


def machine_path(point: str, machine: str) -> Path:
    return *point_path(point), "Machines", machine


def add_object(
    server: Server,
    path: Path,
    kind: Declaration,
    *,
    parent: ua.NodeId,
    reference: int,
    description: str | None = None,
) -> None:
    """Add a point or a machine, as yet without members. Clients can subscribe to its events."""
    item = ua.AddNodesItem(
        ParentNodeId=parent,
        ReferenceTypeId=standard(reference),
        RequestedNewNodeId=node_id(*path),
        BrowseName=ua.QualifiedName(path[-1], INDEX),
        NodeClass=ua.NodeClass.Object,
        TypeDefinition=kind.node,
    )
    attributes = ua.ObjectAttributes(
        Description=ua.LocalizedText(description),
        EventNotifier=1 << ua.EventNotifier.SubscribeToEvents,
    )
    _add(server, item, attributes)


def add_members(server: Server, root: Path, kind: Declaration, paths: Iterable[Path]) -> list[Path]:
    """Add these members as the type declares them, and return those that await a value."""
    empty = []
    for path in paths:
        member = kind.at(path)
        attributes: Any = _variable(member) if member.is_variable else ua.ObjectAttributes()
        attributes.Description = member.attribute(AttributeIds.Description) or ua.LocalizedText()
        if member.name == ua.QualifiedName("DefaultInstanceBrowseName"):
            attributes.Value = ua.Variant(member.attribute(AttributeIds.Value))
        elif member.is_variable:
            empty.append(path)
        item = ua.AddNodesItem(
            ParentNodeId=node_id(*root, *path[:-1]),
            ReferenceTypeId=member.reference,
            RequestedNewNodeId=node_id(*root, *path),
            BrowseName=member.name,
            NodeClass=ua.NodeClass.Variable if member.is_variable else ua.NodeClass.Object,
            TypeDefinition=member.definition or ua.NodeId(),
        )
        _add(server, item, attributes)
    return empty


def announce(server: Server, path: Path) -> None:
    """Say that the Server object passes this object's events on."""
    item = ua.AddReferencesItem(
        SourceNodeId=standard(ObjectIds.Server),
        ReferenceTypeId=standard(ObjectIds.HasNotifier),
        IsForward=True,
        TargetNodeId=node_id(*path),
        TargetNodeClass=ua.NodeClass.Unspecified,
    )
    server.iserver.node_mgt_service.add_references([item])[0].check()


def _variable(member: Declaration) -> ua.VariableAttributes:
    """Return a member's attributes. It is read-only and has no history, whatever its type says."""
    attributes = ua.VariableAttributes(
        DataType=member.attribute(AttributeIds.DataType),
        ValueRank=member.attribute(AttributeIds.ValueRank),
    )
    if attributes.ValueRank == ua.ValueRank.OneDimension:
        attributes.ArrayDimensions = [0]  # of any length
    return attributes


def _add(server: Server, item: ua.AddNodesItem, attributes: Any) -> None:
    attributes.DisplayName = ua.LocalizedText(item.BrowseName.Name)
    item.NodeAttributes = attributes
    server.iserver.node_mgt_service.add_nodes([item])[0].StatusCode.check()
