"""The processes of a mount with a standby: how they are replaced, upgraded and stopped."""

import errno
import os
import shutil
import signal
from pathlib import Path

import pytest

from tests.mount.faltering import FalteringDisk
from tests.mount.files import MIB, fails_with, noise, opened, write_synced
from tests.mount.site import LSFS, REPOSITORY, Mount, has_exited, wait_for
from tests.mount.standby import mount_with_standby, plant, ready_status, take_over


def in_foreground(host, **options):
    host.shell("lsfs init pool --size 256M && mkdir mnt")
    supervisor = host.start(*LSFS, "mount", "--foreground", "-o", "standby", "pool", "mnt", **options)
    mount = Mount(host, host / "pool", host / "mnt")
    wait_for(mount.is_mounted)
    assert ready_status(mount)["supervisor_pid"] == supervisor.pid
    return supervisor, mount


def test_a_mount_without_the_option_has_one_process_and_cannot_restart(mount):
    status = mount.status()
    assert (status["supervisor_pid"], status["standby_pid"]) == (None, None)
    assert mount.site.processes() == [status["pid"]]
    assert "-o standby" in mount.site.refusal("restart", "mnt")
    mount.umount()
    assert "not mounted" in mount.site.refusal("restart", "pool")


def test_a_standby_that_dies_is_replaced_and_unmounting_leaves_no_process(host):
    mount = mount_with_standby(host)
    first = mount.status()
    assert b"numpy" not in Path(f"/proc/{first['supervisor_pid']}/maps").read_bytes()
    mount.kill(first["standby_pid"])
    wait_for(lambda: mount.status()["standby_pid"] not in (None, first["standby_pid"]))
    assert "lost a standby" in mount.log()
    take_over(mount)
    assert 'lsfs_takeovers{pool="' in host.lsfs("metrics", "mnt").stdout
    mount.umount()
    assert not host.processes() and not (mount.pool / "control.sock").exists()


def test_without_its_supervisor_the_mount_serves_on_says_so_and_then_dies_whole(host):
    mount = mount_with_standby(host)
    status = mount.status()
    mount.kill(status["supervisor_pid"])
    assert has_exited(status["standby_pid"], 60)
    wait_for(lambda: mount.status()["supervisor_pid"] is None)
    assert "supervisor has died" in host.lsfs("status", "mnt").stdout
    assert "supervisor has died" in host.refusal("restart", "mnt")
    write_synced(mount / "lun", noise(MIB))
    mount.kill()
    with fails_with(errno.ENOTCONN, errno.ECONNABORTED):
        os.statvfs(mount.point)
    assert (mount.mount() / "lun").read_bytes() == noise(MIB)


@pytest.mark.parametrize("roles", ["pid", "supervisor_pid", "standby_pid", "pid standby_pid supervisor_pid"])
def test_sigterm_to_any_process_stops_the_mount_cleanly(host, roles):
    supervisor, mount = in_foreground(host)
    holder = host.hold_dirty(mount / "lun", MIB, 0, b"dirty")
    for pid in list(map(mount.status().get, roles.split())):
        os.kill(pid, signal.SIGTERM)
    assert supervisor.wait(60) == 0 and not mount.is_mounted()
    wait_for(lambda: host.processes() == [holder.pid])
    assert mount.log().endswith("closed; all is durable\n") and "taking over" not in mount.log()
    assert (mount.mount() / "lun").read_bytes()[:5] == b"dirty"


@pytest.mark.parametrize("by_signal", [False, True])
def test_a_kill_while_the_pool_is_being_closed_loses_nothing(host, by_signal):
    plant(
        host,
        """
from engine.pool import lifecycle
close = lifecycle._close
async def dying_once(pool):
    if not os.path.exists(SITE + "/died"):
        os.mkdir(SITE + "/died")
        os.kill(os.getpid(), 9)
    await close(pool)
lifecycle._close = dying_once""",
    )
    supervisor, mount = in_foreground(host)
    (mount / "directory").mkdir()
    if by_signal:
        host.hold_dirty(mount / "directory/lun", MIB, 0, b"dirty")
        supervisor.terminate()
    else:
        host.run("umount", "mnt")
    assert supervisor.wait(60) == 0 and (host / "died").exists()
    assert os.listdir(mount.mount().point) == ["directory"]


def test_a_request_that_kills_every_successor_ends_the_mount_with_the_cause_in_the_log(host):
    plant(host, "from lsfs.fuse.filesystem import FileSystem\nFileSystem.mkdir = lambda *arguments: 1 / 0")
    supervisor, mount = in_foreground(host)
    write_synced(mount / "lun", noise(MIB))
    host.run("mkdir", "mnt/directory", code=1)
    assert supervisor.wait(60) == 1 and not host.processes()
    assert "ZeroDivisionError" in mount.log()
    assert "ending the mount, since 5 processes in a row could not" in mount.log().splitlines()[-1]
    assert (mount.mount() / "lun").read_bytes() == noise(MIB)


def test_a_pool_that_cannot_be_mounted_gives_the_same_message_as_without_a_standby(host):
    host.shell("lsfs init pool --size 256M && mkdir mnt && truncate -s 0 pool/member0")
    assert host.refusal("mount", "pool", "mnt", "-o", "standby") == host.refusal("mount", "pool", "mnt")
    assert not host.processes()


def test_a_restart_loads_the_release_that_is_installed_now(host):
    plant(host, "")
    mount = mount_with_standby(host)
    before, holder = mount.status(), host.hold_dirty(mount / "lun", MIB, 0, b"dirty")
    plant(host, "import lsfs.version\nlsfs.version.VERSION = '9.9'")
    said = host.lsfs("restart", "mnt").stdout
    assert "lsfs 9.9 serving" in mount.log() and str(mount.status()["pid"]) in said
    assert has_exited(before["pid"]) and "INFO taking over" in mount.log()
    holder.stdin.close()
    assert holder.wait(60) == 0 and (mount / "lun").read_bytes()[:5] == b"dirty"


@pytest.mark.parametrize(
    ("release", "message", "takeovers"),
    [
        ("os._exit(7)", "exited with 7", 0),
        ("import lsfs.daemon.link\nlsfs.daemon.link.VERSION += 1", "unmount and mount again", 0),
        ("import lsfs.fuse.shared_state as s\ns.MEMORY_BYTES += 4096", "unmount and mount again", 0),
        ("import engine.pool.parts\nengine.pool.parts.Pool.__init__ = None", "the new process failed", 2),
    ],
    ids=["does not load", "of another protocol", "of another layout", "cannot open the pool"],
)
def test_a_restart_into_a_bad_release_leaves_the_old_one_serving(host, release, message, takeovers):
    plant(host, "")
    mount = mount_with_standby(host)
    (mount / "directory").mkdir()
    plant(host, release)
    assert message in host.refusal("restart", "mnt")
    assert mount.status()["takeovers"] == takeovers and os.listdir(mount.point) == ["directory"]
    plant(host, "")
    host.lsfs("restart", "mnt")
    mount.umount_and_check()


def test_a_restart_into_a_broken_installation_does_not_break_the_supervisor(host):
    for package in ("lsfs", "engine"):
        shutil.copytree(REPOSITORY / package, host / "installed" / package)
    supervisor, mount = in_foreground(host, env={"PYTHONPATH": str(host / "installed")})
    for module in (host / "installed").rglob("*.py"):
        module.write_text("import a_missing_dependency")
    assert "goes on as it was" in host.refusal("restart", "mnt")
    (mount / "directory").mkdir()
    assert supervisor.poll() is None and mount.status()["standby_pid"]


def test_the_old_release_takes_over_again_if_the_new_one_soon_crashes(host):
    plant(host, "")
    mount = mount_with_standby(host)
    plant(host, "from lsfs.fuse.filesystem import FileSystem\nFileSystem.mkdir = lambda *arguments: 1 / 0")
    host.lsfs("restart", "mnt")
    (mount / "directory").mkdir()
    assert mount.status()["takeovers"] == 2


def test_a_release_with_other_sizes_goes_on_with_the_memory_as_it_finds_it(host):
    plant(host, "")
    mount = mount_with_standby(host)
    with opened(mount / "gone") as descriptor:
        (mount / "gone").unlink()
        plant(host, "import engine.settings\nengine.settings._RETAINED_BATCHES = 1")
        host.lsfs("restart", "mnt")
        os.write(descriptor, noise(MIB))
        os.fsync(descriptor)
    mount.umount_and_check()


def test_a_restart_is_refused_while_only_the_daemon_can_reach_a_member(host):
    mount = mount_with_standby(host)
    write_synced(mount / "lun", noise(MIB))
    (mount.pool / "member0").rename(host / "elsewhere")
    assert "would not find" in host.refusal("restart", "mnt")
    (host / "elsewhere").unlink()
    assert "would not find" in host.refusal("restart", "mnt")
    assert mount.status()["takeovers"] == 0


def test_a_successor_finds_a_pool_whose_directory_was_moved(host):
    mount = mount_with_standby(host)
    (mount / "directory").mkdir()
    mount.pool = mount.pool.rename(host / "moved")
    take_over(mount)
    assert os.listdir(mount.point) == ["directory"]


def test_successors_wait_for_a_disk_however_often_it_fails_them(host):
    plant(host, "import engine.storage.claims\nengine.storage.claims.RETRIES = 1")
    disk = FalteringDisk(host, size="512M").plug_in()
    mount = host.new_mount("--device", disk.path, size=None, options=["-o", "standby"])
    pid = mount.status()["pid"]
    (mount / "acknowledged").mkdir()
    with disk.failing():
        mount.kill(pid)
        wait_for(lambda: mount.log().count("WARNING taking over") > 6, 60)
    assert mount.status()["takeovers"] == 1 and os.listdir(mount.point) == ["acknowledged"]
    mount.umount_and_check()
