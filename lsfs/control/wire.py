"""The control protocol: frames on a Unix socket in the pool's directory. It is private to lsfs.

The client sends one request. The server answers with any number of progress, item and data frames, and
then a result or an error.
"""

import contextlib
import json
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypedDict

if TYPE_CHECKING:
    import trio

SOCKET_NAME = "control.sock"
# Each frame begins with its kind, MESSAGE or DATA, and the length of its payload.
HEADER = struct.Struct("<cI")
MESSAGE, DATA = b"M", b"D"
MAX_REQUEST_BYTES = 8 << 20
# The layout of struct ucred, which SO_PEERCRED returns.
_CREDENTIALS = struct.Struct("iII")


class Request(TypedDict):
    """The message that a client sends: the name of a command, and its keyword arguments."""

    command: str
    arguments: dict[str, object]


class Reply(TypedDict, total=False):
    """A message from the server. Each has one of these keys, except that `error` comes with `errno`."""

    # The work done and the total work, which is 0 if it is unknown.
    progress: Sequence[int]
    items: Sequence[object]
    result: object
    error: str
    errno: int | None


def frame(content: Request | Reply | bytes) -> bytes:
    """Encodes a message as JSON, or takes data as it is, and puts the header with its kind and length in front."""
    kind, payload = (MESSAGE, json.dumps(content).encode()) if isinstance(content, dict) else (DATA, content)
    return HEADER.pack(kind, len(payload)) + payload


@contextlib.contextmanager
def socket_address(pool: Path) -> Iterator[str]:
    """Yields an address for the pool's socket that is valid during the block.

    It goes through /proc/self/fd, since an address holds only 108 bytes and a pool's path may be longer.
    """
    directory = os.open(pool, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{directory}/{SOCKET_NAME}"
    finally:
        os.close(directory)


class Credentials(NamedTuple):
    """The process at the other end of a Unix socket, as the kernel identifies it."""

    pid: int
    uid: int
    gid: int


def credentials_of(connection: "socket.socket | trio.SocketStream") -> Credentials:
    packed = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return Credentials(*_CREDENTIALS.unpack(packed))
