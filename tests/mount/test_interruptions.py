"""Commands and clients that stall, overlap or are cut short."""

import os
import signal
import subprocess

from tests.mount.files import MIB, fill, holds_filling, noise, write_synced
from tests.mount.site import LSFS, has_exited, wait_for


def stalled_streams(mount):
    """A send that nobody reads, and a receive whose input has paused."""
    site = mount.site
    write_synced(mount / "lun", noise(6 * MIB))
    site.shell("lsfs snapshot mnt/lun --name one && mkdir mnt/in && lsfs send mnt/lun@one > mnt/stream")
    sender = site.start(*LSFS, "send", "mnt/lun@one")
    receiver = site.start(*LSFS, "receive", "mnt/in", stdin=subprocess.PIPE)
    assert sender.stdout.read(1)
    receiver.stdin.write((mount / "stream").read_bytes()[: 5 * MIB])
    receiver.stdin.flush()
    return sender, receiver


def test_stalled_streams_do_not_hold_up_umount_and_both_report_failure(mount):
    streams = stalled_streams(mount)
    mount.umount_and_check()
    for stream in streams:
        errors = stream.communicate(timeout=60)[1]
        assert stream.returncode == 1 and errors.count(b"\n") == 1, errors
    assert [entry["path"] for entry in mount.site.json("list", "pool")] == ["lun", "lun@one", "stream"]


def test_ctrl_c_on_streams_leaves_the_daemon_serving_and_nothing_held(mount):
    for stream in stalled_streams(mount):
        stream.send_signal(signal.SIGINT)
        assert stream.communicate(timeout=60)[1].strip() == b"" and stream.returncode == 130
    mount.site.shell("rm -r mnt/*")
    assert wait_for(lambda: mount.settled_status()["unique_bytes"] == 0)


def test_seeks_renames_snapshots_and_writes_of_one_file_do_not_deadlock(mount):
    holder = mount.site.hold_dirty(mount / "lun", 8 * MIB, 0, b"x")
    mount.site.shell("""
        exec 5<> mnt/lun
        repeat() { for n in $(seq $1); do eval "$2"; done; }
        repeat 200 'echo $n >&5' & jobs=$!
        repeat 30 'cp --sparse=always /dev/fd/5 copy' & jobs="$jobs $!"
        repeat 30 'touch mnt/a; mv mnt/a mnt/b; truncate -s ${n}M /dev/fd/5' & jobs="$jobs $!"
        repeat 3 'lsfs snapshot mnt/lun' & jobs="$jobs $!"
        for job in $jobs; do wait $job; done
    """)
    holder.communicate()
    assert (mount / "lun").read_bytes().startswith(b"1\n2\n3\n")
    mount.umount_and_check()


def test_sigterm_under_a_mounted_guest_keeps_what_the_guest_synced(mount):
    site, pid = mount.site, mount.status()["pid"]
    site.shell("mkdir guest && mkfs.ext4 -q mnt/vm.img 128M && mount -o loop mnt/vm.img guest")
    write_synced(site / "guest/file", noise(MIB))
    writer = site.start(
        "sh", "-c", "while head -c 1M /dev/urandom > guest/churn && sync guest/churn; do :; done"
    )
    wait_for((site / "guest/churn").exists)
    os.kill(pid, signal.SIGTERM)
    assert has_exited(pid, 60) and has_exited(writer.pid, 60)
    site.run("umount", "guest")
    mount.mount()
    with site.guest("mnt/vm.img") as guest:
        assert (guest / "file").read_bytes() == noise(MIB)


def test_sigterm_closes_a_full_pool_whose_client_still_has_dirty_pages(host):
    mount = host.new_mount(size="256M")
    host.hold_dirty(mount / "open", 0, 0, b"x")
    _, mebibytes = fill(mount / "lun")
    pid = mount.status()["pid"]
    os.kill(pid, signal.SIGTERM)
    assert has_exited(pid, 60)
    mount.mount()
    assert holds_filling(mount / "lun", mebibytes)


def test_dirty_pages_are_fetched_after_the_mount_points_parent_is_renamed(host):
    (host / "old").mkdir()
    mount = host.new_mount(point="old/mnt", size="256M")
    pid = mount.status()["pid"]
    (host / "old").rename(host / "new")
    mount.point = host / "new/mnt"
    host.hold_dirty(mount / "lun", 0, 0, b"dirty")
    host.lsfs("snapshot", mount / "lun", "--name", "one")
    assert (mount / "lun@one").read_bytes() == b"dirty"
    host.hold_dirty(mount / "other", 0, 0, b"dirty")
    os.kill(pid, signal.SIGTERM)
    assert has_exited(pid, 60) and not mount.is_mounted()
    assert (mount.mount() / "other").read_bytes() == b"dirty"


def test_a_killed_helper_is_replaced(mount):
    site, pid = mount.site, mount.status()["pid"]
    holder = site.hold_dirty(mount / "lun", 0, 0, b"dirty")
    site.lsfs("snapshot", "mnt/lun", "--name", "one")
    (helper,) = set(site.processes()) - {pid, holder.pid}
    mount.kill(helper)
    site.hold_dirty(mount / "lun", 0, 0, b"again")
    site.lsfs("snapshot", "mnt/lun", "--name", "two")
    assert (mount / "lun@two").read_bytes() == b"again"


def test_a_pool_renamed_while_it_is_mounted_is_still_unmounted_cleanly(mount):
    pid = mount.status()["pid"]
    write_synced(mount / "lun", b"content")
    mount.pool = mount.pool.rename(mount.site / "renamed")
    assert "moved" in mount.site.refusal("status", "mnt")
    mount.umount()
    assert has_exited(pid, 60)
    assert (mount.mount() / "lun").read_bytes() == b"content"
