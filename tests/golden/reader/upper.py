"""The upper arrays of `paged_summaries`, each checked against the array below it."""

from tests.golden.reader.pages import BLOCK_COUNTS, INDEX_CHUNKS, INDEX_LEVELS, INDEX_RUNS, PAGED_SUMMARIES

TREE_COUNTS, INDEX_OVERLAY, TREE_TOTALS, BLOCK_TOTALS, NEWEST_MARKS = 2, 13, 18, 19, 20


def _in_pages(values, length=512):
    return [values[start : start + length] for start in range(0, len(values), length)]


def _check_totals(pages, counts_kind, totals):
    summaries = pages.resident(counts_kind + 1)
    for number, summary in enumerate(summaries):
        counts = pages.cells(counts_kind, 512 * number, 512)
        assert summary >= 1 << 62 or summary % 1024 == 512 - counts.count(0)
        assert summary >= 1024 or 1 not in counts
        assert summary < 2048 or pages.features & PAGED_SUMMARIES
    for total, page in zip(totals, _in_pages(summaries), strict=bool(totals)):
        assert total % (1 << 20) == sum(summary % 1024 for summary in page)
        assert total >> 20 & 1 or max(page) < 1024
        assert total >> 21 & 1 or min(summary % 1024 for summary in page) > 256


def _check_newest_marks(pages, newest):
    for word, marks in zip(newest, _in_pages(pages.resident(INDEX_OVERLAY)), strict=bool(newest)):
        assert all(word >> 40 if mark >> 40 else mark <= word % (1 << 40) for mark in marks)


def _check_runs(pages, runs):
    records, serials = _in_pages(pages.resident(INDEX_CHUNKS), 2), set(pages.resident(INDEX_LEVELS)[::2])
    listed = []
    for head, first_key, first, count in sorted(_in_pages(runs, 4), key=lambda run: (run[0] >> 28, run[1])):
        if head:
            own = records[first : first + count]
            assert first // 256 == (first + count - 1) // 256 and own[0][1] == first_key
            assert head >> 28 not in serials or head % (1 << 28) == sum(word % (1 << 20) for word, _ in own)
            listed += [(head >> 28, key, chunk) for chunk, (_, key) in enumerate(own, first)]
    assert not runs or listed == sorted(
        (word >> 28, key, chunk) for chunk, (word, key) in enumerate(records) if word
    )


def upper_arrays(pages):
    """Returns the kinds of the upper arrays that the pool has."""
    arrays = {kind: pages.resident(kind) for kind in (TREE_TOTALS, BLOCK_TOTALS, NEWEST_MARKS, INDEX_RUNS)}
    if any(arrays.values()):
        pages.require(PAGED_SUMMARIES, "an upper array")
    _check_totals(pages, TREE_COUNTS, arrays[TREE_TOTALS])
    _check_totals(pages, BLOCK_COUNTS, arrays[BLOCK_TOTALS])
    _check_newest_marks(pages, arrays[NEWEST_MARKS])
    _check_runs(pages, arrays[INDEX_RUNS])
    return {kind for kind, values in arrays.items() if values}
