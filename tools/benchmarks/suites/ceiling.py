"""What FUSE and the channel allow: the rows that need no stored data, on a server that stores nothing."""

import sys
from collections.abc import Iterator
from pathlib import Path

from tools.benchmarks import fio, host
from tools.benchmarks.corpus import IMAGE_BYTES, Corpus
from tools.benchmarks.figures import Figure
from tools.benchmarks.mounts import fuse_mount
from tools.benchmarks.options import Options
from tools.benchmarks.processes import Argument, Server, run
from tools.benchmarks.store import SERVER_LIFETIME_SECONDS
from tools.benchmarks.transfers import copy_seconds
from tools.benchmarks.units import GIB, MIB


def measure(options: Options, scratch: Path) -> Iterator[Figure]:
    seconds = options.seconds or 5
    with host.scratch_directory(scratch, "ceiling") as directory:
        point = directory / "mnt"
        point.mkdir()
        command: list[Argument] = [sys.executable, "-m", "tools.benchmarks.null_server", point]
        server = Server([*command, options.size_bytes or GIB], directory / "log", SERVER_LIFETIME_SECONDS)
        with fuse_mount(server, point):
            lun = point / "lun"
            yield Figure("Unique write", "MiB/s", fio.fill(lun).mib_per_second)
            for depth in (1, 16):
                yield Figure(
                    f"4 KiB read, depth {depth}", "IOPS", fio.random_reads([lun], depth, seconds, True).iops
                )
            for title, depth, syncs in ((", depth 1", 1, 0), (", depth 16", 16, 0), (" + fdatasync", 1, 1)):
                outcome = fio.random_writes(
                    lun, depth, seconds, True, fio.HALF_COMPRESSIBLE, f"--fdatasync={syncs}"
                )
                yield Figure(f"4 KiB write{title}", "IOPS", outcome.iops)
            yield Figure("Images, write", "MiB/s", _write_images(Corpus(directory).images, lun))


def _write_images(sources: list[Path], lun: Path) -> float:
    seconds = 0.0
    for source in sources:
        run("dd", f"if={source}", "of=/dev/null", "bs=1M")
        host.drop_caches([lun])
        host.warm_memory(2 * IMAGE_BYTES)
        seconds += copy_seconds(source, lun, IMAGE_BYTES)
    return len(sources) * IMAGE_BYTES / MIB / seconds
