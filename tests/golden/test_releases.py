"""The pools and streams that the commands of each release from 2.0.0 on have made."""

import hashlib
import json
import mmap
import tarfile

import pytest

import lsfs
from tests.golden import reader
from tests.golden.images import read_independently
from tests.golden.manifest import PASSPHRASE, RELEASES
from tests.golden.through_api import command, content_of, problems_of

VERSIONS = sorted(path.name for path in RELEASES.iterdir())
KEYS = {"plain": None, "combined": PASSPHRASE.encode()}
COMMON = {"byte_ranges", "ledger", "notes", "paged_summaries"}
FEATURES = {
    "plain": COMMON | {"metadata_copies"},
    "combined": COMMON | {"segment_ids", "encryption", "fast_tier"},
}


def manifest_of(version, name):
    return json.loads((RELEASES / version / "manifest.json").read_text())[name]


def unpack(version, name, directory):
    """Returns the paths of the members, which are sparse."""
    with tarfile.open(RELEASES / version / f"{name}.tar.xz") as tar:
        tar.extractall(directory, filter="data")
    return sorted(directory.iterdir())


def mapped(path):
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", KEYS)
def test_a_pool_has_its_content_and_is_sound(version, name, tmp_path, monkeypatch):
    directory, key = tmp_path / "pool", KEYS[name]
    pages = reader.Pages(list(map(mapped, unpack(version, name, directory))), key=key)
    assert read_independently(pages) == manifest_of(version, name)
    assert bool(list(pages.operations())) == (name == "combined")
    with lsfs.open_pool(directory, memory="64M", key=key) as pool:
        assert content_of(pool) == manifest_of(version, name)
        status = pool.status()
    assert (status["health"], set(status["features"])) == ("ok", FEATURES[name])
    if key:
        (tmp_path / "key").write_bytes(key)
        monkeypatch.setenv("LSFS_KEY_FILE", str(tmp_path / "key"))
    assert problems_of(directory) == []


@pytest.mark.parametrize("version", VERSIONS)
def test_the_combined_pool_replays_its_log_without_a_fast_member(version, tmp_path):
    unpack(version, "combined", tmp_path)[-1].unlink()
    with lsfs.open_pool(tmp_path, read_only=True, memory="64M", key=PASSPHRASE) as pool:
        assert content_of(pool) == manifest_of(version, "combined")


@pytest.mark.parametrize("version", VERSIONS)
def test_the_streams_give_their_snapshots(version, tmp_path):
    lsfs.create_pool(tmp_path, "256M").close()
    for name in ("full", "incremental"):
        command(tmp_path, "receive", [(RELEASES / version / f"{name}.stream").read_bytes()], path="")
    with lsfs.open_pool(tmp_path, read_only=True) as pool:
        expected = manifest_of(version, "plain")
        assert content_of(pool) == {name: expected[name] for name in ("vm.img@one", "vm.img@two")}


def test_the_files_of_release_2_0_0_are_those_that_it_was_released_with():
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted((RELEASES / "2.0.0").iterdir())))
    assert digest.hexdigest() == "f627f2b5a586484af4a275f06e80f0150ae2d7a1afd44ad61f9be5df141b05c5"
