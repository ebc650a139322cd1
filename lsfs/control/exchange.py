"""The server side of one connection to the control socket."""

import errno
import json
import os
from collections.abc import Callable
from typing import NamedTuple

import trio

from lsfs.control import wire
from lsfs.errors import Error

_ITEMS_PER_FRAME = 256


class Owner(NamedTuple):
    """The user and group of the client, who will own any file that the command creates."""

    uid: int
    gid: int


class Exchange:
    """Reads one client's request and upload, and sends it the items, progress and result of its command."""

    def __init__(self, stream: trio.SocketStream, uid: int, gid: int) -> None:
        self._stream = stream
        self.owner = Owner(uid, gid)
        self._sending = trio.Lock()
        self._items: list[object] = []
        self._read_progress: Callable[[], tuple[int, int] | None] = lambda: None
        self._uploaded = memoryview(b"")
        self._upload_ended = False

    def require_daemons_user(self, action: str) -> None:
        """Refuses all clients but root and the daemon's user, for an action that uses the daemon's privileges."""
        if self.owner.uid not in (0, os.geteuid()):
            raise Error(errno.EPERM, f"only root and the daemon's user may {action}")

    async def _receive_exactly(self, count: int) -> bytearray:
        data = bytearray()
        while len(data) < count:
            if not (piece := await self._stream.receive_some(count - len(data))):
                raise trio.BrokenResourceError
            data += piece
        return data

    async def _receive_frame(self) -> bytearray:
        _, length = wire.HEADER.unpack(await self._receive_exactly(wire.HEADER.size))
        if length > wire.MAX_REQUEST_BYTES:
            raise Error(errno.E2BIG, "the request is too long")
        return await self._receive_exactly(length)

    async def request(self) -> wire.Request:
        try:
            message = json.loads(await self._receive_frame())
            return {"command": str(message["command"]), "arguments": dict(message["arguments"])}
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise Error(errno.EBADMSG, "the request is malformed") from error

    async def read(self, count: int) -> bytes:
        """Returns up to `count` bytes of what the client uploads, or no bytes once the upload has ended."""
        if not self._uploaded and not self._upload_ended:
            self._uploaded = memoryview(await self._receive_frame())
            self._upload_ended = not self._uploaded
        data, self._uploaded = self._uploaded[:count], self._uploaded[count:]
        return data.tobytes()

    async def wait_for_disconnect(self) -> None:
        """Returns when the client hangs up. It would consume an upload, so it is only for commands without one."""
        await self._stream.receive_some(1)

    async def send(self, content: wire.Reply | bytes) -> None:
        async with self._sending:
            await self._stream.send_all(wire.frame(content))

    async def item(self, item: object) -> None:
        """Queues one item of a listing for the client. Items are sent in batches, to save frames."""
        self._items.append(item)
        if len(self._items) >= _ITEMS_PER_FRAME:
            await self.send_items()

    async def send_items(self) -> None:
        """Sends the items that are queued."""
        items, self._items = self._items, []
        await self.send({"items": items})

    def progress(self, done: int, total: int) -> None:
        """Records the work done and the total, which is 0 if it is unknown, for the next progress report."""
        self.track_progress(lambda: (done, total))

    def track_progress(self, read: Callable[[], tuple[int, int] | None]) -> None:
        """Takes all further progress reports from `read`, for work that has to be polled.

        `read` returns the work done and the total, as `progress` takes them, or None if there is nothing to report.
        """
        self._read_progress = read

    def track_count(self, read: Callable[[], int]) -> None:
        """Reports as the progress how far a counter has risen from now on. The total is unknown."""
        start = read()
        self.track_progress(lambda: (read() - start, 0))

    async def report_progress(self) -> None:
        """Sends the latest progress five times a second, until it is cancelled."""
        while True:
            await trio.sleep(0.2)
            if reading := self._read_progress():
                async with self._sending:
                    # Shielded, so that the end of the command cannot cut a frame in two.
                    with trio.move_on_after(5, shield=True):
                        await self._stream.send_all(wire.frame({"progress": reading}))
