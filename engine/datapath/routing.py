"""Decides whether a flushed block goes into its LUN's map, or is deferred into its patch.

Changing a leaf of the map needs the pages on the way to it. If those give no answer the flush waits, with its
batch safe in the cache and the log. Only once a client has to wait for that too are the blocks deferred.
`engine.volumes.deferred` moves them into the map later.
"""

from functools import partial

import numpy as np
import trio

from engine.arrays import Mask, Words, distinct, words
from engine.context import Context
from engine.datapath.lun import Lun
from engine.errors import Unavailable
from engine.mapping.entries import first_below, index_above
from engine.mapping.tree import Tree
from engine.storage.features import Feature, FeatureFlags
from engine.storage.fetcher import Fetcher, each

# Older releases cannot open a pool that has deferred writes, so a passing error must not cause any.
_DEFER_AFTER_SECONDS = 2.0


class Router:
    """Routes the blocks of each flush, and keeps the feature flag that says whether any file may have a patch."""

    def __init__(self, context: Context, flags: FeatureFlags, fetcher: Fetcher, trees: Tree) -> None:
        self._context = context
        self._flags = flags
        self._fetcher = fetcher
        self._trees = trees
        self._blocked_since: float | None = None
        self._met_no_answer = False

    @property
    def is_deferring(self) -> bool:
        """Whether the labels say that some file may have a patch."""
        return Feature.DEFERRED_WRITES in self._flags.features

    def note_blocked(self) -> None:
        """Records that a flush has met no answer, which starts the time after which writes may be deferred."""
        if self._blocked_since is None:
            self._blocked_since = trio.current_time()

    def note_flushed(self) -> None:
        """Records that a flush has ended. If it deferred writes, the next need not wait before it does too."""
        if not self._met_no_answer:
            self._blocked_since = None

    def patched(self, lun: Lun, numbers: Words) -> Mask:
        """A look that returns which blocks have their leaf in the patch, which overrides the map. They go there."""
        if not lun.patch.root:
            return np.zeros(len(numbers), np.bool_)
        deferred: Mask = self._trees.entries(lun.patch, index_above(numbers), 1) != 0
        return deferred

    async def route(self, blocks: list[tuple[Lun, Words]], urgent: bool) -> list[Mask]:
        """Returns for each LUN which of its blocks go into the patch. With `urgent`, a client waits for the flush."""
        self._met_no_answer = False
        if self._blocked_since is None:
            if not self.is_deferring:
                return [np.zeros(len(numbers), np.bool_) for _, numbers in blocks]
            return await self._fetcher.look(lambda: each(lambda pair: self.patched(*pair), blocks))
        deferred = await self._fetcher.look(lambda: each(partial(self._route, urgent), blocks))
        if self._met_no_answer:
            await self.start_deferring()
        return deferred

    def require_deferrable(self, error: Unavailable, urgent: bool) -> None:
        """Raises the error, so that the flush waits, unless it has waited long enough and that holds someone up."""
        waited = 0 if self._blocked_since is None else trio.current_time() - self._blocked_since
        if not (urgent or self.is_deferring) or max(waited, error.seconds) < _DEFER_AFTER_SECONDS:
            raise error
        self._met_no_answer = True

    def _route(self, urgent: bool, blocks: tuple[Lun, Words]) -> Mask:
        lun, numbers = blocks
        deferred = self.patched(lun, numbers)
        try:
            self._trees.prepare(lun.map, numbers[~deferred])
        except Unavailable as error:
            self.require_deferrable(error, urgent)
            leaves = distinct(index_above(numbers[~deferred]))
            reachable = np.array(each(partial(self._is_reachable, lun), leaves.tolist()))
            deferred |= np.isin(index_above(numbers), leaves[~reachable])
        return deferred

    def _is_reachable(self, lun: Lun, leaf: int) -> bool:
        try:
            self._trees.prepare(lun.map, words(first_below(leaf)))
        except Unavailable:
            return False
        return True

    async def start_deferring(self) -> None:
        """Stores the feature flag, which must be set whenever a checkpoint may hold a patch."""
        self._context.faults.work_postponed = True
        if not self.is_deferring:
            await self._flags.set_feature(Feature.DEFERRED_WRITES, True)

    async def stop_deferring(self) -> None:
        """Clears the flag. The last checkpoint holds no patch, and no flush may be under way."""
        if self.is_deferring:
            await self._flags.set_feature(Feature.DEFERRED_WRITES, False)
