"""Writes the golden files: `python -m tests.golden.generate`.

They stand for pools that users already have. If a change makes one unreadable, mend the change; run this
only to add files for a new format.
"""

import contextlib
import dataclasses
import hashlib
import io
import json
import lzma
import stat
import tarfile
import tempfile
from pathlib import Path

import trio

from engine.context import Context
from engine.pool.lifecycle import format_pool, open_pool
from engine.runtime import Runtime
from engine.settings import Settings
from engine.storage.device import FileDevice
from engine.storage.geometry import LABEL_BYTES, Geometry
from engine.storage.label import CODECS
from tests.golden.manifest import BLOCK, FILES, POOLS, describe

KIB = 1024
GEOMETRY = Geometry(64 * KIB, 64 * KIB, 512 * KIB, 256 * KIB, region_entries=256, spare_slots=8)
SLOTS = 96


def text(first, count):
    return b"".join((b"block %9d\n" % number) * (BLOCK // 16) for number in range(first, first + count))


class Author:
    """Does each operation to the pool and to a plain model, from which the manifest comes."""

    def __init__(self, pool):
        self.pool = pool
        self.sizes, self.blocks, self.snapshots = {}, {}, set()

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

    async def create(self, path, mode=stat.S_IFREG | 0o644, content=b""):
        inode = await self.pool.namespace.create(*self.place(path), mode, 0, 0, content)
        self.pool.namespace.release(inode.id)
        if stat.S_ISREG(mode):
            self.sizes[path], self.blocks[path] = 0, {}

    async def write(self, path, offset, data):
        await self.pool.writer.write(self.inode(path), offset, data)
        self._model_write(path, offset, data)

    async def discard(self, path, offset, length):
        await self.pool.ranges.discard(self.inode(path), offset, length)
        self._model_write(path, offset, bytes(length))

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


async def write_streams(author):
    one, two = author.inode("vms/disk.img@one"), author.inode("vms/disk.img@two")
    for name, snapshot, base in (("full", one, None), ("incremental", two, one)):
        async with await trio.open_file(FILES / f"{name}.stream", "wb") as file:
            await author.pool.sender.send(snapshot, base, file.write)


def context():
    return Context(dataclasses.replace(Settings.for_memory(64 << 20), index_tuples=100), Runtime())


async def build(name, paths):
    golden = POOLS[name]
    for path in paths:
        path.write_bytes(bytes(GEOMETRY.slot_offset(SLOTS) + LABEL_BYTES))
    devices = [FileDevice(str(path)) for path in paths]
    await format_pool(context(), devices, GEOMETRY, golden.parity, CODECS.index(golden.codec), (0, 0))
    async with open_pool(context(), devices) as pool:
        author = Author(pool)
        for fill in (fill_pages, fill_journal, fill_write_log):
            await fill(author)
        if golden.crashed:
            pool.context.health.stop("the generator stages a crash")
        elif golden.members == 1:
            await write_streams(author)
    return author.manifest()


def pack(paths):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for path in paths:
            entry = tarfile.TarInfo(path.name)
            entry.size = path.stat().st_size
            tar.addfile(entry, io.BytesIO(path.read_bytes()))
    return lzma.compress(archive.getvalue())


def main():
    FILES.mkdir(exist_ok=True)
    for name, golden in POOLS.items():
        # Labels record the members' paths, so those are relative.
        with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
            paths = [Path(f"member{number}") for number in range(golden.members)]
            manifest = trio.run(build, name, paths)
            (FILES / f"{name}.tar.xz").write_bytes(pack(paths))
    (FILES / "manifest.json").write_text(json.dumps(manifest, indent=2) + "\n")


if __name__ == "__main__":
    main()
