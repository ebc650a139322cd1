"""Mounts with a standby, kills their processes, and plants faults in them."""

import os
import signal
import time

from tests.mount.site import REPOSITORY, has_exited, wait_for

# Every node runs the file `plant.py` as it stands when the node starts, which is like installing another release.
_SITECUSTOMIZE = """
import os, sys
if "lsfs.daemon.node" in sys.orig_argv:
    SITE = os.environ["LSFS_TEST_SITE"]
    exec(open(SITE + "/plant.py").read())
"""


def plant(site, code):
    """Has the nodes that start from now on run some code first."""
    (site / "planted").mkdir(exist_ok=True)
    (site / "planted/sitecustomize.py").write_text(_SITECUSTOMIZE)
    (site / "plant.py").write_text(code)
    site.environment["PYTHONPATH"] = f"{REPOSITORY}:{site / 'planted'}"


def mount_with_standby(site, *options, size="1G"):
    return site.new_mount(size=size, options=["-o", "standby", *options])


def ready_status(mount):
    """Waits for a standby, and returns the status."""
    return wait_for(lambda: (status := mount.status())["standby_pid"] and status)


def take_over(mount, successor_after=None):
    """Kills the serving process, and so many seconds later its successor too. Returns once the mount serves."""
    status = ready_status(mount)
    mount.kill(status["pid"])
    if successor_after is not None:
        time.sleep(successor_after)
        os.kill(status["standby_pid"], signal.SIGKILL)
        assert has_exited(status["standby_pid"], 60)
    assert mount.status()["takeovers"] == status["takeovers"] + 1 + (successor_after is not None)
