"""Fills pools on simulated disks, and keeps a model of what they must hold."""

import contextlib
import dataclasses
import hashlib
import stat
from functools import partial
from unittest import mock

import trio

from engine.encoding.block_words import CODECS
from engine.mapping.entries import NUMBER_MASK
from engine.metadata.pages import PageKind
from engine.patience import patiently
from engine.pool import lifecycle
from engine.settings import Settings
from engine.storage.features import NO_FEATURES
from engine.storage.geometry import Geometry
from engine.storage.label import Label
from tests.golden.manifest import BLOCK, describe
from tests.simulation.client import miss_duplicates
from tests.simulation.machine import KIB, Machine

GEOMETRY = Geometry(64 * KIB, 64 * KIB, 512 * KIB, 256 * KIB, region_entries=256, spare_slots=8)
SETTINGS = dataclasses.replace(Settings.for_memory(64 << 20), index_tuples=100)
LEAF = 512 * BLOCK
# With so few translation entries, even a small pool files its ledger.
FEW_ENTRIES = 16


async def new_machine(random, version=2, layout=(1, 0), slots=96, geometry=GEOMETRY, codec="lz4", **settings):
    """An empty pool. Nothing makes format 1 any more, so for that the label is made to say so from the start."""
    settings = dataclasses.asdict(SETTINGS) | settings
    with contextlib.ExitStack() as stack:
        if version == 1:
            stack.enter_context(mock.patch.object(lifecycle, "Label", partial(Label, version=1)))
            stack.enter_context(mock.patch.object(lifecycle, "standard_features", lambda parity: NO_FEATURES))
        return await Machine.formatted(random, layout, slots, geometry, CODECS.index(codec), **settings)


def text(first, count):
    return b"".join((b"block %9d\n" % number) * (BLOCK // 16) for number in range(first, first + count))


class Author:
    """Does each operation to the pool and to a plain model, from which the manifest comes."""

    def __init__(self):
        self.pool = None
        self.sizes, self.blocks, self.snapshots = {}, {}, set()

    @contextlib.asynccontextmanager
    async def on(self, mount):
        """Goes on with the same model on another mount."""
        async with mount as self.pool:
            yield self.pool

    def inode(self, path):
        return self.pool.namespace.resolve(path.encode())

    def place(self, path):
        directory, _, name = path.rpartition("/")
        return self.inode(directory), name.encode()

    def manifest(self):
        return {
            path: describe(size, path in self.snapshots, self.blocks[path])
            for path, size in sorted(self.sizes.items())
        }

    def _model_write(self, path, offset, data):
        for number in range(offset // BLOCK, -(-(offset + len(data)) // BLOCK)):
            block, start = bytearray(self.blocks[path].get(number, bytes(BLOCK))), number * BLOCK - offset
            piece = data[max(0, start) : start + BLOCK]
            block[max(0, -start) : max(0, -start) + len(piece)] = piece
            self.blocks[path][number] = bytes(block)
        self.sizes[path] = max(self.sizes[path], offset + len(data))

    def _model_copy(self, source, new):
        self.sizes[new], self.blocks[new] = self.sizes[source], dict(self.blocks[source])

    def adopt(self, path, data, is_snapshot):
        """Tells the model of a file that something else has made."""
        self.sizes[path], self.blocks[path] = 0, {}
        self._model_write(path, 0, data)
        self.snapshots.update([path] * is_snapshot)

    async def create(self, path, mode=stat.S_IFREG | 0o644, content=b""):
        inode = await self.pool.namespace.create(*self.place(path), mode, 0, 0, content)
        self.pool.namespace.release(inode.id)
        if stat.S_ISREG(mode):
            self.sizes[path], self.blocks[path] = 0, {}

    async def write(self, path, offset, data):
        await self.pool.writer.write(self.inode(path), offset, data)
        self._model_write(path, offset, data)

    async def discard(self, path, offset, length, extend=False):
        await self.pool.ranges.discard(self.inode(path), offset, length, extend)
        end = offset + length if extend else min(offset + length, self.sizes[path])
        self._model_write(path, offset, bytes(end - offset))

    async def extend(self, path, size):
        inode = self.inode(path)
        await self.pool.writer.set_attributes(inode, lambda: (size, *inode.attributes()[1:]))
        self.sizes[path] = size

    async def share(self, source, target, count):
        await self.pool.ranges.copy(self.inode(source), 0, self.inode(target), 0, count * BLOCK)
        self._model_write(target, 0, b"".join(self.blocks[source][number] for number in range(count)))

    async def snapshot(self, path, name):
        await self.pool.snapshots.snapshot([self.inode(path)], name.encode())
        self._model_copy(path, f"{path}@{name}")
        self.snapshots.add(f"{path}@{name}")

    async def clone(self, source, new):
        await self.pool.snapshots.clone(self.inode(source), *self.place(new))
        self._model_copy(source, new)

    async def rename(self, old, new):
        await self.pool.namespace.rename(*self.place(old), *self.place(new))
        self.sizes[new], self.blocks[new] = self.sizes.pop(old), self.blocks.pop(old)

    async def delete(self, path):
        await self.pool.namespace.unlink(*self.place(path))
        await self.pool.namespace.reap()
        del self.sizes[path], self.blocks[path]


async def fill_pages(author):
    """What ends up in stored pages and a stored level of the index."""
    await author.create("vms", stat.S_IFDIR | 0o755)
    await author.create("link", stat.S_IFLNK | 0o777, b"vms/disk.img")
    await author.create("vms/disk.img")
    await author.write("vms/disk.img", 0, text(0, 150))
    await author.write("vms/disk.img", 160 * BLOCK, b"\xde\xad\xbe\xef" * (BLOCK // 2))
    await author.write("vms/disk.img", 200 * BLOCK, hashlib.shake_128(b"incompressible").digest(BLOCK))
    await author.write("vms/disk.img", 600 * BLOCK, text(10, 20) + b"an odd tail")
    await author.snapshot("vms/disk.img", "one")
    await author.create("sparse.img")
    await author.write("sparse.img", 1 << 49, text(1000, 2))
    await author.pool.log.checkpoint()
    while not author.pool.index.levels.stack:
        await trio.sleep(0.01)
    await author.pool.metadata.destager.destage()


async def fill_journal(author):
    await author.write("vms/disk.img", 5 * BLOCK + 100, text(2000, 3))
    await author.discard("vms/disk.img", 40 * BLOCK, 10 * BLOCK)
    await author.snapshot("vms/disk.img", "two")
    await author.create("doomed.img")
    await author.write("doomed.img", 0, text(3000, 2))
    await author.pool.log.checkpoint()


async def fill_write_log(author):
    """Every kind of operation, in several records."""
    await author.clone("vms/disk.img@one", "clone.img")
    await author.write("clone.img", BLOCK, text(4000, 2))
    await author.discard("clone.img", 20 * BLOCK + 7, 3 * BLOCK)
    await author.pool.log.commit()
    await author.create("draft.img")
    await author.share("vms/disk.img", "draft.img", 4)
    await author.extend("draft.img", 1_000_001)
    await author.rename("draft.img", "vms/shared.img")
    await author.delete("doomed.img")
    await author.write("sparse.img", 3, b"the last write")
    await author.pool.log.commit()


async def fill(author):
    for step in (fill_pages, fill_journal, fill_write_log):
        await step(author)


async def optimize_and_duplicate(author):
    """Leaves settled segments, and then duplicates that were missed, with equal keys in one level of the index."""
    await author.pool.optimizer.optimize()
    miss_duplicates(author.pool)
    await author.create("twins.img")
    for copy in range(4):
        await author.write("twins.img", copy * LEAF, text(7000, 110))
        await author.pool.log.checkpoint()
        await trio.sleep(1)
    await author.pool.index.tidy()


async def overwrite_blindly(author):
    """Drops references twice while their summary is not in memory, which leaves it above 2047."""
    for block in range(2):
        await author.discard("clone.img", (block + 1) * BLOCK, BLOCK)
        await author.pool.log.checkpoint()


async def leave_debits(author, machine):
    """Files the ledger, and then frees blocks as if their descriptors gave no answer."""
    machine.settings = dataclasses.replace(machine.settings, translation_entries=FEW_ENTRIES)
    async with author.on(machine.mount()):
        await author.create("freed.img")
        await author.write("freed.img", 0, text(9000, 8))
    async with author.on(machine.mount_and_abandon()) as pool:
        descriptors = pool.metadata.segments.descriptors
        await author.discard("freed.img", 0, 3 * BLOCK)
        await pool.log.checkpoint()
        with mock.patch.multiple(descriptors, peek=lambda slot: None, pay_debits=mock.AsyncMock()):
            await pool.releaser.release()
            await pool.metadata.journal.checkpoint()


async def make_pages_unreadable(author, machine):
    """Leaves deltas for the first leaf of `vms/disk.img`, and a move in a region of the table, in the journal.

    Then every copy of that leaf and of that region stops answering, and nothing else does.
    """
    async with author.on(machine.mount_and_abandon()) as pool:
        store, geometry = pool.metadata.store, pool.members.geometry
        # This gives the file a leaf that it shares with no snapshot.
        await author.write("vms/disk.img", 7 * BLOCK, text(5000, 1))
        await pool.log.checkpoint()
        await pool.metadata.destager.destage()
        leaf = PageKind.TREE.first_page + (
            pool.trees.entry(author.inode("vms/disk.img").map, 0, 1) & NUMBER_MASK
        )
        fingerprints = PageKind.FINGERPRINTS.first_page
        for page in (leaf, fingerprints):
            with store.transaction():
                store.replace(page, store.page(page).copy())
                store.stored.end_segments()
        await author.write("vms/disk.img", 8 * BLOCK, text(5001, 2))
        await pool.log.checkpoint()
        slots = pool.storage.segments.stored(store.table.lookup(leaf)[0] >> 32).slots
        ranges = [(geometry.slot_offset(slot), geometry.slot_bytes) for slot in slots]
        regions = store.table.regions
        area = regions._area(regions.directory.get(fingerprints // regions.entries))
        ranges += [(area.first, area.length), (area.second, area.length)]
    stop_answering(machine, ranges)


def stop_answering(machine, ranges):
    for disk in machine.disks:
        for offset, length in ranges:
            disk.unreadable.update(range(offset // BLOCK, (offset + length) // BLOCK))


async def defer_writes(author):
    """After `make_pages_unreadable`: data, a pattern and zeros over mapped blocks, and a snapshot of them."""
    await author.write("vms/disk.img", 9 * BLOCK, text(6000, 3) + b"\x01\x02\x03\x04" * 1024 + bytes(BLOCK))
    await author.write("vms/disk.img", 601 * BLOCK, text(6010, 1))
    await author.snapshot("vms/disk.img", "deferred")
    await author.write("vms/disk.img", 300 * BLOCK, text(6020, 1))


async def log_byte_ranges(author):
    """Stores two files, and then leaves in the write log every shape of unaligned write and of discard."""
    for path in ("ranges.img", "tail.img"):
        await author.create(path)
        await author.write(path, 0, text(9000, 12))
        for leaf in range(1, 5):
            await author.write(path, leaf * LEAF - 3 * BLOCK, text(9000 + 20 * leaf, 6))
        await author.write(path, author.sizes[path], b"an odd tail")
    await author.snapshot("ranges.img", "before")
    await author.pool.log.checkpoint()
    # Unaligned at both ends, within a block, over a hole, from inside the last block, and past the end.
    await author.write("ranges.img", BLOCK + 100, text(9100, 2) + b"and a bit")
    await author.write("ranges.img", 5 * BLOCK + 1000, b"within one block")
    await author.write("ranges.img", 100 * BLOCK - 4, b"over a hole")
    await author.write("ranges.img", author.sizes["ranges.img"] - 4, b"end that grows")
    await author.write("ranges.img", author.sizes["ranges.img"] + 2 * BLOCK, b"past the end")
    await author.pool.log.commit()
    # Within a block, unaligned at both ends, exactly two leaves, to the end, and growing the file.
    await author.discard("ranges.img", 5 * BLOCK + 1007, 3)
    await author.discard("ranges.img", 7 * BLOCK + 9, 3 * BLOCK)
    await author.discard("ranges.img", LEAF, 2 * LEAF)
    await author.discard("tail.img", 3 * LEAF - BLOCK - 50, 2 * LEAF)
    await author.discard("ranges.img", author.sizes["ranges.img"] - 3, BLOCK, extend=True)
    # The order matters to these.
    await author.write("ranges.img", 2 * LEAF + 10, b"into a discarded leaf")
    await author.write("tail.img", author.sizes["tail.img"] + 5, b"after a discarded end")
    await author.pool.log.commit()


async def write_layers(author):
    """After `make_pages_unreadable`: small changes to blocks whose leaf gives no answer, and a whole block."""
    await author.write("vms/disk.img", 20 * BLOCK + 100, b"the lower layer, partly covered")
    await author.write("vms/disk.img", 21 * BLOCK + 4000, b"across two blocks " * 10)
    await author.discard("vms/disk.img", 23 * BLOCK + 16, 512)
    await author.write("vms/disk.img", 24 * BLOCK, text(6100, 1))
    await author.write("vms/disk.img", 25 * BLOCK + 1, b"a layer that will be left over")
    await author.snapshot("vms/disk.img", "layers")


async def write_over_layers(author):
    """Once what `write_layers` stored is unreadable too: a second layer, and one over a block of the patch."""
    await author.write("vms/disk.img", 20 * BLOCK + 117, b"THE UPPER LAYER, WHICH GOES FURTHER")
    await author.write("vms/disk.img", 24 * BLOCK + 2000, b"over a deferred block")
    await author.write("vms/disk.img", 25 * BLOCK, text(6101, 1))
    # A flush defers only for a client that waits, and otherwise leaves the writes in the log.
    await patiently(partial(author.pool.flusher.drain, urgent=True))
