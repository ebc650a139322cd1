"""The far end of a sender's ssh. It finds the pool, and passes bytes between that and its standard streams."""

import contextlib
import errno
import os
import sys
import threading
from collections.abc import Iterator

from lsfs import mounts
from lsfs.control.session import session
from lsfs.control.target import find_file
from lsfs.errors import Error
from lsfs.peers.address import BANNER, DIRECTORY_LENGTH, MOST_DIRECTORY_BYTES

_PIECE_BYTES = 256 << 10


def _read(count: int) -> bytes:
    data = b""
    while len(data) < count and (piece := os.read(sys.stdin.fileno(), count - len(data))):
        data += piece
    return data


def _write(data: bytes) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def _requested_directory(within: str | None) -> str:
    if _read(len(BANNER)) != BANNER:
        raise Error(errno.EPROTO, "this login only takes replicas, from a pool that has it as a peer")
    (length,) = DIRECTORY_LENGTH.unpack(_read(DIRECTORY_LENGTH.size).ljust(DIRECTORY_LENGTH.size, b"\0"))
    path = _read(length) if length <= MOST_DIRECTORY_BYTES else b""
    if len(path) != length or not path.startswith(b"/") or b"\0" in path:
        raise Error(errno.EPROTO, "the sender did not name a directory")
    directory = mounts.real_path(os.fsdecode(path))
    if within is not None and not directory.is_relative_to(mounts.real_path(within)):
        raise Error(errno.EACCES, f"this login may send only to {within} and the directories in it")
    return str(directory)


def _pieces() -> Iterator[bytes]:
    with contextlib.suppress(OSError):
        while data := os.read(sys.stdin.fileno(), _PIECE_BYTES):
            yield data


def relay(within: str | None, key_file: str | None) -> None:
    """Serves one sender until it leaves. With `within`, it refuses any directory outside that one."""
    _write(BANNER)
    target = find_file(_requested_directory(within))
    with session(target.pool, writes=True, key=key_file) as client:

        def upload() -> None:
            # The client is closed under this thread if the pool ends the exchange first.
            with contextlib.suppress(OSError):
                client.upload(_pieces())

        client.send("serve_peer", path=target.inside)
        threading.Thread(target=upload, daemon=True).start()
        client.result(on_item=_write)
