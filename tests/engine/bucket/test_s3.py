"""The S3 client against real servers, and against a proxy that plays their failures."""

import hashlib
import http.server
import itertools
import json
import logging
import random
import shutil
import socket
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import pytest

from engine.bucket import s3
from engine.bucket.address import MOST_PREFIX_BYTES, Address, parse_address
from engine.bucket.credentials import INSTANCE
from engine.bucket.objects import MOST_DELETED_TOGETHER, Cause, RequestFailed
from engine.bucket.s3 import S3Store
from engine.errors import Refused
from tools.benchmarks.s3_proxy import proxy_process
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


@pytest.fixture
def store_at(tmp_path):
    return lambda endpoint: S3Store(Address("bucket", "pool", endpoint, None), write_keys(tmp_path / "keys"))


@pytest.fixture
def short_silence(monkeypatch):
    monkeypatch.setattr(s3, "SILENCE_SECONDS", 0.1)


def test_ranges_are_slices_of_the_object(any_bucket):
    store = any_bucket.store()
    for data in (b"", b"x", random.Random(1).randbytes(5000)):
        etag = store.swap(f"size{len(data)}", data, None)
        for offset, length in [(0, 0), (0, 1), (0, 9000), (1, 1), (17, 0), (4999, 2), (5000, 1), (9000, 9)]:
            assert store.get(f"size{len(data)}", offset, length) == (data[offset:][:length], len(data), etag)
    assert store.get("missing", 0, 1) is None
    assert store.get("missing", 5, 0) is None


@pytest.mark.parametrize("kind", [bytes, bytearray, lambda data: memoryview(data).cast("Q")])
def test_a_large_object_is_stored_by_one_request(bucket, proxy, kind):
    store, data = bucket.through(proxy).store(), random.Random(2).randbytes(9 << 20)
    store.put("segment", kind(data))
    assert proxy.counts() == {"PUT": 1}
    assert bytes(store.get("segment", 0, len(data)).data) == data


def test_a_swap_needs_the_current_etag(any_bucket):
    store = any_bucket.store()
    first = store.swap("head", b"first", None)
    assert store.swap("head", b"again", None) is None
    second = store.swap("head", b"second", first)
    assert store.swap("head", b"stale", first) is None
    assert store.get("head", 0, 100) == (b"second", 6, second)


def test_an_etag_loses_its_quotes_only_for_a_store_that_refuses_a_match(store_at):
    def answer_as_ceph(path):
        condition = server.requests[-1][1]["if-match"]
        return (200 if condition in (None, "current") else 412), ""

    with web_server(answer_as_ceph, etag='"current"') as server:
        store = store_at(server.endpoint)
        answers = [
            store.swap("head", b"data", f'"{etag}"') for etag in ("stale", "current", "current", "stale")
        ]
    assert answers == [None, '"current"', '"current"', None]
    conditions = [headers["if-match"] for _, headers in server.requests if "if-match" in headers]
    assert conditions == ['"stale"', '"current"', "current", "current", "stale"]


def test_a_swap_of_a_missing_object_is_refused_as_amazon_does_it(bucket, proxy):
    proxy.fail(404, "NoSuchKey")
    assert bucket.through(proxy).store().swap("head", b"data", '"etag"') is None


def test_a_swap_whose_reply_is_lost_may_be_refused_though_it_took_effect(bucket, proxy):
    store = bucket.through(proxy).store()
    proxy.drop_replies(times=1)
    assert store.swap("head", b"data", None) is None
    assert bucket.objects() == {"head": 4}


def test_a_swap_that_meets_a_reset_connection_is_sent_again(bucket, proxy):
    store, etag = bucket.through(proxy).store(), None
    for data in (b"created", b"replaced"):
        proxy.reset_connections(times=2)
        etag = store.swap("head", data, etag)
        assert bucket.store().get("head", 0, 100) == (data, len(data), etag)


def test_requests_fail_while_every_connection_is_reset(bucket, proxy):
    proxy.reset_connections()
    require_failures(bucket.through(proxy).store(), Cause.NO_ANSWER, "connection to the store failed")
    assert proxy.counts().total() <= 3 * len(REQUESTS)


def test_more_than_a_page_is_listed_and_a_full_batch_deleted(bucket, proxy):
    keys = [f"segments/{number:04}" for number in range(MOST_DELETED_TOGETHER + 50)]
    direct, store = bucket.store(), bucket.through(proxy).store()
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda key: direct.put(key, b"x"), keys))
    assert all_keys(store) == keys

    proxy.fail(403, "AccessDenied", path="continuation-token")
    assert failure_of(all_keys, store).cause is Cause.DENIED

    store.delete([*keys[: MOST_DELETED_TOGETHER - 1], "missing"])
    assert proxy.counts()["POST"] == 1
    assert sorted(bucket.objects()) == keys[MOST_DELETED_TOGETHER - 1 :]


def test_a_key_that_could_not_be_deleted_fails_the_batch(bucket, proxy):
    error = f"<Error><Key>{bucket.prefix}/b</Key><Code>AccessDenied</Code><Message>No</Message></Error>"
    proxy.answer(
        200,
        f"<DeleteResult><Deleted><Key>a</Key></Deleted>{error}</DeleteResult>",
    )
    store = bucket.through(proxy).store()
    assert failure_of(lambda store: store.delete(["a", "b"]), store).cause is Cause.DENIED


@pytest.mark.parametrize("name", ["a b", "100%", "%41%2F", "a#b?c=d", "ünï/日本", "a+b&c", "*[x]~", "<'\">"])
def test_a_prefix_names_exactly_itself(any_bucket, name):
    store = S3Store(parse_address(f"{any_bucket.url}/{name}", any_bucket.endpoint), any_bucket.credentials)
    store.put("dir/key", b"data")
    assert any_bucket.objects() == {f"{name}/dir/key": 4}
    assert all_keys(store) == ["dir/key"]
    assert store.get("dir/key", 0, 9).data == b"data"
    store.delete(["dir/key"])
    assert any_bucket.objects() == {}


def test_a_listing_holds_neither_neighbours_nor_the_folder_marker(bucket):
    for key in (f"{bucket.prefix}/", f"{bucket.prefix}-other/key"):
        bucket.server.request("PUT", f"/{bucket.name}/{key}")
    assert all_keys(bucket.store()) == []
    bucket.store().put("key", b"data")
    assert all_keys(bucket.store()) == ["key"]


def test_a_pool_may_have_a_whole_bucket(bucket):
    whole = replace(bucket, name=f"whole-{bucket.prefix}", prefix="")
    whole.server.create_bucket(whole.name)
    whole.store().put("key", b"data")
    assert whole.objects() == {"key": 4}
    assert all_keys(whole.store()) == ["key"]


def test_the_longest_prefix_leaves_room_for_the_longest_key(bucket):
    # MinIO keeps objects as files, so it limits each part of a key.
    prefix = (bucket.prefix + ("/" + "p" * 199) * 5)[:MOST_PREFIX_BYTES]
    longest = replace(bucket, prefix=prefix)
    longest.store().put("k" * 80, b"data")
    assert longest.objects() == {"k" * 80: 4}


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"key_id": f"{KEY_ID}X"}, "does not know the access key id"),
        ({"secret": f"{SECRET}x"}, "secret key does not"),
    ],
)
def test_wrong_keys_are_named(any_bucket, tmp_path, wrong, words):
    store = S3Store(any_bucket.address, write_keys(tmp_path / "keys", **wrong))
    require_failures(store, Cause.DENIED, words)


def test_a_wrong_session_token_is_named_and_never_logged(bucket, tmp_path, caplog, capfd):
    caplog.set_level(logging.DEBUG)
    store = S3Store(bucket.address, write_keys(tmp_path / "keys", token=TOKEN))
    require_failures(store, Cause.DENIED, "session token")
    assert (caplog.text, *capfd.readouterr()) == ("", "", "")


def test_a_missing_bucket_is_not_a_missing_object(any_bucket):
    # SeaweedFS makes a bucket when an administrator writes to it.
    store = replace(any_bucket, name="no-such-bucket").store()
    require_failures(store, Cause.NO_BUCKET, "does not exist", ["get", "list", "delete"])


@pytest.mark.parametrize(
    ("status", "code", "cause", "words"),
    [
        (403, "AccessDenied", Cause.DENIED, "access is denied"),
        (400, "ExpiredToken", Cause.DENIED, "renew the credentials"),
        (403, "RequestTimeTooSkewed", Cause.DENIED, "clock"),
        (404, "NoSuchBucket", Cause.NO_BUCKET, "does not exist"),
        (301, "PermanentRedirect", Cause.NO_BUCKET, "another region"),
        (400, "AuthorizationHeaderMalformed", Cause.NO_BUCKET, "another region"),
        (507, "XMinioStorageFull", Cause.FULL, "full"),
        (403, "QuotaExceeded", Cause.FULL, "quota"),
        (503, "SlowDown", Cause.NO_ANSWER, "fewer requests"),
        (429, "Unheard", Cause.NO_ANSWER, "fewer requests"),
        (502, "Unheard", Cause.NO_ANSWER, "HTTP 502"),
        (400, "RequestTimeout", Cause.NO_ANSWER, "in time"),
        (400, "XAmzContentSHA256Mismatch", Cause.NO_ANSWER, "damaged"),
        (409, "ConditionalRequestConflict", Cause.NO_ANSWER, "try again"),
        (501, "NotImplemented", Cause.UNSUPPORTED, "conditional writes"),
        (403, "InvalidObjectState", Cause.UNSUPPORTED, "archived"),
        (400, KEY_ID, Cause.UNSUPPORTED, "HTTP 400"),
    ],
)
def test_an_error_of_the_store_gets_its_cause_and_advice(bucket, proxy, status, code, cause, words):
    proxy.fail(status, code)
    require_failures(bucket.through(proxy).store(), cause, words)
    assert proxy.counts().total() <= 3 * len(REQUESTS)


@pytest.mark.parametrize("prefix", ["<Code>NoSuchKey</Code>", "non-2xx status code: 412", "TimedOut"])
def test_a_prefix_is_not_taken_for_part_of_an_error(bucket, proxy, prefix):
    store = replace(bucket, prefix=prefix).through(proxy).store()
    proxy.fail(404, "NoSuchBucket")
    require_failures(store, Cause.NO_BUCKET, "does not exist")
    proxy.refuse()
    require_failures(store, Cause.NO_ANSWER, "was refused", ["get"])


@pytest.mark.parametrize("status", [200, 404, 405])
def test_a_web_server_is_no_store(store_at, status):
    with web_server(lambda path: (status, "<html><body>Welcome</body></html>")) as server:
        # obstore takes any well-formed page for an empty listing.
        names = [name for name in REQUESTS if (name, status) != ("list", 200)]
        require_failures(store_at(server.endpoint), Cause.UNSUPPORTED, "not answer as an S3 store", names)


def test_a_server_of_another_protocol_is_no_store(store_at):
    def greet():
        with listener.accept()[0] as client:
            client.recv(4096)
            client.sendall(b"SSH-2.0-Server\r\n")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=greet, daemon=True).start()
        store = store_at(f"http://127.0.0.1:{listener.getsockname()[1]}")
        require_failures(store, Cause.UNSUPPORTED, "not answer as an S3 store", ["get"])


def test_https_to_a_plain_server_is_named(bucket):
    store = replace(bucket, endpoint=bucket.endpoint.replace("http:", "https:")).store()
    require_failures(store, Cause.UNSUPPORTED, "TLS handshake", ["get"])


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is missing")
def test_a_certificate_is_trusted_only_through_the_bundle(store_at, tmp_path, monkeypatch):
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out certificate "
        "-subj /CN=test -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    )
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "certificate", tmp_path / "key")
    with web_server(lambda path: (404, "<Error><Code>NoSuchKey</Code></Error>"), tls) as server:
        require_failures(store_at(server.endpoint), Cause.DENIED, "certificate is not trusted", ["get"])
        monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "certificate"))
        assert store_at(server.endpoint).get("key", 0, 1) is None
        monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "missing"))
        with pytest.raises(Refused, match="AWS_CA_BUNDLE"):
            store_at(server.endpoint)


def test_requests_fail_during_an_outage_and_succeed_after_it(bucket, proxy):
    store = bucket.through(proxy).store()
    store.put("key", b"data")
    proxy.refuse()
    require_failures(store, Cause.NO_ANSWER, "was refused")
    proxy.come_back()
    assert store.get("key", 0, 9).data == b"data"


def test_a_silent_store_fails_requests(bucket, proxy, short_silence):
    proxy.stay_silent()
    require_failures(
        bucket.through(proxy).store(), Cause.NO_ANSWER, "in time", ["get", "create", "list", "delete"]
    )


def test_a_slow_link_does_not_cut_off_large_transfers(bucket, proxy, monkeypatch):
    monkeypatch.setattr(s3, "SILENCE_SECONDS", 2)
    store, data = bucket.through(proxy).store(), bytes(9 << 20)
    bucket.store().put("down", data)
    proxy.bytes_per_second = len(data) / 2.5
    with ThreadPoolExecutor() as threads:
        upload = threads.submit(store.put, "up", data)
        assert bytes(store.get("down", 0, len(data)).data) == data
        upload.result()


def test_rotated_keys_are_picked_up(bucket, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_keys(tmp_path / "keys", secret="outdated")
    stores = [S3Store(bucket.address, "keys") for _ in range(2)]
    monkeypatch.chdir("/")
    (tmp_path / "keys").write_text("AWS_ACCESS_KEY_ID=")
    require_failures(stores[0], Cause.DENIED, "secret key")
    write_keys(tmp_path / "keys")
    stores[0].put("key", b"data")
    assert all_keys(stores[1]) == ["key"]


def test_variables_do_not_override_the_address_or_weaken_requests(store_at, monkeypatch):
    def accept(path):
        return 200, ""

    with web_server(accept, etag='"new"') as intended, web_server(accept) as other:
        for name in ("ENDPOINT", "ENDPOINT_URL", "ENDPOINT_URL_S3", "PROXY_URL", "METADATA_ENDPOINT"):
            monkeypatch.setenv(f"AWS_{name}", other.endpoint)
        for name in (
            "BUCKET",
            "REGION",
            "DEFAULT_REGION",
            "ACCESS_KEY_ID",
            "SECRET_ACCESS_KEY",
            "SESSION_TOKEN",
        ):
            monkeypatch.setenv(f"AWS_{name}", "other")
        for name in ("UNSIGNED_PAYLOAD", "SKIP_SIGNATURE", "VIRTUAL_HOSTED_STYLE_REQUEST", "S3_EXPRESS"):
            monkeypatch.setenv(f"AWS_{name}", "true")
        monkeypatch.setenv("AWS_CONDITIONAL_PUT", "disabled")
        monkeypatch.setenv("AWS_ALLOW_HTTP", "false")
        assert store_at(intended.endpoint).swap("head", b"data", '"etag"') == '"new"'
    [(path, headers)] = intended.requests
    assert (path, headers["if-match"]) == ("/bucket/pool/head", '"etag"')
    assert headers["x-amz-content-sha256"] == hashlib.sha256(b"data").hexdigest()
    assert KEY_ID in headers["authorization"] and "/us-east-1/" in headers["authorization"]
    assert "other" not in str(headers)
    assert other.requests == []


def test_a_variable_that_the_client_cannot_use_is_refused(bucket, monkeypatch):
    monkeypatch.setenv("AWS_CHECKSUM_ALGORITHM", "nonsense")
    with pytest.raises(Refused, match="AWS_"):
        bucket.store()


def test_the_metadata_service_is_asked_only_when_told(bucket, tmp_path, monkeypatch):
    role = {
        "AccessKeyId": KEY_ID,
        "SecretAccessKey": SECRET,
        "Token": "",
        "Expiration": "2999-01-01T00:00:00Z",
    }
    with web_server(lambda path: (200, json.dumps(role) if path.endswith("/role") else "role")) as service:
        monkeypatch.setenv("AWS_METADATA_ENDPOINT", service.endpoint)
        with pytest.raises(Refused, match="no credentials"):
            S3Store(bucket.address, None)
        bucket.store().put("key", b"data")
        require_failures(
            S3Store(bucket.address, write_keys(tmp_path / "keys", secret="x")), Cause.DENIED, "secret"
        )
        assert service.requests == []
        assert S3Store(bucket.address, INSTANCE).get("key", 0, 9).data == b"data"
        assert service.requests


def test_a_machine_without_a_role_is_told_so(bucket, monkeypatch):
    with web_server(lambda path: (404, "")) as service:
        monkeypatch.setenv("AWS_METADATA_ENDPOINT", service.endpoint)
        require_failures(S3Store(bucket.address, INSTANCE), Cause.DENIED, "give this machine a role")


def test_the_variables_alone_reach_a_bucket_through_a_proxy_process(bucket, monkeypatch):
    with proxy_process(bucket.endpoint, delay_seconds=0.01) as proxy:
        for name, value in bucket.through(proxy).environment.items():
            monkeypatch.setenv(name, value)
        S3Store(parse_address(bucket.url), None).put("key", b"data")
        assert proxy.counts() == {"PUT": 1}
    assert bucket.objects() == {"key": 4}
