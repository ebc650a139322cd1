"""What the pool does about reads that give no answer: for a while, or from some sectors for good."""

import pytest
import trio

from engine.datapath.flush import Flusher
from engine.datapath.matching import Matching
from engine.datapath.routing import Router
from engine.errors import Corruption, Refused, Unavailable
from engine.maintenance.scrub import Scrubber
from engine.metadata.destage import Destager
from engine.metadata.pages import PageKind
from engine.metadata.translation_table import TranslationTable
from engine.patience import REQUEST_SECONDS
from engine.pool.checking import check_pool
from engine.pool.recovery import Mode
from engine.pool.status import status
from engine.storage.features import Feature
from engine.storage.regions import Regions
from engine.volumes.deferred import Merger
from tests.engine import rig
from tests.engine.rig import BLOCK, compressible, get, no_progress, noise, put, root
from tests.simulation.bad_sectors import (
    LEAF,
    THREE_LEAVES,
    health,
    isolate,
    machine_with_a_bad_leaf,
    machine_with_bad_blocks,
    overwrite,
    replaced,
    sectors_of,
)
from tests.simulation.client import problems_of
from tests.simulation.faltering import faltering
from tests.simulation.mutation import Mutation, simulated


def outage(way):
    async def scenario(random):
        data = noise(600)
        machine = await rig.filled_machine({b"a": data})
        async with machine.mount() as pool:
            lun = pool.namespace.resolve(b"a")
            with faltering(machine.disks, way, random):
                for block in range(0, 600, 75):
                    data = replaced(data, block * BLOCK, piece := random.randbytes(BLOCK))
                    await pool.writer.write(lun, block * BLOCK, piece)
                    await pool.log.commit()
                began = trio.current_time()
                with pytest.raises(Unavailable, match="disk0 does not answer"):
                    await pool.reader.read(lun, BLOCK, BLOCK)
                assert REQUEST_SECONDS - 6 < trio.current_time() - began < 2 * REQUEST_SECONDS
                await trio.sleep(180)
                assert health(pool) == "unavailable"
                crashed = machine.after_power_cut()
            await trio.sleep(5)
            assert health(pool) == "ok" and pool.cache.is_empty
            assert not pool.members.label.members[0].checksum_errors
        for survivor in (machine, crashed):
            async with survivor.mount() as pool:
                assert await get(pool, b"a") == data
            assert not await problems_of(survivor)

    return scenario


TAKEN_FOR_DAMAGE = Mutation(Regions, "_read", "if unanswered:", "if False:")
test_three_minutes_of_read_errors_lose_nothing = simulated(taken_for_damage=TAKEN_FOR_DAMAGE)(
    outage("outage")
)
test_three_minutes_of_silence_lose_nothing = simulated()(outage("silence"))


@simulated()
async def test_a_read_rides_out_a_short_outage(random):
    data = noise(40)
    machine = await rig.filled_machine({b"a": data})
    async with machine.mount() as pool, trio.open_nursery() as nursery:
        lun = pool.namespace.resolve(b"a")

        async def falter():
            with faltering(machine.disks, "outage", random):
                await trio.sleep(8)

        nursery.start_soon(falter)
        await trio.sleep(0.1)
        assert bytes(await pool.reader.read(lun, 0, lun.size)) == data
        assert pool.members.label.members[0].read_errors


@simulated()
async def test_parity_hides_a_member_that_hangs_and_health_says_degraded(random):
    data = noise(100)
    machine = await rig.filled_machine({b"a": data}, layout=(3, 1))
    async with machine.mount() as pool:
        lun = pool.namespace.resolve(b"a")
        with faltering(machine.disks[1:2], "silence", random):
            assert bytes(await pool.reader.read(lun, 0, lun.size)) == data
            assert (health(pool), status(pool)["reason"]) == ("degraded", "disk1 does not answer")
        await trio.sleep(3)
        assert health(pool) == "ok"
        assert not any(record.checksum_errors for record in pool.members.label.members)


@simulated(never_deferred=Mutation(Router, "require_deferrable", "self._met_no_answer = True", "raise error"))
async def test_a_leaf_that_never_reads_holds_up_nothing_and_counts_again_once_it_does(random):
    machine, piece, bulk = await machine_with_a_bad_leaf(), noise(1), noise(300, 1)
    with trio.fail_after(120):
        async with machine.mount() as pool:
            lun = pool.namespace.resolve(b"a")
            await overwrite(pool, b"a", LEAF + BLOCK, piece + bytes(BLOCK))
            await overwrite(pool, b"other", 0, bulk)
            await pool.snapshots.snapshot([lun], b"1")
            assert bytes(await pool.reader.read(lun, LEAF + BLOCK, 2 * BLOCK)) == piece + bytes(BLOCK)
            with pytest.raises(Unavailable, match="cannot read"):
                await pool.reader.read(lun, LEAF, BLOCK)
            assert health(pool) == "unavailable" and Feature.DEFERRED_WRITES in pool.members.label.features
    machine.disks[0].unreadable.clear()
    async with machine.mount() as pool:
        await trio.sleep(3)
        assert health(pool) == "ok" and Feature.DEFERRED_WRITES not in pool.members.label.features
        expected = replaced(THREE_LEAVES, LEAF + BLOCK, piece + bytes(BLOCK))
        assert await rig.contents(pool, [b"a", b"a@1", b"other"]) == {
            b"a": expected,
            b"a@1": expected,
            b"other": bulk,
        }
    assert not await problems_of(machine)


@simulated(
    never_given_up=Mutation(Merger, "merge", "if await self._give_up_overridden(inode, found):", "if False:")
)
async def test_overwriting_all_that_an_unreadable_leaf_maps_gives_it_up(random):
    machine, new = await machine_with_a_bad_leaf(), compressible(512, 1)
    async with machine.mount() as pool:
        await overwrite(pool, b"a", LEAF, new)
        await trio.sleep(70)
        assert health(pool) == "ok" and not pool.catalog.patched
        assert await get(pool, b"a") == replaced(THREE_LEAVES, LEAF, new)


@simulated()
async def test_deleting_a_lun_does_not_wait_for_its_unreadable_leaf_and_frees_the_rest_later(random):
    machine = await machine_with_a_bad_leaf()
    async with machine.mount() as pool:
        with trio.fail_after(1):
            await pool.namespace.unlink(root(pool), b"a")
        await trio.sleep(20)
        assert health(pool) == "ok" and pool.blocks.counts.allocated == 512 + 8
        machine.disks[0].unreadable.clear()
        await trio.sleep(40)
        assert pool.blocks.counts.allocated == 8
    assert not await problems_of(machine)


@simulated()
async def test_only_a_repair_that_accepts_the_loss_gives_up_an_unreadable_page(random):
    machine = await machine_with_a_bad_leaf()
    async with machine.mount(Mode.REPAIR) as pool:
        report = await check_pool(pool, True, no_progress)
    assert not report.finished and len(report.unreadable) == 1
    assert [(entry.path, entry.ranges) for entry in report.affected] == [(b"a", [(LEAF, LEAF)])]
    async with machine.after_kill().mount() as recovered:
        assert await get(recovered, b"a") == THREE_LEAVES
    async with machine.mount(Mode.ACCEPT_LOSS) as pool:
        report = await check_pool(pool, True, no_progress)
    assert report.finished and [entry.ranges for entry in report.affected] == [[(LEAF, LEAF)]]
    machine.disks[0].unreadable.clear()
    async with machine.mount() as pool:
        assert health(pool) == "damaged"
        with pytest.raises(Corruption):
            await get(pool, b"a")
        await overwrite(pool, b"a", LEAF, THREE_LEAVES[LEAF : 2 * LEAF])
        assert (await pool.scrubber.scrub(no_progress)).is_clean and health(pool) == "ok"
        assert await get(pool, b"a") == THREE_LEAVES
    assert not await problems_of(machine)


@simulated(
    deltas_dropped=Mutation(Destager, "_carry", "self._store.carry(page, rows)", "deltas.drop_frozen(page)"),
    moves_dropped=Mutation(TranslationTable, "_carry", "if page not in self._cache.active:", "if False:"),
)
async def test_destage_carries_forward_what_it_cannot_merge(random):
    machine = await rig.filled_machine({b"a": noise(20)})
    async with machine.mount() as pool:
        lun = pool.namespace.resolve(b"a")
        for name in (b"b", b"c", b"d"):
            await pool.snapshots.clone(lun, root(pool), name)
            with faltering(machine.disks, "outage", random):
                await pool.metadata.destager.destage()
                await pool.metadata.destager.destage()
        crashed = machine.after_power_cut()
    for survivor in (machine, crashed):
        assert not await problems_of(survivor)
        async with survivor.mount() as pool:
            assert set((await rig.contents(pool, [b"a", b"b", b"c", b"d"])).values()) == {noise(20)}


@simulated()
async def test_scrub_tells_unreadable_blocks_from_damaged_ones_and_gives_up_neither(random):
    machine, data = await machine_with_bad_blocks()
    async with machine.mount() as pool:
        report = await pool.scrubber.scrub(no_progress)
        assert (report.unreadable_blocks, report.damaged_blocks, report.is_clean) == (4, 0, False)
        assert [(entry.path, len(entry.ranges)) for entry in report.affected] == [(b"a", 1)]
    async with machine.mount() as pool:
        assert health(pool) == "unavailable"
        machine.disks[0].unreadable.clear()
        assert (await pool.scrubber.scrub(no_progress)).is_clean and health(pool) == "ok"
        assert await get(pool, b"a") == data and not pool.members.label.members[0].checksum_errors


@simulated()
async def test_a_range_written_again_is_not_deduplicated_against_its_unreadable_blocks(random):
    machine, data = await machine_with_bad_blocks()
    async with machine.mount() as pool:
        with pytest.raises(Unavailable):
            await get(pool, b"a")
        await overwrite(pool, b"a", 0, data)
        await pool.upkeep.settle()
        assert await get(pool, b"a") == data and health(pool) == "ok"


@simulated()
async def test_a_mount_waits_for_a_device_and_then_refuses_without_giving_anything_up(random):
    machine = await rig.filled_machine({b"a": (data := noise(10))})
    machine.disks[0].unreadable = sectors_of(rig.GEOMETRY.slots_offset, 200 * rig.GEOMETRY.slot_bytes)
    with pytest.raises(Refused, match="try again"):
        async with machine.mount():
            pass
    machine.disks[0].unreadable.clear()
    async with machine.mount() as pool:
        assert await get(pool, b"a") == data and health(pool) == "ok"


@simulated(unverified=Mutation(Matching, "_drop_unreadable", "self._faults.has_unreadable or", ""))
async def test_a_backup_restored_in_a_later_mount_does_not_depend_on_unreadable_blocks(random):
    machine, data = await machine_with_bad_blocks()
    async with machine.mount() as pool:
        await pool.scrubber.scrub(no_progress)
    async with machine.mount() as pool:
        await put(pool, b"restored", data)
        assert await get(pool, b"restored") == data
        assert pool.blocks.counts.allocated == 100 + 4


@simulated()
async def test_the_prober_goes_on_when_its_faults_are_cleared_under_it(random):
    machine, _ = await machine_with_bad_blocks()
    async with machine.mount() as pool:
        await pool.scrubber.scrub(no_progress)
        give_way = pool.context.pace.give_way

        async def clear_meanwhile():
            pool.context.faults.unreadable_blocks.clear()
            await give_way()

        pool.context.pace.give_way = clear_meanwhile
        machine.disks[0].unreadable.clear()
        await trio.sleep(40)
        assert health(pool) == "ok"


@simulated()
async def test_two_short_spells_of_bad_sectors_are_not_taken_for_one_long_one(random):
    machine, data = await machine_with_bad_blocks()
    (disk,) = machine.disks
    sectors = set(disk.unreadable)

    async def lift():
        await trio.sleep(1.5)
        disk.unreadable.clear()

    async with machine.mount() as pool, trio.open_nursery() as nursery:
        for _ in range(2):
            disk.unreadable |= sectors
            nursery.start_soon(lift)
            assert await get(pool, b"a") == data
            await trio.sleep(60)


@simulated()
async def test_closing_stores_a_large_write_under_a_leaf_that_has_long_been_unreadable(random):
    machine, new = await machine_with_a_bad_leaf(), noise(40)
    async with machine.mount() as pool:
        lun = pool.namespace.resolve(b"a")
        with pytest.raises(Unavailable):
            await pool.reader.read(lun, LEAF, BLOCK)
        await trio.sleep(200)
        await pool.writer.write(lun, LEAF, new)
    machine.disks[0].unreadable.clear()
    async with machine.mount() as pool:
        assert await get(pool, b"a") == replaced(THREE_LEAVES, LEAF, new)


@simulated()
async def test_counts_that_never_read_again_hold_up_the_pool_only_for_a_while(random):
    kept = compressible(2048)
    machine = await rig.filled_machine({b"a": kept, b"b": kept}, slots=400, batch_blocks=256)
    async with machine.mount() as pool:
        sectors = await isolate(pool, [PageKind.BLOCK_COUNTS.first_page + page for page in range(4)])
    machine.disks[0].unreadable = sectors
    async with machine.mount() as pool:
        await pool.namespace.unlink(root(pool), b"a")
        await trio.sleep(200)
        with trio.fail_after(1):
            await pool.metadata.destager.destage()
        machine.disks[0].unreadable.clear()
        await trio.sleep(40)
        assert health(pool) == "damaged" and await get(pool, b"b") == kept
    async with machine.mount(Mode.REPAIR) as pool:
        assert (await check_pool(pool, True, no_progress)).finished
    assert not await problems_of(machine)


@simulated(forgotten=Mutation(Scrubber, "scrub", "await self._lost_pages()", "[]"))
async def test_scrub_reports_a_page_that_was_given_up_and_the_blocks_that_it_counted(random):
    machine = await rig.filled_machine({b"a": noise(12)})
    async with machine.mount() as pool:
        _, offset = rig.place_of(pool, pool.namespace.resolve(b"a"), 0)
        pool.metadata.store.give_up(PageKind.BLOCK_COUNTS.first_page)
    machine.disks[0].damage(offset, 8 * BLOCK)
    async with machine.mount() as pool:
        report = await pool.scrubber.scrub(no_progress)
        assert (report.damaged_metadata, report.damaged_blocks) == (["block counts page 0 is damaged"], 8)
        assert health(pool) == "damaged"


@simulated(
    unpinned=Mutation(
        Flusher, "_plan_now", "return changes,", "self._blocks._pinned.clear()\n        return changes,"
    )
)
async def test_preparing_a_truncate_leaves_the_matches_of_a_flush_pinned(random):
    data = noise(8)
    machine = await rig.filled_machine({b"old": data, b"new": noise(1, 1)})
    async with machine.mount() as pool:
        old, new = map(pool.namespace.resolve, (b"old", b"new"))
        await pool.writer.write(old, 0, noise(8, 2))
        await pool.flusher.drain()
        unshare = pool.flusher._unshare

        async def between_matching_and_committing(work):
            await pool.metadata.fetcher.look(lambda: pool.flusher.prepare_now(old, {0: noise(1, 3)}))
            await pool.releaser.release()
            await unshare(work)

        pool.flusher._unshare = between_matching_and_committing
        await pool.writer.write(new, 0, data)
        await pool.flusher.drain()
        del pool.flusher._unshare
    assert not await problems_of(machine)
