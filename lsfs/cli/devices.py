"""Commands that change a pool's members."""

import errno
import os
from typing import Annotated, Any

import typer

from lsfs import mounts
from lsfs.cli.arguments import Force, TargetPath, size_argument
from lsfs.cli.output import progress_bar
from lsfs.control.session import session
from lsfs.control.target import find_pool
from lsfs.errors import Error

app = typer.Typer(
    help="Add, replace, remove or grow members.\n\n\b\nExample:\n  lsfs device add mnt /dev/sde",
    rich_markup_mode=None,
)


def _run(target: str, command: str, description: str, new: str | None = None, /, **arguments: Any) -> None:
    pool = find_pool(target).pool
    if new is not None and (mount := mounts.mount_holding(mounts.real_path(new))) and mount.source == pool:
        raise Error(errno.EINVAL, f"{new} is inside the pool itself, and cannot be its member")
    with session(pool, writes=True) as client, progress_bar(description) as progress:
        client.send(command, **arguments)
        client.result(on_progress=progress)


@app.command()
def add(
    target: TargetPath,
    path: Annotated[str, typer.Argument(metavar="PATH")],
    size: Annotated[
        str | None,
        typer.Option("--size", metavar="SIZE", help="For a missing PATH. By default, as the others."),
    ] = None,
    force: Force = False,
) -> None:
    """Widen the pool by one member.

    \b
    Example:
      lsfs device add mnt /dev/sde
    """
    _run(
        target, "add", "Adding", path, path=os.path.abspath(path), size_bytes=size_argument(size), force=force
    )


@app.command()
def replace(
    target: TargetPath,
    old: Annotated[str, typer.Argument(metavar="OLD", help="As 'lsfs status' shows it, even if it is gone.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="Created sparse if it is missing.")],
    force: Force = False,
) -> None:
    """Rebuild a member onto another device.

    \b
    Example:
      lsfs device replace mnt /dev/sdc /dev/sde
    """
    _run(
        target, "replace", "Rebuilding", new, old=os.path.abspath(old), new=os.path.abspath(new), force=force
    )


@app.command()
def remove(target: TargetPath, path: Annotated[str, typer.Argument(metavar="PATH")]) -> None:
    """Move all data off a member, and take it out of the pool.

    \b
    Example:
      lsfs device remove mnt /dev/sde
    """
    _run(target, "remove", "Moving data", path=os.path.abspath(path))


@app.command()
def grow(
    target: TargetPath, size: Annotated[str, typer.Option("--size", metavar="SIZE", help="Of each member.")]
) -> None:
    """Enlarge every member.

    \b
    Example:
      lsfs device grow mnt --size 2T
    """
    _run(target, "grow", "Growing", size_bytes=size_argument(size))
