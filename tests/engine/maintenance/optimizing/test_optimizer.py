"""A pass that nobody asked for must never take the pool down with it."""

import errno
import os
from unittest import mock

import trio

from engine.encoding.block_words import RAW
from engine.maintenance.optimizing import optimizer, policy
from engine.scratch import ScratchSet
from tests.engine import rig
from tests.simulation.mutation import simulated


class SpillingSet(ScratchSet):
    """Has room for one row, and has used two, as in a pool of some TiB."""

    async def has(self, number):
        for far in (1 << 20, 1 << 21):
            await self.add(far)
        return await super().has(number)


@simulated()
async def test_a_scratch_file_that_cannot_be_read_only_puts_the_pass_off(random):
    data = rig.noise(100)
    machine = await rig.filled_machine({b"a": data}, codec=RAW, working_bytes=1)
    with (
        mock.patch.object(optimizer, "ScratchSet", SpillingSet),
        mock.patch.object(os, "pread", side_effect=OSError(errno.EIO, "Input/output error")) as pread,
    ):
        async with machine.mount() as pool:
            await trio.sleep(policy.IDLE_SECONDS + 30)
            assert pread.call_count == 1
            await rig.put(pool, b"b", data)
            assert await rig.get(pool, b"b") == data
