"""A small process that makes the kernel send a file's dirty pages to the daemon. It is run by its path.

The daemon cannot do this itself: if it were killed while waiting on its own mount, it could never exit.
Each line of input is "sync" or "range", and a path in hexadecimal. Each answer is the
file's inode number and size, or two zeros.
"""

import ctypes
import os
import signal
import sys

_WAIT_WRITE_WAIT = 7


def _open(path: bytes) -> int:
    flags = os.O_NOFOLLOW | os.O_NONBLOCK
    try:
        return os.open(path, os.O_RDONLY | flags)
    except PermissionError:
        return os.open(path, os.O_WRONLY | flags)


def main() -> None:
    for stop in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(stop, signal.SIG_IGN)
    libc = ctypes.CDLL(None)
    libc.sync_file_range.argtypes = (ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint)
    for line in sys.stdin:
        how, path = line.split()
        descriptor, answer = None, (0, 0)
        try:
            descriptor = _open(bytes.fromhex(path))
            if how == "sync":
                os.fsync(descriptor)
            if how == "sync" or libc.sync_file_range(descriptor, 0, 0, _WAIT_WRITE_WAIT) == 0:
                status = os.fstat(descriptor)
                answer = (status.st_ino, status.st_size)
        except OSError:
            pass
        try:
            # Before the close, which may wait for the lock of the very request that is asking.
            os.write(1, b"%d %d\n" % answer)
            if descriptor is not None:
                os.close(descriptor)
        except OSError:
            continue


if __name__ == "__main__":
    main()
