"""A loopback HTTP proxy that makes an S3 server distant or faulty.

Run as a program, with the server's endpoint and a delay in seconds, it is the other end of `ProxyProcess`.
"""

import json
import math
import select
import socket
import struct
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path
from typing import Self

from tools.benchmarks.s3_signing import KEY_ID, signed

_PIECE_BYTES = 1 << 18
_CONDITIONS = ("if-match", "if-none-match")


@dataclass
class _Fault:
    # None forwards the request, and drops the server's reply.
    reply: bytes | None
    times: float
    method: str | None
    path: str
    # Resets the connection instead, and forwards nothing.
    resets: bool = False


class S3Proxy:
    """Serves each connection on a thread, until it is closed. Any thread may change how it behaves."""

    def __init__(self, upstream: str, delay_seconds: float = 0) -> None:
        # Added to each request.
        self.delay_seconds = delay_seconds
        # Limits each body in either direction.
        self.bytes_per_second = math.inf
        # Makes the server look like one that ignores If-Match and If-None-Match.
        self.strips_conditions = False
        host, _, port = upstream.removeprefix("http://").partition(":")
        self._upstream = (host, int(port))
        self._lock = threading.Lock()
        self._counts: Counter[str] = Counter()
        self._faults: list[_Fault] = []
        self._clients: set[socket.socket] = set()
        self._is_silent = False
        # Bound and never listening, it keeps the port from others while connections are refused.
        self._reservation = _bound_socket(0)
        self._port = self._reservation.getsockname()[1]
        self._listener: socket.socket | None = None
        self.endpoint = f"http://127.0.0.1:{self._port}"
        self.come_back()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.refuse()
        self._reservation.close()

    def counts(self) -> Counter[str]:
        """Returns how many requests of each method have arrived."""
        with self._lock:
            return self._counts.copy()

    def refuse(self) -> None:
        """Breaks all connections, and refuses new ones."""
        with self._lock:
            for connection in filter(None, [self._listener, *self._clients]):
                _shut_down(connection)
            self._listener = None

    def stay_silent(self) -> None:
        """Takes new requests, and neither forwards nor answers them."""
        self._is_silent = True

    def come_back(self) -> None:
        """Ends an outage and all injected faults. Connections that met silence are broken."""
        with self._lock:
            self._faults.clear()
            if self._is_silent:
                self._is_silent = False
                for client in self._clients:
                    _shut_down(client)
            if self._listener is None:
                self._listener = _bound_socket(self._port)
                self._listener.listen(socket.SOMAXCONN)
                threading.Thread(target=self._accept, args=[self._listener], daemon=True).start()

    def fail(
        self, status: int, code: str, times: float = math.inf, method: str | None = None, path: str = ""
    ) -> None:
        """Answers with an S3 error in the server's place. As Amazon's do, the error repeats the key id."""
        body = f"<Error><Code>{code}</Code><AWSAccessKeyId>{KEY_ID}</AWSAccessKeyId></Error>"
        self.answer(status, body, times, method, path)

    def answer(
        self, status: int, body: str, times: float = math.inf, method: str | None = None, path: str = ""
    ) -> None:
        """Answers the next `times` requests that have this method, and `path` somewhere in their target."""
        reply = f"HTTP/1.1 {status} Injected\r\ncontent-length: {len(body.encode())}\r\n\r\n{body}"
        with self._lock:
            self._faults.append(_Fault(reply.encode(), times, method, path))

    def drop_replies(self, times: float = math.inf, method: str | None = None, path: str = "") -> None:
        """Lets the server carry out such requests, and then breaks the connection in place of replying."""
        with self._lock:
            self._faults.append(_Fault(None, times, method, path))

    def reset_connections(self, times: float = math.inf) -> None:
        """Meets the next requests as a server does that closed the connection while they were on their way."""
        with self._lock:
            self._faults.append(_Fault(None, times, None, "", resets=True))

    def _accept(self, listener: socket.socket) -> None:
        with listener, suppress(OSError):
            while True:
                client = listener.accept()[0]
                with self._lock:
                    if self._listener is not listener:
                        client.close()
                        return
                    self._clients.add(client)
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with ExitStack() as cleanup, suppress(OSError, EOFError):
            cleanup.enter_context(client)
            cleanup.callback(self._forget, client)
            server = cleanup.enter_context(socket.create_connection(self._upstream))
            for connection in (client, server):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            requests, replies = (cleanup.enter_context(end.makefile("rb")) for end in (client, server))
            # A server that hangs up between requests must be seen to do so.
            idle = select.poll()
            for connection in (client, server):
                idle.register(connection, select.POLLIN)
            while server.fileno() not in dict(idle.poll()) and self._relay(client, requests, server, replies):
                pass

    def _forget(self, client: socket.socket) -> None:
        with self._lock:
            self._clients.remove(client)

    def _relay(
        self, client: socket.socket, requests: BufferedReader, server: socket.socket, replies: BufferedReader
    ) -> bool:
        """Handles one request, and returns whether the connection stays open."""
        line, headers = _read_head(requests)
        method, target, _ = line.split(" ")
        fault = self._note_request(method, target)
        if self._is_silent:
            while requests.read1(_PIECE_BYTES):
                pass
            return False
        time.sleep(self.delay_seconds)
        if headers.get("expect", "").lower() == "100-continue":
            client.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
        body = _read_body(requests, headers)
        if fault and fault.resets:
            self._send(None, body)
            # Closing without lingering sends a reset.
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            return False
        if fault and fault.reply:
            self._send(None, body)
            client.sendall(
                fault.reply.partition(b"\r\n\r\n")[0] + b"\r\n\r\n" if method == "HEAD" else fault.reply
            )
            return True
        if self.strips_conditions and headers.keys() & _CONDITIONS:
            # The client's signature covers the conditions.
            headers = signed(method, target, {k: v for k, v in headers.items() if k not in _CONDITIONS})
        # A server that refuses a request may reply and hang up before it has the whole body.
        with suppress(ConnectionError):
            server.sendall(_head(line, headers))
            self._send(server, body)
        self._send(None, body)
        line, headers = _read_head(replies)
        while line.split(" ")[1] == "100":
            line, headers = _read_head(replies)
        if fault:
            return False
        client.sendall(_head(line, headers))
        if method != "HEAD" and line.split(" ")[1] not in ("204", "304"):
            self._send(client, _read_body(replies, headers))
        return headers.get("connection", "").lower() != "close"

    def _note_request(self, method: str, target: str) -> _Fault | None:
        with self._lock:
            self._counts[method] += 1
            for fault in self._faults:
                if fault.times > 0 and fault.method in (None, method) and fault.path in target:
                    fault.times -= 1
                    return fault
        return None

    def _send(self, destination: socket.socket | None, body: Iterator[bytes]) -> None:
        """Without a destination, the body is discarded."""
        for piece in body:
            if self.bytes_per_second < math.inf:
                time.sleep(len(piece) / self.bytes_per_second)
            if destination:
                destination.sendall(piece)


class ProxyProcess:
    """A delaying proxy in a process of its own, where it does not compete for a benchmark's interpreter."""

    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdin and process.stdout
        self._questions, self._answers = process.stdin, process.stdout
        self.pid = process.pid
        self.endpoint = self._answers.readline().decode().strip()

    def counts(self) -> Counter[str]:
        """Returns how many requests of each method have arrived."""
        self._questions.write(b"\n")
        self._questions.flush()
        return Counter(json.loads(self._answers.readline()))


@contextmanager
def proxy_process(upstream: str, delay_seconds: float = 0) -> Iterator[ProxyProcess]:
    """The process ends when its input does, so it cannot outlive this one."""
    with subprocess.Popen(
        [sys.executable, "-m", "tools.benchmarks.s3_proxy", upstream, str(delay_seconds)],
        cwd=Path(__file__).parents[2],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    ) as process:
        try:
            yield ProxyProcess(process)
        finally:
            process.kill()


def _bound_socket(port: int) -> socket.socket:
    bound = socket.socket()
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    bound.bind(("127.0.0.1", port))
    return bound


def _shut_down(connection: socket.socket) -> None:
    """Unlike closing, this wakes the thread that waits on the socket."""
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _read_line(stream: BufferedReader) -> bytes:
    line = stream.readline()
    if not line.endswith(b"\n"):
        raise EOFError
    return line


def _read_head(stream: BufferedReader) -> tuple[str, dict[str, str]]:
    """Returns the first line of a request or reply, and its headers with their names in lower case."""
    first, headers = _read_line(stream).decode("latin-1").rstrip("\r\n"), {}
    while line := _read_line(stream).decode("latin-1").strip():
        name, _, value = line.partition(":")
        headers[name.lower()] = value.strip()
    return first, headers


def _head(line: str, headers: dict[str, str]) -> bytes:
    return "\r\n".join([line, *(f"{name}: {value}" for name, value in headers.items()), "", ""]).encode(
        "latin-1"
    )


def _read_body(stream: BufferedReader, headers: dict[str, str]) -> Iterator[bytes]:
    """Yields a body as it arrives, with the framing of its chunks if it has any."""
    if "chunked" not in headers.get("transfer-encoding", ""):
        yield from _read_pieces(stream, int(headers.get("content-length", 0)))
        return
    while size := int((line := _read_line(stream)).split(b";")[0], 16):
        yield line
        yield from _read_pieces(stream, size + len(b"\r\n"))
    while line.strip():
        yield line
        line = _read_line(stream)
    yield line


def _read_pieces(stream: BufferedReader, size: int) -> Iterator[bytes]:
    while size:
        if not (piece := stream.read1(min(size, _PIECE_BYTES))):
            raise EOFError
        size -= len(piece)
        yield piece


if __name__ == "__main__":
    with S3Proxy(sys.argv[1], float(sys.argv[2])) as proxy:
        print(proxy.endpoint, flush=True)
        for _ in sys.stdin:
            print(json.dumps(proxy.counts()), flush=True)
