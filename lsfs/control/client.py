"""The client side of the control socket."""

from __future__ import annotations

import contextlib
import errno
import json
import socket
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast, overload

from lsfs.control import fallback_socket, wire
from lsfs.errors import Error

if TYPE_CHECKING:
    from engine.pool.listing import FileEntry
    from lsfs.control.replies import (
        ByteRange,
        CheckResult,
        DiffSizes,
        Hello,
        OptimizeResult,
        PeerStatus,
        PromoteResult,
        ReplaceResult,
        ScrubResult,
        Status,
        UpgradeResult,
    )
    from lsfs.peers.report import ProtectedLun

# Is called with the work done and the total work, which is 0 if it is unknown.
OnProgress = Callable[[int, int], None]
# A daemon that dies as it is greeted may have a standby, which then answers on the same socket.
_GREETINGS = 3


class Client:
    """A connection to the process that has the pool open. It carries one request and its reply."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self._reader = connection.makefile("rb")

    def close(self) -> None:
        self._reader.close()
        self._socket.close()

    def send(self, command: str, upload: Iterable[bytes] | None = None, **arguments: object) -> None:
        """Sends a request without waiting for the reply, followed by the data of `upload` if there is any."""
        # A server that refuses the request stops reading it. `result` will still receive its error.
        with contextlib.suppress(ConnectionError):
            self._socket.sendall(wire.frame({"command": command, "arguments": arguments}))
        if upload is not None:
            self.upload(upload)

    def upload(self, pieces: Iterable[bytes]) -> None:
        """Sends the data for a request. One thread may do that while another waits for the result."""
        with contextlib.suppress(ConnectionError):
            for data in pieces:
                self._socket.sendall(wire.frame(data))
            self._socket.sendall(wire.frame(b""))

    def result(
        self, on_item: Callable[[Any], object] | None = None, on_progress: OnProgress | None = None
    ) -> object:
        """Waits for the result, or raises the server's error. `on_item` gets each item or piece of data before it."""
        while True:
            kind, length = wire.HEADER.unpack(self._read(wire.HEADER.size))
            payload = self._read(length)
            message = (
                cast(wire.Reply, json.loads(payload)) if kind == wire.MESSAGE else wire.Reply(items=[payload])
            )
            if "error" in message:
                raise Error(message["errno"], message["error"])
            if "result" in message:
                return message["result"]
            if on_progress and "progress" in message:
                on_progress(*message["progress"])
            if on_item:
                for item in message.get("items", ()):
                    on_item(item)

    def _read(self, count: int) -> bytes:
        with contextlib.suppress(ConnectionError):
            if len(data := self._reader.read(count)) == count:
                return data
        raise Error(errno.ECONNRESET, "the daemon went away before it answered; see lsfs.log in the pool")

    @overload
    def call(self, command: Literal["hello"]) -> Hello: ...
    @overload
    def call(self, command: Literal["status"]) -> Status: ...
    @overload
    def call(self, command: Literal["sync", "make_writable", "restart"]) -> None: ...
    @overload
    def call(
        self, command: Literal["list_files"], *, exclusive: bool, on_item: Callable[[FileEntry], object]
    ) -> None: ...
    @overload
    def call(
        self, command: Literal["require_options"], *, syncs_to_bucket: bool | None, credentials: str | None
    ) -> None: ...
    @overload
    def call(self, command: Literal["publish"], *, on_progress: OnProgress) -> None: ...
    @overload
    def call(self, command: Literal["key_slots"]) -> list[str]: ...
    @overload
    def call(self, command: Literal["replace_key_slots"], *, old: list[str], new: list[str]) -> None: ...
    @overload
    def call(self, command: Literal["gc"], *, on_progress: OnProgress) -> Status: ...
    @overload
    def call(self, command: Literal["optimize"], *, on_progress: OnProgress) -> OptimizeResult: ...
    @overload
    def call(self, command: Literal["scrub"], *, on_progress: OnProgress) -> ScrubResult: ...
    @overload
    def call(
        self, command: Literal["check"], *, repair: bool, on_progress: OnProgress = ...
    ) -> CheckResult: ...
    @overload
    def call(self, command: Literal["upgrade"], *, on_progress: OnProgress) -> UpgradeResult: ...
    @overload
    def call(self, command: Literal["snapshot"], *, paths: list[str], name: str | None) -> list[str]: ...
    @overload
    def call(self, command: Literal["clone"], *, source: str, new: str) -> None: ...
    @overload
    def call(self, command: Literal["rollback"], *, path: str, snapshot: str) -> None: ...
    @overload
    def call(
        self, command: Literal["diff"], *, old: str, new: str, on_item: Callable[[ByteRange], object]
    ) -> DiffSizes: ...
    @overload
    def call(
        self,
        command: Literal["send"],
        *,
        paths: list[str],
        on_item: Callable[[bytes], object],
        on_progress: OnProgress,
    ) -> None: ...
    @overload
    def call(self, command: Literal["receive"], *, path: str, upload: Iterable[bytes]) -> str: ...
    @overload
    def call(
        self,
        command: Literal["add"],
        *,
        path: str,
        size_bytes: int | None,
        force: bool,
        fast: bool = ...,
        on_progress: OnProgress,
    ) -> None: ...
    @overload
    def call(
        self,
        command: Literal["replace"],
        *,
        old: str,
        new: str,
        force: bool,
        accept_loss: bool = ...,
        on_progress: OnProgress,
    ) -> ReplaceResult | None: ...
    @overload
    def call(self, command: Literal["remove"], *, path: str, on_progress: OnProgress) -> None: ...
    @overload
    def call(self, command: Literal["grow"], *, size_bytes: int, on_progress: OnProgress) -> None: ...
    @overload
    def call(
        self, command: Literal["add_peer"], *, name: str, url: str, ssh: list[str], lsfs: str, directory: str
    ) -> PeerStatus: ...
    @overload
    def call(self, command: Literal["remove_peer"], *, name: str) -> list[str]: ...
    @overload
    def call(self, command: Literal["list_peers"]) -> list[PeerStatus]: ...
    @overload
    def call(
        self,
        command: Literal["protect"],
        *,
        paths: list[str],
        interval_seconds: int,
        keep: list[int],
        peer: str | None,
        hooks: dict[str, object] | None,
    ) -> list[ProtectedLun]: ...
    @overload
    def call(self, command: Literal["unprotect"], *, paths: list[str]) -> None: ...
    @overload
    def call(self, command: Literal["replicate"], *, on_progress: OnProgress) -> list[ProtectedLun]: ...
    @overload
    def call(self, command: Literal["promote"], *, path: str, replica: str | None) -> PromoteResult: ...

    def call(
        self,
        command: str,
        *,
        upload: Iterable[bytes] | None = None,
        on_item: Callable[[Any], object] | None = None,
        on_progress: OnProgress | None = None,
        **arguments: object,
    ) -> object:
        """Runs a command and returns its result.

        This is where decoded JSON gets its type: each overload mirrors one handler of the server, and is trusted.
        """
        self.send(command, upload, **arguments)
        return self.result(on_item, on_progress)


def connect(pool: Path, timeout: float | None = None) -> Client | None:
    """Connects to the pool's daemon, through the fallback socket if need be. Returns None if there is no daemon."""
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(timeout)
    try:
        with wire.socket_address(pool) as address:
            connection.connect(address)
    except OSError as error:
        connection.close()
        if isinstance(error, PermissionError):
            raise Error(errno.EACCES, f"only the owner of {pool} and root may control it") from error
        fallback = fallback_socket.connect(pool, timeout)
        return Client(fallback) if fallback else None
    return Client(connection)


def greet(pool: Path) -> Hello | None:
    """Returns the pid, mount point and state of the pool's daemon, or None if no daemon answers."""
    for _ in range(_GREETINGS):
        if (client := connect(pool, timeout=30)) is None:
            break
        with contextlib.closing(client):
            try:
                return client.call("hello")
            except OSError as error:
                if error.errno == errno.EACCES:
                    raise
                if error.errno != errno.ECONNRESET:
                    break
    return None
