"""The command line of `tools/bench`."""

import argparse
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from tools.benchmarks.peers import PEERS, Btrfs, Qcow2
from tools.benchmarks.rows import GROUPS, ROWS
from tools.benchmarks.units import GIB, parse_size

_ROOT_ROWS = ("source-tree", "guest-clones")
BUCKET_PARTS = ("images", "cached", "attach", "disk", "idle")
_ENCRYPTION_ROWS = ("images-write", "images-read", "images-space", *GROUPS["guests"])


@dataclass(frozen=True)
class Options:
    """Where a field is None, each row or suite uses its own default."""

    rows: list[str]
    suites: list[str]
    peers: list[str]
    peers_only: bool
    runs: int | None
    seconds: int | None
    size_bytes: int | None
    memory_bytes: int | None
    scale_sizes: list[int]
    snapshot_count: int
    encryption_rows: list[str]
    bucket_parts: list[str]
    delays_milliseconds: list[int]
    stored_bytes: int
    kept_buckets: Path | None
    directory: Path
    json: Path | None
    chart: Path | None


def parse(suite_summaries: dict[str, str]) -> Options:
    parser = _parser(suite_summaries)
    values = vars(parser.parse_intermixed_args())
    names = [name for given in values.pop("names") for name in GROUPS.get(given, [given])]
    if unknown := [name for name in names if name not in ROWS and name not in suite_summaries]:
        parser.error(f"no row or suite is called {unknown[0]}; --help lists them")
    is_root = os.geteuid() == 0
    if not names:
        names = [name for name in ROWS if is_root or name not in _ROOT_ROWS]
    if values["peers"] is None:
        values["peers"] = [name for name in PEERS if is_root or name != Btrfs.name]
    if values["encryption_rows"] is None:
        values["encryption_rows"] = [name for name in _ENCRYPTION_ROWS if is_root or name not in _ROOT_ROWS]
    elif "encryption" not in names:
        parser.error("--rows is for the suite encryption; name other rows without it")
    options = Options(
        rows=[name for name in ROWS if name in names],
        suites=[name for name in suite_summaries if name in names],
        **values,
    )
    if problem := _problem(options, is_root):
        parser.error(problem)
    return options


def _problem(options: Options, is_root: bool) -> str | None:
    rows = (*options.rows, *options.encryption_rows)
    if not is_root and (Btrfs.name in options.peers or any(name in _ROOT_ROWS for name in rows)):
        return "btrfs, source-tree and guest-clones need root, for their loop devices"
    if not is_root and {"slow", "tier", "optimize"}.intersection(options.suites):
        return "slow, tier and optimize need root, for their loop devices"
    if options.peers_only and (options.suites or not options.peers):
        return "--peers-only needs peers, and rows rather than suites"
    for name in options.rows:
        if options.peers_only and set(options.peers) <= set(ROWS[name].skipped_stores):
            return f"{name} runs on none of these peers"
    if options.memory_bytes and (options.suites or options.peers_only):
        return "--memory is for lsfs in rows, so it goes with neither suites nor --peers-only"
    has_speed = any(ROWS[name].is_speed for name in options.rows)
    if options.chart and (options.peers_only or Qcow2.name not in options.peers or not has_speed):
        return "--chart needs a speed row, measured on lsfs and on qcow2"
    # Found now, not after an hour of measuring.
    parents = (path.parent for path in (options.json, options.chart, options.kept_buckets) if path)
    for directory in (options.directory, *parents):
        if not directory.is_dir() or not os.access(directory, os.W_OK):
            return f"{directory} is not a writable directory"
    return None


def _parser(suite_summaries: dict[str, str]) -> argparse.ArgumentParser:
    rows = "".join(f"  {row.name:20}{row.title}\n" for row in ROWS.values())
    rows += "".join(
        f"  {name:20}Every row from {group[0]} to {group[-1]}\n" for name, group in GROUPS.items()
    )
    suites = "".join(f"  {name:20}{summary}\n" for name, summary in suite_summaries.items())
    parser = argparse.ArgumentParser(
        prog="tools/bench",
        description="Measures lsfs. Only root can run btrfs, source-tree, guest-clones, slow, tier and optimize.",
        epilog=f"rows, measured beside the peers:\n{rows}\nsuites, which bring their own peers:\n{suites}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="rows and suites to run (default: every row)")
    add("--peers", type=_peers, metavar="A,B", help=f"some of {','.join(PEERS)} (default: all), or none")
    add("--peers-only", action="store_true", help="leave lsfs out")
    add(
        "--runs",
        type=_count,
        metavar="N",
        help="runs to take the median of "
        "(ceiling, steady, idle, optimize, duplicates, snapshots, replication 1; others 3)",
    )
    add(
        "--seconds",
        type=_count,
        metavar="N",
        help="length of a timed load (4 KiB rows 5, guest rows 4, steady 300, idle 30, bucket 2)",
    )
    add(
        "--size",
        type=_size,
        dest="size_bytes",
        metavar="SIZE",
        help="the synthetic LUN (1G; steady's pool 4G; duplicates 64G), and how much of each image bucket uses",
    )
    add(
        "--memory",
        type=_size,
        dest="memory_bytes",
        metavar="SIZE",
        help="for the lsfs mount in rows; a small one makes the warm reads outgrow its cache",
    )
    add(
        "--sizes",
        type=_sizes,
        default=[4 * GIB, 40 * GIB],
        dest="scale_sizes",
        metavar="A,B",
        help="LUNs for scale; snapshots clones the largest (4G,40G)",
    )
    add("--snapshot-count", type=_count, default=1000, metavar="N", help="a fifth as many are deleted (1000)")
    add(
        "--rows",
        type=_rows,
        dest="encryption_rows",
        metavar="A,B",
        help="of encryption: any rows (default: images-write,images-read,images-space,guests)",
    )
    add(
        "--parts",
        type=_parts,
        default=list(BUCKET_PARTS),
        dest="bucket_parts",
        metavar="A,B",
        help=f"of bucket: some of {','.join(BUCKET_PARTS)} (default: all)",
    )
    add(
        "--delays",
        type=_delays,
        default=[0, 30],
        dest="delays_milliseconds",
        metavar="A,B",
        help="milliseconds that bucket adds to each request; with 0 there is no proxy (0,30)",
    )
    add(
        "--stored",
        type=_size,
        default=40 * GIB,
        dest="stored_bytes",
        metavar="SIZE",
        help="data in the pool that bucket attaches (40G)",
    )
    add(
        "--keep-stored",
        type=Path,
        dest="kept_buckets",
        metavar="DIR",
        help="keep that pool's MinIO directory under DIR, and use one that is there already",
    )
    add("--dir", type=Path, default=Path("/var/tmp"), dest="directory", help="holds scratch files (/var/tmp)")
    add("--json", type=Path, metavar="FILE", help="also write every sample to FILE")
    add("--chart", type=Path, metavar="FILE.svg", help="draw the speed ratios to qcow2")
    return parser


def _peers(text: str) -> list[str]:
    names: Collection[str] = [] if text == "none" else text.split(",")
    if not set(names) <= set(PEERS):
        raise argparse.ArgumentTypeError(f"choose from {','.join(PEERS)}, or none")
    return [name for name in PEERS if name in names]


def _rows(text: str) -> list[str]:
    names = [name for given in text.split(",") for name in GROUPS.get(given, [given])]
    if unknown := [name for name in names if name not in ROWS]:
        raise argparse.ArgumentTypeError(f"no row is called {unknown[0]!r}; --help lists them")
    return names


def _parts(text: str) -> list[str]:
    if not set(text.split(",")) <= set(BUCKET_PARTS):
        raise argparse.ArgumentTypeError(f"choose from {','.join(BUCKET_PARTS)}")
    return text.split(",")


def _delays(text: str) -> list[int]:
    if not all(part.isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of milliseconds such as 0,30")
    return sorted({int(part) for part in text.split(",")})


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _size(text: str) -> int:
    try:
        return parse_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _sizes(text: str) -> list[int]:
    return sorted({_size(part) for part in text.split(",")})
