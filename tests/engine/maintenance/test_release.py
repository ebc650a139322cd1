"""The steps in which blocks are released."""

from dataclasses import replace
from unittest import mock

from engine.arrays import words
from engine.maintenance.release import Releaser
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.pages import PageKind
from engine.pool.recovery import Mode
from tests.engine import rig
from tests.engine.rig import BLOCK, compressible
from tests.simulation.bad_sectors import isolate, replaced
from tests.simulation.client import problems_of
from tests.simulation.machine import KIB
from tests.simulation.mutation import Mutation, simulated

COUNT_PAGES = 8
# With so small a journal, a usual step covers one page of counts. With the rig's own it covers four.
NARROW = replace(rig.GEOMETRY, journal_bytes=128 * KIB)
DATA = compressible(COUNT_PAGES * 512)


async def zero_some(pool, blocks_per_page):
    """Leaves so many blocks of each page of counts unreferenced. Returns what the LUN should hold."""
    expected, zeros = DATA, bytes(blocks_per_page * BLOCK)
    for offset in range(0, len(DATA), 512 * BLOCK):
        await pool.writer.write(pool.namespace.resolve(b"a"), offset, zeros)
        expected = replaced(expected, offset, zeros)
    await pool.log.checkpoint()
    return expected


async def blocks_freed_by_each_step(blocks_per_page, is_cached):
    machine = await rig.filled_machine({b"a": DATA}, geometry=NARROW, cached_pages=256)
    async with machine.mount(Mode.REPAIR) as pool:
        expected = await zero_some(pool, blocks_per_page)
    async with machine.mount(Mode.REPAIR) as pool:
        if is_cached:
            pool.metadata.store.preload(pool.blocks.counts.first_page + words(*range(COUNT_PAGES)))
            pool.blocks.preload_places(words(*range(COUNT_PAGES)))
        with mock.patch.object(VirtualBlocks, "free", autospec=True, side_effect=VirtualBlocks.free) as free:
            await pool.releaser.release()
        assert await rig.get(pool, b"a") == expected and not pool.releaser.pending_pages
    assert not await problems_of(machine)
    return [len(call.args[1]) for call in free.call_args_list]


@simulated(
    when_cold=Mutation(Releaser, "_choose_step", "self._blocks.are_cached(wide) and ", ""),
    when_many=Mutation(Releaser, "_choose_step", "<= few", ">= 0"),
)
async def test_a_step_covers_more_pages_only_if_they_are_cached_and_it_frees_little(random):
    assert await blocks_freed_by_each_step(2, is_cached=True) == [8, 8]
    assert await blocks_freed_by_each_step(2, is_cached=False) == [2] * COUNT_PAGES
    assert await blocks_freed_by_each_step(100, is_cached=True) == [100] * COUNT_PAGES


@simulated(all_or_none=Mutation(Releaser, "_find_dead", "len(count_pages) == 1", "True"))
async def test_pages_that_give_no_answer_do_not_hold_up_the_rest_of_their_step(random):
    machine = await rig.filled_machine({b"a": DATA})
    async with machine.mount(Mode.REPAIR) as pool:
        expected = await zero_some(pool, 2)
        bad_pages = [PageKind.BLOCK_COUNTS.first_page + 1, PageKind.PLACES.first_page + 2 * 5]
        sectors = await isolate(pool, bad_pages)
    machine.disks[0].unreadable = sectors
    async with machine.mount(Mode.REPAIR) as pool:
        await pool.releaser.release()
        assert pool.releaser.freed_count == 2 * (COUNT_PAGES - len(bad_pages)) and pool.releaser.pending_pages
    machine.disks[0].unreadable = set()
    async with machine.mount(Mode.REPAIR) as pool:
        await pool.releaser.release()
        assert pool.releaser.freed_count == 2 * len(bad_pages) and not pool.releaser.pending_pages
        assert await rig.get(pool, b"a") == expected
    assert not await problems_of(machine)
