"""Snapshots, clones, rollback, diff, and streams."""

import errno
import os
import re

import pytest

from lsfs import create_pool
from tests.mount.files import (
    GIB,
    KIB,
    MIB,
    PUNCH_HOLE,
    digest,
    fails_with,
    fallocate,
    noise,
    opened,
    write_synced,
)
from tests.mount.site import wait_for


@pytest.fixture
def lsfs(shared_mount):
    return shared_mount.site.lsfs


def test_a_snapshot_includes_pages_still_dirty_in_the_kernel_and_is_durable(mount):
    for name in "ab":
        mount.site.hold_dirty(mount / name, 0, MIB, name.encode())
    made = mount.site.lsfs("snapshot", "mnt/a", "mnt/b").stdout.split()
    mount.kill()
    mount.mount()
    assert re.fullmatch(r"mnt/a@\d{4}.*Z", made[0]) and made[1] == made[0].replace("a@", "b@")
    assert [(mount.site / path).read_bytes() for path in made] == [bytes(MIB) + b"a", bytes(MIB) + b"b"]


def test_not_even_root_can_change_a_snapshot_but_it_can_be_moved_and_deleted(lsfs, folder):
    write_synced(folder / "lun", noise(MIB))
    lsfs("snapshot", folder / "lun", "--name", "one")
    snapshot = (folder / "lun@one").rename(folder / "renamed")
    for flags in (os.O_WRONLY, os.O_RDWR, os.O_RDONLY | os.O_TRUNC, os.O_WRONLY | os.O_APPEND):
        with fails_with(errno.EPERM, errno.EROFS), opened(snapshot, flags):
            pass
    for change in (lambda: os.truncate(snapshot, 0), lambda: snapshot.chmod(0o644)):
        with fails_with(errno.EPERM, errno.EROFS):
            change()
    write_synced(folder / "lun", b"changed")
    assert snapshot.read_bytes() == noise(MIB)
    snapshot.unlink()
    assert os.listdir(folder) == ["lun"]


def test_a_snapshot_of_several_luns_is_made_of_all_or_none(shared_mount, folder):
    for name in ("a", "b", "b@taken"):
        (folder / name).touch()
    assert "b@taken" in shared_mount.site.refusal("snapshot", folder / "a", folder / "b", "--name", "taken")
    assert sorted(os.listdir(folder)) == ["a", "b", "b@taken"]


def test_wrong_snapshots_and_clones_are_refused_with_the_cause(shared_mount, folder):
    lun = folder / "lun"
    lun.touch()
    for cause, *arguments in (
        ("missing", "snapshot", folder / "missing"),
        ("not a LUN", "snapshot", folder),
        ("not a LUN", "snapshot", shared_mount.point),
        ("name", "snapshot", lun, "--name", "a/b"),
        ("name", "snapshot", lun, "--name", ""),
        ("255 bytes", "snapshot", lun, "--name", "n" * 252),
        ("not in an lsfs mount", "snapshot", "/etc/passwd"),
        ("exists", "clone", lun, lun),
        ("exists", "clone", lun, shared_mount.point),
        ("missing", "clone", lun, folder / "missing/new"),
        ("not in an lsfs mount", "clone", lun, "outside"),
        ("not a snapshot", "rollback", lun, lun),
        ("not a snapshot", "send", lun),
    ):
        assert cause in shared_mount.site.refusal(*arguments), arguments
    assert os.listdir(folder) == ["lun"]


def test_a_clone_and_its_source_go_their_own_ways(lsfs, folder):
    write_synced(folder / "golden", noise(MIB))
    lsfs("snapshot", folder / "golden", "--name", "v1")
    assert not (folder / "web").exists()
    lsfs("clone", folder / "golden@v1", folder / "web")
    write_synced(folder / "web", b"web")
    write_synced(folder / "golden", b"new")
    assert (folder / "web").stat().st_mode & 0o200
    heads = {"web": b"web", "golden": b"new", "golden@v1": noise(MIB)[:3]}
    assert all((folder / name).read_bytes() == head + noise(MIB)[3:] for name, head in heads.items())


@pytest.mark.parametrize("later_size", [5000, 3 * MIB], ids=["to a larger size", "to a smaller size"])
def test_rollback_restores_content_and_size_and_keeps_all_snapshots(lsfs, folder, later_size):
    lun = folder / "lun"
    lun.write_bytes(noise(MIB + 1))
    lsfs("snapshot", lun, "--name", "first")
    lun.write_bytes(noise(later_size, 1))
    lsfs("snapshot", lun, "--name", "second")
    assert lun.read_bytes() == noise(later_size, 1)
    lsfs("rollback", lun, folder / "lun@first")
    assert (lun.stat().st_size, lun.read_bytes()) == (MIB + 1, noise(MIB + 1))
    lsfs("rollback", lun, "second")
    assert lun.read_bytes() == noise(later_size, 1)
    assert sorted(os.listdir(folder)) == ["lun", "lun@first", "lun@second"]


def test_rollback_is_refused_while_the_lun_is_open(shared_mount, lsfs, folder):
    (folder / "lun").write_bytes(b"old")
    lsfs("snapshot", folder / "lun", "--name", "one")
    (folder / "lun").write_bytes(b"new")
    with opened(folder / "lun", os.O_RDONLY):
        assert "open" in shared_mount.site.refusal("rollback", folder / "lun", "one")
    assert (folder / "lun").read_bytes() == b"new"


def test_diff_gives_the_changed_ranges_dirty_pages_included(shared_mount, lsfs, folder):
    old, new = folder / "lun@one", folder / "lun"
    write_synced(new, noise(MIB))
    os.truncate(new, GIB)
    lsfs("snapshot", new, "--name", "one")
    assert lsfs("diff", old, new).stdout == ""
    with opened(new) as descriptor:
        fallocate(descriptor, PUNCH_HOLE, 8 * KIB, 8 * KIB)
    holder = shared_mount.site.hold_dirty(new, GIB, 500 * MIB + 1, b"x")
    assert shared_mount.site.json("diff", old, new)["ranges"] == [
        {"offset": 8 * KIB, "length": 8 * KIB},
        {"offset": 500 * MIB, "length": 4 * KIB},
    ]
    holder.communicate()


def test_copy_file_range_shares_blocks_and_moves_no_data(mount):
    write_synced(mount / "source", noise(32 * MIB + 5))
    before = mount.settled_status()
    mount.site.shell("cat mnt/source > mnt/copy")
    after = mount.status()
    for counter in ("client_bytes_read", "client_bytes_written", "data_bytes_read", "data_bytes_written"):
        assert after["counters"][counter] - before["counters"][counter] < MIB
    assert after["unique_bytes"] == before["unique_bytes"]
    assert (mount / "copy").read_bytes() == noise(32 * MIB + 5)


def test_list_says_what_deleting_each_would_free_and_all_is_freed_in_the_end(mount):
    write_synced(mount / "lun", noise(4 * MIB))
    mount.site.lsfs("snapshot", "mnt/lun", "--name", "one")
    write_synced(mount / "lun", noise(2 * MIB, 1), 3 * MIB)
    listed = mount.site.json("list", "mnt", "--exclusive")
    assert [(entry["path"], entry["kind"], entry["exclusive_bytes"]) for entry in listed] == [
        ("lun", "lun", pytest.approx(2 * MIB, rel=0.02)),
        ("lun@one", "snapshot", pytest.approx(MIB, rel=0.02)),
    ]
    mount.site.shell("rm mnt/*")
    assert mount.settled_status()["unique_bytes"] == 0
    mount.umount_and_check()


def test_synchronous_writes_go_on_while_200_snapshots_are_deleted(host):

    with create_pool(host / "pool", "1G") as pool, pool.open("lun", "wb") as lun:
        for index in range(200):
            lun.seek(index % 8 * 64 * MIB)
            lun.write(noise(64 * KIB, index))
            pool.snapshot("lun", name=str(index))
    host.lsfs("mount", "--create", "pool", "mnt")
    writer = host.start("dd", "if=/dev/zero", "of=mnt/log", "bs=4k", "oflag=dsync")

    def written():
        return host.json("status", "mnt")["counters"]["client_writes"]

    before = wait_for(written)
    host.shell("rm mnt/lun@*")
    wait_for(lambda: (status := host.json("status", "mnt"))["release_pending"] == status["snapshots"] == 0)
    wait_for(lambda: host.json("status", "mnt")["unique_bytes"] == 8 * 64 * KIB)
    assert writer.poll() is None and written() > before


def test_full_and_incremental_streams_go_through_pipes(mount):
    site, backup = mount.site, mount.site.new_mount(pool="far", point="backup")
    write_synced(mount / "vm", noise(8 * MIB), GIB)
    site.lsfs("snapshot", "mnt/vm", "--name", "mon")
    write_synced(mount / "vm", noise(64 * KIB, 1), GIB + 100)
    site.lsfs("snapshot", "mnt/vm", "--name", "tue")
    site.shell("lsfs send mnt/vm@tue --base mnt/vm@mon > change")
    assert "vm@mon" in site.shell("lsfs receive backup < change", code=1).stderr
    assert site.shell("lsfs send mnt/vm@mon | tee full | lsfs receive backup").stdout == "backup/vm@mon\n"
    site.shell("cat change | lsfs receive backup")
    assert (site / "change").stat().st_size < (site / "full").stat().st_size / 50
    for name in ("vm@mon", "vm@tue"):
        site.run("qemu-img", "compare", "-f", "raw", "-F", "raw", mount / name, backup / name)
        assert (backup / name).stat().st_blocks * 512 == 8 * MIB
    assert "different pools" in site.refusal("clone", "mnt/vm", "backup/vm")


def test_a_cut_or_damaged_stream_leaves_nothing_and_says_which_it_was(mount):
    site = mount.site
    write_synced(mount / "vm", noise(3 * MIB))
    site.shell("lsfs snapshot mnt/vm --name one && lsfs send mnt/vm@one > stream && mkdir mnt/in")
    stream = (site / "stream").read_bytes()
    for cause, bad in (
        ("cut", stream[:-10]),
        ("damaged", stream[:MIB] + b"?" * 8 + stream[MIB + 8 :]),
        ("not an lsfs", noise(MIB)),
        ("empty", b""),
    ):
        (site / "bad").write_bytes(bad)
        with open(site / "bad", "rb") as file:
            assert cause in site.refusal("receive", "mnt/in", stdin=file)
        assert os.listdir(mount / "in") == []
    site.shell("lsfs send mnt/vm@one | lsfs receive mnt/in")
    assert digest(mount / "in/vm@one") == digest(mount / "vm")
    mount.umount_and_check()
