"""Converts the status to Prometheus metrics. Every series is labelled with the pool's directory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import accumulate
from typing import TYPE_CHECKING, Literal

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from lsfs.text import printable

if TYPE_CHECKING:
    from lsfs.control.replies import Status

# The keys of the status that are exported as gauges. Listing them as a type lets mypy check that each is a number.
_GaugeKey = Literal[
    "capacity_bytes",
    "free_bytes",
    "provisioned_bytes",
    "mapped_bytes",
    "snapshot_mapped_bytes",
    "unique_bytes",
    "stored_bytes",
    "metadata_bytes",
    "cached_bytes",
    "index_memory_bytes",
    "luns",
    "snapshots",
    "release_pending",
    "reshape_segments_left",
    "stuck_segments",
    "segments_without_copy",
    "unoptimized_bytes",
    "partial_replicas",
]
_GAUGES: dict[_GaugeKey, str] = {
    "capacity_bytes": "What the pool can store, data and metadata.",
    "free_bytes": "What can still be stored.",
    "provisioned_bytes": "The sum of the sizes of the LUNs.",
    "mapped_bytes": "Bytes of LUNs that are written and are not holes.",
    "snapshot_mapped_bytes": "Bytes of snapshots that are not holes.",
    "unique_bytes": "Data after deduplication.",
    "stored_bytes": "Data after compression.",
    "metadata_bytes": "Stored metadata, the dedup index included.",
    "cached_bytes": "Written data that is not yet flushed to segments.",
    "index_memory_bytes": "Memory that the dedup index needs for full speed.",
    "luns": "The number of LUNs.",
    "snapshots": "The number of snapshots.",
    "release_pending": "Ranges of blocks and deleted files that await release.",
    "reshape_segments_left": "Segments still to be rebuilt or moved off a member.",
    "stuck_segments": "Segments that damage keeps from being collected.",
    "segments_without_copy": "Segments of metadata that await their second copy.",
    "unoptimized_bytes": "Stored data that the optimizer has yet to look at.",
    "partial_replicas": "Replicas that have begun to arrive, and are not yet whole.",
}


class _StatusCollector(Collector):
    """Presents one reading of the status to the Prometheus client library."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._pool = printable(status["pool"])

    def collect(self) -> Iterator[Metric]:
        status, pool = self._status, self._pool
        health = GaugeMetricFamily(
            "lsfs_health", "1 for the state that the pool is in.", labels=["pool", "state"]
        )
        for state in ("ok", "degraded", "damaged", "unavailable", "read-only"):
            health.add_metric([pool, state], status["health"] == state)
        yield health
        for key, description in _GAUGES.items():
            yield self._gauge(key, description, status.get(key, 0))
        yield self._gauge("mounted", "1 if a daemon serves the pool.", status["pid"] is not None)
        yield self._gauge(
            "standby_ready", "1 if a standby is ready to take over.", bool(status.get("standby_pid"))
        )
        yield self._gauge(
            "takeovers", "How often a standby has taken over the mount.", status.get("takeovers", 0)
        )
        for name, value in status["counters"].items():
            counter = CounterMetricFamily(
                f"lsfs_{name}", f"{name.replace('_', ' ').capitalize()}, since the mount.", labels=["pool"]
            )
            counter.add_metric([pool], value)
            yield counter
        features = GaugeMetricFamily(
            "lsfs_feature", "1 for each feature of the format that is in use.", labels=["pool", "name"]
        )
        for name in status.get("features", ()):
            features.add_metric([pool, name], 1)
        yield features
        yield from self._devices()
        yield from self._bucket()
        yield from self._protected()
        yield from self._latency()

    def _gauge(self, name: str, description: str, value: float) -> Metric:
        gauge = GaugeMetricFamily(f"lsfs_{name}", description, labels=["pool"])
        gauge.add_metric([self._pool], value)
        return gauge

    def _protected(self) -> Iterator[Metric]:
        labels = ["pool", "path", "peer"]
        lags = GaugeMetricFamily(
            "lsfs_protected_lag_seconds",
            "The age of a LUN's newest replica, or +Inf if it has none.",
            labels=labels,
        )
        errors = GaugeMetricFamily(
            "lsfs_protected_error",
            "1 if a LUN's last round failed, with the reason.",
            labels=[*labels, "error"],
        )
        for path, lun in {printable(lun["path"]): lun for lun in self._status.get("protected", ())}.items():
            values = [self._pool, path, printable(lun["peer"] or "")]
            if lun["peer_pool_id"]:
                lags.add_metric(values, math.inf if lun["lag_seconds"] is None else lun["lag_seconds"])
            errors.add_metric([*values, printable(lun["error"] or "")], bool(lun["error"]))
        yield from (lags, errors)

    def _bucket(self) -> Iterator[Metric]:
        if not (bucket := self._status.get("bucket")):
            return
        gauges = (
            ("epoch", "How often the pool has been claimed for writing.", bucket["epoch"]),
            ("unpublished_bytes", "About how much has yet to be published.", bucket["unpublished_bytes"]),
            (
                "unpublished_seconds",
                "For how long a write has been unpublished.",
                bucket["unpublished_seconds"],
            ),
            ("cache_bytes", "What the local copies take.", bucket["cache_bytes"]),
            ("retained_objects", "Dropped objects that wait to be deleted.", bucket["retained_objects"]),
        )
        for name, description, value in gauges:
            yield self._gauge(f"bucket_{name}", description, value)
        requests = CounterMetricFamily(
            "lsfs_bucket_requests", "Requests, since the mount.", labels=["pool", "kind"]
        )
        for kind, count in bucket["requests"].items():
            requests.add_metric([self._pool, kind], count)
        traffic = CounterMetricFamily(
            "lsfs_bucket_bytes", "Traffic, since the mount.", labels=["pool", "direction"]
        )
        traffic.add_metric([self._pool, "down"], bucket["downloaded_bytes"])
        traffic.add_metric([self._pool, "up"], bucket["uploaded_bytes"])
        yield from (requests, traffic)

    def _devices(self) -> Iterator[Metric]:
        labels = ["pool", "path", "state"]
        errors = CounterMetricFamily(
            "lsfs_device_checksum_errors", "Wrong sectors that a member gave.", labels=labels[:2]
        )
        read_errors = CounterMetricFamily(
            "lsfs_device_read_errors", "Reads that a member failed.", labels=labels[:2]
        )
        identities = GaugeMetricFamily(
            "lsfs_device_info", "1, with a member's id and tier.", labels=["pool", "path", "id", "tier"]
        )
        states = GaugeMetricFamily("lsfs_device_state", "1 for the state that a member is in.", labels=labels)
        # A daemon of release 1.0.0 may give one path twice, and lacks the newer keys.
        for path, device in {printable(device["path"]): device for device in self._status["devices"]}.items():
            errors.add_metric([self._pool, path], device["checksum_errors"])
            states.add_metric([self._pool, path, device["state"]], 1)
            if "id" in device:
                read_errors.add_metric([self._pool, path], device["read_errors"])
                identities.add_metric([self._pool, path, device["id"], device["tier"]], 1)
        yield from (errors, read_errors, states, identities)

    def _latency(self) -> Iterator[Metric]:
        family = HistogramMetricFamily(
            "lsfs_request_seconds", "Time inside the daemon.", labels=["pool", "request"]
        )
        for request, summary in self._status.get("latency", {}).items():
            bounds = [*(str((1 << n) / 1e6) for n in range(len(summary["buckets"]) - 1)), "+Inf"]
            buckets = list(zip(bounds, accumulate(summary["buckets"]), strict=True))
            family.add_metric([self._pool, request], buckets, summary["total_seconds"])
        yield family


def exposition(status: Status) -> bytes:
    """Returns the status in Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    return generate_latest(registry)
