"""Policies, scheduled snapshots, and what pruning leaves."""

from random import Random

import pytest
import trio

from engine.errors import Refused
from engine.metadata.pages import PageKind
from engine.storage.features import Feature
from engine.storage.geometry import Geometry
from engine.volumes.notes import MOST_FILES_AT_ONCE
from tests.engine import rig
from tests.engine.replicating import (
    Link,
    deliver,
    mounted,
    names,
    new_machine,
    promote,
    protect,
    rename,
    replicate,
    simulated,
    snapshot,
    versions,
    write,
)
from tests.engine.rig import BLOCK
from tests.golden import author


def set_clock(pool, seconds):
    """Moves the time of day, and not the monotonic clock."""
    runtime = pool.context.runtime
    runtime._elapsed_seconds = seconds


def protected_names(pool):
    return sorted(each.lun.name for each in pool.replication.protection.protected())


@simulated
async def test_a_group_is_snapshotted_at_one_instant_while_its_luns_are_written():
    async with (await new_machine(1)).mount() as pool:
        luns = [await rig.put(pool, name, b"0000") for name in (b"a", b"b")]
        await protect(pool, *luns)

        async def count():
            for number in range(1, 400):
                for lun in luns:
                    await pool.writer.write(lun, 0, b"%04d" % number)
                    await trio.sleep(0.001)
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(count)
            for _ in range(40):
                await trio.sleep(0.003)
                await snapshot(pool)
        pairs = list(zip(await versions(pool, b"a"), await versions(pool, b"b"), strict=True))
        assert len(set(pairs)) > 5 and {int(a) - int(b) for a, b in pairs} <= {0, 1}


@simulated
async def test_a_policy_follows_renames_rollbacks_and_remounts_but_not_clones_or_deletion():
    machine = await new_machine(1)
    async with machine.mount() as pool:
        await protect(pool, await rig.put(pool, b"a", b"1"), await rig.put(pool, b"gone"), keep=(2,))
        first, _ = await snapshot(pool)
        await rename(pool, b"a", b"b")
        await pool.snapshots.rollback(pool.namespace.resolve(b"b"), first)
        await pool.snapshots.clone(pool.namespace.resolve(b"b"), rig.root(pool), b"clone")
        await pool.namespace.unlink(rig.root(pool), b"gone")
        await pool.namespace.reap()
        await rig.put(pool, b"gone")
        assert protected_names(pool) == [b"b"]
        await pool.log.commit()
        crashed = machine.after_power_cut()
    for each in (machine, crashed):
        async with each.mount() as pool:
            await snapshot(pool)
            await snapshot(pool)
            assert protected_names(pool) == [b"b"]
            assert [len(names(pool, prefix)) for prefix in (b"a@", b"b@", b"gone@")] == [0, 2, 1]


@simulated
async def test_pruning_spares_what_a_person_made_renamed_or_has_open_on_both_sides():
    async with await mounted(1) as source, await mounted(2) as peer:
        lun, link = await rig.put(source, b"a", b"0"), Link(peer)
        await protect(source, lun, keep=(1,))
        # This has a name like a scheduled one.
        await source.snapshots.snapshot([lun])
        for version in b"12345":
            await trio.sleep(60)
            await write(source, b"a", bytes([version]))
            await replicate(source, link)
            for pool in (source, peer):
                newest = pool.namespace.resolve(names(pool)[-1])
                if version == ord("1"):
                    await rename(pool, newest.name, b"a@mine")
                if version == ord("2"):
                    pool.files.access(newest).open()
                if version == ord("3"):
                    await pool.snapshots.clone(newest, rig.root(pool), b"a@20200101T000000Z", b"i" * 16)
        assert await versions(source, b"a") == [b"0", b"1", b"2", b"3", b"5"]
        assert await versions(peer, b"a") == [b"1", b"2", b"3", b"5"]


@simulated
async def test_the_last_snapshot_that_both_have_stays_while_the_peer_is_away():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", b"0" + rig.noise(300)), keep=(2,))
        await replicate(source, link := Link(peer))
        for version in b"12345":
            await write(source, b"a", bytes([version]))
            await snapshot(source)
        assert [data[:1] for data in await versions(source, b"a")] == [b"0", b"4", b"5"]
        before = link.carried_bytes
        assert await deliver(source, link) == {}
        assert link.carried_bytes - before < 3 * BLOCK
        for pool in (source, peer):
            assert [data[:1] for data in await versions(pool, b"a")] == [b"4", b"5"]


@simulated
async def test_pruning_beside_a_slow_transfer_always_leaves_a_snapshot_that_both_have():
    async with (await new_machine(1)).mount() as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", b"0"), keep=(1,))
        await replicate(source, Link(peer))

        async def keep_delivering():
            while True:
                assert await deliver(source, Link(peer)) == {}

        async with trio.open_nursery() as nursery:
            nursery.start_soon(keep_delivering)
            for _ in range(150):
                await snapshot(source)
                own, replicas = (
                    {each.inode.identity for each in pool.replication.lineages.snapshots()}
                    for pool in (source, peer)
                )
                assert own & replicas
            nursery.cancel_scope.cancel()
        assert peer.context.counters.replicas_received > 3


@pytest.mark.parametrize("jumps", [[400], [-400], [400, -400] * 4, [10, 20, 30, 40, 50]])
async def test_a_clock_that_jumps_prunes_nothing_extra_and_the_newest_is_still_the_last(
    jumps, autojump_clock
):
    async def history(jumps):
        start = trio.current_time()
        async with await mounted(1) as source, await mounted(2) as peer:
            set_clock(source, -start)
            await protect(source, await rig.put(source, b"a"), keep=(0, 3, 2))
            for version, days in enumerate([0] * 6 + jumps):
                set_clock(source, days * 86400 - start)
                await write(source, b"a", b"%02d" % version)
                await replicate(source, Link(peer))
                autojump_clock.jump(start + (version + 1) * 1200 - trio.current_time())
            await promote(peer, b"a")
            return await versions(source, b"a"), await versions(peer, b"a"), await rig.get(peer, b"a")

    own, replicas, promoted = await history(jumps)
    assert (own, replicas, promoted) == await history([0] * len(jumps))
    assert len(own) >= 3 and promoted == b"%02d" % (5 + len(jumps))


@simulated
async def test_a_clock_that_is_set_back_between_mounts_delays_no_snapshot_for_long():
    machine = await new_machine(1)
    async with machine.mount() as pool:
        await protect(pool, await rig.put(pool, b"a"))
        await snapshot(pool)
    async with machine.mount() as pool:
        set_clock(pool, -86400 * 365)
        await pool.replication.notes.load()
        protection = pool.replication.protection
        assert protection.seconds_until_due(*protection.protected()) == 60
        await trio.sleep(60)
        assert protection.seconds_until_due(*protection.protected()) == 0


@simulated
async def test_a_lost_page_of_notes_prunes_nothing_and_protecting_again_works():
    machine = await new_machine(1)
    async with machine.mount() as pool:
        await protect(pool, await rig.put(pool, b"a", b"0"), keep=(1,))
        await snapshot(pool)
    async with machine.mount() as pool:
        await pool.metadata.destager.room()
        with pool.metadata.store.transaction():
            pool.metadata.store.give_up(PageKind.NOTES.first_page)
    async with machine.mount() as pool:
        await pool.replication.notes.load()
        assert len(pool.replication.notes.lost()) == 2 and not protected_names(pool)
        await protect(pool, pool.namespace.resolve(b"a"), keep=(1,))
    async with machine.mount() as pool:
        await write(pool, b"a", b"1")
        await snapshot(pool)
        await snapshot(pool)
        assert await versions(pool, b"a") == [b"0", b"1"]
        assert (await pool.scrubber.scrub(rig.no_progress)).is_clean
        await snapshot(pool)
        assert not pool.context.faults.has_loss


@simulated
async def test_a_pool_of_format_1_is_refused_on_either_side_and_left_as_it_is():
    old = await author.new_machine(Random(1), version=1)
    async with old.mount() as pool, await mounted(2) as source:
        with pytest.raises(Refused, match="lsfs upgrade"):
            await protect(pool, await rig.put(pool, b"own"))
        await protect(source, await rig.put(source, b"a", b"1"))
        await snapshot(source)
        assert "lsfs upgrade" in (await deliver(source, Link(pool)))[b"a"]
        assert Feature.NOTES not in pool.members.label.features
        await pool.upgrader.upgrade(rig.no_progress)
        assert await deliver(source, Link(pool)) == {}


@simulated
async def test_the_largest_group_with_the_longest_names_reaches_a_standby_and_one_more_is_refused():
    machine = await author.new_machine(Random(1), slots=400, geometry=Geometry.for_pool(256 << 20, 1))
    machine.add_standby(100 << 10)
    async with machine.mount(delays=False) as pool:
        luns = [await rig.put(pool, b"%0230d" % number) for number in range(MOST_FILES_AT_ONCE + 1)]
        for some, message in (
            (luns, "at most 128"),
            ([await rig.put(pool, b"x" * 231)], "at most 230 bytes"),
        ):
            with pytest.raises(Refused, match=message):
                await protect(pool, *some)
        await protect(pool, *luns[1:])
        await snapshot(pool)
        survivor = machine.after_takeover()
    async with survivor.mount(delays=False) as pool:
        await pool.replication.notes.load()
        assert len(pool.replication.lineages.snapshots()) == MOST_FILES_AT_ONCE
