"""Has a mount's daemon hand over to a new process, and waits until that one serves."""

import contextlib
import errno
from pathlib import Path
from typing import TYPE_CHECKING

from lsfs.control.client import connect
from lsfs.daemon.log import LOG_NAME
from lsfs.errors import Error

if TYPE_CHECKING:
    from lsfs.control.replies import Status


def _status(pool: Path) -> "Status | None":
    """Returns the daemon's status, or None if there is no daemon. During a takeover it waits for the successor."""
    while client := connect(pool):
        with contextlib.closing(client):
            try:
                return client.call("status")
            except Error as error:
                if error.errno not in (errno.ECONNRESET, errno.EAGAIN):
                    raise
    return None


def restart_daemon(pool: Path) -> "Status":
    """Has the daemon hand over, and returns the status that the new process gives."""
    before, client = _status(pool), connect(pool)
    if not (before and client):
        raise Error(errno.EINVAL, f"{pool} is not mounted")
    with contextlib.closing(client):
        try:
            client.call("restart")
        except Error as error:
            # The old process ends without a reply.
            if error.errno != errno.ECONNRESET:
                raise
    if not (after := _status(pool)):
        raise Error(
            errno.EIO, f"no new process could take over, and the mount has ended; see {pool / LOG_NAME}"
        )
    if after["takeovers"] != before["takeovers"] + 1:
        raise Error(
            errno.EIO, f"the new process failed, and another has taken its place; see {pool / LOG_NAME}"
        )
    return after
