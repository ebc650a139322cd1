"""Resolves a path that a user typed to a pool, and to a path within that pool."""

import contextlib
import errno
import os
from dataclasses import dataclass
from pathlib import Path

from lsfs import mounts
from lsfs.control.client import connect
from lsfs.control.recognition import looks_like_pool
from lsfs.errors import Error


@dataclass(frozen=True)
class Target:
    """A resolved path: the pool's directory, the path within the pool, and the mount that it led through, if any."""

    pool: Path
    # The path from the root of the pool, without a leading slash.
    inside: str
    mount: mounts.Mount | None


def _has_deleted_member(pool: Path) -> bool:
    """Asks the daemon whether a member's file has been deleted.

    If so, a missing pool directory was deleted and not moved, and commands are let through to rescue the data.
    """
    if client := connect(pool):
        with contextlib.closing(client), contextlib.suppress(Error):
            return any(device["state"] == "deleted" for device in client.call("status")["devices"])
    return False


def _in_mount(path: Path) -> Target | None:
    mount = mounts.mount_holding(path)
    if mount is None:
        return None
    with contextlib.suppress(PermissionError):
        if not (mount.source.exists() or _has_deleted_member(mount.source)):
            advice = "move it back, or make the directory again"
            raise Error(
                errno.ENOENT,
                f"the pool {mount.source} has been moved or deleted since it was mounted; {advice}",
            )
    return Target(mount.source, str(mount.root / path.relative_to(mount.point)).lstrip("/"), mount)


def pool_directory(path: str | os.PathLike[str]) -> Path:
    """Resolves the path of a pool's directory, and raises an error with advice if it cannot be opened."""
    directory = mounts.real_path(path)
    try:
        os.scandir(directory).close()
    except PermissionError as error:
        raise Error(
            errno.EACCES, f"you may not open {os.fspath(path)}; only a pool's owner and root may control it"
        ) from error
    except OSError as error:
        advice = "; make one with 'lsfs init'" if error.errno == errno.ENOENT else ""
        raise Error(
            error.errno, f"there is no pool at {os.fspath(path)}: {error.strerror}{advice}"
        ) from error
    return directory


def find_pool(path: str) -> Target:
    """Returns the pool for a path that is either its directory or anything in its mount."""
    return _in_mount(mounts.real_path(path)) or Target(pool_directory(path), "", None)


def find_file(path: str) -> Target:
    """Resolves a path in a mount, or a pool's directory followed by a path within the pool, mounted or not."""
    real = mounts.real_path(path)
    if target := _in_mount(real):
        return target
    nearest = next(place for place in (real, *real.parents) if os.path.exists(place))
    if nearest.is_dir() and looks_like_pool(nearest):
        return Target(nearest, "/".join(real.relative_to(nearest).parts), None)
    problem = "is not in an lsfs mount" if nearest == real else "does not exist, and is not in an lsfs mount"
    raise Error(errno.ENOENT, f"{path} {problem}")


def find_files(*paths: str) -> tuple[Target, list[str]]:
    """Returns the first path's target, and each path within the pool. It refuses paths in different pools."""
    targets = [find_file(path) for path in paths]
    for path, target in zip(paths, targets, strict=True):
        if target.pool != targets[0].pool:
            raise Error(
                errno.EXDEV, f"{paths[0]} and {path} are in different pools; use 'lsfs send' between pools"
            )
    return targets[0], [target.inside for target in targets]
