"""A child of the supervisor, as that sees it: a process that runs `lsfs.daemon.node`, and the link to it."""

import socket
import subprocess
import sys
from pathlib import Path

from lsfs.children import child_environment
from lsfs.daemon.link import Link
from lsfs.text import describe_exit


class Child:
    def __init__(self, pool: Path) -> None:
        """Starts a new interpreter, which loads the release that is installed now. `pool` is only for `ps`."""
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.link = Link(ours)
        with theirs:
            command = [sys.executable, "-P", "-m", "lsfs.daemon.node", str(pool)]
            self._process = subprocess.Popen(command, stdin=theirs.fileno(), env=child_environment())
        self.pid, self.fileno = self._process.pid, self.link.fileno
        # Whether it has loaded, and whether it has gone on to serve.
        self.is_ready = self.is_serving = False
        # The standby's process id, as a server was last told it.
        self.known_standby: int | None = None
        # Why it has ended or is about to, if that is known better than its exit code tells.
        self.problem: str | None = None

    def send_signal(self, number: int) -> None:
        self._process.send_signal(number)

    def end(self) -> int:
        """Kills the process if it still lives. Returns its exit code, once every thread and file of it has gone."""
        self._process.kill()
        self.link.close()
        return self._process.wait()

    def describe_end(self) -> str:
        how = describe_exit(self.end())
        return f"process {self.pid} " + (f"failed: {self.problem}" if self.problem else how)
