"""Starts a daemon, in this process or in the background, and tells whoever is waiting once it serves."""

import contextlib
import errno
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from lsfs import mounting, mounts
from lsfs.control.lock import owning
from lsfs.control.target import pool_directory
from lsfs.daemon.log import LOG_NAME, log_to_stderr
from lsfs.daemon.options import MountOptions
from lsfs.daemon.supervisor import supervise
from lsfs.errors import Error
from lsfs.service import notify_systemd

# A daemon that has started reports this byte, and its warnings separated by it. No path or message contains it.
_READY = b"\0"


def _prepare(pool: Path, point: Path, create: bool, options: MountOptions) -> None:
    """Checks both paths, unmounts a dead mount on the mount point, and with `create` makes a missing pool."""
    if pool.is_relative_to(point):
        raise Error(
            errno.EINVAL, f"the mount on {point} would hide the pool itself; choose another mount point"
        )
    missing = not pool.exists() or (pool.is_dir() and not set(os.listdir(pool)) - {"lost+found"})
    if not (create and missing):
        pool_directory(pool)
    elif options.read_only:
        raise Error(errno.ENOENT, f"there is no pool at {pool}, and --read-only does not let one be made")
    while (mount := mounts.mount_holding(point)) and mount.point == point and mounts.is_dead(point):
        mounting.detach(point, lazily=True)
    if mount and mount.point == point and mount.source != pool:
        raise Error(errno.EBUSY, f"{mount.source} is already mounted on {point}")
    if not point.is_dir() and (os.path.lexists(point) or not create):
        problem = (
            "is not a directory" if os.path.lexists(point) else "does not exist; make it, or add --create"
        )
        raise Error(errno.ENOTDIR, f"the mount point {point} {problem}")
    if create and missing:
        import trio

        from engine.keys.secret import Secret
        from lsfs.control.creation import create_on_members

        secret = Secret(bytes.fromhex(options.secret)) if options.secret else None
        trio.run(partial(create_on_members, pool, secret=secret))


def _is_attached_read_only(pool: Path) -> bool:
    from engine.errors import Refused
    from engine.pool.attachment import read_attachment

    try:
        return bool((attachment := read_attachment(pool)) and attachment.read_only)
    except Refused as error:
        raise Error(error.errno, str(error)) from error


def _run(
    pool: Path,
    point: Path,
    options: MountOptions,
    create: bool,
    ready: Callable[[list[str]], None],
    logs_to_stderr: bool,
) -> None:
    _prepare(pool, point, create, options)
    options.read_only |= _is_attached_read_only(pool)
    if options.standby:
        os.chdir("/")
        return supervise(pool, point, options, ready, logs_to_stderr)
    from lsfs.daemon.serve import serve
    from lsfs.daemon.service import Service

    os.chdir("/")
    with owning(pool):
        return serve(Service(pool, point, options, ready))


def run_in_foreground(pool: Path, point: Path, options: MountOptions, create: bool) -> None:
    """Serves the mount in this process until it ends, and tells systemd when it is ready."""
    mounting.require_fuse()
    log_to_stderr()
    _run(pool, point, options, create, lambda warnings: notify_systemd(), logs_to_stderr=True)


def run_in_background(pool: Path, point: Path, options: MountOptions, create: bool) -> list[str]:
    """Forks a daemon, and returns its warnings once the mount serves. Raises the daemon's error if it never does."""
    mounting.require_fuse()
    reader, writer = os.pipe()
    if child := os.fork():
        os.close(writer)
        with open(reader, "rb") as pipe:
            report = pipe.read()
        if not report.startswith(_READY):
            os.waitpid(child, 0)
            raise Error(
                errno.EIO, os.fsdecode(report) or f"the daemon died while starting; see {pool / LOG_NAME}"
            )
        return [os.fsdecode(warning) for warning in report.split(_READY) if warning]
    os.setsid()
    # All inherited descriptors are closed, or a caller that reads a pipe to its end would wait for the daemon.
    pipes = [os.dup2(writer, max(3, writer + 1), inheritable=False)]
    null = os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1, 2):
        os.dup2(null, descriptor)
    os.closerange(3, pipes[0])
    os.closerange(pipes[0] + 1, os.sysconf("SC_OPEN_MAX"))

    def report_once(report: bytes) -> None:
        while pipes:
            with contextlib.suppress(OSError), open(pipes.pop(), "wb") as pipe:
                pipe.write(report)

    def report_ready(warnings: list[str]) -> None:
        report_once(_READY + _READY.join(map(os.fsencode, warnings)))

    try:
        _run(pool, point, options, create, report_ready, logs_to_stderr=False)
    except BaseException as error:
        report_once(os.fsencode(str(error) or repr(error)))
        os._exit(1)
    os._exit(0)
