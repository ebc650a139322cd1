"""What clients see when the serving process of a mount with a standby dies or hands over."""

import errno
import fcntl
import json
import mmap
import os
import random
import shutil
import signal
import time

import pytest

from lsfs.fuse import protocol
from tests.mount.busy_clients import DirectReader, DirectWriter, Guest, Namer, working
from tests.mount.exporting import Export
from tests.mount.files import KIB, MIB, fails_with, fill, noise, opened, rename_with_flags, write_synced
from tests.mount.site import wait_for
from tests.mount.standby import mount_with_standby, plant, ready_status, take_over

KILLS = int(os.environ.get("LSFS_KILLS", "8"))
# A node kills itself at one step of the reply to the request that the file `trap` names.
TRAP = """
import contextlib, signal
from lsfs.fuse.kernel_view import KernelView
from engine.datapath.write_log import WriteLog
def spring(step):
    with contextlib.suppress(FileNotFoundError):
        if open(SITE + "/trap").read() == step:
            os.unlink(SITE + "/trap")
            os.kill(os.getpid(), signal.SIGKILL)
replying, add = KernelView.replying, WriteLog.add
@contextlib.contextmanager
def trapped(self, request, reply):
    with replying(self, request, reply):
        spring(f"before the reply to {request[4]}")
        yield
        spring(f"after the reply to {request[4]}")
KernelView.replying = trapped
WriteLog.add = lambda self, operation: spring(f"before {type(operation).__name__}") or add(self, operation)
"""


def require_no_file_is_left_held(mount):
    """A lookup or a handle that was counted twice would keep a deleted file from being destroyed."""
    for path in mount.point.iterdir():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    wait_for(lambda: mount.settled_status()["unique_bytes"] == 0, 30)


@pytest.mark.timeout(300 + 5 * KILLS)
def test_no_client_notices_kills_at_random_moments(host):
    """LSFS_KILLS sets their number."""
    mount, choose = mount_with_standby(host, "--memory", "128M", size="4G"), random.Random(KILLS)
    clients = [
        DirectWriter(mount / "direct"),
        DirectReader(mount / "constant"),
        Namer(mount / "names"),
        Guest(host, mount / "vm.img"),
    ]
    with working(*clients) as raise_failures:
        while (done := ready_status(mount)["takeovers"]) < KILLS:
            time.sleep(choose.uniform(0, 0.4))
            take_over(mount, successor_after=choose.uniform(0, 0.3) if done % 4 == 2 else None)
            raise_failures()
        host.lsfs("restart", "mnt")
    take_over(mount)
    mount.umount_and_check()
    mount.mount("-o", "standby")
    for client in clients:
        client.verify()


def test_open_files_locks_mappings_and_listings_go_on(host):
    mount = mount_with_standby(host)
    names = {f"{number:0>200}" for number in range(400)}
    (mount / "many").mkdir()
    for name in names:
        (mount / "many" / name).touch()
    with opened(mount / "lun") as kept, opened(mount / "gone") as gone, os.scandir(mount / "many") as listing:
        os.write(kept, noise(MIB))
        os.write(gone, noise(MIB, 1))
        (mount / "gone").unlink()
        fcntl.flock(kept, fcntl.LOCK_EX)
        listed = [next(listing).name for _ in range(10)]
        for name in listed:
            (mount / "many" / name).unlink()
        host.lsfs("snapshot", "mnt/lun", "--name", "s")
        with mmap.mmap(kept, MIB) as mapped:
            mapped[:6] = b"before"
            take_over(mount)
            mapped[6:11] = b"after"
        assert sorted(listed + [entry.name for entry in listing]) == sorted(names)
        host.run("flock", "--nonblock", "mnt/lun", "true", code=1)
        assert "open" in host.refusal("rollback", "mnt/lun", "s")
        # The successor knows that the file has a writer, and so fetches its dirty pages.
        host.lsfs("snapshot", "mnt/lun", "--name", "t")
        assert (mount / "lun@t").read_bytes() == b"beforeafter" + noise(MIB)[11:]
        mount.settled_status()
        os.fsync(gone)
        os.posix_fadvise(gone, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(gone, MIB, 0) == noise(MIB, 1)
    require_no_file_is_left_held(mount)
    mount.umount_and_check()


@pytest.mark.parametrize(
    "moment", ["before the reply to {opcode}", "after the reply to {opcode}", "before {operation}"]
)
def test_a_request_in_flight_takes_effect_once(host, moment):
    plant(host, TRAP)
    mount = mount_with_standby(host)
    write_synced(mount / "a", noise(8 * KIB, "a"))
    write_synced(mount / "b", noise(8 * KIB, "b"))
    mount.remount("-o", "standby")

    def create():
        with open(mount / "new", "xb") as file:
            file.write(noise(8 * KIB))

    steps = [
        (protocol.LOOKUP, None, (mount / "a").stat),
        (protocol.READDIRPLUS, None, lambda: os.listdir(mount.point)),
        (protocol.OPEN, None, (mount / "a").read_bytes),
        (protocol.RELEASE, None, (mount / "b").read_bytes),
        (protocol.CREATE, "Create", create),
        (protocol.MKDIR, "Create", (mount / "directory").mkdir),
        (protocol.RENAME2, "Rename", lambda: rename_with_flags(mount / "a", mount / "b", 2)),
        (protocol.UNLINK, "Unlink", (mount / "b").unlink),
    ]
    steps = [step for step in steps if step[1] or "opcode" in moment]
    for opcode, operation, request in steps:
        (host / "trap").write_text(moment.format(opcode=opcode, operation=operation))
        request()
        wait_for(lambda: not (host / "trap").exists())
        os.statvfs(mount.point)
        # A successor that has caught up starts the count of deaths in a row anew.
        ready_status(mount)
    assert mount.status()["takeovers"] == len(steps)
    assert sorted(os.listdir(mount.point)) == ["a", "directory", "new"]
    host.lsfs("clone", "mnt/a", "mnt/stored")
    assert (mount / "stored").read_bytes() == noise(8 * KIB, "b")
    require_no_file_is_left_held(mount)
    mount.umount_and_check()


def test_a_refused_buffered_write_still_fails_the_close_after_a_takeover(host):
    mount = mount_with_standby(host, size="256M")
    descriptor = os.open(mount / "full", os.O_RDWR | os.O_CREAT)
    assert fill(mount / "full")[0].errno == errno.ENOSPC
    take_over(mount)
    with fails_with(errno.ENOSPC):
        os.close(descriptor)
    (mount / "full").unlink()
    mount.umount_and_check()


def test_a_read_only_mount_stays_so_until_it_is_remounted(host):
    mount = mount_with_standby(host, "--read-only")
    before = (mount.pool / "member0").stat().st_mtime_ns
    take_over(mount)
    host.lsfs("restart", "pool")
    assert (mount.pool / "member0").stat().st_mtime_ns == before
    host.lsfs("mount", "-o", "remount,rw", "mnt")
    (mount / "directory").mkdir()
    take_over(mount)
    (mount / "directory/lun").write_bytes(b"written")
    mount.umount_and_check()


def test_nbd_clients_go_on_through_takeovers(host):
    mount = mount_with_standby(host)
    host.shell("truncate -s 64M mnt/lun")
    with Export(host, mount.point) as export:
        job = "--rw=randwrite --bsrange=4k-64k --iodepth=16 --size=64M --verify=crc32c --verify_backlog=256"
        timing = (
            "--time_based",
            "--runtime=600",
            "--verify_fatal=1",
            "--output-format=json",
            "--output=fio.json",
        )
        fio = host.start(
            "fio", "--name=a", "--ioengine=nbd", f"--uri={export.uri('lun')}", *job.split(), *timing
        )
        for _ in range(3):
            wait_for(lambda: fio.poll() is not None or mount.status()["counters"]["client_reads"] > 500)
            assert fio.poll() is None, fio.stderr.read()
            take_over(mount)
        wait_for(lambda: fio.poll() is not None or mount.status()["counters"]["client_reads"] > 500)
        fio.send_signal(signal.SIGINT)
        fio.wait(60)
        report = (host / "fio.json").read_text()
        assert json.loads(report[report.index("{") :])["jobs"][0]["error"] == 0
        assert "cannot" not in export.log()
