"""The small requests of guests: random, with O_DIRECT, in the part of an image that is full of files."""

import ctypes
import errno
import mmap
import os
import random
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from tools.benchmarks import fio
from tools.benchmarks.transfers import half_compressible_block
from tools.benchmarks.units import BLOCK_BYTES, KIB, MIB

_START_BYTES = 32 * MIB
_SPAN_BYTES = 480 * MIB - _START_BYTES
_DISCARD_BYTES = 64 * KIB
# These are FALLOC_FL_KEEP_SIZE and FALLOC_FL_PUNCH_HOLE.
_PUNCH_MODE = 0x01 | 0x02
_FIO_OPTIONS = ("--direct=1", "--ioengine=libaio", fio.HALF_COMPRESSIBLE)

_libc = ctypes.CDLL(None, use_errno=True)
_libc.fallocate64.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)


def iops(guests: Sequence[Sequence[Path]], pattern: str, size_bytes: int, depth: int, *options: str) -> float:
    """Runs all guests at once, each spreading its requests over its own list of LUNs, and sums their IOPS."""
    # fio divides a job's size among its files.
    jobs = [fio.Job(luns, [f"--size={len(luns) * _SPAN_BYTES}"]) for luns in guests]
    shape = (f"--offset={_START_BYTES}", "--norandommap", f"--bs={size_bytes}", f"--iodepth={depth}")
    return fio.total_iops(jobs, pattern, *_FIO_OPTIONS, *shape, *options)


def overwrite_at_random(lun: Path, size_bytes: int) -> None:
    """Writes each of the LUN's first blocks once, in random order."""
    job = fio.Job([lun], [f"--size={size_bytes}"])
    fio.total_iops([job], "randwrite", *_FIO_OPTIONS, "--bs=4k", "--iodepth=16")


def extent_queries_per_second(luns: Sequence[Path], seconds: int) -> float:
    """Counts pairs of SEEK_DATA and SEEK_HOLE, on handles that are open for writing as a hypervisor's are."""

    def query(descriptor: int) -> None:
        try:
            start = os.lseek(descriptor, _random_offset(BLOCK_BYTES), os.SEEK_DATA)
            os.lseek(descriptor, start, os.SEEK_HOLE)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise

    return _calls_per_second(query, luns, seconds)


def writes_and_discards_per_second(luns: Sequence[Path], seconds: int) -> float:
    """Counts pairs of a 4 KiB write and a 64 KiB discard, which fio cannot issue on a file."""
    generator = np.random.default_rng()
    # A mapping has the alignment that O_DIRECT needs.
    with mmap.mmap(-1, BLOCK_BYTES) as block:

        def write_and_discard(descriptor: int) -> None:
            block[:] = half_compressible_block(generator)
            os.pwrite(descriptor, block, _random_offset(BLOCK_BYTES))
            if _libc.fallocate64(descriptor, _PUNCH_MODE, _random_offset(_DISCARD_BYTES), _DISCARD_BYTES):
                raise OSError(ctypes.get_errno(), f"discard: {os.strerror(ctypes.get_errno())}")

        return _calls_per_second(write_and_discard, luns, seconds)


def _calls_per_second(action: Callable[[int], None], luns: Sequence[Path], seconds: int) -> float:
    with opened(luns) as descriptors:
        count = 0
        started = time.perf_counter()
        while (elapsed := time.perf_counter() - started) < seconds:
            action(descriptors[count % len(descriptors)])
            count += 1
    return count / elapsed


@contextmanager
def opened(luns: Sequence[Path]) -> Iterator[list[int]]:
    with ExitStack() as cleanup:
        descriptors = []
        for lun in luns:
            descriptors.append(os.open(lun, os.O_RDWR | os.O_DIRECT))
            cleanup.callback(os.close, descriptors[-1])
        yield descriptors


def _random_offset(alignment_bytes: int) -> int:
    return random.randrange(_START_BYTES, _START_BYTES + _SPAN_BYTES, alignment_bytes)
