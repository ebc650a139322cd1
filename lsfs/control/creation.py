"""Makes the directory of a new pool, and a pool on members in it. `lsfs.control.buckets` makes those in a bucket."""

import contextlib
import errno
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from engine.keys.secret import Secret
from engine.pool.creating import create_pool
from lsfs.control.lock import owning
from lsfs.control.ownership import public_errors
from lsfs.errors import Error


async def create_on_members(
    pool: Path,
    size_bytes: int | None = None,
    *,
    devices: Sequence[str | os.PathLike[str]] = (),
    fast_devices: Sequence[str | os.PathLike[str]] = (),
    fast_bytes: int | None = None,
    parity: int = 0,
    compression: str = "zstd",
    force: bool = False,
    secret: Secret | None = None,
) -> None:
    paths, fast_paths = (
        [Path(os.path.abspath(device)) for device in tier] for tier in (devices, fast_devices)
    )
    with making(pool):
        await create_pool(pool, size_bytes, paths, parity, compression, force, secret, fast_paths, fast_bytes)


@contextlib.contextmanager
def making(pool: Path) -> Iterator[None]:
    """Makes and owns the directory of a new pool, and removes it again if no pool comes of it."""
    made = [directory for directory in (pool, *pool.parents) if not os.path.lexists(directory)]
    try:
        try:
            pool.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            reason = "it is not a directory" if error.errno == errno.EEXIST else error.strerror
            raise Error(error.errno, f"cannot make a pool at {pool}: {reason}") from error
        with owning(pool), public_errors():
            yield
    except BaseException:
        for directory in made:
            with contextlib.suppress(OSError):
                directory.rmdir()
        raise
