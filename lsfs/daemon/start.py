"""Starts a daemon, in this process or in the background, and tells whoever is waiting once it serves."""

import contextlib
import errno
import os
import socket
import sys
from collections.abc import Callable
from pathlib import Path

from lsfs import mounts
from lsfs.control.target import pool_directory
from lsfs.daemon.log import LOG_NAME, log_to_stderr
from lsfs.daemon.options import MountOptions
from lsfs.errors import Error

_READY = b"\0"


def _prepare(pool: Path, point: Path, create: bool) -> None:
    """Refuses before anything is touched. Then clears a dead mount, and makes what `create` asks for."""
    mounts.require_fuse()
    if pool.is_relative_to(point):
        raise Error(
            errno.EINVAL, f"the mount on {point} would hide the pool itself; choose another mount point"
        )
    missing = not pool.exists() or (pool.is_dir() and not set(os.listdir(pool)) - {"lost+found"})
    if not (create and missing):
        pool_directory(pool)
    while (mount := mounts.mount_holding(point)) and mount.point == point and mounts.is_dead(point):
        mounts.detach(point, lazily=True)
    if mount and mount.point == point and mount.source != pool:
        raise Error(errno.EBUSY, f"{mount.source} is already mounted on {point}")
    if not point.is_dir() and (os.path.lexists(point) or not create):
        problem = (
            "is not a directory" if os.path.lexists(point) else "does not exist; make it, or add --create"
        )
        raise Error(errno.ENOTDIR, f"the mount point {point} {problem}")
    if create and missing:
        import trio

        from lsfs.control.ownership import initialise

        trio.run(initialise, pool, None, [], 0, "zstd", False)


def _notify_systemd() -> None:
    if address := os.environ.pop("NOTIFY_SOCKET", None):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifier:
            notifier.sendto(b"READY=1", "\0" + address[1:] if address.startswith("@") else address)


def _run(pool: Path, point: Path, options: MountOptions, create: bool, ready: Callable[[], None]) -> None:
    # numpy would start a thread for each core, for linear algebra that is never used.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _prepare(pool, point, create)
    from lsfs.daemon.serve import serve

    os.chdir("/")
    serve(pool, point, options, ready)


def run_in_foreground(pool: Path, point: Path, options: MountOptions, create: bool) -> None:
    log_to_stderr()
    _run(pool, point, options, create, _notify_systemd)


def run_in_background(pool: Path, point: Path, options: MountOptions, create: bool) -> None:
    """Returns once the mount serves. Raises the daemon's error if it never does."""
    reader, writer = os.pipe()
    sys.stdout.flush()
    if child := os.fork():
        os.close(writer)
        with open(reader, "rb") as pipe:
            report = pipe.read()
        if report != _READY:
            os.waitpid(child, 0)
            raise Error(
                errno.EIO, os.fsdecode(report) or f"the daemon died while starting; see {pool / LOG_NAME}"
            )
        return
    os.setsid()
    # Whoever waits for the end of our output, or of any other pipe of theirs, must not wait for the daemon.
    pipes = [os.dup2(writer, max(3, writer + 1), inheritable=False)]
    null = os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1, 2):
        os.dup2(null, descriptor)
    os.closerange(3, pipes[0])
    os.closerange(pipes[0] + 1, os.sysconf("SC_OPEN_MAX"))

    def report_once(report: bytes = _READY) -> None:
        while pipes:
            with contextlib.suppress(OSError), open(pipes.pop(), "wb") as pipe:
                pipe.write(report)

    try:
        _run(pool, point, options, create, report_once)
    except BaseException as error:
        report_once(os.fsencode(str(error) or repr(error)))
        os._exit(1)
    os._exit(0)
