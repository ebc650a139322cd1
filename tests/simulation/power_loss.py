"""One seeded run: a pool lives through a few mounts, and crash images taken all along are recovered and judged.

Each mount but the first starts from one of the images of the mount before.
"""

import contextlib
import errno
from collections import Counter
from dataclasses import dataclass, field, replace
from random import Random

import trio

from engine.errors import NoSpace, Refused, Unavailable
from engine.metadata.pages import PageKind
from engine.pool.recovery import Mode
from engine.pool.status import status
from engine.storage.features import NO_FEATURES, PAGING_FEATURES, Feature
from engine.storage.geometry import MIN_FAST_SLOTS
from tests.simulation.activity import under_way
from tests.simulation.client import miss_duplicates
from tests.simulation.disk import Faults
from tests.simulation.faltering import defer_at_random, falter_now_and_then, faltering
from tests.simulation.ledger_view import lacking
from tests.simulation.machine import LAYOUTS, Machine, check, tiny_settings
from tests.simulation.model import History
from tests.simulation.nonces import recording_nonces
from tests.simulation.oracle import require, require_index_tables, require_state
from tests.simulation.scheduling import run_seeded
from tests.simulation.workload import WEIGHTS, Workload

_WAYS_AT_MOUNT = ("random errors", "bad sectors")
# A mount that waits out a long outage would give thousands of cuts of one state, so beyond this many they thin out.
_DENSE_CUTS = 300
_LACKED_FEATURES = {1: PAGING_FEATURES, 5: Feature.BYTE_RANGES | PAGING_FEATURES}


@dataclass
class Cut:
    machine: Machine
    history: History
    # The shortest and the longest prefix that recovery may yield.
    promised: int
    acknowledged: int
    tasks: set[str]
    # How many more members the pool can lose.
    expendable: int = 0
    # Only the process died, so the promise rests on the host's cache.
    killed: bool = False
    # How many recoveries in a row were cut to get here.
    depth: int = 0


@dataclass
class Tally:
    cuts: int = 0
    inside: Counter = field(default_factory=Counter)

    def add(self, other):
        self.cuts += other.cuts
        self.inside.update(other.inside)


@dataclass(frozen=True)
class Plan:
    layout: tuple[int, int]
    slots: int
    mounts: int
    clients: int
    operations: int
    # The share of writes and flushes before which power fails.
    cut_rate: float
    recovery_cut_rate: float = 0.01
    # The share of cuts at which only the process dies.
    kill_rate: float = 0.1
    reshapes: bool = True
    # Whether reads fail or hang now and then, while clients work and while the pool recovers.
    falters: bool = False
    # Whether writes are deferred although their maps can be read.
    defers: bool = False
    # Features that the pool lacks, as one of an older release does.
    without: Feature = NO_FEATURES
    # Whether it gains them while clients work.
    upgrades: bool = False
    encrypts: bool = False
    # Whether a standby takes over at half of the cuts, and must find all that was acknowledged.
    has_standby: bool = False
    # How many fast members the pool starts with, or None if it never gets any.
    fast_members: int | None = None
    # Whether writes often miss their duplicates, as they do when the index has outgrown memory.
    misses_duplicates: bool = False
    weights: dict[str, float] = field(default_factory=lambda: WEIGHTS)

    @classmethod
    def drawn(cls, random):
        layout = random.choice(LAYOUTS)
        operations, rate = random.choice(((16, 1), (60, 0.5), (150, 0.25), (300, 0.15)))
        return cls(
            layout,
            slots=random.choice((40, 56, 80, 80, 200, 200)),
            mounts=3,
            clients=random.randint(1, 4),
            operations=operations,
            cut_rate=1 if rate == 1 else rate / layout[0],
            falters=random.random() < 0.6,
        )


class BetweenSteps(trio.abc.Instrument):
    """Power also fails while a task is busy without a device, as delta destage mostly is."""

    def __init__(self, cut):
        self._cut = cut

    def before_task_step(self, task):
        self._cut()


def require_prefix(pool, cut):
    """The engine says which prefix it recovered, and the content must bear that out."""
    sequence = pool.log.sequence
    require(not pool.damage, f"recovery reports damage: {pool.damage}")
    require(
        sequence >= cut.promised, f"operations up to {cut.promised} were promised, and {sequence} recovered"
    )
    require(sequence <= cut.acknowledged, f"{sequence} operations were recovered, of {cut.acknowledged}")
    require_state(pool, cut.history.at(sequence))


def conditions(pool):
    store, summaries = pool.metadata.store, PageKind.BLOCK_SUMMARIES.first_page + 1
    holds = {
        "blind summaries": store.deltas.has(summaries) and not store.is_cached(summaries),
        "debits": pool.metadata.segments.descriptors.debits,
        "degraded": pool.members.absent(),
        "fast tier": pool.members.uses_fast_tier,
        "no answer": pool.storage.reads.down() or pool.context.faults.has_unreadable,
        "deferred writes": pool.catalog.patched,
        "fragments": pool.cache.fragment_flags.any(),
    }
    return {condition for condition, found in holds.items() if found}


async def require_recovered(pool):
    """Once the disks behave, the pool catches up by itself, and says so."""
    await trio.sleep(70)
    if pool.context.faults.unlisted_unreadable:
        require((await pool.scrubber.scrub(lambda done, total: None)).is_clean, "the scrub is not clean")
    report = status(pool)
    require(report["health"] == ("degraded" if pool.members.absent() else "ok"), report["reason"])
    is_deferring = Feature.DEFERRED_WRITES in pool.members.label.features
    require(
        not is_deferring or (pool.merger.waits_for_space and pool.space.is_short), "writes are still deferred"
    )


class Simulation:
    def __init__(self, seed, **choices):
        """`choices` override parts of the plan that the seed draws."""
        self.seed = seed
        self._random = Random(seed)
        by_seed = {
            "defers": seed % 4 == 3,
            "encrypts": seed % 5 >= 3,
            "has_standby": seed % 3 == 2,
            "without": _LACKED_FEATURES.get(seed % 7, NO_FEATURES),
            "upgrades": seed % 7 == 1,
        }
        drawn = Plan.drawn(self._random)
        by_seed["fast_members"] = Random(seed).randint(0, drawn.layout[1] + 2) if seed % 11 >= 7 else None
        by_seed["misses_duplicates"] = seed % 2 == 0
        self.plan = replace(drawn, **by_seed | choices)
        self.tally = Tally()
        self.counters = Counter()
        self._casualties = 0

    def run(self):
        try:
            with recording_nonces() as self.nonces:
                self._run()
        except BaseException as error:
            error.add_note(
                f"replay it with: tools/torture --seed {self.seed} --cuts 1" + " --falter" * self.plan.falters
            )
            raise
        return self

    def _run(self):
        cut = run_seeded(self.seed, self._format)
        for _ in range(self.plan.mounts):
            cuts = run_seeded(self.seed, self._live, cut)
            busy = [cut for cut in cuts if "unmount" not in cut.tasks]
            cut = self._random.choice(busy[len(busy) // 2 :] if self._random.random() < 0.9 else cuts)
            cut = replace(cut, machine=cut.machine.after_takeover())
            run_seeded(self.seed, self._judge_all, cuts)

    async def _format(self):
        with lacking(self.plan.without):
            machine = await Machine.formatted(
                Random(self.seed + 1),
                self.plan.layout,
                self.plan.slots,
                encrypts=self.plan.encrypts,
                fast=(self.plan.fast_members or 0, MIN_FAST_SLOTS + self.seed % 3 * 16),
            )
        return Cut(machine.after_power_cut(), History(0, {}), 0, 0, set())

    async def _live(self, start):
        random, plan, machine, cuts = self._random, self.plan, start.machine, []
        # A write that an earlier mount logged must fit the cache, as any real setting ensures.
        machine.settings = replace(
            tiny_settings(random),
            batch_blocks=machine.settings.batch_blocks,
            caches_bytes=random.choice((0, 400, 1000)) << 10,
        )

        if plan.has_standby and not machine.shared:
            machine.add_standby(random.choice((8, 100, 1000)) << 10)
        knows_cache = random.random() < 0.85
        for disk in machine.disks:
            disk.knows_cache = knows_cache

        def cut(rate=plan.cut_rate, last=False):
            if random.random() < rate * min(1, _DENSE_CUTS / (1 + len(cuts))) ** 3 or last:
                killed, tasks = random.random() < plan.kill_rate, under_way() | conditions(pool)
                if plan.has_standby and random.random() < 0.5:
                    image, promised, killed = machine.after_takeover(), history.last, True
                    tasks.add("takeover")
                elif killed:
                    image, promised = machine.after_kill(), history.promised_after_kill()
                else:
                    image, promised = machine.after_power_cut(), history.promised_after_power_cut()
                cuts.append(
                    Cut(
                        image,
                        history,
                        promised,
                        history.last,
                        tasks,
                        plan.layout[1] - self._casualties,
                        killed,
                    )
                )

        async with (
            alongside() as start_beside,
            machine.mount() as pool,
            contextlib.AsyncExitStack() as serving,
        ):
            require_prefix(pool, start)
            # The history begins with a durable state, which that of a takeover is not yet.
            await pool.log.commit()
            serving.enter_context(machine.serving())
            self._casualties = len(pool.members.absent())
            history = History(pool.log.sequence, start.history.at(pool.log.sequence))
            tolerated = (NoSpace, Unavailable) if plan.falters else (NoSpace,)
            workload = Workload(pool, history, random, tolerated, plan.weights)
            weather = start_beside(falter_now_and_then, machine, history, random) if plan.falters else None
            if plan.defers:
                defer_at_random(pool, random)
            if plan.misses_duplicates:
                miss_duplicates(pool, lambda: pool.log.sequence % 10 < 7)
            machine.watch(cut)
            frozen_pages = pool.metadata.store.deltas.frozen_pages
            trio.lowlevel.add_instrument(
                BetweenSteps(lambda: cut(plan.cut_rate / (3 if frozen_pages() else 40)))
            )
            async with trio.open_nursery() as nursery:
                nursery.start_soon(workload.run, plan.clients, plan.operations)
                if plan.upgrades:
                    nursery.start_soon(self._upgrade, pool, history)
                is_likely = len(machine.disks) > 1 or plan.fast_members is not None
                if plan.reshapes and random.random() < (0.7 if is_likely else 0.1):
                    nursery.start_soon(self._reshape, machine, pool, history)
            cut(last=True)
            require(pool.context.health.reason is None, pool.context.health.reason)
            require(not pool.context.faults.has_loss, f"the pool believes in a loss: {pool.context.faults}")
            require(
                not any(record.checksum_errors for record in pool.members.label.members), "a disk is blamed"
            )
            if weather and random.random() < 0.5:
                weather.cancel()
                await require_recovered(pool)
        history.synced = history.last
        cut(last=True)
        self.counters.update(
            {name: getattr(pool.context.counters, name) for name in pool.context.counters.__slots__}
        )
        return cuts

    async def _let_clients_work(self, history):
        began, wait = history.last, self._random.randrange(self.plan.operations // 3)
        with trio.move_on_after(10):
            while history.last < began + wait:
                await trio.sleep(0.01)

    async def _upgrade(self, pool, history):
        for _ in range(3):
            await self._let_clients_work(history)
        with _unless_refused(), contextlib.suppress(NoSpace):
            await pool.upgrader.upgrade(lambda done, total: None)

    async def _reshape(self, machine, pool, history):
        random, members, reshaper = self._random, pool.members, pool.reshaper
        for _ in range(2):
            await self._let_clients_work(history)
            action = random.choice(("fail", "fail", "replace", "replace", "add", "remove", "grow"))
            member = random.choice(members.absent() or members.present())
            if self.plan.fast_members is not None and random.random() < 0.5:
                action = random.choice(("add fast", "remove")) if members.tier(True) else "add fast"
                member = random.choice(members.tier(True) or [member])
            with _unless_refused():
                if action == "fail" and self._casualties < members.label.parity:
                    self._casualties += 1
                    disk = random.choice(members.written()).device
                    disk.faults = Faults(random)
                    disk.faults.countdowns[random.choice(("write error", "flush error"))] = random.randrange(
                        5
                    )
                elif action == "replace":
                    await reshaper.start_replacing(member, machine.plug_in())
                elif action == "add" and len(members.by_position) < 6:
                    await reshaper.add(machine.plug_in())
                elif action == "add fast":
                    await reshaper.add(machine.plug_in(members.label.least_bytes(is_fast=True)), is_fast=True)
                elif action == "remove":
                    await reshaper.start_removing(member)
                elif action == "grow":
                    await reshaper.grow(
                        max(d.size_bytes() for d in machine.disks) + 4 * members.geometry.slot_bytes
                    )
                await reshaper.finish()

    async def _judge_all(self, cuts):
        while cuts:
            cuts += await self._judge(cuts.pop())

    async def _judge(self, cut):
        """Returns the cuts that fell during this one's recovery."""
        random, machine, nested = self._random, cut.machine, []
        if random.random() < 0.9:
            # Misses are most of the cost of judging.
            machine.settings = replace(machine.settings, cached_pages=320, translation_entries=1024)
        if cut.expendable > 0 and random.random() < 0.3:
            for _ in range(random.randint(1, cut.expendable)):
                machine.disks.remove(random.choice(machine.disks))

        # A long recovery would otherwise breed cuts faster than they are judged.
        allowed = 8 >> 2 * cut.depth

        def cut_again():
            if random.random() < self.plan.recovery_cut_rate and len(nested) < allowed:
                image = machine.after_takeover() if cut.killed else machine.after_power_cut()
                nested.append(
                    replace(cut, machine=image, tasks={"recovery"}, expendable=0, depth=cut.depth + 1)
                )

        machine.watch(cut_again)
        try:
            if self.plan.falters and random.random() < 0.05:
                with (
                    faltering(machine.disks, random.choice(_WAYS_AT_MOUNT), random),
                    _unless_refused(),
                ):
                    async with machine.mount_and_abandon(delays=False):
                        pass
            async with machine.mount_and_abandon(Mode.REPAIR, random.random() < 0.05, delays=False) as pool:
                machine.watch(lambda: None)
                require_prefix(pool, cut)
                problems = await check(pool)
                require(not problems, f"the checker found {problems}")
                require_index_tables(pool, had_unreadable_pages=self.plan.falters)
        except BaseException as error:
            error.add_note(f"cut {self.tally.cuts}, inside {sorted(cut.tasks)}, plan {self.plan}")
            raise
        self.tally.cuts += 1
        self.tally.inside.update(cut.tasks)
        return nested


@contextlib.asynccontextmanager
async def alongside():
    """Gives a way to start a task that runs until its scope is cancelled, or the block ends."""

    def start(task, *arguments):
        async def run():
            with scope:
                await task(*arguments)

        scope = trio.CancelScope()
        nursery.start_soon(run)
        return scope

    async with trio.open_nursery() as nursery:
        yield start
        nursery.cancel_scope.cancel()


@contextlib.contextmanager
def _unless_refused():
    try:
        yield
    except Refused as error:
        if error.errno not in (errno.EBUSY, errno.EINVAL, errno.ENOSPC, errno.EIO):
            raise
    except Unavailable:
        pass
