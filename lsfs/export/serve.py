"""Runs an export from its start until a signal stops it, nbdkit fails or the mount goes away."""

import contextlib
import errno
import os
import select
import socket
from collections.abc import Callable, Iterator, Sequence

from lsfs import mounts
from lsfs.errors import Error
from lsfs.export.nbdkit import Nbdkit
from lsfs.service import catch_stop_signals, notify_systemd
from lsfs.text import describe_exit


def serve(
    path: str,
    listening: contextlib.AbstractContextManager[list[socket.socket]],
    options: Sequence[str],
    announce: Callable[[], None],
) -> None:
    """Serves a directory with these options of nbdkit, and calls `announce` once clients are accepted.

    It returns after a stop signal, and raises an error if the export ends for any other reason.
    """
    with (
        _open_directory(path) as (directory, device),
        catch_stop_signals() as stop_fd,
        listening as listeners,
    ):
        nbdkit = Nbdkit(directory, listeners, options)
        try:
            stopped = _supervise(nbdkit, stop_fd, path, device, announce)
        finally:
            code = nbdkit.stop()
    if not stopped:
        raise Error(errno.EIO, f"nbdkit {describe_exit(code)}, so {path} is not exported")


def _supervise(nbdkit: Nbdkit, stop_fd: int, path: str, device: int, announce: Callable[[], None]) -> bool:
    """Waits, and returns True at a stop signal or False if nbdkit has exited."""
    awaited = [stop_fd, nbdkit.exit_fd, nbdkit.ready_fd]
    # The kernel flags this file whenever a mount comes or goes.
    with open("/proc/self/mountinfo", "rb") as mount_table:
        # The open directory would never lead into a later mount, so an export without its mount is useless.
        while _is_mounted(device):
            readable, _, _ = select.select(awaited, [], [mount_table])
            if stop_fd in readable or nbdkit.exit_fd in readable:
                return stop_fd in readable
            if nbdkit.ready_fd in readable:
                awaited.remove(nbdkit.ready_fd)
                if os.read(nbdkit.ready_fd, 64):
                    announce()
                    notify_systemd()
    raise Error(errno.ENOTCONN, f"{path} has been unmounted, so it is no longer exported")


def _is_mounted(device: int) -> bool:
    return any(
        mount.device == device and mount.kind == mounts.FILE_SYSTEM_TYPE for mount in mounts.all_mounts()
    )


@contextlib.contextmanager
def _open_directory(path: str) -> Iterator[tuple[int, int]]:
    """Yields a descriptor of a directory in a mount, and the mount's device number."""
    real = mounts.real_path(path)
    try:
        directory = os.open(real, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        advice = "; name the directory that holds the LUN" if error.errno == errno.ENOTDIR else ""
        raise Error(error.errno, f"cannot export {path}: {error.strerror}{advice}") from error
    try:
        device = os.fstat(directory).st_dev
        if not _is_mounted(device):
            raise Error(errno.EINVAL, f"{path} is not in an lsfs mount; mount the pool, and export the mount")
        yield directory, device
    finally:
        os.close(directory)
