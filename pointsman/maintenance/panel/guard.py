"""Keeps other sites out. The panel has no login, so a browser's word is all there is to go by."""

import ipaddress
import logging
import re
import time

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from supervisor.config.maintenance import Maintenance

LOG_EVERY = 60.0
"""Seconds between two log lines for one kind of refusal. A refused page keeps trying."""

_HOST = re.compile(
    r"(?:\[(?P<literal>[0-9a-f:.]+)\]|(?P<name>[\w.-]+))(?P<port>:\d{1,5})?", re.ASCII
)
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

logger = logging.getLogger("pointsman.panel")


def log_refusals() -> Middleware:
    """Log why a request was forbidden, since a browser does not show that for a WebSocket."""
    logged_at: dict[str, float] = {}  # for each of our own few texts

    @web.middleware
    async def log(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            return await handler(request)
        except web.HTTPForbidden as refusal:
            why = (refusal.text or "").strip()
            if why not in logged_at or time.monotonic() - logged_at[why] >= LOG_EVERY:
                logged_at[why] = time.monotonic()
                logger.warning(
                    "maintenance: the panel refused Host %.100r with Origin %.100r: %s",
                    request.headers.get("Host"),
                    request.headers.get("Origin"),
                    why,
                )
            raise

    return log


def known_hosts_only(settings: Maintenance) -> Middleware:
    """Refuse a request whose Host is neither an address nor a configured name.

    Another site can point a name of its own at this host, but not an address.
    """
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
        raise web.HTTPForbidden(
            text="only the panel's own page may ask for this. "
            "A proxy must pass on the browser's Host header, with its port\n"
        )


def require_same_host(request: web.Request, settings: Maintenance) -> None:
    """Like `require_same_origin`, but compare no ports if a proxy has taken the port from Host.

    A browser leaves the port out only if it is 80, so on any other port that was a proxy.
    If `web_hosts` gives the host with ports, the page must come from one of them.
    """
    host = _HOST.fullmatch(request.host.lower())
    scheme, _, origin = request.headers.get("Origin", "").partition("://")
    own_port = settings.web and settings.web.port
    is_proxied = host is not None and host["port"] is None and own_port != 80
    is_same = scheme in ("http", "https") and _host_of(origin) == _host_of(request.host)
    listed = [name for name in settings.web_hosts if _host_of(name) == _host_of(origin)]
    ports = {_port_of(name) for name in listed} - {None}
    is_listed = not ports or _port_of(origin) in ports
    if not (is_proxied and is_same and is_listed):
        require_same_origin(request)


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _host_of(authority: str) -> str:
    found = _HOST.fullmatch(authority.lower())
    return (found["literal"] or found["name"].removesuffix(".")) if found else ""


def _port_of(authority: str) -> str | None:
    found = _HOST.fullmatch(authority.lower())
    return found["port"] if found else None


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
