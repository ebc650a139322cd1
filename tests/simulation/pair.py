"""One seeded run of all features at once: an encrypted pool in a bucket, protected to a parity pool with a fast tier.

A guest writes, rounds of replication run, and a user fails over and back. Meanwhile both pools are optimized and
collected, the bucket goes away, and the peer loses members. Either side may die at any write, and the other goes on.
"""

import contextlib
import errno
import itertools
import math
from collections import Counter
from functools import partial
from random import Random

import trio

from engine.errors import EngineError
from engine.pool.recovery import Mode
from engine.replication.connection import Disconnected
from engine.replication.records import NO_RANK
from engine.storage.geometry import MIN_FAST_SLOTS
from tests.engine import rig
from tests.engine.replicating import Link, protect, prune, snapshot
from tests.simulation.activity import under_way
from tests.simulation.bucket_host import Host
from tests.simulation.client import miss_duplicates
from tests.simulation.host_loss import require_no_leak
from tests.simulation.machine import Machine, check
from tests.simulation.model import BLOCK
from tests.simulation.nonces import recording_nonces
from tests.simulation.object_store import WEATHERS
from tests.simulation.oracle import require
from tests.simulation.pair_side import LUNS, Life, Lun, Promise
from tests.simulation.scheduling import run_seeded
from tests.simulation.workload import DIRECTORY, FILE

KEPT = 2
# So many are run before the failover, after it, and after failing back.
ROUNDS = 2
DEATHS = {
    "source": ("power cut", "takeover", "lost host", "fence"),
    "peer": ("power cut", "takeover"),
}
# The steps at which deaths are aimed, each with about the most changes of a disk or the bucket that it takes.
STEPS = {"writing": 200, "snapshot": 12, "delivery": 200, "promotion": 12}


class Pair:
    def __init__(self, seed, aims=(None, "writing", "snapshot", "delivery", "delivery", "delivery")):
        """Each round aims a death at one of the steps in `aims`."""
        self.seed, self._random, self._aims = seed, Random(seed), aims
        # What has happened, and inside which tasks the deaths fell.
        self.seen = Counter()
        self._lives, self._primary = {}, "source"
        # The step at which the next death is aimed, and once that has begun, the number of changes until then.
        self._aim, self._fuse = None, math.inf
        # Whether a host was fenced as it promoted. It may then have sent replicas of a LUN that the bucket lacks.
        self._may_have_rivals = False

    def run(self):
        with recording_nonces():
            run_seeded(self.seed, self._run)
        return self

    async def _run(self):
        random = self._random
        # With so small a cache, a transfer needs the bucket.
        host = await Host.formatted(
            Random(self.seed + 1), 400, random.choice((0, 3)), encrypts=True, cache_bytes=128 << 10
        )
        layout = random.choice(((2, 1), (3, 1), (3, 1), (4, 2)))
        fast = (layout[1] + 1, MIN_FAST_SLOTS + random.choice((0, 32)))
        machine = await Machine.formatted(
            Random(self.seed + 2), layout, 300, encrypts=random.random() < 0.3, fast=fast
        )
        nothing, snapshots = Promise(0, dict.fromkeys(LUNS, NO_RANK)), {}
        async with trio.open_nursery() as self._nursery:
            for side, each in (("source", host), ("peer", machine)):
                self._begin(Life(side, each, snapshots, [{}], 0, nothing, nothing), nothing)
            await self._story()
            for side, death in (("source", "lost host"), ("peer", "power cut")):
                await self._insist(side, Life.sync)
                self._lives[side] = self._end(self._lives[side], death)[0]
        for life in self._lives.values():
            await self._judge_last(life)

    async def _story(self):
        await self._insist("source", self._create)
        await self._work()
        await self._level()
        await self._fail_over("peer", term=1)
        await self._insist("peer", self._protect)
        await self._work()
        wanted = await self._level()
        await self._fail_over("source", term=2)
        require(self._contents("source") == wanted, "failing back has lost writes")
        await self._insist("peer", self._retire)
        await self._work()
        self._aim = None
        for _ in range(KEPT):
            await self._level()
        for side in DEATHS:
            await self._insist(side, Life.collect)

    # Lives and deaths.

    def _begin(self, life, promise, attaches=False):
        self._lives[life.side] = life
        self._nursery.start_soon(self._live, life, promise, attaches)

    async def _live(self, life, promise, attaches):
        random, machine = self._random, life.machine
        if not machine.shared:
            machine.add_standby(random.choice((100, 1000)) << 10)
        if attaches:
            await machine.take_over()
        async with machine.mount_and_abandon() as life.pool:
            await life.require_promised(promise)
            life.follow_copies()
            if random.random() < 0.5:
                miss_duplicates(life.pool, lambda: life.pool.log.sequence % 10 < 5)
            machine.watch(self._count_change)
            with machine.serving():
                async with trio.open_nursery() as life.tasks:
                    life.is_up.set()
                    await trio.sleep_forever()
                if life.death == "fence":
                    # The old owner does not know yet, and keeps to its schedule.
                    with contextlib.suppress(EngineError):
                        await trio.sleep(random.choice((0, 0.1, 3)))
                        await self._round(life)

    def _count_change(self):
        self._fuse -= 1
        if self._fuse <= 0:
            self._kill()

    @contextlib.contextmanager
    def _step(self, name):
        """A death that is aimed at this step comes within it, or else the moment that it has been acknowledged."""
        is_aimed_at = self._aim == name
        if is_aimed_at:
            self._aim, self._fuse = None, self._random.randint(1, STEPS[name])
        try:
            yield
        finally:
            if is_aimed_at and self._fuse < math.inf:
                self._kill()

    def _kill(self):
        self._fuse = math.inf
        self.seen.update(under_way())
        for side in self._random.choice((["source"], ["source"], ["peer"], ["peer"], DEATHS)):
            if (life := self._lives[side]).is_up.is_set():
                death = self._random.choice(DEATHS[side])
                self.seen[side, death] += 1
                self._begin(*self._end(life, death), attaches=death in ("lost host", "fence"))

    def _end(self, life, death):
        """Returns the next life of that side, and what it must find."""
        old, life.death = life.machine, death
        require(life.pool.context.health.reason is None, life.pool.context.health.reason)
        require(not life.pool.context.faults.has_loss, f"the {life.side} believes in a loss")
        life.tasks.cancel_scope.cancel()
        for link in life.links:
            link.cut_at = 0
        if death == "takeover":
            machine, promise = old.after_takeover(), life.synced._replace(position=life.acknowledged)
        elif death == "power cut":
            machine, promise = old.after_power_cut(), life.synced
        else:
            machine, promise = old.other(None if death == "fence" else old.bucket.copy()), life.published
        if life.side == "peer":
            failed = {disk.path for disk in old.disks if disk.faults.rates}
            machine.disks = [disk for disk in machine.disks if disk.path not in failed]
        elif death != "fence":
            machine.bucket.elapsed_seconds -= trio.current_time()
        return Life(
            life.side, machine, life.snapshots, list(life.states), 0, promise, life.published
        ), promise

    async def _up(self, side):
        while not (life := self._lives[side]).is_up.is_set():
            await life.is_up.wait()
        return life

    async def _attempt(self, side, work):
        return await (await self._up(side)).run(work)

    async def _insist(self, side, work):
        """A user gives a command again until it succeeds."""
        while not (result := await self._attempt(side, work)):
            await trio.sleep(1)
        return result

    def _contents(self, side):
        return {name: lun.content for name, lun in self._lives[side].states[-1].items()}

    async def _judge_last(self, life):
        if life.side == "source":
            await life.machine.take_over(delays=False)
        async with life.machine.mount(Mode.REPAIR, delays=False) as life.pool:
            await life.require_promised(life.synced)
            require(not (problems := await check(life.pool)), f"the checker found {problems}")
            lineages = life.pool.replication.lineages
            # The peer also keeps the snapshots that it made itself, since no sender may prune those.
            ruled = [each for each in lineages.snapshots() if life.side == "source" or each.note.is_replica]
            ruled = [each for each in ruled if each.is_in_place]
            counts = Counter(each.lun_name for each in ruled)
            require(counts == dict.fromkeys(LUNS, KEPT), f"the {life.side} has kept {counts}")
            require(not lineages.drafts(), "a draft is left over")
        if life.side == "source":
            await require_no_leak(life.machine)

    # What the guest, the schedule and the user do.

    async def _create(self, life):
        for name in LUNS:
            await life.change({name: Lun(b"", False)}, partial(life.create, name, FILE))
        return await self._protect(life)

    async def _protect(self, life):
        async with life.turn:
            luns = {name: lun._replace(is_protected=True) for name, lun in life.states[-1].items()}
            inodes = [await life.find(name) for name in LUNS]
            await life.change(luns, partial(protect, life.pool, *inodes, keep=(KEPT,)))
        return await life.sync()

    async def _retire(self, life):
        async with life.turn:
            for name in list(life.states[-1]):
                await life.change(
                    {name: None}, partial(life.pool.namespace.unlink, await life.find(b"."), name)
                )
        return await life.sync()

    async def _work(self):
        for _ in range(ROUNDS):
            self._aim = self._random.choice(self._aims)
            with self._step("writing"):
                await self._attempt(self._primary, self._write)
            await self._up(self._other(self._primary))
            self._start_troubles()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._attempt, self._primary, self._write)
                for side in DEATHS:
                    nursery.start_soon(self._attempt, side, self._round)

    async def _write(self, life):
        random, pool = self._random, life.pool
        for _ in range(random.randint(1, 4)):
            name, count = random.choice(LUNS), random.choice((1, 5, 20, 20, 270))
            offset = random.randrange(100) * BLOCK + random.choice((0, 0, 512))
            data = (rig.compressible if count > 20 else rig.noise)(count, random.randrange(6))
            lun, step = await life.find(name), pool.writer.piece_bytes
            for start in range(offset, offset + len(data), step):
                piece = data[start - offset :][:step]
                async with life.turn:
                    old = life.states[-1][name]
                    content = (
                        old.content[:start].ljust(start, b"\0") + piece + old.content[start + len(piece) :]
                    )
                    await life.change(
                        {name: old._replace(content=content)}, partial(pool.writer.write, lun, start, piece)
                    )
            if random.random() < 0.2:
                async with life.turn:
                    old, size = life.states[-1][name], random.randrange(offset + 1)
                    new = old._replace(content=old.content[:size])
                    await life.change({name: new}, partial(pool.ranges.truncate, lun, size))
            if random.random() < 0.4:
                position = life.acknowledged
                await pool.files.sync()
                life.note_synced(position)

    async def _round(self, life):
        """Returns whether the other side now has the snapshots."""
        replication, ranks = life.pool.replication, {}
        if not (protected := replication.protection.protected()):
            return False
        async with life.turn:
            with self._step("snapshot"):
                for inode in await snapshot(life.pool):
                    ranks[inode.name.rpartition(b"@")[0]] = replication.notes.of(inode).rank
                life.note_synced(life.acknowledged, ranks)
        if not (far := self._lives[self._other(life.side)]).is_up.is_set():
            return False
        link = Link(far.pool, b"", self._random.choice((0, 0.05)), partial(self._serve, far))
        life.links.append(link)
        far.links.append(link)
        with self._step("delivery"):
            errors = await replication.sending.deliver(link.dial, [each.note.branch for each in protected])
            for error in errors.values():
                self._require_excused(life, far, error)
            if not (errors or life.death):
                far.note_synced(ranks=ranks)
                self.seen["delivery from the", life.side] += 1
        if errors and self._may_have_rivals and not life.death:
            await far.run(partial(self._move_rivals_away, [each.note.branch for each in protected]))
        await prune(life.pool)
        return not errors

    @staticmethod
    async def _move_rivals_away(branches, life):
        """Follows the advice of the refusal."""
        root, namespace = await life.find(b"."), life.pool.namespace
        async with life.turn:
            for branch in branches:
                for inode, note in life.pool.replication.lineages.snapshots(branch.lineage, root.id):
                    if note.branch.term == branch.term and note.branch != branch:
                        aside = await life.find(b"aside") or await life.create(b"aside", DIRECTORY)
                        await namespace.rename(root, inode.name, aside, inode.name)

    @staticmethod
    async def _serve(far, connection):
        await far.run(lambda life: Link(life.pool).serve_pool(connection))

    def _require_excused(self, life, far, error):
        excuses = {
            "a death": life.death or (far.death and isinstance(error, Disconnected)),
            "an outage": self.seen["outage"] and error.errno in (errno.EIO, errno.ETIMEDOUT),
            "a promotion": life.side != self._primary and error.errno == errno.EPERM,
            "a fenced sender": self.seen["source", "fence"] and error.errno == errno.ECANCELED,
            "a lost promotion": self._may_have_rivals and "promoted in the place of" in str(error),
        }
        excuse = next((excuse for excuse, holds in excuses.items() if holds), None)
        require(excuse, f"a delivery from the {life.side} has failed: {error}")
        self.seen["delivery ended by", excuse] += 1

    @staticmethod
    def _other(side):
        return "peer" if side == "source" else "source"

    async def _level(self):
        """Runs rounds until the other side has all that the guest wrote, for good. Returns that."""
        other = self._other(self._primary)
        for attempt in itertools.count():
            require(attempt < 20, "replication does not get going again")
            far = await self._up(other)
            if await self._attempt(self._primary, self._round):
                contents = self._contents(self._primary)
                if await far.run(Life.sync):
                    return contents
            await trio.sleep(attempt)

    async def _fail_over(self, side, term):
        """The schedule of the old side goes on meanwhile."""
        old, self._primary = self._primary, side
        self._aim = self._random.choice((None, "promotion", "promotion"))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._attempt, old, self._round)
            await trio.sleep(self._random.choice((0, 0.05, 0.3)))
            fences = self.seen["source", "fence"]
            await self._insist(side, partial(self._promote, term))
            self._may_have_rivals = side == "source" and self.seen["source", "fence"] > fences

    async def _promote(self, term, life):
        notes = life.pool.replication.notes
        for name in LUNS:
            async with life.turn:
                if not (lun := await life.find(name)) or notes.of(lun).branch.term < term:
                    with self._step("promotion"):
                        least = life.synced.ranks[name]
                        promoted = await life.pool.replication.promotion.promote(await life.find(b"."), name)
                        require(notes.of(promoted.lun).shared >= least, "an older replica was promoted")
                        life.acknowledged = len(life.states) - 1
                        life.note_synced(life.acknowledged)
        return await life.sync()

    # What goes on beside them.

    def _start_troubles(self):
        for life in self._lives.values():
            if life.is_up.is_set():
                self._nursery.start_soon(life.run, self._do_chore)
                if self._random.random() < 0.5:
                    self._nursery.start_soon(
                        life.run, self._outage if life.pool.bucket else self._lose_member
                    )

    async def _pause(self):
        await trio.sleep(self._random.choice((0, 0.05, 0.5)) * self._random.random())

    async def _do_chore(self, life):
        chores = {"optimize": life.pool.optimizer.optimize, "gc": life.collect, "sync": life.sync}
        name = self._random.choice(list(chores))
        await self._pause()
        self.seen[life.side, name] += 1
        await chores[name]()

    async def _outage(self, life):
        random, bucket = self._random, life.machine.bucket
        await self._pause()
        self.seen["outage"] += 1
        bucket.weather = WEATHERS[random.choice(("away", "away", "everything"))]
        try:
            await trio.sleep(random.choice((0.5, 3, 25, 100)))
        finally:
            bucket.weather = {}

    async def _lose_member(self, life):
        """If one is lost already, it is replaced instead."""
        random, members, reshaper = self._random, life.pool.members, life.pool.reshaper
        await self._pause()
        async with life.repairing:
            await reshaper.finish()
            if absent := members.absent():
                self.seen["replacement"] += 1
                await reshaper.start_replacing(absent[0], life.machine.plug_in())
                await reshaper.finish()
            elif not any(member.device.faults.rates for member in members.present()):
                is_fast = random.random() < 0.5
                faults = random.choice(members.tier(is_fast)).device.faults
                faults.random, faults.rates = random, {"read error": 1, "write error": 1, "flush error": 1}
                self.seen["loss of a member", "fast" if is_fast else "ordinary"] += 1
