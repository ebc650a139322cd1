"""Starts `lsfs export` for a test. The site ends it with everything else, if the test does not."""

import itertools
import os
import select
from pathlib import Path
from urllib.parse import quote

from tests.mount.site import LSFS, PATIENCE_SECONDS

_NUMBERS = itertools.count()


class Export:
    """An export that accepts clients, on a Unix socket of its own unless the options hold `--listen`.

    `socket` is relative to the site, where its commands run, since pytest's directories are too long for a socket.
    """

    def __init__(self, site, directory, *options, socket=None, prefix=()):
        number = next(_NUMBERS)
        self.site, self.socket, self._log = site, socket or f"nbd{number}.sock", site / f"export{number}.log"
        place = [] if "--listen" in options else [f"--socket={self.socket}"]
        with self._log.open("wb") as log:
            self.process = site.start(*prefix, *LSFS, "export", *place, *options, "--", directory, stderr=log)
        assert select.select([self.process.stdout], [], [], PATIENCE_SECONDS)[0]
        self.announcement = os.fsdecode(self.process.stdout.readline())
        assert self.announcement.startswith("Exporting "), self.log()

    def uri(self, name=""):
        return f"nbd+unix:///{quote(name, safe='')}?socket={quote(self.socket)}"

    def qemu_io(self, name, *commands, options=(), code=0):
        """Runs commands of qemu-io on one connection. Unless they ask for more, it flushes only at the end."""
        words = [word for command in commands for word in ("-c", command)]
        return self.site.run(
            "qemu-io", "-f", "raw", "-t", "writeback", *options, *words, self.uri(name), code=code
        )

    def nbdkit_pid(self):
        return int(Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children").read_text())

    def log(self):
        return self._log.read_text(errors="replace")

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_SECONDS) == 0, self.log()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()


def private_network(site):
    """Returns the words that run a command in a new network, which has only loopback and every port free."""
    keeper = site.start("unshare", "--net", "sh", "-ec", "ip link set lo up; echo; exec sleep infinity")
    assert keeper.stdout.readline(), keeper.stderr.read()
    return ("nsenter", "--net", f"--target={keeper.pid}")
