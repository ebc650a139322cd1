"""Changes the options of a mount that a daemon serves."""

import contextlib
import errno

from lsfs import mounting, mounts
from lsfs.control.client import connect, greet
from lsfs.daemon.options import MountOptions
from lsfs.daemon.stop import describe_users, mount_named
from lsfs.errors import Error


def remount(pool: str | None, mount_point: str, words: str, credentials: str | None) -> None:
    """Applies the comma-separated options in `words` on top of those that the mount has.

    The daemon then syncs the pool if the mount is read-only, and otherwise makes the pool writable.
    """
    mount = mount_named(mount_point)
    if mount is None:
        raise Error(errno.EINVAL, f"{mount_point} is not the mount point of an lsfs pool")
    if pool is not None and mounts.real_path(pool) != mount.source:
        raise Error(errno.EINVAL, f"the pool on {mount.point} is {mount.source}, not {pool}")
    if mounts.is_dead(mount.point):
        raise Error(errno.ENOTCONN, f"the daemon of {mount.point} has died; mount the pool again")
    options = MountOptions(0, "ro" in mount.options, set(mount.options - {"ro", "rw"}))
    options.add(words)
    if "allow_other" in options.kernel - mount.options:
        raise Error(errno.EINVAL, "a remount cannot add allow_other; unmount and mount again")
    if not (options.read_only or greet(mount.source)):
        raise Error(errno.EROFS, f"the daemon of {mount.source} cannot be reached; unmount and mount again")
    credentials = credentials or options.credentials
    # A daemon of a release that cannot remount refuses this too, before anything has changed.
    if client := connect(mount.source):
        with contextlib.closing(client):
            client.call("require_options", syncs_to_bucket=options.syncs_to_bucket, credentials=credentials)
    try:
        mounting.change_options(mount, {*options.kernel, "ro" if options.read_only else "rw"})
    except Error as error:
        if error.errno != errno.EBUSY:
            raise
        problem = f"{mount.point} has a file that is open for writing, or open and deleted"
        raise Error(errno.EBUSY, f"{problem}; it is in use by {describe_users(mount)}") from error
    # The kernel's part comes first, since it is the one that takes privilege, and it can be undone.
    if client := connect(mount.source):
        with contextlib.closing(client):
            try:
                client.call("sync" if options.read_only else "make_writable")
            except Error:
                if not options.read_only:
                    mounting.change_options(mount, mount.options)
                raise
