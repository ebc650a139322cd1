"""Users other than root."""

import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from tests.mount.site import REPOSITORY, Site, require_mounting

ALICE, BOB = 1, 2


def _reveal(needed):
    """Commands that let anyone reach the paths, where they lie in a private home directory."""
    closed = {path: parent for path in needed for parent in path.parents if not parent.stat().st_mode & 0o001}
    for index, path in enumerate(closed):
        yield f"mkdir private/{index} && mount --bind {shlex.quote(str(path))} private/{index}"
    for parent in sorted(set(closed.values())):
        yield f"mkdir -p {shlex.quote(str(parent))} && mount -t tmpfs -o mode=755 tmpfs {shlex.quote(str(parent))}"
    for index, path in enumerate(closed):
        yield f"mkdir -p {shlex.quote(str(path))} && mount --bind private/{index} {shlex.quote(str(path))}"


@pytest.fixture
def run_as():
    """Runs scripts as a user, in a mount namespace of the test's own where /dev/fuse has its usual mode."""
    require_mounting()
    # Not under pytest's directory, which only its owner may enter.
    with Site(Path(tempfile.mkdtemp(prefix="lsfs-users-", dir="/tmp"))) as site:
        site.path.chmod(0o1777)
        steps = [
            "mkdir private && mount -t tmpfs tmpfs private",
            "mknod -m 666 private/fuse c 10 229 && mount --bind private/fuse /dev/fuse",
            *_reveal(sorted({REPOSITORY, Path(sys.prefix), Path(sys.base_prefix).resolve()})),
        ]
        keeper = site.new_namespace(*steps)

        def run(user, script, code=0):
            enter = ("nsenter", "--mount", f"--target={keeper.pid}", "env", f"--chdir={site.path}")
            become = (shutil.which("setpriv"), f"--reuid={user}", f"--regid={user}", "--clear-groups")
            return site.run(*enter, *become, "bash", "-euo", "pipefail", "-c", script, code=code)

        yield run


def test_an_unprivileged_user_makes_mounts_and_manages_a_pool(run_as):
    result = run_as(
        ALICE,
        """
        lsfs init pool --size 256M && lsfs mount --create pool mnt
        exec 5> mnt/lun && printf old >&5 && lsfs snapshot mnt/lun --name one && exec 5>&-
        printf new > mnt/lun && lsfs rollback mnt/lun one && lsfs clone mnt/lun@one mnt/clone
        mkdir mnt/in && lsfs send mnt/lun@one | lsfs receive mnt/in
        lsfs gc mnt && lsfs scrub mnt && lsfs device grow mnt --size 512M
        lsfs umount mnt && lsfs check pool && lsfs mount pool mnt
        cat mnt/lun mnt/clone mnt/in/lun@one && stat -c ' %u' mnt/in/lun@one && lsfs umount mnt
        """,
    )
    assert result.stdout.endswith(f"oldoldold {ALICE}\n")


def test_a_file_that_its_owner_may_not_read_is_snapshotted_with_its_dirty_pages(run_as):
    script = """
        lsfs init pool --size 256M && lsfs mount --create pool mnt
        exec 5> mnt/lun && chmod 200 mnt/lun && printf dirty >&5 && lsfs snapshot mnt/lun --name one
        chmod 400 mnt/lun@one && cat mnt/lun@one"""
    assert run_as(ALICE, script).stdout.endswith("dirty")


def test_another_user_can_neither_see_into_a_mount_nor_control_its_pool(run_as):
    run_as(ALICE, "lsfs init pool --size 256M && lsfs mount --create pool mnt && touch mnt/lun")
    assert "Permission denied" in run_as(BOB, "ls mnt", code=2).stderr
    for mode in (700, 755):
        run_as(ALICE, f"chmod {mode} pool")
        for command in ("status pool", "gc mnt", "snapshot mnt/lun", "umount mnt", "init pool --force"):
            message = run_as(BOB, f"lsfs {command}", code=1).stderr
            assert "owner" in message and message.count("\n") == 1, command
    assert "lun@root" in run_as(0, "lsfs snapshot mnt/lun --name root").stdout
    assert run_as(ALICE, "ls mnt").stdout == "lun\nlun@root\n"
    run_as(0, "lsfs umount mnt")


def test_with_allow_other_the_kernel_checks_modes(run_as):
    run_as(0, "lsfs init pool --size 256M && lsfs mount --create pool mnt -o allow_other")
    run_as(
        0, "echo public > mnt/public && (umask 77 && echo secret > mnt/secret) && mkdir -m 1777 mnt/shared"
    )
    assert run_as(BOB, "cat mnt/public").stdout == "public\n"
    for script in ("cat mnt/secret", "echo x >> mnt/public", "touch mnt/new", "rm -f mnt/public"):
        assert "Permission denied" in run_as(BOB, script, code=1).stderr
    assert run_as(BOB, "touch mnt/shared/own && stat -c %u mnt/shared/own").stdout == f"{BOB}\n"
    assert "owner" in run_as(BOB, "lsfs clone mnt/secret mnt/shared/stolen", code=1).stderr


def test_a_pool_stays_usable_by_its_owner_after_root_has_served_it(run_as):
    run_as(ALICE, "lsfs init pool --size 256M && mkdir mnt")
    run_as(0, "lsfs mount pool mnt && lsfs device add mnt pool/second && lsfs umount mnt")
    run_as(ALICE, "lsfs mount pool mnt && lsfs umount mnt")
    assert run_as(ALICE, "grep -c serving pool/lsfs.log").stdout == "2\n"


def test_an_owner_cannot_have_roots_daemon_overwrite_a_file_of_roots(run_as):
    run_as(ALICE, "lsfs init pool --size 256M && mkdir mnt")
    run_as(0, "lsfs mount pool mnt && echo precious > roots && truncate -s 256M roots")
    for command in ("add pool roots", "replace pool pool/member0 roots"):
        assert "only root" in run_as(ALICE, f"lsfs device {command} --force", code=1).stderr
    assert run_as(0, "head -1 roots").stdout == "precious\n"


def test_set_id_bits_are_cleared_as_on_the_hosts_file_system(run_as):
    run_as(0, "lsfs init pool --size 256M && lsfs mount --create pool mnt -o allow_other && mkdir plain")
    script = """
        cd "$1"
        for mode in 2666 2676 6666; do for groups in 7 8; do
            for act in 'echo x >> f' 'truncate -s 9 f' 'fallocate -l 9 f' 'touch f' 'cat f' 'chmod o+x f'; do
                rm -f f && touch f && chown 1:7 f && chmod $mode f
                setpriv --reuid=1 --regid=1 --groups=$groups sh -c "$act"
                echo "$mode, in group $groups, $act: $(stat -c %a f)"
            done
        done; done"""
    expected, found = (run_as(0, f"set {place}; {script}").stdout for place in ("plain", "mnt"))
    assert (
        "2666, in group 8, echo x >> f: 666\n" in found and "2666, in group 7, echo x >> f: 2666\n" in found
    )
    assert found == expected


def test_an_unprivileged_users_standby_takes_over(run_as):
    script = """
        lsfs init pool --size 256M && lsfs mount --create -o standby pool mnt
        exec 5> mnt/lun && printf one >&5 && mkdir mnt/directory
        kill -9 "$(lsfs status --json mnt | sed -n 's/^ *"pid": \\([0-9]*\\).*/\\1/p')"
        printf two >&5 && lsfs restart mnt && printf three >&5 && exec 5>&-
        lsfs umount mnt && grep -c 'taking over' pool/lsfs.log && lsfs mount pool mnt && ls mnt && cat mnt/lun"""
    assert run_as(ALICE, script).stdout.endswith("2\ndirectory\nlun\nonetwothree")


def test_the_owner_of_a_pool_that_root_serves_may_protect_luns_but_name_no_command(run_as):
    run_as(ALICE, "lsfs init pool --size 256M")
    run_as(0, "lsfs mount --create pool mnt -o allow_other && touch mnt/lun")
    protect = "lsfs protect mnt/lun --every 1h --keep 1 --to none"
    run_as(ALICE, protect)
    for command in (
        f"{protect} --before id",
        "lsfs peer add mnt x ssh://far/x --ssh false",
        "lsfs peer remove mnt x",
    ):
        assert "only root and the daemon's user" in run_as(ALICE, command, code=1).stderr
    run_as(0, "lsfs umount mnt")
