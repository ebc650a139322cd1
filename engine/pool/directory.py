"""A pool's directory: its members are the files in it, and the links to files or block devices."""

import contextlib
import errno
import itertools
import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

import trio

from engine.errors import Refused
from engine.keys.cipher import PLAIN
from engine.keys.secret import Secret
from engine.pool.attachment import sync_directory
from engine.pool.signatures import content_of
from engine.pool.unlocking import Unlocking
from engine.settings import MIB
from engine.storage.claims import RETRY_SECONDS, LabelReading
from engine.storage.device import Device, FileDevice
from engine.storage.host_reserve import HostReserve, is_reserve
from engine.storage.members import Member
from engine.storage.roll_call import roll_call

MAX_MEMBER_BYTES = 1 << 50
_LATE_MEMBER_SECONDS = 10


def refusal(path: Path | str, error: OSError) -> Refused:
    if error.errno in (errno.EAGAIN, errno.EBUSY):
        return Refused(errno.EBUSY, f"{path} is in use")
    return Refused(error.errno or errno.EIO, f"{path}: {error.strerror}")


def candidates(directory: Path) -> list[Path]:
    """Returns what in the directory could be a member. A file that has two names there counts once."""
    found = {}
    for entry in sorted(directory.iterdir()):
        with contextlib.suppress(OSError):
            status = entry.stat()
            is_large_file = stat.S_ISREG(status.st_mode) and status.st_size >= MIB
            if stat.S_ISBLK(status.st_mode) or (is_large_file and not is_reserve(entry)):
                found[status.st_rdev or (status.st_dev, status.st_ino)] = entry
    return list(found.values())


def _member_path(entry: Path) -> str:
    """Returns a link's target as it was given, so that a stable name such as /dev/disk/by-id/... stays."""
    return os.path.normpath(entry.parent / entry.readlink()) if entry.is_symlink() else str(entry)


def _open_candidates(directory: Path, read_only: bool, devices: dict[Path, FileDevice]) -> None:
    """Adds those that are not open yet. A device node with no disk behind it is left for a later call."""
    for entry in candidates(directory):
        try:
            if entry not in devices:
                device = FileDevice(_member_path(entry), read_only)
                if device.size_bytes():
                    devices[entry] = device
                else:
                    device.close()
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENXIO, errno.ENODEV, errno.ENOMEDIUM):
                raise refusal(entry, error) from error


def _vacant_links(directory: Path, devices: dict[Path, FileDevice]) -> list[Path]:
    """Returns the links at whose ends a member may yet appear."""
    return [
        entry
        for entry in sorted(directory.iterdir())
        if entry.is_symlink() and entry not in devices and (not entry.exists() or entry.is_block_device())
    ]


def _lacks_members(readings: Sequence[LabelReading], read_only: bool) -> bool:
    """Returns whether opening now would fail, or would make stale a member that was in service until now."""
    claims = [claim for reading in readings if (claim := reading.claim)]
    if not claims:
        return True
    label = max((claim.label for claim in claims), key=lambda label: label.generation)
    found = {claim.identity for claim in claims}
    lost = [record for record in label.members if record.has_failed or record.identity not in found]
    return len(lost) > label.parity if read_only else not all(record.has_failed for record in lost)


async def open_members(
    directory: Path, read_only: bool, secret: Secret | None = None
) -> tuple[list[Device], bytes | None]:
    """Opens all that could be members, and returns them with the master key if they are encrypted.

    It waits a little for those that are late, as disks can be at boot.
    """
    devices: dict[Path, FileDevice] = {}
    deadline, unlocking = trio.current_time() + _LATE_MEMBER_SECONDS, Unlocking(directory, secret)
    try:
        while True:
            _open_candidates(directory, read_only, devices)
            readings = unlocking.read(devices.values())
            vacant = _vacant_links(directory, devices)
            awaits_slots = secret and unlocking.cipher is PLAIN and any(reading.error for reading in readings)
            if (
                not (awaits_slots or (vacant and _lacks_members(readings, read_only)))
                or trio.current_time() >= deadline
            ):
                break
            await trio.sleep(RETRY_SECONDS)
        if awaits_slots:
            # This refuses, since no label can be read. One that is not encrypted must not turn up later instead.
            roll_call(readings)
        if not any(reading.claim or reading.error for reading in readings):
            raise _no_pool(directory, vacant)
        unlocking.require_current_slot(readings)
        for device, reading in zip(devices.values(), readings, strict=True):
            if reading.claim and not read_only:
                device.fill_reserve()
    except BaseException:
        for device in devices.values():
            device.close()
        raise
    return list(devices.values()), unlocking.cipher.master_key


def _no_pool(directory: Path, vacant_links: list[Path]) -> Refused:
    if lost := ", ".join(str(link.readlink()) for link in vacant_links):
        return Refused(errno.ENOENT, f"every member of {directory} is missing: {lost}")
    if (directory / "member0").exists():
        return Refused(errno.EUCLEAN, f"{directory} looks like a pool, but no member has a readable label")
    return Refused(errno.ENOENT, f"{directory} holds no lsfs pool; make one with 'lsfs init'")


def create_file(path: Path, directory: Path) -> None:
    """Creates an empty file for the pool's owner, who could not open the pool if a file added by root were root's."""
    descriptor = os.open(path, os.O_CREAT | os.O_EXCL, 0o600)
    with contextlib.suppress(OSError):
        pool = directory.stat()
        os.fchown(descriptor, pool.st_uid, pool.st_gid)
    os.close(descriptor)


@contextlib.contextmanager
def new_member(directory: Path, path: Path, size_bytes: int | None, force: bool) -> Iterator[FileDevice]:
    """Opens a blank device, creating it sparse if need be, and links it into the pool's directory.

    If the block fails, the device is closed and all that was created is removed.
    """
    with contextlib.ExitStack() as undo:
        try:
            if not path.exists():
                if path.parts[1:2] == ("dev",) and path.parts[2:3] != ("shm",):
                    raise Refused(errno.ENOENT, f"{path}: there is no such device")
                if size_bytes is None:
                    raise Refused(errno.ENOENT, f"{path} does not exist; give --size to create it")
                create_file(path, directory)
                undo.callback(path.unlink)
            if not (path.is_file() or path.is_block_device()):
                raise Refused(errno.EINVAL, f"{path} is neither a file nor a block device")
            device = FileDevice(str(path))
            undo.callback(device.close)
            if not force and (content := content_of(device)):
                raise Refused(errno.EEXIST, f"{path} holds {content}; use --force to destroy it")
            if size_bytes and path.is_file() and device.size_bytes() < size_bytes:
                undo.callback(os.truncate, path, device.size_bytes())
                device.grow(size_bytes)
            sync_directory(path.parent)
            # Without its directory the pool must still take a new member: that is how its data is rescued.
            if directory.exists() and not any(
                entry.samefile(path) for entry in directory.iterdir() if entry.exists()
            ):
                names = (directory / f"member{number}" for number in itertools.count())
                link = next(name for name in names if not os.path.lexists(name))
                link.symlink_to(path)
                undo.callback(link.unlink)
                sync_directory(directory)
        except OSError as error:
            raise refusal(path, error) from error
        yield device
        undo.pop_all()


def forget_member(directory: Path, member: Member) -> None:
    """Removes the links to a device that has left the pool, or the file itself if it lies in the directory."""
    path = member.record.path
    # The file there may be another by now, or hold writes that the pool lacks.
    keep_file = member.deleted or member.absence in ("missing", "unreadable", "diverged")
    HostReserve(path).remove()
    with contextlib.suppress(OSError):
        for entry in directory.iterdir():
            if _member_path(entry) == path and (entry.is_symlink() or not keep_file):
                entry.unlink()
