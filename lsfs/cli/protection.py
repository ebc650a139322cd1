"""Commands that protect LUNs with scheduled snapshots and replicas, and make a LUN of a replica."""

import errno
import os
from typing import TYPE_CHECKING, Annotated

import typer

from lsfs.cli.arguments import Json, KeyFile, TargetPath, usage, working_directory
from lsfs.cli.luns import snapshot_of
from lsfs.cli.output import print_error, print_json, say
from lsfs.cli.sessions import working
from lsfs.control.session import session
from lsfs.control.target import find_files
from lsfs.errors import Error
from lsfs.text import format_age, format_duration, parse_duration, parse_hook_timeout, parse_keep

if TYPE_CHECKING:
    from lsfs.peers.report import ProtectedLun

Luns = Annotated[list[str], typer.Argument(metavar="LUN...")]


def describe_protection(lun: "ProtectedLun") -> str:
    """Says in a few words where a LUN is replicated to, and how far behind that is."""
    if lun["every_seconds"] is None:
        return "not protected"
    schedule = f"every {format_duration(lun['every_seconds'])}, keep {lun['keep']}"
    if not lun["peer_pool_id"]:
        return f"{schedule}, snapshots only"
    lag = "no replica yet" if lun["lag_seconds"] is None else f"{format_age(lun['lag_seconds'])} behind"
    return f"{schedule}, to {lun['peer'] or 'an unknown peer'}, {lag}"


def protect(
    luns: Luns,
    every: Annotated[
        str, typer.Option("--every", metavar="DURATION", help="The time between snapshots, such as 15m.")
    ],
    keep: Annotated[
        str,
        typer.Option(
            "--keep", metavar="RULES", help="A count, or so many hourly, daily and weekly: 24h,7d,4w."
        ),
    ],
    to: Annotated[
        str | None,
        typer.Option(
            "--to", metavar="PEER|none", help="By default, the LUNs' peer, or the one with most room."
        ),
    ] = None,
    before: Annotated[
        str,
        typer.Option(
            "--before",
            metavar="COMMAND",
            help="A shell command to run before each snapshot.",
            show_default=False,
        ),
    ] = "",
    after: Annotated[
        str,
        typer.Option(
            "--after", metavar="COMMAND", help="One to run after it, whatever has failed.", show_default=False
        ),
    ] = "",
    hook_timeout: Annotated[
        str, typer.Option(metavar="DURATION", help="For each of those, and for the time between them.")
    ] = "60s",
    as_json: Json = False,
    key_file: KeyFile = None,
) -> None:
    """Snapshot LUNs on a schedule, and replicate them to a peer.

    They are snapshotted at one instant. It replaces any policy that they had. The first round starts at once.

    \b
    Examples:
      lsfs protect mnt/web.img mnt/db.img --every 15m --keep 24h,7d,4w
      lsfs protect mnt/vm.img --every 1h --keep 48 --to none \\
          --before 'virsh domfsfreeze vm' --after 'virsh domfsthaw vm'
    """
    with usage():
        interval, counts, timeout = parse_duration(every), parse_keep(keep), parse_hook_timeout(hook_timeout)
        if not interval:
            raise Error(errno.EINVAL, "--every must be at least 1s")
    hooks: dict[str, object] | None = None
    if before or after:
        hooks = {
            "before": before,
            "after": after,
            "timeout_seconds": timeout,
            "directory": working_directory(),
        }
    target, paths = find_files(*luns)
    with session(target.pool, writes=True, key=key_file) as client:
        protected = client.call(
            "protect", paths=paths, interval_seconds=interval, keep=counts, peer=to, hooks=hooks
        )
    if as_json:
        return print_json(protected)
    for lun in protected:
        say(f"{lun['path']}  {describe_protection(lun)}")


def unprotect(luns: Luns, key_file: KeyFile = None) -> None:
    """Stop snapshotting and replicating LUNs.

    Their snapshots and replicas stay, and are no longer pruned.

    \b
    Example:
      lsfs unprotect mnt/web.img
    """
    target, paths = find_files(*luns)
    with session(target.pool, writes=True, key=key_file) as client:
        client.call("unprotect", paths=paths)


def replicate(target: TargetPath, as_json: Json = False, key_file: KeyFile = None) -> None:
    """Snapshot, replicate and prune every protected LUN now.

    It waits for the end, and exits with 1 if anything failed for any LUN.

    \b
    Example:
      lsfs replicate /srv/vms
    """
    with working(target, key_file, "Replicating", in_bytes=True) as (client, progress):
        luns = client.call("replicate", on_progress=progress)
    if as_json:
        print_json(luns)
    elif not luns:
        say("No LUN is protected. 'lsfs protect' gives one a policy.")
    for lun in luns:
        if lun["error"]:
            print_error(f"{lun['path']}: {lun['error']}")
        elif not as_json:
            name = lun["last_replica"] if lun["peer"] else lun["last_snapshot"]
            made = os.path.join(os.path.dirname(lun["path"]), name or "")
            say(f"{made} is on {lun['peer']}" if lun["peer"] else f"{made} was made")
    if any(lun["error"] for lun in luns):
        raise typer.Exit(1)


def promote(
    lun: Annotated[str, typer.Argument(metavar="LUN")],
    replica: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="REPLICA", help="Another than the newest: its path, or the TIME of LUN@TIME."
        ),
    ] = None,
    as_json: Json = False,
    key_file: KeyFile = None,
) -> None:
    """Make LUN from its newest replica.

    The old source's replicas are refused from then on. If LUN exists it must be closed, and is
    first kept as a snapshot.

    \b
    Example:
      lsfs promote /srv/vms/db.img
    """
    target, (path, *chosen) = find_files(lun, *([] if replica is None else [snapshot_of(lun, replica)]))
    with session(target.pool, writes=True, key=key_file) as client:
        result = client.call("promote", path=path, replica=chosen[0] if chosen else None)
    if as_json:
        return print_json(result)
    say(f"Made {lun} from {os.path.basename(result['replica'])}.")
    if result["kept"]:
        say(f"What it held before is in {os.path.basename(result['kept'])}.")
