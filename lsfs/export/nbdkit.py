"""Starts nbdkit on sockets and a directory that are already open, and makes sure that it ends."""

import contextlib
import ctypes
import errno
import fcntl
import importlib.util
import os
import select
import shutil
import signal
import socket
from collections.abc import Sequence
from typing import NoReturn

from lsfs.errors import Error

# Socket activation passes the listeners as the descriptors from this one on.
_FIRST_INHERITED = 3
_PR_SET_PDEATHSIG = 1
# After SIGTERM nbdkit finishes its requests, but then waits for as long as an idle client stays connected.
_STOP_SECONDS = 2.0
# This many requests of a connection run at once. More would keep disks busier, but serve cached reads more slowly.
_THREADS = 8


class Nbdkit:
    """A child process that serves a directory. Whoever makes one must call `stop`."""

    def __init__(self, directory: int, listeners: Sequence[socket.socket], options: Sequence[str]) -> None:
        program, plugin = _find_program(), _find_plugin()
        # nbdkit writes its pid file just before it accepts clients, so a pipe in that role says when it is ready.
        self.ready_fd, pid_file = os.pipe()
        inherited = [*(listener.fileno() for listener in listeners), directory, pid_file]
        after_listeners = _FIRST_INHERITED + len(listeners)
        command = [program, "--foreground", "--log=stderr", f"--pidfile=/proc/self/fd/{after_listeners + 1}"]
        command += [f"--threads={_THREADS}", *options, "--", plugin, f"directory-fd={after_listeners}"]
        parent = os.getpid()
        self._pid = os.fork()
        if self._pid == 0:
            _become_nbdkit(command, inherited, len(listeners), parent)
        os.close(pid_file)
        # This becomes readable when the process has exited.
        self.exit_fd = os.pidfd_open(self._pid)

    def stop(self) -> int:
        """Ends the process if it still runs. Returns its exit code, or the negated signal that killed it."""
        os.kill(self._pid, signal.SIGTERM)
        if not select.select([self.exit_fd], [], [], _STOP_SECONDS)[0]:
            os.kill(self._pid, signal.SIGKILL)
        _, status = os.waitpid(self._pid, 0)
        os.close(self.exit_fd)
        os.close(self.ready_fd)
        return os.waitstatus_to_exitcode(status)


def _find_program() -> str:
    if program := shutil.which("nbdkit"):
        return program
    raise Error(errno.ENOENT, "exporting needs nbdkit, which is not on the PATH; install the package nbdkit")


def _find_plugin() -> str:
    # It is built and installed like an extension module, although only nbdkit can load it.
    spec = importlib.util.find_spec("lsfs.export._plugin")
    if not (spec and spec.origin):
        raise Error(errno.ENOENT, "lsfs was built without its plugin for nbdkit; install lsfs again")
    return spec.origin


def _become_nbdkit(command: list[str], inherited: list[int], listener_count: int, parent: int) -> NoReturn:
    """Runs in the forked child, which alone knows the process id that socket activation must name."""
    try:
        # Ctrl-C must reach only the parent, which would otherwise take nbdkit's exit for a failure.
        os.setsid()
        # This covers the start. nbdkit then replaces the signal, and the plugin puts it back.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        if os.getppid() == parent:
            # The copies lie above all the targets, so that placing one cannot overwrite another.
            above = _FIRST_INHERITED + len(inherited)
            copies = [fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, above) for fd in inherited]
            for target, copy in enumerate(copies, _FIRST_INHERITED):
                os.dup2(copy, target)
            activation = {"LISTEN_PID": str(os.getpid()), "LISTEN_FDS": str(listener_count)}
            os.execve(command[0], command, os.environ | activation)
    except OSError as error:
        with contextlib.suppress(OSError):
            os.write(2, f"lsfs: cannot run nbdkit: {error.strerror}\n".encode())
    finally:
        os._exit(1)
