"""One end's certificate, key and CA. Renewed files are taken over on a thread, if they are good."""

import contextlib
import ssl
import tempfile
import threading
import time
import weakref
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from transport.link import CertificateStatus, LinkError
from transport.links import certificate_files, purposes
from transport.links.certificate_files import Certificates
from transport.rasta.settings import RastaSettings
from transport.sockets import cause_of

_LOOK_EVERY_SECONDS = 2.0


class Files(NamedTuple):
    certificate: Path
    key: Path
    ca: Path

    @classmethod
    def of(cls, settings: RastaSettings) -> "Files":
        tls = settings.tls
        assert tls is not None
        return cls(*(settings.folder / name for name in (tls.certificate, tls.private_key, tls.ca)))

    def stamps(self) -> list[object]:
        """Return what changes when a file is written or replaced."""
        return [_stamp(path) for path in self]


@dataclass(frozen=True)
class _Loaded:
    context: ssl.SSLContext
    chain: Certificates
    authorities: Certificates
    has_sound_key: bool
    """OpenSSL takes a damaged key too, and every handshake then fails."""


class Credentials:
    """One end's TLS context, which follows renewed files.

    Only the constructor and `renew` read files. The rest never waits.
    """

    def __init__(self, files: Files, *, is_server: bool) -> None:
        self._files = files
        self._is_server = is_server
        self._lock = threading.Lock()
        self._seen = files.stamps()
        self._tried = self._seen
        self._in_use = _load(files, is_server=is_server)
        self._candidate: _Loaded | None = None
        """What the files hold, while that is refused. Its time may yet come."""
        self.status = self._status(None)

    @property
    def context(self) -> ssl.SSLContext:
        """The context for a new connection. An open connection keeps the one that it began with."""
        return self._in_use.context

    def renew(self, *, at_once: bool = True) -> None:
        """Take the files over if they have changed and are good, and bring `status` up to date.

        Without `at_once` they must be as at the last call, since they are copied one by one.
        """
        with self._lock:
            stamps = self._files.stamps()
            is_settled = at_once or stamps == self._seen
            self._seen = stamps
            refusal = self.status.refusal
            if is_settled and (stamps != self._tried or (at_once and refusal)):
                self._tried = stamps
                self._candidate = None
                try:
                    self._candidate = _load(self._files, is_server=self._is_server)
                except LinkError as error:
                    refusal = str(error)
                if self._files.stamps() != stamps:  # what was checked may not be what was loaded
                    self._candidate = None
            if self._candidate is not None and not (refusal := self._objection(self._candidate)):
                self._in_use = self._candidate
                self._candidate = None
            self.status = self._status(refusal)

    def _objection(self, new: _Loaded) -> str | None:
        """Say why the peer would refuse the new files, or we every peer."""
        old = self._in_use
        certificate, key, ca = self._files
        now = datetime.now(UTC)
        if (old.chain and not new.chain) or (old.authorities and not new.authorities):
            return f"{ca if new.chain else certificate} is damaged"
        if old.has_sound_key and not new.has_sound_key:
            return f"{key} is damaged"
        for each in new.chain:
            if each not in old.chain and not certificate_files.is_valid(each, now):
                dates = f"{each.not_valid_before_utc:%F %T} to {each.not_valid_after_utc:%F %T} UTC"
                return f"{certificate} is valid only from {dates}"
        is_any_valid = any(certificate_files.is_valid(each, now) for each in new.authorities)
        if new.authorities != old.authorities and not is_any_valid:
            return f"{ca} holds no certificate that is valid now"
        if new.chain == old.chain:
            return None
        was_ours = old.chain and certificate_files.leads_to(old.chain, old.authorities)
        if was_ours and not certificate_files.leads_to(new.chain, new.authorities):
            return f"{certificate} does not lead to a CA in {ca}, as the old one did"
        return self._of_purpose(new)

    def _of_purpose(self, loaded: _Loaded) -> str | None:
        problem = purposes.objection(loaded.chain[:1], is_server=self._is_server)
        return problem and f"{self._files.certificate} {problem}"

    def _status(self, refusal: str | None) -> CertificateStatus:
        loaded = self._in_use
        now = datetime.now(UTC)
        warnings = [
            *certificate_files.date_warnings(self._files.certificate, loaded.chain, now),
            *certificate_files.date_warnings(self._files.ca, loaded.authorities, now),
        ]
        if problem := self._of_purpose(loaded):
            warnings.append(f"{problem}, so its peer may refuse it")
        if refusal:
            kept = "The old certificates stay in use, but a restart of the node loses them"
            warnings.append(f"a renewal is refused: {refusal}. {kept}")
        certificates = (*loaded.chain, *loaded.authorities)
        return CertificateStatus(
            file=str(self._files.certificate),
            identity=hash(certificates),
            expires=min((c.not_valid_after_utc.timestamp() for c in certificates), default=None),
            warnings=tuple(dict.fromkeys(warnings)),
            refusal=refusal,
        )


_watched: "weakref.WeakSet[Credentials]" = weakref.WeakSet()
_watched_lock = threading.Lock()
_watcher: list[threading.Thread] = []


def watched_credentials(files: Files, *, is_server: bool) -> Credentials:
    """Read the files, and follow their renewals for as long as the result is in use."""
    credentials = Credentials(files, is_server=is_server)
    with _watched_lock:
        _watched.add(credentials)
        if not _watcher:
            thread = threading.Thread(target=_watch, name="certificates", daemon=True)
            thread.start()
            _watcher.append(thread)
    return credentials


def _watch() -> None:
    while True:
        time.sleep(_LOOK_EVERY_SECONDS)
        with _watched_lock:
            waiting = list(_watched)
            if not waiting:
                _watcher.clear()
                return
        while waiting:
            _renew(waiting.pop())


def _renew(credentials: Credentials) -> None:
    try:
        credentials.renew(at_once=False)
    except Exception as error:  # noqa: BLE001 - no reset would replace this thread
        warning = f"{credentials.status.file} cannot be followed for renewals: {error!r}"
        credentials.status = replace(credentials.status, warnings=(warning,))


def _stamp(path: Path) -> object:
    with contextlib.suppress(OSError):
        found = path.stat()
        return found.st_ino, found.st_size, found.st_ctime_ns
    return None


def _load(files: Files, *, is_server: bool) -> _Loaded:
    certificate, key, ca = (certificate_files.read(path) for path in files)
    chain = certificate_files.certificates_in(certificate)
    public_key = certificate_files.public_key_of(key)
    ordered = certificate_files.in_sending_order(chain, public_key)
    authorities = certificate_files.certificates_in(ca)
    context = _bare_context(is_server=is_server)
    doing = f"{files.ca} as the certificate of a CA"
    try:
        if authorities and b"-----BEGIN CERTIFICATE" not in ca:
            context.load_verify_locations(cadata=certificate_files.as_pem(authorities).decode())
        else:
            context.load_verify_locations(files.ca)
        doing = f"{files.certificate} with the key {files.key}"
        if chain and (ordered != chain or b"-----BEGIN CERTIFICATE" not in certificate):
            with tempfile.NamedTemporaryFile(buffering=0) as copy:  # `ssl` takes only a file
                copy.write(certificate_files.as_pem(ordered))
                context.load_cert_chain(copy.name, files.key, password=lambda: b"")
        else:
            context.load_cert_chain(files.certificate, files.key, password=lambda: b"")
    except ssl.SSLError as error:
        raise LinkError(f"cannot use {doing}: {_cause(error, key, chain, authorities)}") from error
    except OSError as error:
        raise LinkError(f"cannot use {doing}: {cause_of(error)}") from error
    return _Loaded(context, ordered, authorities, has_sound_key=public_key is not None)


def _bare_context(*, is_server: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # a root would admit all its other CAs
    purposes.leave_purpose_to_us(context)  # `Session` checks it
    if is_server:
        context.num_tickets = 0  # librasta takes a ticket for the end of the channel
    return context


def _cause(error: ssl.SSLError, key: bytes, chain: Certificates, authorities: Certificates) -> str:
    reason = error.reason or ""
    if reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
        return "they do not belong together"
    if reason.endswith(("_TOO_SMALL", "_TOO_WEAK")):
        return "a key or a signature is too weak for OpenSSL"
    if not (chain and authorities):
        return "no whole certificate is in it. PEM, DER and PKCS #7 are read, but not PKCS #12"
    if b"ENCRYPTED" in key:
        return "the key has a passphrase. `openssl pkey` takes it off"
    return "only PEM with no passphrase is read as a key"
