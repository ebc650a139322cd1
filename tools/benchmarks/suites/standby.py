"""What a standby costs in speed and memory, and how long clients wait when it takes over."""

import itertools
import mmap
import os
import random
import signal
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from tools.benchmarks import fio, guest_load, host
from tools.benchmarks.background import repeating
from tools.benchmarks.corpus import IMAGE_BYTES, corpus_in
from tools.benchmarks.figures import Figure, Target
from tools.benchmarks.lsfs_store import Lsfs
from tools.benchmarks.options import Options
from tools.benchmarks.processes import run, wait_until
from tools.benchmarks.transfers import copy_seconds
from tools.benchmarks.units import BLOCK_BYTES, KIB, MIB
from tools.benchmarks.usage import MemoryWatch, pss_bytes

_KILLS = 12
_KEPT = Target(">=", 0.85)
# The size, the depth, and the writes between two syncs.
_SMALL_WRITES = {
    "4 KiB write, depth 1": (4 * KIB, 1, 0),
    "4 KiB write, depth 16": (4 * KIB, 16, 0),
    "4 KiB write + fdatasync": (4 * KIB, 1, 1),
    "512-byte write, depth 4": (512, 4, 0),
}


def measure(options: Options, scratch: Path) -> Iterator[Figure]:
    images = corpus_in(scratch).images
    for image in images:
        run("dd", f"if={image}", f"of={os.devnull}", "bs=1M")
    with Lsfs(scratch) as plain, Lsfs(scratch, standby=True) as paired:
        added_bytes = pss_bytes(paired.pid) - pss_bytes(plain.pid)
        yield Figure("Memory added to a fresh mount, PSS", "MiB", added_bytes / MIB)
        with MemoryWatch(lambda: plain.pid) as without, MemoryWatch(lambda: paired.pid) as beside:
            yield from _speeds(plain, paired, images, options.seconds or 3)
        yield Figure("Memory added at the peak, PSS", "MiB", (beside.peak_bytes - without.peak_bytes) / MIB)
        yield from _pauses(paired, images)


def _speeds(plain: Lsfs, paired: Lsfs, images: list[Path], seconds: int) -> Iterator[Figure]:
    def ratio(speed: Callable[[Lsfs], float]) -> float:
        """Measures in a random order, each while the other pool is at rest."""
        speeds = {}
        for store in random.sample([plain, paired], 2):
            speeds[store] = speed(store)
            store.gc()
        return speeds[paired] / speeds[plain]

    def import_speed(store: Lsfs) -> float:
        host.warm_memory(2 * len(images) * IMAGE_BYTES)
        return 1 / sum(
            copy_seconds(each, store.create_lun(each.name, IMAGE_BYTES), IMAGE_BYTES) for each in images
        )

    def iops(size_bytes: int, depth: int, writes_per_sync: int, store: Lsfs) -> float:
        luns, more = [store.mountpoint / image.name for image in images], f"--fdatasync={writes_per_sync}"
        return guest_load.iops([luns], "randwrite", size_bytes, depth, more, *fio.timing_options(seconds))

    yield Figure("Images, write, to no standby", "x", ratio(import_speed), _KEPT)
    for title, shape in _SMALL_WRITES.items():
        yield Figure(f"{title}, to no standby", "x", ratio(partial(iops, *shape)), _KEPT)


def _pauses(store: Lsfs, images: list[Path]) -> Iterator[Figure]:
    """Kills the serving process beside a flood of writes that are never synced, which leaves the most to replay."""
    pauses: list[float] = []
    for _ in range(_KILLS):
        wait_until(lambda: store.status()["standby_pid"], "a standby")
        pid = store.status()["pid"]
        with _flooding(store.mountpoint / images[0].name, images[1]), _timing_writes(store, pauses):
            time.sleep(random.uniform(0.5, 1))
            os.kill(pid, signal.SIGKILL)
            time.sleep(0.1)
    yield Figure("Pause at a kill, median", "s", statistics.median(pauses), Target("<", 1))
    yield Figure("Pause at a kill, longest", "s", max(pauses), Target("<", 2))
    with _timing_writes(store, pauses):
        store.restart()
    yield Figure("Pause at a restart, beside one writer", "s", pauses[-1])


@contextmanager
def _flooding(lun: Path, source: Path) -> Iterator[None]:
    """Writes an image's files at a random shift, so that none of the blocks is in the pool already."""
    shift, offsets = random.randrange(1, BLOCK_BYTES), itertools.cycle(range(32 * MIB, 480 * MIB, MIB))
    with guest_load.opened([lun]) as (descriptor,), source.open("rb") as image, mmap.mmap(-1, MIB) as buffer:

        def copy() -> None:
            os.preadv(image.fileno(), [buffer], (offset := next(offsets)) + shift)
            os.pwrite(descriptor, buffer, offset)

        with repeating(copy):
            yield


@contextmanager
def _timing_writes(store: Lsfs, longest: list[float]) -> Iterator[None]:
    """Appends the time of the slowest 4 KiB write that began during the block."""
    seconds, lun = [], store.mountpoint / "timed"
    lun.touch()
    with guest_load.opened([lun]) as (descriptor,), mmap.mmap(-1, BLOCK_BYTES) as block:

        def write() -> None:
            started = time.perf_counter()
            os.pwrite(descriptor, block, 0)
            seconds.append(time.perf_counter() - started)
            time.sleep(0.001)

        with repeating(write):
            yield
    longest.append(max(seconds))
