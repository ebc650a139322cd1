"""The workloads of the guest rows: what virtual machines ask of their disk images."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tools.benchmarks import fio, guest_load, host, memory_limit
from tools.benchmarks.background import repeating
from tools.benchmarks.corpus import IMAGE_BYTES
from tools.benchmarks.mounts import kernel_mount, loop_device
from tools.benchmarks.processes import Argument, run, run_together, timed
from tools.benchmarks.store import Store
from tools.benchmarks.transfers import copy_seconds
from tools.benchmarks.units import GIB, KIB, MIB
from tools.benchmarks.workloads import Plan, Values

_COLD_READ_COUNT = 4000
_AGED_BYTES = 512 * MIB
_CLONE_COUNT = 8
_CLONES_RAM_BYTES = GIB


def shared_images(store: Store, plan: Plan) -> Values:
    """Writes the three images once, and runs the rows that only read them before those that change them."""
    luns = [_import_image(store, source, source.name) for source in plan.corpus.images]
    yield from _cold_reads(store, plan, luns)
    # The remount gives the other rows the same start, whichever cold rows ran.
    store.remount_cold()
    for lun in luns:
        run(*_direct_read(lun, IMAGE_BYTES))
    yield from _warm_reads(store, plan, luns)
    yield from _writes(store, plan, luns)


def clones(store: Store, plan: Plan) -> Values:
    """Reads every file in eight separately written copies of one image, all at once and from a cold start."""
    luns = [_import_image(store, plan.corpus.images[0], f"clone-{index}") for index in range(_CLONE_COUNT)]
    store.unmount()
    host.drop_caches(store.backing_files())
    host.warm_memory(2 * len(luns) * IMAGE_BYTES)
    with ExitStack() as cleanup:
        if plan.clones_ram_bytes:
            cleanup.enter_context(memory_limit.applied(plan.clones_ram_bytes))
        store.mount()
        host.drop_caches(store.backing_files())
        roots = []
        for lun in luns:
            # A buffered loop device would cache the LUN in a kernel thread, outside the memory limit.
            device = cleanup.enter_context(loop_device(lun, "--read-only", "--direct-io=on"))
            roots.append(cleanup.enter_context(kernel_mount(device, store.directory / lun.name, "ro")))
        readers = [["find", root, "-type", "f", "-exec", "cat", "{}", "+"] for root in roots]
        seconds = timed(run_together, readers)
        file_bytes = sum(path.stat().st_size for path in roots[0].rglob("*") if path.is_file())
    yield "guest-clones", len(luns) * file_bytes / MIB / seconds


def clones_ram_bytes(memory_bytes: int | None) -> int | None:
    """Returns the RAM for each store's clones, with room for lsfs's `--memory`, or None without a cgroup."""
    limit_bytes = max(_CLONES_RAM_BYTES, 2 * (memory_bytes or 0))
    return limit_bytes if memory_limit.is_available(limit_bytes) else None


def _cold_reads(store: Store, plan: Plan, luns: Sequence[Path]) -> Values:
    if "guest-cold-stream" in plan.wanted:
        yield "guest-cold-stream", _cold_mib_per_second(store, luns, IMAGE_BYTES)
    for name, depth in (("guest-cold-1", 1), ("guest-cold-16", 16)):
        if name in plan.wanted:
            store.remount_cold()
            count = f"--number_ios={_COLD_READ_COUNT}"
            yield name, guest_load.iops([luns], "randread", 4 * KIB, depth, count)


def _warm_reads(store: Store, plan: Plan, luns: Sequence[Path]) -> Values:
    timing = fio.timing_options(plan.guest_seconds)
    for name, kib, depth in (("guest-read-1", 4, 1), ("guest-read-16", 4, 16), ("guest-read-64k", 64, 4)):
        if name in plan.wanted:
            yield name, guest_load.iops([luns], "randread", kib * KIB, depth, *timing)
    if "guest-extents" in plan.wanted:
        yield "guest-extents", guest_load.extent_queries_per_second(luns, plan.guest_seconds)
    if "guest-import" in plan.wanted:
        with _importing(store, plan.corpus.extra_image):
            iops = guest_load.iops([luns], "randread", 4 * KIB, 1, *timing)
        yield "guest-import", iops


def _writes(store: Store, plan: Plan, luns: Sequence[Path]) -> Values:
    timing = fio.timing_options(plan.guest_seconds)
    one_each = [[lun] for lun in luns]
    if "guest-mixed" in plan.wanted:
        yield "guest-mixed", guest_load.iops(one_each, "randrw", 8 * KIB, 8, "--rwmixread=70", *timing)
    if "guest-sync" in plan.wanted:
        yield "guest-sync", guest_load.iops(2 * one_each, "randwrite", 4 * KIB, 1, "--fdatasync=1", *timing)
    if "guest-write-512" in plan.wanted:
        yield "guest-write-512", guest_load.iops([luns], "randwrite", 512, 4, *timing)
    if "guest-discard" in plan.wanted:
        yield "guest-discard", guest_load.writes_and_discards_per_second(luns, plan.guest_seconds)
    if "guest-aged" in plan.wanted:
        guest_load.overwrite_at_random(luns[0], _AGED_BYTES)
        store.gc()
        yield "guest-aged", _cold_mib_per_second(store, luns[:1], _AGED_BYTES)


def _import_image(store: Store, source: Path, name: str) -> Path:
    lun = store.create_lun(name, IMAGE_BYTES)
    copy_seconds(source, lun, IMAGE_BYTES)
    return lun


@contextmanager
def _importing(store: Store, source: Path) -> Iterator[None]:
    """Copies an image into a new LUN throughout the block, starting again whenever the copy ends."""
    lun = store.create_lun(source.name, IMAGE_BYTES)
    run("dd", f"if={source}", f"of={os.devnull}", "bs=1M")
    host.warm_memory(2 * IMAGE_BYTES)
    with repeating(lambda: copy_seconds(source, lun, IMAGE_BYTES)):
        yield


def _cold_mib_per_second(store: Store, luns: Sequence[Path], size_bytes: int) -> float:
    store.remount_cold()
    host.warm_memory(2 * len(luns) * size_bytes)
    seconds = timed(run_together, [_direct_read(lun, size_bytes) for lun in luns])
    return len(luns) * size_bytes / MIB / seconds


def _direct_read(lun: Path, size_bytes: int) -> list[Argument]:
    return ["dd", f"if={lun}", f"of={os.devnull}", "bs=1M", f"count={size_bytes // MIB}", "iflag=direct"]
