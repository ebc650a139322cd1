"""Commands on a pool as a whole."""

import contextlib
import enum
import errno
import os
import select
import time
from typing import Annotated

import typer

from lsfs import mounts
from lsfs.cli.arguments import Force, Json, PoolPath, TargetPath, size_argument, usage
from lsfs.cli.output import complain, print_json, progress_bar, say
from lsfs.control.client import connect, greet
from lsfs.control.session import offline, session
from lsfs.control.target import find_pool
from lsfs.control.wire import Message
from lsfs.daemon.options import MountOptions
from lsfs.daemon.start import run_in_background, run_in_foreground
from lsfs.errors import Error
from lsfs.text import DEFAULT_MEMORY, format_size, parse_memory

_DAMAGE_REMAINS = 3
_RANGES_SHOWN = 10
_MountPoint = Annotated[str, typer.Argument(metavar="MOUNTPOINT")]


class Compression(enum.StrEnum):
    zstd = "zstd"
    lz4 = "lz4"
    none = "none"


def init(
    pool: PoolPath,
    size: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Of each member. By default, the host's free space.")
    ] = None,
    device: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH", help="A file or block device to use. Repeat it for each."),
    ] = None,
    parity: Annotated[int, typer.Option(min=0, max=2, help="How many members may be lost.")] = 0,
    compression: Annotated[Compression, typer.Option(case_sensitive=False)] = Compression.zstd,
    force: Force = False,
) -> None:
    """Make a pool.

    \b
    Examples:
      lsfs init pool --size 100G
      lsfs init pool --parity 1 --device /dev/sdb --device /dev/sdc
    """
    size_bytes = size_argument(size)
    import trio

    from lsfs.control.ownership import initialise

    trio.run(initialise, mounts.real_path(pool), size_bytes, device or [], parity, compression.value, force)
    say(f"Made the pool {pool}. Mount it with 'lsfs mount'.")


def mount(
    pool: PoolPath,
    mount_point: _MountPoint,
    create: Annotated[
        bool, typer.Option("--create", help="Make the pool and the mount point if missing.")
    ] = False,
    foreground: Annotated[bool, typer.Option("--foreground", help="Serve in this process.")] = False,
    read_only: Annotated[bool, typer.Option("--read-only", help="Write nothing to the members.")] = False,
    memory: Annotated[str, typer.Option(metavar="SIZE", help="For caches and the index.")] = DEFAULT_MEMORY,
    words: Annotated[
        list[str] | None, typer.Option("-o", metavar="OPTS", help="Mount options, such as allow_other.")
    ] = None,
) -> None:
    """Mount a pool, recovering it if need be.

    \b
    Example:
      lsfs mount --create pool mnt
    """
    with usage():
        options = MountOptions(parse_memory(memory), read_only)
        options.add(",".join(words or []))
    options.read_only |= read_only
    arguments = (mounts.real_path(pool), mounts.real_path(mount_point), options, create)
    if foreground:
        return run_in_foreground(*arguments)
    for warning in run_in_background(*arguments):
        complain(warning)


def _detach(mount: mounts.Mount) -> None:
    # A loop device lets go of its file a moment after it is detached.
    deadline = time.monotonic() + 1
    while True:
        try:
            return mounts.detach(mount.point)
        except Error as error:
            if error.errno != errno.EBUSY:
                raise
            if time.monotonic() > deadline:
                users = ", ".join(mounts.users_of(mount)[:8]) or "a process that you may not see"
                raise Error(
                    errno.EBUSY, f"{mount.point} is in use by {users}; stop or detach that first"
                ) from error
        time.sleep(0.1)


def umount(mount_point: _MountPoint) -> None:
    """Unmount, and wait until all is durable.

    \b
    Example:
      lsfs umount mnt
    """
    point = mounts.real_path(mount_point)
    mount = mounts.mount_holding(point)
    if mount is None or mount.point != point:
        mount = next(iter(mounts.mounts_of(point)), None)
    if mount is None:
        raise Error(errno.EINVAL, f"{mount_point} is not the mount point of an lsfs pool")
    if mounts.is_dead(mount.point):
        return mounts.detach(mount.point, lazily=True)
    daemon, client = greet(mount.source), connect(mount.source)
    if not (daemon and client):
        return _detach(mount)
    with contextlib.closing(client):
        client.send("await_close")
        _detach(mount)
        if others := mounts.mounts_like(mount):
            return say(f"The pool is still mounted on {others[0].point}.")
        try:
            client.result()
        finally:
            _await_exit(daemon["pid"])


def _await_exit(pid: int) -> None:
    with contextlib.suppress(OSError), open(os.pidfd_open(pid), "rb", buffering=0) as process:
        select.select([process], [], [], 10)


def gc(target: TargetPath) -> None:
    """Give back all the space that can be freed now.

    This happens by itself in the background too.

    \b
    Example:
      lsfs gc mnt
    """
    with session(find_pool(target).pool, writes=True) as client, progress_bar("Collecting") as progress:
        client.send("gc")
        status = client.result(on_progress=progress)
    used = status["stored_bytes"] + status["metadata_bytes"]
    say(f"{format_size(used)} used, {format_size(status['free_bytes'])} free.")


def _show_affected(affected: list[Message]) -> None:
    for entry in affected:
        say(f"{entry['path'] or 'A deleted file that is still open'}:")
        for part in entry["ranges"][:_RANGES_SHOWN]:
            say(f"  offset {part['offset']}, length {part['length']}")
        if len(entry["ranges"]) > _RANGES_SHOWN:
            say(f"  and {len(entry['ranges']) - _RANGES_SHOWN} more ranges; --json lists them")


def check(
    pool: PoolPath,
    repair: Annotated[
        bool, typer.Option("--repair", help="Rewrite counts and free space from the trees.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Recount every reference in an unmounted pool.

    Exits with 3 if damage remains.

    \b
    Example:
      lsfs check pool
    """
    with offline(find_pool(pool).pool, not repair, repair) as client, progress_bar("Checking") as progress:
        client.send("check", repair=repair)
        report = client.result(on_progress=progress)
    if as_json:
        print_json(report)
    else:
        verdict = "Found:" if report["problems"] else "No problem found."
        say(f"Checked {report['blocks']:,} blocks and {report['tree_pages']:,} tree pages. {verdict}")
        for problem in report["problems"]:
            say(f"  {problem['description']}: {problem['count']:,}{' (repaired)' * problem['repaired']}")
        _show_affected(report["affected"])
        if not (report["clean"] or repair):
            say("'lsfs check --repair' rewrites the counts and the free space.")
    raise typer.Exit(0 if report["clean"] else _DAMAGE_REMAINS)


def scrub(target: TargetPath, as_json: Json = False) -> None:
    """Verify all data and parity, and heal what can be healed.

    Exits with 3 if damage remains.

    \b
    Example:
      lsfs scrub mnt
    """
    with session(find_pool(target).pool, writes=True) as client, progress_bar("Scrubbing") as progress:
        client.send("scrub")
        report = client.result(on_progress=progress)
    if as_json:
        print_json(report)
    else:
        verdict = "No damage remains." if report["clean"] else "This could not be repaired:"
        say(
            f"Read {format_size(report['bytes_read'])} and healed {report['healed_sectors']:,} sectors. {verdict}"
        )
        for problem in report["damaged_metadata"]:
            say(problem)
        _show_affected(report["affected"])
        for device in report["devices"]:
            if device["checksum_errors"] or device["state"] != "ok":
                say(
                    f"{device['path']} is {device['state']}, with {device['checksum_errors']:,} checksum errors."
                )
    raise typer.Exit(0 if report["clean"] else _DAMAGE_REMAINS)
