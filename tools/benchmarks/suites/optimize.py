"""What `lsfs optimize` gains in duplicates, space and order, and what it costs a guest that works meanwhile."""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from tools.benchmarks import fio, host
from tools.benchmarks.corpus import IMAGE_BYTES, Corpus
from tools.benchmarks.figures import Figure, Target
from tools.benchmarks.guest_latency import RUN_COUNT, GuestLatency
from tools.benchmarks.lsfs_store import Lsfs
from tools.benchmarks.options import Options
from tools.benchmarks.peers import Btrfs
from tools.benchmarks.processes import BenchmarkError, run, timed
from tools.benchmarks.store import Store
from tools.benchmarks.transfers import (
    cold_read_mib_per_second,
    copy_seconds,
    numbered_block,
    write_numbered_blocks,
)
from tools.benchmarks.units import BLOCK_BYTES, GIB, MIB, format_size
from tools.benchmarks.usage import MemoryWatch

_SCATTERED_BYTES, _SMALL_MEMORY_BYTES = 128 * MIB, 64 * MIB
# Where an image is full of files.
_FILES = ("--offset=32M", "--size=448M")
# Each measurement is repeated, since the two sides of a comparison cannot take turns.
_REPEATS = 3


def measure(options: Options, scratch: Path) -> Iterator[Figure]:
    images, seconds = Corpus(scratch).images, options.seconds or 2
    with Btrfs(scratch) as btrfs:
        _import(btrfs, images)
        btrfs_bytes = btrfs.used_bytes()
    with Lsfs(scratch, optimizes=False) as plain, Lsfs(scratch, optimizes=False) as store:
        plain_luns, luns = _import(plain, images), _import(store, images)
        yield from _beside_guest(store, luns, seconds)
        yield Figure("Images, space before", "MiB", plain.used_bytes() / MIB)
        yield Figure("Images, space after", "MiB", store.used_bytes() / MIB)
        yield Figure(
            "Images, space after, to btrfs", "x", store.used_bytes() / btrfs_bytes, Target("<=", 0.5)
        )
        ratios = [
            _small_reads(store, luns, seconds) / _small_reads(plain, plain_luns, seconds)
            for _ in range(_REPEATS)
        ]
        yield Figure("Images, 4 KiB read after, to before", "x", float(np.median(ratios)), Target(">=", 1))
        for image, lun in zip(images, luns, strict=True):
            run("cmp", image, lun)
    yield from _order(scratch, images[0])


def _import(store: Store, images: list[Path]) -> list[Path]:
    luns = [store.create_lun(image.name, IMAGE_BYTES) for image in images]
    for image, lun in zip(images, luns, strict=True):
        copy_seconds(image, lun, IMAGE_BYTES)
    return luns


def _small_reads(store: Store, luns: list[Path], seconds: int) -> float:
    """The remount empties the block cache, so that reads have to unpack."""
    store.remount_cold()
    host.preload(store.backing_files())
    return fio.random_reads(luns, 1, seconds, True, *_FILES).iops


def _beside_guest(store: Lsfs, luns: list[Path], seconds: int) -> Iterator[Figure]:
    """Optimizes the pool, at first beside a guest."""
    latency = GuestLatency(store, luns, seconds, *_FILES)
    with ThreadPoolExecutor(1) as thread:
        optimizing = thread.submit(timed, store.optimize)
        while not optimizing.done() and (store.status()["optimizing"] or {}).get("stage") != "rewriting":
            time.sleep(0.1)
        runs = [latency.run() for _ in range(RUN_COUNT)]
        if optimizing.done():
            raise BenchmarkError("the pool was optimized before the guests had finished")
    yield from latency.compare(runs, "while optimizing", Target("<=", 2))
    guest_seconds = seconds * sum(map(len, runs))
    yield Figure("Images, optimize, less the guests' time", "s", optimizing.result() - guest_seconds)
    latency.own_lun.unlink()


def _order(scratch: Path, image: Path) -> Iterator[Figure]:
    with Lsfs(scratch, optimizes=False) as fresh, Lsfs(scratch, optimizes=False) as store:
        in_order, lun = _import(fresh, [image]), store.create_lun("lun", IMAGE_BYTES)
        with image.open("rb", buffering=0) as source, lun.open("r+b", buffering=0) as target:
            # Syncing often keeps the kernel's write-back from sorting the blocks.
            for some in np.array_split(np.random.default_rng(0).permutation(IMAGE_BYTES // BLOCK_BYTES), 256):
                for offset in (some * BLOCK_BYTES).tolist():
                    os.pwrite(target.fileno(), os.pread(source.fileno(), BLOCK_BYTES, offset), offset)
                os.fsync(target.fileno())
        for title, step, goal in (("gc", store.gc, None), ("optimize", store.optimize, Target(">=", 0.8))):
            step()
            ratios = [
                cold_read_mib_per_second(store, [lun]) / cold_read_mib_per_second(fresh, in_order)
                for _ in range(_REPEATS)
            ]
            yield Figure(
                f"Written at random, cold read after {title}, to fresh", "x", float(np.median(ratios)), goal
            )
        run("cmp", image, lun)


def measure_duplicates(options: Options, scratch: Path) -> Iterator[Figure]:
    """Copies scattered blocks of a pool whose index is far larger than its memory."""
    size_bytes = options.size_bytes or 64 * GIB
    with Lsfs(scratch, memory_bytes=_SMALL_MEMORY_BYTES, optimizes=False) as store:
        write_numbered_blocks(store.create_lun("lun", size_bytes), 0, size_bytes)
        numbers = np.random.default_rng(0).choice(
            size_bytes // BLOCK_BYTES, _SCATTERED_BYTES // BLOCK_BYTES, False
        )
        content, copies = b"".join(map(numbered_block, numbers.tolist())), store.create_lun("copies", 0)
        copies.write_bytes(content)
        store.gc()
        missed_bytes = store.status()["unique_bytes"] - size_bytes
        yield Figure(
            f"{format_size(size_bytes)}: scattered duplicates missed on writing",
            "%",
            100 * missed_bytes / len(content),
        )
        with MemoryWatch(lambda: store.pid) as memory:
            yield Figure("Optimize", "s", timed(store.optimize))
        left_bytes = store.status()["unique_bytes"] - size_bytes
        yield Figure(
            "Scattered duplicates left after it", "%", 100 * left_bytes / len(content), Target("<", 1)
        )
        yield Figure("Peak memory meanwhile, PSS", "MiB", memory.peak_bytes / MIB, Target("<=", 64 + 128))
        store.remount_cold()
        if copies.read_bytes() != content:
            raise BenchmarkError("the copies have changed")
