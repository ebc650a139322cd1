"""A process that the supervisor starts. It loads lsfs, stands by, and serves the mount once it is told to.

Its standard input is the link to the supervisor. While it stands by, a signal to stop simply ends it, and the
supervisor passes that on.
"""

import os
import signal
import socket
from typing import NoReturn

from lsfs.daemon import link
from lsfs.daemon.log import log_to_stderr


def main() -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    supervisor, supervisor_pid = link.Link(socket.socket(fileno=0)), os.getppid()
    from lsfs.daemon.serve import serve_supervised
    from lsfs.daemon.supervised import Supervised

    supervisor.send("standing by", version=link.VERSION)
    if orders := supervisor.receive():
        if orders.fields["logs_to_stderr"]:
            log_to_stderr()
        try:
            serve_supervised(Supervised(supervisor, supervisor_pid, orders))
            supervisor.send("ended", error=None)
        except OSError as error:
            supervisor.send("ended", error=[error.errno, str(error)])
    os._exit(0)


if __name__ == "__main__":
    main()
