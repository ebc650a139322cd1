"""The compiled cipher and the keyed fingerprints, against the libraries."""

import os

import numpy as np
import pytest
import trio.testing
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from engine.datapath.digests import Digests
from engine.keys.cipher import Aes, Purpose
from engine.metadata.pages import PageKind
from tests.engine import rig

KEY, UNIQUE = bytes(range(32)), b"u" * 16
CIPHER = Aes(KEY, os.urandom)
PAYLOAD = np.frombuffer(rig.noise(20)[: 20 * 4080], np.uint8)
STORED = CIPHER.seal_payload(UNIQUE, PAYLOAD, np.empty(20 * 4096, np.uint8)).tobytes()


def derived(info):
    return HKDFExpand(SHA256(), 32, info).derive(KEY)


@pytest.mark.parametrize("length", [0, 1, 16, 5000])
def test_a_sealed_message_is_aes_gcm_under_a_key_from_hkdf_and_its_salt(length):
    data = rig.noise(2)[:length]
    sealed = CIPHER.seal(Purpose.JOURNAL, b"bound", data)
    assert AESGCM(derived(b"lsfs journal\0" + sealed[:16])).decrypt(bytes(12), sealed[16:], b"bound") == data
    assert CIPHER.unseal(Purpose.JOURNAL, b"bound", sealed) == data
    assert CIPHER.seal(Purpose.JOURNAL, b"bound", data) != sealed


def test_a_message_is_good_only_unchanged_and_for_its_own_purpose_and_place():
    sealed = CIPHER.seal(Purpose.JOURNAL, b"bound", b"data")
    changed = [sealed[:at] + bytes([sealed[at] ^ 1]) + sealed[at + 1 :] for at in range(len(sealed))]
    for wrong in (*changed, *(sealed[:length] for length in range(len(sealed))), sealed + b"\0"):
        assert CIPHER.unseal(Purpose.JOURNAL, b"bound", wrong) is None
    assert CIPHER.unseal(Purpose.WRITE_LOG, b"bound", sealed) is None
    assert CIPHER.unseal(Purpose.JOURNAL, b"other", sealed) is None


def test_each_sector_of_a_segment_is_a_message_with_its_number_for_a_nonce():
    library = AESGCM(derived(b"lsfs segment\0" + UNIQUE))
    pieces = enumerate(PAYLOAD.reshape(20, -1))
    assert (
        b"".join(library.encrypt(n.to_bytes(12, "little"), piece.tobytes(), None) for n, piece in pieces)
        == STORED
    )


@pytest.mark.parametrize(("offset", "length"), [(0, 1), (4079, 2), (4080, 4080), (5000, 76000), (81599, 1)])
def test_any_range_of_a_segment_can_be_read_alone(offset, length):
    start, count = CIPHER.stored_extent(offset, length)
    assert count <= length + 2 * 4096 + 20 * 16
    data = CIPHER.unseal_extent(UNIQUE, offset, length, STORED[start : start + count])
    assert data == PAYLOAD[offset : offset + length].tobytes()


def test_sectors_that_are_swapped_or_from_another_segment_read_as_zeros():
    swapped = np.frombuffer(STORED[4096:8192] + STORED[:4096] + STORED[8192:], np.uint8)
    payload = CIPHER.unseal_payload(UNIQUE, swapped)
    assert not payload[:8160].any() and (payload[8160:] == PAYLOAD[8160:]).all()
    assert not CIPHER.unseal_payload(b"v" * 16, np.frombuffer(STORED, np.uint8)).any()


@pytest.mark.parametrize("count", [1, 16, 37])
def test_keyed_fingerprints_are_those_of_the_blake3_library(count):
    blocks = np.frombuffer(rig.noise(count), np.uint8).reshape(count, -1)
    digests = Digests(blocks, CIPHER.fingerprint_key)
    digests.take(np.arange(count))
    expected = [blake3(block.tobytes(), key=derived(b"lsfs fingerprints\0")).digest() for block in blocks]
    assert [row.tobytes() for row in digests.fingerprints] == expected


async def test_a_look_decrypts_a_region_once_for_all_of_its_pages(monkeypatch):
    machine = await rig.encrypted_machine()
    async with machine.mount(delays=False) as pool:
        await rig.put(pool, b"a", rig.compressible(100))
        await pool.upkeep.settle()
    async with machine.mount(delays=False) as pool:
        await trio.testing.wait_all_tasks_blocked()
        regions, unseal, purposes = pool.storage.regions, pool.context.cipher.unseal, []
        region = PageKind.PLACES.first_page // regions.entries
        await pool.metadata.fetcher.look(lambda: regions.directory.get(region))
        monkeypatch.setattr(pool.context.cipher, "unseal", lambda *a: purposes.append(a[0]) or unseal(*a))
        copies = await pool.metadata.fetcher.look_each(regions.read, [region] * 5)
        assert all(locations.any() for locations in copies)
        assert purposes == [Purpose.REGION]
