"""Acts on what examining a segment found: counts the errors against the members, and rewrites the sectors."""

import contextlib
from collections import deque
from functools import partial

from engine.chore import Chore
from engine.context import Context
from engine.errors import Corruption, NoSpace, Stopped, Unavailable
from engine.storage.device import SECTOR_BYTES
from engine.storage.members import Members
from engine.storage.segments import Segments, Stored
from engine.storage.stripe_io import Examination

_MOST_WAITING = 16


class Healer:
    """Rewrites the bad sectors that reads and scrubs find, and counts each error against its member once."""

    def __init__(self, context: Context, members: Members, segments: Segments) -> None:
        self._context = context
        self._members = members
        self._segments = segments
        self._reported: deque[tuple[Stored, Examination]] = deque(maxlen=_MOST_WAITING)
        self._waiting: dict[Stored, Examination] = {}
        # Segments whose damage has been counted and is still there, so that reading it again counts nothing.
        self._charged: set[Stored] = set()
        self.chore = Chore(context.health, self.heal_waiting)

    def report(self, stored: Stored, examination: Examination) -> None:
        """Queues an examination that found damage.

        Any thread may call it, and `review` must follow on the trio thread.
        """
        if examination.fixes or examination.wrong_sectors.total():
            self._reported.append((stored, examination))

    def review(self) -> None:
        """Counts the errors in the queued examinations, and schedules their repairs."""
        while self._reported:
            stored, examination = self._reported.popleft()
            # A read that raced with the reuse of its slot saw another segment's bytes, and no damage.
            # Where the descriptor has left memory, that is found out before healing.
            is_known = self._segments.descriptors.peek(stored.segment) is not None
            if is_known:
                if not self._segments.is_current(stored):
                    continue
                self._charge(stored, examination)
            may_heal = self._context.health.reason is None and len(self._waiting) < _MOST_WAITING
            if examination.fixes and may_heal:
                self._waiting[stored] = examination
                self.chore.wake()

    def _charge(self, stored: Stored, examination: Examination) -> None:
        if stored not in self._charged and examination.wrong_sectors.total():
            self._charged.add(stored)
            for member, count in examination.wrong_sectors.items():
                member.record.checksum_errors += count

    async def heal_waiting(self) -> None:
        while self._waiting:
            await self.heal(*self._waiting.popitem())

    async def heal(self, stored: Stored, examination: Examination) -> None:
        try:
            await self._segments.descriptors.fetch(stored.segment)
        except (Corruption, Unavailable):
            return
        if not self._segments.is_current(stored):
            return
        self._charge(stored, examination)
        self._waiting.pop(stored, None)
        if examination.fixes:
            with self._segments.descriptors.holding(stored.segment), contextlib.suppress(Stopped, NoSpace):
                await self._context.runtime.offload(partial(self._write, examination))
                if examination.whole:
                    self._charged.discard(stored)

    def _write(self, examination: Examination) -> None:
        for member, offset, data in examination.fixes:
            self._members.write(member, offset, [data])
            self._context.counters.sectors_healed += len(data) // SECTOR_BYTES
