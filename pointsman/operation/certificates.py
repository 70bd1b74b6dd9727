"""Checks the certificates of a station's TLS links, and makes those that a laboratory lacks."""

import contextlib
import ipaddress
import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from pointsman.errors import OperationError
from supervisor.config.errors import fail, spell
from supervisor.config.model import StationConfig
from supervisor.storage.disk import HOST_DISK
from transport.link import LinkError
from transport.links.certificate_files import MAX_BYTES
from transport.links.credentials import Credentials, Files
from transport.links.purposes import SAFETY_COMMUNICATION
from transport.rasta.settings import RastaSettings

_LIFE = timedelta(days=730)
_CA_LIFE = timedelta(days=3650)

Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey


def check_certificates(station: StationConfig) -> list[str]:
    """Return the warnings about the certificates. Raises for files that a node could not use."""
    warnings: dict[str, None] = {}
    for name, point in station.points.items():
        sci = point.sci
        key = ("points", name, "sci", "tls")
        if not isinstance(sci, RastaSettings) or sci.tls is None:
            continue
        holder = Files.of(sci)
        if missing := [str(path) for path in holder if not path.is_file()]:
            remedy = f"Node {point.node} needs it. `pointsman keys` makes one for a laboratory"
            warnings[f"{spell(key)}: there is no file {missing[0]}. {remedy}"] = None
            continue
        try:
            credentials = Credentials(holder, is_server=sci.is_server)
        except LinkError as error:
            fail(key, str(error))
        warnings |= dict.fromkeys(credentials.status.warnings)
    return list(warnings)


def create_certificates(station: StationConfig) -> Iterator[Path]:
    """Make the certificates and keys that are missing, and yield each new file's path."""
    names: dict[Files, list[str]] = defaultdict(list)
    own: dict[Files, set[str]] = defaultdict(set)
    """The points', each with the names that would let it pass for an interlocking's."""
    for point in station.points.values():
        if isinstance(sci := point.sci, RastaSettings) and sci.tls is not None:
            own[Files.of(sci)].add((sci.tls.peer_name or "").casefold())
            for end, name in ((sci, point.name), (sci.mirrored(), sci.tls.peer_name)):
                hosts = (c.listen.reachable().host for c in end.channels if c.listen)
                names[Files.of(end)] += [name or point.interlocking, *hosts]
    try:
        for holder, (first, *others) in names.items():
            # Under a real CA the interlocking brings a certificate of its own.
            can_sign = _ca_key(holder).exists() or not holder.ca.exists()
            if not holder.certificate.exists() and (can_sign or holder in own):
                barred = own.get(holder, ())
                allowed = [each for each in (*others, "localhost") if each.casefold() not in barred]
                yield from _issue(holder, list(dict.fromkeys([first, *allowed])))
    except OSError as error:
        raise OperationError(f"cannot use {error.filename}: {error.strerror}") from None


def _ca_key(holder: Files) -> Path:
    return holder.ca.with_suffix(".key")


def _issue(holder: Files, names: list[str]) -> Iterator[Path]:
    if not holder.ca.exists():
        yield from _create_key(_ca_key(holder))
        ca_key = _load_key(_ca_key(holder))
        name = _name("Pointsman laboratory CA")
        draft = _draft(name, name, ca_key, ca_key, is_ca=True)
        yield _save(holder.ca, draft.sign(ca_key, hashes.SHA256()))
    if not _ca_key(holder).exists():
        problem = f"cannot make {holder.certificate} without the CA's key {_ca_key(holder)}"
        raise OperationError(f"{problem}. Get a certificate from whoever keeps that CA")
    ca_key = _load_key(_ca_key(holder))
    try:
        ca = x509.load_pem_x509_certificate(_read(holder.ca))
    except ValueError:
        raise OperationError(f"{holder.ca} is not a certificate in PEM form") from None
    if ca.public_key() != ca_key.public_key():
        raise OperationError(f"{_ca_key(holder)} is not the key of {holder.ca}")
    yield from _create_key(holder.key)
    draft = _draft(_name(names[0]), ca.subject, _load_key(holder.key), ca_key, is_ca=False)
    purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    draft = draft.add_extension(x509.ExtendedKeyUsage([*purposes, SAFETY_COMMUNICATION]), False)
    others = [_other_name(each) for each in names]
    if others[0] is not None:  # or else the name counts only as the subject's
        draft = draft.add_extension(x509.SubjectAlternativeName(filter(None, others)), False)
    yield _save(holder.certificate, draft.sign(ca_key, hashes.SHA256()))


def _draft(
    subject: x509.Name, issuer: x509.Name, key: Key, ca_key: Key, *, is_ca: bool
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    public = key.public_key()
    usage = x509.KeyUsage(True, False, False, False, False, is_ca, is_ca, False, False)
    authority = x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key())
    return (
        x509.CertificateBuilder(issuer, subject, public, x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # the hosts' clocks may differ
        .not_valid_after(now + (_CA_LIFE if is_ca else _LIFE))
        .add_extension(x509.BasicConstraints(is_ca, None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(authority, critical=False)
    )


def _name(text: str) -> x509.Name:
    return x509.Name(
        [x509.NameAttribute(NameOID.COMMON_NAME, text.encode()[:64].decode(errors="ignore"))]
    )


def _other_name(text: str) -> x509.GeneralName | None:
    with contextlib.suppress(ValueError):
        return x509.IPAddress(ipaddress.ip_address(text))
    return x509.DNSName(text) if re.fullmatch(r"[\w.-]+", text, re.ASCII) else None


def _create_key(path: Path) -> Iterator[Path]:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        form = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8)
        key = ec.generate_private_key(ec.SECP256R1())
        HOST_DISK.write(path, key.private_bytes(*form, serialization.NoEncryption()))
        yield path


def _load_key(path: Path) -> Key:
    with contextlib.suppress(ValueError, TypeError, UnsupportedAlgorithm):
        if isinstance(key := serialization.load_pem_private_key(_read(path), None), Key):
            return key
    raise OperationError(f"{path} is not an EC or RSA key in PEM form without a passphrase")


def _save(path: Path, certificate: x509.Certificate) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    HOST_DISK.write(path, certificate.public_bytes(serialization.Encoding.PEM))
    path.chmod(0o644)
    return path


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_BYTES)
