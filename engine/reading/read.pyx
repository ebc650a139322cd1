"""A read of any length, in two steps that need no GIL.

*Plan* finds each block. It copies those that the write cache or the block cache has, fills in holes and patterns, and
lists the stored ones as *wanted*. *Fetch* reads those in as few extents as it can, unpacks and verifies them.

It handles only what is plain. A block is *left* to the engine if its pages are not cached, if it is a fragment or
lost, or if it fails its checksum. The read holds no segment, so that last may just mean that the block has moved.
"""

from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_FromStringAndSize
from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport free, malloc, qsort
from libc.string cimport memcpy, memset

from engine.encoding.block_words cimport (
    MOST_GROUP_BYTES, RAW, blocks_in_group, bytes_in_group, checksum_of, codec_of, index_in_group, offset_of,
    place_in_group, segment_of
)
from engine.encoding.blocks cimport BLOCK, block_checksum
from engine.encoding.cell_words cimport PAGE_CELLS, index_of, page_of
from engine.encoding.hash_tables cimport DISCARDED, SlotTable
from engine.encoding.locks cimport atomic_add, atomic_get, atomic_take, lock, unlock
from engine.mapping.entries cimport BLOCK_TAG, LEVEL_BITS, PAGE_TAG, PATTERN_TAG, pattern_of, tag_number, target_of
from engine.reading.placements cimport DONE, FAILED, buffer_bytes

cdef enum:
    # Reading across a gap of this size costs less than another system call.
    BRIDGED_BYTES = 16384
    MOST_EXTENT_BYTES = 4 * MOST_GROUP_BYTES
    # Much of an image is holes. Reads of those, up to the kernel's longest, share one buffer of zeros.
    MOST_HOLE_BLOCKS = 257

cdef uint8_t zeros[MOST_HOLE_BLOCKS * BLOCK]
# The kernel fails a request whose reply lies in pages that were never written, if the process is killed as it replies.
memset(zeros, 0, sizeof(zeros))
cdef tuple COUNTERS = (
    "client_reads", "client_bytes_read", "data_bytes_read", "device_bytes_read", "blocks_verified",
    "write_cache_hits", "block_cache_hits", "page_cache_hits"
)


cdef class ReadPath:
    """All that the reads of one pool share."""

    def __init__(self, Views views not None, BlockCache cache not None, slots, fragment_flags, first_tree_page,
                 first_places_page, locate, counters):
        """`slots` are the blocks of the write cache. `locate` returns a segment's placement, or None."""
        assert len(slots) == len(fragment_flags) and slots.shape[1] == BLOCK
        self.frames, self.views, self.cache, self.placements = views.frames, views, cache, Placements()
        self.slots, self.fragment_flags = slots, fragment_flags.view("uint8")
        self.first_tree_page, self.first_places_page = first_tree_page, first_places_page
        self.locate, self.counters = locate, counters

    def forget_placements(self):
        self.placements.clear()

    cpdef count(self):
        """Adds to the pool's counters what the reads of all threads have done since the last call."""
        cdef int kind
        for kind in range(TALLIES):
            if atomic_get(&self.tallies[kind]):
                name = COUNTERS[kind]
                setattr(self.counters, name, getattr(self.counters, name) + atomic_take(&self.tallies[kind]))


cdef int by_place_downwards(const void *one, const void *other) noexcept nogil:
    cdef int64_t first = (<const Want *>one).place, second = (<const Want *>other).place
    return (first < second) - (first > second)


cdef void fill_unknown(uint64_t *fragment, const uint64_t *mask, const uint8_t *stored) noexcept nogil:
    """Copies those bytes of a block for which the mask has 0 and not 1, eight at a time."""
    cdef uint64_t known, older
    cdef int i
    for i in range(BLOCK // 8):
        memcpy(&older, stored + 8 * i, 8)
        known = mask[i] * 0xFF
        fragment[i] = fragment[i] & known | older & ~known


cdef class Read:
    """The state and the buffers for one read at a time."""

    def __cinit__(self, ReadPath path not None, Py_ssize_t most_blocks):
        self.path, self.most_blocks, self.unpacker, self.gcm = path, most_blocks, Unpacker(), Gcm()
        self.buffer = PyByteArray_FromStringAndSize(NULL, most_blocks * BLOCK)
        self.out = <uint8_t *>PyByteArray_AS_STRING(self.buffer)
        self.stored = <uint8_t *>malloc(buffer_bytes(MOST_EXTENT_BYTES))
        self.patterns = <int64_t *>malloc(most_blocks * sizeof(int64_t))
        self.wants = <Want *>malloc(most_blocks * sizeof(Want))
        self.left_positions = <int32_t *>malloc(most_blocks * sizeof(int32_t))
        if self.stored == NULL or self.patterns == NULL or self.wants == NULL or self.left_positions == NULL:
            raise MemoryError

    def __dealloc__(self):
        free(self.stored)
        free(self.patterns)
        free(self.wants)
        free(self.left_positions)

    cdef void reset(self) noexcept nogil:
        self.want_count = self.left_count = self.missing_count = 0
        memset(self.tallies, 0, sizeof(self.tallies))

    cdef bint plan(self, int64_t number, int64_t offset, Py_ssize_t length) noexcept nogil:
        """Starts a read. Returns False if the LUN has no view, or the range is too long for the buffers."""
        cdef Py_ssize_t count = 0
        self.reset()
        self.fills_cache = True
        lock(&self.path.frames.mutex)
        cdef View *view = self.path.views.find(number) if offset >= 0 else NULL
        if view != NULL:
            self.length = max(0, min(length, view.size - offset))
            count = (offset % BLOCK + self.length + BLOCK - 1) // BLOCK if self.length else 0
            if count <= self.most_blocks:
                self.look_up(view, offset // BLOCK, NULL, count)
        unlock(&self.path.frames.mutex)
        if view == NULL or count > self.most_blocks:
            return False
        self.fill_patterns(count)
        self.data += offset % BLOCK if count else 0
        self.take_cached()
        return True

    cdef void look_up(self, View *view, int64_t first, const int64_t *numbers, Py_ssize_t count) noexcept nogil:
        """Finds the blocks from `first` on, or those with these `numbers`, for which it passes over the write cache."""
        cdef const int64_t *leaf = NULL
        cdef const int64_t *patch_leaf = NULL
        cdef const int64_t *places = NULL
        cdef int64_t block, slot, entry, cell, leaf_index = -1, places_page = -1
        cdef Py_ssize_t position
        for position in range(count):
            block, slot, self.patterns[position] = first + position, -1, -1
            if numbers != NULL:
                block = numbers[position]
            elif (slot := (<SlotTable>view.active).slot_of(block)) < 0:
                slot = (<SlotTable>view.frozen).slot_of(block)
            if slot >= 0:
                self.tallies[WRITE_CACHE_HITS] += 1
                if slot <= DISCARDED:
                    self.patterns[position] = 0
                elif self.path.fragment_flags[slot]:
                    self.leave(position)
                else:
                    memcpy(self.out + position * BLOCK, &self.path.slots[slot, 0], BLOCK)
                continue
            if leaf_index != block >> LEVEL_BITS:
                leaf_index = block >> LEVEL_BITS
                leaf = self.leaf(view.root, view.height, block)
                patch_leaf = self.leaf(view.patch_root, view.patch_height, block)
            entry = patch_leaf[index_of(block)] if patch_leaf != NULL else -1
            if not entry:
                entry = leaf[index_of(block)] if leaf != NULL else -1
            if not entry or tag_number(entry) == PATTERN_TAG:
                self.patterns[position] = pattern_of(entry)
                continue
            cell = 2 * target_of(entry)
            if tag_number(entry) == BLOCK_TAG and places_page != page_of(cell):
                places_page = page_of(cell)
                places = self.page(self.path.first_places_page + places_page)
            if tag_number(entry) != BLOCK_TAG or places == NULL:
                self.leave(position)
            else:
                self.wants[self.want_count] = Want(places[index_of(cell)], places[index_of(cell) + 1], position)
                self.want_count += 1

    cdef const int64_t *page(self, int64_t page) noexcept nogil:
        """Returns a page's cells, or notes it as missing and returns NULL."""
        cdef Py_ssize_t i, frame = self.path.frames.find(page)
        if frame >= 0:
            self.path.frames.used[frame] = 1
            self.tallies[PAGE_HITS] += 1
            return &self.path.frames.cells[frame, 0]
        for i in range(self.missing_count):
            if self.missing_pages[i] == page:
                return NULL
        if self.missing_count < MOST_MISSING:
            self.missing_pages[self.missing_count] = page
            self.missing_count += 1
        return NULL

    cdef const int64_t *leaf(self, int64_t root, int height, int64_t block) noexcept nogil:
        """Returns the entries of the leaf that has a block, or NULL if a page on the way is missing or lost."""
        cdef int64_t entry = 0 if block >> LEVEL_BITS * (height + 1) else root
        cdef const int64_t *cells
        while tag_number(entry) == PAGE_TAG:
            cells = self.page(self.path.first_tree_page + target_of(entry))
            if cells == NULL or height == 0:
                return cells
            entry = cells[index_of(block >> LEVEL_BITS * height)]
            height -= 1
        return NULL if entry else <int64_t *>zeros

    cdef void leave(self, Py_ssize_t position) noexcept nogil:
        self.left_positions[self.left_count] = position
        self.left_count += 1

    cdef void fill_patterns(self, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t i, position = 0
        cdef uint32_t pattern
        cdef uint32_t *block
        while position < count and self.patterns[position] == 0:
            position += 1
        if position == count and count <= MOST_HOLE_BLOCKS:
            self.data = zeros
            return
        self.data = self.out
        for position in range(count):
            if self.patterns[position] >= 0:
                block, pattern = <uint32_t *>(self.out + position * BLOCK), self.patterns[position]
                for i in range(BLOCK // 4):
                    block[i] = pattern

    cdef void take_cached(self) noexcept nogil:
        """Leaves the wants that the block cache lacks, sorted so that the next to fetch is the last."""
        cdef Py_ssize_t i, kept = 0
        cdef Want want
        for i in range(self.want_count):
            want = self.wants[i]
            if not self.path.cache.get(want.place, checksum_of(want.seal), self.out + want.position * BLOCK):
                self.wants[kept] = want
                kept += 1
        self.tallies[BLOCK_CACHE_HITS] += self.want_count - kept
        self.want_count = kept
        if kept > 1:
            qsort(self.wants, kept, sizeof(Want), by_place_downwards)

    cdef bint place_all(self) except -1:
        """Asks the engine where the wanted segments lie, if that is not known. Returns whether all are placed."""
        cdef Py_ssize_t i
        cdef int64_t segment, last = -1
        cdef bint are_placed = True
        for i in range(self.want_count):
            segment = segment_of(self.wants[i].place)
            if segment != last and not self.path.placements.has(segment):
                if (placement := self.path.locate(segment)) is None:
                    are_placed = False
                else:
                    self.path.placements.put(segment, *placement)
            last = segment
        return are_placed

    cdef void prefetch(self) noexcept nogil:
        """Has the disks start on all extents at once, which `fetch` would wait for one by one."""
        cdef Py_ssize_t stop = self.want_count
        cdef int64_t place, length
        while stop:
            place, stop = self.wants[stop - 1].place, self.next_extent(stop, &length)
            self.path.placements.prefetch(segment_of(place), offset_of(place), length)

    cdef Outcome fetch(self, bint may_wait) noexcept nogil:
        """Fetches wanted blocks from where they are placed, until one cannot be had. It can be called again."""
        cdef int64_t place, length
        cdef Py_ssize_t first
        cdef Outcome outcome
        cdef const uint8_t *extent
        if may_wait and self.want_count > 1:
            self.prefetch()
        while self.want_count:
            first, place = self.next_extent(self.want_count, &length), self.wants[self.want_count - 1].place
            outcome = self.path.placements.read(
                segment_of(place), offset_of(place), length, may_wait, self.gcm, self.stored, &extent
            )
            if outcome == DONE:
                self.tallies[DEVICE_BYTES] += length
                outcome = DONE if self.unpack(first, extent, length) else FAILED
            if outcome == FAILED:
                self.path.placements.forget(segment_of(place))
            if outcome != DONE:
                return outcome
        return DONE

    cdef Py_ssize_t next_extent(self, Py_ssize_t stop, int64_t *length) noexcept nogil:
        """Returns where the wants before `stop` begin that one range of a segment can serve, and sets its length."""
        cdef Py_ssize_t first = stop - 1
        cdef int64_t start, place = self.wants[first].place
        length[0] = bytes_in_group(self.wants[first].seal)
        while first and segment_of(self.wants[first - 1].place) == segment_of(place):
            start = offset_of(self.wants[first - 1].place) - offset_of(place)
            if start > min(length[0] + BRIDGED_BYTES, MOST_EXTENT_BYTES - MOST_GROUP_BYTES):
                break
            first -= 1
            length[0] = max(length[0], start + bytes_in_group(self.wants[first].seal))
        return first

    cdef bint unpack(self, Py_ssize_t first, const uint8_t *stored, int64_t length) noexcept nogil:
        """Serves the wants from `first` on from their extent. Returns False if it had to leave some."""
        cdef int64_t start = offset_of(self.wants[self.want_count - 1].place), group = -1, group_bytes = 0
        cdef Py_ssize_t left_before = self.left_count
        cdef const uint8_t *blocks = NULL
        cdef uint8_t *out
        cdef bint is_new = False
        cdef Want want
        cdef int i
        self.tallies[STORED_BYTES] += length
        while self.want_count > first:
            self.want_count -= 1
            want = self.wants[self.want_count]
            if group != place_in_group(want.place, 0) or group_bytes != bytes_in_group(want.seal):
                group, group_bytes, is_new = place_in_group(want.place, 0), bytes_in_group(want.seal), True
                blocks = self.unpacker.group(stored + offset_of(want.place) - start, want.place, want.seal)
            out = self.out + want.position * BLOCK
            if blocks != NULL and index_in_group(want.place) < blocks_in_group(group):
                memcpy(out, blocks + index_in_group(want.place) * BLOCK, BLOCK)
                if block_checksum(out) == checksum_of(want.seal):
                    self.tallies[VERIFIED] += 1
                    # The host's cache has raw blocks as they are. The others are cached with their neighbours.
                    is_new &= self.fills_cache and codec_of(group) != RAW
                    for i in range(blocks_in_group(group) if is_new else 0):
                        self.path.cache.put(
                            place_in_group(group, i), block_checksum(blocks + i * BLOCK), blocks + i * BLOCK
                        )
                    is_new = False
                    continue
            self.leave(want.position)
        return self.left_count == left_before

    cdef void finish(self) noexcept nogil:
        """Counts a read that is about to be answered."""
        self.tallies[READS], self.tallies[CLIENT_BYTES] = 1, self.length
        self.tally()

    cdef void tally(self) noexcept nogil:
        cdef int kind
        for kind in range(TALLIES):
            if self.tallies[kind]:
                atomic_add(&self.path.tallies[kind], self.tallies[kind])

    # The engine takes the same steps through these, and sees to the blocks that are left.

    def start(self, int64_t number, int64_t offset, Py_ssize_t length):
        """Plans a read, and returns the pages that were missing, or None if the LUN has no view."""
        if not self.plan(number, offset, length):
            return None
        self.place_all()
        return [self.missing_pages[i] for i in range(self.missing_count)]

    def start_beneath(self, int64_t number, const int64_t[::1] numbers):
        """Plans a read of single blocks as they are stored, whatever the write cache has. Returns what `start` does."""
        assert 0 < numbers.shape[0] <= self.most_blocks
        cdef View *view = self.path.views.find(number)
        if view == NULL:
            return None
        self.reset()
        # These blocks are about to be replaced.
        self.fills_cache = False
        self.look_up(view, 0, &numbers[0], numbers.shape[0])
        self.fill_patterns(numbers.shape[0])
        self.take_cached()
        self.place_all()
        return [self.missing_pages[i] for i in range(self.missing_count)]

    def fill_fragments(self, read_cached, uint8_t[:, ::1] slots, const int64_t[::1] firsts):
        """After `start_beneath`, puts each block that needs no wait beneath the known bytes of its fragment.

        A fragment's bytes are in one of the `slots`, and its mask is in the next. Any thread may call it.
        """
        cdef Py_ssize_t position
        cdef const uint8_t *stored
        cdef uint8_t *fragment
        cdef int64_t length
        while not self.fetch_through(read_cached):
            self.leave_from(self.next_extent(self.want_count, &length))
        left = set(self.left())
        for position in range(firsts.shape[0]):
            if position not in left:
                assert 0 <= firsts[position] < slots.shape[0] - 1 and position < self.most_blocks
                fragment, stored = &slots[firsts[position], 0], self.out + position * BLOCK
                stored = stored if self.data == self.out else self.data
                fill_unknown(<uint64_t *>fragment, <const uint64_t *>(fragment + BLOCK), stored)
        self.tally()

    def extents(self):
        """Returns the segment, the offset and the length of each range that `fetch_through` needs."""
        cdef Py_ssize_t stop = self.want_count
        cdef int64_t place, length
        extents = []
        while stop:
            place, stop = self.wants[stop - 1].place, self.next_extent(stop, &length)
            extents.append((segment_of(place), offset_of(place), length))
        return extents

    def fetch_through(self, read):
        """Fetches the wanted blocks. Returns False once `read(segment, offset, length)` returns None.

        It calls that only for what the host has not cached, since a scattered range has a hundred extents a MiB.
        """
        cdef Outcome outcome
        while self.want_count:
            with nogil:
                outcome = self.fetch(False)
            if outcome != DONE and self.want_count and not self.fetch_extent(read):
                return False
        return True

    cdef bint fetch_extent(self, read) except -1:
        cdef const uint8_t[::1] stored
        cdef int64_t length, place = self.wants[self.want_count - 1].place
        cdef Py_ssize_t first = self.next_extent(self.want_count, &length)
        if (extent := read(segment_of(place), offset_of(place), length)) is None:
            return False
        stored = extent
        if 0 < length == stored.shape[0]:
            with nogil:
                self.unpack(first, &stored[0], length)
        self.leave_from(first)
        return True

    cpdef void leave_from(self, Py_ssize_t first) noexcept:
        """Gives up the wants from `first` on, and leaves their blocks to the engine."""
        while self.want_count > max(0, first):
            self.want_count -= 1
            self.leave(self.wants[self.want_count].position)

    def left(self):
        """Returns the positions of the blocks that the engine must supply, in order."""
        return sorted([self.left_positions[i] for i in range(self.left_count)])

    def supply(self, Py_ssize_t position, const uint8_t[::1] block):
        assert 0 <= position < self.most_blocks and block.shape[0] == BLOCK
        memcpy(self.out + position * BLOCK, &block[0], BLOCK)

    def result(self):
        """Counts the read, and returns its bytes. They are valid until the next one starts."""
        self.finish()
        self.path.count()
        if not self.out <= self.data < self.out + self.most_blocks * BLOCK:
            return bytearray(self.length)
        return memoryview(self.buffer)[self.data - self.out :][: self.length]
