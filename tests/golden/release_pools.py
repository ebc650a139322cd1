"""Makes the golden pools of a release with its own commands, on real mounts: `python -m tests.golden.release_pools`.

The other golden pools have a small geometry and one feature each. These have the sizes that users get, and many
features side by side. Run it as root when the version has been raised. It refuses to replace the files of a release.
"""

import json
import os
import tempfile
from pathlib import Path
from random import Random

import lsfs
from tests.golden.author import text
from tests.golden.manifest import BLOCK, PASSPHRASE, RELEASES, describe
from tests.mount.site import Site


def _described(data, is_snapshot):
    blocks = {start // BLOCK: data[start : start + BLOCK] for start in range(0, len(data), BLOCK)}
    return describe(len(data), is_snapshot, blocks)


def _write(path, content, offset, data):
    """Writes to a file and syncs it, and does the same to its model."""
    with path.open("r+b" if path.exists() else "wb", buffering=0) as file:
        os.pwrite(file.fileno(), data, offset)
        os.fsync(file.fileno())
    content.extend(bytes(max(0, offset - len(content))))
    content[offset : offset + len(data)] = data


def _fill(site, mount, files):
    """Leaves an optimized LUN with two snapshots. Returns its content."""
    lun, content = mount / "vm.img", bytearray()
    _write(lun, content, 0, text(0, 24) + Random(0).randbytes(2 * BLOCK) + b"\xde\xad\xbe\xef" * BLOCK)
    site.lsfs("snapshot", lun, "--name", "one")
    files["vm.img@one"] = _described(content, True)
    _write(lun, content, 1500 * BLOCK + 7, text(10, 3) + b"an odd tail")
    site.lsfs("snapshot", lun, "--name", "two")
    files["vm.img@two"], files["vm.img"] = _described(content, True), _described(content, False)
    site.lsfs("optimize", mount.point)
    return content


def _pack(site, mount, archive):
    members = sorted(path.name for path in mount.pool.glob("member*"))
    site.run("tar", "-C", mount.pool, "--sparse", "--dereference", "-cJf", archive, *members)


def make(site, target):
    """Writes the archives and the streams into a directory. Returns the manifest of each pool."""
    plain, combined = {}, {}
    source = site.new_mount("--size", "256M", size=None, pool="plain", point="source")
    content = _fill(site, source, plain)
    site.shell(f"lsfs send source/vm.img@one > {target}/full.stream")
    site.shell(f"lsfs send source/vm.img@two --base one > {target}/incremental.stream")

    (site / "key").write_text(PASSPHRASE)
    members = [f"--device=disk{number}" for number in range(3)]
    members += ["--fast-device=fast0", "--fast-device=fast1", "--fast-size=64M"]
    key = ("--key-file", "key")
    options = ("--parity=1", "--encrypt", *key, *members)
    peer = site.new_mount(*options, size="128M", pool="combined", point="peer", options=key)
    site.lsfs("peer", "add", source.point, "spare", peer.point)
    site.lsfs("protect", source / "vm.img", "--every", "1w", "--keep", "2")
    site.lsfs("replicate", source.point)
    site.lsfs("peer", "remove", source.point, "spare")
    for mount, files in ((source, plain), (peer, combined)):
        files |= {path.name: _described(content, True) for path in mount.point.glob("vm.img@2*")}
    source.umount()
    _pack(site, source, target / "plain.tar.xz")

    site.lsfs("promote", peer / "vm.img")
    _write(peer / "vm.img", content, 5 * BLOCK + 100, b"only in the write log")
    combined["vm.img"] = _described(content, False)
    peer.kill()
    _pack(site, peer, target / "combined.tar.xz")
    return {"plain": plain, "combined": combined}


def main():
    target = RELEASES / lsfs.__version__
    target.mkdir(parents=True)
    with Site(Path(tempfile.mkdtemp())) as site:
        manifests = make(site, target)
    (target / "manifest.json").write_text(json.dumps(manifests, indent=2, sort_keys=True) + "\n")


if __name__ == "__main__":
    main()
