"""Who may connect, and that nobody may change anything."""

import logging
import secrets
import time
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import USER_TYPES, SimpleRoleRuleset, User, UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.server.server import Server
from asyncua.server.user_managers import UserManager
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from pointsman.errors import OperationError
from pointsman.maintenance.opcua.connections import BoundedServer
from pointsman.maintenance.opcua.identity import load_identity, trusted_certificates
from pointsman.maintenance.opcua.nodes import standard
from pointsman.maintenance.opcua.ranges import part_of
from pointsman.maintenance.opcua.subscriptions import SubscribingSession
from pointsman.maintenance.opcua_users import REMEDY, is_right, read_users
from supervisor.config.maintenance import Maintenance

FAILURE_WINDOW = 10.0
"""Seconds."""
MAX_FAILURES = 5
"""Failed logins of one host in that time. Each holds up the loop, which the panel shares."""

MOST_UNACTIVATED = 100
"""Sessions without a login. The oldest makes way for a new one (OPC UA Part 4, 5.6.2)."""

_MAX_CONNECTIONS = 100
_MAX_MESSAGE = 16 << 20
_ENCRYPTED = (
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
)
_READING = frozenset(map(standard, USER_TYPES)) - {
    standard(ObjectIds.WriteRequest_Encoding_DefaultBinary),
    standard(ObjectIds.CallRequest_Encoding_DefaultBinary),
}
_NOBODY = User(UserRole.Anonymous)

logger = logging.getLogger("pointsman")


class GuardedServer(NamedTuple):
    server: Server
    uri: str | None
    """The application URI that the certificate prescribes, if there is a certificate."""


def guarded_server(settings: Maintenance) -> GuardedServer:
    """Make a read-only server. With a file of users, it demands encryption and a login."""
    if not settings.opcua_users:
        server = _server(_Anyone())
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity], _ReadOnly())
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        return GuardedServer(server, None)
    identity = load_identity(Path(settings.opcua_certificate), Path(settings.opcua_private_key))
    users = Path(settings.opcua_users)
    if not read_users(users):
        raise OperationError(f"{users} names no OPC UA user. Run: {REMEDY}")
    trusted = [Path(each) for each in settings.opcua_trusted_clients]
    trusted_certificates(trusted)
    server = _server(_Named(users, trusted))
    server.iserver.certificate = identity.certificate
    server.iserver.private_key = identity.key
    server.set_security_policy(list(_ENCRYPTED), _ReadOnly())
    server.set_identity_tokens([ua.UserNameIdentityToken])
    return GuardedServer(server, identity.uri)


def _server(users: UserManager) -> Server:
    server = BoundedServer(_Core(users))
    server.allow_remote_admin(False)
    server.iserver.max_connections = _MAX_CONNECTIONS
    server.limits.max_message_size = _MAX_MESSAGE
    server.limits.max_chunk_count = _MAX_MESSAGE // 8192
    return server


class _ReadOnly(SimpleRoleRuleset):
    """Allows only the services that read. A rule by node would miss writable standard nodes."""

    def __init__(self) -> None:
        pass

    def check_validity(self, user: User, action_type_id: ua.NodeId, body: Any) -> bool:
        return user.role is UserRole.User and action_type_id in _READING


class _Anyone(UserManager):
    def get_user(
        self,
        iserver: InternalServer,
        username: str | None = None,
        password: str | None = None,
        certificate: Any = None,
    ) -> User | None:
        return User(UserRole.User)


class _Named(UserManager):
    def __init__(self, path: Path, trusted: list[Path]) -> None:
        self._path = path
        self._trusted = trusted

    def get_user(
        self,
        iserver: InternalServer,
        username: str | None = None,
        password: str | None = None,
        certificate: Any = None,
    ) -> User | None:
        # asyncua opens an unencrypted channel even if it offers none. That has no certificate.
        if not (certificate and username and password):
            return None
        try:
            users = read_users(self._path)
            if self._trusted and not any(
                certificate.startswith(each) for each in trusted_certificates(self._trusted)
            ):  # a client may send its issuers' certificates after its own
                return None
        except OperationError as error:
            logger.warning("maintenance: %s", error)
            return None
        return User(UserRole.User, username) if is_right(users, username, password) else None


class _FailedLogin(NamedTuple):
    at: float
    host: str


class _Core(InternalServer):
    def __init__(self, users: UserManager) -> None:
        super().__init__(users)
        self.failures: deque[_FailedLogin] = deque(maxlen=1000)

    def create_session(
        self, name: str, user: User = _NOBODY, external: bool = False
    ) -> InternalSession:
        return _Session(self, self.aspace, self.subscription_service, name, user, external)

    def register_external_session(self, session: InternalSession) -> None:
        """Give the session a random token.

        asyncua numbers its tokens from 1000, and whoever names one takes over that session.
        """
        session.auth_token = ua.NodeId(ua.ByteString(secrets.token_bytes(32)))
        super().register_external_session(session)

    def register_server(self, *_: Any, **__: Any) -> None:
        """Refuse the request, since anyone could add to asyncua's list of other servers."""
        raise ServiceError(StatusCodes.BadServiceUnsupported)


class _Session(SubscribingSession):
    iserver: _Core

    async def create_session(
        self, params: ua.CreateSessionParameters, sockname: tuple[str, int] | None = None
    ) -> ua.CreateSessionResult:
        waiting = [
            each for each in self.iserver._external_sessions.values() if not each.is_activated()
        ]
        for oldest in waiting[:-MOST_UNACTIVATED]:
            await oldest.close_session()
        return await super().create_session(params, sockname)

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        pairs = zip(await super().read(params), params.NodesToRead, strict=True)
        return [part_of(value, wanted.IndexRange) for value, wanted in pairs]

    def activate_session(
        self, params: ua.ActivateSessionParameters, peer_certificate: bytes | None
    ) -> ua.ActivateSessionResult:
        now = time.monotonic()
        host = self.name[0]  # the name is the peer's socket address
        failures = self.iserver.failures
        recent = [each for each in failures if each.host == host and now - each.at < FAILURE_WINDOW]
        if len(recent) >= MAX_FAILURES:
            raise ServiceError(StatusCodes.BadUserAccessDenied)
        try:
            return super().activate_session(params, peer_certificate)
        except ServiceError as error:
            if error.code == StatusCodes.BadUserAccessDenied:
                failures.append(_FailedLogin(now, host))
                if len(recent) + 1 == MAX_FAILURES:
                    logger.warning("maintenance: OPC UA logins from %s keep failing", host)
            raise
