import numpy as np
import trio

from engine.datapath.space import Space
from engine.metadata.pages import PageKind
from engine.storage.slots import Slots
from tests.engine import rig
from tests.simulation.mutation import Mutation, simulated

SLOT = rig.GEOMETRY.slot_bytes


async def on_a_host_with(free_slots):
    machine = await rig.new_machine()
    (disk,) = machine.disks
    disk.host_limit_bytes = disk.hosted_bytes + free_slots * SLOT
    return machine, disk


@simulated(no_stock=Mutation(Slots, "_lacking", "not self._is_tight", "True"))
async def test_a_prepared_transaction_can_be_written_although_the_host_fills_up_after_it(random):
    machine, disk = await on_a_host_with(100)
    metadata, pages = rig.metadata_of(machine), PageKind.TREE.first_page + np.arange(30)
    images = np.random.default_rng(0).integers(0, 1 << 62, (30, 512))
    await metadata.destager.room(4 * SLOT)
    with machine.serving():
        for page, image in zip(pages.tolist(), images, strict=True):
            metadata.store.replace(page, image)
        disk.host_limit_bytes = disk.hosted_bytes
        await metadata.journal.checkpoint()
    reopened = rig.metadata_of(machine.after_power_cut()).store
    assert [reopened.page(page).tolist() for page in pages.tolist()] == images.tolist()


@simulated(kept=Mutation(Slots, "return_to_host", "filter(self._vacancy.is_free, stock)", "stock"))
async def test_the_stock_counts_as_room_and_goes_back_to_the_host(random):
    machine, disk = await on_a_host_with(100)
    segments, before = rig.metadata_of(machine).segments, disk.hosted_bytes
    await segments.prepare()
    assert disk.hosted_bytes > before and segments.host_free_slots >= 100
    await segments.return_to_host(1000)
    assert disk.hosted_bytes <= before
    assert segments.host_free_slots == disk.host_space()[1] // SLOT


@simulated(never_again=Mutation(Space, "measure", "not self._segments.is_fresh", "False"))
async def test_free_space_follows_what_others_take_from_the_host(random):
    machine, disk = await on_a_host_with(100)
    async with machine.mount() as pool:
        before = (await pool.files.capacity()).free_bytes
        disk.host_limit_bytes -= 50 * SLOT
        await trio.sleep(0.1)
        assert before - (await pool.files.capacity()).free_bytes == 50 * pool.space.segment_bytes
