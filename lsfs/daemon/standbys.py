"""Keeps a standby ready for the supervisor, and after a restart the one from before it."""

import logging
import time
from pathlib import Path

from lsfs.daemon.child import Child
from lsfs.daemon.log import log_once_to_pool
from lsfs.daemon.takeover_policy import FALLBACK_SECONDS, standby_delay_seconds


class Standbys:
    def __init__(self, pool: Path) -> None:
        self._pool = pool
        self._standby: Child | None = None
        # The standby from before a restart. It takes over if the new release soon fails.
        self._fallback: Child | None = None
        self._fallback_until = self._due = 0.0
        # How many in a row have ended before they were ready.
        self.failures = 0

    def children(self) -> list[Child]:
        return [child for child in (self._standby, self._fallback) if child]

    @property
    def ready_pid(self) -> int | None:
        return next((child.pid for child in self.children() if child.is_ready), None)

    def tend(self) -> float | None:
        """Starts a standby and ends the fallback if those are due. Returns the seconds until the next is."""
        now = time.monotonic()
        if self._fallback and now >= self._fallback_until:
            self._end_fallback()
        if not self._standby and now >= self._due:
            try:
                self._standby = Child(self._pool)
            except OSError as error:
                self._note_failure(f"no process can be started: {error.strerror}")
        deadlines = [self._fallback_until] if self._fallback else []
        if not self._standby:
            deadlines.append(self._due)
        return max(0, min(deadlines) - now) if deadlines else None

    def renew(self) -> None:
        """Has `tend` start a standby of the release that is installed now."""
        if self._standby and self._standby.is_ready:
            self._end_fallback()
            self._fallback, self._fallback_until = self._standby, time.monotonic() + FALLBACK_SECONDS
        elif self._standby:
            self._standby.end()
        self._standby, self._due = None, 0

    def take(self, prefers_fallback: bool) -> Child | None:
        """Returns the process that is to serve next. It may still be loading."""
        child: Child | None
        if self._fallback and (prefers_fallback or not self._standby):
            child, self._fallback = self._fallback, None
        else:
            child, self._standby = self._standby, None
        return child

    def note_end(self, child: Child, how: str) -> None:
        if child is self._fallback:
            self._fallback = None
        elif child.is_ready or not self._fallback:
            self._standby = None
        else:
            # The installed release does not load, so the old one stays for good.
            self._standby, self._fallback = self._fallback, None
        if child.is_ready or self._standby:
            log_once_to_pool(self._pool, logging.WARNING, f"lost a standby: {how}")
        else:
            self._note_failure(how)

    def _note_failure(self, how: str) -> None:
        self.failures += 1
        self._due = time.monotonic() + standby_delay_seconds(self.failures)
        log_once_to_pool(self._pool, logging.WARNING, f"cannot start a standby: {how}")

    def _end_fallback(self) -> None:
        if self._fallback:
            self._fallback.end()
            self._fallback = None
