"""Mount time, memory and the pauses of background work in pools whose metadata is generated, up to 100 TiB."""

import contextlib
import gc
import statistics
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import trio

from engine.arrays import slices
from engine.context import Context
from engine.encoding.cell_words import PAGE_CELLS
from engine.maintenance.collection_policy import Effort
from engine.pool.directory import open_members
from engine.pool.lifecycle import open_pool
from engine.pool.parts import Pool
from engine.pool.recovery import Mode
from engine.pool.status import status
from engine.runtime import Runtime
from engine.settings import Settings
from tools.benchmarks import host
from tools.benchmarks.figures import Figure, Target
from tools.benchmarks.generated.blocks import generate_blocks
from tools.benchmarks.generated.segments import generate_segments
from tools.benchmarks.lsfs_store import Lsfs
from tools.benchmarks.options import Options
from tools.benchmarks.processes import BenchmarkError, timed
from tools.benchmarks.transfers import numbered_block, write_numbered_blocks
from tools.benchmarks.units import BLOCK_BYTES, GIB, KIB, MIB, TIB, format_size
from tools.benchmarks.usage import MemoryWatch, pss_bytes

_SIZES_TIB = (1, 10, 100)
# A pool of the least size is grown to this one.
_FIRST_BYTES, _GROWN_TIB = 256 * MIB, 4
_MEMORY_BYTES, _ALLOWANCE_BYTES = 128 * MIB, 128 * MIB
# With fewer, a member of the largest pool would be more than ext4 lets a file be.
_DATA_MEMBERS, _FULLNESS = 8, 0.88
_WRITTEN_BYTES, _CRASHES = 512 * MIB, 3
# So many random overwrites are imitated, each of which frees a block in a segment and a range of its own.
_OVERWRITES, _OVERWRITES_PER_STEP = 20_000, 64


def measure(options: Options, scratch: Path) -> Iterator[Figure]:
    runs = []
    for size_tib in _SIZES_TIB:
        runs.append(figures := list(_measure_one(scratch, size_tib, _DATA_MEMBERS)))
        yield from (replace(figure, title=f"{size_tib} TiB: {figure.title}") for figure in figures)
    for small, large in zip(runs[0], runs[-1], strict=True):
        yield Figure(f"{small.title}, largest pool to smallest", "x", large.value / small.value)
    for figure in list(_measure_one(scratch, _GROWN_TIB, 1, _FIRST_BYTES)):
        yield replace(figure, title=f"{_GROWN_TIB} TiB, made at {format_size(_FIRST_BYTES)}: {figure.title}")


def _measure_one(scratch: Path, size_tib: int, data_members: int, first_bytes: int = 0) -> Iterator[Figure]:
    """The pool has parity, since without it the generated segments would need second copies."""
    member_bytes = int(size_tib * TIB / data_members / _FULLNESS) // GIB * GIB
    with Lsfs(
        scratch,
        size_bytes=first_bytes or member_bytes,
        member_count=data_members + 1,
        parity=1,
        memory_bytes=_MEMORY_BYTES,
    ) as store:
        if first_bytes:
            store.grow(member_bytes)
        store.unmount()
        block_count = size_tib * TIB // BLOCK_BYTES
        slots = trio.run(_generate, store.pool, block_count)
        yield from _on_a_mount(store)
        host.evict(store.backing_files())
        yield from trio.run(_background_rounds, store.pool, slots, block_count)


@contextlib.asynccontextmanager
async def _opened(directory: Path, mode: Mode) -> AsyncIterator[Pool]:
    devices, _ = await open_members(directory, read_only=False)
    async with open_pool(
        Context(Settings.for_memory(_MEMORY_BYTES), Runtime(), False), devices, mode
    ) as pool:
        yield pool


async def _generate(directory: Path, block_count: int) -> range:
    async with _opened(directory, Mode.NORMAL) as pool:
        await generate_blocks(pool, block_count)
    async with _opened(directory, Mode.REPAIR) as pool:
        return await generate_segments(pool, block_count)


def _on_a_mount(store: Lsfs) -> Iterator[Figure]:
    host.evict(store.backing_files())
    store.mount()
    yield Figure("memory after mounting, PSS", "MiB", pss_bytes(store.pid) / MIB)
    seconds = []
    with MemoryWatch(lambda: store.pid) as memory:
        for series in range(1, _CRASHES + 1):
            write_numbered_blocks(
                lun := store.create_lun(f"lun{series}", _WRITTEN_BYTES), 0, _WRITTEN_BYTES, series
            )
            store.crash()
            host.evict(store.backing_files())
            seconds.append(timed(store.mount))
            with lun.open("rb") as file:
                file.seek(_WRITTEN_BYTES - BLOCK_BYTES)
                if file.read() != numbered_block(_WRITTEN_BYTES // BLOCK_BYTES - 1, series):
                    raise BenchmarkError("what was written does not read back")
            lun.unlink()
        store.unmount()
    limit = Target("<=", (_MEMORY_BYTES + _ALLOWANCE_BYTES) / MIB)
    yield Figure("peak memory while writing and deleting, PSS", "MiB", memory.peak_bytes / MIB, limit)
    yield Figure("mount after kill -9, cold", "s", statistics.median(seconds), Target("<", 2))


class _Steps(trio.abc.Instrument):
    """Finds the most CPU time that a task has used without letting a request in."""

    longest_seconds = _began = 0.0

    def before_task_step(self, task: trio.lowlevel.Task) -> None:
        self._began = time.thread_time()

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        if self._began:
            self.longest_seconds = max(self.longest_seconds, time.thread_time() - self._began)


async def _background_rounds(directory: Path, slots: range, block_count: int) -> list[Figure]:
    async with _opened(directory, Mode.NORMAL) as pool:
        destager, figures = pool.metadata.destager, []
        # The daemon does the same once it has opened its pool.
        gc.freeze()

        async def report() -> None:
            status(pool)

        rounds: dict[str, Callable[[], Awaitable[object]]] = {
            "status": report,
            "scattered frees": partial(_free_at_random, pool, slots, block_count),
            "release": pool.releaser.release,
            "destage": destager.destage,
            "collection": partial(pool.collector.round, Effort.IDLE),
            "index upkeep": pool.index.tidy,
        }
        for name, work in rounds.items():
            await trio.lowlevel.checkpoint()
            trio.lowlevel.add_instrument(steps := _Steps())
            await trio.lowlevel.checkpoint()
            await work()
            await trio.lowlevel.checkpoint()
            trio.lowlevel.remove_instrument(steps)
            figures.append(Figure(f"longest pause in {name}", "ms", 1000 * steps.longest_seconds))
        await destager.destage()
        figures.append(Figure("boot side", "KiB", len(pool.storage.checkpoints.boot.newest()[1]) / KIB))
        if (health := status(pool)["health"]) != "ok":
            raise BenchmarkError(f"the generated pool is {health}")
    return figures


async def _free_at_random(pool: Pool, slots: range, block_count: int) -> None:
    """Changes the descriptors and the summaries of counts as random overwrites all over the pool would."""
    generator, metadata = np.random.default_rng(1), pool.metadata
    for segments in slices(generator.integers(slots.start, slots.stop, _OVERWRITES), _OVERWRITES_PER_STEP):
        ranges = np.unique(generator.integers(0, block_count // PAGE_CELLS, len(segments)))
        await trio.lowlevel.checkpoint()
        await metadata.destager.room()
        with metadata.store.transaction():
            metadata.segments.descriptors.add_live_many(segments, np.full(len(segments), -BLOCK_BYTES))
            pool.blocks.counts.summaries.suspect(ranges)
