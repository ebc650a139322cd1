"""What double parity over four data members costs, healthy, degraded and while rebuilding."""

from collections.abc import Iterator
from pathlib import Path

from tools.benchmarks import fio
from tools.benchmarks.figures import Figure, Target
from tools.benchmarks.lsfs_store import LSFS, Lsfs
from tools.benchmarks.options import Options
from tools.benchmarks.processes import BenchmarkError, run, timed
from tools.benchmarks.transfers import cold_read_mib_per_second
from tools.benchmarks.units import GIB, MIB, format_size

_DATA_MEMBERS = 4
_PARITY = 2
_MORE_CAPACITY = 8
_MORE_DATA = 4
# A rebuild that followed capacity would take eight times as long. The rest is room for noise.
_SAME_TIME = Target("<=", 1.5)


def measure(options: Options, scratch: Path) -> Iterator[Figure]:
    lun_bytes = options.size_bytes or GIB
    # Small members get small segments, which would make the pools differ in more than capacity.
    member_bytes = max(2 * lun_bytes, GIB)
    with Lsfs(scratch, size_bytes=member_bytes * _DATA_MEMBERS) as store:
        single_speed = fio.fill(store.create_lun("first", lun_bytes)).mib_per_second

    with _striped_pool(scratch, member_bytes) as store:
        luns = [store.create_lun(name, lun_bytes) for name in ("first", "second")]
        speed = fio.fill(luns[0]).mib_per_second
        yield Figure("4+2 write, incompressible", "MiB/s", speed)
        yield Figure("4+2 write, to one member", "x", speed / single_speed, Target(">=", 0.6))

        # The second LUN shows the cost of data alone: the first also fills space that a new pool reserves.
        before_bytes = store.used_bytes()
        fio.fill(luns[1])
        after_bytes = store.used_bytes()
        yield Figure(
            "Space to data, beside the logs", "x", (after_bytes - before_bytes) / lun_bytes, Target("<=", 1.6)
        )
        yield Figure(
            f"Space to data, all told, at {format_size(2 * lun_bytes)}", "x", after_bytes / (2 * lun_bytes)
        )

        healthy_speed = cold_read_mib_per_second(store, luns)
        yield Figure("Cold read, healthy", "MiB/s", healthy_speed)
        for index in range(_PARITY):
            _lose_member(store, index)
            ratio = cold_read_mib_per_second(store, luns) / healthy_speed
            yield Figure(f"Cold read with {index + 1} lost, to healthy", "x", ratio, Target(">=", 0.5))

    live_bytes = lun_bytes // 2 // MIB * MIB
    seconds = _rebuild_seconds(scratch, member_bytes, live_bytes)
    yield Figure(f"Rebuild of one member, {format_size(live_bytes)} live", "s", seconds)
    larger_seconds = _rebuild_seconds(scratch, member_bytes * _MORE_CAPACITY, live_bytes)
    yield Figure(
        f"Rebuild time with {_MORE_CAPACITY}x the capacity", "x", larger_seconds / seconds, _SAME_TIME
    )
    fuller_seconds = _rebuild_seconds(scratch, member_bytes, live_bytes * _MORE_DATA)
    yield Figure(f"Rebuild time with {_MORE_DATA}x the live data", "x", fuller_seconds / seconds)


def _striped_pool(scratch: Path, member_bytes: int) -> Lsfs:
    return Lsfs(scratch, size_bytes=member_bytes, member_count=_DATA_MEMBERS + _PARITY, parity=_PARITY)


def _lose_member(store: Lsfs, index: int) -> None:
    store.unmount()
    store.member(index).unlink()
    store.mount()
    if (health := store.status()["health"]) != "degraded":
        raise BenchmarkError(f"a pool that lost a member calls itself {health}, not degraded")


def _rebuild_seconds(scratch: Path, member_bytes: int, live_bytes: int) -> float:
    with _striped_pool(scratch, member_bytes) as store:
        fio.fill(store.create_lun("lun", live_bytes))
        _lose_member(store, 0)
        store.remount_cold()
        # The cold caches are meant for the members, not for the command's own modules.
        store.status()
        new_member = store.directory / "replacement"
        return timed(run, *LSFS, "device", "replace", store.mountpoint, store.member(0), new_member)
