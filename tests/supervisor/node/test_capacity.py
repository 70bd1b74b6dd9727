"""The count of file descriptors, against what real nodes hold, and what `run` and `apply` do."""

import contextlib
import resource
import signal
import subprocess
from pathlib import Path

import pytest

from pointsman import Interlocking
from supervisor.config.loading import load, parse
from supervisor.node.capacity import SPARE, descriptors_needed
from tests import stations
from tests.live import PATIENCE, POINTSMAN, LiveProcess, station, until
from tests.modules import serving

POINTS = 12
OWN = 26
"""What an idle node may hold besides: its pollers, the bus, its lock and the capture."""
HEAD = stations.head(lease=5) + stations.maintenance(journal=False)
TLS = {"certificate": "point.pem", "private_key": "point.key", "ca": "ca.pem"}


def rasta(number, channels, peer=1, **keys):
    return stations.rasta(number + 2, peer, channels, t_max=5, **keys)


def points(link=lambda _: stations.tcp(), machine=lambda _: stations.sim()):
    return HEAD + "".join(stations.point(f"W{n}", machine(n), sci=link(n)) for n in range(POINTS))


def shared_udp(_):
    shared = stations.channels()
    return points(lambda n: rasta(n, shared))


def grpc(_):
    pytest.importorskip("grpc")
    bridge = stations.address()
    return points(lambda n: stations.grpc(n, bridge))


STATIONS = {
    "udp": lambda _: points(lambda n: rasta(n, stations.channels())),
    "shared udp": shared_udp,
    "tls server": lambda _: points(
        lambda n: rasta(n, stations.channels(ends=["listen"]), transport="tls", tls=TLS)
    ),
    "stream client": lambda _: points(
        lambda n: rasta(n, stations.channels(ends=["peer"]), transport="tcp", peer=99)
    ),
    "grpc": grpc,
    "tcp and modbus": lambda _: points(machine=lambda _: stations.modbus(timeout=1)),
    "serial ports": lambda folder: points(
        machine=lambda n: stations.modbus(
            timeout=1, address=None, protocol="rtu", device=f"{folder}/tty{n}"
        )
    ),
}


def held_by(live):
    pid = live.remote.status()["nodes"]["main"]["pid"]
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


@pytest.mark.parametrize("kind", STATIONS)
def test_the_count_covers_what_a_connected_node_holds(config, state, cli, tmp_path, kind):
    path = config(STATIONS[kind](tmp_path))
    assert cli("keys", path).code == 0
    described = load(path)
    with contextlib.ExitStack() as stack:
        if described.machines[0].modbus_parts:
            stack.enter_context(serving(described))
        live = stack.enter_context(LiveProcess(path, state, "--capture", tmp_path / "links.pcap"))
        for name, point in described.points.items():
            live.wait(name, state="INITIALISING")  # a call that comes too early waits for t_max
            stack.enter_context(Interlocking(point))
        for name in described.points:
            live.wait(name, state="OPERATIONAL")
        held = min(held_by(live) for _ in range(3))
        live.end(signal.SIGTERM)
    counted = descriptors_needed("main", described) - SPARE
    assert counted - POINTS < held <= counted + OWN


def test_ports_and_modules_that_are_shared_count_once_and_other_nodes_machines_not_at_all():
    module = stations.address()
    shared = points(machine=lambda n: stations.modbus(timeout=1, address=module, unit=n + 1))
    assert descriptors_needed("main", parse(shared)) == SPARE + 2 * POINTS + 1
    assert descriptors_needed("main", parse(shared_udp(None))) == SPARE + 2 * POINTS + 2

    def gpio(n):
        return stations.gpio(node="io1", chip=f"/dev/gpiochip{n}")

    spread = parse(points(machine=gpio) + stations.nodes("main", "io1"))
    assert descriptors_needed("main", spread) == SPARE + 6 + 2 * POINTS
    assert descriptors_needed("io1", spread) == SPARE + 6 + 2 * POINTS


def test_apply_refuses_what_run_would_refuse_and_changes_nothing(config, state, cli):
    def file(letter, count):
        return config(station([f"{letter}{n}" for n in range(count)], machines=1))

    limit = SPARE + 2 * 4
    limited = ["sh", "-c", f'ulimit -n {limit} && exec "$@"', "sh", *POINTSMAN]
    refusal = f"need {limit + 2} file descriptors, and the hard limit is {limit}. Raise it"
    done = subprocess.run(
        [*limited, "run", file("W", 5)], capture_output=True, text=True, timeout=PATIENCE
    )
    assert (done.returncode, refusal in done.stderr) == (1, True)

    with LiveProcess(path := file("W", 3), state) as live:
        wire = live.connect()
        pid = live.remote.status()["nodes"]["main"]["pid"]
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (limit, limit))
        installed = cli("installed", path).out

        code, _, err = cli("apply", file("W", 5))
        assert (code, refusal in err, "Nothing was changed" in err) == (1, True, True)
        code, _, err = cli("apply", file("X", 2))
        assert (code, f"together {refusal}" in err, "with one apply" in err) == (1, True, True)
        assert cli("installed", path).out == installed
        assert live.status()["state"] == "OPERATIONAL"

        wire.close()
        assert cli("apply", file("W", 4)).code == 0
        until(lambda: live.remote.status()["points"]["W3"]["in_service"])
