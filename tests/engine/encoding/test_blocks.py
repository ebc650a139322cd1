import lz4.block
import numpy as np
import pytest
import xxhash
import zstandard
from blake3 import blake3

from engine.encoding import blocks as kernel
from engine.encoding.block_words import CODECS

BLOCK = 4096


def sample_blocks(count, seed=0):
    """Sixteen that compress, then sixteen that do not, and so on."""
    blocks = np.random.default_rng(seed).integers(0, 256, (count, BLOCK), np.uint8)
    blocks[np.arange(count) // 16 % 2 == 0, 200:] = 7
    return blocks


def plain_checksum(block):
    return xxhash.xxh3_64_intdigest(block.tobytes()) % (1 << 47)


def classify(blocks, slots):
    patterns, checksums, pairs = np.empty((3, len(slots)), np.int64)
    fingerprints = np.empty((len(slots), 4), np.int64)
    kernel.classify(blocks, slots, patterns, fingerprints, checksums, pairs)
    return patterns, fingerprints, checksums, pairs


def pack(blocks, slots, codec, breaks=(), lone_codec=None):
    """The groups end to end, as in a segment, and the places and seals of the blocks."""
    marks = np.isin(np.arange(len(slots)), breaks).view(np.uint8)
    packed, out = np.zeros((2, (len(slots) + 1) * BLOCK), np.uint8)
    places, lengths = np.empty((2, len(slots)), np.int64)
    pairs = classify(blocks, slots)[3]
    codecs = CODECS.index(codec), CODECS.index(lone_codec or codec)
    kernel.pack(blocks, slots, pairs, marks, *codecs, packed, 100, places, lengths)
    copied = lengths * (places & 7 == 0)
    kernel.lay_out(blocks.ravel(), packed, places, copied, out)
    places = copied.cumsum() - lengths << 8 | places & 0xFF
    return out, places, np.array([plain_checksum(blocks[slot]) for slot in slots]) << 16 | lengths


def unpack(source, places, seals):
    out = np.zeros((len(places), BLOCK), np.uint8)
    return out, kernel.unpack(source, places >> 8, places, seals, np.arange(len(places)), out)


@pytest.mark.parametrize("count", [1, 2, 15, 16, 17, 33, 100])
def test_fingerprints_and_checksums_match_the_reference_libraries(count):
    blocks = sample_blocks(count + 5, count)
    blocks[2::7] = 9
    slots = np.random.default_rng(count).permutation(len(blocks))[:count]
    for block, pattern, fingerprint, checksum, _ in zip(blocks[slots], *classify(blocks, slots), strict=True):
        if (block == 9).all():
            assert pattern == 0x09090909
        else:
            assert pattern == -1
            assert fingerprint.tobytes() == blake3(block.tobytes()).digest()
            assert checksum == plain_checksum(block)


def test_only_a_block_that_repeats_to_its_last_byte_is_a_pattern():
    contents = [bytes(BLOCK), b"\xff" * BLOCK, b"abcd" * 1024, b"abcd" * 1023 + b"abcx", b"x" + bytes(4095)]
    blocks = np.frombuffer(b"".join(contents), np.uint8).reshape(-1, BLOCK)
    assert classify(blocks, np.arange(5))[0].tolist() == [0, 0xFFFFFFFF, 0x64636261, -1, -1]


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("scattered", [False, True])
def test_packed_blocks_come_back_in_a_batch_and_alone(codec, scattered):
    blocks = sample_blocks(70)
    slots = np.random.default_rng(0).permutation(70) if scattered else np.arange(70)
    source, places, seals = pack(blocks, slots, codec, breaks=[3, 4, 41])
    out, failed = unpack(source, places, seals)
    assert not failed
    assert np.array_equal(out, blocks[slots])
    for slot, place, seal in zip(slots, places.tolist(), seals.tolist(), strict=True):
        assert kernel.unpack_one(source[place >> 8 :][: seal & 0xFFFF], place, seal) == blocks[slot].tobytes()


@pytest.mark.parametrize(
    ("codec", "expand"),
    [("zstd", zstandard.decompress), ("lz4", lambda data: lz4.block.decompress(data, 8 * BLOCK))],
)
def test_a_group_is_a_standard_frame_and_what_does_not_shrink_is_raw(codec, expand):
    blocks = sample_blocks(32)
    source, places, seals = pack(blocks, np.arange(32), codec, breaks=[8, 11, 16])
    assert ((places >> 3 & 7) + 1).tolist() == [4] * 8 + [3] * 3 + [4] * 4 + [1] * 17
    assert (places >> 6 & 3).tolist() == [CODECS.index(codec)] * 16 + [0] * 16
    assert expand(source[: seals[0] & 0xFFFF].tobytes()) == blocks[:4].tobytes()


def test_a_lone_block_takes_its_own_codec():
    blocks = sample_blocks(6)
    source, places, seals = pack(blocks, np.arange(6), "zstd", breaks=[1, 3, 4], lone_codec="lz4")
    assert [CODECS[codec] for codec in places >> 6 & 3] == ["lz4", "zstd", "zstd", "lz4", "zstd", "zstd"]
    assert np.array_equal(unpack(source, places, seals)[0], blocks)


@pytest.mark.parametrize("codec", CODECS)
def test_damaged_data_places_or_seals_never_give_other_bytes(codec):
    rng = np.random.default_rng(0)
    blocks = sample_blocks(24)
    packed = pack(blocks, np.arange(24), codec)
    failures = 0
    for trial in range(300):
        source, places, seals = parts = [part.copy() for part in packed]
        octets = parts[trial % 3].view(np.uint8)
        octets[rng.integers(0, min(len(octets), 8000), 3)] = rng.integers(0, 256, 3)
        out, failed = unpack(source, places, seals)
        assert np.array_equal(np.delete(out, failed, 0), np.delete(blocks, failed, 0))
        failures += bool(failed)
        for at in failed:
            data = source[max(0, places[at] >> 8) :][: seals[at] & 0xFFFF]
            assert kernel.unpack_one(data, places[at], seals[at]) in (None, blocks[at].tobytes())
    assert failures > 250


@pytest.mark.parametrize(("start", "length", "room"), [(-1, 1, 9), (8, 3, 9), (0, 5, 4), (0, -1, 9)])
@pytest.mark.parametrize("codec", [0, 2])
def test_laying_out_stays_within_its_buffers(start, length, room, codec):
    source, out = np.ones(10, np.uint8), np.zeros(room, np.uint8)
    with pytest.raises(AssertionError):
        kernel.lay_out(source, source, np.array([start << 8 | codec << 6]), np.array([length]), out)
    assert not out.any()


def test_a_frame_expands_only_to_exactly_the_expected_length():
    data = b"stream " * 5000
    frame = kernel.compress(data)
    assert zstandard.decompress(frame) == kernel.decompress(frame, len(data)) == data
    for damaged, length in [(frame, 100), (frame, len(data) + 1), (frame[:-1], len(data)), (b"", 1)]:
        assert kernel.decompress(damaged, length) is None
    assert kernel.compress(np.random.default_rng(0).bytes(5000)) is None
