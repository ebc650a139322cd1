"""The stores that lsfs is measured against."""

import json
import re
import shutil
from pathlib import Path

from tools.benchmarks import host
from tools.benchmarks.mounts import fuse_mount, kernel_mount, loop_device
from tools.benchmarks.processes import Argument, Server, run
from tools.benchmarks.store import SERVER_LIFETIME_SECONDS, Store
from tools.benchmarks.units import MIB


class Raw(Store):
    """Sparse files on the host."""

    name = "raw"

    def backing_files(self) -> list[Path]:
        return sorted(self.mountpoint.iterdir())


class Qcow2(Store):
    """For each LUN, a qcow2 image behind a FUSE export of qemu-storage-daemon."""

    name = "qcow2"

    def create_lun(self, name: str, size_bytes: int) -> Path:
        image = self.directory / f"{name}.qcow2"
        run("qemu-img", "create", "-f", "qcow2", image, size_bytes)
        return self._export(image)

    def mount(self) -> None:
        for image in self.backing_files():
            self._export(image)

    def backing_files(self) -> list[Path]:
        return sorted(self.directory.glob("*.qcow2"))

    def _export(self, image: Path) -> Path:
        lun = self.mountpoint / image.stem
        lun.touch()
        node = {
            "driver": "qcow2",
            "node-name": "image",
            "discard": "unmap",
            "detect-zeroes": "unmap",
            "file": {"driver": "file", "filename": str(image), "discard": "unmap"},
        }
        export = {"type": "fuse", "id": "lun", "node-name": "image", "mountpoint": str(lun), "writable": True}
        command: list[Argument] = ["qemu-storage-daemon", "--blockdev", json.dumps(node)]
        command += ["--export", json.dumps(export)]
        server = Server(command, image.with_suffix(".log"), SERVER_LIFETIME_SECONDS)
        self._mounts.enter_context(fuse_mount(server, lun))
        return lun


class Btrfs(Store):
    """Files in a loop-mounted btrfs that compresses with zstd 1."""

    name = "btrfs"
    # O_DIRECT would turn its compression off.
    direct_io = False

    def _format(self) -> None:
        (image,) = self.backing_files()
        host.create_sparse(image, shutil.disk_usage(self.directory).free // MIB * MIB)
        run("mkfs.btrfs", "--quiet", "--metadata", "single", image)

    def mount(self) -> None:
        (image,) = self.backing_files()
        device = self._mounts.enter_context(loop_device(image))
        self._mounts.enter_context(kernel_mount(device, self.mountpoint, "compress-force=zstd:1"))

    def backing_files(self) -> list[Path]:
        return [self.directory / "btrfs.img"]

    def used_bytes(self) -> int:
        run("btrfs", "filesystem", "sync", self.mountpoint)
        usage = run("btrfs", "filesystem", "df", "--raw", self.mountpoint)
        return sum(map(int, re.findall(r"^(?:Data|Metadata|System).*used=(\d+)", usage, re.MULTILINE)))


PEERS: dict[str, type[Store]] = {peer.name: peer for peer in (Raw, Qcow2, Btrfs)}
