"""Garbage collection: empties, a round at a time, the segments that `collection_policy` chooses."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np
import trio

from engine.arrays import Words, slices
from engine.chore import Chore, Wakeup
from engine.context import Context
from engine.datapath.flush import Flusher
from engine.datapath.space import Space
from engine.errors import LASTING_SECONDS, Corruption, NoSpace, Unavailable
from engine.maintenance.collection_policy import (
    CHECKPOINT_SEGMENTS,
    ROUND_SEGMENTS,
    UNTOUCHED_SEGMENTS,
    Effort,
)
from engine.maintenance.evacuate import Evacuator, Rewritten
from engine.maintenance.release import Releaser
from engine.maintenance.victims import Victims
from engine.metadata.recovery import Metadata
from engine.patience import unless_unreadable
from engine.storage.descriptors import STRIPED_KINDS, DescriptorRows, Kind
from engine.volumes.namespace import Namespace

log = logging.getLogger("lsfs")

# Less than a segment won in each round takes a few rounds to show.
_FRUITLESS_ROUNDS_TOLERATED = 4


class Collector:
    """Runs rounds of release and garbage collection, one at a time, in the background or on request."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        space: Space,
        flusher: Flusher,
        namespace: Namespace,
        releaser: Releaser,
        evacuator: Evacuator,
        shortage: Wakeup,
    ) -> None:
        """Admission signals `shortage` to ask for a round."""
        self._context = context
        self._segments, self._descriptors = metadata.segments, metadata.segments.descriptors
        self._destager, self._roots = metadata.destager, metadata.store.roots
        self._space = space
        self._flusher = flusher
        self._namespace = namespace
        self._releaser = releaser
        self._evacuator = evacuator
        self.victims = Victims(context, metadata.segments, space)
        self._lock = trio.Lock()
        # Rounds since spare space was at its highest, while no client operation or release changed the pool.
        self._fruitless_rounds = self._most_spare_bytes = 0
        self._activity: tuple[int, int] | None = None
        self._effort = Effort.BUSY
        self.chore = Chore(context.health, self._keep_up, shortage)

    def request(self, effort: Effort) -> None:
        """Starts collection in the background. The effort holds until the next request."""
        self._effort = effort
        self.chore.wake()

    async def _keep_up(self) -> None:
        while await self._round_if_welcome() or self._space.starved:
            self._context.health.notify()

    async def _round_if_welcome(self) -> bool:
        """Runs a round, unless what that writes would only keep the writers waiting longer for a backlog."""
        return (self._space.starved or not self._segments.is_backlogged) and await self.round(self._effort)

    async def round(self, effort: Effort) -> bool:
        """Releases, collects some segments and makes that durable. Returns whether it gained anything."""
        async with self._lock:
            starved = self._space.begin_round()
            try:
                with self._context.pace.urgently(starved or self._space.is_short):
                    gained = await self._round(effort, starved) and not self._has_stalled()
                gained |= self._releaser.paused
            except NoSpace:
                self._space.end_round(futile=True)
                raise
            self._space.end_round(futile=starved and not gained)
            return gained

    def _has_stalled(self) -> bool:
        """Counts a round, and returns whether several in a row have won no space.

        Such rounds only merge the short segments that the checkpoints of earlier rounds left.
        """
        activity, spare_bytes = (self._roots.cut, self._releaser.freed_count), self._space.spare_bytes()
        spare_bytes += self._descriptors.fast_free_count * self._segments.fast_segment_bytes
        self._fruitless_rounds += 1
        if (
            activity != self._activity
            or spare_bytes > self._most_spare_bytes + self._space.segment_bytes // 2
        ):
            self._activity, self._most_spare_bytes, self._fruitless_rounds = activity, spare_bytes, 0
        if self._fruitless_rounds < _FRUITLESS_ROUNDS_TOLERATED:
            return False
        self._activity, self._fruitless_rounds = None, 0
        return True

    async def _return_to_host(self) -> None:
        """Punches free slots while host space is the limit, a few at a time since they are out of use meanwhile."""
        while self._space.is_host_bound and self._descriptors.vacancy.unpunched_count:
            await self._segments.return_to_host(CHECKPOINT_SEGMENTS)

    async def _round(self, effort: Effort, starved: bool) -> bool:
        if not starved:
            return await self._release_and_collect(effort, starved)
        await self._space.measure()
        spare_bytes = self._space.spare_bytes()
        await self._return_to_host()
        await self._segments.write_sealed()
        self.victims.retry_unreadable()
        for step in (self._namespace.reap, partial(self._flusher.drain, urgent=True)):
            try:
                await step()
            except Unavailable as error:
                if not error.is_lasting:
                    raise
        gained = await self._release_and_collect(Effort.THOROUGH, starved)
        await self._return_to_host()
        return gained or self._space.spare_bytes() > spare_bytes + self._space.segment_bytes // 2

    async def _release_and_collect(self, effort: Effort, starved: bool) -> bool:
        released = self._releaser.freed_count
        await self._releaser.release()
        released = self._releaser.freed_count - released
        victims = await self.victims.choose(effort, starved)
        if starved and (not len(victims) or self._fruitless_rounds == 1):
            # Pending deltas have space set aside, and superseded pages still count as live.
            await self._destager.destage()
            victims = await self.victims.choose(effort, starved)
            if not len(victims):
                return released > 0
        if not len(victims):
            if self._descriptors.has_empty_segments():
                await self._destager.checkpoint()
            return False
        return await self._collect(victims) > 0

    async def _collect(self, victims: Words) -> int:
        """Evacuates the victims, makes that durable, and returns how many of them were freed."""
        before = await self._descriptors.fetch_rows(victims)
        done: list[int] = []
        failures: dict[int, Unavailable | None] = {}
        with self._evacuator.evacuation() as evacuation:
            # Settled blocks go together, since one that is not would have their new segment optimized again.
            before = before.take(before.are_settled.argsort(kind="stable"))
            for segment in before.slots.tolist():
                if done and self._space.writable_segments() <= UNTOUCHED_SEGMENTS:
                    break
                done.append(segment)
                try:
                    failures[segment] = await self._evacuator.copy(evacuation, segment)
                except Corruption as error:
                    log.error("cannot collect segment %d: %s", segment, error)
                except Unavailable as error:
                    failures[segment] = error
                    if error.device_down:
                        raise
            try:
                await self._evacuator.move(evacuation)
            except (Corruption, Unavailable) as error:
                if not error.is_lasting:
                    raise
                log.error("cannot move what was collected: %s", error)
                failures = {segment: Unavailable(str(error), LASTING_SECONDS) for segment in done}
        before = before.take(np.arange(len(done)))
        if (before.kinds != Kind.DATA).any():
            await self._destager.release_old_pages()
        else:
            await self._destager.checkpoint()
        after = await self._descriptors.fetch_rows(before.slots)
        left = after.take((after.shapes == before.shapes) & (after.shapes != 0))
        self._set_aside(left.take(left.live_bytes > 0), failures)
        return len(done) - len(left)

    def _set_aside(self, segments: DescriptorRows, failures: dict[int, Unavailable | None]) -> None:
        """Excludes segments that could not be emptied from the next rounds.

        It raises Unavailable if some failed for a transient reason, and are worth trying again soon.
        """
        passing = None
        for segment, live_bytes in zip(segments.slots.tolist(), segments.live_bytes.tolist(), strict=True):
            if (error := failures.get(segment)) is None:
                self.victims.stuck[segment] = live_bytes
            elif error.is_lasting:
                self.victims.note_unreadable([segment])
            else:
                passing = error
        if passing:
            raise passing

    async def store_rewritten(self, copies: list[Rewritten]) -> None:
        """Moves blocks to the copies that the optimizer has made, between two rounds."""
        async with self._lock:
            # Writers or a round may have taken the room since the caller made it.
            needed = -(-sum(copy.stored_bytes for copy in copies) // self._space.segment_bytes)
            if self._space.writable_segments() < UNTOUCHED_SEGMENTS + needed:
                raise NoSpace("the pool has no room to move the data to")
            with self._evacuator.evacuation() as evacuation:
                for copy in copies:
                    await self._evacuator.copy_rewritten(evacuation, copy)
                await self._evacuator.move(evacuation)
        self._context.counters.blocks_optimized += sum(len(copy.places) for copy in copies)

    async def move_all(
        self, wanted: Callable[[DescriptorRows], DescriptorRows], progress: Callable[[int, int], None]
    ) -> int:
        """Empties the segments that `wanted` picks from any that it is shown. Returns how many it could not.

        That counts one for each region of descriptors that cannot be read.
        """
        victims = self.victims
        victims.stuck.clear()
        victims.retry_unreadable()
        total, done = sum([len(wanted(rows)) async for rows in self._descriptors.scan([], *STRIPED_KINDS)]), 0
        while True:
            left, skipped, before = 0, list[int](), done
            async for rows in self._descriptors.scan(skipped, *STRIPED_KINDS):
                segments = wanted(rows).slots
                left += len(segments)
                for some in slices(
                    np.setdiff1d(segments, [*victims.stuck, *victims.unreadable]), ROUND_SEGMENTS
                ):
                    progress(min(done, total), total)
                    if await unless_unreadable(partial(self._move, some, wanted)) is None:
                        victims.note_unreadable(some.tolist())
                    done += len(some)
            if done == before:
                return left + len(skipped)

    async def _move(self, segments: Words, wanted: Callable[[DescriptorRows], DescriptorRows]) -> int:
        while self._space.is_short and await self.round(Effort.BUSY):
            pass
        async with self._lock:
            if self._descriptors.free_count < self._space.reserve_segments // 2:
                raise NoSpace("the pool has no room to move the data to")
            await self._destager.checkpoint()
            rows = await self._descriptors.fetch_rows(segments)
            return await self._collect(wanted(rows.of_kind(*STRIPED_KINDS)).slots)
