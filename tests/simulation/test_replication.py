"""Power fails on both of two pools while one replicates to the other, prunes, and fails over and back."""

import os
from collections import Counter
from dataclasses import dataclass
from random import Random

import pytest
import trio

from tests.engine import rig
from tests.engine.replicating import Link, deliver, names, promote, protect, snapshot
from tests.engine.rig import BLOCK
from tests.simulation.activity import REPLICATION_TASKS, under_way
from tests.simulation.machine import Machine, check
from tests.simulation.power_loss import BetweenSteps
from tests.simulation.scheduling import run_seeded

LUNS = (b"a", b"b")
CUTS_PER_TASK = 2


@dataclass
class Cut:
    machines: list[Machine]
    tasks: set[str]
    # For each pool and LUN, the position in the model of the newest snapshot that the pool had acknowledged.
    promised: dict[tuple[int, bytes], int]
    # For each pool and LUN, the content that was durable and must be in the LUN or in a snapshot.
    synced: dict[tuple[int, bytes], bytes]


class Scenario:
    def __init__(self, seed):
        self.seed, self.random = seed, Random(seed)
        # The model: for each LUN, the content of every snapshot that may exist, in the order of the lineage.
        self.contents, self.promised, self.synced = {}, {}, {}
        self.cuts, self._offered = {}, Counter()

    def _cut(self):
        """Keeps an even sample of the moments in each task, and of those outside any."""
        tasks = under_way() & set(REPLICATION_TASKS.values())
        task = self.random.choice(sorted(tasks) or ["other"])
        self._offered[task] += 1
        if (slot := self.random.randrange(self._offered[task])) < CUTS_PER_TASK:
            ends = (Machine.after_power_cut, Machine.after_power_cut, Machine.after_takeover)
            machines = [self.random.choice(ends)(machine) for machine in self.machines]
            self.cuts[task, slot] = Cut(machines, tasks, dict(self.promised), dict(self.synced))

    async def live(self):
        random, self.machines = self.random, []
        for side in range(2):
            layout, encrypts = random.choice(((1, 0), (3, 1))), random.random() < 0.4
            machine = await Machine.formatted(Random(2 * self.seed + side), layout, 200, encrypts=encrypts)
            if random.random() < 0.5:
                machine.add_standby(100 << 10)
            self.machines.append(machine)
        async with self.machines[0].mount() as first, self.machines[1].mount() as second:
            self.pools, self.current = (first, second), dict.fromkeys(LUNS, b"")
            await protect(first, *[await rig.put(first, name) for name in LUNS], keep=(2,))
            for machine in self.machines:
                machine.watch(self._cut)
            trio.lowlevel.add_instrument(steps := BetweenSteps(lambda: random.random() < 0.1 and self._cut()))
            with self.machines[0].serving(), self.machines[1].serving():
                for side, rounds in ((0, 3), (1, 2), (0, 1)):
                    if self.promised:
                        await self._promote(side)
                    for _ in range(rounds):
                        await self._round(side)
            trio.lowlevel.remove_instrument(steps)
            for machine in self.machines:
                machine.watch(lambda: None)

    async def _lun(self, side, name):
        namespace = self.pools[side].namespace
        return await namespace.look(lambda: namespace.resolve(name))

    async def _change(self, side, name):
        random, pool, lun = self.random, self.pools[side], await self._lun(side, name)
        self.synced.pop((side, name), None)
        data = bytearray(self.current[name])
        for _ in range(random.randint(1, 4)):
            offset, count = random.randrange(400 * BLOCK), random.choice((1, 5, 280))
            new = random.choice(
                (rig.compressible(count, random.randrange(4)), rig.noise(3, random.randrange(9)))
            )
            await pool.writer.write(lun, offset, new)
            data = data.ljust(offset, b"\0")
            data[offset : offset + len(new)] = new
        if random.random() < 0.3:
            await pool.ranges.truncate(lun, size := random.randrange(len(data)))
            del data[size:]
        await pool.log.commit()
        self.current[name] = self.synced[side, name] = bytes(data)

    async def _round(self, side):
        pool = self.pools[side]
        for name in LUNS:
            await self._change(side, name)
            self.contents.setdefault(name, []).append(self.current[name])
        await snapshot(pool)
        self.promised.update({(side, name): len(self.contents[name]) - 1 for name in LUNS})
        link = Link(self.pools[1 - side], round_trip_seconds=self.random.choice((0, 0.05)))
        assert await deliver(pool, link) == {}
        self.promised.update({(1 - side, name): len(self.contents[name]) - 1 for name in LUNS})

    async def _promote(self, side):
        pool = self.pools[side]
        for name in LUNS:
            await pool.replication.promotion.promote(await self._lun(side, b""), name)
        await protect(pool, *[await self._lun(side, name) for name in LUNS], keep=(2,))

    async def judge(self, cut):
        async with (
            cut.machines[0].mount(delays=False) as first,
            cut.machines[1].mount(delays=False) as second,
        ):
            pools = (first, second)
            for side, pool in enumerate(pools):
                await self._require_sound(cut, side, pool)
            for name in LUNS:
                await self._require_progress(pools, name)
            for pool in pools:
                await pool.replication.drafts.discard_idle()
                await pool.upkeep.settle()
                assert pool.metadata.store.roots.lun_count == len(set(LUNS) & set(names(pool)))
                assert await check(pool) == {}

    async def _require_sound(self, cut, side, pool):
        await pool.replication.notes.load()
        assert not pool.damage and not pool.replication.notes.lost()
        for name in LUNS:
            files = await rig.contents(pool, names(pool, name))
            snapshots = [
                each.inode.name for each in pool.replication.lineages.snapshots() if each.lun_name == name
            ]
            history = self.contents.get(name, [])
            # Each is whole, they are in the order in which they were made, and none that was promised is missing.
            found = [history.index(files[each]) for each in snapshots]
            assert found == sorted(found) and max(found, default=-1) >= cut.promised.get((side, name), -1)
            assert cut.synced.get((side, name)) in (None, *files.values())

    async def _require_progress(self, pools, name):
        """The pool with the newest branch replicates again, and the other then has its LUN's content."""
        terms = [
            [note.branch.term for lun, note in pool.replication.lineages.luns() if lun.name == name]
            for pool in pools
        ]
        source, peer = pools if terms[0] > terms[1] else pools[::-1]
        await protect(source, lun := source.namespace.resolve(name), keep=(2,), group=name * 8)
        await source.replication.protection.snapshot(name * 8)
        branch = source.replication.notes.of(lun).branch
        assert await source.replication.sending.deliver(Link(peer).dial, [branch]) == {}
        await promote(peer, name)
        assert await rig.get(peer, name) == await rig.get(source, name)


@pytest.mark.parametrize("seed", range(int(os.environ.get("LSFS_REPLICATION_SEEDS", 2))))
def test_no_cut_loses_a_replica_shows_part_of_one_or_stops_replication(seed):
    scenario = Scenario(seed)
    run_seeded(seed, scenario.live)
    assert set().union(*(cut.tasks for cut in scenario.cuts.values())) == set(REPLICATION_TASKS.values())
    for cut in scenario.cuts.values():
        run_seeded(seed, scenario.judge, cut)
