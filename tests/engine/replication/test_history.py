"""Snapshots and replicas that may be the only copy of a state, in the orders of events that could prune them."""

import stat
from random import Random

import pytest

from engine.errors import Refused
from tests.engine import rig
from tests.engine.replicating import (
    Link,
    ShortLivedLink,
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
from tests.simulation.bucket_host import Host

DIRECTORY = stat.S_IFDIR | 0o755
OTHER_PEER = b"q" * 16


@pytest.mark.parametrize("was_promoted", [False, True])
@simulated
async def test_a_copy_from_before_a_branch_was_first_sent_cannot_prune_the_replicas(was_promoted):
    machine = await new_machine(1)
    async with await mounted(2) as peer, await mounted(3) as first_host:
        async with machine.mount() as source:
            if was_promoted:
                await protect(first_host, await rig.put(first_host, b"a", b"0"))
                await replicate(first_host, Link(source))
                lun = (await promote(source, b"a")).lun
            else:
                lun = await rig.put(source, b"a", b"0")
            await protect(source, lun, keep=(2,))
        async with machine.after_kill().mount() as copy, machine.mount() as source:
            for version in (b"1", b"2"):
                await write(source, b"a", version)
                await replicate(source, Link(peer))
            for _ in range(3):
                await snapshot(copy)
                assert "two copies" in (await deliver(copy, Link(peer)))[b"a"]
        assert await versions(peer, b"a") == [b"1", b"2"]


@simulated
async def test_a_lun_made_anew_is_replicated_although_the_last_old_snapshot_was_renamed():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", b"old"))
        for _ in range(3):
            await replicate(source, Link(peer))
        await rename(source, names(source)[-1], b"last of the old one")
        await source.namespace.unlink(rig.root(source), b"a")
        await protect(source, await rig.put(source, b"a", b"new"))
        await replicate(source, Link(peer))
        await promote(peer, b"a")
        assert await rig.get(peer, b"a") == b"new"


@pytest.mark.parametrize("stays_protected", [False, True])
@simulated
async def test_failing_back_beside_the_old_lun_leaves_its_snapshots(stays_protected):
    async with await mounted(1) as old, await mounted(2) as new:
        lun = await rig.put(old, b"a", b"1")
        await protect(old, lun)
        await replicate(old, Link(new))
        await write(old, b"a", b"never replicated")
        await snapshot(old)
        await protect(new, (await promote(new, b"a")).lun)
        await replicate(new, Link(old))
        await rename(old, b"a", b"aside")
        if not stays_protected:
            await old.replication.protection.unprotect([lun])
        promoted = await promote(old, b"a")
        await protect(old, promoted.lun, keep=(1,), peer=None, group=b"another.")
        await snapshot(old)
        assert b"never replicated" in await versions(old, b"a")
        assert len(names(old, b"aside@")) == stays_protected


@simulated
async def test_a_promoted_lun_that_was_moved_and_deleted_does_not_come_back_from_an_older_replica():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", b"1"))
        await replicate(source, Link(peer))
        lun, vms = (await promote(peer, b"a")).lun, await rig.put(peer, b"vms", mode=DIRECTORY)
        await peer.namespace.rename(rig.root(peer), b"a", vms, b"a")
        await protect(peer, lun, peer=None)
        await write(peer, b"vms/a", b"2")
        await snapshot(peer)
        await peer.namespace.unlink(vms, b"a")
        with pytest.raises(Refused, match=r"vms/a@.* is newer than"):
            await promote(peer, b"a")


@simulated
async def test_a_snapshot_that_was_moved_stays_in_a_new_directory_with_the_number_of_its_old_one():
    async with await mounted(1) as pool:
        namespace, root = pool.namespace, rig.root(pool)
        old, lun = await rig.put(pool, b"old", mode=DIRECTORY), await rig.put(pool, b"a", b"1")
        await namespace.rename(root, b"a", old, b"a")
        await protect(pool, lun, keep=(1,), peer=None)
        (made,) = await snapshot(pool)
        name, number = made.name, old.id
        for each in (b"a", name):
            await namespace.rename(old, each, root, each)
        await namespace.unlink(root, b"old", as_directory=True)
        await namespace.reap()
        archive = await rig.put(pool, b"archive", mode=DIRECTORY)
        assert archive.id == number
        await namespace.rename(root, name, archive, name)
        await snapshot(pool)
        assert namespace.lookup(archive, name)


@simulated
async def test_a_lun_made_anew_waits_until_replicas_that_it_does_not_know_are_moved():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", b"1"))
        await replicate(source, Link(peer))
        await replicate(source, Link(peer))
        for name in (b"a", names(source)[-1]):
            await source.namespace.unlink(rig.root(source), name)
        await protect(source, await rig.put(source, b"a", b"2"))
        await snapshot(source)
        assert "an earlier LUN of this name" in (await deliver(source, Link(peer)))[b"a"]
        unknown, aside = names(peer)[-1], await rig.put(peer, b"aside", mode=DIRECTORY)
        await peer.namespace.rename(rig.root(peer), unknown, aside, unknown)
        assert await deliver(source, Link(peer)) == {}
        assert await versions(peer, b"a") == [b"1", b"2"]


@simulated
async def test_a_lun_can_return_to_its_first_peer_after_the_second_took_only_an_old_snapshot():
    async with await mounted(1) as source, await mounted(2) as first, await mounted(3) as second:
        lun = await rig.put(source, b"a", b"1")
        await protect(source, lun, keep=(3,))
        await replicate(source, Link(first))
        await write(source, b"a", b"2" + rig.noise(100)[1:])
        await replicate(source, Link(first))
        await write(source, b"a", b"3")
        await replicate(source, Link(first))
        # The second peer takes snapshot 1, and never gets through snapshot 2.
        await protect(source, lun, keep=(3,), peer=OTHER_PEER)
        assert list(await deliver(source, ShortLivedLink(second, 20))) == [b"a"]
        assert await versions(second, b"a") == [b"1"]
        # Snapshot 3, the first peer's newest, is no longer spared and expires.
        for _ in range(3):
            await snapshot(source)
        await protect(source, lun, keep=(3,))
        await snapshot(source)
        assert await deliver(source, Link(first)) == {}


@simulated
async def test_a_restored_bucket_is_still_refused_at_its_second_mount():
    host = await Host.formatted(Random(1))
    async with await mounted(2) as peer:
        async with host.mount() as source:
            await protect(source, await rig.put(source, b"a", b"0"), keep=(2,))
            await replicate(source, Link(peer))
        restored = host.other(host.bucket.copy())
        async with host.mount() as source:
            for version in (b"1", b"2"):
                await write(source, b"a", version)
                await replicate(source, Link(peer))
        async with restored.mount() as copy:
            await snapshot(copy)
            assert "two copies" in (await deliver(copy, Link(peer)))[b"a"]
        async with restored.mount() as copy:
            for _ in range(2):
                await snapshot(copy)
                await deliver(copy, Link(peer))
        assert await versions(peer, b"a") == [b"1", b"2"]


@simulated
async def test_a_restored_pool_is_still_refused_after_it_has_used_another_peer():
    machine = await new_machine(1)
    async with await mounted(2) as peer, await mounted(3) as other:
        async with machine.mount() as source:
            await protect(source, await rig.put(source, b"a", b"0"), keep=(2,))
            await replicate(source, Link(peer))
        async with machine.after_kill().mount() as copy, machine.mount() as source:
            for version in (b"1", b"2"):
                await write(source, b"a", version)
                await replicate(source, Link(peer))
            await snapshot(copy)
            assert "another peer" in (await deliver(copy, Link(peer)))[b"a"]
            lun = copy.namespace.resolve(b"a")
            await protect(copy, lun, keep=(2,), peer=OTHER_PEER)
            for _ in range(4):
                await replicate(copy, Link(other))
            await protect(copy, lun, keep=(2,))
            await snapshot(copy)
            await deliver(copy, Link(peer))
        assert await versions(peer, b"a") == [b"1", b"2"]


@simulated
async def test_two_luns_that_are_made_anew_do_not_inherit_one_branch():
    async with await mounted(1) as source, await mounted(2) as peer:
        namespace, root = source.namespace, rig.root(source)
        prod = await rig.put(source, b"prod", mode=DIRECTORY)
        await protect(source, await rig.put(source, b"a", b"old"))
        await replicate(source, Link(peer))
        await namespace.rename(root, b"a", prod, b"b")
        await replicate(source, Link(peer))
        await namespace.unlink(prod, b"b")
        luns = [await rig.put(source, name, b"new " + name) for name in (b"a", b"b")]
        await namespace.rename(root, b"b", prod, b"b")
        await protect(source, *luns)
        await snapshot(source)
        assert await deliver(source, Link(peer)) == {}
        held = await versions(peer, b"a") + await versions(peer, b"b")
        assert {b"new a", b"new b"} <= set(held)


@pytest.mark.parametrize("was_sent", [False, True])
@simulated
async def test_two_luns_that_are_made_anew_do_not_inherit_two_branches_of_one_lineage(was_sent):
    async with await mounted(1) as source, await mounted(2) as peer:
        namespace, root = source.namespace, rig.root(source)
        prod = await rig.put(source, b"prod", mode=DIRECTORY)
        await protect(source, await rig.put(source, b"a", b"old"))
        (made,) = await snapshot(source)
        await namespace.rename(root, b"a", prod, b"b")
        await source.replication.promotion.promote(prod, b"b", made)
        await (replicate(source, Link(peer)) if was_sent else snapshot(source))
        await namespace.unlink(prod, b"b")
        luns = [await rig.put(source, name, b"new " + name) for name in (b"a", b"b")]
        await namespace.rename(root, b"b", prod, b"b")
        await protect(source, *luns, keep=(1,))
        for _ in range(2):
            await replicate(source, Link(peer))
        assert [await versions(peer, name) for name in (b"a", b"b")] == [[b"new a"], [b"new b"]]


async def promoted_from_its_own_snapshot(copy, peer, other):
    await snapshot(copy)
    assert "two copies" in (await deliver(copy, Link(peer)))[b"a"]
    await promote(copy, b"a", copy.namespace.resolve(names(copy, b"a@")[-1]))


async def made_anew(copy, peer, other):
    for _ in range(4):
        await snapshot(copy)
    await copy.namespace.unlink(rig.root(copy), b"a")
    await protect(copy, await rig.put(copy, b"a", b"0"), keep=(2,))


async def sent_elsewhere_first(copy, peer, other):
    lun = copy.namespace.resolve(b"a")
    await protect(copy, lun, keep=(2,), peer=OTHER_PEER)
    for _ in range(4):
        await replicate(copy, Link(other))
    await protect(copy, lun, keep=(2,))


@pytest.mark.parametrize("hide", [promoted_from_its_own_snapshot, made_anew, sent_elsewhere_first])
@simulated
async def test_the_newest_replica_outlasts_a_restored_pool_that_is_not_recognised(hide):
    machine = await new_machine(1)
    async with await mounted(2) as peer, await mounted(3) as other:
        async with machine.mount() as source:
            await protect(source, await rig.put(source, b"a", b"0"), keep=(2,))
            await replicate(source, Link(peer))
        async with machine.after_kill().mount() as copy, machine.mount() as source:
            for version in (b"1", b"2"):
                await write(source, b"a", version)
                await replicate(source, Link(peer))
            await hide(copy, peer, other)
            await write(copy, b"a", b"3")
            for _ in range(4):
                await replicate(copy, Link(peer))
        (kept,) = [name for name in names(peer) if name.endswith(b"-kept")]
        assert await rig.get(peer, kept) == b"2"
        assert sorted(await versions(peer, b"a")) == [b"2", b"3", b"3"]
        await promote(peer, b"a")
        assert await rig.get(peer, b"a") == b"3"
