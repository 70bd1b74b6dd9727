"""Recorded traces of eulynx-live's simulated point, and a server that plays one."""

import contextlib
import json
import socket
import threading
import time

from supervisor.config.loading import parse
from tests import stations
from tests.live import framed


def traces(vectors):
    found = json.loads((vectors / "baseline4-eulynx-live.json").read_text())["traces"]
    return {each["name"]: each for each in found}


def station_of(trace, port=1, version=1):
    settings = trace["settings"]
    return stations.head(baseline=4, interlocking="INTERLOCKING", lease=None) + stations.point(
        "99W1",
        stations.sim(),
        stations.sim(crucial="InitialDegradedPointPosition" not in settings),
        sci=stations.tcp(listen=f"127.0.0.1:{port}", pdi_version=version),
        tmax=2,
        observe_ability=settings.get("ObserveAbilityToMove") == "true",
    )


def point_of(trace, version=1):
    return parse(station_of(trace, version=version)).points["99W1"]


@contextlib.contextmanager
def playing(*choices):
    """Each caller gets the first trace that begins as it does, for as long as it follows that."""

    def play(link):
        then, stream = 0, link.makefile("rb")
        greeting = stream.peek()[2:].hex()
        trace = next((t for t in choices if t["steps"][1]["to_point"] == greeting), choices[0])
        for step in trace["steps"][1:]:
            if "to_point" in step:
                due = framed(bytes.fromhex(step["to_point"]))
                if stream.read(len(due)) != due:
                    return
            else:
                time.sleep((step["ms"] - then) / 1000)
                if "link" in step:
                    return
                if "from_point" in step:
                    link.sendall(framed(bytes.fromhex(step["from_point"])))
            then = step["ms"]
        stream.read()

    def serve():
        with contextlib.suppress(OSError):
            while True:
                with listener.accept()[0] as link, contextlib.suppress(ConnectionError):
                    play(link)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        try:
            yield listener.getsockname()[1]
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            thread.join()
