"""Finds the segments for a round of collection, reading only the descriptors of some stretches."""

from dataclasses import replace

import numpy as np
import trio

from engine.arrays import NO_WORDS, Words
from engine.context import Context
from engine.datapath.space import Space
from engine.maintenance.collection_policy import (
    FAST_SHORT_SHARE,
    Candidates,
    Effort,
    Room,
    choose_victims,
    round_segments,
)
from engine.maintenance.stretch_policy import Windows
from engine.storage.descriptors import STRIPED_KINDS, DescriptorRows, joined
from engine.storage.stores import SegmentStore

# A segment that could not be read is left alone for this long, unless space is needed.
_UNREADABLE_SECONDS = 600
# How many windows without victims end the search, unless space is needed or the owner has asked.
_MOST_WINDOWS = {Effort.BUSY: 1, Effort.IDLE: 16}


class Victims:
    """Chooses victims, and remembers the segments that earlier rounds could not empty."""

    def __init__(self, context: Context, segments: SegmentStore, space: Space) -> None:
        self._pace = context.pace
        self._segments, self._descriptors, self._space = segments, segments.descriptors, space
        # Live bytes that stayed in a segment after it was evacuated. It is left alone until they change.
        self.stuck: dict[int, int] = {}
        # When each segment that could not be read or moved may be tried again.
        self.unreadable: dict[int, float] = {}
        self._windows = (Windows(), Windows())

    def note_unreadable(self, segments: list[int]) -> None:
        self.unreadable.update(dict.fromkeys(segments, trio.current_time() + _UNREADABLE_SECONDS))

    def retry_unreadable(self) -> None:
        """Makes the segments that could not be read candidates again, before their time."""
        if self.unreadable:
            self.forget()

    def forget(self) -> None:
        """Makes the segments that could not be read candidates again, and has all stretches searched anew."""
        self.unreadable.clear()
        for windows in self._windows:
            windows.forget()

    async def choose(self, effort: Effort, starved: bool) -> Words:
        """Returns the victims, best first. Those of the fast tier come only when the other has none."""
        if not self._descriptors.is_prepared:
            await self._descriptors.prepare()
        await self._descriptors.pay_debits()
        victims = await self._search(effort, starved, is_fast=False)
        if len(victims) or self._room(starved, False).is_dire or not self._segments.fast_segment_bytes:
            return victims
        return await self._search(effort, starved, is_fast=True)

    async def _search(self, effort: Effort, starved: bool, is_fast: bool) -> Words:
        descriptors, windows, tried = self._descriptors, self._windows[is_fast], 0

        def tallies() -> Words:
            tier = descriptors.vacancy.fast if is_fast else descriptors.vacancy.ordinary
            return descriptors.tallies.stretches(is_fast, tier.high)

        while True:
            room = self._room(starved, is_fast)
            purpose = (effort, room.is_short, room.is_dire, round_segments(room))
            window = windows.choose(purpose, tallies(), room.segment_bytes)
            # The slots that are kept for a full host have to be emptied even if that gains nothing.
            borrows = not (is_fast or tried) and self._space.has_borrowed
            if not (stretches := sorted({*window, *[0] * borrows})):
                return NO_WORDS
            skipped: list[int] = []
            rows = joined([await descriptors.in_stretch(is_fast, stretch, skipped) for stretch in stretches])
            victims = choose_victims(self._candidates(rows), self._room(starved, is_fast), effort)
            if len(victims) or windows.is_whole(tallies()):
                return victims
            windows.note_barren(purpose, tallies(), room.segment_bytes, window)
            tried += 1
            if not (starved or room.is_short) and (self._space.starved or tried == _MOST_WINDOWS.get(effort)):
                return victims
            await self._pace.give_way()

    def _candidates(self, rows: DescriptorRows) -> Candidates:
        rows, now = rows.of_kind(*STRIPED_KINDS), trio.current_time()
        self.unreadable = {segment: due for segment, due in self.unreadable.items() if due > now}
        among = rows.take(np.isin(rows.slots, list(self.stuck)))
        for segment, live in zip(among.slots.tolist(), among.live_bytes.tolist(), strict=True):
            if self.stuck[segment] != live:
                del self.stuck[segment]
        excluded = np.isin(rows.slots, [*self.stuck, *self.unreadable, *self._segments.drafts])
        rows = rows.take(~excluded & (rows.member_masks != 0))
        return Candidates(
            rows.slots,
            live_bytes=rows.live_bytes,
            stored_bytes=rows.payload_bytes(self._segments.parity),
            ages=self._descriptors.ages(rows),
            has_copy=rows.links != 0,
            in_spare_slot=self._space.borrowed(rows.slots),
        )

    def _room(self, starved: bool, is_fast: bool) -> Room:
        space, descriptors = self._space, self._descriptors
        room = Room(
            space.segment_bytes,
            free_slots=descriptors.free_count,
            writable_segments=space.writable_segments(),
            descriptors_left=space.metadata_segments_left,
            is_short=space.is_short,
            is_dire=starved or space.is_reserve_low,
            keeps_copies=self._segments.keeps_copies,
            is_remote=self._segments.is_remote,
        )
        if not is_fast:
            return room
        return replace(
            room,
            segment_bytes=self._segments.fast_segment_bytes,
            free_slots=descriptors.fast_free_count,
            is_short=descriptors.fast_free_count < descriptors.fast_count * FAST_SHORT_SHARE,
        )
