"""A second socket for reaching a pool's daemon, for when the pool's directory has none.

The usual socket cannot be made on a read-only medium, and is lost if the directory is deleted. Those are the times
when an administrator most needs the daemon. This one is in the abstract namespace, which has no permissions, so each
end checks who the other is.
"""

import contextlib
import hashlib
import os
import socket
from collections.abc import Iterator
from pathlib import Path

from lsfs.control.wire import credentials_of


def _address(pool: Path) -> bytes:
    # The same path may lead to another pool in another mount namespace.
    namespace = os.readlink(b"/proc/self/ns/mnt")
    return b"\0lsfs/" + hashlib.sha256(namespace + os.fsencode(pool)).hexdigest().encode()


@contextlib.contextmanager
def listening(pool: Path) -> Iterator[socket.socket | None]:
    """Yields the listening socket, or None if the address is taken, as by the daemon of an earlier pool here."""
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            listener.bind(_address(pool))
            listener.listen(64)
        except OSError:
            yield None
        else:
            yield listener


def _file_ids(paths: list[Path]) -> set[tuple[int, int]]:
    found = set()
    for path in paths:
        with contextlib.suppress(OSError):
            status = path.stat()
            found.add((status.st_dev, status.st_ino))
    return found


def _files_held_by(pid: int, candidates: set[tuple[int, int]]) -> set[tuple[int, int]]:
    try:
        return candidates & _file_ids(list(Path(f"/proc/{pid}/fd").iterdir()))
    except PermissionError:
        # A process that holds a key shows its descriptors only to root, but its locks to everyone.
        lines = map(str.split, Path("/proc/locks").read_text().splitlines())
        locked = {
            int(line[5].rpartition(":")[2]) for line in lines if (line[1], line[4]) == ("FLOCK", str(pid))
        }
        return {(device, inode) for device, inode in candidates if inode in locked}


def _is_daemon_of(pool: Path, pid: int, uid: int) -> bool:
    """Returns whether a process belongs to a trusted user and has the pool's directory or one of its files open.

    Anyone can bind the address, and a new pool may have been made where a deleted one was. If the directory is empty
    or gone, only the user is checked.
    """
    exists = pool.exists()
    if uid not in (0, os.geteuid(), pool.stat().st_uid if exists else 0):
        return False
    entries = list(pool.iterdir()) if exists else []
    return not entries or bool(_files_held_by(pid, _file_ids([pool, *entries])))


def connect(pool: Path, timeout: float | None) -> socket.socket | None:
    """Connects to the pool's daemon, or returns None if nobody listens or the listener is not that daemon."""
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(timeout)
    with contextlib.suppress(OSError):
        connection.connect(_address(pool))
        listener = credentials_of(connection)
        if _is_daemon_of(pool, listener.pid, listener.uid):
            return connection
    connection.close()
    return None
