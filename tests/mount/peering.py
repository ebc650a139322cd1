"""Two or more mounted pools in one site, as peers of each other, through real ssh or on this host."""

import contextlib

import pytest

from lsfs.control.client import connect
from lsfs.peers.address import split_command
from tests.mount.site import PATIENCE_SECONDS, wait_for
from tools.benchmarks.processes import BenchmarkError
from tools.benchmarks.ssh_link import SshLink


def ssh_link(site, name="link"):
    try:
        return SshLink(site / name, {"LSFS_TEST_SITE": str(site.path), "LC_ALL": "C.UTF-8"})
    except BenchmarkError as error:
        pytest.skip(str(error))


def ask(mount, command, **arguments):
    """Straight from the daemon, which saves starting an interpreter."""
    with contextlib.closing(connect(mount.pool, PATIENCE_SECONDS)) as client:
        return client.call(command, **arguments)


def other_mount(site, name="far", *init_options, **options):
    return site.new_mount(*init_options, pool=f"{name}-pool", point=name, **options)


def add_peer(mount, directory, link=None, name="spare"):
    url, ssh = (f"ssh://far{directory}", split_command(link.command)) if link else (str(directory), ["ssh"])
    return ask(mount, "add_peer", name=name, url=url, ssh=ssh, lsfs="lsfs", directory="/")


def protect(mount, *names, every=86400, keep=10, to="spare", **hooks):
    arguments = {"interval_seconds": every, "keep": [keep, 0, 0, 0], "peer": to, "hooks": hooks or None}
    return ask(mount, "protect", paths=list(names), **arguments)


def protected(mount, name="a"):
    return next(lun for lun in mount.status()["protected"] if lun["path"] == name)


def await_replica(mount, name="a"):
    """Waits until the peer has the LUN's last snapshot."""

    def is_level():
        lun = protected(mount, name)
        return lun["last_replica"] and lun["last_replica"] == lun["last_snapshot"] and not lun["error"]

    wait_for(is_level)


def await_error(mount, name="a"):
    return wait_for(lambda: protected(mount, name)["error"])


def snapshots(directory, name="a"):
    """The paths of a LUN's snapshots, oldest first."""
    paths = [path for path in directory.iterdir() if path.name.startswith(f"{name}@")]
    return sorted(paths, key=lambda path: path.name)
