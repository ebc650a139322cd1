"""Replication through a real OpenSSH: its bytes on the wire, what a cut costs, and what distance costs."""

import contextlib
import filecmp
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lsfs.control.session import session
from tools.benchmarks import host
from tools.benchmarks.corpus import IMAGE_BYTES, corpus_in
from tools.benchmarks.figures import Figure, Target
from tools.benchmarks.guest_latency import GuestLatency
from tools.benchmarks.lsfs_store import LSFS, EncryptedLsfs, Lsfs
from tools.benchmarks.options import Options
from tools.benchmarks.processes import COMMAND_SECONDS, BenchmarkError, run, wait_until
from tools.benchmarks.ssh_link import SshLink
from tools.benchmarks.transfers import copy_seconds, scatter_blocks
from tools.benchmarks.units import BLOCK_BYTES, MIB

_ROUND_TRIP_SECONDS = 0.05
_CUT_AT = 0.9


class _Pair:
    """A source, and a fresh pool that is its peer."""

    def __init__(self, source: Lsfs, peer: Lsfs, link: SshLink) -> None:
        self.source, self.peer, self.link = source, peer, link

    def join(self) -> None:
        url = f"ssh://peer{self.peer.mountpoint}"
        run(*LSFS, "peer", "add", self.source.mountpoint, "peer", url, "--ssh", self.link.command)

    def protect(self, name: str) -> None:
        """Asks the daemon directly, so that the time to start a command is not counted."""
        with session(self.source.pool, writes=True) as client:
            client.call(
                "protect", paths=[name], interval_seconds=86400, keep=[4, 0, 0, 0], peer="peer", hooks=None
            )

    def has_replica(self, name: str) -> bool:
        time.sleep(0.02)
        with session(self.source.pool, writes=False) as client:
            return any(
                lun["last_replica"] for lun in client.call("status")["protected"] if lun["path"] == name
            )

    def await_replica(self, name: str) -> None:
        wait_until(lambda: self.has_replica(name), f"a replica of {name}", COMMAND_SECONDS)

    def replicate(self, name: str) -> tuple[int, float]:
        """Returns the bytes and the seconds from protecting a LUN to its first replica, logins included."""
        before, start = self.link.carried_bytes, time.perf_counter()
        self.protect(name)
        self.await_replica(name)
        seconds = time.perf_counter() - start
        return self.verify(name) - before, seconds

    def verify(self, name: str) -> int:
        """Compares the replica with the LUN, and returns the link's count of bytes once it is quiet."""
        wait_until(lambda: not self.link.clients(), "ssh to end")
        if not filecmp.cmp(
            self.source.mountpoint / name, max(self.peer.mountpoint.glob(f"{name}@*")), shallow=False
        ):
            raise BenchmarkError(f"the replica of {name} differs from it")
        return self.link.carried_bytes


@contextlib.contextmanager
def _pair(source: Lsfs, peer: Lsfs, scratch: Path, round_trip_seconds: float = 0) -> Iterator[_Pair]:
    with peer, host.scratch_directory(scratch, "ssh") as directory:
        pair = _Pair(source, peer, SshLink(directory / "link"))
        pair.join()
        pair.link.set_conditions(round_trip_seconds)
        host.warm_memory(IMAGE_BYTES)
        yield pair
        if names := [source.mountpoint / lun["path"] for lun in source.status()["protected"]]:
            run(*LSFS, "unprotect", *names)
        run(*LSFS, "peer", "remove", source.mountpoint, "peer")
        for snapshot in source.mountpoint.glob("*@*"):
            snapshot.unlink()


def measure(options: Options, scratch: Path) -> Iterator[Figure]:
    size_bytes = min(IMAGE_BYTES, options.size_bytes or IMAGE_BYTES)
    with Lsfs(scratch, optimizes=False) as source:
        for name, image in zip(("first", "related"), corpus_in(scratch).images, strict=False):
            copy_seconds(image, source.create_lun(name, size_bytes), size_bytes)
        mapped_mib = (source.mountpoint / "first").stat().st_blocks * 512 / MIB
        with _pair(source, Lsfs(scratch), scratch, _ROUND_TRIP_SECONDS) as pair:
            _, far_seconds = pair.replicate("first")
        with _pair(source, Lsfs(scratch), scratch) as pair:
            first_bytes, seconds = pair.replicate("first")
            related_bytes, related_seconds = pair.replicate("related")
            yield Figure("First image, on the wire", "MiB", first_bytes / MIB)
            yield Figure("Related image, on the wire", "MiB", related_bytes / MIB)
            yield Figure("Related image, to the first", "x", related_bytes / first_bytes, Target("<=", 0.35))
            yield Figure("Failing back after 1 MiB of change", "MiB", _fail_back(pair) / MIB, Target("<", 8))
        yield Figure("First image, data replicated", "MiB/s", mapped_mib / seconds)
        yield Figure("Related image, data replicated", "MiB/s", mapped_mib / related_seconds)
        yield Figure("First image at 50 ms, data replicated", "MiB/s", mapped_mib / far_seconds)
        yield Figure("Throughput at 50 ms, to none", "x", seconds / far_seconds, Target(">=", 0.7))
        for victim in ("ssh", "the sender", "the receiver"):
            with _pair(source, Lsfs(scratch), scratch) as pair:
                share = _bytes_after_cut(pair, victim, int(_CUT_AT * first_bytes)) / first_bytes
                yield Figure(f"Sent after a kill of {victim} at 90%", "%", 100 * share, Target("<", 15))
        with _pair(source, EncryptedLsfs(scratch), scratch) as pair:
            (keyed_bytes, seconds), (related_bytes, _) = pair.replicate("first"), pair.replicate("related")
            yield Figure(
                "To a pool with another key: related image, to the first", "x", related_bytes / keyed_bytes
            )
            yield Figure(
                "To a pool with another key: first image, data replicated", "MiB/s", mapped_mib / seconds
            )
        yield from _beside_guest(source, scratch, size_bytes, options.seconds or 1)


def _beside_guest(source: Lsfs, scratch: Path, size_bytes: int, seconds: int) -> Iterator[Figure]:
    """The guest works on `source`. A transfer from another pool shows what merely sharing the machine costs."""
    with Lsfs(scratch, optimizes=False) as other:
        copy_seconds(source.mountpoint / "first", other.create_lun("first", size_bytes), size_bytes)
        latency = GuestLatency(source, [source.mountpoint / "first"], seconds)
        for sender, occasion in ((source, "while its pool sends"), (other, "while another pool sends")):
            with _pair(sender, Lsfs(scratch), scratch) as pair:
                pair.protect("first")
                runs, deadline = [latency.run()], time.monotonic() + COMMAND_SECONDS
                while not pair.has_replica("first") and time.monotonic() < deadline:
                    runs.append(latency.run())
                pair.verify("first")
            yield from latency.compare(runs, occasion)


def _fail_back(pair: _Pair) -> int:
    run(*LSFS, "promote", pair.peer.mountpoint / "first")
    scatter_blocks(pair.peer.mountpoint / "first", MIB // BLOCK_BYTES, np.random.default_rng(0))
    back = _Pair(pair.peer, pair.source, pair.link)
    back.join()
    return back.replicate("first")[0]


def _bytes_after_cut(pair: _Pair, victim: str, cut_bytes: int) -> int:
    """Returns all that crosses the wire after the cut, with the tenth that had not been sent yet."""
    start = pair.link.carried_bytes
    pair.protect("first")
    wait_until(lambda: pair.link.carried_bytes - start >= cut_bytes, "most of the transfer", COMMAND_SECONDS)
    if victim == "ssh":
        pair.link.kill_clients()
    else:
        store = pair.source if victim == "the sender" else pair.peer
        store.crash()
        store.mount()
    pair.await_replica("first")
    return pair.verify("first") - start - cut_bytes
