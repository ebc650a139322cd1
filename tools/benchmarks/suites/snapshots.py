"""Operations that should touch only the map, and what many snapshots cost everything else."""

import os
import statistics
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from tools.benchmarks import fio, host, transfers
from tools.benchmarks.figures import Figure, Target
from tools.benchmarks.lsfs_store import LSFS, Lsfs
from tools.benchmarks.options import Options
from tools.benchmarks.processes import COMMAND_SECONDS, Argument, BenchmarkError, run, timed, wait_until
from tools.benchmarks.units import BLOCK_BYTES, GIB, KIB, MIB, format_size

_SMALL_BYTES = 4 * MIB
_COPY_BYTES = 8 * GIB
_CLONE_REPEATS = 9
_READ_REPEATS = 3
_BLOCKS_BETWEEN_KEPT = 64
_BLOCKS_BETWEEN_DELETED = 1024
_IDLE_SECONDS = 5


def measure(options: Options, scratch: Path) -> Iterator[Figure]:
    large_bytes = max(options.scale_sizes)
    with Lsfs(scratch) as store:
        small, large = store.create_lun("small", _SMALL_BYTES), store.create_lun("large", large_bytes)
        transfers.write_numbered_blocks(small, 0, _SMALL_BYTES, series=1)
        transfers.write_numbered_blocks(large, 0, large_bytes, series=2)
        store.gc()
        yield from _cloning(store, "Snapshot", store.snapshot, small, large)
        yield from _cloning(store, "Clone", _clone, small, large)
        yield from _copying(store, large, min(large_bytes, _COPY_BYTES))
    lun_bytes = options.size_bytes or GIB
    yield from _reading(scratch, lun_bytes, options.snapshot_count)
    yield from _deleting(scratch, lun_bytes, max(1, options.snapshot_count // 5))
    yield from _sending(scratch, lun_bytes)


def _clone(lun: Path, name: str) -> None:
    run(*LSFS, "clone", lun, lun.with_name(f"{lun.name}-{name}"))


def _cloning(
    store: Lsfs, verb: str, operation: Callable[[Path, str], object], small: Path, large: Path
) -> Iterator[Figure]:
    costs: dict[Path, list[dict[str, int]]] = {small: [], large: []}
    for index in range(_CLONE_REPEATS):
        for lun, growths in costs.items():
            with store.counting() as growth:
                operation(lun, str(index))
            growths.append(growth)

    def median(lun: Path, counter: str) -> float:
        return statistics.median(growth[counter] for growth in costs[lun])

    small_time, large_time = median(small, "clone_microseconds"), median(large, "clone_microseconds")
    title = f"{verb} of {format_size(large.stat().st_size)}"
    yield Figure(f"{title}, inside the daemon", "µs", large_time)
    yield Figure(
        f"{title}, to one of {format_size(_SMALL_BYTES)}", "x", large_time / small_time, Target("<=", 2)
    )
    yield Figure(f"{title}, written", "KiB", median(large, "device_bytes_written") / KIB, Target("<", 64))


def _copying(store: Lsfs, source: Path, size_bytes: int) -> Iterator[Figure]:
    store.gc()
    host.evict([source])
    with store.counting() as growth:
        shared_seconds = timed(_copy_file_range, source, store.create_lun("shared", 0), size_bytes)
    dd_seconds = transfers.copy_seconds(source, store.create_lun("copied", 0), size_bytes)
    title = f"copy_file_range of {format_size(size_bytes)}"
    moved_bytes = growth["data_bytes_read"] + growth["data_bytes_written"]
    yield Figure(title, "ms", 1000 * shared_seconds)
    yield Figure(f"{title}, user data read or written", "bytes", moved_bytes, Target("<=", 0))
    yield Figure(f"{title}, speed to dd", "x", dd_seconds / shared_seconds, Target(">=", 10))


def _copy_file_range(source: Path, target: Path, size_bytes: int) -> None:
    with source.open("rb", buffering=0) as reader, target.open("r+b", buffering=0) as writer:
        while size_bytes:
            copied_bytes = os.copy_file_range(reader.fileno(), writer.fileno(), size_bytes)
            if not copied_bytes:
                raise BenchmarkError(f"copy_file_range stopped {size_bytes} bytes early")
            size_bytes -= copied_bytes
        os.fsync(writer.fileno())


def _filled_lun(store: Lsfs, size_bytes: int) -> Path:
    lun = store.create_lun("lun", size_bytes)
    fio.fill(lun, fio.HALF_COMPRESSIBLE)
    return lun


def _reading(scratch: Path, lun_bytes: int, snapshot_count: int) -> Iterator[Figure]:
    # The optimizer would put the first pool in order while that waits for the second.
    with Lsfs(scratch, optimizes=False) as plain, Lsfs(scratch, optimizes=False) as snapshotted:
        luns = {store: _filled_lun(store, lun_bytes) for store in (plain, snapshotted)}
        for store, lun in luns.items():
            generator = np.random.default_rng(0)
            for index in range(snapshot_count):
                transfers.scatter_blocks(lun, _BLOCKS_BETWEEN_KEPT, generator)
                if store is snapshotted:
                    store.snapshot(lun, str(index))
            store.gc()
        title = f"Cold read after {snapshot_count:,} snapshots"
        yield from _compare_reads(title, luns)
        for store in luns:
            store.optimize()
        yield from _compare_reads(f"{title} and optimize", luns)


def _compare_reads(title: str, luns: dict[Lsfs, Path]) -> Iterator[Figure]:
    pairs = [
        [transfers.cold_read_mib_per_second(store, [lun]) for store, lun in luns.items()]
        for _ in range(_READ_REPEATS)
    ]
    ratio = statistics.median(with_snapshots / without for without, with_snapshots in pairs)
    yield Figure(title, "MiB/s", statistics.median(with_snapshots for _, with_snapshots in pairs))
    yield Figure(f"{title}, to the same writes with none", "x", ratio, Target(">=", 0.9))


def _deleting(scratch: Path, lun_bytes: int, snapshot_count: int) -> Iterator[Figure]:
    generator = np.random.default_rng(0)
    with Lsfs(scratch) as store:
        lun = _filled_lun(store, lun_bytes)
        snapshots = []
        for index in range(snapshot_count):
            snapshots.append(store.snapshot(lun, str(index)))
            transfers.scatter_blocks(lun, _BLOCKS_BETWEEN_DELETED, generator)
        store.gc()
        idle = _write_milliseconds_during(lambda: _poll_status(store), lun, generator)
        busy = _write_milliseconds_during(lambda: _delete_and_release(store, snapshots), lun, generator)
    idle_p99, busy_p99 = float(np.percentile(idle, 99)), float(np.percentile(busy, 99))
    title = f"Synchronous writes while {snapshot_count:,} snapshots are deleted"
    yield Figure("Synchronous writes, idle p99", "ms", idle_p99)
    yield Figure(f"{title}, count", "", len(busy))
    yield Figure(f"{title}, slowest", "ms", max(busy))
    yield Figure(f"{title}, p99 to idle", "x", busy_p99 / idle_p99, Target("<=", 3))


def _poll_status(store: Lsfs) -> None:
    """Waiting for the release runs `lsfs status`, which takes a core. The baseline must pay for that too."""
    deadline = time.monotonic() + _IDLE_SECONDS
    while time.monotonic() < deadline:
        store.status()


def _delete_and_release(store: Lsfs, snapshots: Sequence[Path]) -> None:
    for snapshot in snapshots:
        snapshot.unlink()
    wait_until(lambda: not store.status()["release_pending"], "the snapshots' release", COMMAND_SECONDS)


def _write_milliseconds_during(
    work: Callable[[], None], lun: Path, generator: np.random.Generator
) -> list[float]:
    block_count = lun.stat().st_size // BLOCK_BYTES
    done = threading.Event()

    def write() -> list[float]:
        latencies: list[float] = []
        with open(os.open(lun, os.O_WRONLY | os.O_DSYNC), "wb", buffering=0) as file:
            while not (done.is_set() and latencies):
                block = transfers.half_compressible_block(generator)
                offset = int(generator.integers(block_count)) * BLOCK_BYTES
                latencies.append(1000 * timed(os.pwrite, file.fileno(), block, offset))
        return latencies

    with ThreadPoolExecutor(1) as executor:
        writer = executor.submit(write)
        try:
            work()
        finally:
            done.set()
        return writer.result()


def _sending(scratch: Path, lun_bytes: int) -> Iterator[Figure]:
    with Lsfs(scratch) as store:
        lun = _filled_lun(store, lun_bytes)
        base = store.snapshot(lun, "base")
        transfers.scatter_blocks(lun, lun_bytes // BLOCK_BYTES // 100, np.random.default_rng(0))
        changed = store.snapshot(lun, "changed")
        share = _stream_bytes(store, changed, "--base", base) / _stream_bytes(store, changed)
    yield Figure("send --base after a 1% change", "% of a full send", 100 * share, Target("<", 2))


def _stream_bytes(store: Lsfs, *arguments: Argument) -> int:
    stream = store.directory / "stream"
    with stream.open("wb") as file:
        run(*LSFS, "send", *arguments, stdout=file)
    return stream.stat().st_size
