"""What the panel serves, and where."""

from importlib.resources import files
from pathlib import PurePath

import msgspec
from aiohttp import web

from pointsman.maintenance.panel import guard, metrics
from pointsman.maintenance.panel.actions import Actions, action_handler
from pointsman.maintenance.panel.feed import Feed
from pointsman.maintenance.panel.status import station_status
from pointsman.maintenance.panel.stream import Streams
from pointsman.maintenance.snapshot import StationSnapshot

_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_MAX_BODY = 1024


def application(
    snapshot: StationSnapshot, streams: Streams, actions: Actions | None
) -> web.Application:
    folder = files("pointsman.maintenance.panel") / "assets"
    template = (folder / "index.html").read_bytes()
    assets = {
        each.name: (each.read_bytes(), kind)
        for each in folder.iterdir()
        if (kind := _TYPES.get(PurePath(each.name).suffix))
    }

    async def page(_: web.Request) -> web.Response:
        first = Feed(snapshot).update(None) | {"demo": actions is not None}
        data = msgspec.json.encode(first).replace(b"<", rb"\u003c")  # or a name could end the tag
        body = template.replace(b"{{first}}", data)
        return web.Response(body=body, content_type="text/html", charset="utf-8")

    async def asset(request: web.Request) -> web.Response:
        if (found := assets.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        return web.Response(body=found[0], content_type=found[1], charset="utf-8")

    async def status(_: web.Request) -> web.Response:
        return web.json_response(station_status(snapshot))

    async def scrape(_: web.Request) -> web.Response:
        body = metrics.exposition(snapshot).encode()
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    hosts = guard.known_hosts_only(snapshot.station.maintenance)
    app = web.Application(middlewares=[guard.log_refusals(), hosts], client_max_size=_MAX_BODY)
    app.on_response_prepare.append(guard.add_headers)
    app.router.add_get("/", page)
    app.router.add_get("/assets/{name}", asset)
    app.router.add_get("/status.json", status)
    app.router.add_get("/metrics", scrape)
    app.router.add_get("/live", streams.handle, allow_head=False)
    if actions is not None:
        app.router.add_post("/action", action_handler(snapshot.station, actions))
    return app
