"""Promotion, failing back, and keeping the replicas of different LUNs apart."""

import stat
from random import Random

import pytest
import trio

from engine.errors import Refused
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
from tests.simulation.bucket_host import Host
from tests.simulation.machine import check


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
        await promote(b, b"x", b.namespace.resolve(names(b, b"x@")[-1]))
        await replicate(b, Link(a))


@simulated
async def test_a_second_promotion_does_not_turn_a_lun_back_to_its_old_replica():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", b"1"))
        await replicate(source, Link(peer))
        await promote(peer, b"a")
        await write(peer, b"a", b"2")
        with pytest.raises(Refused, match="promoted already"):
            await promote(peer, b"a")
        assert await rig.get(peer, b"a") == b"2"


@simulated
async def test_a_snapshot_is_not_promoted_beside_the_lun_whose_history_it_would_take():
    async with await mounted(1) as pool:
        await protect(pool, await rig.put(pool, b"a", b"1"), peer=None)
        (made,) = await snapshot(pool)
        with pytest.raises(Refused, match="which is still here"):
            await promote(pool, b"other", made)


@simulated
async def test_an_old_replica_is_not_promoted_beside_the_lun_that_succeeded_it():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", b"1"))
        await replicate(source, Link(peer))
        promoted = await promote(peer, b"a")
        await rename(peer, b"a", b"renamed")
        for name, chosen in ((b"a", None), (b"other", promoted.replica)):
            with pytest.raises(Refused, match="renamed, which is still here"):
                await promote(peer, name, chosen)


@simulated
async def test_a_promoted_lun_that_was_deleted_does_not_come_back_from_a_replica_older_than_its_snapshots():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", b"1"))
        await replicate(source, Link(peer))
        await protect(peer, (await promote(peer, b"a")).lun, peer=None)
        await write(peer, b"a", b"2")
        (newer,) = await snapshot(peer)
        await peer.namespace.unlink(rig.root(peer), b"a")
        with pytest.raises(Refused, match=f"{newer.name.decode()} is newer than"):
            await promote(peer, b"a")
        await promote(peer, b"a", newer)
        assert await rig.get(peer, b"a") == b"2"


@simulated
async def test_a_lun_that_was_given_too_long_a_name_does_not_keep_its_group_due():
    async with await mounted(1) as pool:
        await protect(pool, *[await rig.put(pool, name, b"1") for name in (b"a", b"b")], peer=None)
        await pool.namespace.rename(rig.root(pool), b"a", rig.root(pool), b"a" * 250)
        await snapshot(pool)
        protection = pool.replication.protection
        assert min(map(protection.seconds_until_due, protection.protected())) > 0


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
        await source.namespace.unlink(rig.root(source), b"a")
        await protect(source, await rig.put(source, b"a", b"2"))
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
        *replicas, kept = await versions(peer, b"a")
        assert (replicas, kept, await rig.get(peer, b"a")) == ([b"0", b"1", b"1", b"2"], b"1", b"2")
