"""Unmounts a pool and waits until its daemon has closed it, or reports who is keeping it open."""

import contextlib
import errno
import os
import time
from pathlib import Path

from lsfs import mounting, mounts
from lsfs.control.client import connect, greet
from lsfs.errors import Error

# How long a busy unmount is retried. A loop device closes its file only a moment after it is detached.
_BUSY_SECONDS = 1
# How long the daemon may go on serving after the unmount. A sandbox that is starting briefly copies every mount.
_HELD_SECONDS = 5
_EXIT_SECONDS = 10
_USERS_SHOWN = 8


def mount_named(path: str) -> mounts.Mount | None:
    """Returns the lsfs mount for a path that is its mount point or its pool's directory, or None if there is none."""
    point = mounts.real_path(path)
    mount = mounts.mount_holding(point)
    return mount if mount and mount.point == point else next(iter(mounts.mounts_of(point)), None)


def describe_users(mount: mounts.Mount) -> str:
    """Returns, for a message, the first few processes, mounts and loop devices that keep a mount busy."""
    return ", ".join(mounts.users_of(mount)[:_USERS_SHOWN]) or "a process that you may not see"


def unmount(path: str) -> mounts.Mount | None:
    """Unmounts the pool, and waits until its daemon has closed it and exited.

    If another mount of the pool in this namespace keeps the daemon serving, it returns that mount without waiting.
    """
    mount = mount_named(path)
    if mount is None:
        raise _still_held(mounts.real_path(path)) or Error(
            errno.EINVAL, f"{path} is not the mount point of an lsfs pool"
        )
    if mounts.is_dead(mount.point):
        mounting.detach(mount.point, lazily=True)
        return None
    daemon, client = greet(mount.source), connect(mount.source)
    if not (daemon and client):
        _detach(mount)
        return None
    with contextlib.closing(client):
        client.send("await_close")
        _detach(mount)
        if others := mounts.mounts_like(mount):
            return others[0]
        deadline = time.monotonic() + _HELD_SECONDS
        while _serving_process(mount.source) == daemon["pid"]:
            if time.monotonic() > deadline and (error := _still_held(mount.source)):
                raise error
            time.sleep(0.05)
        try:
            client.result()
        finally:
            for pid in filter(None, (daemon["pid"], daemon.get("supervisor_pid"))):
                _await_exit(pid)
    return None


def _detach(mount: mounts.Mount) -> None:
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            return mounting.detach(mount.point)
        except Error as error:
            if error.errno != errno.EBUSY:
                raise
            if time.monotonic() > deadline:
                message = f"{mount.point} is in use by {describe_users(mount)}; stop or detach that first"
                raise Error(errno.EBUSY, message) from error
        time.sleep(0.1)


def _serving_process(pool: Path) -> int | None:
    with contextlib.suppress(Error):
        if (daemon := greet(pool)) and daemon["state"] == "serving":
            return daemon["pid"]
    return None


def _still_held(path: Path) -> Error | None:
    """Returns an error that explains why a daemon still serves a pool that is not mounted here, or None if none does.

    `path` is the pool's directory or its former mount point.
    """
    elsewhere = [mount for mount in mounts.foreign_mounts() if mount.kind == mounts.FILE_SYSTEM_TYPE]
    pool = next((mount.source for mount in elsewhere if mount.point == path), path)
    if (pid := _serving_process(pool)) is None:
        return None
    if places := [mount.describe() for mount in elsewhere if mount.source == pool]:
        holder = f"still mounted on {', '.join(places[:_USERS_SHOWN])}"
    else:
        holder = (
            "still held by a file that was open at a lazy unmount, or by a namespace that you may not see"
        )
    advice = f"its daemon closes it once that ends, or on 'kill {pid}'"
    return Error(errno.EBUSY, f"{pool} is unmounted here, but {holder}; {advice}")


def _await_exit(pid: int) -> None:
    """Waits a limited time for a process to exit. It polls /proc, since some Pythons and kernels have no pidfd."""
    deadline = time.monotonic() + _EXIT_SECONDS
    with contextlib.suppress(OSError):
        while time.monotonic() < deadline:
            state = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[0]
            # The files of a process stay open until its last thread has gone.
            if state == b"Z" and len(os.listdir(f"/proc/{pid}/task")) == 1:
                return
            time.sleep(0.005)
