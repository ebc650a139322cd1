"""The messages between the supervisor and each node that it has started, on a socket pair.

After an upgrade the two are of different releases. So `VERSION` must rise with any change to these messages, or to
the layout of the shared memory. A supervisor gives the mount only to a node of its own version.
"""

import contextlib
import json
import os
import socket
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from lsfs.mounts import Mount

VERSION = 1
_MOST_BYTES, _MOST_DESCRIPTORS = 1 << 17, 8

Kind = Literal[
    # From a node.
    "standing by",  # It has loaded. With `version`.
    "mounted",  # With `mount`, and the descriptor of /dev/fuse.
    "serving",  # With `warnings`.
    "caught up",  # It has answered all that its predecessor left.
    "writable",  # It has reopened a read-only pool for writing.
    "renew",  # It asks for a new standby, to hand over to.
    "handing over",  # It is about to exit for that.
    "closing",  # The mount is ending. With `by_signal`.
    "ended",  # With `error`, which is null or an errno and a message.
    # From the supervisor.
    "serve",  # With the fields of `lsfs.daemon.supervised.Supervised`, and its descriptors.
    "standby",  # With `pid`, which is null while none is ready.
    "renewed",  # With `error`, which is null or a message.
]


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
