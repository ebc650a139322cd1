from collections import Counter
from itertools import groupby
from types import SimpleNamespace

import numpy as np
import pytest
import trio.testing

from engine.arrays import words
from engine.datapath import matching
from engine.dedup.chunks import Chunks
from engine.dedup.flatten import merged_rows
from engine.dedup.levels import Levels
from engine.dedup.overlay import HiddenRanges
from engine.metadata.pages import PageKind
from engine.pace import Pace
from engine.pool.recovery import Mode
from tests.engine import rig

COUNT = 1400
DATA = rig.compressible(COUNT)


async def indexed_machine(**settings):
    machine = await rig.new_machine(index_tuples=256, **settings)
    async with machine.mount(delays=False) as pool:
        await rig.put(pool, b"a", DATA)
        await trio.testing.wait_all_tasks_blocked()
        assert pool.index.levels.stack
    return machine


async def newly_stored(pool, data):
    """How many blocks of the data were not found to be duplicates."""
    before = pool.blocks.counts.allocated
    await rig.put(pool, b"copy", data)
    assert await rig.get(pool, b"copy") == data
    return pool.blocks.counts.allocated - before


def shuffled(data):
    """Without runs, every duplicate has to come from the index itself."""
    return (
        np.random.default_rng(0).permutation(np.frombuffer(data, np.uint8).reshape(-1, rig.BLOCK)).tobytes()
    )


@pytest.mark.parametrize("filter_bytes", [1, 1 << 20])
async def test_stored_levels_and_their_flattening_agree_with_a_dictionary(filter_bytes):
    machine = await rig.new_machine(filter_bytes=filter_bytes)
    context, rng, model, every = machine.context(), np.random.default_rng(0), {}, []
    metadata = rig.metadata_of(machine, context)
    store = metadata.store
    chunks = Chunks(context, store, rig.GEOMETRY.slot_bytes, is_paged=True)
    levels, universe = Levels(store, chunks, is_paged=True), np.unique(rng.integers(0, 1 << 48, 5000))
    levels.overlay.extend_to(8)
    for generation, size in enumerate((4000, 50, 2500, 1700), 1):
        rows = np.column_stack((np.sort(rng.choice(universe, size, False)), rng.integers(0, 4096, size)))
        for start in range(0, size, chunks.tuples_per_chunk):
            chunks.write(generation, rows[start : start + chunks.tuples_per_chunk])
        levels.replace([], [levels.assemble(generation, generation)])
        # The overlay will hide this range in the two oldest levels.
        visible = [(key, address) for key, address in rows.tolist() if generation >= 3 or address >> 9 != 5]
        model, every = model | dict(visible), visible + every
    levels.overlay.mark(words(5), 3)
    found = np.full(len(universe), -1)
    levels.lookup(universe, found, thorough=True)
    assert found.tolist() == [model.get(key, -1) for key in universe.tolist()]
    pieces = merged_rows(
        levels,
        levels.stack,
        HiddenRanges(levels.overlay, metadata.fetcher, 4096),
        metadata.fetcher,
        context.counters,
        lambda addresses: addresses % 2 == 0,
    )
    flat = np.concatenate([piece async for piece in pieces])
    # Of equal keys, those in use stay, the newest first.
    counts = Counter(key for key, _ in every)
    kept = [(key, address) for key, address in every if counts[key] == 1 or address % 2 == 0]
    assert list(map(tuple, flat.tolist())) == [
        row for row, _ in groupby(sorted(kept, key=lambda row: row[0]))
    ]
    assert context.counters.index_tuples_dropped > 0


async def test_flattening_keeps_levels_few_and_loses_no_duplicate():
    async with (await rig.new_machine()).mount(delays=False) as pool:
        await rig.put(pool, b"a", DATA)
        await pool.index.tidy()
        counters = pool.context.counters
        assert counters.index_levels_written > 8 > len(pool.index.levels.stack)
        assert counters.index_flattenings
        assert await newly_stored(pool, shuffled(DATA)) == 0


async def test_levels_that_arrive_during_a_slow_flattening_are_merged_before_it_ends(monkeypatch):
    turns = trio.Semaphore(0)
    async with (await rig.new_machine(batch_blocks=512, index_tuples=2048)).mount(delays=False) as pool:
        pace = SimpleNamespace(give_way=turns.acquire)
        monkeypatch.setattr(
            pool.index.tidy.__self__, "_context", SimpleNamespace(settings=pool.context.settings, pace=pace)
        )
        data = [rig.compressible(2048, seed) for seed in range(12)]
        for number, piece in enumerate(data):
            await rig.put(pool, b"%d" % number, piece)
            await trio.testing.wait_all_tasks_blocked()
        piled = pool.index.levels.stack[:]
        turns.release()
        await trio.testing.wait_all_tasks_blocked()
        merged = pool.index.levels.stack[:]
        monkeypatch.undo()
        turns.release()
        await pool.index.tidy()
        assert (len(piled), len(merged)) == (12, 5)
        assert merged[:4] == piled[:4]
        assert piled[0] not in pool.index.levels.stack
        assert await newly_stored(pool, shuffled(b"".join(data))) == 0


@pytest.mark.parametrize("crash", [False, True])
async def test_duplicates_are_found_after_a_remount_or_a_crash(crash):
    machine = await rig.new_machine(index_tuples=600)
    async with (machine.mount_and_abandon if crash else machine.mount)() as pool:
        await rig.put(pool, b"a", DATA)
    async with machine.after_power_cut().mount(delays=False) as pool:
        assert pool.context.counters.index_tuples_restored == 0, "the mount does not wait for that"
        assert await newly_stored(pool, shuffled(DATA)) == 0
        assert 0 < pool.context.counters.index_tuples_restored < COUNT


async def test_restoring_the_index_gives_way_to_clients_until_a_write_needs_it(monkeypatch):
    machine = await rig.filled_machine({b"a": DATA}, index_tuples=4096)
    turns = trio.Event()
    monkeypatch.setattr(Pace, "give_way", lambda _: turns.wait())
    async with machine.mount(delays=False) as pool:
        assert await rig.get(pool, b"a") == DATA
        await trio.testing.wait_all_tasks_blocked()
        restored_by_itself = pool.context.counters.index_tuples_restored
        stored_again = await newly_stored(pool, shuffled(DATA))
        turns.set()
        assert (restored_by_itself, stored_again) == (0, 0)


async def test_tuples_of_freed_blocks_are_dropped():
    async with (await indexed_machine()).mount(delays=False) as pool:
        await pool.namespace.unlink(rig.root(pool), b"a")
        await pool.upkeep.settle()
        assert not pool.index.levels.stack
        assert await newly_stored(pool, DATA) == COUNT


async def test_advice_about_a_reused_address_is_not_believed():
    async with (await rig.filled_machine({b"a": rig.noise(300)})).mount(delays=False) as pool:
        await pool.ranges.truncate(pool.namespace.resolve(b"a"), rig.BLOCK)
        await pool.upkeep.settle()
        await rig.put(pool, b"b", rig.compressible(600))
        assert await newly_stored(pool, rig.noise(300)) == 299


async def test_with_too_little_filter_memory_runs_of_duplicates_are_still_found():
    async with (await indexed_machine(filter_bytes=1)).mount(delays=False) as pool:
        assert pool.index.memory_bytes > 2 * pool.index.levels.chunks.memory_bytes_each - 1
        assert await newly_stored(pool, DATA) <= COUNT // 100
        assert pool.context.counters.index_neighbour_hits > COUNT // 2


async def test_data_that_matches_nothing_is_sampled_thinly_until_a_run_of_duplicates_comes(monkeypatch):
    monkeypatch.setattr(matching, "_FRUITLESS_BLOCKS", 512)
    async with (await indexed_machine(filter_bytes=1, batch_blocks=512)).mount(delays=False) as pool:
        lookup, asked = pool.index.lookup, []

        def counting(prefixes, thorough):
            asked.extend(prefixes.tolist() if thorough else ())
            return lookup(prefixes, thorough)

        async def sampled_of_new(seed):
            asked.clear()
            await rig.put(pool, b"%d" % seed, rig.compressible(512, seed))
            return len(set(asked))

        monkeypatch.setattr(pool.index, "lookup", counting)
        assert await sampled_of_new(1) >= 512 // 16
        lookups = pool.context.counters.index_lookups
        assert await sampled_of_new(2) <= 4
        assert pool.context.counters.index_lookups - lookups <= 512 // 8
        assert await newly_stored(pool, DATA) <= COUNT // 100
        assert await sampled_of_new(3) >= 512 // 16


@pytest.mark.parametrize(
    "harm", ["a page", "the manifest", "the overlay", "its length", "a level without chunks"]
)
async def test_a_damaged_index_is_rebuilt(harm):
    machine = await indexed_machine()
    async with machine.mount(Mode.REPAIR) as pool:
        store, chunk = pool.metadata.store, pool.index.levels.stack[0].chunk_at(0)
        pages = {
            "a page": PageKind.INDEX.first_page + 128 * chunk,
            "the manifest": PageKind.INDEX_LEVELS.first_page + 1,
            "its length": PageKind.INDEX_OVERLAY.first_page,
            "the overlay": PageKind.INDEX_OVERLAY.first_page + 1,
        }
        if harm in pages:
            store.stored.write(pages[harm], b"not a page")
        else:
            pool.index.levels.chunks.table.set(words(2 * chunk), 0)
    async with machine.mount(delays=False) as pool:
        # A page of the overlay is read only when a lookup finds a tuple in its range.
        await rig.put(pool, b"b", DATA[: rig.BLOCK])
        await pool.index.tidy()
        assert pool.context.counters.index_rebuilds == 1
        assert await newly_stored(pool, shuffled(DATA)) == 0
