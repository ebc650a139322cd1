"""Starts the programs that peers and hooks name."""

import errno
import os
import subprocess

import trio

from engine.errors import Refused
from lsfs.children import child_environment

# The program, or its directory, may lie in the daemon's own mount. The shell goes there, since the daemon stands
# still until its child has loaded a program.
_ENTER_AND_RUN = 'cd -- "$1" 2>/dev/null || cd /; shift; exec "$@"'
_SECRETS = ("AWS_", "LSFS_KEY_FILE", "CREDENTIALS_DIRECTORY")


async def start(command: list[str], directory: str) -> trio.Process:
    """Starts a command with three pipes, in a session of its own. It has no terminal to ask anything on."""
    environment = {
        name: value for name, value in child_environment().items() if not name.startswith(_SECRETS)
    }
    try:
        with trio.CancelScope(shield=True):
            process = await trio.lowlevel.open_process(
                ["/bin/sh", "-c", _ENTER_AND_RUN, "sh", directory, *command],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=environment | {"SSH_ASKPASS_REQUIRE": "never"},
                start_new_session=True,
            )
    except OSError as error:
        problem = f"cannot start {os.path.basename(command[0])}: {error.strerror}"
        raise Refused(error.errno or errno.EIO, problem) from error
    return process
