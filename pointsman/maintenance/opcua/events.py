"""The event of a turn, and the parts of an event filter that asyncua gets wrong."""

import uuid
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.common.event_objects import BaseEvent
from asyncua.server.address_space import AddressSpace
from asyncua.server.monitored_item_service import MonitoredItemService, WhereClauseEvaluator
from asyncua.ua.object_ids import ObjectIds

from actors.turns import Outcome
from pointsman.maintenance.opcua.model import Path
from pointsman.maintenance.opcua.nodes import standard
from pointsman.maintenance.turns import Turn

_SEVERITY = {
    Outcome.ARRIVED: 100,
    Outcome.REVERSED: 100,
    Outcome.STOPPED: 500,
    Outcome.TIMEOUT: 700,
}


class TurnEvent(BaseEvent):
    def __init__(
        self,
        kind: ua.NodeId,
        turn: Turn,
        fields: Mapping[Path, ua.Variant],
        *,
        source: ua.NodeId,
        source_name: str,
    ) -> None:
        message = f"{'redrive' if turn.redrive else 'turn'} to {turn.side}: {turn.outcome}"
        super().__init__(source, message, _SEVERITY[turn.outcome])  # type: ignore[no-untyped-call]
        self._namespaces = (0, kind.NamespaceIndex)
        for name, value, encoding in (
            ("EventId", uuid.uuid4().bytes, ua.VariantType.ByteString),
            ("EventType", kind, ua.VariantType.NodeId),
            ("SourceName", source_name, ua.VariantType.String),
            ("Time", datetime.fromtimestamp(turn.started, UTC), ua.VariantType.DateTime),
            ("ReceiveTime", datetime.now(UTC), ua.VariantType.DateTime),
        ):
            self.add_property(name, value, encoding)
        for path, field in fields.items():
            self.add_variable("/".join(path), field.Value, field.VariantType)

    def to_event_fields(self, select_clauses: list[ua.SimpleAttributeOperand]) -> list[ua.Variant]:
        """Leave another namespace's fields empty: our TurnTime is in s, and EULYNX's in ms."""
        return [
            field
            if all(name.NamespaceIndex in self._namespaces for name in clause.BrowsePath)
            else ua.Variant()
            for clause, field in zip(
                select_clauses, super().to_event_fields(select_clauses), strict=True
            )
        ]


def lineage(space: AddressSpace, kind: ua.NodeId) -> Iterator[ua.NodeId]:
    """Yield a type and then each of its supertypes."""
    yield kind
    for reference in space[kind].references:
        if reference.ReferenceTypeId == standard(ObjectIds.HasSubtype) and not reference.IsForward:
            yield from lineage(space, reference.NodeId)


def honour_subtypes(items: MonitoredItemService) -> None:
    """Make OfType in these items' filters accept subtypes (OPC UA Part 4, 7.7.3)."""
    for item in items._monitored_items.values():
        if type(item.where_clause_evaluator) is WhereClauseEvaluator:
            item.where_clause_evaluator = _Where(
                items.logger, items.aspace, item.filter.WhereClause
            )


class _Where(WhereClauseEvaluator):
    def _eval_el(self, index: int, event: Any) -> Any:
        element = self.elements[index]
        if element.FilterOperator != ua.FilterOperator.OfType:
            return super()._eval_el(index, event)
        wanted = self._eval_op(element.FilterOperands[0], event)
        return wanted in lineage(self._aspace, event.EventType)
