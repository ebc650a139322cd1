"""Reads the kernel's requests from /dev/fuse, and turns each into a call on the file system.

The compiled request loop answers the writes and syncs that need not wait, and with its reader threads all plain
reads. This module decodes the others and runs each as a task, as it does the requests that pyfuse3 has no handler
for. It also answers the attribute requests and seeks that need not wait. All other requests that are served go to
pyfuse3 through the relay.
"""

import contextlib
import errno
import os
import select
import struct
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from time import monotonic_ns
from typing import NamedTuple

import trio
from pyfuse3 import EntryAttributes, FileHandleT, FUSEError

from engine.arrays import Bytes
from engine.errors import EngineError
from lsfs.fuse import protocol
from lsfs.fuse.errnos import errno_of
from lsfs.fuse.filesystem import FileSystem
from lsfs.fuse.latency import Latency
from lsfs.fuse.negotiation import Negotiation
from lsfs.fuse.protocol import (
    IN_HEADER,
    IN_HEADER_BYTES,
    IO_IN,
    OUT_HEADER,
    READ,
    WRITE,
    WRITE_DATA_OFFSET,
)
from lsfs.fuse.reader_watch import ReaderWatch
from lsfs.fuse.relay import Relay
from lsfs.fuse.request_loop import RequestLoop
from lsfs.fuse.screening import rejection_errno
from lsfs.fuse.shared_state import SharedState

# Other tasks get their turn at least this often.
_SLICE_NS = 1_000_000
# Busy-polling for the next request would delay those in progress. But if none of them has begun or ended for this
# long, they wait for something slow, and other clients should not pay for that. The slices are then this short too.
_STALLED_NS = 300_000
_SMALL_BYTES = 1 << 16
_BUFFER_BYTES = protocol.MAX_WRITE_BYTES + 8192
# Requests in progress may hold this much data. Beyond it, further requests are left queued in the kernel, where reads
# wait behind writes. So the kernel should keep a little less than this of dirty pages.
_HELD_BYTES = 28 << 20
MOST_DIRTY_BYTES = 24 << 20
_IDLE_BUFFERS = 8
_TIMES_ONLY = protocol.SET_MTIME | protocol.SET_CTIME


class _Operation(NamedTuple):
    """A decoded request that may have to wait, and so runs as a task."""

    # Does the work, and returns the body of the reply.
    run: Callable[[], Awaitable[Bytes]]
    # The memory that the request occupies until it is answered.
    held_bytes: int = 0
    # The histogram that its duration is added to, if any.
    latency: Latency | None = None


class Channel:
    """Serves the requests of one mount. It uses the descriptor of /dev/fuse, but leaves closing it to the caller."""

    def __init__(
        self,
        descriptor: int,
        file_system: FileSystem,
        parallel_writes: bool = False,
        shared: SharedState | None = None,
    ) -> None:
        """With `shared`, it serves what a predecessor has left, and leaves what a successor needs."""
        os.set_blocking(descriptor, False)
        self._fd = descriptor
        self._fs = file_system
        self._relay = Relay(file_system, Negotiation(parallel_writes), shared, self._send)
        self.initialised = self._relay.initialised
        self._shared = shared
        if shared:
            self._loop = RequestLoop(descriptor, file_system, shared.buffer, shared.requests)
            for request in shared.inherited.values():
                self._loop.submit(request)
        else:
            self._loop = RequestLoop(descriptor, file_system, memoryview(bytearray(_BUFFER_BYTES)))
        self._reader_watch = ReaderWatch(self._loop, file_system)
        self._spare_buffers: list[memoryview] = []
        self._nursery: trio.Nursery
        self._tasks = self._held_bytes = 0
        self._progressed_ns = 0
        self._finished = trio.lowlevel.ParkingLot()
        self._paused = False
        # False once the kernel has let go of the file system in every mount namespace.
        self.connected = True
        self.latency = {"read": self._loop.reads, "write": self._loop.writes, "fsync": self._loop.fsyncs}

    async def run(self) -> None:
        """Serves requests until the file system is unmounted."""
        async with trio.open_nursery() as self._nursery:
            self._nursery.start_soon(self._relay.run)
            self._nursery.start_soon(self._reader_watch.run)
            try:
                await self._serve()
            except OSError as error:
                if error.errno not in (errno.ENODEV, errno.ECONNABORTED):
                    raise
            finally:
                self.connected = False
                self._reader_watch.stop()
            self._nursery.cancel_scope.cancel()

    async def _serve(self) -> None:
        with select.epoll() as either:
            for descriptor in (self._fd, self._loop.inbox_descriptor):
                either.register(descriptor, select.EPOLLIN)
            while True:
                if self._serve_slice():
                    await trio.lowlevel.checkpoint()
                else:
                    await trio.lowlevel.wait_readable(either)
                while self._paused or self._held_bytes > _HELD_BYTES:
                    await self._finished.park()

    @contextlib.asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """Waits for the requests in progress, and leaves further ones with the kernel until the block ends.

        The file system may then have another pool.
        """
        self._paused = True
        self._loop.end_invitation()
        try:
            while self._tasks or self._relay.in_flight or not self._loop.threads.is_idle:
                await trio.sleep(0.01)
            yield
            self._reader_watch.switch_pool()
        finally:
            self._paused = False
            self._finished.unpark_all()

    def _serve_slice(self) -> bool:
        """Serves requests for one time slice, and returns whether more may be waiting."""
        now_ns = monotonic_ns()
        is_stalled = self._tasks and now_ns - self._progressed_ns > _STALLED_NS
        until_ns = now_ns + (_STALLED_NS if is_stalled else _SLICE_NS)
        while self._held_bytes <= _HELD_BYTES:
            try:
                is_held_up = self._tasks and now_ns - self._progressed_ns <= _STALLED_NS
                length = self._loop.run(until_ns, not (is_held_up or self._relay.in_flight))
                if length <= 0:
                    return length < 0
                self._dispatch(length)
            except EngineError as error:
                _, _, unique, _ = IN_HEADER.unpack_from(self._loop.request)
                self._refuse(unique, errno_of(error))
        self._loop.commit()
        return True

    def _dispatch(self, length: int) -> None:
        """Handles the latest request, which the request loop has left unanswered."""
        _, opcode, unique, node = IN_HEADER.unpack_from(self._loop.request)
        body = self._loop.request[IN_HEADER_BYTES:length]
        # These have no reply, so the relay could not tell how many are in its socket.
        if opcode == protocol.INTERRUPT:
            return None
        if opcode in (protocol.FORGET, protocol.BATCH_FORGET):
            if self._shared:
                self._shared.view.forget(unique, _forgotten(opcode, node, body))
            return self._fs.forget_nowait(_forgotten(opcode, node, body))
        if code := rejection_errno(opcode, body):
            return self._refuse(unique, code)
        try:
            if opcode == protocol.GETATTR:
                is_for_io = bool(protocol.WORD.unpack_from(body)[0] & protocol.GETATTR_THROUGH_HANDLE)
                return self._answer_attributes(unique, self._fs.getattr_nowait(node, is_for_io))
            if opcode == protocol.LSEEK:
                found = self._fs.lseek_nowait(node, *protocol.LSEEK_IN.unpack_from(body))
                return self._answer_offset(unique, found)
            if opcode == protocol.SETATTR and self._set_times(unique, node):
                return None
        except trio.WouldBlock:
            pass
        return self._defer(opcode, unique, node, length)

    def _set_times(self, unique: int, node: int) -> bool:
        """Answers a SETATTR that changes only mtime and ctime, and returns False for any other.

        These are frequent: the kernel sends one before an fsync whenever its clock has moved since the last.
        """
        valid, mtime, ctime, mtime_part, ctime_part = protocol.SETATTR_IN.unpack_from(
            self._loop.request, IN_HEADER_BYTES
        )
        if valid & ~protocol.SET_HANDLE != _TIMES_ONLY:
            return False
        times = (mtime * 10**9 + mtime_part, ctime * 10**9 + ctime_part)
        self._answer_attributes(unique, self._fs.set_times_nowait(node, *times))
        return True

    def _answer_attributes(self, unique: int, entry: EntryAttributes) -> None:
        atime, atime_part = divmod(entry.st_atime_ns, 10**9)
        mtime, mtime_part = divmod(entry.st_mtime_ns, 10**9)
        ctime, ctime_part = divmod(entry.st_ctime_ns, 10**9)
        sizes = (int(entry.attr_timeout), 0, entry.st_ino, entry.st_size, entry.st_blocks)
        times = (atime, mtime, ctime, atime_part, mtime_part, ctime_part)
        rest = (entry.st_mode, entry.st_nlink, entry.st_uid, entry.st_gid, 0, entry.st_blksize)
        self._answer(unique, protocol.ATTR_OUT.pack(*sizes, *times, *rest))
        self._loop.expect_another()

    def _answer_offset(self, unique: int, offset: int | None) -> None:
        if offset is None:
            self._refuse(unique, errno.ENXIO)
        else:
            self._answer(unique, struct.pack("=Q", offset))
        self._loop.expect_another()

    def _defer(self, opcode: int, unique: int, node: int, length: int) -> None:
        """Starts a task for the latest request, or passes it to pyfuse3 if the channel does not decode its kind."""
        if self._shared:
            self._shared.requests.keep_latest()
        if operation := self._decode(opcode, node, length):
            self._tasks += 1
            self._progressed_ns = monotonic_ns()
            self._held_bytes += operation.held_bytes
            self._nursery.start_soon(self._complete, unique, self._loop.started_ns, operation)
        else:
            self._relay.submit(bytearray(self._loop.request[:length]))

    def _decode(self, opcode: int, node: int, length: int) -> _Operation | None:
        """Decodes the latest request, or returns None if it is one for pyfuse3."""
        fs, request, handle = self._fs, self._loop.request, FileHandleT(node)
        if opcode == READ:
            _, offset, size, _ = IO_IN.unpack_from(request, IN_HEADER_BYTES)
            return _Operation(
                lambda: fs.read(handle, offset, size), held_bytes=size, latency=self._loop.reads
            )
        if opcode == WRITE:
            return self._decode_write(handle, length)
        if opcode == protocol.FSYNC:
            return _Operation(lambda: _packed("", fs.fsync(handle, False)), latency=self._loop.fsyncs)
        if opcode == protocol.FLUSH:
            (closing,) = protocol.HANDLE_IN.unpack_from(request, IN_HEADER_BYTES)
            return _Operation(lambda: _packed("", fs.close(node, closing)))
        if opcode == protocol.FALLOCATE:
            _, offset, size, mode = protocol.FALLOCATE_IN.unpack_from(request, IN_HEADER_BYTES)
            return _Operation(lambda: _packed("", fs.fallocate(handle, mode, offset, size)))
        if opcode == protocol.LSEEK:
            _, offset, whence = protocol.LSEEK_IN.unpack_from(request, IN_HEADER_BYTES)
            return _Operation(lambda: _packed("=Q", fs.lseek(handle, offset, whence)))
        if opcode == protocol.COPY_FILE_RANGE:
            _, offset, target, _, target_offset, size = protocol.COPY_IN.unpack_from(request, IN_HEADER_BYTES)
            size = min(size, protocol.MAX_COPY_BYTES)
            return _Operation(
                lambda: _packed("=I4x", fs.copy_file_range(handle, offset, target, target_offset, size))
            )
        return None

    def _decode_write(self, handle: FileHandleT, length: int) -> _Operation:
        _, offset, size, flags = IO_IN.unpack_from(self._loop.request, IN_HEADER_BYTES)
        data, buffer = self._loop.request[WRITE_DATA_OFFSET:length], None
        if size <= _SMALL_BYTES:
            data = memoryview(data.tobytes())
        else:
            buffer = (
                self._spare_buffers.pop() if self._spare_buffers else memoryview(bytearray(_BUFFER_BYTES))
            )
            if self._shared:
                buffer[: len(data)] = data
                data = buffer[: len(data)]
            else:
                # A large write keeps the buffer that it arrived in, unless a successor would look there.
                buffer, self._loop.request = self._loop.request, buffer

        async def write() -> Bytes:
            try:
                return await _packed("=I4x", self._fs.write(handle, offset, data, flags))
            finally:
                self._spare_buffers += [buffer] if buffer else []

        return _Operation(write, held_bytes=_BUFFER_BYTES if buffer else size, latency=self._loop.writes)

    async def _complete(self, unique: int, started_ns: int, operation: _Operation) -> None:
        try:
            self._answer(unique, await operation.run())
        except FUSEError as error:
            self._refuse(unique, error.errno)
        if operation.latency:
            operation.latency.add(monotonic_ns() - started_ns)
        self._tasks -= 1
        self._progressed_ns = monotonic_ns()
        self._held_bytes -= operation.held_bytes
        if not self._tasks:
            del self._spare_buffers[_IDLE_BUFFERS:]
        self._finished.unpark_all()

    def _answer(self, unique: int, data: Bytes) -> None:
        self._send(OUT_HEADER.pack(OUT_HEADER.size + len(data), 0, unique), data)

    def _refuse(self, unique: int, code: int) -> None:
        self._send(OUT_HEADER.pack(OUT_HEADER.size, -code, unique))

    def _send(self, *pieces: Bytes) -> None:
        try:
            os.writev(self._fd, pieces)
        except OSError as error:
            # The request was aborted, or the file system unmounted.
            if error.errno not in (errno.ENOENT, errno.ENODEV):
                raise

    async def invalidate_entry(self, parent: int, name: bytes) -> None:
        """Makes the kernel drop its cached directory entry for a name.

        A worker thread sends the notice, since the kernel takes a lock that a request in progress may hold.
        """
        body = protocol.INVAL_ENTRY_OUT.pack(parent, len(name)) + name + b"\0"
        header = OUT_HEADER.pack(OUT_HEADER.size + len(body), protocol.NOTIFY_INVAL_ENTRY, 0)
        with contextlib.suppress(OSError):
            await trio.to_thread.run_sync(os.write, self._fd, header + body, abandon_on_cancel=True)


def _forgotten(opcode: int, node: int, body: memoryview) -> Iterable[tuple[int, ...]]:
    """Returns the inode numbers that a request forgets, each with the number of lookups to drop."""
    if len(body) < 8:
        return ()
    if opcode == protocol.FORGET:
        return [(node, *struct.unpack_from("=Q", body))]
    return struct.iter_unpack("=QQ", body[8 : len(body) - (len(body) - 8) % 16])


async def _packed(layout: str, result: Awaitable[int | None]) -> bytes:
    """Awaits a result, and packs it as the body of a reply. An empty `layout` gives an empty body."""
    value = await result
    return struct.pack(layout, value) if layout else b""
