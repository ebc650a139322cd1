"""Pools on a block device whose reads fail, for a while or at random."""

import errno
import os
import random
import sys
import time

import pytest

from tests.mount.faltering import FalteringDisk
from tests.mount.files import MIB, digest, fails_with, noise, opened, write_synced
from tests.mount.site import LSFS, Mount, wait_for

OUTAGE_SECONDS = float(os.environ.get("LSFS_OUTAGE_SECONDS", 6))
TREES = {
    "a.img": "/usr/include",
    "b.img": "/usr/share/doc",
    "c.img": os.path.dirname(os.__file__) + "/encodings",
}
GUEST = """import os, random, sys, time
number = 0
while not os.path.exists("enough"):
    try:
        with open(f"guest/{number}", "wb") as file:
            file.write(random.Random(number).randbytes(256 << 10))
            os.fsync(file.fileno())
    except OSError as error:
        sys.exit(f"the guest met {error}")
    number += 1
    time.sleep(float(sys.argv[1]))
print(number)"""


@pytest.fixture
def disk(host):
    return FalteringDisk(host)


def mount_on(host, disk):
    return host.new_mount("--device", disk.path, size=None)


def health(mount):
    return mount.status()["health"]


def test_writes_during_an_outage_lose_nothing_and_health_tells_of_it(host, disk):
    mount, data = mount_on(host, disk.plug_in()), bytearray(noise(128 * MIB))
    write_synced(mount / "lun", data)
    mount.remount()
    with opened(mount / "lun") as lun, disk.failing():
        for index in range(8):
            block = data[index * 16 * MIB : index * 16 * MIB + 4096] = noise(4096, index + 1)
            os.pwrite(lun, block, index * 16 * MIB)
            os.fsync(lun)
        wait_for(lambda: health(mount) == "unavailable")
        assert 'state="unavailable"} 1' in host.lsfs("metrics", "mnt").stdout
        with fails_with(errno.EIO):
            os.pread(lun, 4096, 100 * MIB)
    wait_for(lambda: health(mount) == "ok")
    (device,) = mount.status()["devices"]
    assert device["read_errors"] and not device["checksum_errors"]
    assert "does not answer" in mount.log() and "answers again" in mount.log()
    mount.remount()
    assert (mount / "lun").read_bytes() == data
    mount.umount_and_check()


def test_overwriting_deleting_and_unmounting_do_not_wait_for_the_disk(host, disk):
    mount = mount_on(host, disk.plug_in())
    for name in ("kept", "deleted"):
        write_synced(mount / name, noise(48 * MIB, len(name)))
    mount.remount()
    os.listdir(mount.point), (mount / "kept").stat(), (mount / "deleted").stat()
    with disk.failing():
        write_synced(mount / "kept", noise(40 * MIB, 1), 4 * MIB)
        (mount / "deleted").unlink()
        assert "deferred_writes" in mount.status()["features"]
        mount.umount()
    mount.mount()
    old = noise(48 * MIB, 4)
    assert (mount / "kept").read_bytes() == old[: 4 * MIB] + noise(40 * MIB, 1) + old[44 * MIB :]
    wait_for(lambda: health(mount) == "ok" and "deferred_writes" not in mount.status()["features"])
    assert mount.settled_status()["unique_bytes"] == 48 * MIB
    mount.umount_and_check()


@pytest.mark.timeout(300 + 4 * OUTAGE_SECONDS)
@pytest.mark.parametrize("error_rate", ["100%", pytest.param("30%", marks=pytest.mark.slow)])
def test_three_images_and_a_guest_outlive_a_disk_that_falters_under_every_command(host, disk, error_rate):
    mount = mount_on(host, disk.plug_in(error_rate))
    for name, tree in TREES.items():
        host.shell(f"mkfs.ext4 -q -d {tree} {name} 512M && cp {name} mnt/")
    host.shell("cp a.img mnt/vm.img && lsfs snapshot mnt/b.img --name old")
    write_synced(mount / "doomed", noise(32 * MIB))
    mount.remount()
    commands = [
        ("snapshot", "mnt/vm.img", "--name", "during"),
        ("gc", "mnt"),
        ("scrub", "mnt"),
        ("device", "replace", "mnt", disk.path, "new.disk"),
    ]
    loop = host.loop_device("mnt/vm.img", "--direct-io=on")
    with host.guest(loop, "errors=remount-ro") as guest:
        # A guest whose own reads fail gives up, as on any disk. This one has read what it needs to write.
        write_synced(guest / "first", noise(MIB))
        host.run("dumpe2fs", loop)
        writer = host.start(sys.executable, "-c", GUEST, str(OUTAGE_SECONDS / 200))
        (mount / "doomed").stat()
        with disk.failing():
            (mount / "doomed").unlink()
            running = [host.start(*LSFS, *command) for command in commands]
            time.sleep(OUTAGE_SECONDS)
        for command, child in zip(commands, running, strict=True):
            errors = child.communicate(timeout=200)[1].decode()
            print(command, child.returncode, errors)
            if child.returncode:
                # A command may give up on a disk that is down, and then only says so.
                assert error_rate == "100%" and child.returncode == 1 and "does not answer" in errors
        wait_for(lambda: [device["path"] for device in mount.status()["devices"]] == [str(host / "new.disk")])
        (host / "enough").touch()
        output, errors = writer.communicate(timeout=120)
        assert writer.returncode == 0, errors
    host.run("losetup", "--detach", loop)
    wait_for(lambda: health(mount) == "ok")
    assert host.json("scrub", "mnt")["clean"]
    assert not mount.status()["devices"][0]["checksum_errors"]
    mount.remount()
    for name in TREES:
        assert digest(mount / name) == digest(host / name)
    assert digest(mount / "b.img@old") == digest(host / "b.img")
    host.run("e2fsck", "-fn", "mnt/vm.img")
    with host.guest("mnt/vm.img", "loop,ro") as guest:
        host.run("diff", "-r", "--no-dereference", "/usr/include/linux", guest / "linux")
        assert int(output) > 0
        for number in range(int(output)):
            assert (guest / str(number)).read_bytes() == random.Random(number).randbytes(256 << 10)
    mount.umount_and_check()


def test_replace_keeps_a_disk_that_it_cannot_read_until_the_loss_is_accepted(host):
    """The medium itself lacks the data, so no retry can help."""
    mount, data = host.new_mount("--device", "old.disk", size="256M"), noise(16 * MIB)
    write_synced(mount / "lun", data)
    mount.umount()
    at = (host / "old.disk").read_bytes().index(data[8 * MIB : 8 * MIB + 4096])
    write_synced(host / "old.disk", bytes(256 << 10), at)
    refused = host.lsfs("device", "replace", "pool", "old.disk", "new.disk", code=3)
    assert "lun:" in refused.stdout and "--accept-loss" in refused.stdout
    assert [device["state"] for device in host.json("status", "pool")["devices"]] == ["ok", "rebuilding"]
    report = host.json("device", "replace", "pool", "old.disk", "new.disk", "--accept-loss")
    (lost,) = report["affected"][0]["ranges"]
    assert report["replaced"] and lost["offset"] == 8 * MIB and lost["length"] <= 256 << 10
    assert host.json("status", "pool")["health"] == "damaged"
    mount = Mount(host, host / "pool", host / "mnt").mount()
    assert not host.json("scrub", "mnt", code=3)["devices"][0]["checksum_errors"]
    write_synced(mount / "lun", data[8 * MIB :][: lost["length"]], 8 * MIB)
    assert host.json("scrub", "mnt")["clean"] and health(mount) == "ok"
    mount.remount()
    assert (mount / "lun").read_bytes() == data and health(mount) == "ok"
