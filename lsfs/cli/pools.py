"""Commands on a pool as a whole."""

import enum
import errno
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from lsfs import mounts
from lsfs.cli.arguments import (
    Cache,
    Credentials,
    Endpoint,
    Force,
    Json,
    KeyFile,
    PoolPath,
    Region,
    TargetPath,
    size_argument,
    usage,
)
from lsfs.cli.output import print_error, print_json, say
from lsfs.cli.sessions import working
from lsfs.errors import Error
from lsfs.text import DEFAULT_RETENTION, format_size, parse_duration

if TYPE_CHECKING:
    from engine.keys.secret import Secret


class Compression(enum.StrEnum):
    """The values that `lsfs init --compression` accepts."""

    zstd = "zstd"
    lz4 = "lz4"
    none = "none"


def init(
    pool: PoolPath,
    size: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE", help="Of each member; by default, the host's free space. In a bucket, 16T."
        ),
    ] = None,
    device: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH", help="A file or block device to use. Repeat it for each."),
    ] = None,
    fast_device: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH", help="A faster one, for the logs and metadata. Repeat it for each."),
    ] = None,
    fast_size: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Of each fast member that is a file.")
    ] = None,
    parity: Annotated[int, typer.Option(min=0, max=2, help="How many members may be lost.")] = 0,
    compression: Annotated[Compression, typer.Option(case_sensitive=False)] = Compression.zstd,
    force: Force = False,
    encrypt: Annotated[bool, typer.Option("--encrypt", help="Encrypt all that the pool stores.")] = False,
    bucket: Annotated[
        str | None, typer.Option(metavar="s3://BUCKET/PREFIX", help="Keep the pool in an object store.")
    ] = None,
    endpoint: Endpoint = None,
    region: Region = None,
    cache: Cache = None,
    retain: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION", help=f"How long dropped objects stay. By default, {DEFAULT_RETENTION}."
        ),
    ] = None,
    credentials: Credentials = None,
    key_file: KeyFile = None,
) -> None:
    """Make a pool.

    \b
    Examples:
      lsfs init pool --size 100G
      lsfs init pool --parity 1 --device /dev/sdb --device /dev/sdc
      lsfs init pool --bucket s3://vms/main --cache 10G --encrypt
    """
    size_bytes, cache_bytes, directory = size_argument(size), size_argument(cache), mounts.real_path(pool)
    with usage():
        retain_seconds = parse_duration(DEFAULT_RETENTION if retain is None else retain)
    if bucket is None and any(
        option is not None for option in (endpoint, region, cache, retain, credentials)
    ):
        raise typer.BadParameter("--endpoint, --region, --cache, --retain and --credentials need --bucket")
    if bucket is not None and (device or fast_device or parity or force):
        raise typer.BadParameter(
            "--device, --fast-device, --parity and --force are not for a pool in a bucket"
        )
    if fast_size is not None and not fast_device:
        raise typer.BadParameter("it needs --fast-device", param_hint="--fast-size")
    fast_devices, fast_bytes = fast_device or [], size_argument(fast_size)
    if key_file is not None and not encrypt:
        raise typer.BadParameter("it needs --encrypt", param_hint="--key-file")
    import trio

    from lsfs.control import buckets, keys
    from lsfs.control.creation import create_on_members, making

    secret = (keys.secret_from_file(key_file) or keys.ask_for_new("--key-file")) if encrypt else None
    if bucket is None:
        create = partial(
            create_on_members,
            directory,
            size_bytes,
            devices=device or [],
            fast_devices=fast_devices,
            fast_bytes=fast_bytes,
            parity=parity,
            compression=compression.value,
            force=force,
            secret=secret,
        )
        trio.run(create)
    else:
        choice = buckets.BucketChoice(bucket, endpoint, region, cache_bytes, credentials, secret)
        with making(directory):
            trio.run(buckets.create, directory, choice, size_bytes, compression.value, retain_seconds)
    say(f"Made the {'encrypted ' * encrypt}pool {pool}. Mount it with 'lsfs mount'.")
    if 0 < len(fast_devices) <= parity:
        print_error(f"with parity {parity}, the fast tier is used only once it has {parity + 1} members")
    if encrypt:
        say("Keep the key safe: without it, nobody can open the pool.")
    elif keys.key_file_in_environment():
        print_error("the environment names a key, but without --encrypt the pool is not encrypted")


def attach(
    pool: PoolPath,
    bucket: Annotated[str, typer.Option(metavar="s3://BUCKET/PREFIX", help="Where the pool is.")],
    endpoint: Endpoint = None,
    region: Region = None,
    cache: Cache = None,
    credentials: Credentials = None,
    take_over: Annotated[
        bool,
        typer.Option("--take-over", help="Fence an owner that did not unmount. Its last writes are lost."),
    ] = False,
    read_only: Annotated[
        bool, typer.Option("--read-only", help="Only read. Any number of hosts may.")
    ] = False,
    key_file: KeyFile = None,
) -> None:
    """Make a local directory for a pool that is in a bucket.

    On a directory that is attached already, it changes the options given.

    \b
    Example:
      lsfs attach pool --bucket s3://vms/main --endpoint http://127.0.0.1:9000
    """
    cache_bytes, directory = size_argument(cache), mounts.real_path(pool)
    if take_over and read_only:
        raise typer.BadParameter("a host that only reads takes nothing over", param_hint="--take-over")
    import trio

    from lsfs.control import buckets, keys
    from lsfs.control.creation import making

    def attach_with(secret: "Secret | None") -> None:
        choice = buckets.BucketChoice(bucket, endpoint, region, cache_bytes, credentials, secret)
        with making(directory):
            if warning := trio.run(buckets.attach, directory, choice, read_only, take_over):
                print_error(warning)

    try:
        attach_with(keys.secret_from_file(key_file))
    except Error as error:
        # Only the bucket can tell that the pool is encrypted.
        if error.errno != errno.ENOKEY or not (typed := keys.ask(f"Passphrase for {bucket}: ")):
            raise
        attach_with(typed)
    say(f"Attached the pool {pool}{' for reading' * read_only}. Mount it with 'lsfs mount'.")


def sync(target: TargetPath, key_file: KeyFile = None) -> None:
    """Wait until all writes are durable, and in a bucket published.

    \b
    Example:
      lsfs sync mnt
    """
    with working(target, key_file, "Uploading", in_bytes=True) as (client, progress):
        client.call("publish", on_progress=progress)


def gc(target: TargetPath, key_file: KeyFile = None) -> None:
    """Give back all the space that can be freed now.

    This happens by itself in the background too.

    \b
    Example:
      lsfs gc mnt
    """
    with working(target, key_file, "Collecting") as (client, progress):
        status = client.call("gc", on_progress=progress)
    used = status["stored_bytes"] + status["metadata_bytes"]
    say(f"{format_size(used)} used, {format_size(status['free_bytes'])} free.")


def optimize(target: TargetPath, as_json: Json = False, key_file: KeyFile = None) -> None:
    """Merge duplicates, compress harder and put blocks in order.

    It also does all that gc does. An idle pool does this by itself, unless it is in a bucket.

    \b
    Example:
      lsfs optimize mnt
    """
    with working(target, key_file, "Optimizing") as (client, progress):
        report = client.call("optimize", on_progress=progress)
    if as_json:
        return print_json(report)
    before, after = format_size(report["stored_bytes_before"]), format_size(report["stored_bytes"])
    say(f"The data took {before}, and takes {after} now. {format_size(report['free_bytes'])} free.")


def upgrade(target: TargetPath, as_json: Json = False, key_file: KeyFile = None) -> None:
    """Turn on the features of the newest format.

    Older releases of lsfs can then no longer open the pool.

    \b
    Example:
      lsfs upgrade pool
    """
    with working(target, key_file, "Upgrading") as (client, progress):
        report = client.call("upgrade", on_progress=progress)
    if as_json:
        return print_json(report)
    done = "now has" if report["upgraded"] else "already has"
    features = f", with {', '.join(report['features'])}" * bool(report["features"])
    say(
        f"The pool {done} format {report['format_version']}{features}. Older releases of lsfs will no longer open it."
    )
    if waiting := report["segments_without_copy"]:
        say(
            f"{waiting:,} segments of metadata get their second copy once there is room, and they can be read."
        )
