"""Makes the sockets on which a pool's daemon takes commands."""

import contextlib
import os
import socket
from collections.abc import Iterator
from pathlib import Path

from lsfs.control import fallback_socket, wire


@contextlib.contextmanager
def listening(pool: Path) -> Iterator[list[socket.socket]]:
    """Yields the socket in the pool's directory and the fallback socket, or those of them that can be made."""
    with _in_directory(pool) as usual, fallback_socket.listening(pool) as fallback:
        yield [listener for listener in (usual, fallback) if listener]


@contextlib.contextmanager
def _in_directory(pool: Path) -> Iterator[socket.socket | None]:
    """Yields a socket that listens in the pool's directory, or None if the directory cannot be written.

    The caller holds the pool's lock, so a socket that is already there is stale and is replaced.
    """
    with wire.socket_address(pool) as address, socket.socket(socket.AF_UNIX) as listener:
        try:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(address)
            listener.bind(address)
        except OSError:
            yield None
            return
        try:
            # Anyone may connect. The server checks the user, and so can tell others why they are refused.
            os.chmod(address, 0o666)
            listener.listen(64)
            yield listener
        finally:
            with contextlib.suppress(OSError):
                os.unlink(address)
