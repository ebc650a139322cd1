"""Fills the ledger as it would be with very many segments and pages: the descriptors, and the directory of regions.

The segments and the regions of the translation table themselves are left out, so the pool fails `check` and `scrub`.
Real writes and deletes work. The segments are too full to be collected, and settled, so nothing reads them.
"""

import numpy as np

from engine.arrays import Words
from engine.encoding.cell_words import PAGE_CELLS
from engine.metadata.pages import PageKind
from engine.pool.parts import Pool
from engine.storage.descriptors import SETTLED, DescriptorRows, Kind, shape_word
from engine.storage.device import SECTOR_BYTES
from engine.storage.ledger.directory import Entry
from engine.storage.ledger.table import Table

_REGIONS_PER_STEP = 256
# The shares of the slots that are free, hold pages, and hold the table.
_FREE_SHARE, _PAGES_SHARE, _TABLE_SHARE = 0.02, 0.014, 0.002
_LEAST_LIVE_SHARE = 0.97
# The pages that describe 512 blocks, which one leaf maps. That of their counts is left blank, since release reads it.
_PAGES_PER_RANGE = {PageKind.TREE: 1, PageKind.PLACES: 2, PageKind.FINGERPRINTS: 4}


async def generate_segments(pool: Pool, block_count: int) -> range:
    """Returns the slots that it has filled. Afterwards, close the pool and open it again."""
    ledger, generator = pool.metadata.checkpoints.ledger, np.random.default_rng(0)
    descriptors, stretch = ledger.descriptors, ledger.descriptors.table.stretch_slots
    count = block_count * SECTOR_BYTES // pool.space.segment_bytes // stretch * stretch
    start = -(-descriptors.high // stretch) * stretch
    descriptors.vacancy.ordinary.raise_high(start)
    descriptors.vacancy.ordinary.high = start + count
    step = _REGIONS_PER_STEP * descriptors.table.region_rows
    for first in range(start, start + count, step):
        rows = _descriptors(pool, np.arange(first, min(first + step, start + count)), generator)
        ledger.tallies.count(rows)
        await _store(pool, descriptors.table, first, rows.words)
    descriptors.clock += count
    ledger.tallies.mark_all_changed()
    for kind, pages in _PAGES_PER_RANGE.items():
        await _list_regions(pool, kind, block_count // PAGE_CELLS * pages, start, generator)
    await pool.metadata.destager.destage()
    return range(start, start + count)


def _descriptors(pool: Pool, slots: Words, generator: np.random.Generator) -> DescriptorRows:
    stripe, draws = pool.storage.segments.full_stripe(), generator.random(len(slots))  # type: ignore[union-attr]
    kinds = np.array([Kind.FREE, Kind.TREE_PAGES, Kind.TABLE, Kind.DATA])[
        np.cumsum([_FREE_SHARE, _PAGES_SHARE, _TABLE_SHARE]).searchsorted(draws)
    ]
    is_striped = np.isin(kinds, (Kind.TREE_PAGES, Kind.DATA))
    layout = shape_word(Kind.FREE, pool.members.stripe_mask(), stripe.body_sectors)
    live = generator.uniform(_LEAST_LIVE_SHARE, 1, len(slots)) * pool.space.segment_bytes
    words = np.zeros((len(slots), pool.metadata.segments.descriptors.table.width), np.int64)
    words[:, 0] = kinds << 60 | is_striped * (layout | generator.integers(0, 1 << 32, len(slots)))
    words[:, 1] = (
        (kinds != 0) * slots << 32 | (kinds == Kind.DATA) * SETTLED | is_striped * live.astype(np.int64)
    )
    return DescriptorRows(slots, words)


async def _list_regions(
    pool: Pool, kind: PageKind, page_count: int, slot: int, generator: np.random.Generator
) -> None:
    """Leaves out the first and the last regions of the directory for that kind, which real pages may need."""
    directory, entries = pool.metadata.checkpoints.ledger.directory, pool.metadata.checkpoints.regions.entries
    rows_each = directory.table.region_rows
    start = kind.first_page // entries + rows_each
    stop = (kind.first_page + page_count) // entries // rows_each * rows_each - rows_each
    for first in range(start, stop, _REGIONS_PER_STEP * rows_each):
        rows = np.tile(Entry(slot, 0, 0), (min(_REGIONS_PER_STEP * rows_each, stop - first), 1))
        rows[:, 2] = generator.integers(1, 1 << 62, len(rows))
        directory.region_count += len(rows)
        await _store(pool, directory.table, first, rows)


async def _store(pool: Pool, table: Table, first_key: int, rows: Words) -> None:
    await pool.metadata.destager.room()
    regions = rows.reshape(len(rows) // table.region_rows, -1, 2)
    await pool.metadata.checkpoints.regions.replace(dict(enumerate(regions, table.region_of(first_key))))
