from itertools import groupby
from random import Random

import numpy as np
import pytest

from engine.counters import Counters
from engine.encoding.cells import CachedCells, apply_deltas, drop_deltas, file_deltas, list_deltas, skip_page
from engine.encoding.frames import Frames
from engine.mapping.entries import NUMBER_MASK, TAG_MASK


def test_deltas_are_filed_in_order_after_those_that_their_page_has():
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.integers(0, top, 300) for top in (1 << 50, 4, 512, 1 << 62)])
    buckets = {2: bytearray(16)}
    file_deltas(buckets, rows)
    for page, bucket in buckets.items():
        filed = [[stamp << 9 | cell, value] for stamp, _, cell, value in rows[rows[:, 1] == page].tolist()]
        assert np.frombuffer(bucket, np.int64).reshape(-1, 2).tolist() == [[0, 0]] * (page == 2) + filed
    assert sorted(buckets) == [0, 1, 2, 3]


@pytest.mark.parametrize("included", [0, 700, 2000])
def test_deltas_after_the_included_sequence_apply_in_order(included):
    rng = np.random.default_rng(included)
    page = rng.integers(0, 100, 512)
    model, bucket = page.tolist(), []
    for sequence in range(1, 2001):
        adds, cell, value = (int(rng.integers(*span)) for span in ((0, 2), (0, 512), (-(1 << 63), 1 << 63)))
        bucket += [sequence << 10 | adds << 9 | cell, value]
        if sequence > included:
            model[cell] = (model[cell] * adds + value) % (1 << 64)
    apply_deltas(page, np.array(bucket).tobytes(), included)
    assert page.view(np.uint64).tolist() == model


def frames_of(cells, frame_of, used=None):
    frames = Frames(cells, used or bytearray(len(cells)))
    for page, frame in frame_of.items():
        frames.put(page, frame, cells[frame])
    return frames


def test_frames_find_the_pages_that_a_dict_would():
    random, model, frames = Random(0), {}, Frames(np.zeros((40, 512), np.int64), bytearray(40))
    for _ in range(3000):
        page = random.randrange(3) << 40 | random.randrange(30)
        if page in model or len(model) == 40:
            assert frames.remove(page) == model.pop(page, -1)
        else:
            model[page] = min(set(range(40)) - set(model.values()))
            frames.put(page, model[page], np.zeros(512, np.int64))
        assert (len(frames), page in frames) == (len(model), page in model)
        assert all(
            frames.frame_of(page) == frame and frames.page_in(frame) == page for page, frame in model.items()
        )


def test_gather_stops_at_the_first_page_that_is_not_cached():
    frames = np.arange(3 * 512).reshape(3, 512)
    cells = np.array([70 << 9 | 5, 70 << 9 | 511, 8 << 9, 9 << 9 | 1, 70 << 9])
    used, out = bytearray(3), np.full(5, -1)
    cached = CachedCells(frames_of(frames, {70: 2, 8: 0}, used), None, Counters())
    assert cached.gather(cells, out, 0) == 3
    assert cached.gather(cells, out, 4) == 5
    assert out.tolist() == [1029, 1535, 0, -1, 1024]
    assert list(used) == [1, 0, 1]


def test_skipping_a_page_fills_in_the_run_of_its_cells():
    cells = np.random.default_rng(0).integers(3 << 9, 5 << 9, 60)
    for start in range(len(cells)):
        run = len(list(next(groupby(cells[start:] >> 9))[1]))
        out = np.zeros(len(cells), np.int64)
        assert skip_page(cells, out, start, -7) == start + run
        assert out.tolist() == [0] * start + [-7] * run + [0] * (len(cells) - start - run)


def test_a_descent_loads_what_it_lacks_and_stops_at_another_tag_or_the_bottom():
    frames, tag, first = np.zeros((2, 512), np.int64), 3 << 60, 1 << 49
    frames[0, :2], frames[1, 7] = (-1, tag | 6), tag | 99
    cached = CachedCells(
        frames_of(frames, {first + (5 << 9) >> 9: 0}), {(first >> 9) + 6: 1}.__getitem__, Counters()
    )
    assert cached.descend(first, tag, TAG_MASK, NUMBER_MASK, tag | 5, 512 + 7, 9) == tag | 99
    assert cached.descend(first, tag, TAG_MASK, NUMBER_MASK, tag | 5, 7, 9) == -1
    with pytest.raises(KeyError):
        cached.cell(0)


@pytest.mark.parametrize("add", [False, True])
def test_scatter_changes_only_cached_pages(add):
    rng = np.random.default_rng(0)
    frames, frame_of = rng.integers(0, 100, (3, 512)), {4: 1, 6: 0}
    cells, values = rng.integers(3 << 9, 8 << 9, 900), rng.integers(-50, 50, 900)
    model = frames.copy()
    for cell, value in zip(cells.tolist(), values.tolist(), strict=True):
        if cell >> 9 in frame_of:
            at = frame_of[cell >> 9], cell & 511
            model[at] = model[at] * add + value
    CachedCells(frames_of(frames, frame_of), None, Counters()).scatter(cells, values, add)
    assert np.array_equal(frames, model)


def test_deltas_are_listed_as_they_were_filed_and_dropped_up_to_a_sequence_number():
    rng = np.random.default_rng(1)
    sequences, adds, cells, values = (
        np.arange(1, 51),
        *(rng.integers(0, top, 50) for top in (2, 512, 1 << 62)),
    )
    buckets = {}
    file_deltas(buckets, np.column_stack((sequences << 1 | adds, cells * 0, cells, values)))
    plain = list(zip(adds.astype(bool).tolist(), cells.tolist(), values.tolist(), strict=True))
    assert list_deltas(buckets[0]) == plain
    assert [drop_deltas(buckets[0], included) for included in (0, 20, 20)] == [0, 20, 0]
    assert list_deltas(buckets[0]) == plain[20:]
    assert drop_deltas(buckets[0], 99) == 30 and not buckets[0]
