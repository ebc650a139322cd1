"""Files in the mount behave as on ext4."""

import errno
import fcntl
import mmap
import os
import stat
import sys
import time

import pytest

from tests.mount.files import KIB, MIB, TIB, fails_with, noise, opened, rename_with_flags, write_synced
from tests.mount.site import wait_for


def test_truncate_makes_a_lun_that_takes_no_space(shared_mount, folder):
    shared_mount.site.run("truncate", "-s", "1T", folder / "vm.img")
    assert (folder / "vm.img").stat().st_size == TIB
    # It shows one block while it is open for writing, and the kernel remembers that for a moment.
    wait_for(lambda: (folder / "vm.img").stat().st_blocks == 0)
    entry = {"path": f"{folder.name}/vm.img", "kind": "lun", "size_bytes": TIB, "mapped_bytes": 0}
    assert entry in shared_mount.site.json("list", folder)


def test_sizes_are_exact_to_the_byte_after_a_remount(shared_mount, folder):
    sizes = (0, 1, 511, 4095, 4096, 4097, MIB + 1)
    for size in sizes:
        (shared_mount.site / "source").write_bytes(noise(size))
        shared_mount.site.run("cp", "source", folder / str(size))
    shared_mount.remount()
    assert all((folder / str(size)).read_bytes() == noise(size) for size in sizes)


def test_names_modes_owners_links_and_times_survive_a_remount(shared_mount, folder):
    (folder / "a/b").mkdir(parents=True)
    file = folder / "a/b/file"
    file.write_bytes(b"content")
    os.chown(file, 1234, 5678)
    file.chmod(0o4751)
    os.utime(file, ns=(1_234_567_890_123_456_789, -987_654_321_987_654_321))
    (folder / "link").symlink_to("a/b/file")
    (folder / "long").symlink_to("x" * 4095)
    os.mkfifo(folder / "fifo")
    shared_mount.remount()
    status = (folder / "link").stat()
    assert (status.st_mode, status.st_uid, status.st_gid) == (stat.S_IFREG | 0o4751, 1234, 5678)
    assert (status.st_atime_ns, status.st_mtime_ns) == (1_234_567_890_123_456_789, -987_654_321_987_654_321)
    assert (os.readlink(folder / "link"), os.readlink(folder / "long")) == ("a/b/file", "x" * 4095)
    assert (folder / "a").stat().st_nlink == 3
    assert (folder / "fifo").is_fifo()


def test_times_set_on_an_open_file_outlast_its_dirty_pages(shared_mount, folder):
    with opened(folder / "file") as descriptor:
        os.write(descriptor, noise(MIB))
        os.utime(descriptor, ns=(5, 7))
    shared_mount.remount()
    assert (folder / "file").stat().st_mtime_ns == 7


@pytest.mark.parametrize("flags", [0, os.O_DIRECT])
def test_a_write_moves_the_modification_time(shared_mount, folder, flags):
    write_synced(folder / "file", noise(4 * KIB))
    os.utime(folder / "file", (1, 1))
    with opened(folder / "file", os.O_WRONLY | flags) as descriptor:
        os.write(descriptor, mmap.mmap(-1, 4 * KIB))
    shared_mount.remount()
    assert (folder / "file").stat().st_mtime > time.time() - 3600


def test_a_directory_has_the_time_of_its_last_change(folder):
    os.utime(folder, (1, 1))
    (folder / "file").touch()
    assert folder.stat().st_mtime > 1


def test_a_set_group_id_directory_hands_down_its_group(folder):
    os.chown(folder, 0, 4321)
    folder.chmod(0o2775)
    (folder / "file").touch()
    (folder / "directory").mkdir()
    assert (folder / "file").stat().st_gid == (folder / "directory").stat().st_gid == 4321
    assert (folder / "directory").stat().st_mode & stat.S_ISGID


def test_directories_refuse_what_ext4_refuses(folder):
    (folder / "full/inner").mkdir(parents=True)
    (folder / "empty").mkdir()
    (folder / "file").touch()
    for code, action, *names in (
        (errno.ENOTEMPTY, os.rmdir, "full"),
        (errno.ENOTEMPTY, os.rename, "empty", "full"),
        (errno.EINVAL, os.rename, "full", "full/inner/loop"),
        (errno.EISDIR, os.rename, "file", "empty"),
        (errno.ENOTDIR, os.rename, "empty", "file"),
        (errno.EEXIST, os.mkdir, "file"),
        (errno.ENOENT, os.unlink, "missing"),
    ):
        with fails_with(code):
            action(*(folder / name for name in names))
    os.rename(folder / "full", folder / "empty")
    assert os.listdir(folder / "empty") == ["inner"]


def test_a_large_directory_is_listed_whole_while_it_is_emptied(folder):
    names = {f"{index:0200}" for index in range(600)}
    for name in names:
        (folder / name).touch()
    seen = []
    for entry in os.scandir(folder):
        seen.append(entry.name)
        os.unlink(entry)
    assert sorted(seen) == sorted(names)
    assert os.listdir(folder) == []


def test_a_file_renamed_over_stays_readable_while_it_is_open(folder):
    (folder / "old").write_bytes(b"old")
    (folder / "new").write_bytes(b"new")
    with opened(folder / "old") as descriptor:
        os.rename(folder / "new", folder / "old")
        assert os.pread(descriptor, 9, 0) == b"old"
    assert [(entry.name, entry.read_bytes()) for entry in folder.iterdir()] == [("old", b"new")]


def test_rename_can_exchange_and_can_refuse_to_replace(folder):
    (folder / "a").write_bytes(b"a")
    (folder / "b").write_bytes(b"b")
    with fails_with(errno.EEXIST):
        rename_with_flags(folder / "a", folder / "b", 1)
    rename_with_flags(folder / "a", folder / "b", 2)
    assert ((folder / "a").read_bytes(), (folder / "b").read_bytes()) == (b"b", b"a")


def test_an_unlinked_file_lives_until_it_is_closed(folder):
    with opened(folder / "file") as descriptor:
        os.write(descriptor, noise(MIB))
        os.unlink(folder / "file")
        os.write(descriptor, b"more")
        os.fsync(descriptor)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(descriptor, 2 * MIB, 0) == noise(MIB) + b"more"
        assert os.fstat(descriptor).st_nlink == 0
        with open(f"/proc/self/fd/{descriptor}", "rb") as again:
            assert again.read(16) == noise(MIB)[:16]
        assert os.listdir(folder) == []


def test_appends_from_two_descriptors_interleave(folder):
    flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
    with opened(folder / "log", flags) as first, opened(folder / "log", flags) as second:
        for _ in range(3):
            os.write(first, b"a" * 3000)
            os.write(second, b"b")
    assert (folder / "log").read_bytes() == (b"a" * 3000 + b"b") * 3


def test_opening_with_truncation_leaves_none_of_the_old_content(folder):
    write_synced(folder / "file", noise(MIB))
    with opened(folder / "file", os.O_WRONLY | os.O_TRUNC) as descriptor:
        os.pwrite(descriptor, b"x", 9000)
    assert (folder / "file").read_bytes() == bytes(9000) + b"x"


def test_direct_and_buffered_access_see_each_other(folder):
    buffer = mmap.mmap(-1, 8 * KIB)
    with opened(folder / "file") as buffered, opened(folder / "file", os.O_RDWR | os.O_DIRECT) as direct:
        os.write(buffered, noise(8 * KIB))
        assert os.preadv(direct, [buffer], 0) == 8 * KIB
        assert buffer[:] == noise(8 * KIB)
        os.pwrite(direct, memoryview(buffer)[:512], 8 * KIB)
        assert os.pread(buffered, MIB, 0) == noise(8 * KIB) + buffer[:512]


def test_a_shared_mapping_writes_through_after_its_descriptor_is_closed(shared_mount, folder):
    with opened(folder / "file") as descriptor:
        os.ftruncate(descriptor, MIB)
        mapping = mmap.mmap(descriptor, MIB)
    with mapping:
        mapping[5000:5005] = b"hello"
    shared_mount.remount()
    assert (folder / "file").read_bytes() == bytes(5000) + b"hello" + bytes(MIB - 5005)


@pytest.mark.parametrize("kind", ["flock", "lockf"])
def test_a_lock_keeps_another_process_out(shared_mount, folder, kind):
    attempt = f"""import fcntl, sys
try: fcntl.{kind}(open(sys.argv[1], "w"), fcntl.LOCK_EX | fcntl.LOCK_NB)
except BlockingIOError: sys.exit(7)"""
    command = (sys.executable, "-c", attempt, folder / "file")
    with opened(folder / "file") as descriptor:
        getattr(fcntl, kind)(descriptor, fcntl.LOCK_EX)
        assert shared_mount.site.run(*command, code=None).returncode == 7
    assert shared_mount.site.run(*command, code=None).returncode == 0


def test_a_name_is_any_bytes_but_slash_and_nul(shared_mount, folder):
    names = {bytes(code for code in range(1, 256) if code != ord("/")), b"n" * 255, b" ", b"...", b"a@b"}
    names |= {"é".encode(), "e\u0301".encode(), b"Case", b"case"}
    for name in names:
        (folder / os.fsdecode(name)).write_bytes(name)
    shared_mount.remount()
    assert {os.fsencode(entry.name): entry.read_bytes() for entry in folder.iterdir()} == {
        n: n for n in names
    }


def test_a_name_of_256_bytes_is_too_long(folder):
    (folder / "file").touch()
    for action in (os.mkdir, os.stat, os.mknod, (folder / "file").rename, lambda path: os.symlink("x", path)):
        with fails_with(errno.ENAMETOOLONG):
            action(folder / ("n" * 256))
    assert os.statvfs(folder).f_namemax == 255


def test_hard_links_and_device_nodes_are_not_permitted(folder):
    (folder / "file").touch()
    with fails_with(errno.EPERM):
        os.link(folder / "file", folder / "link")
    for kind in (stat.S_IFCHR, stat.S_IFBLK):
        with fails_with(errno.EPERM):
            os.mknod(folder / "node", kind | 0o600, os.makedev(1, 3))
    assert os.listdir(folder) == ["file"]


def test_a_lun_may_have_one_pebibyte_and_no_more(shared_mount, folder):
    limit = 1 << 50
    write_synced(folder / "huge", b"end", limit - 3)
    with opened(folder / "huge") as descriptor:
        with fails_with(errno.EFBIG):
            os.ftruncate(descriptor, limit + 1)
        with fails_with(errno.EFBIG):
            os.posix_fallocate(descriptor, limit, 1)
        # The kernel's cache takes the write, so the error may come only with the fsync.
        with fails_with(errno.EFBIG, errno.EIO):
            os.pwrite(descriptor, b"x", limit)
            os.fsync(descriptor)
    with opened(folder / "huge", os.O_RDWR | os.O_DIRECT) as descriptor, fails_with(errno.EFBIG):
        os.pwrite(descriptor, mmap.mmap(-1, 4 * KIB), limit)
    shared_mount.remount()
    with opened(folder / "huge") as descriptor:
        assert os.pread(descriptor, 9, limit - 4) == b"\0end"


def test_there_is_room_for_a_million_luns(folder):
    assert os.statvfs(folder).f_files >= 1_000_000


def test_the_mount_is_nosuid_and_nodev_and_the_pool_private(shared_mount):
    flags = os.statvfs(shared_mount.point).f_flag
    assert flags & os.ST_NOSUID and flags & os.ST_NODEV
    assert {stat.S_IMODE(file.stat().st_mode) for file in shared_mount.pool.iterdir() if file.is_file()} == {
        0o600
    }
