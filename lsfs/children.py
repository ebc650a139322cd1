"""The environment of the processes that a daemon starts."""

import os
import sysconfig
from pathlib import Path

_PACKAGE_ROOT = Path(__file__).parents[1]


def child_environment() -> dict[str, str]:
    """Returns an environment in which `python -m lsfs` finds this lsfs, and which lacks systemd's socket."""
    environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
    if str(_PACKAGE_ROOT) not in (sysconfig.get_path("purelib"), sysconfig.get_path("platlib")):
        # This process may have found lsfs in its working directory, which it has left since.
        environment["PYTHONPATH"] = os.pathsep.join(
            filter(None, [str(_PACKAGE_ROOT), os.getenv("PYTHONPATH")])
        )
    return environment
