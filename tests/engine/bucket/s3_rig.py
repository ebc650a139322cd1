"""Requests of each kind, checks on their failures, and a web server to play a store."""

import http.server
import itertools
import threading
from contextlib import contextmanager

import pytest

from engine.bucket.objects import RequestFailed
from tools.benchmarks.s3_signing import KEY_ID, SECRET

TOKEN = "lsfs-test-session-token"
REQUESTS = {
    "get": lambda store: store.get("key", 0, 10),
    "put": lambda store: store.put("key", b"data"),
    "create": lambda store: store.swap("key", b"data", None),
    "replace": lambda store: store.swap("key", b"data", '"etag"'),
    "list": lambda store: list(store.keys()),
    "delete": lambda store: store.delete(["key"]),
}


def failure_of(request, store):
    """Also requires what every failure promises: one line, no secret, and no exception behind it."""
    with pytest.raises(RequestFailed) as caught:
        request(store)
    error = caught.value
    assert str(error).startswith(f"{store.url}: ") and "\n" not in str(error)
    assert error.__cause__ is None and error.__context__ is None
    shown = f"{error!r} {vars(error)} {vars(store)}"
    assert not [secret for secret in (KEY_ID, SECRET, TOKEN) if secret in shown]
    return error


def require_failures(store, cause, words, names=REQUESTS):
    for name in names:
        error = failure_of(REQUESTS[name], store)
        assert error.cause is cause and words in str(error), (name, error)


def all_keys(store):
    return sorted(itertools.chain.from_iterable(store.keys()))


def write_keys(path, key_id=KEY_ID, secret=SECRET, token=""):
    path.write_text(
        f"AWS_ACCESS_KEY_ID={key_id}\nAWS_SECRET_ACCESS_KEY={secret}\nAWS_SESSION_TOKEN={token}\n"
    )
    return str(path)


@contextmanager
def web_server(answer, tls=None, etag=None):
    """Serves `answer(path)`, a status and a body. The server's `requests` lists each path with its headers."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("content-length", 0)))
            server.requests.append((self.path, self.headers))
            status, body = answer(self.path)
            self.send_response(status)
            self.send_header("content-length", len(body))
            if etag:
                self.send_header("etag", etag)
                self.send_header("last-modified", self.date_time_string())
            self.end_headers()
            self.wfile.write(body.encode())

        do_HEAD = do_PUT = do_POST = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.requests = []
        server.endpoint = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.shutdown()
