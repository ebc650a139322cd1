"""The serving process's side of supervision: what it has been given, and what it must tell the supervisor."""

import errno
import mmap
import os
import socket
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import trio

from engine.datapath.retention import last_retained
from engine.settings import retained_bytes
from lsfs.daemon import link
from lsfs.daemon.options import MountOptions
from lsfs.errors import Error
from lsfs.fuse import shared_state
from lsfs.mounts import Mount

_CATCHING_UP_POLL_SECONDS = 0.02


# A child whose layout differs from that of the first cannot take over.
LAYOUT = [shared_state.MEMORY_BYTES]


def _map(descriptor: int, memory_bytes: int) -> memoryview:
    """The first server sets the size. Only the pages that are used take memory."""
    if not os.fstat(descriptor).st_size:
        os.ftruncate(descriptor, shared_state.MEMORY_BYTES + retained_bytes(memory_bytes))
    memory = mmap.mmap(descriptor, 0)
    memory.madvise(mmap.MADV_DONTDUMP)
    return memoryview(memory)


class Supervised:
    def __init__(
        self, supervisor: link.Link, supervisor_pid: int, assignment: link.Assignment, descriptors: list[int]
    ) -> None:
        self._lock, memory_descriptor, *others = descriptors
        self.tell = supervisor.send
        self._link = supervisor
        self.assignment = assignment
        self.options = MountOptions.decoded(assignment.options)
        self.supervisor_pid: int | None = supervisor_pid
        self.standby_pid: int | None = None
        self._renewals: list[trio.Event] = []
        self._renewal_problem: str | None = None
        memory = _map(memory_descriptor, self.options.memory_bytes)
        self._for_kernel, self.retained = (
            memory[: shared_state.MEMORY_BYTES],
            memory[shared_state.MEMORY_BYTES :],
        )
        # The mount and its connection, if they exist already.
        self.attached: tuple[Mount, int] | None = None
        self.shared: shared_state.SharedState | None = None
        if assignment.mount:
            self._adopt(link.decode_mount(assignment.mount), others.pop())
        self.listeners = [socket.socket(fileno=descriptor) for descriptor in others]
        for listener in self.listeners:
            # Clients take the process that last listened for the daemon, and the supervisor may go before this one.
            listener.listen(64)

    @property
    def pool(self) -> Path:
        """Where the pool's directory is now. It may have been moved since the mount."""
        return Path(os.readlink(f"/proc/self/fd/{self._lock}"))

    def note_opened(self, read_only: bool) -> None:
        """Only a writable pool has stored the choice between diverged members."""
        options = replace(
            self.options, read_only=read_only, prefer=self.options.prefer if read_only else None
        )
        self.tell("opened", options=options.encoded())

    def _adopt(self, mount: Mount, descriptor: int) -> None:
        self.attached = (mount, descriptor)
        self.shared = shared_state.SharedState(self._for_kernel, descriptor, last_retained(self.retained))

    def register_mount(self, mount: Mount, descriptor: int) -> None:
        """Gives the supervisor a new mount, before any of its requests is read."""
        self.tell("mounted", [descriptor], mount=link.encode_mount(mount))
        self._adopt(mount, descriptor)

    @property
    def warnings(self) -> list[str]:
        if self.supervisor_pid is None:
            return [
                "the supervisor has died, so the mount has no standby; unmount and mount again to get one"
            ]
        if self.shared and not self.shared.is_complete:
            return [f"{shared_state.INCOMPLETE}, so no standby can take over; unmount and mount again"]
        return [] if self.standby_pid else ["no standby is ready, so a takeover would take longer or fail"]

    async def listen(self) -> None:
        """Follows the supervisor's messages, and returns if it dies."""
        while True:
            await trio.lowlevel.wait_readable(self._link.fileno())
            if (message := self._link.receive()) is None:
                self.supervisor_pid = self.standby_pid = None
                return self._end_renewals("the supervisor has died")
            if message.kind == "standby":
                self.standby_pid = message.fields["pid"]
            elif message.kind == "new standby":
                self._end_renewals(message.fields["error"])

    async def report_catching_up(self) -> None:
        while self.shared and not self.shared.has_served_inherited:
            await trio.sleep(_CATCHING_UP_POLL_SECONDS)
        self.tell("caught up")

    def _end_renewals(self, problem: str | None) -> None:
        self._renewal_problem = problem
        while self._renewals:
            self._renewals.pop().set()

    async def renew_standby(self) -> None:
        """Returns once a new process of the installed release stands by."""
        if self.supervisor_pid:
            self._renewals.append(renewed := trio.Event())
            self.tell("new standby")
            await renewed.wait()
        if problem := self._renewal_problem:
            raise Error(
                errno.EIO, f"the mount goes on as it was, since no new process could take over: {problem}"
            )

    def leave(self) -> NoReturn:
        """Ends this process so that the standby takes over, or raises if none would."""
        if not (self.supervisor_pid and self.standby_pid):
            raise Error(errno.EAGAIN, "the mount goes on as it was, since its standby has died")
        if self.shared and not self.shared.is_complete:
            raise Error(errno.EIO, self.warnings[0])
        self.tell("handing over")
        os._exit(0)
