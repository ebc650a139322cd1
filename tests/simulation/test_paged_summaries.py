"""Summaries of counts that are read a page at a time: against a model, with damage, and through an upgrade."""

import contextlib
from unittest import mock

import numpy as np
import pytest
import trio

from engine.arrays import words
from engine.errors import Refused
from engine.maintenance.checking.counts import CountsCheck
from engine.maintenance.paging import Paging
from engine.maintenance.release import Releaser
from engine.mapping.counts import Counts
from engine.mapping.summaries import Summaries
from engine.metadata.paged import PagedArray
from engine.metadata.pages import PageKind
from engine.metadata.stored_pages import StoredPages
from engine.pool.checking import check_pool
from engine.pool.recovery import Mode
from engine.storage.features import Feature
from tests.engine import rig
from tests.engine.rig import BLOCK, compressible, get, no_progress, put, root
from tests.golden import reader
from tests.golden.images import machine_of, pages_of
from tests.simulation.bad_sectors import health, isolate
from tests.simulation.client import problems_of
from tests.simulation.machine import check
from tests.simulation.mutation import Mutation, simulated
from tests.simulation.oracle import require_index_tables
from tests.simulation.power_loss import Simulation
from tests.simulation.scheduling import run_seeded

# The items that one page of summaries covers.
COVERED = 512 * 512
SUMMARIES = PageKind.BLOCK_SUMMARIES.first_page + 1
UPPER_KINDS = {PageKind.TREE_TOTALS, PageKind.BLOCK_TOTALS, PageKind.INDEX_NEWEST_MARKS, PageKind.INDEX_RUNS}
FILES = {b"a": compressible(700), b"b": compressible(400, 1)}


async def allocate(pool, count):
    counts = pool.blocks.counts
    async with pool.metadata.destager.prepared(lambda: counts.prepare(count)):
        return counts.allocate(np.ones(count, np.int64))


async def decrement(pool, items):
    await pool.metadata.destager.room()
    with pool.metadata.store.transaction():
        pool.blocks.counts.decrement(items)


async def machine_with_counts(page_count):
    """Its blocks have one reference each, and are no more than counts."""
    machine = await rig.new_machine(slots=400, cached_pages=8)
    async with machine.mount(Mode.REPAIR, delays=False) as pool:
        pool.blocks.counts._beside = lambda page: []
        for _ in range(page_count // 64):
            await allocate(pool, 64 * 512)
    return machine


def evict(pool, page):
    pool.metadata.store._cache.discard(page)


@simulated(
    total_not_flagged=Mutation(
        Summaries, "suspect", "self.upper.values[numbers] | ANY_SUSPECT", "self.upper.values[numbers]"
    ),
    total_not_estimated=Mutation(Summaries, "_total", "(old & TOTAL_USED) + gains", "old & TOTAL_USED"),
    sparse_not_flagged=Mutation(Summaries, "_summarize", " | ANY_SPARSE * bool(any_sparse)", ""),
)
async def test_allocation_and_release_agree_with_a_model_across_evictions_and_crashes(random):
    machine, rng = await machine_with_counts(1088), np.random.default_rng(1)
    in_use = np.zeros(4 * COVERED, np.bool_)
    in_use[: 1088 * 512] = True
    for _ in range(4):
        async with machine.mount_and_abandon(Mode.REPAIR, delays=False) as pool:
            counts = pool.blocks.counts
            await pool.releaser.release()
            assert (counts.allocated, pool.releaser.pending_pages) == (in_use.sum(), 0)
            sparse = in_use[: counts.high].reshape(-1, 512).sum(axis=1) <= 256
            refillable = (~in_use[: counts.high].reshape(-1, 512)[sparse]).sum()
            high = counts.high
            for count in (max(1, refillable), 700, 5):
                async with pool.metadata.destager.prepared(lambda: counts.prepare(count)):  # noqa: B023
                    for number in range(3 if count < 10 else 0):
                        evict(pool, SUMMARIES + number)
                    items = counts.allocate(np.ones(count, np.int64))
                assert not in_use[items].any() and (count != refillable or counts.high == high)
                in_use[items] = True
                assert counts.allocated == in_use.sum()
            for page in rng.choice(counts.high // 512, 9, replace=False):
                items = page * 512 + rng.permutation(512)[: random.choice((3, 300, 512))]
                evict(pool, SUMMARIES + page // 512)
                await decrement(pool, items[in_use[items]])
                in_use[items] = False
            await pool.metadata.destager.checkpoint()
            machine = machine.after_power_cut()


@simulated(
    held=Mutation(
        PagedArray, "__init__", "None if is_paged else Resident(store, kind)", "Resident(store, kind)"
    )
)
async def test_a_mount_reads_no_summaries_and_a_release_only_those_with_suspects(random):
    machine = await machine_with_counts(1088)
    with mock.patch.object(StoredPages, "read", autospec=True, side_effect=StoredPages.read) as read:

        def summaries_read():
            pages = {call.args[1] - SUMMARIES for call in read.call_args_list}
            return pages & {0, 1, 2}

        async with machine.mount(Mode.REPAIR, delays=False) as pool:
            await decrement(pool, words(COVERED + 7))
            assert summaries_read() == set()
            await pool.releaser.release()
            assert summaries_read() == {1} and pool.blocks.block_count == 1088 * 512 - 1


@simulated(
    always_logged=Mutation(Summaries, "suspect", "self.peek(pages, missing=0) & ~USED == 0", "pages >= 0")
)
async def test_a_page_that_is_known_to_be_suspect_costs_no_more_deltas(random):
    async with (await rig.filled_machine(FILES)).mount(Mode.REPAIR) as pool:
        pool.blocks.counts.summaries.page(0)
        await decrement(pool, words(1))
        before = pool.context.counters.deltas_recorded
        await decrement(pool, words(2))
        assert pool.context.counters.deltas_recorded == before + 1


async def spoiled_machine(spoil):
    machine = await rig.filled_machine(FILES)
    async with machine.mount(Mode.REPAIR) as pool:
        spoil(pool.metadata.store)
    return machine


async def churn(pool):
    """Frees parts of pages of counts and whole ones, and fills them again. Returns what the files should hold."""
    await pool.ranges.truncate(pool.namespace.resolve(b"a"), 100 * BLOCK)
    await pool.upkeep.settle()
    await put(pool, b"c", compressible(900, 2))
    await pool.upkeep.settle()
    return {b"a": FILES[b"a"][: 100 * BLOCK], b"b": FILES[b"b"], b"c": compressible(900, 2)}


@simulated(
    not_replaced=Mutation(
        Releaser,
        "_suspects",
        "if pages is not None:\n                        summ",
        "if False:\n                        summ",
    )
)
async def test_release_replaces_a_damaged_page_of_summaries(random):
    machine = await spoiled_machine(lambda store: store.stored.write(SUMMARIES, b"not a page"))
    assert "unreadable summaries of the counts of blocks" in await problems_of(machine)
    async with machine.mount() as pool:
        await put(pool, b"first", rig.noise(5))
        expected = await churn(pool)
        assert await rig.contents(pool, expected) == expected
        assert (pool.blocks.block_count, health(pool)) == (1405, "ok")
    assert not await problems_of(machine)


@simulated(
    trusted=Mutation(
        Counts,
        "free",
        "= _summaries_of(rows)",
        "= np.maximum(0, (self.summaries.peek(pages, 0) & USED) - freed)",
    ),
)
async def test_summaries_that_are_too_low_free_and_allocate_nothing_that_is_in_use(random):
    machine = await spoiled_machine(lambda store: store.replace(SUMMARIES, np.zeros(512, np.int64)))
    async with machine.mount() as pool:
        await put(pool, b"first", rig.noise(5))
        expected = await churn(pool)
    async with machine.mount(Mode.REPAIR) as pool:
        assert await rig.contents(pool, expected) == expected
        await check(pool, repair=True)
    assert not await problems_of(machine)


HARMS = {
    "unreadable summaries of the counts of blocks": lambda store: store.give_up(SUMMARIES),
    "unreadable summaries of the counts of tree pages": lambda store: store.give_up(
        PageKind.TREE_TOTALS.first_page + 1
    ),
    "wrong totals of the counts of blocks": lambda store: store.set(
        words(PageKind.BLOCK_TOTALS.first_cell + 512), 1100
    ),
}


@pytest.mark.parametrize("problem", HARMS)
def test_a_repair_restores_summaries_and_their_totals(problem):
    async def scenario():
        machine = await spoiled_machine(HARMS[problem])
        async with machine.mount(Mode.REPAIR, read_only=True) as pool:
            assert problem in await check(pool)
        async with machine.mount(Mode.REPAIR) as pool:
            await check(pool, repair=True)
        async with machine.mount(Mode.REPAIR, read_only=True) as pool:
            assert not await check(pool) and pool.blocks.block_count == 1100

    run_seeded(1, scenario)


@simulated()
async def test_summaries_that_are_lost_together_with_their_totals_are_counted_again(random):
    lost = (SUMMARIES, PageKind.BLOCK_TOTALS.first_page + 1)
    machine = await spoiled_machine(lambda store: [store.give_up(page) for page in lost])
    repaired = machine.after_kill()
    async with repaired.mount(Mode.REPAIR) as pool:
        await check_pool(pool, True, no_progress)
    async with machine.mount() as pool:
        await pool.releaser.release()
        assert pool.blocks.block_count == 1100
    assert not await problems_of(machine)
    assert reader.upper_arrays(pages_of(repaired)) == UPPER_KINDS


@simulated(
    length_first=Mutation(
        CountsCheck,
        "check_summaries",
        "for number in",
        "await self.finish_summaries(counts)\n        for number in",
    )
)
async def test_a_repair_of_a_lost_length_that_loses_power_leaves_nothing_in_use_to_be_allocated(random):
    machine, images = await spoiled_machine(lambda store: store.give_up(SUMMARIES - 1)), []
    async with machine.mount(Mode.REPAIR) as pool:
        room = pool.metadata.destager.room

        async def cut_and_room():
            await pool.metadata.journal.checkpoint()
            images.append(machine.after_power_cut())
            await room()

        with mock.patch.object(pool.metadata.destager, "room", cut_and_room):
            await check_pool(pool, True, no_progress)
    assert len(images) > 3
    for image in images:
        with contextlib.suppress(Refused):
            async with image.mount(delays=False) as pool:
                await put(pool, b"new", compressible(600, 2))
                assert pool.blocks.block_count == 1700
    assert not await problems_of(machine)


@pytest.mark.parametrize("kind", [*sorted(UPPER_KINDS), PageKind.BLOCK_SUMMARIES])
def test_a_scrub_replaces_a_page_of_summaries_or_of_an_upper_array_that_was_given_up(kind):
    async def scenario():
        machine = await rig.filled_machine(FILES)
        async with machine.mount() as pool:
            pool.metadata.store.give_up(kind.first_page + 1)
            assert (await pool.scrubber.scrub(no_progress)).is_clean and health(pool) == "ok"
        assert reader.upper_arrays(pages_of(machine)) == UPPER_KINDS

    run_seeded(1, scenario)


@simulated()
async def test_deleting_and_overwriting_do_not_wait_for_summaries_that_give_no_answer(random):
    machine = await rig.filled_machine(FILES)
    async with machine.mount() as pool:
        sectors = await isolate(pool, [SUMMARIES])
    machine.disks[0].unreadable = sectors
    began = trio.current_time()
    async with machine.mount() as pool:
        await pool.writer.write(pool.namespace.resolve(b"a"), 0, compressible(700, 3))
        await pool.namespace.unlink(root(pool), b"b")
        await pool.log.checkpoint()
    assert trio.current_time() - began < 1
    async with machine.mount() as pool:
        await trio.sleep(60)
        assert (pool.blocks.block_count, pool.releaser.pending_pages) == (700, 0)
    machine.disks[0].unreadable.clear()
    async with machine.mount() as pool:
        assert await get(pool, b"a") == compressible(700, 3)
    assert not await problems_of(machine)


@simulated(left_as_it_was=Mutation(Paging, "start", "if not array.upper.is_stored:", "if False:"))
async def test_totals_that_gave_no_answer_do_not_come_back_outdated(random):
    machine = await rig.filled_machine(FILES)
    async with machine.mount() as pool:
        sectors = await isolate(pool, [PageKind.BLOCK_TOTALS.first_page + 1])
    machine.disks[0].unreadable = sectors
    async with machine.mount() as pool:
        expected = await churn(pool)
    machine.disks[0].unreadable.clear()
    async with machine.mount() as pool:
        assert await rig.contents(pool, expected) == expected and pool.blocks.block_count == 1400
    assert not await problems_of(machine)


@simulated()
async def test_a_pool_without_the_feature_stores_no_upper_array_and_no_counted_suspicion(random):
    machine = await rig.new_machine(cached_pages=8)
    async with machine.mount() as pool:
        await pool.members.set_feature(Feature.PAGED_SUMMARIES, False)
    async with machine.mount(Mode.REPAIR) as pool:
        for name, data in FILES.items():
            await put(pool, name, data)
        await pool.index.spill()
        for block in range(3):
            evict(pool, SUMMARIES)
            await pool.writer.write(pool.namespace.resolve(b"a"), block * BLOCK, rig.noise(1, block))
            await pool.log.checkpoint()
    assert reader.upper_arrays(pages_of(machine)) == set()
    assert pages_of(machine).resident(PageKind.BLOCK_SUMMARIES)[0] == 1024 + 512


@simulated(not_finished=Mutation(Paging, "start", "if not array.upper.is_stored:", "if False:"))
async def test_the_next_mount_finishes_the_paging_of_an_upgrade_that_lost_power(random):
    machine, images, outcomes = machine_of("optimized", random), [], set()
    async with machine.mount() as pool:
        machine.watch(lambda: images.append(machine.after_power_cut()))
        # With a checkpoint after each array, the power can fail between any two.
        with mock.patch.object(
            pool.paging, "_destager", mock.AsyncMock(room=pool.metadata.destager.checkpoint)
        ):
            assert await pool.upgrader.upgrade(no_progress)
        machine.watch(lambda: None)
    images.append(machine)
    for image in images:
        pages = pages_of(image)
        outcome = (bool(pages.features & reader.PAGED_SUMMARIES), len(reader.upper_arrays(pages)))
        if outcome[0] and outcome not in outcomes:
            async with image.mount(delays=False) as pool:
                await pool.namespace.unlink(root(pool), b"twins.img")
                await put(pool, b"new", compressible(300))
                require_index_tables(pool)
            assert reader.upper_arrays(pages_of(image)) == UPPER_KINDS
            assert not await problems_of(image)
        outcomes.add(outcome)
    assert outcomes == {(False, 0), *((True, count) for count in range(5))}


def test_cuts_around_an_upgrade_and_blind_changes_recover_a_promised_prefix():
    plan = {"slots": 80, "mounts": 2, "operations": 100, "cut_rate": 0.04, "falters": False}
    for seed in range(1, 100, 7):
        print(f"seed {seed}")
        simulation = Simulation(seed, layout=(1, 0), **plan).run()
        assert simulation.plan.upgrades
        if simulation.tally.inside["blind summaries"]:
            return
    pytest.fail("no cut fell where summaries had been changed blindly")
