"""Makes a pool on members: checks what was asked for, readies the devices, and has them formatted."""

import contextlib
import errno
import os
from collections.abc import Sequence
from pathlib import Path

from engine.context import Context
from engine.encoding.block_words import CODECS
from engine.errors import Refused
from engine.keys.secret import Secret
from engine.keys.slots import new_keys
from engine.pool.attachment import ATTACHMENT_NAME, sync_directory
from engine.pool.directory import MAX_MEMBER_BYTES, candidates, new_member, refusal
from engine.pool.lifecycle import format_pool
from engine.pool.signatures import LSFS_POOL, content_of
from engine.runtime import Runtime
from engine.settings import MIB, Settings
from engine.storage.device import SECTOR_BYTES, FileDevice
from engine.storage.geometry import MAX_MEMBERS, MIN_MEMBER_BYTES, MIN_POOL_BYTES, Geometry


def _require_sizes(sizes: Sequence[int]) -> None:
    if min(sizes) * len(sizes) < MIN_POOL_BYTES:
        raise Refused(
            errno.EINVAL,
            f"a pool needs at least 256 MiB, and this would have {min(sizes) * len(sizes):,} bytes",
        )
    if min(sizes) < MIN_MEMBER_BYTES:
        raise Refused(
            errno.EINVAL, f"each member needs at least 64 MiB, and one would have {min(sizes):,} bytes"
        )
    if min(sizes) > MAX_MEMBER_BYTES:
        raise Refused(errno.EFBIG, "a member can have at most 1 PiB")


def _require_no_pool(directory: Path, force: bool) -> list[Path]:
    """Returns the members of the pool that `force` will destroy."""
    if (directory / ATTACHMENT_NAME).exists():
        raise Refused(errno.EEXIST, f"{directory} belongs to a pool in a bucket; choose another directory")
    old = []
    for entry in candidates(directory):
        try:
            with contextlib.closing(FileDevice(str(entry), read_only=True)) as device:
                if content_of(device) == LSFS_POOL:
                    old.append(entry)
        except OSError as error:
            raise refusal(entry, error) from error
    old += [entry for entry in directory.glob("member*") if entry.is_symlink() and not entry.exists()]
    if old and not force:
        raise Refused(errno.EEXIST, f"{directory} already holds an lsfs pool; use --force to destroy it")
    return old


async def create_pool(
    directory: Path,
    size_bytes: int | None,
    paths: Sequence[Path],
    parity: int,
    compression: str,
    force: bool,
    secret: Secret | None = None,
    fast_paths: Sequence[Path] = (),
    fast_bytes: int | None = None,
) -> None:
    """Makes a pool on the absolute `paths`, or if there are none on one sparse file in the directory.

    A fast member that is missing is created with `fast_bytes`, or else as large as the others.
    """
    given = [*(paths or [directory / "member0"]), *fast_paths]
    if len(given) > MAX_MEMBERS:
        raise Refused(errno.EINVAL, f"a pool can have at most {MAX_MEMBERS} members, not {len(given)}")
    if len({os.path.realpath(path) for path in given}) < len(given):
        raise Refused(errno.EINVAL, "the same device is given twice")
    if (fast_bytes or 0) > MAX_MEMBER_BYTES:
        raise Refused(errno.EFBIG, "a member can have at most 1 PiB")
    if parity not in (0, 1, 2) or compression not in CODECS:
        raise Refused(errno.EINVAL, f"parity is 0, 1 or 2, and compression one of {', '.join(CODECS)}")
    if parity >= max(1, len(paths)):
        raise Refused(
            errno.EINVAL, f"parity {parity} needs at least {parity + 1} members; give each with --device"
        )
    if size_bytes is not None:
        _require_sizes([size_bytes] * max(1, len(paths)))
    master_key, key_slots = new_keys(secret, os.urandom)
    with contextlib.ExitStack() as stack:
        try:
            old = _require_no_pool(directory, force)
            if not paths:
                host = os.statvfs(directory)
                size_bytes = size_bytes or host.f_bavail * host.f_frsize // SECTOR_BYTES * SECTOR_BYTES
                _require_sizes([size_bytes])
                paths = [directory / "member0"]
                for entry in old:
                    if entry not in fast_paths:
                        entry.unlink()
            devices = [stack.enter_context(new_member(directory, path, size_bytes, force)) for path in paths]
            sizes = [device.size_bytes() for device in devices]
            _require_sizes(sizes)
            fast = [
                stack.enter_context(
                    new_member(directory, path, fast_bytes or (None if path.exists() else min(sizes)), force)
                )
                for path in fast_paths
            ]
            for entry in old:
                if os.path.lexists(entry) and not any(
                    entry.exists() and entry.samefile(path) for path in given
                ):
                    entry.unlink()
            sync_directory(directory.parent)
        except OSError as error:
            raise refusal(directory, error) from error
        context = Context(Settings.for_memory(64 * MIB), Runtime(), master_key=master_key)
        geometry = Geometry.for_pool(min(sizes), len(devices) - parity)
        owner = (os.geteuid(), os.getegid())
        await format_pool(
            context, devices, geometry, parity, CODECS.index(compression), owner, key_slots, fast
        )
    for device in (*devices, *fast):
        device.fill_reserve()
        device.close()
