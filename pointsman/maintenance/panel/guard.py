"""Keeps other sites out. The panel has no login, so a browser's word is all there is to go by."""

import ipaddress
import re

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from supervisor.config.maintenance import Maintenance

_HOST = re.compile(r"(?:\[(?P<literal>[0-9a-f:.]+)\]|(?P<name>[\w.-]+))(?::\d{1,5})?", re.ASCII)
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Server": "Pointsman",
    "X-Content-Type-Options": "nosniff",
}


def known_hosts_only(settings: Maintenance) -> Middleware:
    """Another site can point a name of its own at this host, but not an address."""
    configured = [settings.web.host] if settings.web else []
    names = {_host_of(name) for name in ("localhost", *configured, *settings.web_hosts)} - {""}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = _host_of(request.headers.get("Host", ""))
        if host not in names and not _is_address(host):
            raise web.HTTPForbidden(
                text="the panel does not answer to this name. Add it to maintenance.web_hosts\n"
            )
        return await handler(request)

    return check


def require_same_origin(request: web.Request) -> None:
    own = [f"{scheme}://{request.host}".lower() for scheme in ("http", "https")]
    if request.headers.get("Origin", "").lower() not in own:
        raise web.HTTPForbidden(text="only the panel's own page may ask for this\n")


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _host_of(authority: str) -> str:
    found = _HOST.fullmatch(authority.lower())
    return (found["literal"] or found["name"].removesuffix(".")) if found else ""


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
