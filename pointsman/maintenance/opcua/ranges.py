"""IndexRange (OPC UA Part 4, 7.27), which asyncua ignores."""

import dataclasses
import re

from asyncua import ua
from asyncua.server.monitored_item_service import MonitoredItemService
from asyncua.ua.status_codes import StatusCodes

_RANGE = re.compile(r"([0-9]{1,10})(?::([0-9]{1,10}))?")


def part_of(value: ua.DataValue, index_range: str | None) -> ua.DataValue:
    """Return the part of a value that the range selects, or a bad status."""
    if not index_range:
        return value
    bounds = [_RANGE.fullmatch(each) for each in index_range.split(",")]
    if not all(each and (not each[2] or int(each[1]) < int(each[2])) for each in bounds):
        return _bad(value, StatusCodes.BadIndexRangeInvalid)
    if value.StatusCode is not None and not value.StatusCode.is_good():
        return value
    found = bounds[0]
    variant = value.Value
    if found and len(bounds) == 1 and variant and isinstance(variant.Value, list | str | bytes):
        part = variant.Value[int(found[1]) : int(found[2] or found[1]) + 1]
        if part:
            return dataclasses.replace(value, Value=ua.Variant(part, variant.VariantType))
    return _bad(value, StatusCodes.BadIndexRangeNoData)


def honour_ranges(items: MonitoredItemService) -> None:
    """Apply each item's IndexRange to its notifications. Call it before the first item is made."""
    notify = items.datachange_callback

    async def notify_part(
        handle: int, value: ua.DataValue, error: ua.StatusCode | None = None
    ) -> None:
        if not error:
            wanted = items._monitored_items[items._monitored_datachange[handle]].read_value_id
            value = part_of(value, wanted.IndexRange if wanted else None)
        await notify(handle, value, error)

    items.datachange_callback = notify_part  # type: ignore[method-assign]


def _bad(value: ua.DataValue, code: int) -> ua.DataValue:
    status = ua.StatusCode(ua.UInt32(code))
    return dataclasses.replace(value, Value=ua.Variant(), StatusCode=status)
