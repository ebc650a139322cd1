"""The ProxyCommand of an `SshLink`. It runs `sshd -i`, and counts, delays or holds the bytes that pass.

It is run by its path, with the link's directory and then the server's command as arguments.
"""

import contextlib
import json
import mmap
import os
import queue
import subprocess
import sys
import threading
import time
from pathlib import Path

_PIECE_BYTES = 256 << 10


def carried_bytes(directory: Path) -> int:
    """Returns the bytes that all connections of a link have carried, in both directions."""
    counts = (memoryview(path.read_bytes()).cast("q") for path in directory.glob("count-*"))
    return sum(map(sum, counts))


def _forward(source: int, target: int, counts: memoryview, side: int, directory: Path) -> None:
    conditions = json.loads((directory / "conditions").read_text())
    on_the_way: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

    def deliver() -> None:
        with contextlib.suppress(OSError), open(target, "wb") as output:
            while (piece := on_the_way.get())[1]:
                time.sleep(max(0, piece[0] - time.monotonic()))
                output.write(piece[1])
                output.flush()

    delivering = threading.Thread(target=deliver)
    delivering.start()
    with contextlib.suppress(OSError):
        while data := os.read(source, _PIECE_BYTES):
            # A link that is held loses what is sent, as one that has gone dead does.
            if conditions["held_at"] is None or carried_bytes(directory) < conditions["held_at"]:
                counts[side] += len(data)
                on_the_way.put((time.monotonic() + conditions["round_trip_seconds"] / 2, data))
    on_the_way.put((0, b""))
    delivering.join()


def main() -> None:
    directory, command = Path(sys.argv[1]), sys.argv[2:]
    with (directory / f"count-{os.getppid()}").open("a+b") as file:
        file.truncate(16)
        counts = memoryview(mmap.mmap(file.fileno(), 16)).cast("q")
    (server_input, to_server), (from_server, server_output) = os.pipe(), os.pipe()
    with subprocess.Popen(command, stdin=server_input, stdout=server_output):
        os.close(server_input)
        os.close(server_output)
        threading.Thread(target=_forward, args=(0, to_server, counts, 0, directory), daemon=True).start()
        _forward(from_server, 1, counts, 1, directory)
    os._exit(0)


if __name__ == "__main__":
    main()
