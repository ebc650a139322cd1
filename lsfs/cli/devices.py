"""Commands that change a pool's members."""

import os
from typing import Annotated

import typer

from lsfs.cli.arguments import AcceptLoss, Force, Json, KeyFile, TargetPath, size_argument, usage
from lsfs.cli.output import print_json, say
from lsfs.cli.sessions import working
from lsfs.cli.verifying import DAMAGE_REMAINS, show_affected
from lsfs.text import parse_member, parse_size

app = typer.Typer(
    help="Add, replace, remove or grow members.\n\n\b\nExample:\n  lsfs device add mnt /dev/sde",
    rich_markup_mode=None,
)


@app.command()
def add(
    target: TargetPath,
    path: Annotated[str, typer.Argument(metavar="PATH")],
    size: Annotated[
        str | None,
        typer.Option("--size", metavar="SIZE", help="For a missing PATH. By default, as the others."),
    ] = None,
    fast: Annotated[
        bool, typer.Option("--fast", help="For the tier that holds the logs and metadata.")
    ] = False,
    force: Force = False,
    key_file: KeyFile = None,
) -> None:
    """Widen the pool, or its fast tier, by one member.

    \b
    Examples:
      lsfs device add mnt /dev/sde
      lsfs device add mnt /dev/nvme0n1 --fast
    """
    path, size_bytes = os.path.abspath(path), size_argument(size)
    with working(target, key_file, "Adding") as (client, progress):
        # A daemon of release 1.0.0 does not know `fast`.
        option = {"fast": True} if fast else {}
        client.call("add", path=path, size_bytes=size_bytes, force=force, **option, on_progress=progress)


@app.command()
def replace(
    target: TargetPath,
    old: Annotated[str, typer.Argument(metavar="OLD", help="Its path or id, even if it is gone.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="Created sparse if it is missing.")],
    force: Force = False,
    accept_loss: AcceptLoss = False,
    as_json: Json = False,
    key_file: KeyFile = None,
) -> None:
    """Rebuild a member onto another device.

    Exits with 3, and keeps the old member, if something could not be read.

    \b
    Example:
      lsfs device replace mnt /dev/sdc /dev/sde
    """
    # A daemon of release 1.0.0 does not know `accept_loss`, and returns no report.
    option = {"accept_loss": True} if accept_loss else {}
    old_member, new_member = parse_member(old), parse_member(new)
    with working(target, key_file, "Rebuilding") as (client, progress):
        report = client.call(
            "replace", old=old_member, new=new_member, force=force, **option, on_progress=progress
        )
    report = report or {"replaced": True, "metadata": [], "affected": []}
    if as_json:
        print_json(report)
    elif report["metadata"] or report["affected"]:
        say("This could not be read, and is lost:" if report["replaced"] else "This could not be read:")
        show_affected(report["metadata"], report["affected"])
        if not report["replaced"]:
            say(
                f"{old} stays in the pool. Run the command again to retry, or with --accept-loss to give this up."
            )
    raise typer.Exit(0 if report["replaced"] else DAMAGE_REMAINS)


@app.command()
def remove(
    target: TargetPath,
    path: Annotated[str, typer.Argument(metavar="PATH", help="Or the id of the member.")],
    key_file: KeyFile = None,
) -> None:
    """Move all data off a member, and take it out of the pool.

    \b
    Example:
      lsfs device remove mnt /dev/sde
    """
    member = parse_member(path)
    with working(target, key_file, "Moving data") as (client, progress):
        client.call("remove", path=member, on_progress=progress)


@app.command()
def grow(
    target: TargetPath,
    size: Annotated[str, typer.Option("--size", metavar="SIZE", help="Of each member.")],
    key_file: KeyFile = None,
) -> None:
    """Enlarge every member but the fast ones.

    \b
    Example:
      lsfs device grow mnt --size 2T
    """
    with usage():
        size_bytes = parse_size(size)
    with working(target, key_file, "Growing") as (client, progress):
        client.call("grow", size_bytes=size_bytes, on_progress=progress)
