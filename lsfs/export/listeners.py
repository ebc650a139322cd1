"""Opens the sockets that nbdkit inherits. Binding them here keeps users' text off its command line."""

import contextlib
import errno
import os
import socket
import stat
from collections.abc import Iterator, Sequence

from lsfs.errors import Error
from lsfs.export.address import Address, Endpoint

_LONGEST_PATH_BYTES = 107
# A name such as localhost may have an address of a kind that this host has turned off.
_NOT_ON_THIS_HOST = (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)


@contextlib.contextmanager
def unix_listener(path: str) -> Iterator[list[socket.socket]]:
    """Listens on a new socket that only this user and root may connect to, and removes it afterwards."""
    if not 0 < len(os.fsencode(path)) <= _LONGEST_PATH_BYTES:
        raise Error(errno.EINVAL, f"a socket's path must have 1 to {_LONGEST_PATH_BYTES} bytes: '{path}'")
    with socket.socket(socket.AF_UNIX) as listener:
        # A chmod after the bind would leave a moment in which anyone could connect.
        umask = os.umask(0o177)
        try:
            _remove_stale_socket(path)
            listener.bind(path)
            listener.listen(socket.SOMAXCONN)
            ours = os.lstat(path)
        except OSError as error:
            raise Error(error.errno, f"cannot listen on {path}: {error.strerror}") from error
        finally:
            os.umask(umask)
        try:
            yield [listener]
        finally:
            with contextlib.suppress(OSError):
                if os.path.samestat(os.lstat(path), ours):
                    os.unlink(path)


def _remove_stale_socket(path: str) -> None:
    """Removes a socket that a killed server left behind, and refuses to remove anything else."""
    try:
        mode = os.lstat(path).st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISSOCK(mode):
        raise Error(errno.EEXIST, "it exists, and is not a socket")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        outcome = probe.connect_ex(path)
    if outcome in (0, errno.EAGAIN, errno.EPROTOTYPE):
        raise Error(errno.EADDRINUSE, "another server is using it")
    if outcome != errno.ECONNREFUSED:
        raise Error(outcome, os.strerror(outcome))
    os.unlink(path)


@contextlib.contextmanager
def tcp_listeners(address: Address, endpoints: Sequence[Endpoint]) -> Iterator[list[socket.socket]]:
    """Listens on each of an address's endpoints that belongs to this host. There must be at least one."""
    with contextlib.ExitStack() as cleanup:
        listeners = []
        for endpoint in endpoints:
            try:
                listener = cleanup.enter_context(socket.socket(endpoint.family))
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
                # Connections inherit this. Without it, one from a host that crashed would hold its LUN open forever.
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
                if endpoint.family == socket.AF_INET6:
                    listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, True)
                listener.bind(endpoint.socket_address)
                listener.listen(socket.SOMAXCONN)
                listeners.append(listener)
            except OSError as error:
                if error.errno not in _NOT_ON_THIS_HOST:
                    raise Error(error.errno, f"cannot listen on {address}: {error.strerror}") from error
        if not listeners:
            raise Error(errno.EADDRNOTAVAIL, f"cannot listen on {address}: it is not an address of this host")
        yield listeners
