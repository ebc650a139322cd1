"""Small requests to a real image over NBD: through `lsfs export`, and through qemu-nbd on qcow2 and on a LUN."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tools.benchmarks import fio, host
from tools.benchmarks.corpus import corpus_in
from tools.benchmarks.figures import Figure, Target
from tools.benchmarks.lsfs_store import LSFS, Lsfs
from tools.benchmarks.options import Options
from tools.benchmarks.processes import Argument, Server, run, wait_until
from tools.benchmarks.store import SERVER_LIFETIME_SECONDS

_NAME = "disk"
_DEPTH = 16
_SHARE_OF_QCOW2 = Target(">=", 0.6)
_QEMU_CACHE_MODES = {"its default cache": [], "--cache=none": ["--cache=none"]}


def measure(options: Options, scratch: Path) -> Iterator[Figure]:
    seconds, image = options.seconds or 4, corpus_in(scratch).images[0]
    with Lsfs(scratch) as store:
        lun, qcow2, path = store.mountpoint / _NAME, store.directory / "disk.qcow2", store.directory / "nbd"
        run("qemu-img", "convert", "-f", "raw", "-O", "qcow2", image, qcow2)
        run("cp", image, lun)
        host.evict([lun, qcow2])
        qemu_nbd: list[Argument] = ["qemu-nbd", "--persistent", f"--export-name={_NAME}", f"--socket={path}"]

        # These come first, since writes would change the extents that qemu asks for before each read.
        for mode, flags in _QEMU_CACHE_MODES.items():
            with _serving([*qemu_nbd, "--format=raw", *flags, lun], path):
                _warm(lun)
                iops = fio.over_nbd(path, _NAME, "randread", _DEPTH, seconds).iops
            yield Figure(f"4 KiB reads, qemu-nbd on a LUN with {mode}", "IOPS", iops)

        with _serving([*LSFS, "export", store.mountpoint, "--socket", path], path):
            _warm(lun)
            ours = _reads_and_writes(path, seconds)
        # Or the daemon would still be storing those writes while qcow2 is measured.
        store.unmount()
        with _serving([*qemu_nbd, "--format=qcow2", qcow2], path):
            host.preload([qcow2])
            theirs = _reads_and_writes(path, seconds)
    for kind in ours:
        yield Figure(f"4 KiB {kind}, lsfs export", "IOPS", ours[kind])
        yield Figure(f"4 KiB {kind}, qemu-nbd on qcow2", "IOPS", theirs[kind])
        yield Figure(f"4 KiB {kind}, lsfs export to qcow2", "x", ours[kind] / theirs[kind], _SHARE_OF_QCOW2)


def _warm(lun: Path) -> None:
    """Reads a LUN into the daemon's caches, and not into the kernel's."""
    run("dd", f"if={lun}", "of=/dev/null", "bs=1M", "iflag=direct")


def _reads_and_writes(path: Path, seconds: int) -> dict[str, float]:
    return {
        "reads": fio.over_nbd(path, _NAME, "randread", _DEPTH, seconds).iops,
        "writes": fio.over_nbd(path, _NAME, "randwrite", _DEPTH, seconds, fio.HALF_COMPRESSIBLE).iops,
    }


@contextmanager
def _serving(command: list[Argument], path: Path) -> Iterator[None]:
    server = Server(command, path.with_suffix(".log"), SERVER_LIFETIME_SECONDS)

    def accepts() -> bool:
        server.raise_if_exited()
        with socket.socket(socket.AF_UNIX) as client:
            return client.connect_ex(str(path)) == 0

    try:
        wait_until(accepts, "the NBD server")
        yield
    finally:
        server.stop()
