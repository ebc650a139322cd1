"""One side of the pair of `tests.simulation.pair`, for as long as one mount lasts, with a plain model of it."""

import contextlib
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from engine.datapath.operations import Annotate
from engine.errors import Unavailable
from engine.replication.records import NO_RANK
from tests.engine import rig
from tests.engine.replicating import Link
from tests.simulation.bucket_host import Host
from tests.simulation.machine import Machine
from tests.simulation.oracle import require

LUNS = (b"a", b"b")


class Lun(NamedTuple):
    content: bytes
    is_protected: bool


class Promise(NamedTuple):
    """The least that a pool must have: a position among its states, and the rank of each LUN's newest snapshot."""

    position: int
    ranks: dict


@dataclass
class Life:
    """One mount of one side, with its model."""

    side: str
    machine: Machine | Host
    # The content of every snapshot that either side has ever made, by its identity, which its replicas share.
    snapshots: dict[bytes, bytes]
    # The LUNs by name after each operation. The last state may be that of an operation still under way.
    states: list[dict[bytes, Lun]]
    acknowledged: int
    synced: Promise
    published: Promise
    pool: object = None
    # What the mount's clients and commands run in.
    tasks: trio.Nursery | None = None
    death: str | None = None
    links: list[Link] = field(default_factory=list)
    # Operations on LUNs take turns, so that the model knows their order.
    turn: trio.Lock = field(default_factory=trio.Lock)
    repairing: trio.Lock = field(default_factory=trio.Lock)
    is_up: trio.Event = field(default_factory=trio.Event)

    async def run(self, work):
        """Returns what `work` does with this life, or None if the life ends or the bucket gives no answer."""
        if self.death:
            return None
        results, failures, ended = [], [], trio.Event()

        async def task():
            try:
                with contextlib.suppress(*self.excused):
                    results.append(await work(self))
            except Exception as failure:
                failures.append(failure)
            finally:
                ended.set()

        self.tasks.start_soon(task)
        await ended.wait()
        if failures:
            raise failures[0]
        return results[0] if results and not self.death else None

    @property
    def excused(self):
        return (Unavailable,) if self.side == "source" else ()

    async def find(self, name):
        namespace = self.pool.namespace
        return await namespace.look(lambda: namespace.lookup(namespace.resolve(b""), name))

    async def create(self, name, mode):
        inode = await self.pool.namespace.create(await self.find(b"."), name, mode, 0, 0)
        self.pool.namespace.release(inode.id)
        return inode

    async def change(self, luns, operation):
        """The caller has the turn. None removes a LUN."""
        self.states.append({name: lun for name, lun in (self.states[-1] | luns).items() if lun})
        try:
            await operation()
        except Unavailable:
            self.states.pop()
            raise
        self.acknowledged = len(self.states) - 1

    def note_synced(self, position=0, ranks=None):
        newest = {name: max(rank, (ranks or {}).get(name, rank)) for name, rank in self.synced.ranks.items()}
        self.synced = Promise(max(position, self.synced.position), newest)

    def newest_ranks(self):
        found = self.pool.replication.lineages.snapshots()
        return dict.fromkeys(LUNS, NO_RANK) | {each.lun_name: each.note.rank for each in found}

    async def sync(self):
        """Does what `lsfs sync` does, or on members `fsync`."""
        promise = Promise(self.acknowledged, self.synced.ranks)
        await (self.pool.bucket.sync() if self.pool.bucket else self.pool.log.commit())
        self.note_synced(promise.position)
        if promise.position >= self.published.position:
            self.published = promise
        return True

    async def collect(self):
        """Does what `lsfs gc` does."""
        await self.pool.replication.drafts.discard_idle()
        await self.pool.upkeep.settle()
        if self.pool.bucket:
            await self.pool.bucket.settle()
        return True

    def follow_copies(self):
        """A snapshot has what the model has for its LUN, and a promoted LUN what the model has for its replica."""
        apply = self.pool.applier.apply

        def applying(operation):
            for copy in operation.clone.copies if isinstance(operation, Annotate) else ():
                source, luns = self.pool.catalog.get(copy.source), self.states[-1]
                if not copy.identity:
                    is_protected = copy.name in luns and luns[copy.name].is_protected
                    self.states.append(luns | {copy.name: Lun(self.snapshots[source.identity], is_protected)})
                elif source.name:
                    self.snapshots[copy.identity] = luns[source.name].content
            return apply(operation)

        self.pool.applier.apply = applying

    async def require_promised(self, promise):
        """Reads all that a pool has recovered, and goes on from the state of the model that it equals."""
        pool, luns = self.pool, {}
        await pool.replication.notes.load()
        require(not pool.damage and not pool.replication.notes.lost(), f"the {self.side} is damaged")
        protected = {each.lun.name for each in pool.replication.protection.protected()}
        inodes = [pool.catalog.get(number) for number in pool.catalog.children(rig.root(pool))]
        for inode in [inode for inode in inodes if inode.is_file]:
            content = await rig.get(pool, inode.name)
            if inode.is_snapshot:
                require(content == self.snapshots[inode.identity], f"{inode.name} has other bytes")
            else:
                luns[inode.name] = Lun(content, inode.name in protected)
        positions = [at for at in range(promise.position, len(self.states)) if self.states[at] == luns]
        require(positions, f"the LUNs of the {self.side} are not as promised")
        ranks = self.newest_ranks()
        require(all(ranks[name] >= promise.ranks[name] for name in LUNS), f"the {self.side} lacks a snapshot")
        await pool.log.commit()
        del self.states[positions[-1] + 1 :]
        self.acknowledged, self.synced = positions[-1], Promise(positions[-1], ranks)
