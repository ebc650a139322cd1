"""Reads from members. Each gives bytes, which the caller verifies, or no answer, which proves nothing about them.

A member that fails a read is probed elsewhere. If that fails too it is *down*, and is spared further reads for
a moment. Otherwise only some of its sectors are unreadable. The methods block, and any thread may call them.
"""

import contextlib
import logging
import math
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import TypeVar

from engine.arrays import Bytes, Mask, Octets, aligned_buffer
from engine.context import Context
from engine.errors import Unavailable
from engine.storage.device import SECTOR_BYTES, Device, read_around_failures
from engine.storage.members import Member, Members
from engine.watchdog import SILENCE_SECONDS, Call

T = TypeVar("T")
log = logging.getLogger("lsfs")

_ATTEMPTS = 3
# A failure that took longer has been retried by the disk or the kernel already.
_QUICK_FAILURE_SECONDS = 1.0
# A member that fails half of its reads at random is taken to be down once in 256 probes.
_PROBES = 8
_SPARED_SECONDS = 0.1
# Each read that never returns costs a thread.
_MOST_STUCK_READS = 128
# Failures of one read that lie further apart than this are separate events.
_FORGOTTEN_SECONDS = 120.0
_MOST_REMEMBERED_FAILURES = 1 << 14


class Reads:
    """Reads from members with retries, and tracks which are down and for how long each read has failed."""

    def __init__(self, context: Context, members: Members) -> None:
        self._members = members
        self._counters = context.counters
        self._watchdog = context.watchdog
        self._now = context.runtime.monotonic
        self._down_since: dict[Member, float] = {}
        self._spared_until: dict[Member, float] = {}
        self._answered_at: dict[Member, float] = {}
        # The first and the latest time at which each thing could not be read, from members that were not down.
        self._failing: dict[Hashable, tuple[float, float]] = {}

    def read(self, member: Member, offset: int, length: int) -> bytes | None:
        """Returns a range, perhaps from the host's cache, or None if the member is lost or gives no answer."""

        def whole(device: Device) -> bytes | None:
            data = device.read(offset, length)
            return data if len(data) == length else None

        return self._insist(member, offset, length, whole)

    def read_cached(self, member: Member, offset: int, length: int) -> Bytes | None:
        """Returns a range if the host's cache has all of it, and otherwise None. It never blocks."""
        device = member.device
        try:
            data = device.read_cached(offset, length) if device else None
        except OSError:
            return None
        self._counters.device_bytes_read += length if data else 0
        return data

    def read_direct(self, member: Member, offset: int, out: Octets) -> bool:
        """Fills an aligned buffer from the medium itself. Returns whether there was an answer."""
        return bool(self._insist(member, offset, len(out), partial(_fill, offset, out)))

    def salvage(self, member: Member, offset: int, out: Octets, seconds: float) -> Mask:
        """Fills an aligned buffer from the medium, reading around bad sectors. Returns which it had to zero instead.

        A bad sector may take a disk seconds, so after `seconds` a range that fails is no longer split.
        """
        deadline = self._now() + seconds
        return read_around_failures(
            out,
            lambda at, part: self.read_direct(member, offset + at, part),
            lambda: member.device is not None and not self.is_down(member) and self._now() < deadline,
        )

    def is_down(self, member: Member) -> bool:
        return member.device is not None and (member in self._down_since or self._is_silent(member))

    def down(self) -> list[Member]:
        return [member for member in self._members.written() if self.is_down(member)]

    def awaited(self) -> list[Member]:
        """Returns the members that are down, if they are more than parity makes up for."""
        down = self.down()
        lacking = len(self._members.absent()) + sum(member is not self._members.successor for member in down)
        return down if lacking > self._members.label.parity else []

    def require_up(self) -> None:
        if down := self.awaited():
            raise self.no_answer("anything", down, None)

    def no_answer(self, what: str, members: Iterable[Member], key: Hashable) -> Unavailable:
        """Returns the error for something that these members could not read, with how long that has lasted.

        `key` identifies the thing from one failure to the next.
        """
        members, now = list(dict.fromkeys(members)), self._now()
        if down := [member for member in members if self.is_down(member)]:
            self._failing.pop(key, None)
            paths = " and ".join(member.record.path for member in down)
            seconds = min(now - self._unanswered_since(member) for member in down)
            return Unavailable(f"{paths} does not answer", seconds, device_down=True)
        if len(self._failing) > _MOST_REMEMBERED_FAILURES:
            self._failing = {}
        first, latest = self._failing.get(key, (now, now))
        first = now if now - latest > _FORGOTTEN_SECONDS else first
        self._failing[key] = (first, now)
        paths = " and ".join(member.record.path for member in members)
        return Unavailable(f"{paths} cannot read {what}", now - first)

    def answered(self, key: Hashable) -> None:
        """Records that what has this key could be read, so that its next failure counts as a new one."""
        self._failing.pop(key, None)

    def _unanswered_since(self, member: Member) -> float:
        stuck = [call.started for call in self._calls(member)]
        return min([self._down_since.get(member, self._now()), *stuck])

    def probe(self, member: Member) -> None:
        """Finds out whether the member answers at all. It tries places far apart, since some may be bad."""
        geometry, out = self._members.geometry, aligned_buffer(SECTOR_BYTES)
        places = (0, geometry.journal.first, geometry.journal.second, geometry.slots_offset)
        for attempt in range(_PROBES):
            offset = places[attempt % len(places)]
            if self._call(member, offset, len(out), partial(_fill, offset, out)):
                if self._down_since.pop(member, None) is not None:
                    log.warning("%s answers again", member.record.path)
                return
        # A read that was left behind may outlive the pool, and then fails only because its device is closed.
        if member.device and member not in self._down_since and not self._members.is_closed:
            self._down_since[member] = self._now()
            log.error("%s does not answer; work that needs it waits", member.record.path)
        self._spared_until[member] = self._now() + _SPARED_SECONDS

    def _insist(
        self, member: Member, offset: int, length: int, read: Callable[[Device], T | None]
    ) -> T | None:
        """Tries a read a few times, and probes the member if all fail. Returns None if there was no answer."""
        if member in self._down_since:
            if self._now() >= self._spared_until.get(member, 0):
                self.probe(member)
            if member in self._down_since:
                return None
        started = self._now()
        for _ in range(_ATTEMPTS):
            if member.device is None or self._would_stick(member, offset, length):
                return None
            if (result := self._call(member, offset, length, read)) is not None:
                return result
            member.record.read_errors += 1
            if self._now() - started > _QUICK_FAILURE_SECONDS:
                break
        self.probe(member)
        return None

    def _call(self, member: Member, offset: int, length: int, read: Callable[[Device], T | None]) -> T | None:
        device, result = member.device, None
        if device and not self._would_stick(member, offset, length):
            with contextlib.suppress(OSError), self._watchdog.timing(member.record.path, offset, length):
                result = read(device)
        if result is not None:
            self._answered_at[member] = self._now()
            self._counters.device_bytes_read += length
        return result

    def _calls(self, member: Member, seconds: float = SILENCE_SECONDS) -> list[Call]:
        """Returns the calls on a member that have been running for longer than `seconds`."""
        return [call for call in self._watchdog.overdue(seconds) if call.path == member.record.path]

    def _is_silent(self, member: Member) -> bool:
        """Returns whether a call on the member is overdue, and no read has been answered since it became so."""
        answered_at = self._answered_at.get(member, -math.inf)
        return any(answered_at < call.started + SILENCE_SECONDS for call in self._calls(member))

    def _would_stick(self, member: Member, offset: int, length: int) -> bool:
        """Returns whether to skip a read because it would probably hang.

        A range with a read stuck in it is not asked for again, and a silent member only now and then.
        """
        stuck = self._calls(member)
        if not stuck:
            return False
        if len(stuck) >= _MOST_STUCK_READS or any(
            call.offset < offset + length and offset < call.offset + call.length for call in stuck
        ):
            return True
        latest = max((call.started for call in self._calls(member, 0)), default=0)
        return self._is_silent(member) and self._now() - latest < len(stuck) * 2 * SILENCE_SECONDS


def _fill(offset: int, out: Octets, device: Device) -> bool:
    device.read_direct(offset, out)
    return True
