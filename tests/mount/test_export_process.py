"""How `lsfs export` starts, refuses and ends, by hand and under systemd."""

import os
import re
import shutil
import signal
import socket
import stat
import subprocess

import pytest

from tests.mount.exporting import Export
from tests.mount.site import PATIENCE_SECONDS, REPOSITORY, has_exited
from tests.mount.test_users import ALICE, run_as  # noqa: F401

UNIT = REPOSITORY / "lsfs/daemon/lsfs-export@.service"


@pytest.fixture
def site(shared_mount):
    (shared_mount / "lun").write_bytes(b"\x01" * 4096)
    return shared_mount.site


def connect_idle_client(export):
    client = export.site.start("qemu-io", "-f", "raw", export.uri("lun"), stdin=subprocess.PIPE)
    client.stdin.write(b"read 0 512\n")
    client.stdin.flush()
    assert b"read 512/512" in client.stdout.readline()
    return client


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP], ids=lambda each: each.name)
def test_a_signal_ends_it_with_success_and_leaves_nothing(site, number):
    export = Export(site, "mnt", prefix=["env", "--default-signal"])
    nbdkit = export.nbdkit_pid()
    assert stat.S_IMODE((site / export.socket).stat().st_mode) == 0o600
    if number == signal.SIGTERM:
        connect_idle_client(export)
    export.process.send_signal(number)
    assert export.process.wait(PATIENCE_SECONDS) == 0
    assert has_exited(nbdkit) and not (site / export.socket).exists() and export.log() == ""


def test_nbdkit_dies_with_a_killed_command_whose_socket_is_then_replaced(site):
    killed = Export(site, "mnt")
    nbdkit = killed.nbdkit_pid()
    connect_idle_client(killed)
    killed.process.kill()
    assert has_exited(nbdkit, PATIENCE_SECONDS) and (site / killed.socket).exists()
    with Export(site, "mnt", socket=killed.socket) as export:
        assert "another server is using it" in site.refusal("export", "mnt", "--socket", export.socket)
        export.qemu_io("lun", "read -P 1 0 4k")


def test_the_death_of_nbdkit_is_a_failure(site):
    export = Export(site, "mnt")
    os.kill(export.nbdkit_pid(), signal.SIGKILL)
    assert export.process.wait(PATIENCE_SECONDS) == 1
    assert "nbdkit was killed by signal 9" in export.log() and not (site / export.socket).exists()


def test_it_ends_when_its_mount_does(site):
    mount = site.new_mount(pool="other-pool", point="other", size="256M")
    export = Export(site, "other")
    assert "nbdkit" in site.refusal("umount", "other")
    os.kill(mount.status()["pid"], signal.SIGTERM)
    assert export.process.wait(PATIENCE_SECONDS) == 1
    assert "other has been unmounted" in export.log()


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["mnt"], 2, "either --socket"),
        (["mnt", "--socket=s", "--listen=127.0.0.1"], 2, "either --socket"),
        (["mnt", "--socket=s", "--tls-psk=k", "--insecure"], 2, "at most one of"),
        (["mnt", "--listen=127.0.0.1:65536"], 2, "from 1 to 65535"),
        (["missing", "--socket=s"], 1, "cannot export missing: No such file"),
        (["mnt/lun", "--socket=s"], 1, "name the directory"),
        (["pool", "--socket=s"], 1, "not in an lsfs mount"),
        (["mnt", "--socket="], 1, "1 to 107 bytes"),
        (["mnt", "--socket=" + "s" * 108], 1, "1 to 107 bytes"),
        (["mnt", "--socket=missing/s"], 1, "cannot listen on missing/s: No such file"),
        (["mnt", "--socket=mnt/lun"], 1, "is not a socket"),
    ],
)
def test_bad_input_is_refused_with_its_cause(site, arguments, code, message):
    assert message in site.refusal("export", *arguments, code=code)
    assert (site / "mnt/lun").stat().st_size == 4096 and not (site / "s").exists()


def test_a_missing_nbdkit_is_named(site):
    assert "install the package nbdkit" in site.refusal(
        "export", "mnt", "--socket=s", env={"PATH": str(site.path)}
    )
    assert not (site / "s").exists()


def test_an_unprivileged_user_exports(run_as):  # noqa: F811
    script = """
        lsfs init pool --size 256M && lsfs mount --create pool mnt
        printf old > mnt/lun && lsfs snapshot mnt/lun --name one && printf new > new
        printf own > mnt/protected && chmod 400 mnt/protected && ln -s ../new mnt/link
        coproc lsfs export mnt --socket s 2> log
        server=$COPROC_PID && trap 'kill $server' EXIT && read -r <&"${COPROC[0]}"
        nbdcopy new 'nbd+unix:///lun?socket=s'
        nbdinfo --is read-only 'nbd+unix:///protected?socket=s'
        if nbdinfo 'nbd+unix:///link?socket=s'; then exit 1; fi
        for name in lun lun@one protected; do nbdcopy "nbd+unix:///$name?socket=s" - | cat; done
        trap - EXIT && kill $server && wait $server && lsfs umount mnt"""
    assert run_as(ALICE, script).stdout.endswith("newoldown")


def test_the_unit_is_valid_and_bound_to_its_pool(site):
    (site / "units").mkdir()
    shutil.copy(UNIT, site / "units")

    def complaints():
        verify = ["systemd-analyze", "verify", "--man=no", "lsfs-export@tank.service"]
        return site.run(*verify, env={"SYSTEMD_UNIT_PATH": f"{site / 'units'}:"}, code=None).stderr

    assert "lsfs@tank.service" in complaints()
    shutil.copy(UNIT.with_name("lsfs@.service"), site / "units")
    assert "lsfs" not in complaints()
    # Only if the export is ordered after the pool does the opposite order make a cycle.
    with (site / "units/lsfs@.service").open("a") as pool_unit:
        pool_unit.write("[Unit]\nAfter=lsfs-export@%i.service\n")
    assert "cycl" in complaints()


def test_the_units_command_says_when_it_is_ready_and_stops_with_success(site):
    command = re.search("(?m)^ExecStart=(.*)", UNIT.read_text())[1]
    address = f"lsfs-export-test-{os.getpid()}"
    settings = {
        "MOUNTPOINT": "mnt",
        "EXPORT_OPTIONS": "--socket unit --read-only",
        "NOTIFY_SOCKET": f"@{address}",
    }
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{address}")
        systemd.settimeout(PATIENCE_SECONDS)
        server = site.start("sh", "-c", f"exec {command}", env=settings)
        assert systemd.recv(100) == b"READY=1"
    site.run("nbdinfo", "--is", "read-only", "nbd+unix:///lun?socket=unit")
    server.terminate()
    assert server.wait(PATIENCE_SECONDS) == 0
