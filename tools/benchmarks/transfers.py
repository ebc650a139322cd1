"""The reads and writes that fio is not used for."""

import mmap
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tools.benchmarks import host
from tools.benchmarks.processes import BenchmarkError, run, timed
from tools.benchmarks.store import Store
from tools.benchmarks.units import BLOCK_BYTES, MIB


def copy_seconds(source: Path, target: Path, size_bytes: int) -> float:
    count = f"count={size_bytes // MIB}"
    return timed(run, "dd", f"if={source}", f"of={target}", "bs=1M", count, "conv=notrunc,fsync")


def ready_to_copy(sources: Sequence[Path], size_bytes: int) -> None:
    """Brings so much of each source into the page cache, and readies memory for their copies."""
    for source in sources:
        # Holes too: the first read of one allocates pages, which only one store would pay for.
        run("dd", f"if={source}", "of=/dev/null", "bs=1M", f"count={size_bytes // MIB}")
    host.warm_memory(2 * len(sources) * size_bytes)


def cold_read_mib_per_second(store: Store, luns: Sequence[Path]) -> float:
    store.remount_cold()
    return read_mib_per_second(luns)


def read_mib_per_second(luns: Sequence[Path], *dd_options: str) -> float:
    host.warm_memory(2 * sum(lun.stat().st_size for lun in luns))
    seconds = sum(timed(run, "dd", f"if={lun}", "of=/dev/null", "bs=1M", *dd_options) for lun in luns)
    return sum(lun.stat().st_size for lun in luns) / MIB / seconds


def write_numbered_blocks(lun: Path, start_bytes: int, end_bytes: int, series: int = 1) -> None:
    """Fills whole MiBs with blocks that hold only their series and their own number, and syncs.

    Each is unique and no repeated pattern, so it costs full metadata, yet it compresses to almost nothing.
    Direct I/O costs the writer a fortieth of what the server spends, and fills no page cache.
    """
    blocks = np.frombuffer(mmap.mmap(-1, MIB), "<u8").reshape(-1, BLOCK_BYTES // 8)
    blocks[:, 0] = series
    blocks[:, 1] = np.arange(len(blocks)) + start_bytes // BLOCK_BYTES
    descriptor = os.open(lun, os.O_WRONLY | os.O_DIRECT)
    try:
        for offset in range(start_bytes, end_bytes, MIB):
            if os.pwrite(descriptor, blocks.data, offset) != MIB:
                raise BenchmarkError(f"a write to {lun} was cut short")
            blocks[:, 1] += len(blocks)
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def numbered_block(number: int, series: int = 1) -> bytes:
    """Returns what `write_numbered_blocks` puts in one block."""
    return np.array([series, number], "<u8").tobytes().ljust(BLOCK_BYTES, b"\0")


def scatter_blocks(lun: Path, block_count: int, generator: np.random.Generator) -> None:
    """Overwrites distinct random blocks with new, half compressible data, and syncs."""
    places = generator.choice(lun.stat().st_size // BLOCK_BYTES, block_count, replace=False)
    with lun.open("r+b", buffering=0) as file:
        for block in places.tolist():
            os.pwrite(file.fileno(), half_compressible_block(generator), block * BLOCK_BYTES)
        os.fsync(file.fileno())


def half_compressible_block(generator: np.random.Generator) -> bytes:
    return generator.bytes(BLOCK_BYTES // 2).ljust(BLOCK_BYTES, b"\0")
