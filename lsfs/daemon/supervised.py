"""The serving node's side of supervision: what it has been given, and what it must tell the supervisor."""

import errno
import mmap
import os
import socket
from pathlib import Path
from typing import NoReturn

import trio

from engine.datapath.retention import last_retained
from engine.settings import retained_bytes
from lsfs.daemon import link
from lsfs.daemon.options import MountOptions
from lsfs.errors import Error
from lsfs.fuse import handover
from lsfs.mounts import Mount

_CATCHING_UP_POLL_SECONDS = 0.02


def _map(descriptor: int, size_bytes: int) -> memoryview:
    """Only the pages that are used take memory."""
    os.ftruncate(descriptor, size_bytes)
    memory = mmap.mmap(descriptor, size_bytes)
    memory.madvise(mmap.MADV_DONTDUMP)
    return memoryview(memory)


class Supervised:
    def __init__(self, supervisor: link.Link, supervisor_pid: int, orders: link.Message) -> None:
        """The first descriptor of the orders is the pool's lock, which just stays open."""
        fields, (_, shared, *others) = orders.fields, orders.descriptors
        self.tell = supervisor.send
        self._link = supervisor
        self.pool, self.point = Path(fields["pool"]), Path(fields["point"])
        self.options = MountOptions.decoded(fields["options"])
        self.takeovers: int = fields["takeovers"]
        # What became of the predecessor, if there was one.
        self.cause: str = fields["cause"]
        self.supervisor_pid: int | None = supervisor_pid
        self.standby_pid: int | None = None
        self._renewals: list[trio.Event] = []
        self._renewal_problem: str | None = None
        retained = retained_bytes(self.options.memory_bytes)
        memory = _map(shared, retained + handover.MEMORY_BYTES)
        self.retained, self._for_kernel = memory[:retained], memory[retained:]
        # The mount and its connection, if they exist already.
        self.attached: tuple[Mount, int] | None = None
        self.handover: handover.Handover | None = None
        if fields["mount"]:
            self._adopt(link.decode_mount(fields["mount"]), others.pop())
        self.listeners = [socket.socket(fileno=descriptor) for descriptor in others]
        for listener in self.listeners:
            # Clients take the process that last listened for the daemon, and the supervisor may go before this one.
            listener.listen(64)

    def _adopt(self, mount: Mount, descriptor: int) -> None:
        self.attached = (mount, descriptor)
        self.handover = handover.Handover(self._for_kernel, descriptor, last_retained(self.retained))

    def entrust(self, mount: Mount, descriptor: int) -> None:
        """Gives the supervisor a new mount, before any of its requests is read."""
        self.tell("mounted", [descriptor], mount=link.encode_mount(mount))
        self._adopt(mount, descriptor)

    @property
    def warnings(self) -> list[str]:
        if self.supervisor_pid is None:
            return [
                "the supervisor has died, so the mount has no standby; unmount and mount again to get one"
            ]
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
            elif message.kind == "renewed":
                self._end_renewals(message.fields["error"])

    async def report_catching_up(self) -> None:
        while self.handover and not self.handover.has_served_inherited:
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
            self.tell("renew")
            await renewed.wait()
        if problem := self._renewal_problem:
            raise Error(
                errno.EIO, f"the mount goes on as it was, since no new process could take over: {problem}"
            )

    def leave(self) -> NoReturn:
        """Ends this process so that the standby takes over, or raises if none would."""
        if not (self.supervisor_pid and self.standby_pid):
            raise Error(errno.EAGAIN, "the mount goes on as it was, since its standby has died")
        self.tell("handing over")
        os._exit(0)
