"""What a daemon is to serve, and where its sockets and its mount come from.

`Service` is a daemon on its own. `lsfs.daemon.supervised` extends it for one that a supervisor has started.
"""

import contextlib
import errno
import socket
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from engine.context import Context
from lsfs import mounting
from lsfs.control.listening import listening
from lsfs.daemon.options import MountOptions
from lsfs.errors import Error
from lsfs.fuse.shared_state import SharedState
from lsfs.mounts import Mount

_NO_STANDBY = "the mount has no standby; unmount it, and mount it with '-o standby'"


class Service:
    def __init__(
        self, directory: Path, point: Path, options: MountOptions, ready: Callable[[list[str]], None]
    ) -> None:
        """`ready` is called with the warnings for the user once the mount answers requests."""
        self._directory = directory
        self.point, self.options, self.ready = point, options, ready
        self.supervisor_pid: int | None = None
        self.standby_pid: int | None = None
        self.takeovers = 0
        # What became of the predecessor, if this process takes over from one.
        self.takeover_cause: str | None = None
        # Whether a predecessor that was stopping has already fetched the kernel's dirty pages.
        self.has_synced = False
        # The memory that a successor would find: the engine's part, and that for the kernel's connection.
        self.retained: memoryview | None = None
        self.shared: SharedState | None = None

    @property
    def directory(self) -> Path:
        return self._directory

    @property
    def warnings(self) -> list[str]:
        return []

    def listening(self) -> contextlib.AbstractContextManager[list[socket.socket]]:
        return listening(self.directory)

    def attach(self) -> tuple[Mount, int]:
        """Returns the mount, and the descriptor of /dev/fuse on which its requests arrive."""
        words = [*sorted(self.options.kernel), "ro" if self.options.read_only else "rw"]
        return mounting.attach(self.directory, self.point, words)

    async def run(self) -> None:
        """Runs in the background once the mount answers requests."""

    def note_opened(self, context: Context) -> None:
        """Is called whenever the pool has been opened."""

    def note_stopping(self) -> None:
        """Is called when a signal has asked for the end of the mount."""

    def note_closing(self, has_synced: bool) -> None:
        """Is called once the mount is certain to end."""

    async def renew_standby(self) -> None:
        """Returns once a new process of the installed release stands by."""
        raise Error(errno.EINVAL, _NO_STANDBY)

    def leave(self) -> NoReturn:
        """Ends this process so that the standby takes over, or raises if none would."""
        raise Error(errno.EINVAL, _NO_STANDBY)
