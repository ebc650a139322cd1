"""A LUN as a blocking binary file, which any thread may use."""

import errno
import io
import operator
import os
from functools import partial
from typing import TYPE_CHECKING

from engine.volumes.open_lun import OpenLun
from lsfs.control.embedded import EmbeddedPool
from lsfs.errors import Error

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

_READ_PIECE_BYTES = 4 << 20


def _non_negative(value: int, what: str) -> int:
    if operator.index(value) < 0:
        raise Error(errno.EINVAL, f"{what} cannot be negative")
    return operator.index(value)


class Lun(io.RawIOBase):
    """A LUN or snapshot as an unbuffered binary file. Get one from `Pool.open`.

    Writes are never short, and reads are short only at the end of the file.
    """

    def __init__(
        self, embedded: EmbeddedPool, lun: OpenLun, name: str, readable: bool, writable: bool
    ) -> None:
        self._embedded, self._lun = embedded, lun
        self._readable, self._writable = readable, writable
        self._position = 0
        self.name = name

    def _require(self, allowed: bool = True, action: str = "") -> None:
        if self.closed:
            raise ValueError("I/O operation on a closed LUN")
        if not allowed:
            raise io.UnsupportedOperation(f"{self.name} is not open for {action}")

    def readable(self) -> bool:
        return self._readable

    def writable(self) -> bool:
        return self._writable

    def seekable(self) -> bool:
        return True

    @property
    def size(self) -> int:
        return self._lun.inode.size

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        """Moves the position and returns it. `whence` may also be `os.SEEK_DATA` or `os.SEEK_HOLE`."""
        self._require()
        if whence in (os.SEEK_DATA, os.SEEK_HOLE):
            self._position = self._embedded.call(
                partial(self._search, _non_negative(offset, "an offset"), whence)
            )
        elif whence in (os.SEEK_SET, os.SEEK_CUR, os.SEEK_END):
            self._position = _non_negative((0, self._position, self.size)[whence] + offset, "a position")
        else:
            raise ValueError(f"{whence} is not a value for whence")
        return self._position

    async def _search(self, offset: int, whence: int) -> int:
        if (found := await self._lun.seek(offset, whence)) is None:
            raise Error(errno.ENXIO, "there is no more data")
        return found

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        self._require(self._readable, "reading")
        view, done = memoryview(buffer).cast("B"), 0
        while done < len(view):
            length = min(len(view) - done, _READ_PIECE_BYTES)
            data = self._embedded.call(partial(self._lun.read, self._position + done, length))
            if not data:
                break
            view[done : done + len(data)] = data
            done += len(data)
        self._position += done
        return done

    def read(self, size: int | None = -1, /) -> bytes:
        remaining = max(0, self.size - self._position)
        buffer = bytearray(remaining if size is None or size < 0 else min(size, remaining))
        return bytes(memoryview(buffer)[: self.readinto(buffer)])

    def readall(self) -> bytes:
        return self.read()

    def write(self, data: "ReadableBuffer", /) -> int:
        self._require(self._writable, "writing")
        view = memoryview(data)
        view = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
        self._embedded.call(partial(self._lun.write, self._position, view))
        self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None, /) -> int:
        self._require(self._writable, "writing")
        size = self._position if size is None else _non_negative(size, "a size")
        self._embedded.call(partial(self._lun.resize, size))
        return size

    def discard(self, offset: int, length: int) -> None:
        """Makes a range read as zeros, and frees its space. The size of the LUN does not change."""
        self._require(self._writable, "writing")
        offset, length = _non_negative(offset, "an offset"), _non_negative(length, "a length")
        self._embedded.call(partial(self._lun.discard, offset, length))

    def sync(self) -> None:
        """Returns once all that was written would survive power loss."""
        self._require()
        self._embedded.call(self._lun.sync)

    def close(self) -> None:
        """Closes the LUN. Its writes then survive the death of this process, but power loss only after `sync`."""
        if not self.closed:
            super().close()
            if not self._embedded.closed:
                self._embedded.call(self._release)

    async def _release(self) -> None:
        self._lun.close()
        if self._writable:
            await self._lun.sync(durable=False)

    def __del__(self) -> None:
        # Python's garbage collector may run this on the pool's own thread, which must not wait for itself.
        if not self.closed:
            super().close()
            self._embedded.call_soon(self._release)
