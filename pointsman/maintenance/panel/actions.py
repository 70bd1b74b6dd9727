"""The demo's buttons. Outside the demo their route does not exist."""

import asyncio
from collections.abc import Callable
from enum import StrEnum

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from pointsman.errors import OperationError, UsageError
from pointsman.maintenance.panel.guard import require_same_origin
from pointsman.operation.remote import find_point
from supervisor.config.model import StationConfig

HEADER = "X-Pointsman-Action"
"""The header that an action needs. Neither a form nor another site's script can send it."""


class Action(StrEnum):
    LEFT = "left"
    RIGHT = "right"
    OBSTRUCT = "obstruct"
    TRAIL = "trail"
    WEAR = "wear"
    CLEAR = "clear"
    FAULT = "fault"
    KILL = "kill"
    RESET = "reset"


class ButtonPress(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    point: str
    action: Action
    actor: str = ""
    """The actor to kill."""
    kind: str = ""
    """This and the fields below describe a fault. A machine's fault goes to the last machine."""
    value: str | None = None
    telegram: str | None = None
    times: int | None = None


Actions = Callable[[ButtonPress], None]
"""Carries out one press at a time, on a thread. It raises `OperationError` if it cannot."""


def action_handler(station: StationConfig, actions: Actions) -> Handler:
    one_at_a_time = asyncio.Lock()

    async def handle(request: web.Request) -> web.Response:
        require_same_origin(request)
        if HEADER not in request.headers:
            raise web.HTTPForbidden(text=f"an action needs the header {HEADER}\n")
        try:
            order = msgspec.json.decode(await request.read(), type=ButtonPress)
            point = find_point(station, order.point)
            if order.action is Action.KILL and order.actor not in point.placement:
                raise UsageError(f"name an actor of {point.name}: {', '.join(point.placement)}")
            async with one_at_a_time:
                await asyncio.to_thread(actions, order)
        except (msgspec.DecodeError, UnicodeDecodeError, UsageError) as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        except OperationError as error:
            raise web.HTTPConflict(text=f"{error}\n") from None
        return web.Response(status=204)

    return handle
