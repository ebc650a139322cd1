"""A real OpenSSH client and server with keys of their own, joined by pipes, so that nothing listens on a port."""

import contextlib
import json
import os
import shlex
import shutil
import signal
import sys
from collections.abc import Mapping
from pathlib import Path

from tools.benchmarks import ssh_tap
from tools.benchmarks.processes import BenchmarkError, run

_REPOSITORY = Path(__file__).parents[2]
# Started by root, sshd confines its unprivileged half to this directory, which only its service would make.
_PRIVILEGE_SEPARATION = Path("/run/sshd")


class SshLink:
    """Any host name leads to this host, as the present user. There, `lsfs` is the lsfs of this checkout."""

    def __init__(self, directory: Path, environment: Mapping[str, str] | None = None) -> None:
        """`environment` is added to that of the logins."""
        if not (sshd := shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin:/sbin")):
            raise BenchmarkError("sshd is not installed")
        if os.geteuid() == 0:
            _PRIVILEGE_SEPARATION.mkdir(0o755, exist_ok=True)
        self.directory = directory
        directory.mkdir()
        for key in ("host_key", "key"):
            run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", directory / key)
        self.install(_REPOSITORY)
        self.authorize()
        self.set_conditions()
        variables = {**(environment or {}), "HOME": str(directory), "PATH": f"{directory}:/usr/bin:/bin"}
        (directory / "known_hosts").write_text(f"* {(directory / 'host_key.pub').read_text()}")
        (directory / "sshd_config").write_text(
            f'HostKey "{directory}/host_key"\nAuthorizedKeysFile "{directory}/authorized_keys"\n'
            "StrictModes no\nUsePAM no\nPermitUserRC no\nPasswordAuthentication no\nKbdInteractiveAuthentication no\n"
            "SetEnv " + " ".join(f'"{name}={value}"' for name, value in variables.items()) + "\n"
        )
        server = [sshd, "-i", "-E", f"{directory}/sshd.log", "-f", f"{directory}/sshd_config"]
        proxy = shlex.join([sys.executable, "-I", "-S", ssh_tap.__file__, str(directory), *server])
        (directory / "ssh_config").write_text(
            f'ProxyCommand {proxy}\nIdentityFile "{directory}/key"\nIdentitiesOnly yes\nIdentityAgent none\n'
            f'UserKnownHostsFile "{directory}/known_hosts"\nStrictHostKeyChecking yes\nUpdateHostKeys no\n'
        )
        # What `lsfs peer add --ssh` takes.
        self.command = shlex.join(["ssh", "-F", f"{directory}/ssh_config"])

    def install(self, checkout: Path) -> None:
        """Makes `lsfs` on the far side run the code in a directory."""
        program = self.directory / "lsfs"
        python = f"PYTHONPATH={shlex.quote(str(checkout))} exec {shlex.quote(sys.executable)}"
        program.write_text(f'#!/bin/sh\n{python} -P -m lsfs "$@"\n')
        program.chmod(0o755)

    def authorize(self, options: str | None = "") -> None:
        """Lets the key in with these options of `authorized_keys`, or with None not at all."""
        line = "" if options is None else f"{options} {(self.directory / 'key.pub').read_text()}"
        (self.directory / "authorized_keys").write_text(line)

    def set_conditions(self, round_trip_seconds: float = 0, held_at: int | None = None) -> None:
        """Applies to the connections from now on. They carry nothing more once `carried_bytes` is `held_at`."""
        conditions = {"round_trip_seconds": round_trip_seconds, "held_at": held_at}
        (self.directory / "conditions").write_text(json.dumps(conditions))

    @property
    def carried_bytes(self) -> int:
        """All bytes between the client and the server so far, in both directions, with those of ssh itself."""
        return ssh_tap.carried_bytes(self.directory)

    def clients(self) -> list[int]:
        """Returns the process ids of the ssh clients that are running on this link."""
        found = []
        for count in self.directory.glob("count-*"):
            with contextlib.suppress(OSError):
                pid = int(count.name.removeprefix("count-"))
                if os.fsencode(self.directory / "ssh_config") in Path(f"/proc/{pid}/cmdline").read_bytes():
                    found.append(pid)
        return found

    def kill_clients(self) -> None:
        for pid in self.clients():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
