from engine.maintenance.collection_policy import Effort
from engine.storage.descriptors import Kind
from tests.engine.rig import BLOCK, compressible, new_machine, noise, put
from tests.simulation.ledger_view import rows_of


async def test_full_segments_of_data_that_shrinks_to_nothing_are_not_collected(autojump_clock):
    machine = await new_machine(index_tuples=1 << 16, batch_blocks=256)
    async with machine.mount() as pool:
        lun = await put(pool, b"a")
        await pool.upkeep.settle()
        for piece in range(16):
            await pool.writer.write(lun, piece << 24, compressible(4096, piece))
        await pool.upkeep.settle()
        full = rows_of(pool, Kind.DATA).live_bytes > pool.space.segment_bytes // 2
        moved = pool.context.counters.blocks_moved
        await pool.upkeep.settle()
        assert full.sum() > 8
        assert pool.context.counters.blocks_moved - moved < 4096


async def test_short_segments_are_merged_only_when_idle_while_slots_are_plentiful(autojump_clock):
    machine = await new_machine(slots=4000)
    async with machine.mount() as pool:
        lun = await put(pool, b"a")
        for block in range(80):
            await pool.writer.write(lun, block * BLOCK, noise(1, block))
            await pool.log.checkpoint()
        await pool.collector.round(Effort.BUSY)
        assert pool.context.counters.blocks_moved == 0
        await pool.collector.round(Effort.IDLE)
        assert pool.context.counters.blocks_moved > 16
