"""RaSTA over TLS and TCP on real sockets, and its certificates."""

import contextlib
import json
import socket
import ssl
from dataclasses import replace
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from pointsman import Interlocking
from pointsman.operation import certificates
from supervisor.config.checksums import css
from supervisor.config.errors import ConfigError
from supervisor.config.loading import load, parse
from tests import stations
from tests.live import PATIENCE, until
from tests.pointsman.test_rasta import connected
from transport.links import stream
from transport.links.hub import shared_hub
from transport.links.stream_connection import StreamConnection

pytestmark = pytest.mark.slow

TLS = 'certificate = "point.pem", private_key = "point.key", ca = "ca.pem"'


def streams(transport="tls", extra="", *, tls=TLS, calls=False, top=""):
    """The link's table comes last, so that a test can add to it."""
    channels = stations.channels(ends=["peer" if calls else "listen"])
    sci = stations.rasta(0x61, 0x70 if calls else 0x60, channels, transport=transport, more=extra)
    text = f"{top}\n{stations.head()}" + stations.machine("W1", "PM1", stations.sim(travel=0.02))
    text += stations.link("W1", sci)
    return text + f"tls = {{ {tls} }}\n" if transport == "tls" else text


@pytest.fixture
def certified(config, cli):
    def write(text):
        assert cli("keys", config(text)).code == 0
        return text

    return write


def carrier(interlocking):
    return interlocking._shell.link._carrier


@pytest.mark.meets("Eu.P.3248")
@pytest.mark.parametrize("baseline", [3, 4])
@pytest.mark.parametrize("calls", [False, True], ids=["server", "client"])
@pytest.mark.parametrize("transport", ["tls", "tcp"])
def test_a_point_is_thrown_again_after_each_close(
    start, cli, certified, transport, calls, baseline
):
    text = streams(transport, 'profile = "Fast timeout"', calls=calls, top=f"baseline = {baseline}")
    live = start(certified(text))
    for side in ("right", "left"):
        assert cli("move", live.path, "W1", side) == (0, f"W1 is {side}\n", "")


def test_pdus_may_arrive_byte_by_byte(start, monkeypatch):
    monkeypatch.setattr("transport.links.stream_connection._READ_BYTES", 1)
    connected(start(streams("tcp", "t_max = 30"))).move("right")


@pytest.mark.parametrize("transport", ["tls", "tcp"])
def test_a_lost_channel_is_dialled_again_while_the_other_carries_on(start, certified, transport):
    live = start(certified(streams(transport, "t_max = 30\nt_h = 0.05")))
    link = connected(live)
    for channel, side in ((0, "right"), (1, "left")):
        counter = f"received_on_channel_{channel + 1}"
        live.wait(holds=lambda status: sum("received" in key for key in status["link"]) == 2)
        carrier(link)._connections[channel]._socket.shutdown(socket.SHUT_RDWR)
        link.move(side)
        before = live.wait(holds=lambda s, n=channel: s["link"].get("channels_lost") == n + 1)
        live.wait(holds=lambda s, c=counter, n=before["link"][counter]: s["link"][c] > n + 3)
    assert live.status()["link"]["connections"] == 1


def test_a_new_connection_replaces_one_that_is_dead_but_open(start):
    live = start(streams("tcp", "t_max = 30\nt_h = 0.05"))
    client = carrier(link := connected(live))
    live.wait(holds=lambda status: len([k for k in status["link"] if "channel" in k]) == 2)
    with client.link.lock:
        dead = client._connections.pop(0)
        client._dial(0, client._attempt)
    until(lambda: dead.is_closed)
    with client.link.lock:
        client._connections.pop(1).close()
    link.move("right")
    assert live.status()["link"]["connections"] == 1


@pytest.mark.meets("S1")
def test_the_link_ends_at_once_when_its_last_channel_does(start):
    live = start(streams("tcp", "t_max = 60"))
    link = connected(live)
    for connection in list(carrier(link)._connections.values()):
        connection._socket.shutdown(socket.SHUT_RDWR)
    until(lambda: not link.connected)
    live.wait(connection="READY")


@pytest.mark.meets("S4", "S5")
def test_a_failed_sci_actor_sends_discreq_and_its_ports_stay_taken(start, certified):
    live, seen = start(certified(streams(extra="t_max = 30"))), []
    link = connected(live, seen=seen.append)
    live.remote.kill("W1/sci")
    until(lambda: not link.connected)
    assert seen[-1].reason == "the peer disconnected with reason 0, user request"
    link.close()
    live.wait_restarts("W1/sci", 1)
    with pytest.raises(OSError, match="in use"):
        socket.create_server(live.config.points["W1"].sci.channels[0].listen)
    live.remote.reset("W1")
    connected(live).move("right")


@pytest.mark.parametrize("transport", ["tls", "tcp"])
@pytest.mark.parametrize("greeting", [b"", b"\x16"], ids=["silent", "one byte"])
def test_callers_that_stall_are_bounded_and_keep_nobody_out(start, certified, transport, greeting):
    live = start(certified(streams(transport, "t_max = 30")))
    with contextlib.ExitStack() as stack:
        for channel in live.config.points["W1"].sci.channels:
            for _ in range(stream.MAX_CALLERS + 5):
                stack.enter_context(socket.create_connection(channel.listen)).sendall(greeting)
        live.wait(holds=lambda status: status["link"].get("callers_refused") == 10)
        link = connected(live)
        link.move("right")
        for channel in live.config.points["W1"].sci.channels:
            stack.enter_context(socket.create_connection(channel.listen)).sendall(b"GET / HTTP/1.1")
        link.move("left")
    assert live.status()["link"]["connections"] == 1


def test_a_handshake_has_a_time_limit(start, certified, monkeypatch):
    monkeypatch.setattr(stream, "HANDSHAKE_LIMIT", 50_000)
    live = start(certified(streams()))
    with socket.create_connection(
        live.config.points["W1"].sci.channels[0].listen, PATIENCE
    ) as idle:
        assert idle.recv(1) == b""
    live.wait(holds=lambda status: "no handshake within" in (status["reason"] or ""))


def test_a_peer_that_stops_reading_loses_its_channel_and_blocks_nobody():
    with socket.create_server(("127.0.0.1", 0)) as server:
        ours = socket.create_connection(server.getsockname())
        woken = []
        connection = StreamConnection(
            shared_hub(), ours, server.getsockname(), None, lambda: woken.append(True)
        )
        connection.accept()
        for _ in range(20_000):
            connection.send(bytes(1000))
        until(lambda: woken)
        with pytest.raises(Exception, match="has stopped reading"):
            connection.serve()


def test_a_peer_that_ends_tls_and_keeps_its_socket_open_is_hung_up_on(start, certified, tmp_path):
    live = start(certified(streams()))
    context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    context.load_cert_chain(tmp_path / "interlocking.pem", tmp_path / "interlocking.key")
    address = live.config.points["W1"].sci.channels[0].listen
    plain = socket.create_connection(address, PATIENCE)
    with (
        context.wrap_socket(plain, server_hostname=address.host) as caller,
        contextlib.suppress(ssl.SSLEOFError, ConnectionError),
    ):
        caller.unwrap()  # it sends close_notify, and waits for the other end


def foreign(tmp_path, text, ca_from=None):
    """The same station, with certificates of its own in another folder."""
    (folder := tmp_path / "other").mkdir()
    for name in ("ca.pem", "ca.key") if ca_from else ():
        (folder / name).write_bytes((ca_from / name).read_bytes())
    station = parse(text, folder)
    list(certificates.create_certificates(station))
    (folder / "ca.pem").write_bytes((tmp_path / "ca.pem").read_bytes())
    return station.points["W1"]


@pytest.mark.parametrize("calls", [False, True], ids=["server", "client"])
@pytest.mark.parametrize(
    ("flaw", "why"),
    [
        ("another CA", "its certificate is not signed by our CA"),
        ("expired", "its certificate has expired"),
        ("another name", "its certificate is for 'other.example'"),
    ],
)
def test_a_bad_certificate_is_refused_and_status_and_the_log_say_why(
    start, certified, tmp_path, monkeypatch, caplog, flaw, why, calls
):
    text = streams(
        extra="t_max = 0.7\nt_h = 0.1", tls=f'{TLS}, peer_name = "IXL.example"', calls=calls
    )
    live = start(certified(text))
    if flaw == "expired":
        monkeypatch.setattr(certificates, "_LIFE", timedelta(hours=-1))
    text = text.replace("IXL.example", "other.example") if flaw == "another name" else text
    with Interlocking(foreign(tmp_path, text, None if flaw == "another CA" else tmp_path)) as link:
        live.wait(holds=lambda status: why in (status["reason"] or ""))
        until(lambda: why in caplog.text)
        assert not link.connected
    assert "connections" not in live.status()["link"]
    connected(live).move("right")


@pytest.mark.parametrize("name", ["localhost", "127.0.0.1"])
def test_the_points_own_certificate_does_not_pass_for_the_interlockings(
    start, certified, tmp_path, name
):
    live = start(text := certified(streams(tls=f'{TLS}, peer_name = "{name}"')))
    own = 'interlocking_certificate = "point.pem", interlocking_private_key = "point.key"'
    point = parse(text.replace("peer_name", f"{own}, peer_name"), tmp_path).points["W1"]
    with Interlocking(point) as link:
        until(lambda: link.connected or "is for" in (live.status()["reason"] or ""))
        assert not link.connected


def test_the_ca_may_be_an_intermediate_one_and_its_siblings_are_not_trusted(
    start, certified, tmp_path
):
    root, sibling = ec.generate_private_key(ec.SECP256R1()), tmp_path / "sibling"
    for folder in (tmp_path, sibling):
        key = certificates._load_key(*certificates._create_key(folder / "ca.key"))
        names = map(certificates._name, (folder.name, "Root"))
        draft = certificates._draft(*names, key, root, is_ca=True)
        certificates._save(folder / "ca.pem", draft.sign(root, hashes.SHA256()))
    live = start(text := certified(streams()))
    with Interlocking(foreign(tmp_path, text, sibling)):
        live.wait(holds=lambda status: "not signed by our CA" in (status["reason"] or ""))
    connected(live).move("right")


@pytest.mark.parametrize(
    ("version", "why"),
    [
        (ssl.TLSVersion.TLSv1_3, "has shown no certificate"),
        (ssl.TLSVersion.TLSv1_2, "speak TLS 1.3"),
    ],
)
def test_no_certificate_or_an_older_tls_is_refused(start, certified, tmp_path, version, why):
    live = start(certified(streams()))
    context = ssl.create_default_context(cafile=tmp_path / "ca.pem")  # it checks the host's name
    context.maximum_version = version
    address = live.config.points["W1"].sci.channels[0].listen
    with (
        socket.create_connection(address, PATIENCE) as plain,
        pytest.raises(ssl.SSLError, match=r"(?i)alert"),
    ):
        context.wrap_socket(plain, server_hostname=address.host).recv(1)
    live.wait(holds=lambda status: why in (status["reason"] or ""))


def test_keys_makes_only_what_is_missing_beside_the_station_file(
    config, cli, tmp_path, monkeypatch
):
    path = config(streams(tls=TLS.replace('= "', '= "tls/')))
    monkeypatch.chdir("/")
    assert "there is no file" in cli("check", path).err
    assert "`pointsman keys` makes one" in cli("run", path, "--node", "main").err
    assert cli("keys", path).out.count("created /") == 6
    made = {each.name: each.read_bytes() for each in (tmp_path / "tls").iterdir()}
    assert (tmp_path / "tls/point.key").stat().st_mode & 0o077 == 0
    (tmp_path / "tls/point.pem").unlink()
    assert cli("keys", path).out.count("created /") == 1
    assert {n for n, data in made.items() if (tmp_path / "tls" / n).read_bytes() != data} == {
        "point.pem"
    }
    assert "tls" not in cli("check", path).err.replace(str(tmp_path), "")
    for name in ("point.pem", "ca.key"):
        (tmp_path / "tls" / name).unlink()
    code, _, err = cli("keys", path)
    assert (code, "without the CA's key" in err) == (1, True)


@pytest.mark.parametrize(
    ("key", "complaint"), [("interlocking.key", "do not belong together"), ("ca.pem", "only PEM")]
)
def test_check_and_apply_refuse_a_key_that_does_not_match(
    start, certified, config, cli, key, complaint
):
    text = certified(streams())
    live = start(text, file=config(text))
    config(text.replace("point.key", key))
    code, _, err = cli("check", live.path)
    assert (code, "points.W1.sci.tls: cannot use" in err, complaint in err) == (2, True, True)
    code, _, err = cli("apply", live.path)
    assert (code, complaint in err, "Nothing was changed" in err) == (1, True, True)


def test_apply_brings_tls_to_a_running_point(start, certified, config, cli):
    live = start(text := streams("tcp"), file=config(text))
    certified(text.replace('"tcp"', '"tls"') + f"tls = {{ {TLS} }}\n")
    assert cli("apply", live.path).code == 0
    assert cli("move", live.path, "W1", "right").code == 0


@pytest.mark.parametrize(("days", "verb"), [(29, "expires"), (-0.5, "expired"), (31, None)])
def test_check_warns_before_a_certificate_expires(certified, config, cli, monkeypatch, days, verb):
    monkeypatch.setattr(certificates, "_LIFE", timedelta(days=days))
    warnings = json.loads(cli("check", config(certified(streams())), "--json").out)["warnings"]
    found = [each for each in warnings if "point.pem" in each]
    assert [f"point.pem {verb} on" in each for each in found] == [True] * bool(verb)


@pytest.mark.parametrize(
    ("profile", "times"),
    [
        ('profile = "backwards-compatibility"', (1.8, 0.3, 0.1)),
        ('profile = "reduced_heartbeat"', (1.8, 0.6, 0.05)),
        ('profile = "fast-timeout"', (1.0, 0.3, 0.05)),
        ('profile = "fast-timeout"\nt_h = 0.2', (1.0, 0.2, 0.05)),
    ],
)
def test_a_profile_gives_the_times_of_eu_doc_92(profile, times):
    sci = parse(streams(extra=profile)).points["W1"].sci
    assert ((sci.t_max, sci.t_h, sci.t_seq), sci.warnings()) == (times, [])


def test_the_css_covers_the_transport_and_not_where_the_files_are(config):
    point = load(config(streams())).points["W1"]
    assert css(point) == css(parse(streams(tls=TLS.replace("point", "w1"))).points["W1"])
    assert css(point) != css(replace(point, sci=replace(point.sci, transport="tcp", tls=None)))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (streams("tcp").replace('"tcp"', '"tls"'), "sci.tls: is missing"),
        (streams().replace('transport = "tls"', 'transport = "tcp"'), "would protect nothing"),
        (streams("udp"), "`peer` is missing, and UDP needs it"),
        (streams("tcp", 'role = "client"'), "`peer` is missing, and a RaSTA client"),
        (streams("tcp", 'role = "server"', calls=True), "`listen` is missing"),
        (streams(extra='profile = "quick"'), "must be one of"),
        (streams(tls=TLS.replace("ca.pem", "")), "tls.ca: must be the path"),
        (streams(tls=TLS.replace("ca.pem", "c:\\tls")), "has a control character"),
    ],
    ids=range(8),
)
def test_settings_that_cannot_work_are_refused(text, complaint):
    with pytest.raises(ConfigError, match=complaint):
        parse(text)
