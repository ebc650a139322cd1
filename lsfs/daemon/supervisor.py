"""Keeps a mount alive while the processes that serve it come and go.

The supervisor holds what must outlive them: the pool's lock, the control sockets, the shared memory and the
connection to the kernel. One child serves, and another stands by with nothing but its code loaded. That one gets the
descriptors only once its predecessor has been reaped. So two never write at once, and a standby cannot keep a
connection alive that nobody will serve. Once it runs, the supervisor imports nothing, since an upgrade may have
replaced the files.
"""

import contextlib
import errno
import logging
import os
import select
import signal
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from lsfs.control.listening import listening
from lsfs.control.lock import owning
from lsfs.daemon import link
from lsfs.daemon.child import Child
from lsfs.daemon.log import LOG_NAME, log_once_to_pool
from lsfs.daemon.options import MountOptions
from lsfs.daemon.standbys import Standbys
from lsfs.daemon.takeover_policy import RETRY_SECONDS, Deaths
from lsfs.errors import Error
from lsfs.service import STOP_SIGNALS, catch_stop_signals

_INCOMPATIBLE = "the installed release cannot take over from this one; unmount and mount again"


def supervise(
    pool: Path, point: Path, options: MountOptions, ready: Callable[[list[str]], None], logs_to_stderr: bool
) -> None:
    """Locks the pool, and has children serve it until the mount ends. `ready` gets the warnings for the user."""
    with owning(pool) as lock, listening(pool) as listeners, catch_stop_signals() as signals:
        descriptors = [lock, os.memfd_create("lsfs"), *(listener.fileno() for listener in listeners)]
        assignment = link.Assignment(str(pool), str(point), options.encoded(), logs_to_stderr)
        with contextlib.closing(_Supervisor(pool, assignment, descriptors, ready)) as supervisor:
            supervisor.run(signals)


class _Supervisor:
    def __init__(
        self,
        pool: Path,
        assignment: link.Assignment,
        descriptors: list[int],
        ready: Callable[[list[str]], None],
    ) -> None:
        self._pool, self._assignment, self._descriptors = pool, assignment, descriptors
        self._ready: Callable[[list[str]], None] | None = ready
        self._server, self._standbys, self._deaths = Child(pool), Standbys(pool), Deaths()
        # What the first server has reported, once it has.
        self._layout: object = None
        self._warnings: list[str] | None = None
        self._stop_signal = 0
        self._is_over = False
        # What the present server has announced.
        self._awaits_new_standby = self._is_handing_over = self._is_closing = self._awaits_device = False

    def close(self) -> None:
        """Ends the children. After a bug in the supervisor, a healthy server is left to serve on."""
        for child in self._standbys.children():
            child.end()
        if self._is_over:
            self._server.end()

    def run(self, signals: int) -> None:
        while not self._is_over:
            # A standby that loaded during a takeover would take a core from it.
            is_taking_over = self._warnings is not None and not self._server.is_serving
            wait_seconds = None if self._stop_signal or is_taking_over else self._standbys.tend()
            if not self._standbys.children():
                self._answer_request_for_standby("none can be started")
            sources: list[int | Child] = [signals, self._server, *self._standbys.children()]
            readable, _, _ = select.select(sources, [], [], wait_seconds)
            if signals in readable:
                self._stop(os.read(signals, 1)[0])
            elif readable and isinstance(child := readable[0], Child):
                self._receive(child)
            self._announce_standby()
            self._report_if_ready()

    def _announce_standby(self) -> None:
        if self._server.is_ready and self._server.known_standby != self._standbys.ready_pid:
            self._server.known_standby = self._standbys.ready_pid
            self._server.link.send("standby", pid=self._server.known_standby)

    def _report_if_ready(self) -> None:
        if (
            self._ready
            and self._warnings is not None
            and (self._standbys.ready_pid or self._standbys.failures)
        ):
            if not self._standbys.ready_pid:
                self._warnings.append(f"no standby could be started; see {self._pool / LOG_NAME}")
            self._ready(self._warnings)
            self._ready = None

    def _stop(self, number: int) -> None:
        self._stop_signal = number
        self._answer_request_for_standby("the mount is stopping")
        if self._server.is_serving:
            self._server.send_signal(number)

    def _fail(self, error: Error) -> NoReturn:
        self._is_over = True
        raise error

    def _receive(self, child: Child) -> None:
        if (message := child.link.receive()) is None:
            return self._reap(child)
        if message.kind != "standing by":
            return self._receive_from_server(message)
        self._layout = self._layout or message.fields["layout"]
        if (message.fields["version"], message.fields["layout"]) != (link.VERSION, self._layout):
            child.problem = _INCOMPATIBLE
            return self._reap(child)
        child.is_ready = True
        if child is self._server:
            return self._assign()
        self._standbys.failures = 0
        return self._answer_request_for_standby(None)

    def _receive_from_server(self, message: link.Message) -> None:
        assignment, fields = self._assignment, message.fields
        match message.kind:
            case "mounted":
                assignment.mount = fields["mount"]
                self._descriptors += message.descriptors
            case "opened":
                assignment.options = fields["options"]
            case "serving":
                self._server.is_serving, self._warnings = True, fields["warnings"]
                if self._stop_signal:
                    self._stop(self._stop_signal)
            case "caught up":
                self._deaths.note_caught_up()
            case "new standby":
                self._awaits_new_standby = True
                if self._stop_signal:
                    self._answer_request_for_standby("the mount is stopping")
                else:
                    self._standbys.renew()
            case "handing over":
                self._is_handing_over = True
            case "stopping":
                self._stop_signal = self._stop_signal or signal.SIGTERM
            case "closing":
                self._is_closing = True
                assignment.has_synced |= fields["has_synced"]
            case "ended" if not fields["error"]:
                self._is_over = True
            case "ended":
                if self._is_closing or self._warnings is None:
                    self._fail(Error(*fields["error"]))
                # A failure while the mount is still wanted counts as a death.
                self._server.problem, self._awaits_device = fields["error"][1], fields["awaits_device"]

    def _answer_request_for_standby(self, problem: str | None) -> None:
        if self._awaits_new_standby:
            self._awaits_new_standby = False
            self._announce_standby()
            self._server.link.send("new standby", error=problem)

    def _reap(self, child: Child) -> None:
        killed_by, how = -child.end(), child.describe_end()
        if killed_by in STOP_SIGNALS:
            self._stop(killed_by)
        if child is self._server:
            self._replace_server(
                how, was_killed=not child.problem and killed_by in (signal.SIGKILL, *STOP_SIGNALS)
            )
        else:
            self._standbys.note_end(child, how)
            if not child.is_ready:
                self._answer_request_for_standby(how)

    def _replace_server(self, how: str, was_killed: bool) -> None:
        if self._warnings is None:
            self._fail(
                Error(errno.EIO, f"the daemon died while starting: {how}; see {self._pool / LOG_NAME}")
            )
        if self._is_handing_over:
            how = f"process {self._server.pid} {link.HANDED_OVER}"
        elif self._awaits_device and self._stop_signal:
            self._give_up("it was told to stop while it waited for a device", how)
        elif self._awaits_device:
            # A server that lived would wait too, for however long it takes.
            time.sleep(RETRY_SECONDS)
        else:
            self._count_death(how, was_killed)
        self._assignment.cause = how
        self._assignment.takeovers += not self._awaits_device
        has_failed = not (self._is_handing_over or was_killed or self._awaits_device)
        self._server = self._standbys.take(prefers_fallback=has_failed) or self._start_server()
        self._awaits_new_standby = self._is_handing_over = self._is_closing = self._awaits_device = False
        if self._server.is_ready:
            self._assign()

    def _start_server(self) -> Child:
        while True:
            try:
                return Child(self._pool)
            except OSError as error:
                self._count_death(f"no process can be started: {error.strerror}", was_killed=True)
                time.sleep(RETRY_SECONDS)

    def _count_death(self, how: str, was_killed: bool) -> None:
        if reason := self._deaths.note_death(time.monotonic(), was_killed):
            self._give_up(reason, how)

    def _give_up(self, reason: str, how: str) -> NoReturn:
        ending = f"ending the mount, since {reason}; writes that were not synced may be lost; {how}"
        log_once_to_pool(self._pool, logging.CRITICAL, ending)
        self._fail(Error(errno.EIO, ending))

    def _assign(self) -> None:
        self._server.link.send("serve", self._descriptors, **vars(self._assignment))
