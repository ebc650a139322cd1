"""Builds the golden pool with notes: a protected LUN, replicas, a promoted LUN, and a draft."""

from random import Random

import trio

from tests.engine import replicating, rig
from tests.golden.author import new_machine, text
from tests.golden.manifest import BLOCK

# The transfer that left the draft was cut after this many of the blocks.
LATE_BLOCKS, ARRIVED_BLOCKS = 512, 256
_CUT_BYTES = 72_000


def late_content():
    """Each block has 128 random bytes, so that the size of a batch hardly depends on the compressor."""
    return b"".join(Random(number).randbytes(128).ljust(BLOCK, b"\0") for number in range(LATE_BLOCKS))


async def protect_and_crash(author, machine):
    """The promotion and what follows it are only in the write log."""
    source = await new_machine(Random("source"))
    async with source.mount() as other:
        async with author.on(machine.mount()) as pool:
            await author.create("own.img")
            await author.write("own.img", 0, text(0, 3))
            await replicating.protect(pool, author.inode("own.img"), keep=(2, 24, 7, 4))
            await replicating.protect(other, await rig.put(other, b"db.img", text(10, 5)))
            # The names of the snapshots must not depend on how long the steps take.
            await trio.sleep_until(100)
            await replicating.replicate(other, replicating.Link(pool))
            await replicating.protect(other, await rig.put(other, b"late.img", late_content()))
            await trio.sleep_until(200)
            await replicating.snapshot(other)
            link = replicating.Link(pool)
            link.cut_at = _CUT_BYTES
            assert b"late.img" in await replicating.deliver(other, link)
        async with author.on(machine.mount_and_abandon()) as pool:
            await replicating.promote(pool, b"db.img")
            await trio.sleep_until(300)
            await replicating.snapshot(pool)
            for name in map(
                bytes.decode, replicating.names(pool, b"own.img") + replicating.names(pool, b"db.img")
            ):
                data = text(0, 3) if name.startswith("own") else text(10, 5)
                author.adopt(name, data, is_snapshot="@" in name)
