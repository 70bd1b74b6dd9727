"""TLS 1.3 with a certificate at each end, on bytes in memory."""

import contextlib
import ipaddress
import ssl

from cryptography import x509

from transport.links import purposes

_OTHER_CA = "its certificate is not signed by our CA"
_VERIFY_CODES = {
    9: "its certificate is not valid yet",
    10: "its certificate has expired",
    26: "its certificate is not meant for TLS, and this Python cannot admit safetyCommunication",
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
    "SSLV3_ALERT_UNSUPPORTED_CERTIFICATE": "it refuses the purpose of our certificate",
    "SSLV3_ALERT_CERTIFICATE_EXPIRED": "it finds our certificate expired",
}


class TlsError(Exception):
    """The text says what is wrong with the peer."""


class Session:
    def __init__(self, context: ssl.SSLContext, peer_name: str) -> None:
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        is_server = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=is_server)
        self._peer_name = peer_name
        self.is_ready = False
        self.is_over = False
        """The peer has sent close_notify. OpenSSL reads nothing after that."""

    def take(self, data: bytes) -> bytes:
        """Take bytes from the peer, and return the plain text that they complete."""
        self._incoming.write(data)
        plain = b""
        try:
            with contextlib.suppress(ssl.SSLWantReadError):
                if not self.is_ready:
                    self._tls.do_handshake()
                    self._check_purpose()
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
        """Encrypt plain text, for `output` to return."""
        with contextlib.suppress(ssl.SSLError):  # it has failed, and `take` has said so
            self._tls.write(plain)

    def close(self) -> None:
        """Have close_notify go out. The peer's is not waited for."""
        with contextlib.suppress(ssl.SSLError):
            self._tls.unwrap()

    def output(self) -> bytes:
        """Return the bytes that are to be sent to the peer."""
        return self._outgoing.read()

    def _check_purpose(self) -> None:
        try:
            chain = purposes.verified_chain(self._tls)
        except (ValueError, x509.InvalidVersion):
            problem: str | None = "cannot be read"
        else:
            problem = purposes.objection(chain, is_server=not self._tls.server_side)
        if problem:
            self.close()
            raise TlsError(f"its certificate {problem}")

    def _check_name(self) -> None:
        """Raise unless the peer's certificate is for `peer_name`.

        The subject's common name counts only in a certificate that has no other names.
        """
        found = self._tls.getpeercert() or {}
        names = [str(name) for _, name in found.get("subjectAltName", ())]  # type: ignore[str-unpack]
        subject = (pair for part in found.get("subject", ()) for pair in part)
        names = names or [str(pair[1]) for pair in subject if pair[0] == "commonName"]
        if self._peer_name and _plain(self._peer_name) not in map(_plain, names):
            given = ", ".join(map(repr, names[:3]))[:200] or "nobody"
            self.close()
            raise TlsError(f"its certificate is for {given}, and not for {self._peer_name!r}")


def _plain(name: str) -> str:
    with contextlib.suppress(ValueError):
        return str(ipaddress.ip_address(name.strip()))
    return name.casefold()
