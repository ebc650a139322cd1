"""The messages between the supervisor and each of its children, on a socket pair.

After an upgrade the two are of different releases. So `VERSION` must rise with any change to these messages, or to
the layout of the shared memory. A supervisor gives the mount only to a child of its own version.
"""

import contextlib
import json
import os
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from lsfs.mounts import Mount

VERSION = 1
# The end of the `cause` in an Assignment, if the predecessor left because it was asked to.
HANDED_OVER = "handed over"
_MOST_BYTES, _MOST_DESCRIPTORS = 1 << 17, 8

Kind = Literal[
    # From a child.
    "standing by",  # It has loaded. With `version`, and the `layout` of the shared memory as it would have it.
    "opened",  # It has opened the pool. With the `options` with which a successor must do so.
    "mounted",  # With `mount`, and the descriptor of /dev/fuse.
    "serving",  # With `warnings`.
    "caught up",  # It has answered all that its predecessor left.
    "new standby",  # It asks for one, to hand over to. The answer is of the same kind, with `error`.
    "handing over",  # It is about to exit for that.
    "stopping",  # It has got a signal to stop.
    "closing",  # The mount is ending. With `has_synced`.
    "ended",  # With `error`, which is null or an errno and a message, and `awaits_device`.
    # From the supervisor.
    "serve",  # With the fields of an Assignment.
    "standby",  # With `pid`, which is null while none is ready.
]


@dataclass
class Assignment:
    """What a child needs to serve.

    The descriptors that come with it are the pool's lock, the shared memory, the control sockets, and /dev/fuse if
    there is a `mount` yet.
    """

    pool: str
    point: str
    options: dict[str, Any]
    logs_to_stderr: bool
    mount: list[Any] | None = None
    takeovers: int = 0
    # What became of the predecessor, if there was one.
    cause: str | None = None
    # Whether a predecessor that was stopping has already fetched the kernel's dirty pages.
    has_synced: bool = False


class Message(NamedTuple):
    kind: Kind
    fields: dict[str, Any]
    descriptors: list[int]


class Link:
    """One end of the socket pair. Its methods block, but only briefly if `receive` is called when there is input."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self.fileno, self.close = connection.fileno, connection.close

    def send(self, kind: Kind, descriptors: Sequence[int] = (), **fields: object) -> None:
        """Does nothing if the other end has gone, which `receive` reports."""
        with contextlib.suppress(ConnectionError):
            socket.send_fds(self._socket, [json.dumps([kind, fields]).encode()], descriptors)

    def receive(self) -> Message | None:
        """Returns the next message, or None once the other end has gone and all that it sent has been read."""
        try:
            data, descriptors, _, _ = socket.recv_fds(self._socket, _MOST_BYTES, _MOST_DESCRIPTORS)
        except ConnectionResetError:
            # It left input unread. That is reported once, ahead of its last messages.
            return self.receive()
        for descriptor in descriptors:
            os.set_inheritable(descriptor, False)
        if not data:
            return None
        kind, fields = json.loads(data)
        return Message(kind, fields, descriptors)


def encode_mount(mount: Mount) -> list[object]:
    return [str(mount.point), mount.kind, str(mount.source), str(mount.root), mount.device]


def decode_mount(fields: list[Any]) -> Mount:
    point, kind, source, root, device = fields
    return Mount(Path(point), kind, Path(source), Path(root), device)
