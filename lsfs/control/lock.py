"""One process at a time has a pool open, or several that only read. This takes that right, or says who has it."""

import contextlib
import errno
import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path

from lsfs import mounts
from lsfs.control.client import greet
from lsfs.control.target import pool_directory
from lsfs.errors import Error

# Long enough for a short command, or a daemon that has just been killed, to get out of the way.
_PATIENCE_SECONDS = 5


def _lock_holder(directory: int) -> str:
    status = os.fstat(directory)
    for fields in map(str.split, Path("/proc/locks").read_text().splitlines()):
        if fields[1] == "FLOCK" and fields[5].endswith(f":{status.st_ino}"):
            return mounts.describe_process(int(fields[4]))
    return "another process"


@contextlib.contextmanager
def owning(pool: Path, shared: bool = False) -> Iterator[int]:
    """Yields the descriptor that holds the lock. It waits for a daemon that is closing, however long that takes."""
    directory = os.open(pool_directory(pool), os.O_RDONLY | os.O_DIRECTORY)
    try:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(directory, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
                break
            daemon, expired = greet(pool), time.monotonic() > deadline
            if daemon and daemon["state"] != "serving":
                deadline = time.monotonic() + _PATIENCE_SECONDS
            elif daemon and (expired or mounts.mounts_of(pool)):
                where = f"on {daemon['mount_point']} by process {daemon['pid']}"
                raise Error(errno.EBUSY, f"{pool} is mounted {where}; unmount it first")
            elif expired:
                raise Error(errno.EBUSY, f"{pool} is in use by {_lock_holder(directory)}; wait for it to end")
            time.sleep(0.05)
        yield directory
    finally:
        os.close(directory)
