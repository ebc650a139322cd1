"""Fixtures for tests that use lsfs as its users do."""

import signal

import pytest

pytest.register_assert_rewrite("tests.mount.site")

from tests.mount.site import Site, require_mounting  # noqa: E402


def pytest_configure():
    # A shell starts background jobs with SIGINT ignored, and the commands that tests interrupt would inherit that.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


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
