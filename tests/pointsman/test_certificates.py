"""Certificates as authorities issue them, and their renewal under a running node."""

import json
import socket
import ssl
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7
from cryptography.x509.oid import ExtendedKeyUsageOID as Purpose

from actors.core import Topic
from pointsman import Interlocking
from supervisor.config.loading import parse
from supervisor.node.certificate_log import CertificateLog
from tests.live import PATIENCE, until
from tests.pointsman.test_rasta import connected
from tests.pointsman.test_rasta_streams import streams
from transport.durations import SECOND
from transport.link import CertificateStatus
from transport.links import credentials, purposes
from transport.links.credentials import Credentials, Files
from transport.links.purposes import SAFETY_COMMUNICATION


class Holder(NamedTuple):
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @property
    def pem(self):
        return self.certificate.public_bytes(Encoding.PEM)

    def key_pem(self, encryption=None):
        encryption = encryption or serialization.NoEncryption()
        return self.key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)

    def save(self, folder, name, *issuers):
        (folder / f"{name}.pem").write_bytes(b"".join(each.pem for each in (self, *issuers)))
        (folder / f"{name}.key").write_bytes(self.key_pem())
        return self


def issue(name, issuer=None, *, is_ca=False, purposes=(), days=(-1, 100), extension=None):
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    signer = issuer.certificate.subject if issuer else subject
    first, last = (datetime.now(UTC) + timedelta(days=each) for each in days)
    draft = x509.CertificateBuilder(
        signer, subject, key.public_key(), x509.random_serial_number(), first, last
    ).add_extension(x509.BasicConstraints(is_ca, None), critical=True)
    for each in filter(None, (purposes and x509.ExtendedKeyUsage(purposes), extension)):
        draft = draft.add_extension(each, critical=True)
    return Holder(draft.sign(issuer.key if issuer else key, hashes.SHA256()), key)


@pytest.fixture(autouse=True)
def _quick_watch(monkeypatch):
    monkeypatch.setattr(credentials, "_LOOK_EVERY_SECONDS", 0.05)


@pytest.fixture
def ca(tmp_path):
    root = issue("root", is_ca=True, days=(-1, 1000)).save(tmp_path, "ca")
    for name in ("point", "interlocking"):
        issue(name, root).save(tmp_path, name)
    return root


def call(live, folder):
    context = ssl.create_default_context(cafile=folder / "ca.pem")
    context.check_hostname = False
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.load_cert_chain(folder / "interlocking.pem", folder / "interlocking.key")
    plain = socket.create_connection(live.config.points["W1"].sci.channels[0].listen, PATIENCE)
    return context.wrap_socket(plain, suppress_ragged_eofs=False)


def served(live, folder):
    with call(live, folder) as caller:
        return x509.load_der_x509_certificate(caller.getpeercert(binary_form=True))


def in_use(folder):
    files = Files(folder / "point.pem", folder / "point.key", folder / "ca.pem")
    return Credentials(files, is_server=True)


def test_tls_ends_with_close_notify(start, ca, tmp_path):
    live = start(streams())
    with call(live, tmp_path) as caller:
        caller.sendall(b"\0\0 is the length of no PDU")
        assert caller.recv(1) == b""  # without close_notify this raises


def test_a_renewal_reaches_new_connections_and_disturbs_nothing(start, ca, tmp_path, caplog):
    caplog.set_level("INFO")
    live = start(streams(extra="t_max = 30"))
    link = connected(live)
    new = issue("point", ca, days=(-1, 200)).save(tmp_path, "point")
    until(lambda: "new TLS connections use the renewed files" in caplog.text)
    assert served(live, tmp_path) == new.certificate
    link.move("right")
    status = live.status()
    assert (status["state"], status["link"]["connections"]) == ("OPERATIONAL", 1)
    expiry = datetime.fromisoformat(status["certificate_expires"])
    assert expiry == new.certificate.not_valid_after_utc


@pytest.mark.parametrize("calls", [False, True], ids=["server", "client"])
def test_apply_takes_a_whole_new_authority_at_once(start, config, cli, ca, tmp_path, calls):
    text = streams(calls=calls, extra='profile = "fast-timeout"')
    live = start(text, file=config(text))
    root = issue("new root", is_ca=True).save(tmp_path, "ca")
    for name in ("point", "interlocking"):
        issue(name, root).save(tmp_path, name)
    code, out, err = cli("apply", live.path)
    assert (code, err) == (0, "")
    assert "certificates that are on disk now" in out
    connected(live).move("right")
    assert live.status()["actors"]["W1/sci"]["restarts"] == 0


def test_a_bad_renewal_is_reported_and_the_old_files_outlast_the_links_actor(
    start, config, cli, ca, tmp_path, caplog
):
    text = streams()
    live = start(text, file=config(text))
    old = served(live, tmp_path)
    new = issue("point", ca)
    (tmp_path / "point.pem").write_bytes(new.pem)
    code, _, err = cli("apply", live.path)
    assert (code, "do not belong together. The old certificates stay" in err) == (1, True)
    assert "a renewal is refused" in cli("status", live.path).out
    until(lambda: "a renewal is refused" in caplog.text)
    live.remote.kill("W1/sci")
    live.wait_restarts("W1/sci", 1)
    assert served(live, tmp_path) == old
    config(text.replace("travel = 0.02", "travel = 0.03"))
    assert cli("apply", live.path).code == 0  # it stands in the way of no other change
    new.save(tmp_path, "point")
    live.wait(certificate_warnings=[])
    assert served(live, tmp_path) == new.certificate


def damage_the_secret(folder, ca):
    """The key file's copy of the public half still fits the certificate."""
    key = issue("p", ca).save(folder, "point").key
    secret = key.private_numbers().private_value.to_bytes(32)
    der = key.private_bytes(
        Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    pem = ssl.DER_cert_to_PEM_cert(der.replace(secret, b"\1" * 32))
    (folder / "point.key").write_text(pem.replace("CERTIFICATE", "PRIVATE KEY"))


BAD_RENEWALS = {
    "point.key is damaged": damage_the_secret,
    "is valid only from": lambda folder, ca: issue("p", ca, days=(-9, -1)).save(folder, "point"),
    "valid only from": lambda folder, ca: issue("p", ca, days=(1, 9)).save(folder, "point"),
    "does not lead to a CA": lambda folder, _: issue("p", issue("root", is_ca=True)).save(
        folder, "point"
    ),
    "neither the purpose serverAuth": lambda folder, ca: issue(
        "p", ca, purposes=[Purpose.CODE_SIGNING]
    ).save(folder, "point"),
    "no certificate that is valid now": lambda folder, _: issue(
        "r", is_ca=True, days=(-9, -1)
    ).save(folder, "ca"),
    "there is no file": lambda folder, _: (folder / "point.key").unlink(),
    "no whole certificate": lambda folder, _: (folder / "point.pem").write_bytes(b""),
    "as the certificate of a CA": lambda folder, ca: (folder / "ca.pem").write_bytes(ca.pem[:200]),
    "has a passphrase": lambda folder, ca: (folder / "point.key").write_bytes(
        ca.key_pem(serialization.BestAvailableEncryption(b"secret"))
    ),
}


@pytest.mark.parametrize("cause", BAD_RENEWALS)
def test_a_bad_renewal_leaves_the_old_certificates_in_use(ca, tmp_path, cause):
    held = in_use(tmp_path)
    context = held.context
    BAD_RENEWALS[cause](tmp_path, ca)
    for at_once in (True, False):
        held.renew(at_once=at_once)
        assert held.context is context
        assert cause in held.status.refusal


def test_files_that_are_still_being_copied_are_not_judged(ca, tmp_path):
    held = in_use(tmp_path)
    context = held.context
    new = issue("point", ca)
    (tmp_path / "point.pem").write_bytes(new.pem)
    held.renew(at_once=False)
    assert held.status.warnings == ()
    new.save(tmp_path, "point")
    for _ in range(2):
        held.renew(at_once=False)
    assert (held.context is context, held.status.warnings) == (False, ())


def test_time_alone_brings_a_warning_and_then_an_early_renewal_into_use(ca, tmp_path, monkeypatch):
    class Later(datetime):
        days = 75

        @classmethod
        def now(cls, zone):
            return datetime.now(zone) + timedelta(days=cls.days)

    held = in_use(tmp_path)
    assert held.status.warnings == ()
    monkeypatch.setattr(credentials, "datetime", Later)
    held.renew(at_once=False)
    assert "point.pem expires on" in held.status.warnings[0]
    issue("point", ca, days=(80, 300)).save(tmp_path, "point")
    held.renew()
    assert held.status.refusal
    Later.days = 81
    held.renew(at_once=False)
    assert held.status.warnings == ()


def test_a_running_node_warns_of_expiry_in_its_log_and_status(start, cli, ca, tmp_path, caplog):
    issue("point", ca, days=(-1, 20)).save(tmp_path, "point")
    live = start(streams())
    until(lambda: "point.pem expires on" in caplog.text)
    assert "point.pem expires on" in cli("status", live.path).out
    status = json.loads(cli("status", live.path, "--json").out)["points"]["W1"]
    assert (status["in_service"], len(status["certificate_warnings"])) == (True, 1)


def test_the_log_repeats_a_warning_daily_and_once_for_all_points():
    log = CertificateLog()
    statuses = dict.fromkeys(("W1", "W2"), CertificateStatus("p.pem", 1, 1e9, ("soon",), None))
    told = [list(log.notes(statuses, hours * 3600 * SECOND)) for hours in (0, 23, 24)]
    assert [[(n.topic, n.text) for n in notes] for notes in told] == [
        [(Topic.FAULT, "soon")],
        [],
        [(Topic.FAULT, "soon")],
    ]


FORMS = {
    "PEM": lambda chain: b"".join(each.public_bytes(Encoding.PEM) for each in chain),
    "PKCS7 in PEM": lambda chain: pkcs7.serialize_certificates(chain, Encoding.PEM),
    "PKCS7 in DER": lambda chain: pkcs7.serialize_certificates(chain, Encoding.DER),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_chain_may_come_in_any_order_and_form(start, ca, tmp_path, form):
    upper = issue("upper", ca, is_ca=True)
    lower = issue("lower", upper, is_ca=True)
    own = issue("point", lower).save(tmp_path, "point")
    chain = [each.certificate for each in (ca, lower, own, upper)]
    (tmp_path / "point.pem").write_bytes(FORMS[form](chain))
    assert served(start(streams()), tmp_path) == own.certificate


def test_certificates_may_be_der(start, ca, tmp_path):
    for path in tmp_path.glob("*.pem"):
        path.write_bytes(ssl.PEM_cert_to_DER_cert(path.read_text()))
    connected(start(streams())).move("right")


@pytest.mark.parametrize("calls", [False, True], ids=["server", "client"])
def test_safety_communication_is_purpose_enough(start, ca, tmp_path, calls):
    only = [SAFETY_COMMUNICATION]
    issuer = issue("issuer", ca, is_ca=True, purposes=only)
    for name in ("point", "interlocking"):
        issue(name, issuer, purposes=only).save(tmp_path, name, issuer)
    live = start(streams(calls=calls))
    connected(live).move("right")
    assert live.status()["certificate_warnings"] == []


def only_for_mail():
    netscape_types = x509.ObjectIdentifier("2.16.840.1.113730.1.1")
    return x509.UnrecognizedExtension(netscape_types, bytes.fromhex("03020520"))


def only_signs_lists():
    return x509.KeyUsage(False, False, False, False, False, False, True, False, False)


@pytest.mark.parametrize(
    ("of_issuer", "own", "why"),
    [
        ({}, {"purposes": [Purpose.SERVER_AUTH]}, "has neither the purpose clientAuth nor"),
        ({}, {"extension": only_signs_lists()}, "lacks the key usage digitalSignature"),
        ({"purposes": [Purpose.CODE_SIGNING]}, {}, "comes from a CA that has neither"),
        ({"is_ca": False}, {}, "invalid CA certificate"),
        ({"extension": only_signs_lists()}, {}, "its certificate is"),
        ({}, {"extension": only_for_mail()}, "has an nsCertType for something else"),
    ],
    ids=range(6),
)
def test_a_peer_whose_certificate_is_meant_for_something_else_is_refused(
    start, ca, tmp_path, of_issuer, own, why
):
    issuer = issue("issuer", ca, **{"is_ca": True} | of_issuer)
    issue("interlocking", issuer, **own).save(tmp_path, "interlocking", issuer)
    live = start(text := streams())
    with Interlocking(parse(text, tmp_path).points["W1"]) as link:
        live.wait(holds=lambda status: why in (status["reason"] or ""))
        assert not link.connected
    assert "connections" not in live.status()["link"]


def test_a_python_that_cannot_admit_the_purpose_says_so(start, ca, tmp_path, monkeypatch):
    monkeypatch.setattr(purposes, "_libssl", lambda: None)
    issue("interlocking", ca, purposes=[SAFETY_COMMUNICATION]).save(tmp_path, "interlocking")
    live = start(streams())
    with call(live, tmp_path):
        live.wait(holds=lambda s: "cannot admit safetyCommunication" in (s["reason"] or ""))


def test_another_copy_of_openssl_is_left_alone(monkeypatch):
    monkeypatch.setattr(ssl, "OPENSSL_VERSION", "OpenSSL 9.9.9")
    assert purposes._libssl.__wrapped__() is None


def test_a_context_of_another_package_does_not_crash_the_process():
    program = (
        "from transport.links.purposes import leave_purpose_to_us\n"
        "class Wrapper: __slots__ = ('inner',)\n"
        "leave_purpose_to_us(Wrapper())"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
