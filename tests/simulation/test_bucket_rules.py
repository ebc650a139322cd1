"""Scenarios for single rules of a pool in a bucket. Most are shown to fail without their rule."""

import errno
from dataclasses import replace

import pytest
import trio

from engine.bucket.downloads import Downloads
from engine.bucket.local_copies import LocalCopies
from engine.bucket.names import HEAD
from engine.bucket.objects import Cause
from engine.bucket.outbox import Outbox
from engine.bucket.segment_reader import BucketReader
from engine.bucket.segments import BucketSegments
from engine.bucket.trash import Trash
from engine.errors import Corruption, NoSpace, Refused, Stopped, Unavailable
from engine.maintenance.bucket_upkeep import BucketUpkeep
from engine.pool import bucket_site
from engine.pool.recovery import Mode
from engine.pool.status import status
from tests.engine import rig
from tests.simulation.bucket_client import MIB, NEW, OLD, gc, host_with, overwrite, seen_elsewhere
from tests.simulation.client import content_of, make_lun, root
from tests.simulation.host_loss import named_keys, require_no_leak
from tests.simulation.machine import check
from tests.simulation.model import BLOCK
from tests.simulation.mutation import Mutation, simulated
from tests.simulation.object_store import WEATHERS


def data_key(host, pool):
    """Returns the key of an object that holds part of the LUN."""
    key = max(named_keys(pool) - {HEAD}, key=lambda key: len(host.bucket.objects[key]))
    assert len(host.bucket.objects[key]) > 8 * BLOCK
    return key


@simulated(unchecked=Mutation(Trash, "_delete", "await self._ownership.verify()", "pass"))
async def test_a_fenced_host_deletes_nothing_although_its_trash_falls_due(random):
    host = await host_with(random, retain_seconds=100)
    async with host.mount() as pool:
        await overwrite(pool)
        await gc(pool)
        await trio.sleep(30)
        assert len(pool.bucket.publisher.trash)
        await host.other().take_over()
        before = dict(host.bucket.objects)
        await trio.sleep(300)
        assert host.bucket.objects == before
        assert "fenced" in status(pool)["reason"]


@simulated()
async def test_a_fenced_host_never_replays_its_log_and_can_still_read_it(random):
    host = await host_with(random, retain_seconds=1000)
    rival = host.other()
    with pytest.raises(Stopped, match=r"not published.*fenced"):
        async with host.mount() as pool:
            await rival.take_over()
            await overwrite(pool)
            with pytest.raises(Stopped, match="fenced"):
                await pool.bucket.sync()
            assert await content_of(pool, b"a") == NEW
    with pytest.raises(Refused, match=f"owned by {rival.name}"):
        async with host.mount():
            pass
    async with rival.mount() as pool:
        await gc(pool)
    async with host.mount() as pool:
        assert await content_of(pool, b"a") == OLD and pool.bucket.storage.link.set_aside
    rescuer = host.other()
    rescuer.home.files.update(*host.home.set_aside)
    async with rescuer.mount(read_only=True, is_set_aside=True) as pool:
        assert await content_of(pool, b"a") == NEW


@simulated(
    trusted=Mutation(bucket_site, "_reaches", "return journal_end > progress.journal_end", "return True")
)
async def test_an_old_copy_of_the_owners_directory_does_not_take_the_pool_back_in_time(random):
    host = await host_with(random)
    async with host.mount() as pool:
        stale = host.clone()
        await overwrite(pool)
        await pool.bucket.sync()
        with pytest.raises(Refused) as refusal:
            async with stale.mount():
                pass
        assert refusal.value.errno == errno.EBUSY
    async with stale.mount() as pool:
        assert await content_of(pool, b"a") == NEW


@simulated(early=Mutation(BucketUpkeep, "_empty_trash", "await self._publish_or_make_room()", "pass"))
async def test_what_only_the_published_head_still_names_is_no_orphan_after_a_power_cut(random):
    host = await host_with(random)
    async with host.mount_and_abandon() as pool:
        host.bucket.refusal = Cause.DENIED
        await overwrite(pool)
        await pool.upkeep.settle()
        host = host.after_power_cut()
    async with host.mount_and_abandon() as pool:
        host.bucket.refusal = Cause.DENIED
        await trio.sleep(200)
        assert await seen_elsewhere(host) == OLD
        host.bucket.refusal = None
        await trio.sleep(200)
        assert await seen_elsewhere(host) == NEW
    await require_no_leak(host)


@simulated()
async def test_a_claim_that_lands_after_its_host_has_crashed_is_still_that_hosts_own(random):
    host = await host_with(random)
    async with host.mount_and_abandon() as pool:
        host.bucket.refusal = Cause.DENIED
        await overwrite(pool)
        await pool.log.commit()
        host = host.after_power_cut()
    host.bucket.weather = {"late": 1}
    host.bucket.land_late, land_late = lambda share: None, host.bucket.land_late
    with pytest.raises(Unavailable):
        async with host.mount():
            pass
    host.bucket.weather = {}
    land_late()
    async with host.after_power_cut().mount() as pool:
        assert await content_of(pool, b"a") == NEW


@simulated(
    unbounded=Mutation(
        BucketSegments,
        "await_backlog",
        "if self.is_backlogged:",
        "self._outbox.unpublished_bytes = 0\n        if False:",
    )
)
async def test_in_an_outage_cached_reads_go_on_and_so_do_writes_until_the_local_room_is_used_up(random):
    host, large = await host_with(random, slots=400, lag_bytes=2 * MIB), rig.noise(1500, 3)
    host.settings = replace(host.settings, batch_blocks=16, unwritten_bytes=128 << 10)
    async with host.mount() as pool, trio.open_nursery() as nursery:
        lun, host.bucket.weather = await make_lun(pool, b"b"), WEATHERS["away"]
        nursery.start_soon(pool.writer.write, lun, 0, large)
        await trio.sleep(100)
        report = status(pool)
        assert report["health"] == "unavailable" and "throttles" in report["reason"]
        assert MIB // 2 < lun.size <= 2 * MIB and MIB // 2 < report["bucket"]["unpublished_bytes"] <= 2 * MIB
        assert report["bucket"]["unpublished_seconds"] > 90
        assert await content_of(pool, b"a") == OLD
        await pool.log.commit()
        # Back-off keeps the requests of those 100 seconds few.
        assert host.bucket.requests.total() < 600
        host.bucket.weather = {}
    async with host.other().mount() as pool:
        assert await content_of(pool, b"b") == large


@simulated()
async def test_a_full_store_refuses_writes_plainly_and_loses_none_that_it_took(random):
    host = await host_with(random, lag_bytes=MIB)
    with pytest.raises(Stopped, match=r"not published.*FULL.*lsfs sync"):
        async with host.mount() as pool:
            lun, host.bucket.refusal = await make_lun(pool, b"b"), Cause.FULL
            with pytest.raises(NoSpace, match="FULL"):
                await pool.writer.write(lun, 0, large := rig.noise(1000, 3))
            taken = large[: lun.size]
    host.bucket.refusal = None
    async with host.mount():
        pass
    async with host.other().mount() as pool:
        assert await content_of(pool, b"b") == taken != b""


@simulated()
async def test_a_full_local_disk_costs_the_cache_first_and_then_refuses_writes(random):
    host, large = await host_with(random, slots=400), rig.noise(1200, 3)
    room = [host.local_bytes + MIB]
    async with host.mount() as pool:
        for disk in (host.home.files["outbox"], host.home.files["cache"]):
            disk.host_space = lambda: (1, max(0, room[0] - host.local_bytes))
        await make_lun(pool, b"b", large)
        await pool.bucket.sync()
        assert host.local_bytes <= room[0]
        room[0] = 0
        await trio.sleep(2)
        with pytest.raises(NoSpace, match="file system"):
            await make_lun(pool, b"c", large)
        assert await content_of(pool, b"b") == large


@simulated(
    unmended=Mutation(
        Outbox, "read", "stripe.restore(shard.reshape(1, -1), stored.name.seed)[0].ravel()", "shard"
    )
)
async def test_a_sector_that_the_outbox_damages_or_cannot_read_is_mended_before_the_upload(random):
    host = await host_with(random)
    async with host.mount() as pool:
        host.bucket.refusal = Cause.DENIED
        await overwrite(pool)
        await pool.log.checkpoint()
        first, second, *_ = (
            e.copy for e in pool.bucket.storage.outbox._entries.values() if not e.copy.stored.is_metadata
        )
        outbox = host.home.files["outbox"]
        outbox.damage(first.frames.offset(first.frame) + BLOCK, 1)
        outbox.unreadable.add(second.frames.offset(second.frame) // BLOCK + 1)
        assert await content_of(pool, b"a") == NEW
        host.bucket.refusal = None
        await pool.bucket.sync()
        outbox.unreadable.clear()
    assert await seen_elsewhere(host) == NEW


@simulated()
async def test_an_outbox_that_has_lost_a_segment_never_replaces_the_whole_state_in_the_bucket(random):
    host = await host_with(random)
    with pytest.raises(Stopped, match="lost a segment"):
        async with host.mount() as pool:
            host.bucket.refusal = Cause.DENIED
            await overwrite(pool)
            await pool.log.checkpoint()
            # One that is being uploaded has been read already.
            entries = pool.bucket.storage.outbox._entries.values()
            copy = next(
                entry.copy
                for entry in entries
                if not (entry.uploading.locked() or entry.copy.stored.is_metadata)
            )
            host.home.files["outbox"].damage(copy.frames.offset(copy.frame), copy.frames.frame_bytes)
            host.bucket.refusal = None
            await trio.sleep(30)
    assert await seen_elsewhere(host) == OLD


@simulated()
async def test_a_cache_that_is_damaged_or_cannot_be_read_only_costs_downloads(random):
    host = await host_with(random)
    reader = host.other()
    for each in (host, reader):
        async with each.mount(read_only=True) as pool:
            assert await content_of(pool, b"a") == OLD
    before = host.bucket.requests["get"]
    async with reader.mount(read_only=True) as pool:
        assert await content_of(pool, b"a") == OLD
    assert host.bucket.requests["get"] - before <= 1 + len(host.bucket.head.batches)
    host.home.files["outbox"].damage(0, host.home.files["outbox"].size_bytes() // 8)
    reader.home.files["cache"].unreadable.update(range(20, 1000))
    for each in (host, reader):
        async with each.mount() as pool:
            assert await content_of(pool, b"a") == OLD and status(pool)["health"] == "ok"


@simulated(unbounded=Mutation(LocalCopies, "_budget_bytes", "return min(", "return 1 << 40 or min("))
async def test_a_pool_may_be_far_larger_than_its_cache(random):
    large = rig.noise(2000, 3)
    host = await host_with(random, large, slots=400, cache_bytes=MIB // 2, lag_bytes=MIB)
    reader, peak = host.other(), [0]
    reader.watch(lambda: peak.append(reader.local_bytes))
    async with reader.mount(read_only=True) as pool:
        lun = pool.namespace.resolve(b"a")
        for offset in range(0, len(large), 16 * BLOCK):
            assert await pool.reader.read(lun, offset, 16 * BLOCK) == large[offset : offset + 16 * BLOCK]
    assert max(peak) <= MIB * 3 // 4 and host.local_bytes <= MIB * 3 // 4


@simulated(alone=Mutation(Downloads, "gather", "self._read_ahead(segment, stored, chunks)", "pass"))
async def test_a_reader_that_goes_in_order_seldom_waits_for_a_request(random):
    large = rig.noise(600, 3)
    host = await host_with(random, large)
    async with host.other().mount(read_only=True) as pool:
        lun, before = pool.namespace.resolve(b"a"), host.bucket.requests["get"]
        for offset in range(0, len(large), BLOCK):
            assert await pool.reader.read(lun, offset, BLOCK) == large[offset : offset + BLOCK]
        assert host.bucket.requests["get"] - before < 250


@simulated()
async def test_a_reader_that_outlives_the_retention_is_told_to_remount(random):
    host = await host_with(random, retain_seconds=50)
    async with host.other().mount(read_only=True) as early, host.other().mount(read_only=True) as late:
        async with host.mount() as pool:
            await overwrite(pool)
            await gc(pool)
            await trio.sleep(40)
            assert await content_of(early, b"a") == OLD
            await trio.sleep(100)
        with pytest.raises(Unavailable, match="remount"):
            await content_of(late, b"a")
        assert "remount" in status(late)["reason"] and not late.context.faults.has_loss


@simulated()
async def test_a_reader_whose_standby_takes_over_goes_on_showing_the_same_state(random):
    host = await host_with(random, retain_seconds=1000)
    reader = host.other()
    async with reader.mount(read_only=True):
        pass
    async with host.mount() as pool:
        await overwrite(pool)
    async with reader.mount(read_only=True, resumes=True) as pool:
        assert await content_of(pool, b"a") == OLD
    with pytest.raises(Refused, match="has changed"):
        async with reader.mount(resumes=True):
            pass


@simulated()
async def test_an_object_that_is_missing_is_not_given_up_and_counts_again_once_it_is_back(random):
    host = await host_with(random)
    async with host.other().mount() as pool:
        key = data_key(host, pool)
        saved = host.bucket.objects.pop(key)
        with pytest.raises(Unavailable, match="lacks an object"):
            await content_of(pool, b"a")
        report = await pool.scrubber.scrub(rig.no_progress)
        assert report.unreadable_blocks and not report.damaged_blocks and report.affected[0].path == b"a"
        host.bucket.objects[key] = saved
        assert await content_of(pool, b"a") == OLD
        assert (await pool.scrubber.scrub(rig.no_progress)).is_clean


@simulated()
async def test_a_damaged_object_gives_an_error_and_scrub_replaces_it_from_a_local_copy(random):
    host = await host_with(random)
    async with host.mount(read_only=True) as pool:
        key = data_key(host, pool)
    sound = host.bucket.objects[key]
    host.bucket.objects[key] = bytes(2 * BLOCK) + sound[2 * BLOCK :]
    async with host.other().mount(read_only=True) as pool:
        with pytest.raises(Corruption):
            await content_of(pool, b"a")
    host.bucket.put = host.bucket.objects.__setitem__
    async with host.mount() as pool:
        assert (await pool.scrubber.scrub(rig.no_progress)).healed_sectors
    assert await seen_elsewhere(host) == OLD


@simulated(
    hasty=Mutation(BucketReader, "_read_verified", "self._inconsistent() if first != second else ", "")
)
async def test_bytes_that_change_on_their_way_from_the_bucket_are_no_damage(random):
    host = await host_with(random)
    reader = host.other()
    async with reader.mount() as pool:
        await pool.reader.read(pool.namespace.resolve(b"a"), 0, 1)
        get = reader.client.get
        reader.client.get = lambda *where: (got := get(*where))._replace(data=random.randbytes(len(got.data)))
        with pytest.raises((Unavailable, Corruption)):
            await content_of(pool, b"a")
        assert not pool.context.faults.has_loss
        reader.client.get = get
        assert await content_of(pool, b"a") == OLD


@simulated()
async def test_a_stream_of_syncs_makes_few_objects_with_either_durability(random):
    host = await host_with(random)
    for syncs_to_bucket in (False, True):
        async with host.mount(syncs_to_bucket=syncs_to_bucket) as pool:
            lun, before = pool.namespace.resolve(b"a"), set(host.bucket.objects)
            for number in range(6):
                await pool.writer.write(lun, number, b"x" if syncs_to_bucket else b"y")
                await pool.files.sync()
            assert len(host.bucket.objects.keys() - before) <= 4
            assert (await seen_elsewhere(host)).startswith(b"x" * 6) == syncs_to_bucket


@simulated()
async def test_a_repair_that_may_give_pages_up_opens_the_pool_twice_and_can_still_publish(random):
    host = await host_with(random)
    async with host.mount() as pool:
        await make_lun(pool, b"b", NEW)
        await pool.log.checkpoint()
        await pool.metadata.destager.destage()
        await pool.namespace.unlink(root(pool), b"b")
        await gc(pool)
    async with host.other().mount(Mode.ACCEPT_LOSS) as pool:
        assert not await check(pool, repair=True)
    assert await seen_elsewhere(host) == OLD


@simulated()
async def test_a_grown_pool_keeps_its_size_on_another_host(random):
    host = await host_with(random, slots=60)
    async with host.mount() as pool:
        await pool.bucket.grow(300 * pool.members.geometry.slot_bytes)
        await make_lun(pool, b"b", large := rig.noise(2000, 3))
    async with host.other().mount() as pool:
        assert await content_of(pool, b"b") == large and not await check(pool)
