"""Chooses neighbouring levels to merge, and streams their tuples out as one sorted series."""

from collections.abc import AsyncGenerator, Callable
from functools import partial

import numpy as np
import trio

from engine.arrays import Mask, Words, slices
from engine.counters import Counters
from engine.dedup.levels import Level, Levels
from engine.dedup.overlay import HiddenRanges
from engine.dedup.repeats import are_repeated, are_unlike_previous, sorted_together
from engine.errors import LASTING_SECONDS
from engine.patience import patiently
from engine.storage.fetcher import Fetcher

_FAN_IN = 4
_CHECKED_TOGETHER = 128


def worth_flattening(stack: list[Level], live_blocks: int, unchecked_count: int) -> list[Level]:
    """Returns the levels to merge next, if any.

    Levels of like size are merged once there are four, so a tuple is rewritten once for each fourfold growth. All
    are merged if they hold more than two tuples for each live block, apart from the `unchecked_count` that the
    last such merge had to keep, and that the next would keep again.
    """
    sizes = [level.tuple_count for level in stack]
    if sum(sizes) - unchecked_count > 2 * live_blocks:
        return stack[:]
    for start in range(len(stack) - _FAN_IN + 1):
        if 2 * sizes[start] <= sum(sizes[start + 1 :]):
            return stack[start:]
    return []


async def _merge(runs: list[Words], fetcher: Fetcher, may_be_in_use: Callable[[Words], Mask]) -> Words:
    """Returns one sorted table. Of rows with equal keys it keeps those in use, which are duplicates to be merged."""
    rows = sorted_together(runs)
    keep = ~are_repeated(rows[:, 0])
    if keep.all():
        return rows
    for some in slices((~keep & are_unlike_previous(rows)).nonzero()[0], _CHECKED_TOGETHER):
        await trio.lowlevel.checkpoint()
        keep[some] = await fetcher.look(partial(may_be_in_use, rows[some, 1]))
    return rows[keep]


def _chunk_at(levels: Levels, level: Level, position: int) -> tuple[Words, int | None]:
    """A look that returns the rows of a chunk, and the first key of the next if there is one."""
    chunks = level.chunks_at(position, position + 2)
    later = levels.chunks.table.first_keys(level.serial, chunks[1:])
    return levels.chunks.read(level.serial, chunks.item(0)), later.item() if len(later) else None


async def merged_rows(
    levels: Levels,
    sources: list[Level],
    hidden: HiddenRanges,
    fetcher: Fetcher,
    counters: Counters,
    may_be_in_use: Callable[[Words], Mask],
) -> AsyncGenerator[Words, None]:
    """Yields the levels' tuples in sorted pieces, leaving out the hidden and the superseded.

    It keeps one chunk of each source in memory.
    """
    sources = sources[::-1]
    # For each source: the position of its first unread chunk, and that chunk's first key or None at the end.
    positions = [0] * len(sources)
    unread: list[int | None] = [0] * len(sources)
    heads = [np.empty((0, 2), np.int64) for _ in sources]
    while any(key is not None for key in unread) or any(map(len, heads)):
        for index, level in enumerate(sources):
            if not len(heads[index]) and unread[index] is not None:
                await trio.lowlevel.checkpoint()
                look = partial(_chunk_at, levels, level, positions[index])
                rows, unread[index] = await patiently(partial(fetcher.look, look), LASTING_SECONDS)
                positions[index] += 1
                heads[index] = rows[await hidden.visible(rows[:, 1], level.generation)]
                counters.index_tuples_dropped += len(rows) - len(heads[index])
        # Keys below the first of every unread chunk are all at hand.
        bounds = [key for key in unread if key is not None]
        cuts = [head[:, 0].searchsorted(min(bounds)) if bounds else len(head) for head in heads]
        if (
            bounds
            and not any(cuts)
            and all(len(head) or key is None for head, key in zip(heads, unread, strict=True))
        ):
            cuts = [len(head) for head in heads]  # only chunks that are out of order come to this
        yield await _merge(
            [head[:cut] for head, cut in zip(heads, cuts, strict=True)], fetcher, may_be_in_use
        )
        heads = [head[cut:] for head, cut in zip(heads, cuts, strict=True)]
