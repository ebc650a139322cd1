"""The schedule and its hooks, on real mounts."""

import contextlib
import os
import signal
import stat
from pathlib import Path

import pytest

from tests.engine.rig import noise
from tests.mount.peering import add_peer, ask, await_error, other_mount, protect, protected, snapshots
from tests.mount.site import has_exited, wait_for
from tests.mount.standby import mount_with_standby, take_over


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def waits_for_lock(path):
    """Whether some process does, which /proc/locks shows with an arrow."""
    locks = lines(Path("/proc/locks"))
    return path.exists() and any("->" in lock and f":{path.stat().st_ino} " in lock for lock in locks)


def test_the_schedule_survives_a_rename_and_a_remount_and_pruned_snapshots_leave_the_kernel_too(host, mount):
    (mount / "a").write_bytes(noise(256))
    host.lsfs("snapshot", "mnt/a", "--name", "mine")
    (mount / "a@mine").rename(mount / "mine")
    assert "--to none" in host.refusal("protect", "mnt/a", "--every", "1s", "--keep", "2")
    assert "is a snapshot" in host.refusal(
        "protect", "mnt/mine", "--every", "1s", "--keep", "2", "--to", "none"
    )
    (mount / "a").write_bytes(noise(256, seed=1))
    host.lsfs("protect", "mnt/a", "--every", "1s", "--keep", "2", "--to", "none")
    first = wait_for(lambda: snapshots(mount.point))[0]
    first.stat()
    (mount / "a").write_bytes(b"")
    # The kernel would believe in the name for a minute, and its lookup would keep the space in use.
    wait_for(lambda: first not in snapshots(mount.point))
    wait_for(lambda: not first.exists() and mount.settled_status()["unique_bytes"] == 256 * 4096, 30)
    (mount / "d").mkdir()
    (mount / "a").rename(mount / "d/b")
    mount.remount()
    wait_for(lambda: not snapshots(mount.point) and len(snapshots(mount / "d", "b")) == 2)
    host.lsfs("mount", "-o", "remount,ro", "mnt")
    assert "read-only" in await_error(mount, "d/b")
    host.lsfs("mount", "-o", "remount,rw", "mnt")
    wait_for(lambda: not protected(mount, "d/b")["error"])
    host.lsfs("unprotect", "mnt/d/b")
    assert "not protected" in host.refusal("unprotect", "mnt/d/b")
    assert mount.status()["protected"] == [] and (mount / "mine").read_bytes() == noise(256)
    mount.umount_and_check()


def test_hooks_freeze_a_real_guest_and_may_lie_in_the_mount(host, mount):
    host.shell("truncate -s 64M 'mnt/a b' && mkfs.ext4 -q 'mnt/a b'")
    # Once the guest is unmounted, fsfreeze would take the host's own file system.
    freeze = f'mountpoint -q {host / "guest"} && fsfreeze "$1" {host / "guest"}'
    (mount / "hook").write_text(f'#!/bin/sh\n{freeze} && echo "$@" >> {host / "log"}\n')
    (mount / "hook").chmod(0o755)
    with host.guest(mount / "a b") as guest:
        (guest / "file").write_text("only in the guest's cache")
        host.shell(
            """cd mnt && lsfs protect 'a b' --every 1d --keep 1 --to none \
            --before './hook -f "$@"' --after './hook -u "$@"'"""
        )
        assert ask(mount, "replicate")[0]["error"] is None
        (guest / "thawed").touch()
    assert lines(host / "log")[-2:] == [f"-f {mount / 'a b'}", f"-u {mount / 'a b'}"]
    (frozen,) = snapshots(mount.point, "a b")
    assert "needs_recovery" not in host.run("dumpe2fs", "-h", frozen).stdout
    assert host.run("debugfs", "-R", "cat file", frozen).stdout == "only in the guest's cache"


def test_the_second_hook_runs_whatever_becomes_of_the_first_or_of_the_snapshot(host, mount):
    log, after = host / "log", f"echo thawed >> {host / 'log'}"
    (mount / "a").touch()
    for before, message in (
        ("echo no agent >&2; exit 3", "--before hook exited with 3: no agent"),
        ("sleep 600", "--before hook was stopped after 1 s"),
    ):
        count = len(lines(log))
        protect(mount, "a", to="none", before=before, after=after, timeout_seconds=1)
        wait_for(lambda count=count: len(snapshots(mount.point)) == len(lines(log)) == count + 1)
        wait_for(lambda message=message: message in (protected(mount)["error"] or ""))
    protect(mount, "a", to="none", before='rm "$1"', after=after)
    wait_for(lambda: len(lines(log)) == 3)
    assert len(snapshots(mount.point)) == 2
    (mount / "b").touch()
    protect(mount, "b", to="none", after="exit 4")
    assert "--after hook exited with 4" in host.lsfs("replicate", "mnt", code=1).stderr
    assert "thawed" not in (mount.pool / "peers.json").read_text()


def test_a_guest_is_thawed_although_the_first_thaw_fails_or_the_freeze_outlives_its_hook(host, mount):
    frozen, late = host / "frozen", host / "late"
    (mount / "a").touch()
    fails_once = f"mkdir {host / 'tried'} && exit 1; rm {frozen}"
    protect(mount, "a", to="none", before=f"touch {frozen}", after=fails_once)
    wait_for(lambda: snapshots(mount.point) and not frozen.exists(), 20)
    # Like a process that waits in the kernel, this one survives the kill.
    freeze = f"setsid sh -c 'until test -e {late}; do sleep 0.05; done; touch {frozen}; rm {late}' & wait"
    protect(mount, "a", to="none", before=freeze, after=f"rm -f {frozen}", timeout_seconds=1)
    assert "was stopped" in await_error(mount)
    late.touch()
    wait_for(lambda: not late.exists() and not frozen.exists(), 20)


@pytest.mark.parametrize("interruption", ["takeover", "new policy"])
def test_a_round_does_not_freeze_a_guest_that_an_interrupted_one_has_yet_to_thaw(host, interruption):
    mount, log, go = mount_with_standby(host), host / "log", host / "go"
    (mount / "a").touch()
    hooks = {
        "before": f"echo freeze >> {log}; until test -e {go}; do sleep 0.05; done",
        "after": f"echo thaw >> {log}",
    }
    protect(mount, "a", to="none", **hooks)
    wait_for(lambda: lines(log))
    if interruption == "takeover":
        take_over(mount)
    else:
        protect(mount, "a", to="none", **hooks)
    wait_for(lambda: len(lines(log)) > 1 or waits_for_lock(mount.pool / "hooks.lock"))
    go.touch()
    wait_for(lambda: len(lines(log)) == 4)
    assert lines(log) == ["freeze", "thaw"] * 2 and len(snapshots(mount.point)) == 1


def test_a_pool_that_is_too_full_for_a_snapshot_is_still_pruned(host):
    mount = host.new_mount(size="256M")
    (mount / "a").touch()
    protect(mount, "a", to="none")
    wait_for(lambda: snapshots(mount.point))
    ask(mount, "replicate")
    for size in ("1M", "4k"):
        host.run("dd", "if=/dev/urandom", f"of=mnt/filler-{size}", f"bs={size}", "oflag=direct", code=1)
    assert "full" in ask(mount, "replicate")[0]["error"]
    protect(mount, "a", to="none", keep=1)
    ask(mount, "replicate")
    assert len(snapshots(mount.point)) == 1


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_guest_is_thawed_although_the_daemon_ends_while_it_is_frozen(host, mount, stop):
    log, pid = host / "log", mount.status()["pid"]
    (mount / "a").touch()
    # The thaw of a loop-mounted guest writes to its LUN, so a clean stop has to serve that.
    before, after = f"kill -{stop.value} {pid}; sleep 0.5", f'echo x > "$1"; echo thawed $? >> {log}'
    with contextlib.suppress(OSError):
        protect(mount, "a", to="none", before=before, after=after)
    assert has_exited(pid, 60)
    (line,) = wait_for(lambda: lines(log))
    assert (line == "thawed 0") == (stop == signal.SIGTERM)


def test_no_command_is_run_from_a_file_that_another_user_could_have_written(host, mount):
    far, settings = other_mount(host), mount.pool / "peers.json"
    (mount / "a").touch()
    add_peer(mount, far.point)
    protect(mount, "a", before=f"echo ran >> {host / 'log'}")
    ask(mount, "replicate")
    count = len(lines(host / "log"))
    assert stat.S_IMODE(settings.stat().st_mode) == 0o600
    for mode, owner in ((0o620, 0), (0o600, 1)):
        settings.chmod(mode)
        os.chown(settings, owner, 0)
        assert "another user can write it" in ask(mount, "replicate")[0]["error"]
    assert len(lines(host / "log")) == count == len(snapshots(far.point))
    os.chown(settings, 0, 0)
    assert ask(mount, "replicate")[0]["error"] is None
