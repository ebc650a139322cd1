"""Work on a great many damaged blocks grows with their number, and not with its square."""

from unittest import mock

import numpy as np

from engine.maintenance.contents import Inventory
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.storage.descriptors import Kind
from tests.engine import rig
from tests.simulation.ledger_view import slots_of
from tests.simulation.mutation import Mutation, simulated

BLOCK_COUNT = 4096


class WatchedSet(set):
    """Counts the items that are taken out of it or walked over."""

    visits = 0

    def __iter__(self):
        self.visits += len(self)
        return super().__iter__()

    def pop(self):
        self.visits += 1
        return super().pop()


def destroy_data(machine, pool):
    """Returns the segments."""
    segments = slots_of(pool, Kind.DATA)
    for segment in segments.tolist():
        machine.disks[0].damage(rig.GEOMETRY.slot_offset(segment), rig.GEOMETRY.slot_bytes)
    return segments


@simulated(
    sorted_for_each_step=Mutation(
        VirtualBlocks, "forget_damaged", "len(self.damaged)", "len(sorted(self.damaged))"
    )
)
async def test_scrub_and_unmount_visit_each_damaged_block_a_few_times(random):
    machine = await rig.filled_machine({b"a": rig.compressible(BLOCK_COUNT)}, index_tuples=1 << 16)
    async with machine.mount(delays=False) as pool:
        destroy_data(machine, pool)
        watched = pool.blocks.damaged, pool.context.faults.lost_blocks = WatchedSet(), WatchedSet()
        assert (await pool.scrubber.scrub(rig.no_progress)).damaged_blocks == BLOCK_COUNT
    assert not pool.blocks.damaged
    assert BLOCK_COUNT <= sum(each.visits for each in watched) <= 4 * BLOCK_COUNT


async def test_emptying_many_damaged_segments_goes_through_the_list_of_them_a_few_times(autojump_clock):
    machine = await rig.filled_machine({b"a": rig.noise(1600)}, slots=400, index_tuples=1 << 16)
    async with machine.mount(delays=False) as pool:
        segments, looked_at = destroy_data(machine, pool), []

        def wanted(rows):
            looked_at.extend((found := rows.take(np.isin(rows.slots, segments))).slots)
            return found

        assert await pool.collector.move_all(wanted, rig.no_progress) == len(segments) > 128
        assert len(pool.context.faults.lost_blocks) == 1600
        assert len(looked_at) <= 6 * len(segments)


async def addresses_searched(block_count):
    machine = await rig.filled_machine({b"a": rig.noise(block_count)}, slots=400, index_tuples=1 << 16)
    async with machine.mount(delays=False) as pool:
        destroy_data(machine, pool)
        with mock.patch.object(pool.blocks.counts, "get", wraps=pool.blocks.counts.get) as search:
            assert (await pool.scrubber.scrub(rig.no_progress)).damaged_blocks == block_count
    return sum(len(call.args[0]) for call in search.call_args_list)


async def test_scrub_does_not_search_all_addresses_for_each_segment_whose_summary_is_lost(autojump_clock):
    assert await addresses_searched(2048) <= 5 * await addresses_searched(512)


@simulated(stale=Mutation(Inventory, "candidate_addresses", "self._blocks.was_filled(segment)", "False"))
async def test_blocks_written_since_the_last_search_are_found_in_a_segment_whose_summary_is_lost(random):
    machine = await rig.filled_machine({b"a": rig.noise(30)})
    async with machine.mount(delays=False) as pool:
        destroy_data(machine, pool)
        assert (await pool.scrubber.scrub(rig.no_progress)).damaged_blocks == 30
        lun = await rig.put(pool, b"b", rig.noise(5, 1))
        segment = rig.place_of(pool, lun, 0)[0]
        machine.disks[0].damage(rig.GEOMETRY.slot_offset(segment), rig.GEOMETRY.slot_bytes)
        assert (await pool.scrubber.scrub(rig.no_progress)).damaged_blocks == 35
