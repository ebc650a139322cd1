"""The mount option `parallel_writes`."""

import mmap
import os
import re
import signal
import threading
from pathlib import Path

import pytest

from tests.mount.files import KIB, MIB, noise, opened, write_synced
from tests.mount.site import wait_for

BLOCK, DIRECT = 4 * KIB, os.O_RDWR | os.O_DIRECT

pytestmark = pytest.mark.skipif(
    tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) < (6, 6), reason="the option needs Linux 6.6"
)


def aligned(data):
    buffer = mmap.mmap(-1, len(data))
    buffer[:] = data
    return buffer


@pytest.fixture
def mount(site):
    mount = site.new_mount(options=["-o", "parallel_writes,allow_other"])
    write_synced(mount / "lun", noise(MIB))
    return mount


def test_threads_that_write_one_lun_all_reach_the_daemon_at_once(mount):
    blocks, pid = [noise(BLOCK, seed) for seed in range(1, 5)], mount.status()["pid"]
    before = (mount / "lun").stat().st_mtime_ns
    with opened(mount / "lun", DIRECT) as descriptor:
        threads = [
            threading.Thread(target=os.pwrite, args=(descriptor, aligned(block), index * BLOCK))
            for index, block in enumerate(blocks)
        ]
        os.kill(pid, signal.SIGSTOP)
        try:
            for thread in threads:
                thread.start()
            waits = [Path(f"/proc/self/task/{thread.native_id}/wchan") for thread in threads]
            wait_for(lambda: all(re.search("request|^0$", wait.read_text()) for wait in waits), 10)
        finally:
            os.kill(pid, signal.SIGCONT)
        for thread in threads:
            thread.join()
    assert (mount / "lun").read_bytes() == b"".join(blocks) + noise(MIB)[4 * BLOCK :]
    mount.remount()
    assert (mount / "lun").stat().st_mtime_ns > before


def test_direct_writes_mappings_and_buffered_writes_see_each_other(mount):
    with (
        opened(mount / "lun", DIRECT) as direct,
        opened(mount / "lun") as buffered,
        mmap.mmap(direct, MIB) as mapped,
    ):
        assert mapped[:BLOCK] == noise(MIB)[:BLOCK]
        os.pwrite(direct, aligned(noise(BLOCK, 1)), 0)
        assert mapped[:BLOCK] == os.pread(buffered, BLOCK, 0) == noise(BLOCK, 1)
        mapped[:6] = b"mapped"
        os.pwrite(buffered, b"buffered", 6)
        os.preadv(direct, [block := aligned(bytes(BLOCK))], 0)
        assert block[:14] == b"mappedbuffered"


def test_a_write_without_privileges_drops_the_set_id_bits(site, mount):
    (mount / "lun").chmod(0o6777)
    write = "dd if=/dev/zero of=mnt/lun bs=4k count=1 conv=notrunc oflag=direct status=none"
    site.shell(write)
    assert (mount / "lun").stat().st_mode & 0o7777 == 0o6777
    site.shell(f"setpriv --bounding-set=-fsetid {write}")
    wait_for(lambda: (mount / "lun").stat().st_mode & 0o7777 == 0o777, 10)
