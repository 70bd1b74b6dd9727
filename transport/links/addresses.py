"""Where a link's addresses lead, as far as that is known without waiting."""

from transport.link import LinkError
from transport.names import NAMES, Unresolved
from transport.settings import Address
from transport.sockets import SocketAddress, cause_of, socket_address


def last_known(address: Address) -> SocketAddress:
    """Return the last answer for sockets, or raise `LinkError`. It also asks for a new answer."""
    NAMES.look_up(address)
    try:
        return socket_address(NAMES.require(address))
    except Unresolved as error:
        raise LinkError(str(error)) from error
    except OSError as error:  # the interface of an IPv6 scope may be missing
        raise LinkError(f"cannot look up {address}: {cause_of(error)}") from error
