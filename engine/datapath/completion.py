"""The first step of a flush, which reads the bytes that the frozen batch's fragments still lack."""

import contextlib
from functools import partial

import numpy as np
import trio

from engine.arrays import Words, slices
from engine.concurrency import side_by_side
from engine.context import Context
from engine.datapath.block_reader import BlockReader
from engine.datapath.lun import Lun
from engine.datapath.read import Reader
from engine.datapath.routing import Router
from engine.datapath.write_cache import WriteCache
from engine.errors import Corruption, Unavailable
from engine.storage.fetcher import Fetcher, each

_FRAGMENTS_PER_WORKER = 512
# Those that need a device are completed in looks of this many, so that no request waits a millisecond for one.
_FRAGMENTS_PER_LOOK = 32


class Completer:
    """Makes fragments whole in the write cache. Only the one flush that is under way may use it."""

    def __init__(
        self,
        context: Context,
        fetcher: Fetcher,
        cache: WriteCache,
        reader: Reader,
        block_reader: BlockReader,
        router: Router,
    ) -> None:
        self._context, self._counters = context, context.counters
        self._fetcher = fetcher
        self._cache = cache
        self._reader, self._block_reader = reader, block_reader
        self._router = router

    async def complete(self, lun: Lun, rows: Words, urgent: bool) -> Words:
        """Completes fragments, given as rows of a block number and a slot.

        It returns those that must be stored as they are, with a third column for the layers that each has absorbed.
        With `urgent`, a client waits for the flush.
        """
        # An earlier attempt at this batch may have taken digests of the fragments as they were then.
        self._cache.digests.forget(np.concatenate((rows[:, 1], rows[:, 1] + 1)))
        # Asking for a block that the host has not cached starts a read, so a second pass finds most of those.
        for _ in range(2):
            await self._complete_cached(lun, rows[self._cache.fragment_flags[rows[:, 1]]])
        left: list[list[int]] = []
        for some in slices(rows[self._cache.fragment_flags[rows[:, 1]]], _FRAGMENTS_PER_LOOK):
            await trio.lowlevel.checkpoint()
            look = partial(each, partial(self._complete_one, lun, urgent), some.tolist())
            left += filter(None, await self._fetcher.look(look))
        self._counters.fragments_completed += len(rows) - len(left)
        if left:
            await self._router.start_deferring()
        return np.array(left, np.int64).reshape(-1, 3)

    async def _complete_cached(self, lun: Lun, rows: Words) -> None:
        """Completes the fragments that need no wait for a device, on every core. It may leave any undone."""
        cores = self._context.runtime.cores
        share = max(self._context.settings.offload_blocks, min(_FRAGMENTS_PER_WORKER, -(-len(rows) // cores)))
        with contextlib.suppress(MemoryError, RuntimeError):
            await side_by_side(
                partial(self._reader.complete_fragments, lun), list(slices(rows, share)), cores
            )

    def _complete_one(self, lun: Lun, urgent: bool, row: list[int]) -> list[int] | None:
        """A look that completes one fragment, or else returns its row for `complete`."""
        number, slot = row
        if not self._cache.is_fragment(slot):
            return None
        fragment = self._cache.fragment(slot)
        try:
            self._block_reader.complete(lun, number, fragment)
        except (Corruption, Unavailable) as error:
            if isinstance(error, Unavailable):
                self._router.require_deferrable(error, urgent)
            return [number, slot, fragment.absorbed]
        self._cache.mark_whole(lun, [slot])
        return None
