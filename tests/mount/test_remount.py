"""`-o remount`, by lsfs itself and through mount(8)."""

import errno
import os

from tests.mount.files import MIB, digest, fails_with, noise, opened, write_synced
from tests.mount.standby import mount_with_standby, plant


def is_read_only(mount):
    return bool(os.statvfs(mount.point).f_flag & os.ST_RDONLY)


def test_a_remount_turns_writing_off_and_on_and_keeps_other_options(host):
    mount = host.new_mount(options=("-o", "noexec,allow_other"))
    (mount / "file").write_bytes(noise(MIB))
    host.lsfs("mount", "-o", "remount,ro", "pool", "mnt")
    assert mount.status()["health"] == "read-only"
    with fails_with(errno.EROFS), opened(mount / "file"):
        pass
    assert "read-only" in host.refusal("snapshot", "mnt/file")
    host.lsfs("mount", "-o", "remount,noatime", "mnt")
    assert is_read_only(mount)
    host.lsfs("mount", "-o", "remount,rw", "mnt")
    assert mount.status()["health"] == "ok"
    shown = host.run("findmnt", "-no", "OPTIONS", "mnt").stdout.strip().split(",")
    assert {"rw", "noexec", "noatime", "allow_other", "nosuid", "nodev"} <= set(shown)
    host.lsfs("snapshot", "mnt/file")
    mount.umount_and_check()


def test_what_was_done_before_a_remount_to_read_only_is_durable(mount):
    (mount / "directory").mkdir()
    mount.site.lsfs("mount", "-o", "remount,ro", "mnt")
    mount.kill()
    assert (mount.mount() / "directory").is_dir()


def test_a_pool_that_was_mounted_read_only_becomes_writable_under_its_open_files(mount):
    write_synced(mount / "file", noise(MIB))
    write_synced(mount / "doomed", noise(MIB, 1))
    mount.kill()
    mount.mount("--read-only")
    with opened(mount / "doomed", os.O_RDONLY) as reader:
        mount.site.lsfs("mount", "-o", "remount,rw", "mnt")
        (mount / "doomed").unlink()
        write_synced(mount / "file", b"changed")
        assert mount.settled_status()["health"] == "ok"
        assert os.pread(reader, MIB, 0) == noise(MIB, 1)
    mount.remount()
    assert (mount / "file").read_bytes() == b"changed" + noise(MIB)[7:]
    mount.umount_and_check()


def test_a_pool_that_cannot_be_written_stays_mounted_read_only(host):
    mount = host.new_mount(size="256M")
    write_synced(mount / "file", noise(MIB))
    host.shell("lsfs umount mnt && mount --bind -o ro pool pool && lsfs mount --read-only pool mnt")
    before = digest(mount.pool / "member0")
    assert "read-only" in host.refusal("mount", "-o", "remount,rw", "mnt").lower()
    assert is_read_only(mount) and (mount / "file").read_bytes() == noise(MIB)
    assert digest(mount.pool / "member0") == before


def test_a_remount_that_cannot_be_done_names_the_cause(mount):
    site = mount.site
    writer = site.hold_dirty(mount / "file", 0, 0, b"x")
    for cause, arguments in (
        (f"process {writer.pid}", "remount,ro mnt"),
        ("allow_other", "remount,allow_other mnt"),
        ("not the mount point", "remount,ro ."),
        ("not other", "remount,ro other mnt"),
    ):
        assert cause in site.refusal("mount", "-o", *arguments.split())
    assert "MOUNTPOINT" in site.refusal("mount", "pool", code=2)
    assert not is_read_only(mount)


def test_mount_8_remounts(mount):
    # mount(8) gives its helpers no PATH, so lsfs has to be in one of the usual directories.
    keeper = mount.site.new_namespace("mount --bind .bin /usr/local/bin")
    enter = ("nsenter", "--mount", f"--target={keeper.pid}")
    for words, health, noexec in (
        ("ro,noexec", "read-only", True),
        ("rw", "ok", True),
        ("exec", "ok", False),
    ):
        mount.site.run(*enter, "mount", "-o", f"remount,{words}", mount.point)
        assert mount.status()["health"] == health
        assert bool(os.statvfs(f"/proc/{keeper.pid}/root{mount.point}").f_flag & os.ST_NOEXEC) == noexec


def test_a_remount_that_an_older_daemon_refuses_changes_nothing(host):
    plant(
        host,
        """from lsfs.control.commands import Commands
def without_new_commands(self, *arguments, build=Commands.__init__, **options):
    build(self, *arguments, **options)
    del self.handlers["require_options"], self.handlers["sync"]
Commands.__init__ = without_new_commands""",
    )
    mount = mount_with_standby(host)
    assert "another version" in host.refusal("mount", "-o", "remount,ro", "pool", "mnt")
    assert not is_read_only(mount)
