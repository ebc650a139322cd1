"""The commands that look for damage, and the listing of what is lost or unreadable."""

from typing import TYPE_CHECKING, Annotated

import typer

from lsfs.cli.arguments import AcceptLoss, Json, KeyFile, PoolPath, TargetPath, usage
from lsfs.cli.output import print_json, progress_bar, say
from lsfs.cli.sessions import working
from lsfs.control.session import OFFLINE_MEMORY_BYTES, offline
from lsfs.control.target import find_pool
from lsfs.text import format_size, parse_memory

if TYPE_CHECKING:
    from lsfs.control.replies import AffectedFile

DAMAGE_REMAINS = 3
_RANGES_SHOWN = 10


def show_affected(metadata: list[str], affected: list["AffectedFile"]) -> None:
    """Prints the damaged or unreadable metadata, and then each affected file's ranges. Long lists are cut short."""
    for description in metadata[:_RANGES_SHOWN]:
        say(description)
    if len(metadata) > _RANGES_SHOWN:
        say(f"and {len(metadata) - _RANGES_SHOWN:,} more parts of the metadata")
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
    accept_loss: AcceptLoss = False,
    memory: Annotated[
        str | None, typer.Option("--memory", metavar="SIZE", help="For caches and counts; by default, 256M.")
    ] = None,
    as_json: Json = False,
    key_file: KeyFile = None,
) -> None:
    """Recount every reference in an unmounted pool.

    Exits with 3 if damage remains.

    \b
    Example:
      lsfs check pool
    """
    if accept_loss and not repair:
        raise typer.BadParameter("it needs --repair", param_hint="--accept-loss")
    with usage():
        memory_bytes = OFFLINE_MEMORY_BYTES if memory is None else parse_memory(memory)
    with (
        offline(
            find_pool(pool).pool,
            read_only=not repair,
            key=key_file,
            repair=repair,
            accept_loss=accept_loss,
            memory_bytes=memory_bytes,
        ) as client,
        progress_bar("Checking") as progress,
    ):
        report = client.call("check", repair=repair, on_progress=progress)
    if as_json:
        print_json(report)
    else:
        verdict = "Found:" if report["problems"] else "No problem found."
        say(f"Checked {report['blocks']:,} blocks and {report['tree_pages']:,} tree pages. {verdict}")
        for problem in report["problems"]:
            say(f"  {problem['description']}: {problem['count']:,}{' (repaired)' * problem['repaired']}")
        show_affected(report["unreadable_metadata"], report["affected"])
        if report["unreadable_metadata"] and not accept_loss:
            say(
                "Nothing was given up. If these never read again, 'lsfs check --repair --accept-loss' does that."
            )
        elif not (report["clean"] or repair):
            say("'lsfs check --repair' rewrites the counts and the free space.")
    raise typer.Exit(0 if report["clean"] or (accept_loss and report["finished"]) else DAMAGE_REMAINS)


def scrub(target: TargetPath, as_json: Json = False, key_file: KeyFile = None) -> None:
    """Verify all data and parity, and heal what can be healed.

    Exits with 3 if damage remains.

    \b
    Example:
      lsfs scrub mnt
    """
    with working(target, key_file, "Scrubbing") as (client, progress):
        report = client.call("scrub", on_progress=progress)
    if as_json:
        print_json(report)
    else:
        verdict = "No damage remains." if report["clean"] else "This could not be repaired:"
        say(
            f"Read {format_size(report['bytes_read'])} and healed {report['healed_sectors']:,} sectors. {verdict}"
        )
        # A daemon of release 1.0.0 does not report read errors or unreadable data separately.
        show_affected(report["damaged_metadata"] + report.get("unreadable_metadata", []), report["affected"])
        if blocks := report.get("unreadable_blocks"):
            say(f"{blocks:,} of these blocks gave no answer. They count again if the disk reads them again.")
        for device in report["devices"]:
            if read_errors := device.get("read_errors"):
                say(f"{device['path']} has failed {read_errors:,} reads.")
            if device["state"] == "deleted":
                say(
                    f"{device['path']} has been deleted. Give it to 'lsfs device replace' before you unmount."
                )
            if device["checksum_errors"] or device["state"] not in ("ok", "deleted"):
                say(
                    f"{device['path']} is {device['state']}, with {device['checksum_errors']:,} checksum errors."
                )
    raise typer.Exit(0 if report["clean"] else DAMAGE_REMAINS)
