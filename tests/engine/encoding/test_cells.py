import numpy as np
import pytest

from engine.encoding.cells import apply_deltas, gather, scatter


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


def test_gather_stops_at_the_first_page_that_is_not_cached():
    frames = np.arange(3 * 512).reshape(3, 512)
    cells = np.array([70 << 9 | 5, 70 << 9 | 511, 8 << 9, 9 << 9 | 1, 70 << 9])
    used, out = bytearray(3), np.full(5, -1)
    assert gather(frames, {70: 2, 8: 0}, used, cells, out, 0) == 3
    assert gather(frames, {70: 2, 8: 0}, used, cells, out, 4) == 5
    assert out.tolist() == [1029, 1535, 0, -1, 1024]
    assert list(used) == [1, 0, 1]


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
    scatter(frames, frame_of, cells, values, add)
    assert np.array_equal(frames, model)
