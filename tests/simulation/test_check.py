"""The checker finds planted miscounts, and repair mends them even when power fails in the middle."""

import os
from random import Random
from unittest import mock

import pytest

from engine.arrays import words
from engine.encoding.block_words import LZ4
from engine.maintenance import blame
from engine.maintenance.checking.checker import Checker
from engine.maintenance.checking.sums import ReferenceSums
from engine.mapping.entries import LEAF_BLOCKS, NUMBER_MASK
from engine.mapping.tree import WEIGHTS
from engine.pool.checking import check_pool
from engine.pool.recovery import Mode
from engine.scratch import ScratchRows
from engine.storage.descriptors import Kind
from tests.engine import rig
from tests.simulation.client import content_of, make_lun, problems_of, root
from tests.simulation.ledger_view import rows_of, slots_of
from tests.simulation.machine import Machine, check
from tests.simulation.model import BLOCK
from tests.simulation.mutation import Mutation, simulated
from tests.simulation.scheduling import run_seeded


def _block(pool):
    return words(pool.trees.entry(pool.namespace.resolve(b"a").map, 0) & NUMBER_MASK)


def _top_page(pool):
    return words(pool.namespace.resolve(b"a").map.root & NUMBER_MASK)


def _miscount_live_bytes(pool):
    descriptors = pool.metadata.segments.descriptors
    descriptors.add_live(int(slots_of(pool, Kind.DATA)[0]), -100)


def _lose_a_tree(pool):
    lun = pool.namespace.resolve(b"spare")
    lun.map.root = lun.map.height = lun.map.mapped_blocks = 0
    pool.catalog.save(lun)


MISCOUNTS = {
    "blocks with too high a reference count": lambda pool: pool.blocks.counts.increment(_block(pool)),
    "blocks with too low a reference count": lambda pool: pool.blocks.counts.decrement(_block(pool)),
    "tree pages with too low a reference count": lambda pool: pool.trees.counts.decrement(_top_page(pool)),
    "tree pages with too high a reference count": _lose_a_tree,
    "tree pages with a wrong count of mapped blocks": lambda pool: pool.metadata.store.add(
        WEIGHTS + _top_page(pool), words(3)
    ),
    "wrong summaries of the counts of blocks": lambda pool: pool.blocks.counts.summaries.set(words(0), 1),
    "segments with a wrong count of live bytes": _miscount_live_bytes,
    "wrong totals for the pool": lambda pool: setattr(pool.metadata.store.roots, "lun_count", 9),
}


async def _miscounted(random, problem):
    machine, data = await Machine.formatted(random), random.randbytes(20 * BLOCK)
    async with machine.mount(Mode.REPAIR) as pool:
        await pool.snapshots.snapshot([await make_lun(pool, b"a", data)], b"s")
        await pool.writer.write(await make_lun(pool, b"spare", data[::-1]), 1 << 30, data[-BLOCK:])
        await pool.log.checkpoint()
        MISCOUNTS[problem](pool)
    return machine, data


@pytest.mark.parametrize("problem", MISCOUNTS)
def test_repair_mends_a_miscount_and_can_be_interrupted(problem):
    async def scenario(random):
        machine, data = await _miscounted(random, problem)
        changes = machine.disks[0].changes
        async with machine.mount(read_only=True) as pool:
            assert problem in await check(pool)
        assert machine.disks[0].changes == changes
        images = []
        machine.watch(lambda: images.append(machine.after_power_cut()))
        async with machine.mount(Mode.REPAIR) as pool:
            await check(pool, repair=True)
        machine.watch(lambda: None)
        assert not await problems_of(machine)
        for image in random.sample(images, 4):
            async with image.mount(Mode.REPAIR) as pool:
                await check(pool, repair=True)
            assert not await problems_of(image)
        async with machine.mount() as pool:
            await pool.upkeep.settle()
            assert await content_of(pool, b"a") == await content_of(pool, b"a@s") == data
            for name in (b"a", b"a@s", b"spare"):
                await pool.namespace.unlink(root(pool), name)
            await pool.upkeep.settle()
            assert (pool.blocks.counts.allocated, pool.trees.counts.allocated, pool.space.data_bytes) == (
                0,
                0,
                0,
            )

    run_seeded(1, scenario, Random(1))


@simulated()
async def test_repair_does_not_free_a_segment_that_was_miscounted_as_empty(random):
    machine, data = await Machine.formatted(random), random.randbytes(4 * BLOCK)
    async with machine.mount(Mode.REPAIR) as pool:
        await make_lun(pool, b"a", data)
        await pool.log.checkpoint()
        descriptors = pool.metadata.segments.descriptors
        rows = rows_of(pool, Kind.DATA)
        descriptors.add_live_many(rows.slots, -rows.live_bytes)
    async with machine.mount(Mode.REPAIR) as pool:
        await pool.metadata.destager.checkpoint()
        await check(pool, repair=True)
    assert not await problems_of(machine)
    async with machine.mount() as pool:
        assert await content_of(pool, b"a") == data


@simulated()
async def test_the_checker_names_the_luns_that_a_miscount_touches(random):
    machine, _ = await _miscounted(random, "blocks with too low a reference count")
    async with machine.mount(read_only=True) as pool:
        report = await check_pool(pool, False, rig.no_progress)
    assert {entry.path: entry.ranges for entry in report.affected} == {
        b"a": [(0, BLOCK)],
        b"a@s": [(0, BLOCK)],
    }


@simulated(unweighted=Mutation(ReferenceSums, "_weights", "mixed ^ mixed >> np.uint64(31) |", "mixed * 0 |"))
async def test_the_maps_are_read_again_only_for_the_ranges_that_are_wrong_even_if_their_total_is_right(
    random,
):
    machine = await rig.filled_machine({b"a": rig.compressible(9000)}, codec=LZ4, filter_bytes=16384)
    async with machine.mount(Mode.REPAIR) as pool:
        with mock.patch.object(
            Checker, "_count_blocks", autospec=True, side_effect=Checker._count_blocks
        ) as recount:
            assert not await check(pool) and not recount.called
            pool.blocks.counts.increment(words(5000))
            pool.blocks.counts.increment(words(5001, 8999))
            pool.metadata.store.add(pool.blocks.counts.first_cell + words(5000), words(-2))
            assert await check(pool, repair=True) == {
                "blocks with too low a reference count": 1,
                "blocks with too high a reference count": 2,
            }
        assert [call.args[2].tolist() for call in recount.call_args_list] == [[4], [8]]
    assert not await problems_of(machine)


@pytest.mark.parametrize("has_scratch_space", [True, False])
def test_a_check_whose_notes_outgrow_their_memory_counts_and_repairs_the_same(
    has_scratch_space, tmp_path, monkeypatch
):
    leaves, most_rows, read = 1200, [0], ScratchRows.read
    monkeypatch.setenv("TMPDIR", str(tmp_path if has_scratch_space else tmp_path / "missing"))

    async def watched_read(self, number):
        row = await read(self, number)
        most_rows[0] = max(most_rows[0], len(self._rows))
        return row

    async def scenario():
        machine = await rig.new_machine(slots=400, codec=LZ4, working_bytes=1)
        async with machine.mount() as pool:
            lun = await rig.put(pool, b"a")
            for leaf in range(leaves):
                await pool.writer.write(lun, leaf * LEAF_BLOCKS * BLOCK, rig.compressible(1, leaf))
            await pool.snapshots.snapshot([lun], b"s")
            for leaf in (0, leaves - 1):
                await pool.writer.write(lun, leaf * LEAF_BLOCKS * BLOCK, rig.compressible(1, -2 - leaf))
        async with machine.mount(Mode.REPAIR) as pool:
            assert not await check(pool)
            lun = pool.namespace.resolve(b"a")
            pages = (
                words(*(pool.trees.entry(lun.map, leaf, 1) for leaf in (1, 600, leaves - 2))) & NUMBER_MASK
            )
            pool.trees.counts.increment(pages)
            pool.metadata.store.add(WEIGHTS + pages[:2], words(1, 1))
            pool.blocks.counts.increment(words(rig.address_of(pool, lun, 700 * LEAF_BLOCKS)))
            assert await check(pool, repair=True) == {
                "tree pages with too high a reference count": 3,
                "tree pages with a wrong count of mapped blocks": 2,
                "blocks with too high a reference count": 1,
            }
        assert not await problems_of(machine)

    with mock.patch.object(ScratchRows, "read", watched_read):
        run_seeded(1, scenario)
    assert most_rows[0] == (1 if has_scratch_space else 3) and not os.listdir(tmp_path)


@simulated()
async def test_all_affected_luns_are_named_and_covered_when_their_ranges_are_too_many_to_list(random):
    machine = await rig.filled_machine({name: rig.noise(10) for name in (b"a", b"b", b"c")})
    async with machine.mount() as pool:
        bad = words(*(rig.address_of(pool, pool.namespace.resolve(b"a"), block) for block in (1, 3, 5)))
        with mock.patch.object(blame, "_MOST_RANGES_IN_ALL", 5):
            found = await pool.blame.find(bad)
    assert [
        [(start // BLOCK, length // BLOCK) for start, length in lun.ranges] for lun in found.affected
    ] == [
        [(1, 1), (3, 1), (5, 1)],
        [(1, 1), (3, 3)],
        [(1, 5)],
    ]
