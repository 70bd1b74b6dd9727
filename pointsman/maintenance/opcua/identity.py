"""The server's certificate and private key, checked before any client relies on them."""

from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from pointsman.errors import OperationError


class Identity(NamedTuple):
    certificate: x509.Certificate
    key: RSAPrivateKey
    uri: str
    """Clients insist that the application's URI is the one in its certificate."""


def load_identity(certificate_file: Path, key_file: Path) -> Identity:
    certificate = _certificate(certificate_file)
    key = _key(key_file)
    subject = f"the OPC UA certificate {certificate_file}"
    if certificate.public_key() != key.public_key():
        raise OperationError(f"{subject} does not belong to the key {key_file}")
    first = certificate.not_valid_before_utc
    last = certificate.not_valid_after_utc
    if not first <= datetime.now(UTC) <= last:
        raise OperationError(
            f"{subject} is valid only from {first:%F} to {last:%F}. Renew it, or set the clock"
        )
    uris = [
        uri
        for extension in certificate.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier)
    ]
    if not uris:
        raise OperationError(f"{subject} needs a subjectAltName such as URI:urn:HOST:pointsman")
    return Identity(certificate, key, uris[0])


def trusted_certificates(paths: Iterable[Path]) -> list[bytes]:
    """Read the certificates, and return those that are valid now, as DER."""
    now = datetime.now(UTC)
    return [
        each.public_bytes(serialization.Encoding.DER)
        for each in map(_certificate, paths)
        if each.not_valid_before_utc <= now <= each.not_valid_after_utc
    ]


def _certificate(path: Path) -> x509.Certificate:
    data = _read(path, "certificate")
    load = x509.load_pem_x509_certificate if _is_pem(data) else x509.load_der_x509_certificate
    try:
        return load(data)
    except ValueError:
        raise OperationError(f"{path} is not a certificate in PEM or DER form") from None


def _key(path: Path) -> RSAPrivateKey:
    data = _read(path, "private key")
    load = (
        serialization.load_pem_private_key if _is_pem(data) else serialization.load_der_private_key
    )
    try:
        key = load(data, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise OperationError(
            f"{path} is not a private key in PEM or DER form without a passphrase"
        ) from None
    if not isinstance(key, RSAPrivateKey) or not 2048 <= key.key_size <= 4096:
        raise OperationError(f"{path} must be an RSA key of 2048 to 4096 bits for OPC UA")
    return key


def _is_pem(data: bytes) -> bool:
    return b"-----BEGIN" in data


def _read(path: Path, what: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise OperationError(f"cannot read the OPC UA {what} {path}: {error.strerror}") from None
