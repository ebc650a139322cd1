"""Concurrent clients that mix every operation, and check what they read against the model."""

import contextlib
import errno
import io
import stat
from collections import Counter

import trio

from engine.datapath.operations import Clone
from engine.errors import NoSpace, Refused
from engine.maintenance.collection_policy import Effort
from engine.reading.read import Read
from engine.volumes.inode import ORPHANS
from tests.simulation.model import BLOCK, Node
from tests.simulation.note_operations import NoteOperations
from tests.simulation.oracle import require

FILE, DIRECTORY = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755
SNAPSHOT = stat.S_IFREG | 0o444
MOST_NODES = 8
# In blocks. Writes gather around the start and around the borders between pages of each level.
_BORDERS = (0, 0, 0, 0, 0, 512, 512, 1 << 18, 1 << 27)
_RACES = (errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY, errno.EISDIR, errno.ENOTDIR, errno.EINVAL)
_ADDING = ("create", "mkdir", "snapshot", "clone", "replicate", "noted_snapshot")
WEIGHTS = {
    "write": 40,
    "read": 8,
    "fsync": 10,
    "close": 3,
    "truncate": 2,
    "discard": 4,
    "copy": 4,
    "chmod": 1,
    "create": 2,
    "mkdir": 0.5,
    "rename": 2,
    "unlink": 3,
    "snapshot": 2,
    "clone": 1,
    "rollback": 1,
    "replicate": 0.7,
    "annotate": 1.5,
    "noted_snapshot": 1,
    "draft": 1,
    "collect": 1.5,
    "settle": 0.3,
    "optimize": 1,
    "checkpoint": 1,
    "destage": 0.5,
    "scrub": 0.3,
    "pause": 2,
}


class Workload(NoteOperations):
    def __init__(self, pool, history, random, tolerated=(NoSpace,), weights=WEIGHTS):
        super().__init__(pool, history, random, tolerated)
        self._weights = {name: weight * random.choice((0.3, 1, 1, 3)) for name, weight in weights.items()}
        self._span_blocks = random.choice((8, 24, 64))
        self._seen_blocks = [random.randbytes(BLOCK)]
        self.done, self.failed = Counter(), Counter()

    async def run(self, clients, operations):
        async def client():
            for name in self._random.choices(
                list(self._weights), self._weights.values(), k=operations // clients
            ):
                await self.do(name)

        async with trio.open_nursery() as nursery:
            for _ in range(clients):
                nursery.start_soon(client)

    async def do(self, name):
        await trio.lowlevel.checkpoint()
        try:
            with contextlib.ExitStack() as held:
                if not any(node.is_file and not node.is_snapshot for node in self._history.now.values()):
                    name = "create"
                elif len(self._history.now) >= MOST_NODES and name in _ADDING:
                    name = "unlink"
                await getattr(self, f"_{name}")(held)
            self.done[name] += 1
        except Refused as error:
            if error.errno not in _RACES:
                raise
        except self._tolerated:
            self.failed[name] += 1
        finally:
            self._effects.pop(trio.lowlevel.current_task(), None)

    def _offset(self):
        random = self._random
        block = max(0, random.choice(_BORDERS) - 4) + random.randrange(self._span_blocks)
        return block * BLOCK + random.choice((0, 0, 0, 512, random.randrange(BLOCK)))

    def _block(self, kind):
        random, seen = self._random, self._seen_blocks
        if kind < 2:
            return random.randbytes(4) * (BLOCK // 4) if kind else bytes(BLOCK)
        if kind < 4:
            return random.choice(seen)
        seen.append(random.randbytes(64) * (BLOCK // 64) if kind < 6 else random.randbytes(BLOCK))
        del seen[:-64]
        return seen[-1]

    def _data(self):
        random, most = self._random, self._pool.writer.piece_bytes
        length = random.choice((BLOCK, BLOCK, 512, random.randint(1, BLOCK), random.randint(1, most), most))
        kinds = random.choice((range(9), [random.randrange(9)]))
        return b"".join(self._block(random.choice(kinds)) for _ in range(-(-length // BLOCK)))[:length]

    async def _write(self, held):
        lun, offset, data = self._lun(held), self._offset(), self._data()
        self._expect_of(lun, lambda node: node.written(offset, data))
        try:
            self._pool.writer.write_nowait(lun, offset, data)
        except trio.WouldBlock:
            await self._pool.writer.write(lun, offset, data)
        if self._pool.log.sequence > self._history.last:
            # The compiled path has numbered the write.
            self._note(None)

    async def _read(self, held):
        lun, offset, began = self._file(held), self._offset(), self._history.last
        length = self._random.choice((100, BLOCK, 5 * BLOCK, 40 * BLOCK))
        expected = self._history.now[lun.id].read(offset, length)
        try:
            data = await self._read_as_a_reader_thread_does(lun, offset, length)
        except trio.WouldBlock:
            data = bytes(await self._pool.reader.read(lun, offset, length))
        if data != expected and lun.id in self._history.now:
            versions = [state[lun.id].read(offset, length) for state in self._history.since(began)]
            require(len(data) in map(len, versions), "a read has the wrong length")
            versions = [version.ljust(length, b"\0") for version in versions]
            for start in range(-(offset % BLOCK), len(data), BLOCK):
                part = slice(max(0, start), min(len(data), start + BLOCK))
                require(any(data[part] == version[part] for version in versions), "a read gave other bytes")

    async def _read_as_a_reader_thread_does(self, lun, offset, length):
        """It uses any view that an earlier read has left, and may fetch when the blocks have moved."""
        read = Read(self._pool.reader.path, length // BLOCK + 2)
        if read.start(lun.id, offset, length) is not None:
            await trio.lowlevel.checkpoint()
            if read.fetch_through(self._pool.metadata.segment_reader.read_cached) and not read.left():
                return bytes(read.result())
        return bytes(self._pool.reader.read_nowait(lun, offset, length))

    async def _commit(self, durable):
        try:
            self._pool.log.commit_nowait(durable)
        except trio.WouldBlock:
            await self._pool.log.commit(durable)

    async def _fsync(self, held):
        sequence = self._history.last
        await self._commit(durable=True)
        self._history.synced = max(self._history.synced, sequence)

    async def _close(self, held):
        sequence = self._history.last
        await self._commit(durable=False)
        self._history.closed = max(self._history.closed, sequence)

    async def _truncate(self, held):
        lun, size = self._lun(held), self._random.choice((0, self._offset(), self._offset()))
        self._expect_of(lun, lambda node: node.truncated(size))
        await self._pool.ranges.truncate(lun, size)

    async def _discard(self, held):
        lun, (start, stop) = self._lun(held), sorted((self._offset(), self._offset()))
        if self._random.random() < 0.3:
            stop = start + self._random.choice((512, BLOCK, 3 * BLOCK))
        extend = self._random.random() < 0.3
        self._expect_of(
            lun, lambda node: node.zeroed(start, stop)._replace(size=max(node.size, stop * extend))
        )
        await self._pool.ranges.discard(lun, start, stop - start, extend)

    async def _copy(self, held):
        random, history = self._random, self._history
        target = self._lun(held)
        source = self._pick(held, lambda n, node: node.is_file and self._changing[n] == (n == target.id))
        self._mark(held, self._copying, source.id)
        borders = [random.choice(_BORDERS) * BLOCK for _ in range(2)]
        start, to = borders if random.random() < 0.5 else (self._offset(), self._offset())
        length = random.choice((3 * BLOCK + 7, 512 * BLOCK, 1 << 40))
        origin = history.now[source.id]
        copied = await self._pool.ranges.copy(source, start, target, to, length)
        # The length is known only now, but no other task has run since the operation was numbered.
        if copied and target.id in history.now:
            history.change({target.id: history.now[target.id].copied_into(to, origin, start, copied)})

    async def _chmod(self, held):
        lun, mode = self._lun(held), FILE ^ self._random.randrange(8)
        self._expect_of(lun, lambda node: node._replace(mode=mode))
        await self._pool.writer.set_attributes(lun, lambda: lun.attributes()._replace(mode=mode))

    async def _create(self, held, mode=FILE):
        directory, name = self._directory(held), self._name()
        self._expect(lambda operation: self._made([Node(directory.id, name, mode)]))
        inode = await self._pool.namespace.create(directory, name, mode, 0, 0)
        self._pool.namespace.release(inode.id)

    async def _mkdir(self, held):
        await self._create(held, DIRECTORY)

    def _entry(self, held):
        inode = self._pick(held, lambda _, node: node.name)
        return self._hold(held, inode.parent), inode.name, inode.is_directory

    async def _rename(self, held):
        (source, old, _), target, new = self._entry(held), self._directory(held), self._name()
        exchange = self._random.random() < 0.3 and self._find(target, new) is not None

        def effect(operation):
            moved, other, now = self._find(source, old), self._find(target, new), self._history.now
            displaced = now[other]._replace(parent=source.id, name=old) if exchange else None
            return {other: displaced, moved: now[moved]._replace(parent=target.id, name=new)}

        self._expect(effect)
        await self._pool.namespace.rename(source, old, target, new, exchange=exchange)

    async def _unlink(self, held):
        directory, name, is_directory = self._entry(held)
        self._expect(lambda operation: {self._find(directory, name): None})
        await self._pool.namespace.unlink(directory, name, is_directory)

    async def _snapshot(self, held):
        luns, suffix = self._some(self._lun, held), b"%d" % self._random.randrange(100)
        await self._durably(
            self._pool.snapshots.snapshot(luns, suffix),
            lambda operation: self._made([self._frozen(lun, suffix) for lun in luns]),
        )

    async def _clone(self, held):
        source, directory, name = self._file(held), self._directory(held), self._name()
        # Its content is known to the model for as long as it has a name, or nobody changes it.
        if self._changing[source.id]:
            return
        self._mark(held, self._copying, source.id)
        node = self._history.now[source.id]
        mode = node.mode | stat.S_IWUSR if node.is_snapshot else node.mode
        node = node._replace(parent=directory.id, name=name, mode=mode, is_snapshot=False, note=b"")
        await self._durably(
            self._pool.snapshots.clone(source, directory, name), lambda operation: self._made([node])
        )

    async def _rollback(self, held):
        lun, snapshot = self._lun(held), self._pick(held, lambda _, node: node.is_snapshot)
        old = self._history.now[snapshot.id]

        def effect(operation):
            node = self._history.now[lun.id]._replace(size=old.size, blocks=old.blocks)
            return {lun.id: None, **self._made([node])}

        await self._durably(self._pool.snapshots.rollback(lun, snapshot), effect)

    async def _replicate(self, held):
        snapshot, base = (self._pick(held, lambda _, node: node.is_snapshot) for _ in range(2))
        directory = self._directory(held) if base is snapshot else self._hold(held, base.parent)
        node, stream = self._history.now[snapshot.id], io.BytesIO()

        async def write(data):
            stream.write(data)

        async def read(length):
            await trio.lowlevel.checkpoint()
            return stream.read(length)

        def effect(operation):
            if isinstance(operation, Clone) and self._outcome.made[0].parent != ORPHANS:
                return self._made([node._replace(parent=directory.id, note=b"")])
            return {}

        await self._pool.sender.send(snapshot, None if base is snapshot else base, write)
        stream.seek(0)
        if self._find(directory, node.name) is not None:
            self._expect(lambda operation: {self._find(directory, node.name): None})
            await self._pool.namespace.unlink(directory, node.name)
        await self._durably(self._pool.receiver.receive(directory, read, (0, 0)), effect)

    async def _collect(self, held):
        await self._pool.collector.round(Effort.THOROUGH)

    async def _settle(self, held):
        await self._pool.upkeep.settle()

    async def _optimize(self, held):
        await self._pool.optimizer.optimize()

    async def _checkpoint(self, held):
        sequence = self._history.last
        await self._pool.log.checkpoint()
        self._history.synced = max(self._history.synced, sequence)

    async def _destage(self, held):
        await self._pool.metadata.destager.destage()

    async def _scrub(self, held):
        report = await self._pool.scrubber.scrub(lambda done, total: None)
        if self._is_undamaged:
            require(not report.damaged_blocks and not report.damaged_metadata, f"scrub found {report}")

    async def _pause(self, held):
        await trio.sleep(self._random.choice((0.01, 0.5, 3, 6, 12)))
