"""The daemon is killed, or meets a bug."""

import contextlib
import errno
import itertools
import os
import random
import sys
import threading
import time

import pytest

from tests.mount.files import KIB, MIB, digest, fails_with, noise, opened, overwrite, write_synced
from tests.mount.site import Mount, has_exited, wait_for

KILLS = int(os.environ.get("LSFS_KILLS", "3"))


def content(name):
    return noise(random.Random(name).randrange(1, 300 * KIB), name)


@contextlib.contextmanager
def repeating(*steps):
    """Runs each step on a thread, with rising numbers, until it fails or the block ends."""
    ended = threading.Event()

    def repeat(step):
        with contextlib.suppress(OSError):
            for number in itertools.takewhile(lambda _: not ended.is_set(), itertools.count()):
                step(number)

    threads = [threading.Thread(target=repeat, args=(step,), daemon=True) for step in steps]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        ended.set()
    for thread in threads:
        thread.join(60)
        assert not thread.is_alive()


def test_a_kill_under_load_loses_nothing_that_was_synced_or_closed(mount):
    closed, synced = [], []

    def close_one(number):
        (mount / f"closed{number}").write_bytes(content(f"closed{number}"))
        closed.append(f"closed{number}")

    def sync_one(number):
        os.write(journal, content(number))
        os.fsync(journal)
        synced.append(number)

    def churn(number):
        write_synced(mount / "churn", noise(4 * MIB, number), number % 8 * MIB)

    pid = mount.status()["pid"]
    with opened(mount / "journal") as journal, repeating(close_one, sync_one, churn):
        wait_for(lambda: len(closed) > 60 and len(synced) > 60)
        mount.kill(pid)
    mount.mount()
    assert [name for name in closed if (mount / name).read_bytes() != content(name)] == []
    assert (mount / "journal").read_bytes().startswith(b"".join(map(content, synced)))
    mount.umount_and_check()


@pytest.mark.timeout(300 + 30 * KILLS)
def test_ext4_survives_the_daemon_being_killed_under_it(mount):
    """LSFS_KILLS sets the number of rounds."""
    site, guest, synced = mount.site, mount.site / "guest", []
    site.shell("mkdir guest && truncate -s 512M mnt/vm.img && mkfs.ext4 -q mnt/vm.img")

    def write_one(number):
        name = f"{round_number}-{number}"
        write_synced(guest / name, content(name))
        with opened(guest, os.O_RDONLY) as directory:
            os.fsync(directory)
        synced.append(name)

    def churn(number):
        (guest / f"unsynced{number % 5}").write_bytes(noise(256 * KIB, number))
        # Each fsync of the guest waits for all of this, so without a pause a round would take seconds.
        time.sleep(0.02)

    for round_number in range(KILLS + 1):
        site.run("mount", "-o", "loop,discard,errors=remount-ro", "mnt/vm.img", guest)
        assert [name for name in synced if (guest / name).read_bytes() != content(name)] == []
        if round_number == KILLS:
            break
        # The newest files stay, to be checked again after later kills.
        del synced[:-50]
        for name in set(os.listdir(guest)) - {*synced, "lost+found"}:
            (guest / name).unlink()
        pid, goal = mount.status()["pid"], len(synced) + random.Random(round_number).randrange(2, 20)
        with repeating(write_one, churn):
            wait_for(lambda goal=goal: len(synced) >= goal)
            mount.kill(pid)
        site.run("umount", guest)
        mount.mount()
        site.run("e2fsck", "-p", "-E", "journal_only", "mnt/vm.img")
        site.run("e2fsck", "-fn", "mnt/vm.img")
    site.run("umount", guest)
    mount.umount_and_check()


def test_repeating_the_mount_command_after_a_kill_recovers_and_leaves_no_worker(host):
    host.lsfs("mount", "--create", "pool", "mnt")
    mount = Mount(host, host / "pool", host / "mnt")
    with opened(mount / "file") as descriptor:
        os.write(descriptor, noise(MIB))
        host.lsfs("snapshot", "mnt/file")
        assert len(host.processes()) > 1
        mount.kill()
    wait_for(lambda: not host.processes())
    host.lsfs("mount", "--create", "pool", "mnt")
    assert host.mount_points() == [mount.point]
    assert (mount / "file").read_bytes() == noise(MIB)


def test_a_dead_mount_can_be_asked_about_and_unmounted(mount):
    write_synced(mount / "file", noise(MIB))
    mount.kill()
    assert mount.site.json("status", "mnt")["pid"] is None
    assert [entry["path"] for entry in mount.site.json("list", "mnt")] == ["file"]
    mount.umount_and_check()
    assert not mount.is_mounted()


def test_a_bug_leaves_a_dead_mount_and_a_traceback_and_writes_nothing_further(host):
    with_a_bug = """
import os, signal
from lsfs.cli import main
from lsfs.fuse.filesystem import FileSystem
async def mkdir(*arguments):
    os.kill(os.getpid(), signal.SIGSTOP)
    raise ZeroDivisionError("planted")
FileSystem.mkdir = mkdir
main()"""
    host.shell("lsfs init pool --size 256M && mkdir mnt")
    mount = Mount(host, host / "pool", host / "mnt")
    daemon = host.start(sys.executable, "-c", with_a_bug, "mount", "--foreground", "pool", "mnt")
    wait_for(mount.is_mounted)
    write_synced(mount / "file", noise(MIB))
    trigger = host.start("mkdir", "mnt/directory")
    os.waitid(os.P_PID, daemon.pid, os.WSTOPPED)
    before = digest(mount.pool / "member0")
    host.run("sh", "-c", f"kill -CONT {daemon.pid}")
    assert has_exited(daemon.pid, 60)
    assert daemon.wait() == 1 and trigger.wait() == 1
    with fails_with(errno.ENOTCONN):
        os.statvfs(mount.point)
    assert "Traceback" in mount.log() and "ZeroDivisionError: planted" in mount.log()
    assert digest(mount.pool / "member0") == before
    mount.mount()
    assert (mount / "file").read_bytes() == noise(MIB)


def test_a_pool_whose_first_64_kib_are_zeroed_mounts_and_heals(mount):
    write_synced(mount / "file", noise(MIB))
    mount.umount()
    overwrite(mount.pool / "member0", 0, bytes(64 * KIB))
    mount.mount()
    assert (mount / "file").read_bytes() == noise(MIB)
    mount.umount_and_check()
    with open(mount.pool / "member0", "rb") as member:
        assert member.read(8) == b"lsfspool"
