"""Lays out `lsfs status` for a terminal: health first, then space, then what each kind of data reduction saved."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from rich.console import Group
from rich.table import Table
from rich.text import Text

from lsfs.cli.protection import describe_protection
from lsfs.text import format_duration, format_size, plural, printable

if TYPE_CHECKING:
    from engine.pool.status import BucketStatus, DeviceStatus, FastTierStatus
    from lsfs.control.replies import Status
    from lsfs.peers.report import ProtectedLun

_BAR_WIDTH = 40
_COLOURS = {"ok": "green", "degraded": "yellow", "rebuilding": "yellow", "leaving": "yellow"}


def _state(state: str) -> Text:
    return Text(state, f"bold {_COLOURS.get(state, 'red')}")


def health_line(status: Status) -> Text:
    """Returns the state of health in its colour, followed by the reason if there is one."""
    line = _state(status["health"])
    if status["reason"]:
        line.append(f"  {printable(status['reason'])}", "not bold")
    return line


def space_bar(status: Status) -> Text:
    """Returns a bar that shows the used space as a share of the used and free space together."""
    used, free = status["stored_bytes"] + status["metadata_bytes"], status["free_bytes"]
    share = used / max(1, used + free)
    filled = round(share * _BAR_WIDTH)
    colour = "red" if share >= 0.9 else "yellow" if share >= 0.8 else "cyan"
    full, empty = "█░" if sys.stdout.encoding.lower().startswith("utf") else "#."
    return Text.assemble((full * filled, colour), (empty * (_BAR_WIDTH - filled), "dim"), f" {share:.0%}")


def _savings(status: Status) -> Table:
    mapped = status["mapped_bytes"] + status["snapshot_mapped_bytes"]
    steps = (
        ("provisioned", status["provisioned_bytes"], None, ""),
        ("mapped", status["mapped_bytes"], status["provisioned_bytes"], "holes"),
        ("unique", status["unique_bytes"], mapped, "dedup"),
        ("stored", status["stored_bytes"], status["unique_bytes"], "compression"),
    )
    table = Table.grid(padding=(0, 2))
    for justify in ("left", "right", "left", "right", "right"):
        table.add_column(justify=justify)
    for name, after, before, means in steps:
        saving: tuple[str, ...] = ()
        if before is not None:
            saving = (
                f"{means} saved",
                format_size(max(0, before - after)),
                f"{before / after:,.{2 if before < 100 * after else 0}f}x" if after else "",
            )
        table.add_row(name, format_size(after), *saving)
        if name == "mapped" and status["snapshots"]:
            table.add_row("in snapshots", format_size(status["snapshot_mapped_bytes"]))
    table.add_row("metadata", format_size(status["metadata_bytes"]))
    return table


def background_work(status: Status) -> str:
    """Describes in one line the work that the pool has still to do, or returns "none"."""
    bucket, optimizing = status.get("bucket"), status.get("optimizing")
    unpublished = bucket["unpublished_bytes"] if bucket else 0
    work = (
        (
            bool(optimizing),
            f"optimizing ({optimizing['stage']}, {optimizing['done']:.0%})" if optimizing else "",
        ),
        (status["cached_bytes"], f"{format_size(status['cached_bytes'])} to flush"),
        (unpublished, f"{format_size(unpublished)} to publish"),
        (status["release_pending"], f"{status['release_pending']:,} ranges to release"),
        (status["reshape_segments_left"], f"{status['reshape_segments_left']:,} segments to rebuild or move"),
        (status["stuck_segments"], f"{status['stuck_segments']:,} damaged segments, see 'lsfs scrub'"),
        (copies := status.get("segments_without_copy", 0), f"{copies:,} segments of metadata to copy"),
    )
    return ", ".join(text for amount, text in work if amount) or "none"


def describe_unpublished(bucket: BucketStatus) -> str:
    if not bucket["unpublished_bytes"]:
        return "all is published"
    seconds = f", for {bucket['unpublished_seconds']:.0f} s" * (bucket["unpublished_seconds"] >= 1)
    return f"{format_size(bucket['unpublished_bytes'])} not yet published{seconds}"


def _bucket_view(bucket: BucketStatus, compression: str) -> Group:
    cached, limit = format_size(bucket["cache_bytes"]), format_size(bucket["cache_limit_bytes"])
    return Group(
        Text(printable(f"{bucket['url']}, epoch {bucket['epoch']}, compression {compression}")),
        f"{describe_unpublished(bucket)}; {cached} of {limit} cached",
        f"dropped objects stay for {format_duration(bucket['retain_seconds'])}",
    )


def _describe_tier(tier: FastTierStatus, parity: int) -> str:
    if not tier["in_use"]:
        return f"not in use until it has {plural(parity + 1, 'member')}"
    spilled = f"; {plural(tier['spilled_segments'], 'segment')} of metadata on the other members"
    return f"{1 - tier['free_slots'] / tier['slots']:.0%} full{spilled * bool(tier['spilled_segments'])}"


def protected_view(luns: list[ProtectedLun]) -> Group:
    """Returns a line for each protected LUN with its peer and its lag, and another for its error if it has one."""
    lines = []
    for lun in luns:
        lines.append(Text(printable(f"{lun['path']}  {describe_protection(lun)}")))
        if lun["error"]:
            lines.append(Text(printable(lun["error"]), "red"))
    return Group(*lines)


def _member_line(device: DeviceStatus) -> Text:
    line = Text.assemble(
        _state(device["state"]), f"  {printable(device['path'])}{' (fast)' * (device.get('tier') == 'fast')}"
    )
    for count, noun in (
        (device["checksum_errors"], "checksum error"),
        (device.get("read_errors"), "read error"),
    ):
        if count:
            line.append(f"  {plural(count, noun)}", "yellow")
    return line


def status_view(status: Status) -> Table:
    used = status["stored_bytes"] + status["metadata_bytes"]
    where = f"on {status['mount_point']} (process {status['pid']})" if status["pid"] else "not mounted"
    members = map(_member_line, status["devices"])
    free, capacity = format_size(status["free_bytes"]), format_size(status["capacity_bytes"])
    figures = f"{format_size(used)} used, {free} free of {capacity}"
    view = Table.grid(padding=(0, 2))
    view.add_column(style="bold", no_wrap=True)
    view.add_column(overflow="fold")
    view.add_row("Health", health_line(status))
    # A daemon of an earlier release reports no warnings.
    for warning in status.get("warnings", ()):
        view.add_row("Warning", Text(printable(warning), "yellow"))
    view.add_row("Space", Group(space_bar(status), figures))
    view.add_row()
    view.add_row(
        "Data",
        Group(
            f"{plural(status['luns'], 'LUN')}, {plural(status['snapshots'], 'snapshot')}", _savings(status)
        ),
    )
    view.add_row()
    encrypted = ", encrypted" * status.get("encrypted", False)
    view.add_row("Pool", Text(printable(f"{status['pool']}{encrypted}, {where}")))
    if standby := status.get("standby_pid"):
        view.add_row("Standby", f"process {standby}, {plural(status['takeovers'], 'takeover')} so far")
    if bucket := status.get("bucket"):
        view.add_row("Bucket", _bucket_view(bucket, status["compression"]))
    else:
        view.add_row(
            "Members", Group(f"parity {status['parity']}, compression {status['compression']}", *members)
        )
    if tier := status.get("fast_tier"):
        view.add_row("Fast tier", _describe_tier(tier, status["parity"]))
    if protected := status.get("protected"):
        view.add_row("Protected", protected_view(protected))
    if partial := status.get("partial_replicas"):
        view.add_row("Incoming", f"{plural(partial, 'replica')} not yet whole")
    view.add_row("Work", background_work(status))
    return view
