"""Fingerprinting, compressing and verifying 4 KiB blocks, a batch at a time.

`engine.encoding.block_words` describes the places and seals.
"""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from engine.encoding.block_words cimport (
    LZ4, RAW, ZSTD, blocks_in_group, bytes_in_group, checksum_of, codec_of, index_in_group, make_place, offset_of,
    sealed_checksum
)

cdef extern from "libraries.h" nogil:
    uint64_t xxh3(const void *, size_t, uint64_t)
    void *ZSTD_createCCtx()
    size_t ZSTD_freeCCtx(void *)
    size_t ZSTD_compressCCtx(void *, void *, size_t, const void *, size_t, int)
    void *ZSTD_createDCtx()
    size_t ZSTD_freeDCtx(void *)
    size_t ZSTD_decompressDCtx(void *, void *, size_t, const void *, size_t)
    unsigned ZSTD_isError(size_t)
    int LZ4_compress_default(const char *, char *, int, int)
    int LZ4_decompress_safe(const char *, char *, int, int)

cdef extern from "vectors.h" nogil:
    void blake3_blocks(const uint8_t **blocks, uint8_t **digests, const uint8_t *key)

cdef enum:
    LANES = 16
    # Larger groups take slightly less space, but reading one block unpacks its whole group.
    PACKED_TOGETHER = 4
    # Two groups become one only if that saves so many bytes. Few do, so reads are hardly slower on average.
    WIDE_SAVING = 1536
    # On groups this small, level 2 takes hardly longer than level 1.
    ZSTD_LEVEL = 2
    # Bytes that repeat no more than this hold over 7.4 bits each, and are not worth trying to compress.
    RANDOM_PAIRS = 190

# The most that `classify` can find. Given to `pack`, it has every group tried.
ALL_PAIRS = 256 * 255 // 2
QUICK_ZSTD_LEVEL = ZSTD_LEVEL


cdef int64_t block_checksum(const uint8_t *block) noexcept nogil:
    return sealed_checksum(xxh3(block, BLOCK, 0))


cdef int equal_pairs(const uint8_t *block) noexcept nogil:
    """Among 256 bytes from all over a block. Random bytes make 128, give or take 11."""
    # The stride is odd, so that the sample does not keep meeting one field of an array of records.
    cdef uint16_t seen[256]
    cdef int at, pairs = 0
    memset(seen, 0, sizeof(seen))
    for at in range(256):
        pairs += seen[block[at // 8 * 131 + at % 8]]
        seen[block[at // 8 * 131 + at % 8]] += 1
    return pairs


def classify(const uint8_t[:, ::1] blocks, const int64_t[::1] slots, int64_t[::1] patterns,
             int64_t[:, ::1] fingerprints, int64_t[::1] checksums, int64_t[::1] pairs, bytes key=None):
    """For each slot: the four bytes that its block repeats, or else -1, its fingerprint and its checksum.

    `pairs` gets the sample from which `pack` tells random data. It costs little while the block is in the cache.
    With a `key`, the fingerprints are keyed.
    """
    cdef const uint8_t *inputs[LANES]
    cdef uint8_t *outputs[LANES]
    cdef const uint8_t *block
    cdef uint32_t pattern
    cdef Py_ssize_t i, lane, waiting = 0, count = slots.shape[0]
    assert patterns.shape[0] == fingerprints.shape[0] == checksums.shape[0] == pairs.shape[0] == count
    assert blocks.shape[1] == BLOCK and fingerprints.shape[1] == 4 and (key is None or len(key) == 32)
    cdef const uint8_t *key_bytes = NULL
    if key is not None:
        key_bytes = key
    with nogil:
        for i in range(count):
            block = &blocks[slots[i], 0]
            if memcmp(block, block + 4, BLOCK - 4) == 0:
                memcpy(&pattern, block, 4)
                patterns[i] = pattern
            else:
                patterns[i] = -1
                checksums[i], pairs[i] = block_checksum(block), equal_pairs(block)
                inputs[waiting], outputs[waiting] = block, <uint8_t *>&fingerprints[i, 0]
                waiting += 1
            if waiting == LANES or (waiting and i == count - 1):
                for lane in range(waiting, LANES):
                    inputs[lane], outputs[lane] = inputs[0], outputs[0]
                blake3_blocks(inputs, outputs, key_bytes)
                waiting = 0


cdef Py_ssize_t squeeze(void *compressor, int codec, int level, const uint8_t *data, Py_ssize_t length,
                        uint8_t *out) noexcept nogil:
    """The compressed length, or 0 if it would save under a thirty-second."""
    cdef size_t size = 0, limit = length - length // 32
    if codec == ZSTD:
        size = ZSTD_compressCCtx(compressor, out, limit, data, length, level)
        return 0 if ZSTD_isError(size) else size
    if codec == LZ4:
        size = LZ4_compress_default(<const char *>data, <char *>out, length, limit)
    return size


cdef bint expand(void *decompressor, int codec, const uint8_t *data, Py_ssize_t length, uint8_t *out,
                 Py_ssize_t expected) noexcept nogil:
    if codec == ZSTD:
        return ZSTD_decompressDCtx(decompressor, out, expected, data, length) == <size_t>expected
    if codec == LZ4:
        return LZ4_decompress_safe(<const char *>data, <char *>out, length, expected) == expected
    if codec != RAW or length != expected:
        return False
    memcpy(out, data, length)
    return True


cdef bint is_better_wide(void *compressor, const uint8_t *data, uint8_t *out) noexcept nogil:
    """Whether the blocks of two groups shrink much more as one. Quick compression tells that well enough."""
    cdef Py_ssize_t part, apart = 0, half = PACKED_TOGETHER * BLOCK
    cdef Py_ssize_t together = squeeze(compressor, ZSTD, ZSTD_LEVEL, data, 2 * half, out)
    if not together:
        return False
    for part in range(2):
        apart += squeeze(compressor, ZSTD, ZSTD_LEVEL, data + part * half, half, out) or half
    return apart - together >= WIDE_SAVING


def pack(const uint8_t[:, ::1] blocks, const int64_t[::1] slots, const int64_t[::1] pairs, const uint8_t[::1] breaks,
         int group_codec, int lone_codec, uint8_t[::1] out, Py_ssize_t used, int64_t[::1] places,
         int64_t[::1] lengths, int zstd_level=ZSTD_LEVEL, int wide_zstd_level=0):
    """Compresses blocks into `out` from `used` on, in groups that end before each break. A lone one has its own codec.

    A place gets its offset within `out`. A block that stays raw is not copied, and gets its offset within `blocks`.
    With a `wide_zstd_level`, two groups that have much in common become one, which is compressed at that level.
    """
    cdef uint8_t joined[GROUP * BLOCK]
    cdef const uint8_t *data
    cdef Py_ssize_t first = 0, untried = 0, size, members, sample, i, count = slots.shape[0]
    cdef int codec
    assert 0 <= used <= out.shape[0] - count * BLOCK and blocks.shape[1] == BLOCK
    assert pairs.shape[0] == breaks.shape[0] == places.shape[0] == lengths.shape[0] == count
    cdef void *compressor = ZSTD_createCCtx()
    if compressor == NULL:
        raise MemoryError
    with nogil:
        while first < count:
            members, size, sample = 1, 0, pairs[first]
            while members < PACKED_TOGETHER and first + members < count and not breaks[first + members]:
                sample += pairs[first + members]
                members += 1
            codec = group_codec if members > 1 else lone_codec
            if wide_zstd_level and codec == ZSTD and untried <= first <= count - GROUP:
                i = 0
                while i < GROUP and not (i and breaks[first + i]):
                    memcpy(joined + i * BLOCK, &blocks[slots[first + i], 0], BLOCK)
                    i += 1
                untried = first + i
                if i == GROUP and is_better_wide(compressor, joined, &out[used]):
                    size = squeeze(compressor, ZSTD, wide_zstd_level, joined, GROUP * BLOCK, &out[used])
            if size:
                members = GROUP
            elif codec != RAW and sample > RANDOM_PAIRS * members:
                data = &blocks[slots[first], 0]
                if members > 1:
                    for i in range(members):
                        memcpy(joined + i * BLOCK, &blocks[slots[first + i], 0], BLOCK)
                    data = joined
                size = squeeze(compressor, codec, zstd_level, data, members * BLOCK, &out[used])
            for i in range(members):
                if size:
                    places[first + i] = make_place(used, codec, members, i)
                else:
                    # Raw blocks stand alone, so that reading one does not fetch its neighbours.
                    places[first + i] = make_place(slots[first + i] * BLOCK, RAW, 1, 0)
                lengths[first + i] = size if size else BLOCK
            used += size
            first += members
        ZSTD_freeCCtx(compressor)


def lay_out(const uint8_t[::1] raw, const uint8_t[::1] packed, const int64_t[:] places, const int64_t[:] lengths,
            uint8_t[::1] out):
    """Fills `out` with so many bytes from each place, which lies in `raw` or in `packed` as its codec says."""
    cdef Py_ssize_t i, start, used = 0
    cdef bint is_raw
    assert places.shape[0] == lengths.shape[0]
    with nogil:
        for i in range(places.shape[0]):
            start, is_raw = offset_of(places[i]), codec_of(places[i]) == RAW
            assert 0 <= lengths[i] <= out.shape[0] - used
            assert 0 <= start <= (raw.shape[0] if is_raw else packed.shape[0]) - lengths[i]
            memcpy(&out[used], &raw[start] if is_raw else &packed[start], lengths[i])
            used += lengths[i]


def unpack(const uint8_t[::1] source, const int64_t[:] starts, const int64_t[:] places, const int64_t[:] seals,
           const int64_t[:] slots, uint8_t[:, ::1] out):
    """Expands and verifies blocks whose groups begin at `starts`. Returns the positions that failed."""
    cdef uint8_t group[GROUP * BLOCK]
    cdef const uint8_t *block
    cdef Py_ssize_t i = 0, length, count = starts.shape[0]
    cdef int64_t held = -1, place
    cdef bint good = False
    assert places.shape[0] == seals.shape[0] == slots.shape[0] == count and out.shape[1] == BLOCK
    cdef void *decompressor = ZSTD_createDCtx()
    if decompressor == NULL:
        raise MemoryError
    failed = []
    with nogil:
        for i in range(count):
            length, place = bytes_in_group(seals[i]), places[i]
            block = NULL
            if 0 <= starts[i] <= source.shape[0] - length:
                if codec_of(place) == RAW and blocks_in_group(place) == 1 and length == BLOCK:
                    block = &source[starts[i]]
                else:
                    if held != starts[i]:
                        held = starts[i]
                        good = expand(decompressor, codec_of(place), &source[held], length, group,
                                      blocks_in_group(place) * BLOCK)
                    if good:
                        block = group + index_in_group(place) * BLOCK
            if block != NULL:
                # Verify the copy, since the source may be a buffer that another thread is refilling.
                block = <uint8_t *>memcpy(&out[slots[i], 0], block, BLOCK)
            if block == NULL or block_checksum(block) != checksum_of(seals[i]):
                with gil:
                    failed.append(i)
        ZSTD_freeDCtx(decompressor)
    return failed


cdef class Unpacker:
    """Expands groups. One thread at a time may use it."""

    def __cinit__(self):
        self.decompressor = ZSTD_createDCtx()
        if self.decompressor == NULL:
            raise MemoryError

    def __dealloc__(self):
        ZSTD_freeDCtx(self.decompressor)

    cdef const uint8_t *group(self, const uint8_t *data, int64_t place, int64_t seal) noexcept nogil:
        """Returns the blocks of a stored group, unverified and valid until the next call, or NULL."""
        cdef Py_ssize_t length = blocks_in_group(place) * BLOCK
        if codec_of(place) == RAW and bytes_in_group(seal) == length:
            return data
        if not expand(self.decompressor, codec_of(place), data, bytes_in_group(seal), self.blocks, length):
            return NULL
        return self.blocks


# Used only with the GIL held.
cdef Unpacker shared = Unpacker()


def unpack_one(const uint8_t[::1] data, int64_t place, int64_t seal):
    """One verified block from its group, or None."""
    cdef const uint8_t *block = NULL
    if 0 < data.shape[0] == bytes_in_group(seal) and index_in_group(place) < blocks_in_group(place):
        block = shared.group(&data[0], place, seal)
    if block == NULL or block_checksum(block + index_in_group(place) * BLOCK) != checksum_of(seal):
        return None
    return PyBytes_FromStringAndSize(<char *>block + index_in_group(place) * BLOCK, BLOCK)


def compress(const uint8_t[::1] data):
    """One zstd frame, or None if the data does not shrink."""
    out = bytearray(data.shape[0] + 1)
    cdef uint8_t[::1] view = out
    cdef Py_ssize_t size
    cdef void *compressor = ZSTD_createCCtx()
    if compressor == NULL:
        raise MemoryError
    with nogil:
        size = squeeze(compressor, ZSTD, ZSTD_LEVEL, &data[0], data.shape[0], &view[0])
        ZSTD_freeCCtx(compressor)
    return bytes(view[:size]) if size else None


def decompress(const uint8_t[::1] data, Py_ssize_t length):
    """The content of a zstd frame if it is exactly `length` bytes, or None."""
    out = bytearray(length)
    cdef uint8_t[::1] view = out
    return out if expand(shared.decompressor, ZSTD, &data[0], data.shape[0], &view[0], length) else None
