"""The one interface through which all disk I/O passes, and its implementation on a file or block device."""

import contextlib
import errno
import fcntl
import os
import stat
import struct
import time
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from engine.arrays import Bytes, Mask, Octets
from engine.storage import host
from engine.storage.host_reserve import HostReserve

SECTOR_BYTES = 4096
UNLIMITED_BYTES = 1 << 62

_BLKDISCARD = 0x1277
_LOCK_RETRIES, _LOCK_RETRY_SECONDS = 100, 0.05


class Device(Protocol):
    """A file or block device. Calls block, may come from any thread, and fail with OSError.

    Nothing is durable before `flush`.
    """

    path: str
    # For compiled code to do what `read` and `read_cached` do, or -1. It may be closed at any time.
    descriptor: int

    def size_bytes(self) -> int: ...

    def read(self, offset: int, length: int) -> bytes:
        """Returns a range, perhaps from the host's cache. The result is short at the end of the device."""

    def read_cached(self, offset: int, length: int) -> Bytes | None:
        """Returns a range, or None if that would mean waiting for the medium or the host cannot tell."""

    def read_direct(self, offset: int, out: Octets) -> None:
        """Fills an aligned buffer from the medium itself."""

    def write(self, offset: int, pieces: Sequence[Bytes], direct: bool = False) -> int:
        """Writes the pieces, and returns how many bytes it took.

        With `direct`, they are aligned and need not be cached.
        """

    def flush(self) -> None: ...

    def allocate(self, offset: int, length: int) -> None:
        """Claims host space for the range, without changing its content."""

    def punch(self, offset: int, length: int) -> None:
        """Gives the range back to the host. Its content is then unspecified."""

    def uncache(self, offset: int, length: int) -> None:
        """Advises the host to drop the range from its cache."""

    def host_space(self) -> tuple[int, int]:
        """Returns an id for the file system that a sparse device grows into, and the bytes free there."""

    def modified_at_ns(self) -> int:
        """Returns when the host says that the device was last written, or 0 if the host keeps no such time."""

    def is_deleted(self) -> bool:
        """Returns whether its file has been deleted, so that all it holds is gone once it is closed."""

    def grow(self, size_bytes: int) -> None: ...

    def close(self) -> None: ...


def whole_sectors(length: int) -> int:
    """Rounds a number of bytes up to a multiple of the sector."""
    return -(-length // SECTOR_BYTES) * SECTOR_BYTES


def is_host_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def write_fully(device: Device, offset: int, pieces: Sequence[Bytes], direct: bool = False) -> int:
    """Writes all of the pieces, although the device may take only a part at a time. Returns their length."""
    remaining = length = sum(map(len, pieces))
    while remaining:
        if (taken := device.write(offset, pieces, direct)) <= 0:
            raise OSError(errno.EIO, "the device takes no more")
        offset, remaining = offset + taken, remaining - taken
        if remaining:
            pieces, direct = [b"".join(pieces)[taken:]], False
    return length


def read_around_failures(
    out: Octets, read: Callable[[int, Octets], bool], may_split: Callable[[], bool]
) -> Mask:
    """Fills an aligned buffer, halving each range that fails. Returns which sectors it had to zero instead.

    `read` fills a part, given its offset in the buffer. `may_split` is asked after each failure.
    """
    sectors = out.reshape(-1, SECTOR_BYTES)
    unanswered = np.zeros(len(sectors), np.bool_)
    pending = [(0, len(sectors))]
    while pending:
        start, stop = pending.pop()
        if read(start * SECTOR_BYTES, sectors[start:stop].ravel()):
            continue
        if may_split() and stop - start > 1:
            middle = (start + stop) // 2
            pending += [(middle, stop), (start, middle)]
        else:
            sectors[start:stop], unanswered[start:stop] = 0, True
    return unanswered


def _open_locked(path: str, access: int, is_block: bool) -> int:
    # Readers share the lock. On NFS an exclusive one needs a descriptor that can write.
    lock = fcntl.LOCK_SH if access == os.O_RDONLY else fcntl.LOCK_EX
    # On a block device O_EXCL fails if the kernel has it mounted, or in an array.
    descriptor = os.open(path, access | (os.O_EXCL if is_block else 0))
    try:
        fcntl.flock(descriptor, lock | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def _open_when_free(path: str, access: int, is_block: bool) -> int:
    """Opens and locks a device, retrying for a few seconds while it is busy.

    udev locks a disk for a moment whenever it probes it, as it does at boot and after each use.
    """
    for _ in range(_LOCK_RETRIES):
        try:
            return _open_locked(path, access, is_block)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EBUSY):
                raise
        time.sleep(_LOCK_RETRY_SECONDS)
    return _open_locked(path, access, is_block)


class FileDevice:
    """A `Device` on a file or block device, which it keeps locked for as long as it is open.

    EAGAIN or EBUSY from the constructor means that someone else has held the lock for seconds.
    """

    def __init__(self, path: str, read_only: bool = False) -> None:
        self.path = path
        access = os.O_RDONLY if read_only else os.O_RDWR
        self._is_block = stat.S_ISBLK(os.stat(path).st_mode)
        self._fd = _open_when_free(path, access, self._is_block)
        try:
            self._direct_fd = os.open(path, access | os.O_DIRECT)
        except OSError:
            self._direct_fd = os.dup(self._fd)
        self.descriptor = self._fd
        self._has_nowait = hasattr(os, "RWF_NOWAIT")
        status = os.fstat(self._fd)
        self._device_number = status.st_rdev
        if not (self._is_block or read_only or status.st_size):
            host.request_overwrites_in_place(self._fd)
        self._reserve = None if self._is_block or not host.copies_on_write(self._fd) else HostReserve(path)
        # A file that its owner has allocated in full stays so, and then needs no free space on its host.
        self._is_preallocated = not self._reserve and 0 < status.st_size <= status.st_blocks * 512
        # After a failed flush the host may still cache pages that never reached the medium.
        os.posix_fadvise(self._fd, 0, 0, os.POSIX_FADV_DONTNEED)

    def fill_reserve(self) -> None:
        """On a copy-on-write host, sets room aside so that the device can be written when the host is full."""
        if self._reserve:
            self._reserve.fill()

    def size_bytes(self) -> int:
        return os.lseek(self._fd, 0, os.SEEK_END)

    def read(self, offset: int, length: int) -> bytes:
        return os.pread(self._fd, length, offset)

    def read_cached(self, offset: int, length: int) -> Bytes | None:
        if not self._has_nowait:
            return None
        data = bytearray(length)
        try:
            return data if os.preadv(self._fd, (data,), offset, os.RWF_NOWAIT) == length else None
        except BlockingIOError:
            return None
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.ENOSYS):
                raise
            self._has_nowait = False
            return None

    def read_direct(self, offset: int, out: Octets) -> None:
        if os.preadv(self._direct_fd, (out.data,), offset) != len(out):
            raise OSError(errno.EIO, "the device ends too soon")

    def write(self, offset: int, pieces: Sequence[Bytes], direct: bool = False) -> int:
        while True:
            try:
                return os.pwritev(self._direct_fd if direct else self._fd, pieces, offset)
            except OSError as error:
                if not (is_host_full(error) and self._reserve and self._reserve.release_piece()):
                    raise

    def flush(self) -> None:
        os.fdatasync(self._fd)

    def allocate(self, offset: int, length: int) -> None:
        if not (self._is_block or self._is_preallocated):
            host.fallocate(self._fd, 0, offset, length)

    def punch(self, offset: int, length: int) -> None:
        if self._is_block:
            # Discard is advice, and many devices have none.
            with contextlib.suppress(OSError):
                fcntl.ioctl(self._fd, _BLKDISCARD, struct.pack("QQ", offset, length))
        elif not self._is_preallocated:
            host.fallocate(self._fd, host.PUNCH_HOLE | host.KEEP_SIZE, offset, length)

    def uncache(self, offset: int, length: int) -> None:
        os.posix_fadvise(self._fd, offset, length, os.POSIX_FADV_DONTNEED)

    def host_space(self) -> tuple[int, int]:
        if self._is_block or self._is_preallocated:
            return -1, UNLIMITED_BYTES
        return os.fstat(self._fd).st_dev, self._host_free_bytes()

    def _host_free_bytes(self) -> int:
        space = os.fstatvfs(self._fd)
        return space.f_bavail * space.f_frsize if space.f_blocks else UNLIMITED_BYTES

    def modified_at_ns(self) -> int:
        return 0 if self._is_block else os.fstat(self._fd).st_mtime_ns

    def is_deleted(self) -> bool:
        if self._is_block:
            return host.has_unlinked_backing_file(self._device_number)
        return host.is_unlinked(self._fd)

    def grow(self, size_bytes: int) -> None:
        old_bytes = self.size_bytes()
        if old_bytes >= size_bytes:
            return
        if self._is_block:
            raise OSError(errno.ENOSPC, "enlarge the block device itself first")
        if self._is_preallocated and size_bytes - old_bytes < self._host_free_bytes():
            host.fallocate(self._fd, host.KEEP_SIZE, old_bytes, size_bytes - old_bytes)
        os.ftruncate(self._fd, size_bytes)
        self._is_preallocated &= size_bytes <= os.fstat(self._fd).st_blocks * 512

    def close(self) -> None:
        os.close(self._direct_fd)
        os.close(self._fd)
