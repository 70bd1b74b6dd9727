"""Encryption and named users. The server is on loopback, with the keys that it needs beyond."""

import asyncio
import contextlib
import io
import shutil
import socket
import stat
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Client, ua
from asyncua.crypto import security_policies as policies
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from pointsman.errors import OperationError
from pointsman.maintenance.opcua import access, connections, serve
from pointsman.maintenance.opcua.__main__ import main
from pointsman.maintenance.opcua_users import is_right, read_users, set_password
from pointsman.maintenance.snapshot import StationSnapshot
from pointsman.operation.overview import describe_point
from supervisor.config.loading import parse
from tests.live import PATIENCE, free_port, station

pytestmark = pytest.mark.slow

PASSWORD = "Weiche süd 1"
FILES = {
    "opcua_certificate": "server.pem",
    "opcua_private_key": "server-key.pem",
    "opcua_users": "users",
}


def certify(folder, name, *, days=1, uri=True):
    key, now = rsa.generate_private_key(65537, 2048), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    since, until = now - timedelta(days=9), now + timedelta(days=days)
    draft = x509.CertificateBuilder(subject, subject, key.public_key(), 1, since, until)
    if uri:
        names = x509.SubjectAlternativeName([x509.UniformResourceIdentifier(f"urn:test:{name}")])
        draft = draft.add_extension(names, critical=False)
    pem = serialization.Encoding.PEM
    (folder / f"{name}.pem").write_bytes(draft.sign(key, hashes.SHA256()).public_bytes(pem))
    (folder / f"{name}-key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )


def keys(folder):
    return "".join(f'{key} = "{folder}/{name}"\n' for key, name in FILES.items())


def snapshot_of(folder, more=""):
    text = f'{station()}[maintenance]\nopcua = "127.0.0.1:{free_port()}"\n{keys(folder)}{more}'
    snapshot = StationSnapshot(parse(text))
    snapshot.points["W1"] = describe_point(snapshot.station, "W1", {}, ())
    return snapshot


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("opcua")
    certify(folder, "server")
    certify(folder, "client")
    set_password(folder / "users", "anna", PASSWORD)
    return folder


class Door:
    def __init__(self, runner, folder, address):
        self.run, self.folder, self.url = runner.run, folder, f"opc.tcp://{address}"

    @contextlib.contextmanager
    def login(self, user="anna", password=PASSWORD, policy=policies.SecurityPolicyBasic256Sha256):
        client = Client(self.url, timeout=PATIENCE)
        if user:
            client.set_user(user)
            client.set_password(password)
        own = (str(self.folder / name) for name in ("client.pem", "client-key.pem"))
        server = str(self.folder / "server.pem")
        self.run(client.set_security(policy, *own, server_certificate=server))
        self.run(client.connect())
        try:
            yield client
        finally:
            self.run(client.disconnect())

    def read(self, *credentials, **options):
        with self.login(*credentials, **options) as client:
            return self.run(client.get_node("ns=2;s=W1/Identification").read_value())

    @contextlib.contextmanager
    def unencrypted(self):
        """The channel on which any client asks for the endpoints."""
        client = Client(self.url, timeout=PATIENCE)
        self.run(client.connect_sessionless())
        try:
            yield client
        finally:
            self.run(client.disconnect_sessionless())


@pytest.fixture(scope="module")
def shared(folder):
    snapshot = snapshot_of(folder)
    with asyncio.Runner() as runner:
        server = serve(snapshot)
        runner.run(server.__aenter__())
        yield Door(runner, folder, snapshot.station.maintenance.opcua)
        runner.run(server.__aexit__(None, None, None))


@pytest.fixture
def door(shared, monkeypatch):
    """One test's failed logins do not count against the next."""
    monkeypatch.setattr(access, "FAILURE_WINDOW", 0)
    return shared


@pytest.mark.parametrize(
    "policy",
    [
        policies.SecurityPolicyBasic256Sha256,
        policies.SecurityPolicyAes128Sha256RsaOaep,
        policies.SecurityPolicyAes256Sha256RsaPss,
    ],
)
def test_a_named_user_reads_over_an_encrypted_channel(door, policy):
    assert door.read(policy=policy) == "W1"


def test_a_named_user_cannot_write_and_has_a_token_that_cannot_be_guessed(door):
    with door.login() as client:
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            door.run(client.get_node("ns=2;s=W1/Identification").write_value("W2"))
        assert len(client.uaclient.protocol.authentication_token.Identifier) == 32


def test_only_encryption_and_user_names_are_offered(door):
    endpoints = door.run(Client(door.url).connect_and_get_server_endpoints())
    assert {each.SecurityMode for each in endpoints} == {ua.MessageSecurityMode.SignAndEncrypt}
    tokens = {token.TokenType for each in endpoints for token in each.UserIdentityTokens}
    assert tokens == {ua.UserTokenType.UserName}
    assert {each.Server.ApplicationUri for each in endpoints} == {"urn:test:server"}


@pytest.mark.parametrize("credentials", [("anna", "wrong"), ("admin", PASSWORD), (None, None)])
def test_others_are_refused(door, credentials):
    with pytest.raises((ua.uaerrors.BadUserAccessDenied, ua.uaerrors.BadIdentityTokenRejected)):
        door.read(*credentials)


def test_the_right_password_is_refused_without_encryption(door):
    token = ua.UserNameIdentityToken("username", "anna", PASSWORD.encode())
    with door.unencrypted() as client:
        door.run(client.uaclient.create_session(ua.CreateSessionParameters(EndpointUrl=door.url)))
        login = ua.ActivateSessionParameters(UserIdentityToken=token)
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            door.run(client.uaclient.activate_session(login))
        with pytest.raises(ua.uaerrors.BadSessionNotActivated):
            door.run(client.get_node("ns=2;s=W1/Identification").read_value())


def test_it_keeps_no_list_of_other_servers(door):
    with door.unencrypted() as client, pytest.raises(ua.uaerrors.BadServiceUnsupported):
        door.run(client.uaclient.register_server(ua.RegisteredServer(ServerUri="urn:other")))


def test_a_host_whose_logins_fail_must_wait(door, monkeypatch):
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        door.read("anna", "wrong")
    monkeypatch.setattr(access, "MAX_FAILURES", 1)
    monkeypatch.setattr(access, "FAILURE_WINDOW", 600)
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        door.read()
    monkeypatch.setattr(access, "FAILURE_WINDOW", 0)
    assert door.read() == "W1"


def test_a_user_added_by_the_command_gets_in_without_a_restart(door, monkeypatch):
    users = door.folder / "users"
    monkeypatch.setattr("sys.argv", ["opcua", str(users), "ben"])
    monkeypatch.setattr("sys.stdin", io.StringIO("another one\n"))
    main()
    assert door.read("ben", "another one") == "W1"
    assert is_right(read_users(users), "anna", PASSWORD)
    assert "another one" not in users.read_text()
    assert stat.S_IMODE(users.stat().st_mode) == 0o600


@pytest.mark.parametrize(("name", "password"), [("a:b", PASSWORD), ("", PASSWORD), ("ben", "1")])
def test_a_bad_name_or_short_password_is_not_stored(tmp_path, name, password):
    with pytest.raises(OperationError):
        set_password(tmp_path / "users", name, password)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda at: (at / "server.pem").unlink(), "cannot read the OPC UA certificate"),
        (lambda at: (at / "server.pem").write_text("x"), "is not a certificate"),
        (lambda at: (at / "server-key.pem").write_text("x"), "is not a private key"),
        (lambda at: shutil.copy(at / "client.pem", at / "server.pem"), "does not belong to"),
        (lambda at: certify(at, "server", days=-1), "is valid only from"),
        (lambda at: certify(at, "server", uri=False), "needs a subjectAltName"),
        (lambda at: (at / "users").unlink(), "cannot read the OPC UA users"),
        (lambda at: (at / "users").write_text(""), "names no OPC UA user"),
        (lambda at: (at / "users").write_text("anna:in clear"), "line 1: not an OPC UA user"),
    ],
)
def test_with_a_bad_file_it_does_not_start(folder, tmp_path, spoil, complaint):
    spoil(copy := shutil.copytree(folder, tmp_path / "copy"))
    with pytest.raises(OperationError, match=complaint) as refusal:
        asyncio.run(serve(snapshot_of(copy)).__aenter__())
    assert "\n" not in str(refusal.value)
    assert "in clear" not in str(refusal.value)


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ('opcua = "0.0.0.0:4840"', "maintenance.opcua: 0.0.0.0:4840 is beyond loopback"),
        ('opcua = "[::]:4840"\nopcua_users = "/u"', "Add opcua_certificate, opcua_private_key,"),
        ('opcua = "127.0.0.1:4840"\nopcua_users = "/u"', "opcua_certificate: is missing"),
        (f'opcua = "0.0.0.0:4840"\n{keys("etc")}', "opcua_certificate: must be the full path"),
    ],
)
def test_check_refuses_a_server_that_is_not_protected(cli, config, table, complaint):
    outcome = cli("check", config(f"{station()}[maintenance]\n{table}\n"))
    assert outcome.code == 2
    assert complaint in " ".join(outcome.err.split())


def test_check_needs_none_of_the_files_as_they_are_on_one_host_only(cli, config):
    text = f'{station()}[maintenance]\nopcua = "0.0.0.0:4840"\n{keys("/nowhere")}'
    assert cli("check", config(text)).code == 0


@pytest.mark.parametrize("kind", ["one large chunk", "many small ones"])
def test_a_caller_that_has_not_logged_in_cannot_fill_the_memory(door, kind):
    small = b"HELF" + (32).to_bytes(4, "little") + bytes(20) + b"\xff" * 4
    padded = b"HELF" + (60_000).to_bytes(4, "little") + small[8:].ljust(59_992, b"\0")
    data = b"HELF" + (80 << 20).to_bytes(4, "little") if kind == "one large chunk" else padded * 5
    assert kind == "one large chunk" or len(data) > connections.MOST_BEFORE_LOGIN

    def is_cut_off():
        host, port = door.url.removeprefix("opc.tcp://").split(":")
        with (
            socket.create_connection((host, port), PATIENCE) as link,
            contextlib.suppress(ConnectionError),
        ):
            link.sendall(data)
            while link.recv(1000):
                pass
        return True

    assert door.run(asyncio.to_thread(is_cut_off))
    assert door.read() == "W1"


def test_the_oldest_session_that_was_never_activated_makes_way(door, monkeypatch):
    monkeypatch.setattr(access, "MOST_UNACTIVATED", 3)
    made, create = [], access._Core.create_session
    monkeypatch.setattr(
        access._Core, "create_session", lambda *a, **k: made.append(create(*a, **k)) or made[-1]
    )
    with door.login() as user, door.unencrypted() as client:
        for _ in range(10):
            door.run(client.uaclient.create_session(ua.CreateSessionParameters()))
        assert [each.state.name for each in made] == ["Activated"] + ["Closed"] * 7 + [
            "Created"
        ] * 3
        assert door.run(user.get_node("ns=2;s=W1/Identification").read_value()) == "W1"


def test_with_a_list_of_trusted_clients_the_password_is_not_enough(folder, tmp_path):
    shutil.copy(folder / "server.pem", trusted := tmp_path / "trusted.pem")
    snapshot = snapshot_of(folder, f'opcua_trusted_clients = ["{trusted}"]')
    with asyncio.Runner() as runner:
        runner.run((server := serve(snapshot)).__aenter__())
        try:
            door = Door(runner, folder, snapshot.station.maintenance.opcua)
            with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                door.read()
            shutil.copy(folder / "client.pem", trusted)
            assert door.read() == "W1"
        finally:
            runner.run(server.__aexit__(None, None, None))


def test_a_command_adds_lists_and_removes_users(cli, tmp_path, monkeypatch):
    users = tmp_path / "users"
    for name in ("anna", "ben"):
        monkeypatch.setattr("sys.stdin", io.StringIO(f"{PASSWORD}\n"))
        assert cli("opcua-users", users, name).code == 0
    assert cli("opcua-users", users, "anna", "--remove").code == 0
    assert cli("opcua-users", users).out == "ben\n"
    assert is_right(read_users(users), "ben", PASSWORD)
    assert "has no user anna" in cli("opcua-users", users, "anna", "--remove").err
