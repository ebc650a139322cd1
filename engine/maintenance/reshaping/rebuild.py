"""Fills a successor with its predecessor's shards, and reads each back from its medium.

What the successor already holds is not copied again, so the work resumes after an interruption, and a second
try concerns only what the first could not read.
"""

import errno
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from engine.arrays import Octets, aligned_buffer
from engine.context import Context
from engine.errors import LASTING_SECONDS, Refused, Unavailable
from engine.maintenance.contents import Failures, Inventory
from engine.maintenance.restore import Restorer
from engine.metadata.pages import is_rebuildable
from engine.patience import patiently
from engine.storage.descriptors import STRIPED_KINDS, DescriptorRows, Kind, original_in
from engine.storage.device import SECTOR_BYTES
from engine.storage.ledger.directory import describe_region
from engine.storage.members import Member
from engine.storage.on_members import MemberStorage
from engine.storage.segments import Stored
from engine.storage.stripe_io import COPIED_DAMAGED, StripeIO

_WRITE_ATTEMPTS = 3


def spanning(member: Member, rows: DescriptorRows) -> DescriptorRows:
    """Returns those of the segments that have a shard at the member's position."""
    return rows.take(rows.member_masks & 1 << member.record.position != 0)


@dataclass
class Uncopied(Failures):
    """The live items that could not be copied, and would be lost with the old member."""

    # Descriptions of what is neither a block nor a page.
    metadata: list[str] = field(default_factory=list)
    # Whether some of it gave no answer, so that trying again may help.
    may_recover: bool = False

    def __bool__(self) -> bool:
        return bool(self.blocks or self.pages or self.metadata)


class Rebuild:
    """Copies or reconstructs the shards of one member onto the successor that replaces it."""

    def __init__(
        self,
        context: Context,
        storage: MemberStorage,
        inventory: Inventory,
        restorer: Restorer,
        successor: Member,
    ) -> None:
        self._context = context
        self._members, self._reads = storage.members, storage.reads
        self._segments, self._segment_reader = storage.segments, storage.segment_reader
        self._io = StripeIO(storage.members, storage.reads, context.counters)
        self._inventory = inventory
        self._restorer = restorer
        self.successor = successor
        # For each stretch, the clock of the descriptors when its segments were last listed.
        self._listed_at: dict[tuple[bool, int], int] = {}
        # The segments that have been listed, and not verified since.
        self._waiting: set[int] = set()

    async def fill(self, progress: Callable[[int, int], None]) -> Uncopied:
        """Gives the successor every shard that it lacks, and returns what could not be copied.

        It raises Unavailable if a whole device gives no answer, and can then be called again.
        """
        descriptors, uncopied, skipped = self._segments.descriptors, Uncopied(), list[int]()
        await self._segments.write_sealed()
        total, done = sum(descriptors.segment_count[kind] for kind in STRIPED_KINDS), 0
        tried: set[int] = set()
        for stretch in descriptors.stretches():
            await patiently(partial(self._list, stretch, skipped), LASTING_SECONDS)
            for segment in sorted(self._waiting - tried):
                if self._members.successor is not self.successor:
                    return uncopied
                progress(min(done, total), total)
                done += 1
                if await self._verify(segment, uncopied):
                    self._waiting.remove(segment)
                else:
                    tried.add(segment)
        uncopied.metadata += [f"the segments in {describe_region(region)}" for region in skipped]
        uncopied.may_recover |= bool(self._context.faults.unreadable_regions.intersection(skipped))
        return uncopied

    async def _list(self, stretch: tuple[bool, int], skipped: list[int]) -> None:
        """Notes the segments of a stretch that are new since last time, and those with a new second copy there."""
        descriptors, skipped_count = self._segments.descriptors, len(skipped)
        rows = await descriptors.in_stretch(*stretch, skipped)
        if stretch in self._listed_at:
            rows = rows.take(~descriptors.are_older(rows, self._listed_at[stretch]))
            self._waiting.update(original_in(rows.of_kind(Kind.COPY).shapes).tolist())
        self._waiting.update(rows.of_kind(*STRIPED_KINDS).slots.tolist())
        if len(skipped) == skipped_count:
            self._listed_at[stretch] = descriptors.clock

    async def _verify(self, segment: int, uncopied: Uncopied) -> bool:
        """Returns whether nothing more has to be done for a slot."""
        descriptors = self._segments.descriptors
        descriptor = await patiently(partial(descriptors.fetch, segment), LASTING_SECONDS)
        if descriptor.kind not in STRIPED_KINDS or not self._segments.is_stored(segment):
            return segment not in self._segments.drafts
        stored = self._segments.stored(segment)
        with descriptors.holding(segment):
            await self._context.pace.give_way()
            return await patiently(partial(self._copy, stored, uncopied), LASTING_SECONDS)

    async def _copy(self, stored: Stored, uncopied: Uncopied) -> bool:
        """Copies a segment's shards to the successor.

        Returns whether it has all that is live, or else adds to `uncopied`.
        """
        successor, stripe = self.successor, stored.stripe
        if successor.record.position not in stripe.positions:
            return True
        lacking = [
            slot
            for slot in stored.slots
            if not await self._context.watchdog.read(
                partial(self._io.holds_shard, successor, slot, stripe, stored.stamp)
            )
        ]
        if not lacking:
            return True
        examination, contents = await self._segment_reader.examine(stored.segment)
        is_whole = True
        for slot in lacking:
            shard = stripe.shard_at(slot, successor.record.position)
            data = examination.shards[shard].copy()
            if not examination.known[shard, : stripe.body_sectors].all():
                data[stripe.body_bytes :][:SECTOR_BYTES], is_whole = COPIED_DAMAGED, False
            await self._write(self._members.geometry.slot_offset(slot), data)
        self._context.counters.segments_rebuilt += 1
        # If the old member is gone already, and the others have answered, there is nothing left to keep.
        if is_whole or not (
            contents.no_answer or self._members.by_position[successor.record.position].device
        ):
            return True
        found = await self._failures(stored.segment, contents.payload)
        if found:
            # Nothing may come to depend on them while the owner decides.
            self._context.faults.unreadable_blocks.update(found.blocks if contents.no_answer else ())
            uncopied.extend(found)
            uncopied.metadata += found.metadata
            uncopied.may_recover |= found.may_recover or contents.no_answer is not None
        return not found

    async def _failures(self, segment: int, payload: Octets) -> Uncopied:
        try:
            failures = await self._inventory.failures(segment, payload)
            pages = [
                page
                for page in failures.pages
                if not (await self._restorer.restore(page) or is_rebuildable(page))
            ]
        except Unavailable as error:
            if not error.is_lasting:
                raise
            return Uncopied(
                metadata=[f"part of segment {segment}, whose contents are unknown"], may_recover=True
            )
        return Uncopied(failures.blocks, pages)

    async def _write(self, offset: int, data: Octets) -> None:
        """Writes to the successor and reads it back, retrying a few times before it raises."""
        successor = self.successor
        for _ in range(_WRITE_ATTEMPTS):
            await self._context.runtime.offload(partial(self._members.write, successor, offset, [data.data]))
            found = aligned_buffer(len(data))
            answered = await self._context.watchdog.read(
                partial(self._reads.read_direct, successor, offset, found)
            )
            if successor.device is None or (answered and np.array_equal(found, data)):
                return
        if not answered:
            raise self._reads.no_answer("what was written to it", [successor], (successor, offset))
        raise Refused(errno.EIO, f"{successor.record.path} does not give back what was written to it")
