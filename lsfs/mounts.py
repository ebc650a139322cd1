"""What the kernel says about mounts, and mounting and unmounting through fusermount3."""

import contextlib
import errno
import os
import re
import socket
import stat
import subprocess
from dataclasses import dataclass
from pathlib import Path

from lsfs.errors import Error

FILE_SYSTEM_TYPE = "fuse.lsfs"


@dataclass(frozen=True)
class Mount:
    point: Path
    kind: str
    # For lsfs, the pool's directory.
    source: Path
    # The part of the file system that is mounted there: / unless it is a bind mount.
    root: Path
    device: int


def all_mounts() -> list[Mount]:
    def unescape(field: bytes) -> Path:
        return Path(
            os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda match: bytes([int(match[1], 8)]), field))
        )

    mounts = []
    for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]:
        fields = line.split(b" ")
        kind, source = fields[fields.index(b"-", 6) + 1 :][:2]
        device = os.makedev(*map(int, fields[2].split(b":")))
        mounts.append(
            Mount(unescape(fields[4]), os.fsdecode(kind), unescape(source), unescape(fields[3]), device)
        )
    return mounts


def real_path(path: str | os.PathLike[str]) -> Path:
    """Resolves links. It works on a dead mount point too."""
    if not os.fspath(path) or "\0" in os.fspath(path):
        raise Error(errno.ENOENT, f"'{os.fspath(path)}' is not a path")
    return Path(os.path.realpath(path))


def mount_holding(path: Path) -> Mount | None:
    """The lsfs mount that a real path lies in."""
    found = None
    for mount in all_mounts():
        if path.is_relative_to(mount.point) and not (
            found and len(mount.point.parts) < len(found.point.parts)
        ):
            found = mount
    return found if found and found.kind == FILE_SYSTEM_TYPE else None


def mounts_of(pool: Path) -> list[Mount]:
    return [mount for mount in all_mounts() if mount.kind == FILE_SYSTEM_TYPE and mount.source == pool]


def mounts_like(mount: Mount) -> list[Mount]:
    """Wherever that file system is mounted now. A mount can be moved, and bound elsewhere."""
    return [other for other in mounts_of(mount.source) if other.device == mount.device]


def is_dead(point: Path) -> bool:
    """Whether a FUSE mount has lost its daemon. Unlike stat, statfs is never answered from a cache."""
    try:
        os.statvfs(point)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def _fusermount(*arguments: str | Path, channel: int | None = None) -> str | None:
    """Returns its complaint if it fails."""
    environment = {**os.environ, "LC_ALL": "C", "PATH": os.environ.get("PATH", "") + ":/usr/bin:/bin"}
    if channel is not None:
        environment["_FUSE_COMMFD"] = str(channel)
    try:
        result = subprocess.run(
            ["fusermount3", *arguments],
            env=environment,
            pass_fds=() if channel is None else (channel,),
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
    except FileNotFoundError:
        raise Error(errno.ENOENT, "fusermount3 is not installed; install the fuse3 package") from None
    return (
        " ".join(os.fsdecode(result.stderr).split()).removeprefix("fusermount3: ")
        if result.returncode
        else None
    )


def require_fuse() -> None:
    if not os.path.exists("/dev/fuse"):
        raise Error(
            errno.ENODEV, "/dev/fuse is missing; run 'modprobe fuse', or give the container the device"
        )
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        raise Error(errno.EACCES, "you may not use /dev/fuse; its mode should be 0666")


def attach(pool: Path, point: Path, options: list[str]) -> tuple[Mount, int]:
    """Mounts, and returns the mount and the descriptor of the kernel's channel."""
    source = str(pool).replace("\\", "\\\\").replace(",", "\\,")
    words = ["nosuid", "nodev", "default_permissions", "subtype=lsfs", f"fsname={source}", *options]
    ours, theirs = socket.socketpair()
    with ours, theirs:
        if (
            complaint := _fusermount("-o", ",".join(words), "--", point, channel=theirs.fileno())
        ) is not None:
            raise Error(errno.EIO, f"cannot mount on {point}: {complaint}")
        descriptor = socket.recv_fds(ours, 1, 1)[1][0]
    os.set_inheritable(descriptor, False)
    if not (made := [mount for mount in mounts_of(pool) if mount.point == point]):
        os.close(descriptor)
        raise Error(errno.EIO, f"the mount on {point} was gone as soon as it was made")
    return made[-1], descriptor


def detach(point: Path, lazily: bool = False) -> None:
    complaint = _fusermount("-u", *(["-z"] if lazily else []), "--", point)
    if complaint is not None:
        raise Error(errno.EBUSY if "busy" in complaint else errno.EIO, f"cannot unmount {point}: {complaint}")


def users_of(mount: Mount) -> list[str]:
    """The loop devices, mounts and processes that keep a mount busy, as far as we may see them."""
    users = []
    for backing in sorted(Path("/sys/block").glob("loop*/loop/backing_file")):
        with contextlib.suppress(OSError):
            if Path(os.fsdecode(backing.read_bytes()[:-1])).is_relative_to(mount.point):
                users.append(f"loop device /dev/{backing.parts[3]}")
    users += [f"the mount on {other.point}" for other in all_mounts() if mount.point in other.point.parents]
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            mapped = os.fsencode(mount.point) + b"/" in (process / "maps").read_bytes()
            if mapped or any(_leads_into(link, mount) for link in (process / "cwd", *process.glob("fd/*"))):
                users.append(describe_process(int(process.name)))
    return users


def _leads_into(link: Path, mount: Mount) -> bool:
    try:
        return stat.S_ISLNK(link.lstat().st_mode) and link.readlink().is_relative_to(mount.point)
    except OSError:
        return False


def describe_process(pid: int) -> str:
    try:
        return f"process {pid} ({os.fsdecode(Path(f'/proc/{pid}/comm').read_bytes().strip())})"
    except OSError:
        return f"process {pid}"
