"""A small process that makes the kernel send a file's dirty pages to the daemon. It is run by its path.

The daemon cannot do this itself: if it were killed while waiting on its own mount, it could never exit.
Each line of input is a number, then "sync", "range" or "size", a device, an inode, and a path in
hexadecimal. Each answer is that number and the file's size, or -1. Answers come in any order.
"""

import contextlib
import ctypes
import os
import signal
import sys
import threading

_WAIT_WRITE_WAIT = 7

_libc = ctypes.CDLL(None)
_libc.sync_file_range.argtypes = (ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint)


def _open(path: bytes) -> int:
    flags = os.O_NOFOLLOW | os.O_NONBLOCK
    try:
        return os.open(path, os.O_RDONLY | flags)
    except PermissionError:
        return os.open(path, os.O_WRONLY | flags)


def _answer(number: str, how: str, device: str, inode: str, path: str) -> None:
    descriptor, size = None, -1
    with contextlib.suppress(OSError):
        descriptor = _open(bytes.fromhex(path))
        status = os.fstat(descriptor)
        if (status.st_dev, status.st_ino) == (int(device), int(inode)):
            if how == "sync":
                os.fsync(descriptor)
            if how != "range" or _libc.sync_file_range(descriptor, 0, 0, _WAIT_WRITE_WAIT) == 0:
                size = status.st_size
    with contextlib.suppress(OSError):
        # Before the close, which may wait for the lock of the very request that is asking.
        os.write(1, b"%d %d\n" % (int(number), size))
        if descriptor is not None:
            os.close(descriptor)


def main() -> None:
    for stop in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(stop, signal.SIG_IGN)
    for line in sys.stdin:
        threading.Thread(target=_answer, args=line.split(), daemon=True).start()


if __name__ == "__main__":
    main()
