import numpy as np

from engine.datapath import matching
from engine.encoding.cell_words import PAGE_CELLS
from tests.engine.rig import BLOCK, compressible, get, new_machine, put

COUNT = 48


async def test_scattered_duplicates_are_all_found_without_holding_the_pages_of_all(
    autojump_clock, monkeypatch
):
    monkeypatch.setattr(matching, "_BLOCKS_PER_STEP", 4)
    machine = await new_machine(slots=400, batch_blocks=1024, cached_pages=16, index_tuples=4096)
    data = compressible(COUNT * PAGE_CELLS // 4)
    async with machine.mount(delays=False) as pool:
        await put(pool, b"a", data)
    # Each has a page of fingerprints to itself.
    copies = np.frombuffer(data, np.uint8).reshape(COUNT, -1)[:, :BLOCK].tobytes()
    async with machine.mount(delays=False) as pool:
        await pool.index.prepare()
        fetcher, frames, most_pages = pool.metadata.fetcher, pool.metadata.store.frames, [0]
        trim = fetcher._trim
        monkeypatch.setattr(fetcher, "_trim", lambda: (most_pages.append(len(frames)), trim()))
        await put(pool, b"b", copies)
        assert pool.context.counters.dedup_hits == COUNT
        assert max(most_pages) < COUNT
        assert await get(pool, b"b") == copies
