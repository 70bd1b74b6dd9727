"""TLS 1.3 with a certificate at each end, on bytes in memory."""

import contextlib
import ipaddress
import ssl
from pathlib import Path

from transport.link import LinkError
from transport.rasta.settings import Tls

_OTHER_CA = "its certificate is not signed by our CA"
_VERIFY_CODES = {
    9: "its certificate is not valid yet",
    10: "its certificate has expired",
    **dict.fromkeys((2, 7, 18, 19, 20, 21), _OTHER_CA),
}
_REASONS = {
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": "it has shown no certificate",
    "UNSUPPORTED_PROTOCOL": "it does not speak TLS 1.3",
    "TLSV1_ALERT_PROTOCOL_VERSION": "it does not speak TLS 1.3",
    "WRONG_VERSION_NUMBER": "it does not speak TLS",
    "NO_SHARED_CIPHER": "it offers no cipher suite of ours",
    "TLSV1_ALERT_UNKNOWN_CA": "it does not trust the CA of our certificate",
    "TLSV1_ALERT_DECRYPT_ERROR": "it cannot verify our certificate",
    "SSLV3_ALERT_CERTIFICATE_EXPIRED": "it finds our certificate expired",
}


class TlsError(Exception):
    """The text says what is wrong with the peer."""


def context_for(tls: Tls, folder: Path, *, is_server: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # a root would admit all its other CAs
    if is_server:
        context.num_tickets = 0  # librasta takes a ticket for the end of the channel
    certificate, key, ca = (folder / name for name in (tls.certificate, tls.private_key, tls.ca))
    for path in (certificate, key, ca):
        if not path.is_file():
            raise LinkError(f"there is no file {path}. `pointsman keys` makes one for a laboratory")
    doing = f"{ca} as the certificate of a CA"
    try:
        context.load_verify_locations(ca)
        doing = f"{certificate} with the key {key}"
        context.load_cert_chain(certificate, key, password=lambda: b"")
    except ssl.SSLError as error:
        is_mismatch = error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED")
        why = (
            "they do not belong together" if is_mismatch else "only PEM with no passphrase is read"
        )
        raise LinkError(f"cannot use {doing}: {why}") from error
    except OSError as error:
        raise LinkError(f"cannot use {doing}: {(error.strerror or '').lower()}") from error
    return context


class Session:
    def __init__(self, context: ssl.SSLContext, peer_name: str) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        is_server = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=is_server)
        self._peer_name = peer_name
        self.is_ready = False
        self.is_over = False
        """The peer has sent close_notify. OpenSSL reads nothing after that."""

    def take(self, data: bytes) -> bytes:
        """Gives the plain text that these bytes complete."""
        self._incoming.write(data)
        plain = b""
        try:
            with contextlib.suppress(ssl.SSLWantReadError):
                if not self.is_ready:
                    self._tls.do_handshake()
                    self._check_name()
                    self.is_ready = True
                while more := self._tls.read(1 << 14):
                    plain += more
                self.is_over = True
        except ssl.SSLZeroReturnError:
            self.is_over = True
        except ssl.SSLCertVerificationError as error:
            usual = f"its certificate is refused: {error.verify_message}"
            raise TlsError(_VERIFY_CODES.get(error.verify_code, usual)) from error
        except ssl.SSLError as error:
            usual = (error.reason or "an error of TLS").lower().replace("_", " ")
            raise TlsError(_REASONS.get(error.reason or "", usual)) from error
        return plain

    def put(self, plain: bytes) -> None:
        with contextlib.suppress(ssl.SSLError):  # it has failed, and `take` has said so
            self._tls.write(plain)

    def output(self) -> bytes:
        return self._outgoing.read()

    def _check_name(self) -> None:
        """A subject's common name counts only in a certificate that has no other names."""
        found = self._tls.getpeercert() or {}
        names = [str(name) for _, name in found.get("subjectAltName", ())]  # type: ignore[str-unpack]
        subject = (pair for part in found.get("subject", ()) for pair in part)
        names = names or [str(pair[1]) for pair in subject if pair[0] == "commonName"]
        if self._peer_name and _plain(self._peer_name) not in map(_plain, names):
            given = ", ".join(map(repr, names[:3]))[:200] or "nobody"
            raise TlsError(f"its certificate is for {given}, and not for {self._peer_name!r}")


def _plain(name: str) -> str:
    with contextlib.suppress(ValueError):
        return str(ipaddress.ip_address(name.strip()))
    return name.casefold()
