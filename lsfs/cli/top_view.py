"""Lays out `lsfs top`, which shows what changed between two readings of the status."""

from __future__ import annotations

from itertools import accumulate
from typing import TYPE_CHECKING

from rich.console import Group
from rich.table import Table
from rich.text import Text

from lsfs.cli.status_view import background_work, describe_unpublished, health_line, protected_view, space_bar
from lsfs.text import format_size, printable

if TYPE_CHECKING:
    from lsfs.control.replies import Status


def _percentile(buckets: list[int], share: float) -> str:
    """Formats a percentile of a latency histogram, as the upper bound of the bucket that it falls in."""
    if not any(buckets):
        return "-"
    micros = 1 << next(n for n, seen in enumerate(accumulate(buckets)) if seen >= share * sum(buckets))
    return f"<{micros} µs" if micros < 1000 else f"<{micros / 1000:.0f} ms"


def _ratio(hits: float, misses: float) -> str:
    return f"{hits / (hits + misses):.1%}" if hits + misses else "-"


def top_view(before: Status, after: Status, seconds: float) -> Group:
    """Returns one screen of rates and latencies, from two readings of the status that are `seconds` apart."""
    rate = {name: (count - before["counters"][name]) / seconds for name, count in after["counters"].items()}
    requests = Table("", box=None, pad_edge=False)
    for title in ("IOPS", "throughput", "p50", "p99", "p99.9"):
        requests.add_column(title, justify="right", min_width=11)
    for name, counter in (("read", "client_bytes_read"), ("write", "client_bytes_written"), ("fsync", None)):
        pairs = zip(before["latency"][name]["buckets"], after["latency"][name]["buckets"], strict=True)
        buckets = [new - old for old, new in pairs]
        speed = f"{format_size(rate[counter])}/s" if counter else ""
        requests.add_row(
            name,
            f"{sum(buckets) / seconds:,.0f}",
            speed,
            *(_percentile(buckets, p) for p in (0.5, 0.99, 0.999)),
        )

    def speed_of(counter: str) -> str:
        return f"{format_size(rate[counter])}/s"

    new_blocks = rate["compressed_blocks"] + rate["raw_blocks"]
    collected = rate["data_segments_collected"] + rate["metadata_segments_collected"]
    lines = {
        "Devices": f"read {speed_of('device_bytes_read')}, written {speed_of('device_bytes_written')}, "
        f"{rate['device_flushes']:,.0f} flushes/s",
        "Hits": f"pages {_ratio(rate['page_cache_hits'], rate['page_cache_misses'])}, "
        f"translation {_ratio(rate['translation_hits'], rate['translation_misses'])}, "
        f"write cache {_ratio(rate['write_cache_hits'], rate['blocks_verified'])}, "
        f"dedup {_ratio(rate['dedup_hits'], new_blocks)}",
        "Metadata": f"{rate['checkpoints']:.1f} checkpoints/s, {rate['pages_destaged']:,.0f} pages destaged/s",
        "Garbage": f"{rate['blocks_released']:,.0f} blocks released/s, {collected:,.1f} segments collected/s",
        "Waiting": background_work(after),
    }
    if (bucket := after.get("bucket")) and (earlier := before.get("bucket")):
        down = (bucket["downloaded_bytes"] - earlier["downloaded_bytes"]) / seconds
        up = (bucket["uploaded_bytes"] - earlier["uploaded_bytes"]) / seconds
        sent = (sum(bucket["requests"].values()) - sum(earlier["requests"].values())) / seconds
        traffic = f"down {format_size(down)}/s, up {format_size(up)}/s, {sent:,.0f} requests/s"
        lines["Bucket"] = f"{traffic}, {describe_unpublished(bucket)}"
    if after.get("protected"):
        lines["Peers"] = f"sending {speed_of('replication_bytes_sent')}"
    head, details = Table.grid(padding=(0, 2)), Table.grid(padding=(0, 2))
    for grid in (head, details):
        grid.add_column(style="bold", min_width=8)
    head.add_row("Health", Text.assemble(health_line(after), f"  {printable(after['mount_point'] or '')}"))
    head.add_row("Space", Text.assemble(space_bar(after), f"  {format_size(after['free_bytes'])} free"))
    for title, line in lines.items():
        details.add_row(title, line)
    if protected := after.get("protected"):
        details.add_row("", protected_view(protected))
    return Group(head, "", requests, "", details)
