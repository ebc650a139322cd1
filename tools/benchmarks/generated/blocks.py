"""Fills the summaries of counts and the tables of the index as they would be with very many unique blocks.

The pages that they describe are left out, so the pool fails `check`, and an `optimize` would rebuild its index. Real
writes and deletes work, since no generated page of counts has room for them.

Only the first chunks of each level have pages, with one tuple each: those whose filters the pool's memory can hold,
and a few more. Their keys are spread over nearly the whole range of keys, so that a lookup meets only these.
"""

from collections.abc import Callable

import numpy as np

from engine.arrays import Words, words
from engine.dedup.chunk_table import CHUNKS_PER_PAGE
from engine.dedup.levels import KEY_MASK
from engine.encoding import bloom, tuples
from engine.encoding.cell_words import PAGE_CELLS
from engine.metadata.paged import PagedArray
from engine.metadata.pages import PageKind
from engine.pool.parts import Pool

_PAGES_PER_STEP = 64
_CHUNKS_WITHOUT_FILTER = 8
# So many levels from memory fit above the smallest generated one before a merge would take that in.
_LEAST_SPILLS = 16
# The layouts of docs/format.md.
_OWNER_SHIFT, _PAGES_SHIFT, _PAGES_PER_CHUNK, _RUN_WORDS = 28, 20, 128, 4


async def generate_blocks(pool: Pool, block_count: int) -> None:
    """The pool must have no blocks yet. Afterwards, close it and open it again with no more memory than now.

    An array's length is bounded by the size of a member, which must be at least a byte for each block.
    """
    if pool.blocks.counts.high or pool.index.levels.stack:
        raise ValueError("blocks can only be generated in a pool that never had any")
    ranges, roots = block_count // PAGE_CELLS, pool.metadata.store.roots
    # A leaf maps one range, and each page above it has 512 children.
    tree_pages = ranges + ranges // (PAGE_CELLS - 1)
    await _fill(pool, pool.trees.counts.summaries, -(-tree_pages // PAGE_CELLS), _full)
    await _fill(pool, pool.blocks.counts.summaries, ranges, _full)
    ranges_per_spill, first = max(1, pool.context.settings.index_tuples // PAGE_CELLS), roots.index_generation
    await _fill(pool, pool.index.levels.overlay, ranges, lambda indexes: first + indexes // ranges_per_spill)
    chunks, indexed = pool.index.levels.chunks, 0
    sizes = _level_sizes(-(-block_count // chunks.tuples_per_chunk), pool)
    for at, size in enumerate(sizes):
        indexed += size * chunks.tuples_per_chunk
        generation = first + indexed // PAGE_CELLS // ranges_per_spill
        # The youngest levels get their filters loaded first.
        with_filters = max(0, chunks.vacant_frame_count - sum(sizes[at + 1 :]))
        await _add_level(pool, size, min(size, with_filters + _CHUNKS_WITHOUT_FILTER), generation)
        roots.index_stored_generation, roots.index_generation = generation, generation + 1
    await pool.metadata.destager.destage()


def _full(indexes: Words) -> Words:
    return np.full(len(indexes), PAGE_CELLS)


async def _fill(pool: Pool, array: PagedArray, length: int, values: Callable[[Words], Words]) -> None:
    """Extends an array to this length, from the page after its last on."""
    for first in range(array.page_count, -(-length // PAGE_CELLS), _PAGES_PER_STEP):
        await pool.metadata.destager.room()
        with pool.metadata.store.transaction():
            stop = min(length, (first + _PAGES_PER_STEP) * PAGE_CELLS)
            for start in range(first * PAGE_CELLS, stop, PAGE_CELLS):
                array.replace(start // PAGE_CELLS, values(np.arange(start, min(stop, start + PAGE_CELLS))))


def _level_sizes(chunk_count: int, pool: Pool) -> list[int]:
    """Returns the chunks of each level, oldest first. Each has three times those above it, so no merge is due."""
    least = _LEAST_SPILLS * pool.context.settings.index_tuples / pool.index.levels.chunks.tuples_per_chunk
    sizes = []
    while chunk_count // 4 >= max(1, least):
        sizes.append(chunk_count - chunk_count // 4)
        chunk_count //= 4
    return [*sizes, chunk_count]


async def _add_level(pool: Pool, size: int, with_pages: int, generation: int) -> None:
    store, levels = pool.metadata.store, pool.index.levels
    table, tuples_each = levels.chunks.table, levels.chunks.tuples_per_chunk
    store.roots.index_serial += 1
    serial, first = store.roots.index_serial, table.page_count * CHUNKS_PER_PAGE
    keys = KEY_MASK - size + np.arange(size)
    keys[:with_pages] = np.arange(with_pages) * ((KEY_MASK - size) // with_pages)
    head = serial << _OWNER_SHIFT | 1 << _PAGES_SHIFT | tuples_each
    records = np.column_stack((np.full(size, head), keys)).ravel()
    await _fill(pool, table, 2 * (first + size), lambda indexes: records[indexes - 2 * first])
    for position in range(with_pages):
        await pool.metadata.destager.room()
        with store.transaction():
            _write_chunk(pool, first + position, keys.item(position))
    starts = np.arange(0, size, CHUNKS_PER_PAGE)
    lengths = np.diff(starts, append=size)
    runs = np.column_stack(
        (serial << _OWNER_SHIFT | lengths * tuples_each, keys[starts], first + starts, lengths)
    )
    await pool.metadata.destager.room()
    with store.transaction():
        table.upper.set(len(table.upper.values) + np.arange(_RUN_WORDS * len(runs)), runs.ravel())
        levels.replace([], [levels.assemble(serial, generation)])


def _write_chunk(pool: Pool, chunk: int, key: int) -> None:
    bits = np.zeros(pool.index.levels.chunks.filter_bytes, np.uint8)
    bloom.add(bits, words(key))
    parts = (bits.tobytes(), tuples.encode(words(key)[None]), tuples.encode(words(key, 0)[None]))
    for page, data in enumerate(parts, PageKind.INDEX.first_page + _PAGES_PER_CHUNK * chunk):
        pool.metadata.store.stored.write(page, data)
