"""The serving process's side of supervision: what it has been given, and what it must tell the supervisor."""

import contextlib
import errno
import logging
import mmap
import os
import socket
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import trio

from engine.context import Context
from engine.datapath.retention import last_retained
from engine.settings import retained_bytes
from lsfs.daemon import link
from lsfs.daemon.options import MountOptions
from lsfs.daemon.service import Service
from lsfs.errors import Error
from lsfs.fuse import shared_state
from lsfs.mounts import Mount

log = logging.getLogger("lsfs")

_CATCHING_UP_POLL_SECONDS = 0.02


# A child whose layout differs from that of the first cannot take over.
LAYOUT = [shared_state.MEMORY_BYTES]


def _map(descriptor: int, memory_bytes: int) -> memoryview:
    """Maps the shared memory, whose size the first server sets. Only the pages that are used take memory."""
    if not os.fstat(descriptor).st_size:
        os.ftruncate(descriptor, shared_state.MEMORY_BYTES + retained_bytes(memory_bytes))
    memory = mmap.mmap(descriptor, 0)
    memory.madvise(mmap.MADV_DONTDUMP)
    return memoryview(memory)


class Supervised(Service):
    """The service of a process that a supervisor has started. `Service` describes the methods."""

    def __init__(
        self, supervisor: link.Link, supervisor_pid: int, assignment: link.Assignment, descriptors: list[int]
    ) -> None:
        options = MountOptions.decoded(assignment.options)
        super().__init__(Path(assignment.pool), Path(assignment.point), options, self._note_serving)
        self._link = supervisor
        self._lock, memory_descriptor, *self._listeners = descriptors
        self.supervisor_pid, self.takeovers = supervisor_pid, assignment.takeovers
        self.takeover_cause, self.has_synced = assignment.cause, assignment.has_synced
        self._renewals: list[trio.Event] = []
        self._renewal_problem: str | None = None
        memory = _map(memory_descriptor, options.memory_bytes)
        self._for_kernel, self.retained = (
            memory[: shared_state.MEMORY_BYTES],
            memory[shared_state.MEMORY_BYTES :],
        )
        self._attached: tuple[Mount, int] | None = None
        if assignment.mount:
            self._adopt(link.decode_mount(assignment.mount), self._listeners.pop())

    @property
    def directory(self) -> Path:
        """Where the pool's directory is now. It may have been moved since the mount."""
        return Path(os.readlink(f"/proc/self/fd/{self._lock}"))

    @property
    def warnings(self) -> list[str]:
        if self.supervisor_pid is None:
            return [
                "the supervisor has died, so the mount has no standby; unmount and mount again to get one"
            ]
        if self.shared and not self.shared.is_complete:
            return [f"{shared_state.INCOMPLETE}, so no standby can take over; unmount and mount again"]
        return [] if self.standby_pid else ["no standby is ready, so a takeover would take longer or fail"]

    def listening(self) -> contextlib.AbstractContextManager[list[socket.socket]]:
        listeners = [socket.socket(fileno=descriptor) for descriptor in self._listeners]
        for listener in listeners:
            # Clients take the process that last listened for the daemon, and the supervisor may go before this one.
            listener.listen(64)
        return contextlib.nullcontext(listeners)

    def attach(self) -> tuple[Mount, int]:
        """Returns the predecessor's mount, or a new one, which the supervisor gets before any request is read."""
        if self._attached:
            return self._attached
        mount, descriptor = super().attach()
        self._link.send("mounted", [descriptor], mount=link.encode_mount(mount))
        self._adopt(mount, descriptor)
        return mount, descriptor

    def _adopt(self, mount: Mount, descriptor: int) -> None:
        assert self.retained is not None
        self._attached = (mount, descriptor)
        self.shared = shared_state.SharedState(self._for_kernel, descriptor, last_retained(self.retained))

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._follow_supervisor)
            while self.shared and not self.shared.has_served_inherited:
                await trio.sleep(_CATCHING_UP_POLL_SECONDS)
            self._link.send("caught up")

    async def _follow_supervisor(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._link.fileno())
            if (message := self._link.receive()) is None:
                self.supervisor_pid = self.standby_pid = None
                log.error("%s", self.warnings[0])
                return self._end_renewals("the supervisor has died")
            if message.kind == "standby":
                self.standby_pid = message.fields["pid"]
            elif message.kind == "new standby":
                self._end_renewals(message.fields["error"])

    def note_opened(self, context: Context) -> None:
        read_only, master_key = context.health.opened_read_only, context.cipher.master_key
        # Only a writable pool has stored the choice between diverged members.
        options = replace(
            self.options, read_only=read_only, prefer=self.options.prefer if read_only else None
        )
        if master_key:
            options = replace(options, secret=master_key.hex(), is_master_key=True)
        self._link.send("opened", options=options.encoded())

    def _note_serving(self, warnings: list[str]) -> None:
        self._link.send("serving", warnings=warnings)

    def note_stopping(self) -> None:
        self._link.send("stopping")

    def note_closing(self, has_synced: bool) -> None:
        self._link.send("closing", has_synced=has_synced)

    async def renew_standby(self) -> None:
        if self.supervisor_pid:
            self._renewals.append(renewed := trio.Event())
            self._link.send("new standby")
            await renewed.wait()
        if problem := self._renewal_problem:
            raise Error(
                errno.EIO, f"the mount goes on as it was, since no new process could take over: {problem}"
            )

    def _end_renewals(self, problem: str | None) -> None:
        self._renewal_problem = problem
        while self._renewals:
            self._renewals.pop().set()

    def leave(self) -> NoReturn:
        if self.warnings:
            raise Error(errno.EAGAIN, f"the mount goes on as it was: {self.warnings[0]}")
        log.info("handing over")
        self._link.send("handing over")
        os._exit(0)
