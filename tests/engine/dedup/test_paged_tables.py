"""The overlay and the table of chunks, at sizes that take several pages."""

from collections import defaultdict
from unittest import mock

import numpy as np
import pytest
import trio

from engine.arrays import words
from engine.dedup import recent
from engine.dedup.chunk_table import ChunkTable
from engine.dedup.chunks import Chunks
from engine.dedup.level_writer import LevelWriter
from engine.dedup.levels import Levels
from engine.dedup.overlay import UNINDEXED, HiddenRanges, Overlay
from engine.dedup.recent import RecentTuples
from engine.dedup.repeats import KeyScan, repeated_rows
from engine.dedup.tidying import Tidier
from engine.metadata.pages import PageKind
from engine.pool.recovery import Mode
from tests.engine import rig
from tests.engine.dedup.test_index import DATA, indexed_machine, newly_stored, shuffled
from tests.simulation.bad_sectors import isolate
from tests.simulation.client import miss_duplicates
from tests.simulation.mutation import Mutation, simulated
from tests.simulation.oracle import require_index_tables


async def bare_metadata(**settings):
    machine = await rig.new_machine(slots=400, cached_pages=8, **settings)
    context = machine.context(delays=False)
    return context, rig.metadata_of(machine, context)


def chunks_of(table, owner):
    runs = table.runs_of(owner)
    spans = zip(runs.first_chunks.tolist(), np.diff(runs.positions).tolist(), strict=True)
    return [chunk for first, length in spans for chunk in range(first, first + length)]


@simulated(
    claims_ignored=Mutation(ChunkTable, "_vacant_chunk", "self._claimed_pages.values()", "()"),
    no_whole_pages=Mutation(ChunkTable, "_vacant_chunk", ".sum() >= CHUNKS_PER_PAGE", ".sum() < 0"),
)
async def test_the_table_of_chunks_agrees_with_a_model_and_a_large_level_has_few_runs(random):
    store = (await bare_metadata())[1].store
    table, model, small = ChunkTable(store, is_paged=True), defaultdict(list), 2
    for _ in range(2400):
        owner = random.choice((1, small))
        model[owner].append(table.append(owner, 3, 10, first_key=len(model[owner])))
        if len(model[small]) == 40:
            table.end_level(small)
            small += 1
            if random.random() < 0.8:
                del model[random.choice([owner for owner in model if owner > 1])]
                for row in table.rows_of_others(list(model)).tolist():
                    while table.remove_last(row):
                        pass
    every = [chunk for chunks in model.values() for chunk in chunks]
    assert len(set(every)) == len(every) > max(every) - 3 * 256
    assert len(table.runs_of(1).first_keys) <= 256 + 4
    for view in (table, ChunkTable(store, is_paged=True), ChunkTable(store, is_paged=False)):
        for owner, chunks in model.items():
            assert chunks_of(view, owner) == chunks and view.runs_of(owner).tuple_count == 10 * len(chunks)
            assert view.first_keys(owner, words(*chunks)).tolist() == list(range(len(chunks)))


@pytest.mark.parametrize("filters", [1, 300])
async def test_lookups_and_a_scan_agree_with_a_model_however_few_filters_fit(filters):
    context, metadata = await bare_metadata(filter_bytes=filters * 2848)
    chunks = Chunks(context, metadata.store, rig.GEOMETRY.slot_bytes, is_paged=True)
    levels, rng = Levels(metadata.store, chunks, is_paged=True), np.random.default_rng(0)
    levels.overlay.extend_to(8)
    keys = np.unique(rng.integers(1, 1 << 48, 1100))
    tables = [np.column_stack((keys[::step], rng.permutation(4096)[: len(keys[::step])])) for step in (1, 7)]
    for serial, rows in enumerate(tables, 1):
        for start in range(0, len(rows), 2):
            chunks.write(serial, rows[start : start + 2])
        chunks.table.end_level(serial)
        levels.replace([], [levels.assemble(serial, serial)])
    assert len(levels.stack[0].runs.first_keys) == 3
    model, asked = dict(np.concatenate(tables).tolist()), np.concatenate((keys[::3], keys[::50] - 1))
    found = np.full(len(asked), -1)
    levels.lookup(asked, found, thorough=True)
    assert found.tolist() == [model.get(key, -1) for key in asked.tolist()]
    scan, repeated = KeyScan(levels, [tables[0][:0]]), []
    while not scan.is_finished:
        repeated += repeated_rows(scan.next_runs())[:, :2].tolist()
    twins = np.stack((tables[1], tables[0][::7]), axis=1)
    assert repeated == twins[twins[:, 0, 1] != twins[:, 1, 1]].reshape(-1, 2).tolist()


@simulated(blind_marks_forgotten=Mutation(Overlay, "mark", "mark & _GENERATION)", "0)"))
async def test_the_overlay_hides_what_a_model_does_and_a_merge_never_hides_more(random):
    _, metadata = await bare_metadata()
    store, rng = metadata.store, np.random.default_rng(0)
    overlay, marks = Overlay(store, is_paged=True), np.zeros(20 * 512 - 100, np.int64)
    overlay.extend_to(len(marks))
    for mark in (1, 2, UNINDEXED, 3, 4):
        ranges = rng.choice(len(marks) if mark < 4 else 3000, 60, replace=False)
        ranges = np.union1d(ranges, np.arange(5120, 5632)) if mark == 3 else ranges
        marks[ranges] = mark
        overlay.mark(ranges, mark)
    overlay = Overlay(store, is_paged=True)
    assert overlay.marked_after(3)[0].tolist() == (marks == 4).nonzero()[0].tolist()
    addresses = rng.integers(0, 512 * len(marks), 30000)
    for most_bitmaps in (100, 5):
        hidden = HiddenRanges(overlay, metadata.fetcher, 64 * most_bitmaps)
        for generation in (0, 2, 3, 4):
            expected, before = marks[addresses >> 9] <= generation, hidden.unchecked_count
            assert (overlay.visible(addresses[:300], generation) == expected[:300]).all()
            visible = await hidden.visible(addresses, generation)
            assert (visible >= expected).all() and (
                visible != expected
            ).sum() <= hidden.unchecked_count - before
        assert bool(hidden.unchecked_count) == (most_bitmaps == 5)


@simulated(merged_again=Mutation(Tidier, "_flatten", "block_count, self._unchecked_count", "block_count, 0"))
async def test_tuples_that_a_merge_had_no_memory_to_check_cause_no_more_merges(random):
    async with (await indexed_machine(filter_bytes=1)).mount(delays=False) as pool:
        await pool.ranges.truncate(pool.namespace.resolve(b"a"), rig.BLOCK)
        await pool.upkeep.settle()
        assert sum(level.tuple_count for level in pool.index.levels.stack) > 2 * pool.blocks.block_count
        merges = pool.context.counters.index_flattenings
        await pool.index.tidy()
        assert pool.context.counters.index_flattenings == merges


@simulated(never_spilled=Mutation(RecentTuples, "forget", "self.spiller.wake()", "pass"))
async def test_a_mount_does_not_visit_all_the_ranges_that_a_large_deletion_freed(random):
    machine = await indexed_machine()
    with mock.patch.object(recent, "_MOST_MARKED_RANGES", 3):
        async with machine.mount(delays=False) as pool:
            await pool.namespace.unlink(rig.root(pool), b"a")
            await pool.upkeep.settle()
    async with machine.mount(read_only=True) as pool:
        assert not len(
            pool.index.levels.overlay.marked_after(pool.metadata.store.roots.index_stored_generation)[0]
        )


@simulated()
async def test_a_damaged_page_of_the_table_is_found_late_and_mended_by_one_rebuild(random):
    machine = await indexed_machine()
    async with machine.mount(Mode.REPAIR) as pool:
        pool.metadata.store.give_up(PageKind.INDEX_CHUNKS.first_page + 1)
    async with machine.mount(delays=False) as pool:
        await rig.put(pool, b"b", rig.noise(20))
        await pool.index.tidy()
        assert await newly_stored(pool, shuffled(DATA)) == 0
        assert pool.context.counters.index_rebuilds == 1
        require_index_tables(pool)


async def cuts_of_a_rebuild(machine):
    """Rebuilds the index. Returns what a power cut would have left at each step."""
    images = []
    async with machine.mount(delays=False) as pool:

        async def step(self):
            await pool.metadata.destager.checkpoint()
            images.append(machine.after_power_cut())

        with mock.patch.object(LevelWriter, "step", step):
            pool.index.give_up(None)
            await pool.index.tidy()
    return images


@simulated(
    levels_dropped_first=Mutation(
        Tidier,
        "_discard_all",
        "number = self._levels.stack[:], 0",
        "number = [], 0; self._levels.replace(self._levels.stack[:], [])",
    )
)
async def test_no_block_is_left_out_of_an_index_whose_rebuild_lost_power(random):
    images = await cuts_of_a_rebuild(await indexed_machine())
    for image in images[:4]:
        async with image.mount(delays=False) as pool:
            await pool.index.tidy()
            assert await newly_stored(pool, shuffled(DATA)) == 0


@simulated()
async def test_runs_whose_records_a_rebuild_had_blanked_when_it_lost_power_are_swept_away(random):
    machine = await indexed_machine()
    async with machine.mount(Mode.REPAIR) as pool:
        pool.metadata.store.give_up(PageKind.INDEX_CHUNKS.first_page + 1)
    images = await cuts_of_a_rebuild(machine)
    # The first cut follows no step, and the second the blanking.
    async with images[1].mount(Mode.REPAIR, delays=False) as pool:
        table = pool.index.levels.chunks.table
        assert pool.index.levels.stack and not table.page(0).any()
        await rig.put(pool, b"b", rig.noise(20))
        await pool.index.tidy()
        assert await newly_stored(pool, shuffled(DATA)) == 0
        require_index_tables(pool)


async def machine_with_missed_duplicates():
    machine = await rig.new_machine(index_tuples=256)
    async with machine.mount(Mode.REPAIR, delays=False) as pool:
        miss_duplicates(pool)
        for name in (b"a", b"b", b"c", b"d"):
            await rig.put(pool, name, rig.compressible(512))
            await pool.index.spill()
        assert len(pool.index.levels.stack) == 4
    return machine


@simulated(dropped=Mutation(Tidier, "_flatten", "if_unknown=True", "if_unknown=False"))
async def test_a_merge_keeps_the_tuples_of_duplicates_whose_counts_give_no_answer(random):
    machine = await machine_with_missed_duplicates()
    async with machine.mount(Mode.REPAIR) as pool:
        sectors = await isolate(pool, [PageKind.BLOCK_COUNTS.first_page + 1])
    machine.disks[0].unreadable = sectors
    async with machine.mount(Mode.REPAIR) as pool:
        await pool.index.tidy()
        assert len(pool.index.levels.stack) == 1
    machine.disks[0].unreadable.clear()
    async with machine.mount(delays=False) as pool:
        await pool.optimizer.optimize()
        assert (pool.blocks.block_count, pool.context.counters.index_rebuilds) == (512, 0)


@pytest.mark.parametrize("work", ["a rebuild", "a mount"])
async def test_blocks_whose_fingerprints_gave_no_answer_are_indexed_later(work, autojump_clock):
    machine = await rig.filled_machine({b"a": DATA}, index_tuples=256 if work == "a rebuild" else 1500)
    async with machine.mount() as pool:
        sectors = await isolate(pool, [PageKind.FINGERPRINTS.first_page + 1])
    machine.disks[0].unreadable = sectors
    async with machine.mount(delays=False) as pool:
        if work == "a rebuild":
            pool.index.give_up(None)
        await rig.put(pool, b"b", rig.compressible(800, 1))
        await pool.index.tidy()
        await trio.sleep(1)
    machine.disks[0].unreadable.clear()
    async with machine.mount(delays=False) as pool:
        await pool.index.tidy()
        assert await newly_stored(pool, shuffled(DATA)) == 0
