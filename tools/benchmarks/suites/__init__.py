"""Measurements other than the rows. Each suite gives the same figures, in the same order, on every run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from tools.benchmarks.figures import Figure, Series
from tools.benchmarks.options import Options
from tools.benchmarks.suites import (
    bucket,
    ceiling,
    encryption,
    huge,
    idle,
    nbd,
    optimize,
    parity,
    replication,
    scale,
    slow,
    snapshots,
    standby,
    steady,
    tier,
)


@dataclass(frozen=True)
class Suite:
    summary: str
    measure: Callable[[Options, Path], Iterator[Figure]]
    default_runs: int = 1
    # Yields figures that do not depend on the machine's speed, and so need no median.
    measure_once: Callable[[Options, Path], Iterator[Figure]] | None = None


@dataclass(frozen=True)
class PairedSuite:
    """A suite that makes all its runs itself, so that it can alternate the order of its stores."""

    summary: str
    # It is also given the number of runs, and a function that shows a line of progress.
    measure: Callable[[Options, Path, int, Callable[[str], None]], list[Series]]
    default_runs: int = 3


SUITES: dict[str, Suite | PairedSuite] = {
    "ceiling": Suite("Writes and small reads on a server that stores nothing", ceiling.measure),
    "steady": Suite("Random overwrites in a pool 80% full", steady.measure),
    "idle": Suite("What a mount costs while nothing uses it", idle.measure),
    "scale": Suite(
        "Memory, metadata and speed once the index outgrows memory", scale.measure, default_runs=3
    ),
    "huge": Suite("Mount time, memory and pauses with the metadata of 1 to 100 TiB", huge.measure),
    "optimize": Suite(
        "Space and order after lsfs optimize, and a guest's latency meanwhile", optimize.measure
    ),
    "duplicates": Suite(
        "Duplicates that writing misses, and lsfs optimize finds", optimize.measure_duplicates
    ),
    "tier": Suite("Synchronous writes on a slow member with a fast tier", tier.measure, default_runs=3),
    "snapshots": Suite("Snapshots, clones, shared copies and send", snapshots.measure),
    "replication": Suite(
        "Bytes and speed of replication through OpenSSH, with cuts and a delay", replication.measure
    ),
    "slow": Suite("Cached reads beside clients that wait for a slow member", slow.measure, default_runs=3),
    "nbd": Suite("Small requests through lsfs export, beside qemu-nbd", nbd.measure, default_runs=3),
    "standby": Suite("What a standby costs, and the pause of a takeover", standby.measure, default_runs=3),
    "encryption": PairedSuite("The images and the guest rows, encrypted and plain", encryption.measure),
    "parity": Suite("Space, speed and rebuilds of a 4+2 pool", parity.measure, default_runs=3),
    "bucket": Suite(
        "A pool on MinIO, beside s3backer and a local pool",
        bucket.measure,
        default_runs=3,
        measure_once=bucket.measure_once,
    ),
}
