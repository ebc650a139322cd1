"""Fixtures for tests that use lsfs as its users do."""

import gc
import os
import signal

import pytest

pytest.register_assert_rewrite("tests.mount.site")

from tests.mount.site import Site, require_mounting  # noqa: E402
from tests.servers import PROGRAMS, Servers  # noqa: E402
from tools.benchmarks.s3_proxy import S3Proxy  # noqa: E402


def pytest_configure():
    # A shell starts background jobs with SIGINT ignored, and the commands that tests interrupt would inherit that.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    # Each search for garbage would otherwise go through all modules and tests again.
    gc.freeze()


def _forbid_skipping(report, fixture_names=()):
    """A CI machine that cannot mount, or lacks a tool, would otherwise pass without testing a mount or a bucket."""
    mounts = report.nodeid.startswith(("tests/mount/", "tests/docs/")) or "host" in fixture_names
    kind = "mount" if mounts else "bucket" if "s3_servers" in fixture_names else None
    if os.environ.get("CI") == "true" and kind and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = (
            "failed",
            f"with CI=true no {kind} test may skip: {report.longrepr[2]}",
        )
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _forbid_skipping((yield), item.fixturenames)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _forbid_skipping((yield))


@pytest.fixture
def site(tmp_path):
    """A scratch directory. Whatever is mounted, attached or started through it is gone after the test."""
    with Site(tmp_path) as site:
        yield site


@pytest.fixture
def host(site):
    """The same, for tests that mount."""
    require_mounting()
    return site


@pytest.fixture
def mount(host):
    """A fresh pool of 1 GiB in `pool`, mounted on `mnt`."""
    return host.new_mount()


@pytest.fixture(scope="module")
def shared_mount(tmp_path_factory):
    """One mount for a whole module. It must still be sound at the end."""
    require_mounting()
    with Site(tmp_path_factory.mktemp("shared")) as site:
        mount = site.new_mount()
        yield mount
        mount.umount_and_check()


@pytest.fixture(scope="session")
def s3_servers(tmp_path_factory):
    with Servers(tmp_path_factory.mktemp("s3")) as servers:
        yield servers


@pytest.fixture
def bucket(s3_servers):
    """An empty prefix in a bucket on MinIO."""
    return s3_servers.new_bucket("minio")


@pytest.fixture(params=PROGRAMS)
def any_bucket(s3_servers, request):
    """The same, on each kind of server in turn."""
    return s3_servers.new_bucket(request.param)


@pytest.fixture
def proxy(bucket):
    """A proxy in front of MinIO, which `bucket.through(proxy)` uses."""
    with S3Proxy(bucket.endpoint) as proxy:
        yield proxy
