"""Real file systems and disk tools on LUNs."""

import os

import pytest

from tests.mount.files import GIB, MIB, digest, noise, write_synced
from tests.mount.site import REPOSITORY, Mount, wait_for


def test_the_opening_example(host):
    host.shell(f"""
        mkfs.ext4 -q -d {REPOSITORY}/lsfs some-ext4.img 32M
        lsfs mount --create pool mnt
        cp some-ext4.img mnt/ && cmp some-ext4.img mnt/some-ext4.img
        mkdir guest
        truncate -s 1T mnt/vm.img && mkfs.ext4 -q mnt/vm.img && mount -o loop mnt/vm.img guest
        cp -a /usr/include/linux guest && sync -f guest && diff -r /usr/include/linux guest/linux
        rm -r guest/linux && sync -f guest && fstrim guest
        umount guest && lsfs umount mnt
    """)
    assert not Mount(host, host / "pool", host / "mnt").is_mounted()
    assert host.json("check", "pool")["clean"]


@pytest.mark.parametrize(
    ("make", "check", "direct"),
    [
        ("mkfs.ext4 -q", "e2fsck -fn", "on"),
        ("mkfs.xfs -q", "xfs_repair -n -f", "off"),
        ("mkfs.btrfs -q", "btrfs check", "on"),
    ],
)
def test_a_file_system_passes_its_checker_after_a_remount(mount, make, check, direct):
    site = mount.site
    site.shell(f"truncate -s 2G mnt/disk && {make} mnt/disk")
    device = site.loop_device("mnt/disk", f"--direct-io={direct}")
    with site.guest(device, "discard") as guest:
        site.run("cp", "-a", "/usr/include/linux", guest)
        write_synced(guest / "kept", noise(9 * MIB))
        write_synced(guest / "deleted", noise(9 * MIB, 1))
        (guest / "deleted").unlink()
    site.run("losetup", "--detach", device)
    mount.remount()
    site.shell(f"{check} mnt/disk")
    with site.guest("mnt/disk", "loop,ro") as guest:
        site.run("diff", "-r", "/usr/include/linux", guest / "linux")
        assert (guest / "kept").read_bytes() == noise(9 * MIB)
    mount.umount_and_check()


@pytest.mark.parametrize("direct", [0, 1])
def test_fio_verifies_writes_from_512_bytes_to_a_mebibyte(mount, direct):
    sizes = {"512-512": "2m", "4k-4k": "8m", "64k-64k": "16m", "1m-1m": "32m", "512-1m": "32m"}
    jobs = [f"--name={blocks} --bsrange={blocks} --size={size}" for blocks, size in sizes.items()]
    fio = (
        f"fio --directory=mnt --rw=randwrite --ioengine=libaio --iodepth=8 --direct={direct} --verify=crc32c"
    )
    mount.site.shell(f"{fio} {' '.join(jobs)}")
    mount.remount()
    mount.site.shell(f"{fio} --verify_only {' '.join(jobs)}")
    assert mount.status()["counters"]["client_bytes_read"] >= 80 * MIB


def test_qemu_img_converts_in_and_out_and_finds_no_difference(mount):
    site = mount.site
    for offset in (0, 100 * MIB + 512, GIB - 3 * MIB):
        write_synced(site / "source.raw", noise(3 * MIB, offset), offset)
    site.shell("""
        qemu-img convert -f raw -O qcow2 source.raw source.qcow2
        qemu-img convert -O raw source.qcow2 mnt/buffered.raw
        qemu-img convert -O raw -t none -W source.qcow2 mnt/direct.raw
        qemu-img convert -f raw -O qcow2 mnt/direct.raw mnt/inside.qcow2
    """)
    mount.remount()
    for name in ("buffered.raw", "direct.raw", "inside.qcow2"):
        assert "identical" in site.run("qemu-img", "compare", "source.raw", mount / name).stdout
    assert (mount / "direct.raw").stat().st_blocks * 512 < 10 * MIB


def test_trimming_a_terabyte_costs_what_is_mapped_and_reads_go_on(mount):
    site = mount.site
    write_synced(mount / "other", noise(4 * MIB))
    site.shell("truncate -s 1T mnt/vm.img && mkfs.ext4 -q mnt/vm.img")
    with site.guest("mnt/vm.img", "loop,noinit_itable") as guest:
        before = mount.status()["counters"]
        trim = site.start("fstrim", "-v", guest)
        while True:
            site.shell("dd if=mnt/other of=copy bs=1M iflag=direct status=none")
            assert digest(site / "copy") == digest(mount / "other")
            if trim.poll() is not None:
                break
        assert int(trim.communicate()[0].split(b"(")[1].split()[0]) > 900 * GIB
        after = mount.status()["counters"]
    assert after["device_bytes_written"] - before["device_bytes_written"] < 64 * MIB
    assert after["tree_pages_copied"] - before["tree_pages_copied"] < 1000


def test_space_returns_to_the_host_after_a_trim_with_no_command(host):
    mount = host.new_mount(size="4G")
    host.shell("truncate -s 2G mnt/vm.img && mkfs.ext4 -q mnt/vm.img")
    with host.guest("mnt/vm.img") as guest:
        host.shell("head -c 500M /dev/urandom > guest/big && sync guest/big")
        full = wait_for(lambda: (used := mount.host_bytes()) > 480 * MIB and used)
        (guest / "big").unlink()
        host.shell("sync -f guest && fstrim guest")
        assert wait_for(lambda: mount.host_bytes() < full - 400 * MIB)


def test_discarding_a_loop_device_unmaps_the_lun(mount):
    write_synced(mount / "disk", noise(4 * MIB))
    device = mount.site.loop_device("mnt/disk")
    mount.site.run("blkdiscard", "--offset", "1M", "--length", "1M", device)
    mount.site.run("blkdiscard", "--zeroout", "--offset", "2M", "--length", "1M", device)
    assert mount.settled_status()["mapped_bytes"] == 2 * MIB


def test_a_file_system_shares_blocks_only_where_it_is_aligned_to_4_kib(mount):
    (mount.site / "tree").mkdir()
    (mount.site / "tree/file").write_bytes(noise(8 * MIB))
    mount.site.run("mkfs.ext4", "-q", "-b", "4096", "-d", "tree", "image", "16M")
    unique = []
    for sector in (2048, 4096, 63):
        write_synced(mount / str(sector), (mount.site / "image").read_bytes(), sector * 512)
        unique.append(mount.settled_status()["unique_bytes"])
    assert unique[1] == unique[0] >= 8 * MIB
    assert unique[2] >= unique[1] + 8 * MIB


def test_a_snapshot_of_a_frozen_file_system_is_clean(mount):
    site = mount.site
    site.shell("truncate -s 256M mnt/vm.img && mkfs.ext4 -q mnt/vm.img")
    with site.guest("mnt/vm.img") as guest:
        (guest / "file").write_bytes(noise(MIB))
        site.shell("trap 'fsfreeze -u guest' EXIT; fsfreeze -f guest; lsfs snapshot mnt/vm.img --name frozen")
        os.unlink(guest / "file")
    site.run("e2fsck", "-fn", "mnt/vm.img@frozen")
    with site.guest("mnt/vm.img@frozen", "loop,ro") as guest:
        assert (guest / "file").read_bytes() == noise(MIB)


def test_queued_small_reads_each_get_their_own_block(mount):
    mount.site.shell(
        "fio --name=queue --filename=mnt/lun --size=64M --bs=4k --rw=randwrite --ioengine=libaio --iodepth=64"
        " --direct=1 --buffer_compress_percentage=50 --verify=crc32c --verify_fatal=1 --end_fsync=1"
    )
    assert mount.site.json("status", "mnt")["counters"]["client_reads"] >= 64 * MIB // 4096
    mount.umount_and_check()
