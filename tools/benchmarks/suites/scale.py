"""Memory, metadata and speed of a pool that outgrows its first size and a small memory budget."""

import os
import sys
import time
from collections.abc import Generator, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from tools.benchmarks import fio, host
from tools.benchmarks.figures import Figure, Target
from tools.benchmarks.lsfs_store import LSFS, Lsfs
from tools.benchmarks.options import Options
from tools.benchmarks.processes import run, timed
from tools.benchmarks.store import SERVER_LIFETIME_SECONDS
from tools.benchmarks.transfers import numbered_block, write_numbered_blocks
from tools.benchmarks.units import BLOCK_BYTES, GIB, KIB, MIB, TIB, format_size
from tools.benchmarks.usage import MemoryWatch

_MEMORY_BYTES = 128 * MIB
_ALLOWANCE_BYTES = 128 * MIB
# The smallest pool that can be made.
_FIRST_BYTES = 256 * MIB
_REWRITE_BYTES = 2 * GIB
_BEFORE_CRASH_BYTES = 256 * MIB
_SCATTERED_BLOCKS, _SCATTERED_SECONDS = 16384, 5
# Slower than this, the daemon is taken to hang.
_MIN_BYTES_PER_SECOND = 10 * MIB

# A page has 512 cells, so no transaction reaches this threshold.
_WITHOUT_BULK_UPDATES = """
import engine.metadata.page_store, lsfs.cli
engine.metadata.page_store.BULK_CELLS = 513
lsfs.cli.main()
"""
# `getrusage` would give the peak of this process instead, if that is higher, since it lasts through an exec.
_WITH_PEAK_MEMORY = """
import atexit, lsfs.cli
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
lsfs.cli.main()
"""


def measure(options: Options, scratch: Path) -> Iterator[Figure]:
    seconds, sizes = [], options.scale_sizes
    for size_bytes in sizes:
        seconds.append((yield from _large_pool(scratch, size_bytes)))
    if len(sizes) > 1:
        mounting, checking = (large / small for large, small in zip(seconds[-1], seconds[0], strict=True))
        yield Figure("Mount after kill -9, largest pool to smallest", "x", mounting)
        yield Figure(
            "Check, largest pool to smallest", "x", checking, Target("<=", 1.2 * sizes[-1] / sizes[0])
        )
    lun_bytes = options.size_bytes or GIB
    yield from _amplification(scratch, lun_bytes)
    yield from _bulk_updates(scratch, lun_bytes)


def _large_pool(scratch: Path, size_bytes: int) -> Generator[Figure, None, tuple[float, float]]:
    """Returns the seconds that the mount after a crash took, and those of a check."""
    size = format_size(size_bytes)
    lifetime_seconds = SERVER_LIFETIME_SECONDS + size_bytes / _MIN_BYTES_PER_SECOND
    limit = Target("<=", (_MEMORY_BYTES + _ALLOWANCE_BYTES) / MIB)
    with (
        Lsfs(
            scratch, size_bytes=_FIRST_BYTES, memory_bytes=_MEMORY_BYTES, lifetime_seconds=lifetime_seconds
        ) as store,
        MemoryWatch(lambda: store.pid) as memory,
    ):
        store.grow(max(size_bytes, GIB))
        speeds = []
        for speed in _write_in_tenths(store.create_lun("lun", size_bytes), size_bytes):
            speeds.append(speed)
            yield Figure(f"{size}: write, tenth {len(speeds)}", "MiB/s", speed)
        yield Figure(f"{size}: last tenth to the first", "x", speeds[-1] / speeds[0], Target(">=", 0.7))
        yield Figure(f"{size}: peak memory while writing, PSS", "MiB", memory.peak_bytes / MIB, limit)

        yield Figure(f"{size}: gc", "s", timed(store.gc))
        status = store.status()
        yield Figure(
            f"{size}: unique data, to the size that the pool was made with",
            "x",
            status["unique_bytes"] / _FIRST_BYTES,
            Target(">=", size_bytes / _FIRST_BYTES),
        )
        metadata_share = status["metadata_bytes"] / status["unique_bytes"]
        index_share = status["index_memory_bytes"] / status["unique_bytes"]
        yield Figure(f"{size}: metadata and index", "% of unique data", 100 * metadata_share, Target("<=", 2))
        yield Figure(f"{size}: index memory", "GiB per TiB", index_share * TIB / GIB, Target("<=", 0.4))

        store.remount_cold()
        found_share = _duplicates_found(store, min(size_bytes, _REWRITE_BYTES))
        yield Figure(f"{size}: oldest duplicates found", "%", 100 * found_share, Target(">=", 99))

        _work_all_over(store.mountpoint / "lun")

        # The logs are empty after a gc, and recovery would have nothing to do.
        write_numbered_blocks(
            store.create_lun("recent", _BEFORE_CRASH_BYTES), 0, _BEFORE_CRASH_BYTES, series=2
        )
        store.crash()
        mount_seconds = timed(store.mount)
        yield Figure(f"{size}: mount after kill -9", "s", mount_seconds, Target("<", 2))
        store.unmount()
        yield Figure(f"{size}: peak memory, PSS", "MiB", memory.peak_bytes / MIB, limit)
        check_seconds, check_bytes = _check(store)
        yield Figure(f"{size}: check", "s", check_seconds)
        yield Figure(f"{size}: check, peak resident memory", "MiB", check_bytes / MIB, limit)
    return mount_seconds, check_seconds


def _check(store: Lsfs) -> tuple[float, int]:
    """Returns the seconds and the memory that `lsfs check` takes, with nothing in the host's cache."""
    host.evict(store.backing_files())
    started = time.perf_counter()
    output = run(sys.executable, "-c", _WITH_PEAK_MEMORY, "check", store.pool, "--memory", _MEMORY_BYTES)
    return time.perf_counter() - started, int(output.split()[-1]) * KIB


def _write_in_tenths(lun: Path, size_bytes: int) -> Iterator[float]:
    edges = [size_bytes // MIB * tenth // 10 * MIB for tenth in range(11)]
    host.warm_memory(GIB)
    for start, end in pairwise(edges):
        yield (end - start) / MIB / timed(write_numbered_blocks, lun, start, end)


def _duplicates_found(store: Lsfs, size_bytes: int) -> float:
    with store.counting() as growth:
        write_numbered_blocks(store.create_lun("again", size_bytes), 0, size_bytes)
        store.gc()
    return growth["dedup_hits"] / (size_bytes // BLOCK_BYTES)


def _work_all_over(lun: Path) -> None:
    """Fills every cache, and makes batches in which each block needs pages of its own. Those take the most memory."""
    block_count = lun.stat().st_size // BLOCK_BYTES
    fio.random_reads([lun], 16, _SCATTERED_SECONDS, True)
    pairs = np.random.default_rng(0).integers(block_count, size=(_SCATTERED_BLOCKS, 2))
    with lun.open("r+b", buffering=0) as file:
        for source, target in pairs.tolist():
            os.pwrite(file.fileno(), numbered_block(source), target * BLOCK_BYTES)
        os.fsync(file.fileno())
    fio.random_writes(lun, 16, _SCATTERED_SECONDS, True, fio.HALF_COMPRESSIBLE)


def _amplification(scratch: Path, lun_bytes: int) -> Iterator[Figure]:
    with Lsfs(scratch, memory_bytes=_MEMORY_BYTES) as store:
        lun = store.create_lun("lun", lun_bytes)
        # Each count includes a gc, so that writes which were only put off are paid for.
        with store.counting() as sequential:
            fio.fill(lun)
            store.gc()
        with store.counting() as scattered:
            fio.overwrite_every_block(lun)
            store.gc()
    yield Figure(
        "Device bytes per client byte, sequential and incompressible",
        "",
        sequential["device_bytes_written"] / lun_bytes,
        Target("<=", 1.15),
    )
    yield Figure(
        "Metadata bytes per client byte, random 4 KiB overwrites",
        "",
        scattered["metadata_bytes_written"] / lun_bytes,
        Target("<=", 0.10),
    )
    yield Figure("Tree page without encoding", "bytes", BLOCK_BYTES)
    for kind, growth in (("sequential writes", sequential), ("random overwrites", scattered)):
        page_bytes = growth["tree_page_bytes_written"] / max(1, growth["tree_pages_written"])
        yield Figure(f"Tree page encoded, {kind}", "bytes", page_bytes)


def _bulk_updates(scratch: Path, lun_bytes: int) -> Iterator[Figure]:
    for state, command in (("on", LSFS), ("off", (sys.executable, "-c", _WITHOUT_BULK_UPDATES))):
        with (
            Lsfs(scratch, memory_bytes=_MEMORY_BYTES, daemon_command=command) as store,
            store.counting() as growth,
        ):
            write_numbered_blocks(store.create_lun("lun", lun_bytes), 0, lun_bytes)
            store.gc()
        share = growth["metadata_bytes_written"] / lun_bytes
        yield Figure(f"Bulk updates {state}: metadata bytes per client byte, sequential", "", share)
        yield Figure(f"Bulk updates {state}: pages written whole", "", growth["bulk_updates"])
