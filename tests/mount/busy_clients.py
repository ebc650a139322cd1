"""Clients that keep a mount busy, each with a plain model of what it must hold. None tolerates an error."""

import contextlib
import mmap
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from random import Random

from tests.mount.files import KIB, MIB, PUNCH_HOLE, fallocate, noise, opened, rename_with_flags, write_synced

_NOREPLACE, _EXCHANGE = 1, 2


class DirectWriter:
    """Writes, discards and reads back with O_DIRECT, and never syncs."""

    def __init__(self, path):
        self._path, self._random, self._model = path, Random(1), bytearray(32 * MIB)
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_DIRECT)
        self._buffer = memoryview(mmap.mmap(-1, MIB))
        os.ftruncate(self._descriptor, len(self._model))

    def _range(self):
        length = self._random.choice((512, 4 * KIB, 4 * KIB, 4 * KIB, 64 * KIB, MIB))
        return self._random.randrange(0, len(self._model) - length, min(length, 4 * KIB)), length

    def step(self):
        offset, length = self._range()
        if self._random.random() < 0.05:
            fallocate(self._descriptor, PUNCH_HOLE, offset, length)
            self._model[offset : offset + length] = bytes(length)
        else:
            self._buffer[:length] = self._model[offset : offset + length] = self._random.randbytes(length)
            assert os.pwrite(self._descriptor, self._buffer[:length], offset) == length
        offset, length = self._range()
        assert os.preadv(self._descriptor, [self._buffer[:length]], offset) == length
        assert self._buffer[:length].tobytes() == self._model[offset : offset + length]

    def finish(self):
        os.close(self._descriptor)

    def verify(self):
        assert self._path.read_bytes() == self._model


class DirectReader:
    """Reads a file that never changes, half of which is a hole. That keeps the reader threads at work."""

    def __init__(self, path):
        self._random, self._content = Random(2), noise(4 * MIB) + bytes(4 * MIB)
        write_synced(path, self._content)
        self._descriptor = os.open(path, os.O_RDONLY | os.O_DIRECT)
        self._buffer = memoryview(mmap.mmap(-1, MIB))

    def step(self):
        length = self._random.choice((4 * KIB, 4 * KIB, 512 * KIB))
        offset = self._random.randrange(0, len(self._content), length)
        assert os.preadv(self._descriptor, [self._buffer[:length]], offset) == length
        assert self._buffer[:length].tobytes() == self._content[offset : offset + length]

    def finish(self):
        os.close(self._descriptor)

    def verify(self):
        pass


class Namer:
    """Creates, renames and deletes, in ways that fail or show if they are done twice."""

    def __init__(self, directory):
        self._directory, self._random, self._model, self._count = directory, Random(3), {}, 0
        directory.mkdir()

    def step(self):
        self._count += 1
        new, model, choice = f"name{self._count}", self._model, self._random.random()
        if len(model) < 2 or (choice < 0.35 and len(model) < 60):
            model[new] = self._create(self._directory / new)
            return
        one, other = self._random.sample(sorted(model), 2)
        if choice < 0.55:
            (os.rmdir if model.pop(one) is None else os.unlink)(self._directory / one)
        elif choice < 0.75:
            rename_with_flags(self._directory / one, self._directory / new, _NOREPLACE)
            model[new] = model.pop(one)
        elif choice < 0.95:
            rename_with_flags(self._directory / one, self._directory / other, _EXCHANGE)
            model[one], model[other] = model[other], model[one]
        else:
            self.verify()

    def _create(self, path):
        kind = self._random.choice(("file", "file", "link", "directory"))
        if kind == "directory":
            return path.mkdir()
        if kind == "link":
            path.symlink_to(path.name)
            return path.name
        with open(path, "xb") as file:
            file.write(content := noise(100, path.name))
        return content

    def finish(self):
        pass

    def verify(self):
        def content(path):
            return os.readlink(path) if path.is_symlink() else None if path.is_dir() else path.read_bytes()

        assert {path.name: content(path) for path in self._directory.iterdir()} == self._model


class Guest:
    """Writes files in a loop-mounted ext4, and syncs some."""

    def __init__(self, site, image):
        self._site, self._image, self._random, self._model = site, image, Random(4), {}
        site.shell(f"mkdir guest && truncate -s 256M {image} && mkfs.ext4 -q {image}")
        site.run("mount", "-o", "loop,discard,errors=remount-ro", image, "guest")

    def step(self):
        name, content = (
            f"file{self._random.randrange(100)}",
            self._random.randbytes(self._random.randrange(MIB)),
        )
        with opened(self._site / "guest" / name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as descriptor:
            assert os.write(descriptor, content) == len(content)
            if self._random.random() < 0.2:
                os.fsync(descriptor)
        self._model[name] = content

    def finish(self):
        self._site.shell("sync -f guest && umount guest")

    def verify(self):
        self._site.run("e2fsck", "-fn", self._image)
        with self._site.guest(self._image, "loop,ro") as point:
            assert [
                name for name, content in self._model.items() if (point / name).read_bytes() != content
            ] == []


@contextlib.contextmanager
def working(*clients):
    """Runs each client on a thread during the block. Yields a function that raises if one has failed."""
    ended = threading.Event()

    def work(client):
        while not ended.is_set():
            client.step()
        client.finish()

    executor = ThreadPoolExecutor(len(clients))
    futures = [executor.submit(work, client) for client in clients]
    try:
        yield lambda: [future.result() for future in futures if future.done()]
    finally:
        ended.set()
        executor.shutdown(wait=False)
    for future in futures:
        future.result(120)
