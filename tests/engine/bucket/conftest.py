import os

import pytest

from engine.bucket.address import Address
from engine.bucket.s3 import S3Store
from tests.engine.bucket.s3_rig import write_keys


@pytest.fixture(autouse=True)
def without_aws_settings(monkeypatch, tmp_path):
    """Whoever runs the tests may have real keys, in variables or in their home directory."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))


@pytest.fixture
def store_at(tmp_path):
    return lambda endpoint: S3Store(Address("bucket", "pool", endpoint, None), write_keys(tmp_path / "keys"))
