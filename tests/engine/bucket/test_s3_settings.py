"""Where the S3 client takes its keys and settings from, and what it says of wrong ones."""

import hashlib
import json
import logging

import pytest

from engine.bucket.address import parse_address
from engine.bucket.credentials import INSTANCE
from engine.bucket.objects import Cause
from engine.bucket.s3 import S3Store
from engine.errors import Refused
from tests.engine.bucket.s3_rig import (
    TOKEN,
    all_keys,
    require_failures,
    web_server,
    write_keys,
)
from tools.benchmarks.s3_proxy import proxy_process
from tools.benchmarks.s3_signing import KEY_ID, SECRET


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
