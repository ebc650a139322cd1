"""One seeded run of a pool in a bucket. Hosts lose power, are lost, and overlap, while the bucket misbehaves.

At each cut, one of these is kept with a copy of the bucket, and judged later:
- the owner's disks after a power cut or a kill, which must hold all that was synced;
- nothing, so that another host must find all that was published;
- an old head, whose reader must find all of it within the retention time, and never wrong bytes after that.
"""

import contextlib
import errno
from collections import Counter
from dataclasses import dataclass, replace
from random import Random
from unittest import mock

import trio

from engine.bucket.names import HEAD
from engine.errors import NoSpace, Refused, Stopped, Unavailable
from engine.maintenance import publisher
from engine.patience import FOREVER, patiently
from engine.pool.recovery import Mode
from engine.pool.status import status
from tests.simulation.activity import under_way
from tests.simulation.bucket_host import Host
from tests.simulation.ledger_view import slots_of
from tests.simulation.machine import check, tiny_settings
from tests.simulation.model import History
from tests.simulation.nonces import recording_nonces
from tests.simulation.object_store import WEATHERS, head_in
from tests.simulation.oracle import require
from tests.simulation.power_loss import BetweenSteps, Cut, Tally, alongside, require_prefix
from tests.simulation.scheduling import run_seeded
from tests.simulation.workload import WEIGHTS, Workload

KINDS = ("power cut", "takeover", "lost host", "retained head", "expired head", "overlap", "bad weather")
_DENSE_CUTS = 300


class BucketWorkload(Workload):
    def __init__(self, pool, history, random, tolerated):
        super().__init__(pool, history, random, tolerated, WEIGHTS | {"publish": 3, "gc": 0.7})

    async def _fsync(self, held):
        sequence, files = self._history.last, self._pool.files
        try:
            files.sync_nowait(True)
        except trio.WouldBlock:
            await files.sync()
        self._history.synced = max(self._history.synced, sequence)
        if self._pool.bucket.storage.link.syncs_to_bucket:
            self._history.published = max(self._history.published, sequence)

    async def _publish(self, held):
        sequence = self._history.last
        await self._pool.bucket.sync()
        self._history.synced = max(self._history.synced, sequence)
        self._history.published = max(self._history.published, sequence)

    async def _gc(self, held):
        await self._pool.upkeep.settle()
        await self._pool.bucket.settle()


@dataclass(frozen=True)
class Plan:
    slots: int
    retain_seconds: int
    clients: int
    operations: int
    cut_rate: float
    has_weather: bool
    overlaps: bool
    has_standby: bool
    encrypts: bool
    mounts: int = 3
    # Small limits, so that heads with many batches are common.
    inline_bytes: int = 2000
    most_batches: int = 4

    @classmethod
    def drawn(cls, random):
        operations, rate = random.choice(((16, 0.5), (60, 0.25), (150, 0.12), (300, 0.07)))
        return cls(
            slots=random.choice((56, 80, 200, 200)),
            retain_seconds=random.choice((0, 0, 3, 20)),
            clients=random.randint(1, 4),
            operations=operations,
            cut_rate=rate,
            has_weather=random.random() < 0.7,
            overlaps=random.random() < 0.5,
            has_standby=random.random() < 0.3,
            encrypts=random.random() < 0.35,
            inline_bytes=random.choice((0, 2000, 30000)),
        )


def named_keys(pool):
    """Returns the keys of all objects that a pool which has published everything needs."""
    storage = pool.bucket.storage
    sealed = filter(storage.segments.is_stored, slots_of(pool).tolist())
    names = [storage.segments.stored(segment).name for segment in sealed]
    return {
        HEAD,
        *(name.key for name in names),
        *(batch.name.key for batch in storage.link.ownership.head.batches),
    }


async def require_no_leak(host):
    """Whatever has happened, the bucket ends up with just what the pool needs, and is then left alone."""
    bucket = host.bucket
    bucket.land_late()
    await host.take_over()
    async with host.mount() as pool:
        await trio.sleep(60 + 3 * bucket.head.retain_seconds)
        require(status(pool)["health"] == "ok", status(pool)["reason"])
        surplus = bucket.objects.keys() ^ named_keys(pool)
        require(not surplus, f"these objects have leaked, or are missing: {sorted(surplus)}")
        before = bucket.requests.copy()
        await trio.sleep(120)
        require(bucket.requests == before, "an idle pool sends requests")


async def _change_weather(bucket, random):
    while True:
        await trio.sleep(random.choice((0, 0.01, 0.1, 2)))
        bucket.weather = WEATHERS[random.choice(list(WEATHERS))]
        try:
            await trio.sleep(random.choice((0.05, 0.5, 3, 20)))
        finally:
            bucket.weather = {}
        await trio.sleep(random.choice((0.01, 0.5, 10)))


class BucketSimulation:
    def __init__(self, seed, **choices):
        """`choices` override parts of the plan that the seed draws."""
        self.seed, self._random = seed, Random(seed)
        self.plan = replace(Plan.drawn(self._random), **choices)
        self.tally, self.counters = Tally(), Counter()
        self._cuts = []
        # The history that each head belongs to, by its epoch.
        self._histories = {}
        self._owner = self._history = None
        self._is_overlapping, self._serving = False, []

    def run(self):
        limits = {"MOST_INLINE_BYTES": self.plan.inline_bytes, "MOST_BATCHES": self.plan.most_batches}
        try:
            with mock.patch.multiple(publisher, **limits), recording_nonces() as self.nonces:
                cut = run_seeded(self.seed, self._format)
                for _ in range(self.plan.mounts):
                    run_seeded(self.seed, self._live, cut)
                    writable = [
                        cut for cut in self._cuts if not cut.tasks & {"retained head", "expired head"}
                    ]
                    cut = self._random.choice(writable[len(writable) // 2 :])
                    cut = replace(cut, machine=cut.machine.after_takeover())
                    run_seeded(self.seed, self._judge_all)
                run_seeded(self.seed, require_no_leak, cut.machine)
        except BaseException as error:
            error.add_note(f"replay it with: tools/torture --bucket --seed {self.seed} --cuts 1")
            raise
        return self

    async def _format(self):
        plan = self.plan
        host = await Host.formatted(Random(self.seed + 1), plan.slots, plan.retain_seconds, plan.encrypts)
        return Cut(host.after_power_cut(), History(0, {}), 0, 0, set())

    def _cut(self, rate=None, is_last=False):
        random, host, history, bucket = self._random, self._owner, self._history, self._owner.bucket
        rate = self.plan.cut_rate if rate is None else rate
        if not (random.random() < rate * min(1, _DENSE_CUTS / (1 + len(self._cuts))) ** 3 or is_last):
            return
        tasks, choice, last = under_way(), random.random(), history.last
        tasks |= {"bad weather"} if bucket.weather else set()
        is_fenced = bucket.head.host != host.name
        tasks |= {"overlap"} if is_fenced or self._is_overlapping else set()
        if choice < 0.15 and bucket.old_heads and not is_last:
            data, replaced_at = random.choice(bucket.old_heads[-random.choice((3, 10, 40)) :])
            head = head_in(data)
            if (history := self._histories.get(head.epoch)) is None:
                return
            kind = "retained head" if bucket.now - replaced_at < head.retain_seconds else "expired head"
            image, promised, last = host.other(bucket.with_head(data)), head.progress.sequence, history.last
        elif choice < 0.5 or is_fenced:
            kind, image, promised = "lost host", host.other(bucket.copy()), history.published
        elif host.shared and choice < 0.75:
            kind, image, promised = "takeover", host.after_takeover(), last
        elif choice < 0.6:
            kind, image, promised = "kill", host.after_kill(), history.promised_after_kill()
        else:
            kind, image, promised = "power cut", host.after_power_cut(), history.promised_after_power_cut()
        # The history goes on growing, but what is promised belongs to this instant.
        frozen = history.continued(last)
        frozen.synced = min(frozen.synced, promised)
        self._cuts.append(Cut(image, frozen, promised, last, tasks | {kind}))

    async def _live(self, start):
        random, plan, host = self._random, self.plan, start.machine
        host.settings = replace(
            tiny_settings(random),
            batch_blocks=host.settings.batch_blocks,
            caches_bytes=random.choice((0, 400)) << 10,
        )
        self._is_overlapping, self._serving = False, []
        # Later epochs belong to what followed the cut, which this mount replaces.
        self._histories = {
            epoch: each for epoch, each in self._histories.items() if epoch <= host.bucket.head.epoch
        }
        if "lost host" in start.tasks:
            await host.take_over()
        trio.lowlevel.add_instrument(BetweenSteps(lambda: self._serving and self._cut(plan.cut_rate / 40)))
        async with alongside() as start_beside, trio.open_nursery() as nursery:
            if plan.has_weather:
                start_beside(_change_weather, host.bucket, random)
            await nursery.start(self._serve, host, start)
            if plan.overlaps and random.random() < 0.7:
                nursery.start_soon(self._rival, host, nursery)
        self.counters.update(host.bucket.struck)

    async def _rival(self, host, nursery):
        """Takes the pool over while its owner is at work."""
        random, history = self._random, self._history
        wanted = history.last + random.randrange(self.plan.operations // 2)
        with trio.move_on_after(30):
            while history.last < wanted:
                await trio.sleep(0.01)
        rival = host.other()
        await _insisting(rival.take_over)
        self._is_overlapping = True
        await nursery.start(
            self._serve, rival, Cut(rival, history, history.published, 1 << 62, {"lost host"})
        )

    async def _serve(self, host, start, task_status):
        random, plan = self._random, self.plan
        if plan.has_standby and not host.shared:
            host.add_standby(random.choice((8, 100, 1000)) << 10)
        terms = {"syncs_to_bucket": random.random() < 0.25}
        with contextlib.suppress(_Unpublished):
            async with _mounted(host, terms) as pool:
                require(pool.log.sequence <= start.history.last, "operations were recovered that nobody made")
                history = start.history.continued(pool.log.sequence)
                workload = BucketWorkload(pool, history, random, (NoSpace, Unavailable, Stopped))
                await _require_promised(pool, replace(start, history=history), host.bucket)
                self._histories[pool.bucket.storage.link.ownership.head.epoch] = history
                self._owner, self._history = host, history
                self._serving.append(host)
                host.watch(lambda: self._cut())
                task_status.started()
                with (
                    host.serving(),
                    history.without_timed_commits() if plan.has_weather else contextlib.nullcontext(),
                ):
                    await workload.run(plan.clients, plan.operations)
                self._cut(is_last=True)
                reason, is_owner = pool.context.health.reason, host.bucket.head.host == host.name
                require(reason is None or ("fenced" in reason and not is_owner), reason)
                require(
                    not pool.context.faults.has_loss, f"the pool believes in a loss: {pool.context.faults}"
                )
                limit = host.limits.cache_bytes + host.limits.lag_bytes + 4 * host.settings.unwritten_bytes
                require(host.local_bytes <= limit, f"{host.local_bytes} local bytes are in use, of {limit}")
                self.counters.update(pool.bucket.storage.link.requests.counts)
            if host is self._owner:
                history.synced = history.published = history.last
        self._cut(is_last=True)
        self._serving.remove(host)

    async def _judge_all(self):
        while self._cuts:
            cut = self._cuts.pop()
            try:
                await self._judge(cut)
            except BaseException as error:
                error.add_note(f"cut {self.tally.cuts}, inside {sorted(cut.tasks)}, plan {self.plan}")
                raise
            self.tally.cuts += 1
            self.tally.inside.update(cut.tasks)

    async def _judge(self, cut):
        random, host = self._random, cut.machine
        host.settings = replace(host.settings, cached_pages=320, translation_entries=1024)
        host.bucket.elapsed_seconds -= trio.current_time()
        if "expired head" in cut.tasks:
            with contextlib.suppress(Unavailable, Refused):
                async with host.mount_and_abandon(read_only=True, delays=False) as pool:
                    if not pool.damage:
                        require_prefix(pool, cut)
            return
        nested = []

        def cut_again():
            if random.random() < 0.02 and len(nested) < 2 >> cut.depth:
                image = host.after_takeover() if "takeover" in cut.tasks else host.after_kill()
                image = host.after_power_cut() if cut.tasks & {"power cut", "lost host"} else image
                tasks = under_way() | cut.tasks & {*KINDS[:3], "kill"}
                nested.append(replace(cut, machine=image, tasks=tasks, depth=cut.depth + 1))

        read_only = "retained head" in cut.tasks or (not host.resumes and random.random() < 0.1)
        if not read_only:
            host.watch(cut_again)
            if "lost host" in cut.tasks:
                await host.take_over(delays=False)
        async with host.mount_and_abandon(Mode.REPAIR, read_only, delays=False) as pool:
            host.watch(lambda: None)
            require_prefix(pool, cut)
            problems = await check(pool)
            require(not problems, f"the checker found {problems}")
            if not read_only and random.random() < 0.2:
                # What recovery found must be able to reach the bucket.
                recovered = named_keys(pool)
                await pool.bucket.sync()
                lacking = (recovered & named_keys(pool)) - host.bucket.objects.keys()
                require(not lacking, f"the bucket lacks {lacking}")
        self._cuts += nested


async def _require_promised(pool, start, bucket):
    """The oracle needs an empty write cache, and reads without patience, so the weather pauses for it."""
    require(pool.log.sequence >= start.promised, f"{start.promised} operations were promised")
    await patiently(pool.flusher.drain, FOREVER)
    pool.bucket.storage.link.requests.reads.failure = None
    with mock.patch.object(bucket, "weather", {}):
        require_prefix(pool, replace(start, acknowledged=start.history.last))


class _Unpublished(Exception):
    """A pool was closed, and said that it could not publish."""


async def _insisting(work):
    """A user tries again while the weather is bad."""
    while True:
        try:
            return await work()
        except (Unavailable, Refused) as error:
            if error.errno != errno.EIO:
                raise
            await trio.sleep(1)


@contextlib.asynccontextmanager
async def _mounted(host, terms):
    async with contextlib.AsyncExitStack() as stack:
        yield await _insisting(lambda: stack.enter_async_context(host.mount(**terms)))
        try:
            await stack.aclose()
        except (Stopped, Unavailable) as error:
            raise _Unpublished from error
