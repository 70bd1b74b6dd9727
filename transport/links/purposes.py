"""Lets a certificate whose purpose is safetyCommunication (RFC 9809) stand for either end.

OpenSSL demands the purpose of a web server or a web client, and Python's `ssl` has no call that
changes this. So we tell OpenSSL itself to leave the purpose to us, and check it on the chain that
it has verified. All its other checks stay. Where it cannot be told, its own rule holds.
"""

import _ssl
import contextlib
import ctypes
import functools
import ssl
import sys
from collections.abc import Iterable
from typing import Any

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

SAFETY_COMMUNICATION = x509.ObjectIdentifier("1.3.6.1.5.5.7.3.44")

_X509_PURPOSE_ANY = 7
_NETSCAPE_TYPES = x509.ObjectIdentifier("2.16.840.1.113730.1.1")
"""An older way to state a purpose, which OpenSSL still honours."""
_NETSCAPE_CLIENT = 0x80
_NETSCAPE_SERVER = 0x40
_NETSCAPE_CA = 0x04


def leave_purpose_to_us(context: ssl.SSLContext) -> None:
    """Switch off OpenSSL's check of a certificate's purpose.

    The caller must then check `objection` on the `verified_chain` of every connection.
    """
    is_native = issubclass(type(context), _ssl._SSLContext)  # a package may replace the class
    if is_native and (library := _libssl()) is not None:
        # CPython keeps OpenSSL's context directly behind the head of the object.
        pointer = ctypes.c_void_p.from_address(id(context) + object.__basicsize__)
        library.SSL_CTX_set_purpose(pointer, _X509_PURPOSE_ANY)


def verified_chain(connection: ssl.SSLObject) -> list[x509.Certificate]:
    """Return the peer's certificate, and its issuers. Python 3.13 has a public call for it."""
    chain = connection._sslobj.get_verified_chain()  # type: ignore[attr-defined]
    return [x509.load_pem_x509_certificate(each.public_bytes().encode()) for each in chain]


def objection(chain: Iterable[x509.Certificate], *, is_server: bool) -> str | None:
    """Say why the holder of the first certificate may not be this end of a link."""
    for depth, certificate in enumerate(chain):
        if problem := _objection_to(certificate, is_issuer=depth > 0, is_server=is_server):
            return f"comes from a CA that {problem}" if depth else problem
    return None


def _objection_to(certificate: x509.Certificate, *, is_issuer: bool, is_server: bool) -> str | None:
    try:
        extensions: dict[x509.ObjectIdentifier, Any] = {
            each.oid: each.value for each in certificate.extensions
        }
    except (ValueError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType):
        return "has extensions that cannot be read"
    role = "serverAuth" if is_server else "clientAuth"
    usual = ExtendedKeyUsageOID.SERVER_AUTH if is_server else ExtendedKeyUsageOID.CLIENT_AUTH
    purposes = extensions.get(x509.ExtendedKeyUsage.oid, [usual])
    if usual not in purposes and SAFETY_COMMUNICATION not in purposes:
        return f"has neither the purpose {role} nor safetyCommunication"
    usage = extensions.get(x509.KeyUsage.oid)
    if usage is not None and not is_issuer and not _suits(usage, is_server=is_server):
        return "lacks the key usage digitalSignature"
    if is_issuer and x509.BasicConstraints.oid in extensions:
        return None  # OpenSSL has checked that it is a CA
    own_type = _NETSCAPE_SERVER if is_server else _NETSCAPE_CLIENT
    wanted = _NETSCAPE_CA if is_issuer else own_type
    types = extensions.get(_NETSCAPE_TYPES)
    if types is not None and not int.from_bytes(types.value[3:4]) & wanted:  # a DER bit string
        return "has an nsCertType for something else"
    return None


def _suits(usage: x509.KeyUsage, *, is_server: bool) -> bool:
    """True if the key usage allows this end of TLS, by OpenSSL's own rule."""
    return usage.digital_signature or usage.key_agreement or (is_server and usage.key_encipherment)


@functools.cache
def _libssl() -> Any:
    """Return the very library that `ssl` uses, if this Python's objects are laid out as we know."""
    if sys.implementation.name == "cpython" and sys.version_info < (3, 15):
        with contextlib.suppress(OSError, AttributeError):
            library = ctypes.CDLL(getattr(_ssl, "__file__", None))
            library.SSL_CTX_set_purpose.argtypes = (ctypes.c_void_p, ctypes.c_int)
            library.OpenSSL_version.restype = ctypes.c_char_p
            # A Python with OpenSSL built in may hide it, and the name then leads to another copy.
            if library.OpenSSL_version(0).decode() == ssl.OPENSSL_VERSION:
                return library
    return None
