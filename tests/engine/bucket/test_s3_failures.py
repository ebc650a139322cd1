"""What the S3 client makes of a store that fails, is slow, or is no store."""

import shutil
import socket
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from engine.bucket import s3
from engine.bucket.objects import Cause
from engine.errors import Refused
from tests.engine.bucket.s3_rig import REQUESTS, require_failures, web_server
from tools.benchmarks.s3_signing import KEY_ID


@pytest.fixture
def short_silence(monkeypatch):
    monkeypatch.setattr(s3, "SILENCE_SECONDS", 0.1)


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
