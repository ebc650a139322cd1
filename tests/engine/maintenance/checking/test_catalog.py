"""Damage to the catalog must not make a repair free what a file still holds."""

from engine.metadata.pages import PageKind
from engine.pool.recovery import Mode
from tests.engine import rig
from tests.simulation.machine import check
from tests.simulation.mutation import simulated


@simulated()
async def test_repair_counts_the_map_of_a_file_whose_name_cannot_be_looked_up(random):
    data = rig.noise(8)
    machine = await rig.filled_machine({b"a": data})
    async with machine.mount(Mode.REPAIR) as pool:
        store, lun = pool.metadata.store, pool.namespace.resolve(b"a")
        for page in range(pool.catalog.page_counts()[PageKind.BUCKETS]):
            if store.page(PageKind.BUCKETS.first_page + page).any():
                store.give_up(PageKind.BUCKETS.first_page + page)
        for kind in (PageKind.TREE_COUNTS, PageKind.BLOCK_COUNTS):
            store.give_up(kind.first_page)
    async with machine.mount(Mode.REPAIR) as pool:
        assert "unreadable inodes or directories" in await check(pool, repair=True)
    async with machine.mount() as pool:
        await pool.upkeep.settle()
        # A listing of the directory is how the kernel still reaches such a file.
        assert await pool.namespace.children(rig.root(pool)) == [lun.id]
        listed = await pool.files.listed_inode(lun.id)
        assert bytes(await pool.reader.read(listed, 0, len(data))) == data
