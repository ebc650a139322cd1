import errno

import pytest
import trio

from engine.errors import Refused
from engine.maintenance.upgrade import Upgrader
from engine.pool.status import status
from engine.storage.regions import Regions
from tests.golden import reader
from tests.golden.author import new_machine
from tests.golden.images import machine_of, pages_of, read_independently
from tests.golden.manifest import manifest_of
from tests.simulation.client import content_of, fill, make_lun, problems_of, root
from tests.simulation.model import BLOCK
from tests.simulation.mutation import Mutation, simulated

MANIFEST = manifest_of("single-clean")
STANDARD = reader.METADATA_COPIES | reader.BYTE_RANGES | reader.LEDGER | reader.PAGED_SUMMARIES


async def upgrade(pool):
    return await pool.upgrader.upgrade(lambda done, total: None)


def assert_protected(machine):
    pages = pages_of(machine)
    assert (pages.version, pages.features, pages.unprotected()) == (2, STANDARD, set())
    return pages


@simulated()
async def test_an_upgrade_is_durable_when_it_returns_and_a_second_one_copies_nothing(random):
    machine = machine_of("single-clean", random)
    async with machine.mount() as pool:
        assert await upgrade(pool)
        pages = assert_protected(machine.after_power_cut())
        assert read_independently(pages) == MANIFEST
        assert not await upgrade(pool)
        assert pages_of(machine).copy_of == pages.copy_of
    assert not await problems_of(machine)


@simulated()
async def test_a_flush_that_starts_to_defer_writes_keeps_the_flag_of_an_upgrade_that_overtakes_it(random):
    machine = machine_of("single-clean", random)
    async with machine.mount() as pool:
        runtime, offload = pool.context.runtime, pool.context.runtime.offload

        async def offload_after_an_upgrade(work):
            runtime.offload = offload
            assert await upgrade(pool)
            return await offload(work)

        runtime.offload = offload_after_an_upgrade
        await pool.merger._router.start_deferring()
        assert pool.members.label.features == STANDARD | reader.DEFERRED_WRITES
    assert read_independently(assert_protected(machine)) == MANIFEST


@simulated()
async def test_a_pool_with_parity_gets_the_new_format_and_no_copies(random):
    machine = machine_of("parity2-clean", random)
    async with machine.mount() as pool:
        assert await upgrade(pool)
        assert not await upgrade(pool)
    for disk in machine.disks:
        assert (
            reader.number(disk.read(16, 4)) == reader.number(disk.read(disk.size_bytes() - 8192 + 16, 4)) == 2
        )
    pages = pages_of(machine)
    assert (pages.features, pages.copy_of) == (STANDARD & ~reader.METADATA_COPIES, {})
    assert read_independently(pages) == MANIFEST


@simulated(no_refusal=Mutation(Upgrader, "upgrade", "lacking > 0", "False"))
async def test_a_pool_without_room_for_the_copies_keeps_its_format_until_there_is_some(random):
    machine = await new_machine(random, version=1, slots=64, batch_blocks=32)
    kept = random.randbytes(20 * BLOCK)
    async with machine.mount() as pool:
        await make_lun(pool, b"kept", kept)
        await fill(pool, await make_lun(pool, b"filler"), random)
        with pytest.raises(Refused, match="copies of the metadata need") as refusal:
            await upgrade(pool)
        assert refusal.value.errno == errno.ENOSPC
    pages_of(machine, newest_format=1)
    async with machine.mount() as pool:
        await pool.namespace.unlink(root(pool), b"filler")
        await pool.upkeep.settle()
        assert await upgrade(pool)
        assert await content_of(pool, b"kept") == kept
    assert_protected(machine)


@simulated()
async def test_writes_go_on_during_an_upgrade(random):
    machine, data = machine_of("single-clean", random), random.randbytes(100 * BLOCK)
    async with machine.mount() as pool, trio.open_nursery() as nursery:
        lun = await make_lun(pool, b"busy")
        nursery.start_soon(upgrade, pool)
        for offset in range(0, len(data), 5 * BLOCK):
            await pool.writer.write(lun, offset, data[offset : offset + 5 * BLOCK])
            await pool.log.checkpoint()
            await pool.metadata.destager.destage()
        # So many checkpoints leave this small pool short of slots, and copies then wait for collection.
        await pool.upkeep.settle()
        await trio.sleep(5)
    found = read_independently(assert_protected(machine))
    assert found.pop("busy")["size"] == len(data) and found == MANIFEST
    async with machine.mount() as pool:
        assert await content_of(pool, b"busy") == data
    assert not await problems_of(machine)


@simulated()
async def test_a_segment_that_cannot_be_read_gets_its_copy_once_it_can(random):
    machine = machine_of("single-clean", random)
    pages = pages_of(machine)
    slot = next(slot for slot, shape in pages.shapes.items() if shape >> 60 == 2)
    async with machine.mount() as pool:
        machine.disks[0].unreadable.update(
            range(pages.slot_offset(slot) // BLOCK, pages.slot_offset(slot + 1) // BLOCK)
        )
        assert await upgrade(pool)
        assert status(pool)["segments_without_copy"] == 1
        await trio.sleep(30)
        machine.disks[0].unreadable.clear()
        await trio.sleep(120)
        assert status(pool)["segments_without_copy"] == 0
    assert_protected(machine)


@simulated()
async def test_a_mounted_pool_finishes_an_upgrade_whose_command_was_interrupted(random):
    for writes in (0, 8, 12):
        machine = machine_of("single-clean", random)
        async with machine.mount() as pool:
            # By now the mount has looked for missing copies once.
            await trio.sleep(15)
            (disk,), scope = machine.disks, trio.CancelScope()
            limit = disk.changes + writes
            machine.watch(lambda disk=disk, limit=limit, scope=scope: disk.changes < limit or scope.cancel())
            with scope:
                await upgrade(pool)
            assert status(pool)["segments_without_copy"]
            await trio.sleep(15)
            assert_protected(machine.after_power_cut())


@simulated(
    table_not_copied=Mutation(Regions, "_copy_regions", "side and side.segment == segment", "False"),
    not_resumed=Mutation(Upgrader, "copy_missing", "await self._without_copies()", "[]"),
)
async def test_the_next_mount_finishes_an_upgrade_that_lost_power_at_any_write(random):
    machine, images = machine_of("single-clean", random), []
    async with machine.mount() as pool:
        machine.watch(lambda: images.append(machine.after_power_cut()))
        await upgrade(pool)
        machine.watch(lambda: None)
    outcomes = set()
    for image in images:
        pages = pages_of(image)
        assert read_independently(pages) == MANIFEST
        # A copy is named only once it is whole.
        assert pages.unprotected().isdisjoint(pages.copy_of)
        outcomes.add((pages.version, bool(pages.unprotected())))
        async with image.mount() as pool:
            await trio.sleep(5)
            if pages.version == 1:
                assert await upgrade(pool)
            assert status(pool)["segments_without_copy"] == 0
        assert read_independently(assert_protected(image)) == MANIFEST
        assert not await problems_of(image)
    print(f"{len(images)} power cuts")
    assert outcomes >= {(1, True), (2, True)}
