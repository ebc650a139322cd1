"""How a long-running command is told to stop, and how it says that it is ready."""

import contextlib
import os
import signal
import socket
from collections.abc import Iterator

# Closing the terminal sends SIGHUP only to a process in the foreground, since one in the background has none.
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


@contextlib.contextmanager
def catch_stop_signals() -> Iterator[int]:
    """Yields a descriptor that gets the number of each stop signal. A second one cannot cut the clean-up short."""
    reader, writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    previous_fd = signal.set_wakeup_fd(writer)
    # A service that nohup started must survive its terminal.
    caught = [
        each for each in STOP_SIGNALS if (each, signal.getsignal(each)) != (signal.SIGHUP, signal.SIG_IGN)
    ]
    previous = {number: signal.signal(number, lambda *_: None) for number in caught}
    try:
        yield reader
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(previous_fd)
        os.close(reader)
        os.close(writer)


def notify_systemd() -> None:
    """Tells systemd that the service is ready, if systemd started it."""
    if address := os.environ.pop("NOTIFY_SOCKET", None):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifier:
            notifier.sendto(b"READY=1", "\0" + address[1:] if address.startswith("@") else address)
