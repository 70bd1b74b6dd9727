"""Writes station files for tests. Each function gives whole tables, and a file is their sum.

    head(lease=1) + nodes("main", "io1") + point("W1", sim(), modbus(node="io1"), tmax=9)

A key whose value is None is left out. The key `more` holds lines of TOML, which are added as they
are.
"""

import json

from transport.sockets import free_address

LEFT_AND_RIGHT = {"left": 0, "right": 1}


def address():
    return str(free_address())


def table(header, more="", **keys):
    return f"[{header}]\n{_lines(keys)}" + (f"{more}\n" if more else "")


def head(*, im="DB", interlocking="IXL1", lease=2, supervision="", **keys):
    """The lease is wide, because a busy host may pause a node for longer than the default."""
    top = _lines({"im": im, "interlocking": interlocking} | keys)
    return top + table("supervision", supervision, lease=lease)


def nodes(*names, **addresses):
    """A node that is only named gets a free port."""
    every = {name: address() for name in names} | addresses
    return "".join(table(f"nodes.{name}", address=every[name]) for name in every)


def maintenance(**keys):
    return table("maintenance", **keys)


def point(name, *machines, sci=None, **keys):
    """Its machines are called PM1, PM2 and so on. Its link is TCP on a free port, or else `sci`."""
    text = table(f"points.{_value(name)}", **keys) + link(name, sci or tcp())
    for number, each in enumerate(machines, 1):
        text += machine(name, f"PM{number}", each)
    return text


def link(point, keys):
    return table(f"points.{_value(point)}.sci", **keys)


def machine(point, name, keys):
    return table(f"points.{_value(point)}.machines.{name}", **keys)


# The keys of a link or a machine


def tcp(**keys):
    return keys if "listen" in keys else {"listen": address()} | keys


def rasta(id, peer_id, channels, **keys):  # noqa: A002
    return {"link": "rasta", "id": id, "peer_id": peer_id, "channels": channels} | keys


def channels(count=2, ends=("listen", "peer")):
    return [{end: address() for end in ends} for _ in range(count)]


def grpc(id, connect):  # noqa: A002
    return {"link": "grpc", "connect": connect, "id": id}


def sim(**keys):
    return {"driver": "sim"} | keys


def modbus(**keys):
    """It has the first two coils and inputs of a module on a free port, unless `keys` differ."""
    wiring = {"coils": LEFT_AND_RIGHT, "inputs": LEFT_AND_RIGHT}
    module = keys["address"] if "address" in keys else address()
    return {"driver": "modbus", "address": module} | wiring | keys


def gpio(**keys):
    wiring = {"outputs": {"left": 5, "right": 6}, "inputs": {"left": 20, "right": 21}}
    return {"driver": "gpio"} | wiring | keys


def _lines(keys):
    return "".join(f"{key} = {_value(each)}\n" for key, each in keys.items() if each is not None)


def _value(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False)
