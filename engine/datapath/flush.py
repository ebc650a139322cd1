"""Moves a batch from the write cache into the maps.

The steps are: complete the fragments, take digests, find duplicates, compress, and apply it all in one transaction.
"""

import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from functools import partial

import numpy as np
import trio

from engine.arrays import BLOCK_BYTES, NO_WORDS, Bytes, Words, slices
from engine.chore import Chore
from engine.context import Context
from engine.datapath.completion import Completer
from engine.datapath.digests import Digests
from engine.datapath.floods import FloodDetector
from engine.datapath.lun import Attributes, Lun
from engine.datapath.map_changes import NO_FRAGMENTS, MapChanges
from engine.datapath.packing import in_parallel
from engine.datapath.reduction import Incoming, Plan, Reducer
from engine.datapath.routing import Router
from engine.datapath.write_cache import Batch, WriteCache
from engine.dedup.index import Index
from engine.encoding.hash_tables import DISCARDED_SLOT
from engine.errors import Unavailable
from engine.invariants import require
from engine.mapping.entries import first_below
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata
from engine.storage.fetcher import each

log = logging.getLogger("lsfs")

_ATTEMPTS = 3
_RETRY_SECONDS = 0.1


class Flusher:
    """Flushes one batch at a time: in the background once it is half full, or for whoever waits for it."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        cache: WriteCache,
        trees: Tree,
        blocks: VirtualBlocks,
        index: Index,
        completer: Completer,
        reducer: Reducer,
        router: Router,
        save: Callable[[Lun, Attributes | None], None],
    ) -> None:
        """`save` stores a LUN's map in the catalog, and the attributes if any are given."""
        self._context, self._counters = context, context.counters
        self._store, self._destager, self._fetcher = metadata.store, metadata.destager, metadata.fetcher
        self._cache = cache
        self._trees = trees
        self._blocks = blocks
        self._index = index
        self._completer = completer
        self._reducer = reducer
        self._router = router
        self._save = save
        self._floods = FloodDetector(context.runtime.cores)
        # Held while a batch is being flushed.
        self.lock = trio.Lock()
        self.chore = Chore(context.health, self._keep_up)

    async def _keep_up(self) -> None:
        while self._cache.frozen or 2 * self._cache.active.block_count >= self._cache.batch_blocks:
            await self.flush_next(urgent=False)

    async def drain(self, urgent: bool = False) -> None:
        """Returns once every operation so far is in the map."""
        batch = self._cache.active if self._cache.active.luns else self._cache.frozen
        while batch and (batch is self._cache.active or batch is self._cache.frozen):
            await self.flush_next(urgent)

    async def flush_next(self, urgent: bool) -> None:
        """Returns once the oldest batch is in the map. If that fails it stays frozen, to be tried again.

        With `urgent` a client waits for it, which may justify deferring writes.
        """
        batch = self._cache.frozen or self._cache.active
        if urgent and 2 * self._cache.block_count > 3 * self._cache.batch_blocks:
            self._floods.note_waiting_writer()
        async with self.lock:
            if batch is self._cache.active and batch.luns:
                self._cache.freeze()
            if batch is self._cache.frozen:
                try:
                    with self._blocks.pinning() as pin:
                        await self._flush(batch, urgent, pin)
                    self._router.note_flushed()
                except Unavailable:
                    self._router.note_blocked()
                    self.chore.wake()
                    raise

    async def _flush(self, batch: Batch, urgent: bool, pin: Callable[[Words], None]) -> None:
        digests, changes = self._cache.digests, await self._changes(batch, urgent)
        numbers = np.concatenate([change.numbers for change in changes])
        slots = np.concatenate([change.slots for change in changes])
        undigested = digests.missing(slots)
        await self._run(len(undigested), lambda part: digests.take(undigested[part]))
        await self._index.prepare()
        incoming = Incoming(digests, numbers, slots, int(np.count_nonzero(slots == DISCARDED_SLOT)))
        plan = await self._reducer.plan(incoming, pin)
        is_flood = self._floods.judge(plan.packing.breaks, 2 * batch.block_count >= self._cache.batch_blocks)
        await self._run(len(plan.new), partial(plan.packing.compress, lz4_for_lone_blocks=is_flood))
        await self._unshare(changes)
        async with contextlib.AsyncExitStack() as afterwards:
            async with self._destager.prepared(
                partial(self._prepare, changes, plan), len(plan.new) * BLOCK_BYTES
            ):
                require(batch.last_sequence > self._store.roots.cut, "batches reach the map in their order")
                await afterwards.enter_async_context(self._digesting_ahead())
                self._apply(changes, plan)
                for lun, attributes in batch.luns.items():
                    self._save(lun, attributes)
                self._store.roots.cut = batch.last_sequence
                self._cache.retire(batch)
            self._counters.batches_flushed += 1

    async def _changes(self, batch: Batch, urgent: bool) -> list[MapChanges]:
        contents = [(lun, lun.frozen.rows()) for lun in batch.luns]
        routes = await self._router.route([(lun, rows[:, 0]) for lun, rows in contents], urgent)
        changes = []
        for (lun, rows), deferred in zip(contents, routes, strict=True):
            fragments = NO_FRAGMENTS
            if (is_fragment := self._cache.fragment_flags[rows[:, 1]]).any():
                fragments = await self._completer.complete(lun, rows[is_fragment], urgent)
                is_whole = ~self._cache.fragment_flags[rows[:, 1]]
                rows, deferred = rows[is_whole], deferred[is_whole]
            changes.append(MapChanges(self._trees, lun, rows, deferred, lun.frozen.discarded, fragments))
        return changes

    @contextlib.asynccontextmanager
    async def _digesting_ahead(self) -> AsyncIterator[None]:
        """Hashes the next batch on a core that the transaction would leave idle. Entering does not await."""
        digests, job = self._cache.digests, None
        slots = digests.missing(
            np.concatenate([NO_WORDS, *(lun.active.values() for lun in self._cache.active.luns)])
        )
        slots = slots[~self._cache.fragment_flags[slots]]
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
        """Runs a stage on workers. Stages only fill arrays, so one whose worker fails is simply done again."""
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                return await in_parallel(self._context, count, stage)
            except (MemoryError, RuntimeError) as error:
                if not attempts_left:
                    raise
                log.warning("a worker failed (%r); doing its batch again", error)
                self._counters.batches_redone += 1
                await trio.sleep(_RETRY_SECONDS)

    def prepare_now(self, lun: Lun, contents: Mapping[int, Bytes]) -> None:
        """The look for `store_now`."""
        changes, plan = self._plan_now(lun, contents)
        self._prepare([changes], plan)

    def store_now(self, lun: Lun, contents: Mapping[int, Bytes]) -> None:
        """Stores a block or two, by their numbers, within the caller's transaction. No flush may be under way."""
        changes, plan = self._plan_now(lun, contents)
        plan.packing.compress(slice(0, len(plan.new)))
        self._apply([changes], plan)

    def _plan_now(self, lun: Lun, contents: Mapping[int, Bytes]) -> tuple[MapChanges, Plan]:
        blocks = np.frombuffer(b"".join(contents.values()), np.uint8).reshape(-1, BLOCK_BYTES)
        digests = Digests(blocks, self._context.cipher.fingerprint_key)
        digests.take(np.arange(len(contents)))
        rows = np.array(sorted((number, slot) for slot, number in enumerate(contents)))
        changes = MapChanges(self._trees, lun, rows, self._router.patched(lun, rows[:, 0]))
        return changes, self._reducer.plan_now(Incoming(digests, changes.numbers, changes.slots))

    async def _unshare(self, changes: list[MapChanges]) -> None:
        """Copies shared leaves ahead, in transactions of their own, if they are many. Each counts 512 references."""
        step = self._destager.step_pages
        leaves = [(change.lun, tree, indexes) for change in changes for tree, indexes in change.leaves()]
        if sum(len(indexes) * (tree.height + 1) for _, tree, indexes in leaves) <= step:
            return
        for lun, tree, indexes in leaves:
            shared = await self._fetcher.look(partial(self._trees.shared, tree, indexes))
            for piece in slices(shared, max(1, step // (tree.height + 1))):
                await trio.lowlevel.checkpoint()
                async with self._destager.prepared(partial(self._trees.prepare, tree, first_below(piece))):
                    self._trees.unshare(tree, piece)
                    self._save(lun, None)

    def _prepare(self, changes: list[MapChanges], plan: Plan) -> None:
        each(MapChanges.prepare, changes)
        self._reducer.prepare(plan)

    def _apply(self, changes: list[MapChanges], plan: Plan) -> None:
        (entries, counted), start = self._reducer.store(plan), 0
        for change in changes:
            own = slice(start, start := start + len(change.slots))
            change.apply(entries[own], counted[own])
