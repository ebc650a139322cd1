from engine.storage.descriptors import Kind
from tests.engine.rig import compressible, new_machine, put


async def test_full_segments_of_data_that_shrinks_to_nothing_are_not_collected(autojump_clock):
    machine = await new_machine(index_tuples=1 << 16, batch_blocks=256)
    async with machine.mount() as pool:
        lun = await put(pool, b"a")
        await pool.upkeep.settle()
        descriptors = pool.metadata.segments.descriptors
        for piece in range(16):
            await pool.writer.write(lun, piece << 24, compressible(4096, piece))
        await pool.upkeep.settle()
        full = descriptors.live[descriptors.of_kind(Kind.DATA)] > pool.space.segment_bytes // 2
        moved = pool.context.counters.blocks_moved
        await pool.upkeep.settle()
        assert full.sum() > 8
        assert pool.context.counters.blocks_moved - moved < 4096
