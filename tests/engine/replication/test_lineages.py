"""Policies, pruning and promotion, over the life of two pools."""

import stat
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
    replicate,
    simulated,
    snapshot,
    versions,
)
from tests.engine.rig import BLOCK
from tests.golden import author
from tests.simulation.bucket_host import Host
from tests.simulation.machine import check


async def write(pool, name, data):
    await pool.writer.write(pool.namespace.resolve(name), 0, data)


async def rename(pool, old, new):
    await pool.namespace.rename(rig.root(pool), old, rig.root(pool), new)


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
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(count)
            for _ in range(40):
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
async def test_failing_over_and_back_loses_nothing_and_sends_only_the_change():
    async with await mounted(1) as old, await mounted(2) as new:
        base = rig.noise(1000)
        await protect(old, await rig.put(old, b"a", base), keep=(1,))
        await replicate(old, Link(new))
        await write(old, b"a", b"never replicated")
        assert (await promote(new, b"a")).kept is None
        await write(new, b"a", b"after the failover")
        for _ in range(3):
            await snapshot(old)
        assert "promoted there" in (await deliver(old, Link(new)))[b"a"]
        await protect(new, new.namespace.resolve(b"a"), keep=(1,))
        for _ in range(3):
            await snapshot(new)
        assert await replicate(new, Link(old)) < 2 * BLOCK
        # The old source's own snapshots are later by the clock, and do not displace the replica.
        await trio.sleep(100)
        for _ in range(3):
            await snapshot(old)
        assert (await rig.get(old, b"a")).startswith(b"never replicated")
        promoted = await promote(old, b"a")
        kept = promoted.kept.name
        assert await rig.get(old, b"a") == b"after the failover" + base[18:]
        await snapshot(new)
        assert "promoted there" in (await deliver(new, Link(old)))[b"a"]
        for _ in range(3):
            assert await replicate(old, Link(new)) < BLOCK
        assert await rig.get(old, kept) == b"never replicated" + base[16:]
        assert await check(old) == await check(new) == {}


@simulated
async def test_two_promotions_that_did_not_know_of_each_other_refuse_each_other_until_one_is_repeated():
    async with await mounted(1) as a, await mounted(2) as b:
        await protect(a, await rig.put(a, b"x", b"1"))
        await replicate(a, Link(b))
        await promote(a, b"x", a.namespace.resolve(names(a)[-1]))
        await protect(b, (await promote(b, b"x")).lun)
        for source, peer in ((a, b), (b, a)):
            await snapshot(source)
            assert "promoted there" in (await deliver(source, Link(peer)))[b"x"]
        await promote(b, b"x")
        await replicate(b, Link(a))


@simulated
async def test_deleting_a_lun_that_was_promoted_for_a_drill_lets_the_source_go_on():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", b"1"))
        await replicate(source, Link(peer))
        await promote(peer, b"a")
        await peer.namespace.unlink(rig.root(peer), b"a")
        await write(source, b"a", b"2")
        await replicate(source, Link(peer))
        assert await versions(peer, b"a") == [b"1", b"2"]


@simulated
async def test_a_promotion_in_the_middle_of_a_transfer_keeps_that_replica_out():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", b"1"))
        await replicate(source, Link(peer))
        await write(source, b"a", b"2")
        await snapshot(source)

        async def promote_meanwhile():
            while not peer.replication.lineages.drafts():
                await trio.sleep(1)
            await promote(peer, b"a")

        async with trio.open_nursery() as nursery:
            nursery.start_soon(promote_meanwhile)
            assert "promoted there" in (await deliver(source, Link(peer, round_trip_seconds=10)))[b"a"]
        assert (await versions(peer, b"a"), await rig.get(peer, b"a")) == ([b"1"], b"1")


@simulated
async def test_promotion_refuses_an_open_lun_and_a_name_without_replicas_and_changes_nothing():
    async with await mounted(1) as source, await mounted(2) as peer:
        own = await rig.put(peer, b"a", b"own")
        await protect(source, await rig.put(source, b"a", b"1"))
        await replicate(source, Link(peer))
        peer.files.access(own).open()
        before = names(peer)
        for pool, name, message in (
            (peer, b"a", "is open"),
            (peer, b"b", "no replica"),
            (source, b"a", "no replica"),
        ):
            with pytest.raises(Refused, match=message):
                await promote(pool, name)
        assert (names(peer), await rig.get(peer, b"a")) == (before, b"own")


@simulated
async def test_two_sources_with_one_name_do_not_mix_and_a_taken_name_gets_a_suffix():
    async with await mounted(1) as one, await mounted(2) as two, await mounted(3) as peer:
        await rig.put(peer, b"other", mode=stat.S_IFDIR | 0o755)
        for pool, data in ((one, b"one"), (two, b"two")):
            await protect(pool, await rig.put(pool, b"a", data), keep=(1,))
        (made,) = await snapshot(one)
        await rig.put(peer, made.name, b"in the way")
        assert await deliver(one, Link(peer)) == {}
        await snapshot(two)
        assert one.members.label.pool_id.hex() in (await deliver(two, Link(peer)))[b"a"]
        await replicate(two, Link(peer, b"other"))
        assert await rig.contents(peer, names(peer, b"a")) == {
            made.name: b"in the way",
            made.name + b"-2": b"one",
        }
        await promote(peer, b"a")
        assert await rig.get(peer, b"a") == b"one"


@simulated
async def test_luns_that_exchange_their_names_keep_their_own_replicas():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", b"first"), await rig.put(source, b"b", b"second"))
        await replicate(source, Link(peer))
        await source.namespace.rename(rig.root(source), b"a", rig.root(source), b"b", exchange=True)
        await replicate(source, Link(peer))
        await promote(peer, b"a")
        assert await rig.get(peer, b"a") == b"second"


@simulated
async def test_a_lun_that_is_made_anew_under_its_name_goes_on_with_its_replicas():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", b"1"))
        await replicate(source, Link(peer))
        await replicate(source, Link(peer))
        for name in (b"a", names(source)[-1]):
            await source.namespace.unlink(rig.root(source), name)
        await protect(source, await rig.put(source, b"a", b"2"))
        await snapshot(source)
        assert "the next one will follow" in (await deliver(source, Link(peer)))[b"a"]
        await replicate(source, Link(peer))
        assert await versions(peer, b"a") == [b"1", b"1", b"2"]


@simulated
async def test_a_replica_that_was_deleted_on_either_side_does_not_stop_the_next():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", b"0"))
        await replicate(source, Link(peer))
        for version, pool in ((b"1", source), (b"2", peer)):
            await pool.namespace.unlink(rig.root(pool), names(pool)[-1])
            await write(source, b"a", version)
            await replicate(source, Link(peer))
        assert await versions(peer, b"a") == [b"0", b"1", b"2"]


@simulated
async def test_a_copy_of_a_pool_cannot_add_to_the_replicas_of_the_original():
    machine = await new_machine(1)
    async with await mounted(2) as peer:
        async with machine.mount() as source:
            await protect(source, await rig.put(source, b"a", b"0"))
            await replicate(source, Link(peer))
        async with machine.after_kill().mount() as copy, machine.mount() as source:
            await write(source, b"a", b"1")
            await replicate(source, Link(peer))
            await write(copy, b"a", b"c")
            for _ in range(3):
                await snapshot(copy)
                assert "two copies" in (await deliver(copy, Link(peer)))[b"a"]
        assert await versions(peer, b"a") == [b"0", b"1"]


@simulated
async def test_the_host_that_takes_over_a_bucket_goes_on_although_the_last_snapshots_were_not_published():
    host = await Host.formatted(Random(1))
    async with await mounted(2) as peer:
        async with host.mount() as source:
            await protect(source, await rig.put(source, b"a", b"0"))
            await replicate(source, Link(peer))
            await source.bucket.sync()
            successor = host.other(host.bucket.copy())
            await write(source, b"a", b"1")
            await replicate(source, Link(peer))
            await replicate(source, Link(peer))
        await successor.take_over()
        async with successor.mount() as source:
            await write(source, b"a", b"2")
            await replicate(source, Link(peer))
        await promote(peer, b"a")
        assert (await versions(peer, b"a"), await rig.get(peer, b"a")) == ([b"0", b"1", b"1", b"2"], b"2")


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
