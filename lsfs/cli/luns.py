"""Commands on LUNs and snapshots."""

import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lsfs.cli.arguments import Json, KeyFile, TargetPath
from lsfs.cli.output import print_columns, print_json, print_path, progress_bar
from lsfs.cli.sessions import reading
from lsfs.control.session import session
from lsfs.control.target import find_file, find_files
from lsfs.text import format_size

if TYPE_CHECKING:
    from engine.pool.listing import FileEntry
    from lsfs.control.replies import ByteRange


def _path(name: str, description: str | None = None) -> typer.models.ArgumentInfo:
    return typer.Argument(metavar=name, help=description)


def list_files(
    target: TargetPath,
    exclusive: Annotated[
        bool, typer.Option("--exclusive", help="Also work out what deleting each would free.")
    ] = False,
    as_json: Json = False,
    key_file: KeyFile = None,
) -> None:
    """List the LUNs and snapshots of a pool.

    \b
    Example:
      lsfs list mnt --exclusive
    """
    entries: list[FileEntry] = []
    with reading(target, key_file) as client:
        client.call("list_files", exclusive=exclusive, on_item=entries.append)
    entries.sort(key=lambda entry: entry["path"])
    if as_json:
        return print_json(entries)
    columns: dict[str, Literal["size_bytes", "mapped_bytes", "exclusive_bytes"]]
    columns = {"SIZE": "size_bytes", "MAPPED": "mapped_bytes"}
    if exclusive:
        columns["FREES"] = "exclusive_bytes"
    rows = (
        [*(format_size(entry[key]) for key in columns.values()), entry["kind"], entry["path"]]
        for entry in entries
    )
    print_columns([[*columns, "KIND", "PATH"], *rows])


def snapshot(
    luns: Annotated[list[str], _path("LUN...")],
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="By default, the UTC time.")
    ] = None,
    key_file: KeyFile = None,
) -> None:
    """Make LUN@NAME beside each LUN, all at one instant.

    Prints the path of each snapshot.

    \b
    Example:
      lsfs snapshot mnt/vm.img --name before-upgrade
    """
    target, paths = find_files(*luns)
    with session(target.pool, writes=True, key=key_file) as client:
        made = client.call("snapshot", paths=paths, name=name)
    for typed, path in zip(dict(zip(paths, luns, strict=True)).values(), made, strict=True):
        beside = os.path.realpath(typed) if os.path.islink(typed) else typed
        print_path(os.path.join(os.path.dirname(beside), os.path.basename(path)))


def clone(
    source: Annotated[str, _path("SOURCE")], new: Annotated[str, _path("NEW")], key_file: KeyFile = None
) -> None:
    """Make a writable copy of a LUN or snapshot, at once.

    \b
    Example:
      lsfs clone mnt/golden.img@v1 mnt/web1.img
    """
    target, paths = find_files(source, new)
    with session(target.pool, writes=True, key=key_file) as client:
        client.call("clone", source=paths[0], new=paths[1])


def snapshot_of(lun: str, snapshot: str) -> str:
    """Returns the path of a snapshot that was given by its path, or as NAME or @NAME if it is beside the LUN."""
    if "/" in snapshot or (os.path.lexists(snapshot) and "@" in snapshot[1:]):
        return snapshot
    beside = os.path.join(os.path.dirname(lun), snapshot)
    if "@" in snapshot[1:] or (os.path.lexists(beside) and not os.path.lexists(f"{lun}@{snapshot}")):
        return beside
    return f"{lun}@{snapshot.removeprefix('@')}"


def rollback(
    lun: Annotated[str, _path("LUN")],
    snapshot: Annotated[str, _path("SNAPSHOT", "Its path, or the NAME of LUN@NAME.")],
    key_file: KeyFile = None,
) -> None:
    """Give a LUN a snapshot's content and size.

    The LUN must not be open. All snapshots are kept.

    \b
    Example:
      lsfs rollback mnt/vm.img mnt/vm.img@before-upgrade
    """
    target, paths = find_files(lun, snapshot_of(lun, snapshot))
    with session(target.pool, writes=True, key=key_file) as client:
        client.call("rollback", path=paths[0], snapshot=paths[1])


def _print_range(part: "ByteRange") -> None:
    print(part["offset"], part["length"])


def diff(
    old: Annotated[str, _path("OLD")],
    new: Annotated[str, _path("NEW")],
    as_json: Json = False,
    key_file: KeyFile = None,
) -> None:
    """Print the offset and length of each range that differs.

    \b
    Example:
      lsfs diff mnt/vm.img@monday mnt/vm.img
    """
    target, paths = find_files(old, new)
    ranges: list[ByteRange] = []
    with session(target.pool, writes=False, key=key_file) as client:
        sizes = client.call(
            "diff", old=paths[0], new=paths[1], on_item=ranges.append if as_json else _print_range
        )
    if as_json:
        print_json({**sizes, "changed_bytes": sum(part["length"] for part in ranges), "ranges": ranges})


def send(
    snapshot: Annotated[str, _path("SNAPSHOT")],
    base: Annotated[
        str | None, typer.Option("--base", metavar="SNAPSHOT", help="Send only what differs from this one.")
    ] = None,
    key_file: KeyFile = None,
) -> None:
    """Write a snapshot to standard output, as a stream.

    \b
    Example:
      lsfs send mnt/vm.img@tue --base mon | ssh backup lsfs receive /mnt
    """
    if sys.stdout.isatty():
        raise typer.BadParameter("the stream is binary; send it to a file, or pipe it into 'lsfs receive'")
    bases = [] if base is None else [snapshot_of(snapshot.rpartition("@")[0] or snapshot, base)]
    target, paths = find_files(snapshot, *bases)
    with (
        session(target.pool, writes=False, key=key_file) as client,
        progress_bar("Sending", in_bytes=True) as progress,
    ):
        client.call("send", paths=paths, on_item=sys.stdout.buffer.write, on_progress=progress)


def receive(directory: Annotated[str, _path("DIRECTORY")], key_file: KeyFile = None) -> None:
    """Make a snapshot in DIRECTORY from a stream.

    Reads the stream from standard input, and prints the snapshot's path.

    \b
    Example:
      lsfs receive backup-mnt < vm.stream
    """
    if sys.stdin.isatty():
        raise typer.BadParameter("give the stream on standard input, from a file or from 'lsfs send'")
    target = find_file(directory)
    with (
        session(target.pool, writes=True, key=key_file) as client,
        progress_bar("Receiving", in_bytes=True) as progress,
    ):

        def pieces() -> Iterator[bytes]:
            done = 0
            while data := os.read(sys.stdin.fileno(), 1 << 20):
                yield data
                progress(done := done + len(data), 0)

        made = client.call("receive", path=target.inside, upload=pieces())
    print_path(os.path.join(directory, os.path.basename(made)))
