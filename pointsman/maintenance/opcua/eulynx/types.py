"""Finds EULYNX's types in a loaded nodeset, and checks that they can hold what we report."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any

from asyncua import ua
from asyncua.server.server import Server
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from pointsman.maintenance.opcua.eulynx import model
from pointsman.maintenance.opcua.eulynx.nodeset import Nodeset, NodesetError
from pointsman.maintenance.opcua.events import lineage
from pointsman.maintenance.opcua.model import DataPoint, Path
from pointsman.maintenance.opcua.nodes import standard
from pointsman.maintenance.opcua.readings import Reading, Readings

_AGGREGATES = standard(ObjectIds.Aggregates)
_MANDATORY = standard(ObjectIds.ModellingRule_Mandatory)
_DEEPEST = 8


class Declaration:
    """A type, or a member of one, as the nodeset declares it."""

    def __init__(self, server: Server, node: ua.NodeId, reference: ua.NodeId | None = None) -> None:
        self._server = server
        self._space = server.iserver.aspace
        self.node = node
        self.reference = reference or ua.NodeId()
        """The type of the reference by which its parent holds it."""
        self.name: ua.QualifiedName = self.attribute(AttributeIds.BrowseName)
        self.is_variable = self.attribute(AttributeIds.NodeClass) == ua.NodeClass.Variable
        self.is_mandatory = self._target(ObjectIds.HasModellingRule) == _MANDATORY
        self.definition = self._target(ObjectIds.HasTypeDefinition)
        self._members: dict[str, Declaration] | None = None

    def attribute(self, attribute: AttributeIds) -> Any:
        found = self._space.read_attribute_value(self.node, attribute).Value
        return found and found.Value

    @property
    def members(self) -> dict[str, "Declaration"]:
        """Its own members and the inherited ones, by name."""
        if self._members is None:
            inherited = lineage(self._space, self.definition or self.node)
            self._members = {
                each.BrowseName.Name: Declaration(self._server, each.NodeId, each.ReferenceTypeId)
                for owner in reversed([self.node, *inherited])
                for each in self._space[owner].references
                if each.IsForward and _AGGREGATES in lineage(self._space, each.ReferenceTypeId)
            }
        return self._members

    def mandatory(self, path: Path = ()) -> list[Path]:
        """Return the paths of all that an instance must have, each parent before its members."""
        if len(path) > _DEEPEST:
            raise ValueError(f"{path[0]} contains itself")
        return [
            found
            for name, member in self.members.items()
            if member.is_mandatory
            for found in ((*path, name), *member.mandatory((*path, name)))
        ]

    def at(self, path: Path) -> "Declaration":
        return self.members[path[0]].at(path[1:]) if path else self

    def _target(self, reference: int) -> ua.NodeId | None:
        for each in self._space[self.node].references:
            if each.IsForward and each.ReferenceTypeId == standard(reference):
                target: ua.NodeId = each.NodeId
                return target
        return None


class FilledType:
    """A type, with the encodings of the members that we fill."""

    def __init__(
        self, server: Server, declaration: Declaration, members: Mapping[Path, model.Member]
    ) -> None:
        """Check the members against the type, and raise `ValueError` with what it lacks."""
        self._server = server
        self.declaration = declaration
        self.layout: dict[Path, DataPoint] = {}
        self._numbers: dict[Path, dict[str, int]] = {}
        for path, member in members.items():
            self._take(path, member)
        self.paths(members)

    def paths(self, filled: Mapping[Path, object]) -> list[Path]:
        """Return what an instance has: the mandatory members, and those that are filled."""
        paths = self.declaration.mandatory()
        for name in dict.fromkeys(path[0] for path in filled):
            paths += [(name,), *self.declaration.members[name].mandatory((name,))]
        return list(dict.fromkeys([*paths, *filled]))

    def numbered(self, readings: Readings) -> Readings:
        """Replace each value of an enumeration by the number that the nodeset gives it."""
        return {path: self._number(path, reading) for path, reading in readings.items()}

    def _number(self, path: Path, reading: Reading) -> Reading:
        return self._numbers[path][reading] if isinstance(reading, StrEnum) else reading

    def _take(self, path: Path, member: model.Member) -> None:
        name = "/".join((self.declaration.name.Name, *path))
        try:
            declared = self.declaration.at(path)
        except KeyError:
            raise ValueError(f"it has no {name}") from None
        data_type = declared.attribute(AttributeIds.DataType)
        is_array = declared.attribute(AttributeIds.ValueRank) == ua.ValueRank.OneDimension
        if not declared.is_variable or is_array != member.is_array:
            raise ValueError(f"{name} is not {'an array' if member.is_array else 'one value'}")
        if isinstance(member.kind, ua.VariantType):
            if data_type != standard(member.kind.value):
                raise ValueError(f"{name} is not of the type {member.kind.name}")
            self.layout[path] = DataPoint(member.kind, name)
            return
        definition = Declaration(self._server, data_type).attribute(AttributeIds.DataTypeDefinition)
        fields = definition.Fields if isinstance(definition, ua.EnumDefinition) else []
        self._numbers[path] = {field.Name: field.Value for field in fields}
        if missing := [word for word in member.kind if word not in self._numbers[path]]:
            raise ValueError(f"{name} has no value {missing[0]}")
        self.layout[path] = DataPoint(ua.VariantType.Int32, name)


class Types:
    """The three types that we fill, and the folder that holds the points."""

    def __init__(self, server: Server, nodeset: Nodeset, index: int) -> None:
        """`index` is that of the nodeset's namespace. Raises `NodesetError`."""
        self._server = server
        self._nodes = [n for n in server.iserver.aspace.keys() if n.NamespaceIndex == index]  # noqa: SIM118
        try:
            self.point = FilledType(server, self._find("PointType"), model.POINT)
            self.machine = FilledType(server, self._find("PointMachineType"), model.MACHINE)
            self.event = FilledType(server, self._find("PointTurnEventType"), model.EVENT)
            self.folder = self._find("PointProductGroupSet").node
        except ValueError as error:
            raise NodesetError(nodeset.path, f"does not fit, since {error}") from None
        except (KeyError, RecursionError) as error:
            raise NodesetError(nodeset.path, f"has a broken reference: {error!r}") from None

    def _find(self, name: str) -> Declaration:
        space = self._server.iserver.aspace
        for node in self._nodes:
            found = space.read_attribute_value(node, AttributeIds.BrowseName).Value
            if found and found.Value.Name == name:
                return Declaration(self._server, node)
        raise ValueError(f"it has no {name}")
