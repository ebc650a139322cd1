"""`lsfs upgrade`, on pools that release 1.0.0 wrote."""

import lsfs
from tests.golden import reader
from tests.golden.images import read_independently, unpack
from tests.golden.manifest import manifest_of
from tests.golden.through_api import content_of
from tests.mount.site import Mount

UPGRADED = {
    "format_version": 2,
    "features": ["metadata_copies", "byte_ranges", "ledger", "paged_summaries"],
    "segments_without_copy": 0,
}


def pages_in(directory):
    return reader.Pages([path.read_bytes() for path in directory.glob("member*")])


def test_an_unmounted_pool_is_upgraded_once(site):
    unpack("single-crashed", site / "pool")
    assert "now has format 2, with metadata_copies" in site.lsfs("upgrade", "pool").stdout
    assert not pages_in(site / "pool").unprotected()
    assert site.json("upgrade", "pool") == UPGRADED | {"upgraded": False}
    with lsfs.open_pool(site / "pool", read_only=True, memory="64M") as pool:
        assert content_of(pool) == manifest_of("single-crashed")


def test_a_pool_with_parity_gets_no_copies(site):
    unpack("parity1-clean", site / "pool")
    assert site.json("upgrade", "pool") == UPGRADED | {
        "upgraded": True,
        "features": ["byte_ranges", "ledger", "paged_summaries"],
    }
    assert read_independently(pages_in(site / "pool")) == manifest_of("parity1-clean")


def test_a_mounted_pool_is_upgraded_under_an_open_file_unless_it_is_read_only(host):
    unpack("single-clean", host / "pool")
    (host / "mnt").mkdir()
    mount = Mount(host, host / "pool", host / "mnt").mount("--read-only")
    assert "read-only" in host.refusal("upgrade", "mnt")
    mount.remount()
    assert mount.status()["format_version"] == 1
    with open(mount / "new.img", "wb", buffering=0) as file:
        file.write(b"before" * 1000)
        assert host.json("upgrade", "mnt") == UPGRADED | {"upgraded": True}
        file.write(b"after" * 1000)
    assert (mount / "new.img").read_bytes() == b"before" * 1000 + b"after" * 1000
    mount.umount_and_check()
    pages = pages_in(host / "pool")
    found = read_independently(pages)
    assert found.pop("new.img")["size"] == 11_000
    assert (found, pages.unprotected()) == (manifest_of("single-clean"), set())
