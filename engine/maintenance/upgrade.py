"""Brings a pool to the newest format, and gives metadata the second copies that it lacks.

The labels change first. A pool with the feature may lack any copy, so an interrupted upgrade is only unfinished,
and the same background task that catches up after a full pool finishes it.
"""

import errno
from collections.abc import Callable
from functools import partial

import trio

from engine.chore import Chore
from engine.context import Context
from engine.datapath.space import Space
from engine.errors import Refused
from engine.maintenance.paging import Paging
from engine.metadata.recovery import Metadata
from engine.patience import unless_unreadable
from engine.storage.descriptors import COPIED_KINDS, Kind
from engine.storage.features import Feature, standard_features
from engine.storage.label import FORMAT_VERSION
from engine.storage.on_members import MemberStorage
from engine.storage.slots import Slot


class Upgrader:
    """Upgrades the labels on request, and writes missing second copies of metadata in the background."""

    def __init__(
        self, context: Context, storage: MemberStorage, metadata: Metadata, space: Space, paging: Paging
    ) -> None:
        self._context = context
        self._storage, self._members, self._slots = storage, storage.members, storage.slots
        self._segments, self._descriptors = storage.segments, storage.segments.descriptors
        self._destager = metadata.destager
        self._space, self._paging = space, paging
        self._lock = trio.Lock()
        # The slots' count of skipped copies as the last search for them began, or None if one is due anyway.
        self._searched_at: int | None = None
        self.chore = Chore(context.health, self._catch_up)

    @property
    def has_work(self) -> bool:
        """Whether some segment may lack its second copy, or the pool has yet to use its ledger."""
        return self._searched_at != self._slots.skipped_copy_count or self._paging.awaits_ledger

    async def _catch_up(self, progress: Callable[[int, int], None] = lambda done, total: None) -> None:
        await self.copy_missing(progress)
        await self._paging.adopt_ledger()

    @property
    def uncopied_count(self) -> int:
        """How many segments of metadata should have a second copy, and have none. Open ones get it when sealed."""
        if not self._segments.keeps_copies:
            return 0
        counts, drafts = self._descriptors.segment_count, map(self._descriptors.peek, self._segments.drafts)
        open_count = sum(
            1 for draft in drafts if draft and draft.kind in COPIED_KINDS and not any(draft.layout)
        )
        return sum(counts[kind] for kind in COPIED_KINDS) - counts[Kind.COPY] - open_count

    async def _without_copies(self) -> list[int]:
        if not self.uncopied_count:
            return []
        scan = self._descriptors.scan(skipped := list[int](), *COPIED_KINDS)
        segments = [segment async for rows in scan for segment in rows.slots[rows.links == 0].tolist()]
        self._context.faults.work_postponed |= not self._context.faults.lost_regions.issuperset(skipped)
        return segments

    async def upgrade(self, progress: Callable[[int, int], None]) -> bool:
        """Sets the newest format and the standard features, and writes missing copies.

        Returns whether the label changed.
        """
        self._context.health.require_writable()
        label = self._members.label
        missing = standard_features(label.parity) & ~label.features
        await self._space.measure()
        lacking = self._space.metadata_bytes - self._space.free_bytes
        if Feature.METADATA_COPIES in missing and lacking > 0:
            raise Refused(errno.ENOSPC, f"second copies of the metadata need {lacking:,} more free bytes")
        self._paging.require_room()

        def change() -> None:
            label.version, label.features = FORMAT_VERSION, label.features | missing

        changed = bool(missing) or label.version != FORMAT_VERSION
        if changed:
            await self._members.offload_change(change)
        try:
            await self._paging.start()
            # Segments that are still open get their copies as they are sealed.
            await self._destager.checkpoint()
            await self._catch_up(progress)
        except BaseException:
            # The background task finishes what an interrupted command began.
            self._searched_at = None
            raise
        return changed

    async def copy_missing(self, progress: Callable[[int, int], None] = lambda done, total: None) -> None:
        """Writes the missing second copies, as far as there is room and the originals can be read."""
        async with self._lock:
            self._searched_at, copied = self._slots.skipped_copy_count, False
            segments = await self._without_copies()
            for done, segment in enumerate(segments):
                progress(done, len(segments))
                await self._context.pace.give_way()
                await self._destager.room()
                if self._space.is_short:
                    self._searched_at = None
                    break
                outcome = await unless_unreadable(partial(self._copy, segment))
                copied |= bool(outcome)
                if outcome is None:
                    self._context.faults.work_postponed = True
            if copied:
                await self._destager.checkpoint()

    async def _copy(self, segment: int) -> bool:
        descriptor = await self._descriptors.fetch(segment)
        is_stored = descriptor.kind == Kind.TABLE or self._segments.is_stored(segment)
        if not is_stored or descriptor.copy is not None:
            return False
        with self._descriptors.holding(segment):
            return await self._copy_held(segment)

    async def _copy_held(self, segment: int) -> bool:
        slot = await self._slots.claim_allocated_copy(segment)
        if slot is None:
            return False
        try:
            if self._descriptors.get(segment).kind == Kind.TABLE:
                await self._storage.regions.copy_slot(segment, slot)
            else:
                await self._copy_stripe(segment, slot)
        finally:
            if self._descriptors.get(segment).copy != slot:
                self._descriptors.free([slot], unpunched=True)
        return self._descriptors.get(segment).copy is not None

    async def _copy_stripe(self, segment: int, slot: int) -> None:
        examination, contents = await self._storage.segment_reader.examine(segment)
        if contents.no_answer:
            raise contents.no_answer
        if examination.whole:
            stripe = self._segments.stored(segment).stripe
            shards = [
                (shard[: stripe.body_bytes], shard[stripe.body_bytes :]) for shard in examination.shards
            ]
            await self._context.runtime.offload(
                partial(self._segments.write_slot, Slot(slot, unpunched=True), Kind.COPY, stripe, shards)
            )
            self._descriptors.describe_copy(slot, segment)
