"""The machine under the stores: its scratch space, page cache and description."""

import errno
import mmap
import os
import platform
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tools.benchmarks.processes import run
from tools.benchmarks.units import GIB, MIB


@contextmanager
def scratch_directory(parent: Path, prefix: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix=f"{prefix}-", dir=parent, ignore_cleanup_errors=True) as name:
        yield Path(name).resolve()


def create_sparse(path: Path, size_bytes: int) -> Path:
    with path.open("xb") as file:
        file.truncate(size_bytes)
    return path


def allocated_bytes(paths: Iterable[Path]) -> int:
    return sum(path.stat().st_blocks * 512 for path in paths)


def evict(paths: Iterable[Path]) -> None:
    for path in paths:
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def drop_caches(paths: Iterable[Path]) -> None:
    """Drops all of the host's caches where that is allowed, and the pages of `paths` otherwise."""
    os.sync()
    try:
        Path("/proc/sys/vm/drop_caches").write_text("3")
    except OSError:
        evict(paths)


def preload(paths: Iterable[Path]) -> None:
    """Reads files into the page cache, but not their holes: a sparse pool is as large as the host's disk."""
    for path in paths:
        with path.open("rb", buffering=0) as file:
            for start, end in _data_ranges(file.fileno()):
                for offset in range(start, end, MIB):
                    os.pread(file.fileno(), min(MIB, end - offset), offset)


def describe(scratch: Path) -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    file_system = run("findmnt", "--noheadings", "--output", "FSTYPE", "--target", scratch).split()[-1]
    return (
        f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, "
        f"{memory_bytes / GIB:.0f} GiB, Linux {platform.release()}, {file_system}, "
        f"Python {platform.python_version()}"
    )


def _data_ranges(descriptor: int) -> Iterator[tuple[int, int]]:
    end = 0
    while True:
        try:
            start = os.lseek(descriptor, end, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            raise
        end = os.lseek(descriptor, start, os.SEEK_HOLE)
        yield start, end


def warm_memory(size_bytes: int) -> None:
    """Touches free memory and frees it again, for the page cache to grow into.

    A virtual machine hands idle pages back to its host, and the next touch costs ten times a copy. A store
    that follows one with a large cache would be spared that, and the others not.
    """
    free_bytes = os.sysconf("SC_AVPHYS_PAGES") * mmap.PAGESIZE
    with mmap.mmap(-1, min(size_bytes, free_bytes * 3 // 4), mmap.MAP_PRIVATE) as memory:
        with suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        memory[:: mmap.PAGESIZE] = bytes(-(-len(memory) // mmap.PAGESIZE))
