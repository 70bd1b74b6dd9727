"""Three hosts as network namespaces, each with only its own key, and nftables between them."""

import contextlib
import json
import os
import shutil
import subprocess

import pytest

from tests import stations
from tests.live import PATIENCE, POINTSMAN, until

HOSTS = {"main": "10.77.0.1", "io1": "10.77.0.2", "io2": "10.77.0.3"}
MODBUS = stations.modbus(address="127.0.0.1:5020", timeout=1)
STATION = (
    stations.head(lease=1)
    + stations.nodes(**{node: f"{ip}:7400" for node, ip in HOSTS.items()})
    + stations.point(
        "W1",
        MODBUS | {"node": "io1"},
        MODBUS | {"node": "io2"},
        sci=stations.tcp(listen="10.77.0.1:7410"),
        tmax=60,
    )
)


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


class Hosts:
    def __init__(self, folder, stack):
        self.folder, self._stack = folder, stack
        self.config = folder / "station.toml"
        self.config.write_text(STATION)
        switch = self._create("switch")
        ip("-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
        for host, address in HOSTS.items():
            name = self._create(host)
            ip("-n", name, "link", "add", "eth0", "type", "veth", "peer", host, "netns", switch)
            ip("-n", switch, "link", "set", "dev", host, "master", "bridge0", "up")
            ip("-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            for device in ("eth0", "lo"):
                ip("-n", name, "link", "set", device, "up")

    def _create(self, host):
        ip("netns", "add", name := f"pointsman-{os.getpid()}-{host}")
        self._stack.callback(ip, "netns", "delete", name)
        return name

    def _command(self, host, *command):
        state = f"POINTSMAN_STATE_DIR={self.folder / host}"
        return ["ip", "netns", "exec", f"pointsman-{os.getpid()}-{host}", "env", state, *command]

    def run(self, host, verb, *arguments):
        command = self._command(host, *POINTSMAN, verb, self.config, *arguments)
        return subprocess.run(command, capture_output=True, text=True, timeout=3 * PATIENCE)

    def start(self, host, verb, *arguments):
        with (self.folder / f"{host}-{verb}.log").open("w") as log:
            command = self._command(host, *POINTSMAN, verb, self.config, *arguments)
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log, stdout=log)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def nft(self, host, rules):
        subprocess.run(self._command(host, "nft", rules), check=True)

    def wait(self, host, state):
        def reached():
            out = self.run(host, "status", "--json").stdout
            return out and (w1 := json.loads(out)["points"]["W1"])["state"] == state and w1

        return until(reached)

    def motor(self, host):
        lines = (self.folder / f"{host}-field.log").read_text().splitlines()
        return [line.rpartition(" ")[2] for line in lines if "motor" in line]


@pytest.fixture
def hosts(tmp_path):
    if os.geteuid() != 0 or not (shutil.which("nft") and shutil.which("ip")):
        pytest.skip("needs root, iproute2 and nftables")
    with contextlib.ExitStack() as stack:
        try:
            made = Hosts(tmp_path, stack)
        except subprocess.CalledProcessError as error:
            if b"not permitted" not in error.stderr:
                raise
            pytest.skip("needs the right to make network namespaces")
        yield made


@pytest.mark.meets("S2", "S3", "S4", "S6")
def test_a_point_on_three_hosts_falls_back_in_a_partition_and_recovers(hosts):
    # Each namespace has its own loopback, so each module has the same address. They differ by unit.
    hosts.config.write_text(STATION + "unit = 2\n")
    assert hosts.run("main", "keys").returncode == 0
    for host in ("io1", "io2"):
        shutil.copytree(hosts.folder / "main/keys", hosts.folder / host / "keys")
    for host in HOSTS:
        for other in HOSTS.keys() - {host}:
            (hosts.folder / host / f"keys/{other}.secret").unlink()
    fields = [hosts.start(host, "field", "--travel", "0.1") for host in ("io1", "io2")]
    for host in reversed(HOSTS):
        hosts.start(host, "run", "--node", host)
    hosts.wait("io2", "INITIALISING")
    assert hosts.run("io1", "move", "W1", "right").returncode == 0

    def tell_fields(fault):
        for number, field in enumerate(fields, 1):
            os.write(field.stdin.fileno(), f"W1/PM{number} {fault}\n".encode())
            log = hosts.folder / f"io{number}-field.log"
            until(lambda: f"simulating {fault}" in log.read_text())  # noqa: B023

    tell_fields("obstruct")
    move = hosts.start("main", "move", "W1", "left")
    until(lambda: hosts.motor("io1")[-1] == hosts.motor("io2")[-1] == "left")
    chain = "chain inward { type filter hook input priority 0; iifname eth0 drop; }"
    hosts.nft("io2", f"table ip cut {{ {chain}; }}")
    assert move.wait(PATIENCE) == 1
    until(lambda: hosts.motor("io1")[-1] == hosts.motor("io2")[-1] == "off")
    assert "io2" in hosts.wait("io1", "FALLBACK_MODE")["reason"]

    hosts.nft("io2", "delete table ip cut")
    tell_fields("clear")
    assert hosts.run("io2", "reset", "W1").returncode == 0
    hosts.wait("main", "INITIALISING")
    assert hosts.motor("io2") == ["right", "off", "left", "off"]
    assert hosts.run("main", "move", "W1", "left").returncode == 0


LINK_LOCAL = (
    stations.head()
    + stations.nodes(main="[FE80::1%Lan]:7400", io1="[fe80::1%Lan]:7401")
    + stations.point(
        "W1",
        MODBUS | {"node": "io1", "address": "[fe80::1%Lan]:5020"},
        sci=stations.rasta(1, 2, [{"listen": "[fe80::1%Lan]:8888", "peer": "[fe80::1%Lan]:9998"}]),
    )
)


def test_a_link_local_address_keeps_its_scope_on_the_bus_the_link_and_modbus(hosts):
    name = f"pointsman-{os.getpid()}-main"
    ip("-n", name, "link", "add", "Lan", "up", "type", "veth", "peer", "Lan2")
    ip("-n", name, "link", "set", "Lan2", "up")
    ip("-n", name, "address", "add", "fe80::1/64", "dev", "Lan", "nodad")
    hosts.config.write_text(LINK_LOCAL)
    assert hosts.run("main", "keys").returncode == 0
    hosts.start("main", "field", "--travel", "0.1")
    hosts.start("main", "run")
    until(lambda: hosts.run("main", "status", "--check").returncode == 0)
    assert hosts.run("main", "move", "W1", "right").stdout == "W1 is right\n"
