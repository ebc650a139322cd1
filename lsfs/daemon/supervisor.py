"""Keeps a mount alive while the processes that serve it come and go. It never loads the engine.

The supervisor holds what must outlive a *node*: the pool's lock, the control sockets, the shared memory and the
connection to the kernel. One node serves, and another stands by with nothing but its code loaded. That one gets the
descriptors only once its predecessor has been reaped. So two never write at once, and a standby cannot keep a
connection alive that nobody will serve.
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

from lsfs.control.listening import listening
from lsfs.control.lock import owning
from lsfs.daemon import link
from lsfs.daemon.child import Child
from lsfs.daemon.log import LOG_NAME, log_once_to_pool
from lsfs.daemon.options import MountOptions
from lsfs.daemon.takeover_policy import Deaths, standby_delay_seconds
from lsfs.errors import Error
from lsfs.service import STOP_SIGNALS, catch_stop_signals


def supervise(
    pool: Path, point: Path, options: MountOptions, ready: Callable[[list[str]], None], logs_to_stderr: bool
) -> None:
    """Does what `lsfs.daemon.serve.serve` does, through nodes."""
    with owning(pool) as lock, listening(pool) as listeners, catch_stop_signals() as signals:
        descriptors = [lock, os.memfd_create("lsfs"), *(listener.fileno() for listener in listeners)]
        orders = {"pool": str(pool), "point": str(point), "logs_to_stderr": logs_to_stderr}
        with contextlib.closing(_Supervisor(pool, options, orders, descriptors, ready)) as supervisor:
            supervisor.run(signals)


class _Supervisor:
    def __init__(
        self,
        pool: Path,
        options: MountOptions,
        orders: dict[str, object],
        descriptors: list[int],
        ready: Callable[[list[str]], None],
    ) -> None:
        self._pool, self._options, self._orders, self._descriptors = pool, options, orders, descriptors
        self._ready: Callable[[list[str]], None] | None = ready
        self._server = Child(pool)
        self._standby: Child | None = None
        # The standby from before a restart. It stays until the new release has shown that it can serve.
        self._fallback: Child | None = None
        self._standby_failures, self._standby_due = 0, 0.0
        self._deaths, self._takeovers, self._cause = Deaths(), 0, ""
        # What the first node has reported, once it has.
        self._mount: object = None
        self._device: list[int] = []
        self._warnings: list[str] | None = None
        self._stop_signal = 0
        # What the present server has announced.
        self._is_renewing = self._is_handing_over = self._is_closing = False
        self._is_over = False

    def _children(self) -> list[Child]:
        return [child for child in (self._server, self._standby, self._fallback) if child]

    def close(self) -> None:
        for child in self._children():
            child.end()
        for descriptor in self._device:
            os.close(descriptor)

    def run(self, signals: int) -> None:
        while not self._is_over:
            wait_seconds = self._keep_a_standby()
            sources: list[int | Child] = [signals, *self._children()]
            readable, _, _ = select.select(sources, [], [], wait_seconds)
            if signals in readable:
                self._stop(os.read(signals, 1)[0])
            elif readable and isinstance(child := readable[0], Child):
                self._hear(child, child.link.receive())
            if self._ready and self._warnings is not None and (self._standby_pid() or self._standby_failures):
                self._ready(
                    self._warnings + ["no standby could be started; see the log"] * (not self._standby_pid())
                )
                self._ready = None

    def _keep_a_standby(self) -> float | None:
        """Starts a standby if one is due. Returns how long it is until the next, if one is missing."""
        if not (self._standby or self._stop_signal) and time.monotonic() >= self._standby_due:
            try:
                self._standby = Child(self._pool)
            except OSError as error:
                self._lose_standby(f"no process can be started: {error.strerror}", was_ready=False)
        return None if self._standby or self._stop_signal else max(0, self._standby_due - time.monotonic())

    def _standby_pid(self) -> int | None:
        return next(
            (child.pid for child in (self._standby, self._fallback) if child and child.is_ready), None
        )

    def _stop(self, number: int) -> None:
        self._stop_signal = number
        if self._server.is_serving:
            self._server.send_signal(number)

    def _hear(self, child: Child, message: link.Message | None) -> None:
        if message is None:
            self._bury(child)
        elif message.kind != "standing by":
            self._hear_server(message)
        elif message.fields["version"] != link.VERSION:
            child.problem = "the installed release cannot take over from this one; unmount and mount again"
            self._bury(child)
        else:
            child.is_ready = True
            if child is self._server:
                self._give_orders()
            else:
                self._standby_failures = 0
                self._end_renewal(None)
        if self._server.is_ready:
            self._server.link.send("standby", pid=self._standby_pid())

    def _hear_server(self, message: link.Message) -> None:
        match message.kind:
            case "mounted":
                self._mount, self._device = message.fields["mount"], message.descriptors
                # A read-only pool has not stored the choice between diverged members.
                self._options.prefer = self._options.prefer if self._options.read_only else None
            case "serving":
                self._server.is_serving, self._warnings = True, message.fields["warnings"]
                if self._stop_signal:
                    self._stop(self._stop_signal)
            case "caught up":
                self._deaths.note_caught_up()
                self._dismiss_fallback()
            case "writable":
                self._options.read_only, self._options.prefer = False, None
            case "renew":
                self._renew_standby()
            case "handing over":
                self._is_handing_over = True
            case "closing":
                self._is_closing = True
                self._stop_signal = self._stop_signal or signal.SIGTERM * message.fields["by_signal"]
            case "ended":
                self._hear_end(Error(*error) if (error := message.fields["error"]) else None)

    def _hear_end(self, failure: Error | None) -> None:
        """A failure while the mount is still wanted counts as a death."""
        if failure and (self._is_closing or self._warnings is None):
            raise failure
        self._server.problem, self._is_over = str(failure) if failure else None, not failure

    def _renew_standby(self) -> None:
        if self._standby and self._standby.is_ready and not self._fallback:
            self._fallback = self._standby
        elif self._standby:
            self._standby.end()
        self._standby, self._standby_due, self._is_renewing = None, 0, True
        if self._stop_signal:
            self._end_renewal("the mount is stopping")

    def _end_renewal(self, problem: str | None) -> None:
        if self._is_renewing:
            self._is_renewing = False
            self._server.link.send("renewed", error=problem)

    def _dismiss_fallback(self) -> None:
        if self._fallback and not self._is_renewing:
            self._fallback.end()
            self._fallback = None

    def _bury(self, child: Child) -> None:
        code, how = child.end(), child.describe_end()
        if -code in STOP_SIGNALS:
            self._stop_signal = -code
            if child is not self._server:
                self._stop(-code)
        if child is self._server:
            self._replace_server(how, was_killed=-code in (signal.SIGKILL, *STOP_SIGNALS))
        elif child is self._standby:
            self._lose_standby(how, child.is_ready)
        else:
            self._fallback = None

    def _lose_standby(self, how: str, was_ready: bool) -> None:
        self._standby, self._fallback = self._fallback, None
        self._standby_failures += not (was_ready or self._standby)
        self._standby_due = time.monotonic() + standby_delay_seconds(self._standby_failures)
        self._end_renewal(how)
        if not self._stop_signal:
            log_once_to_pool(self._pool, logging.WARNING, f"lost the standby: {how}")

    def _replace_server(self, how: str, was_killed: bool) -> None:
        if self._warnings is None:
            raise Error(errno.EIO, f"the daemon died while starting: {how}; see {self._pool / LOG_NAME}")
        if not self._is_handing_over and (reason := self._deaths.note_death(time.monotonic(), was_killed)):
            ending = f"ending the mount, since {reason}; the last, {how}"
            log_once_to_pool(self._pool, logging.CRITICAL, ending)
            raise Error(errno.EIO, ending)
        self._cause = f"process {self._server.pid} handed over" if self._is_handing_over else how
        self._takeovers += 1
        if self._fallback and not self._is_handing_over:
            self._server, self._fallback = self._fallback, None
        else:
            self._server, self._standby = self._standby or Child(self._pool), None
        self._is_renewing = self._is_handing_over = self._is_closing = False
        if self._server.is_ready:
            self._give_orders()

    def _give_orders(self) -> None:
        self._server.link.send(
            "serve",
            [*self._descriptors, *self._device],
            **self._orders,
            options=self._options.encoded(),
            mount=self._mount,
            takeovers=self._takeovers,
            cause=self._cause,
        )
