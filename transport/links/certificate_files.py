"""Reads certificates in the forms and the order in which authorities issue them."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes
from cryptography.hazmat.primitives.serialization import pkcs7

from transport.link import LinkError
from transport.sockets import cause_of

WARN_BEFORE = timedelta(days=30)
MAX_BYTES = 1 << 20

Certificates = Sequence[x509.Certificate]

_FORMS: tuple[Callable[[bytes], Certificates], ...] = (
    x509.load_pem_x509_certificates,
    lambda data: [x509.load_der_x509_certificate(data)],
    pkcs7.load_pem_pkcs7_certificates,
    pkcs7.load_der_pkcs7_certificates,
)


def read(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise LinkError(f"there is no file {path}. `pointsman keys` makes one for a laboratory")
        with path.open("rb") as file:
            return file.read(MAX_BYTES)
    except OSError as error:
        raise LinkError(f"cannot use {path}: {cause_of(error)}") from error


def certificates_in(data: bytes) -> Certificates:
    """Return the certificates in a file's bytes.

    For an unknown form the list is empty, and OpenSSL then decides whether the file can be used.
    """
    if data.count(b"-----BEGIN") != data.count(b"-----END"):  # it is cut short
        return []
    for parse in _FORMS:
        with contextlib.suppress(ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
            return parse(data)
    return []


def as_pem(certificates: Certificates) -> bytes:
    return b"".join(each.public_bytes(serialization.Encoding.PEM) for each in certificates)


def public_key_of(private_key: bytes) -> PublicKeyTypes | None:
    """Return the key's public half, or None if the key cannot be read or contradicts itself."""
    try:
        key = serialization.load_pem_private_key(
            private_key, None, unsafe_skip_rsa_key_validation=True
        )
    except (ValueError, TypeError, UnsupportedAlgorithm):
        return None
    return key.public_key()


def in_sending_order(certificates: Certificates, public_key: PublicKeyTypes | None) -> Certificates:
    """Put the key's own certificate first, and each issuer after what it has signed."""
    try:
        own = [each for each in certificates if each.public_key() == public_key]
    except (ValueError, UnsupportedAlgorithm):
        return certificates
    if not own:
        return certificates
    chain = _path_from(own[0], certificates)
    return [*chain, *(each for each in certificates if each not in chain)]


def leads_to(chain: Certificates, authorities: Certificates) -> bool:
    """Whether the signatures lead from the first certificate to one of the authorities."""
    return any(each in authorities for each in _path_from(chain[0], [*authorities, *chain]))


def is_valid(certificate: x509.Certificate, now: datetime) -> bool:
    return certificate.not_valid_before_utc <= now <= certificate.not_valid_after_utc


def date_warnings(path: Path, certificates: Certificates, now: datetime) -> Iterator[str]:
    for each in certificates:
        first = each.not_valid_before_utc
        last = each.not_valid_after_utc
        if now < first:
            yield f"{path} is not valid before {first:%F %T} UTC. Check this host's clock"
        elif now > last - WARN_BEFORE:
            verb = "expired" if now > last else "expires"
            yield f"{path} {verb} on {last:%F}, and no TLS link comes up after that. Renew it"


def _path_from(first: x509.Certificate, others: Certificates) -> list[x509.Certificate]:
    path = [first]
    while issuers := [each for each in others if each not in path and _signed(each, path[-1])]:
        path.append(issuers[0])
    return path


def _signed(issuer: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True
