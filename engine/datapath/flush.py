"""Moves a batch from the write cache into the map: classify, deduplicate, compress, and one transaction."""

import contextlib
import logging
import math
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import dataclass

import numpy as np
import trio

from engine.arrays import BLOCK_BYTES, NO_WORDS, Bytes, Words, distinct, slices
from engine.context import Context
from engine.datapath.digests import Digests
from engine.datapath.lun import Attributes, Lun
from engine.datapath.matching import Matcher, first_copies
from engine.datapath.packing import Packing, in_parallel
from engine.datapath.write_cache import Batch, WriteCache
from engine.dedup.index import Index
from engine.encoding.hash_tables import SlotTable
from engine.health import Chore
from engine.mapping.entries import BLOCK, PATTERN
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata
from engine.storage.descriptors import Kind
from engine.storage.device import aligned_buffer
from engine.storage.stream import Stream

log = logging.getLogger("lsfs")

# Blocks further apart than this are seldom read together, so they do not share a group.
_NEIGHBOUR_BLOCKS = 16
_ATTEMPTS = 3
# For each core. From this rate on, zstd on lone blocks would take about a fifth of the machine from the clients.
_STORM_BLOCKS_PER_SECOND = 10_000


def _slots_of(tables: Iterable[SlotTable]) -> Words:
    return np.concatenate([NO_WORDS, *(table.values() for table in tables)])


class _Work:
    """The blocks of one batch, in order of LUN and block number, as they pass through the stages."""

    def __init__(self, digests: Digests, contents: list[tuple[Lun, Words]]) -> None:
        """For each LUN, rows of block number and slot, by number. The slots' digests are known."""
        self.blocks = digests.blocks
        self.luns: list[tuple[Lun, slice]] = []
        numbers, slots, count = [NO_WORDS], [NO_WORDS], 0
        for lun, rows in contents:
            numbers.append(rows[:, 0])
            slots.append(rows[:, 1])
            self.luns.append((lun, slice(count, count + len(rows))))
            count += len(rows)
        self.numbers, self.slots = np.concatenate(numbers), np.concatenate(slots)
        self.patterns, self.checksums = digests.patterns[self.slots], digests.checksums[self.slots]
        self.fingerprints, self.pairs = digests.fingerprints[self.slots], digests.pairs[self.slots]


@dataclass
class _Plan:
    # Positions of the blocks that are no pattern, and for each the position of its first copy.
    hashed: Words
    copies: Words
    # By position, for first copies: the address that already holds it, or -1.
    addresses: Words
    new: Words
    packing: Packing


class Flusher:
    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        cache: WriteCache,
        trees: Tree,
        blocks: VirtualBlocks,
        index: Index,
        codec: int,
        save: Callable[[Lun, Attributes | None], None],
    ) -> None:
        """`save` stores a LUN's map in the catalog, and the attributes if any are given."""
        self._context = context
        self._counters = context.counters
        self._store, self._destager = metadata.store, metadata.destager
        self._cache = cache
        self._trees = trees
        self._blocks = blocks
        self._index = index
        self._matcher = Matcher(index, blocks, context.counters)
        self._codec = codec
        self._save = save
        self._stream = Stream(metadata.segments, Kind.DATA)
        self._packed = aligned_buffer(max(2, cache.batch_blocks) * BLOCK_BYTES)
        self._planned_at = -math.inf
        self._storming = False
        self._lock = trio.Lock()
        self.chore = Chore(context.health, self._keep_up)
        metadata.journal.before_cut.append(self._stream.seal)

    async def _keep_up(self) -> None:
        while self._cache.frozen or 2 * self._cache.active.block_count >= self._cache.batch_blocks:
            await self.flush_next()

    async def drain(self) -> None:
        """Returns once every operation so far is in the map."""
        batch = self._cache.active if self._cache.active.luns else self._cache.frozen
        while batch and (batch is self._cache.active or batch is self._cache.frozen):
            await self.flush_next()

    async def flush_next(self) -> None:
        """Returns once the oldest batch is in the map. If that fails it stays frozen, to be tried again."""
        batch = self._cache.frozen or self._cache.active
        async with self._lock:
            if batch is self._cache.active and batch.luns:
                self._cache.freeze()
            if batch is self._cache.frozen:
                try:
                    await self._flush(batch)
                finally:
                    self._blocks.pinned = NO_WORDS

    async def _flush(self, batch: Batch) -> None:
        digests = self._cache.digests
        slots = digests.missing(_slots_of(lun.frozen for lun in batch.luns))
        await self._run(len(slots), lambda part: digests.take(slots[part]))
        work = _Work(digests, [(lun, lun.frozen.rows()) for lun in batch.luns])
        plan = self._plan(work)
        plan.packing.hurried = self._storming = self._is_storm(batch, plan.packing)
        await self._run(len(plan.new), plan.packing.compress)
        await self._unshare(work)
        await self._destager.room()
        async with self._digesting_ahead():
            with self._store.transaction():
                self._commit(work, plan)
                for lun, attributes in batch.luns.items():
                    self._save(lun, attributes)
                self._store.roots.cut = batch.last_sequence
            self._cache.retire()
            self._counters.batches_flushed += 1

    def _is_storm(self, batch: Batch, packing: Packing) -> bool:
        """Whether a full-sized batch came, since the flush before, as a flood of scattered new blocks."""
        now = trio.current_time()
        seconds, self._planned_at = now - self._planned_at, now
        # A storm lasts down to half the rate. Else one stall would bring zstd back, and zstd keep the rate low.
        rate = _STORM_BLOCKS_PER_SECOND * self._context.runtime.cores / (2 if self._storming else 1)
        is_full = 2 * batch.block_count >= self._cache.batch_blocks
        return is_full and int(packing.breaks.sum()) > seconds * rate

    @contextlib.asynccontextmanager
    async def _digesting_ahead(self) -> AsyncIterator[None]:
        """Hashes the next batch on a core that the transaction would leave idle. Entering does not await."""
        digests, job = self._cache.digests, None
        slots = digests.missing(_slots_of(lun.active for lun in self._cache.active.luns))
        if len(slots) >= self._context.settings.offload_blocks:
            job = self._context.runtime.attempt(lambda: digests.take(slots))
        try:
            yield
        finally:
            # What a failed worker leaves undone is simply still missing at that batch's own flush.
            if job is not None:
                with trio.CancelScope(shield=True):
                    await job.wait()

    async def _run(self, count: int, stage: Callable[[slice], None]) -> None:
        """The stages only fill arrays, so one whose worker fails can simply be done again."""
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                return await in_parallel(self._context, count, stage)
            except (MemoryError, RuntimeError) as error:
                if not attempts_left:
                    raise
                log.warning("a worker failed (%r); doing its batch again", error)
                self._counters.batches_redone += 1
                await trio.sleep(0.1)

    def store_now(self, lun: Lun, contents: dict[int, Bytes]) -> None:
        """Puts a block or two straight into the map, within the caller's transaction. The cache is empty."""
        digests = Digests(np.frombuffer(b"".join(contents.values()), np.uint8).reshape(-1, BLOCK_BYTES))
        digests.take(np.arange(len(contents)))
        rows = np.array(sorted((number, slot) for slot, number in enumerate(contents)))
        work = _Work(digests, [(lun, rows)])
        plan = self._plan(work)
        plan.packing.compress(slice(0, len(plan.new)))
        self._commit(work, plan)
        self._blocks.pinned = NO_WORDS

    def _plan(self, work: _Work) -> _Plan:
        hashed = (work.patterns < 0).nonzero()[0]
        addresses = np.full(len(work.slots), -1)
        copies = hashed[first_copies(work.fingerprints[hashed])]
        firsts = hashed[copies == hashed]
        if len(firsts):
            addresses[firsts] = self._matcher.match(work.fingerprints[firsts])
        self._blocks.pinned = addresses[addresses >= 0]
        new = firsts[addresses[firsts] < 0]
        breaks = abs(np.diff(work.numbers[new], prepend=0)) > _NEIGHBOUR_BLOCKS
        return _Plan(
            hashed,
            copies,
            addresses,
            new,
            Packing(work.blocks, work.slots[new], work.pairs[new], breaks, self._codec, self._packed),
        )

    async def _unshare(self, work: _Work) -> None:
        """Copying a shared leaf counts 512 references, so many of those get transactions of their own."""
        step = self._destager.step_pages
        leaves = [(lun, distinct(work.numbers[part] >> 9)) for lun, part in work.luns]
        if sum(len(indexes) * (lun.map.height + 1) for lun, indexes in leaves) <= step:
            return
        for lun, indexes in leaves:
            for piece in slices(self._trees.shared(lun.map, indexes), max(1, step // (lun.map.height + 1))):
                await trio.lowlevel.checkpoint()
                await self._destager.room()
                with self._store.transaction():
                    self._trees.unshare(lun.map, piece)
                    self._save(lun, None)

    def _commit(self, work: _Work, plan: _Plan) -> None:
        counters, new = self._counters, plan.new
        entries = np.where(work.patterns > 0, PATTERN | work.patterns, 0)
        counted = np.zeros(len(entries), np.bool_)
        counted[plan.hashed] = plan.addresses[plan.copies] < 0
        if len(new):
            addresses = self._blocks.counts.allocate(np.bincount(plan.copies)[new])
            places, seals = plan.packing.store(self._stream, addresses, work.checksums[new])
            self._blocks.set_places(addresses, places, seals)
            self._blocks.set_fingerprints(addresses, work.fingerprints[new])
            self._index.add(work.fingerprints[new, 0], addresses)
            plan.addresses[new] = addresses
            compressed = int(np.count_nonzero(places & 0xC0))
            counters.compressed_blocks += compressed
            counters.raw_blocks += len(new) - compressed
            counters.data_bytes_written += int((seals & 0xFFFF)[places & 7 == 0].sum())
        entries[plan.hashed] = BLOCK | plan.addresses[plan.copies]
        for lun, part in work.luns:
            self._trees.assign(lun.map, work.numbers[part], entries[part], counted=counted[part])
        zeros = len(entries) - int(np.count_nonzero(entries))
        counters.zero_blocks += zeros
        counters.pattern_blocks += len(entries) - len(plan.hashed) - zeros
        counters.dedup_hits += len(plan.hashed) - len(new)
