"""The youngest level of the index: sorted runs in memory."""

import numpy as np

from engine.arrays import Words, run_starts


def merge(runs: list[Words]) -> Words:
    """One table of (key, address) sorted by key. Of equal keys, the one in the earliest run stays."""
    rows = np.concatenate([np.empty((0, 2), np.int64), *runs])
    rows = rows[rows[:, 0].argsort(kind="stable")]
    return rows[run_starts(rows[:, 0])]


class MemoryLevel:
    """Runs are merged as they come to equal size, so adding a batch does not copy the whole level."""

    def __init__(self, generation: int) -> None:
        self.generation = generation
        # Youngest first. Keys are kept apart, since a search needs them contiguous.
        self._runs: list[tuple[Words, Words]] = []

    def __len__(self) -> int:
        return sum(len(keys) for keys, _ in self._runs)

    def add(self, keys: Words, addresses: Words) -> None:
        if not len(keys):
            return
        rows = [np.column_stack((keys, addresses))]
        while self._runs and len(self._runs[0][0]) <= max(1024, 2 * sum(map(len, rows))):
            rows.append(np.column_stack(self._runs.pop(0)))
        merged = merge(rows)
        self._runs.insert(0, (merged[:, 0].copy(), merged[:, 1].copy()))

    def lookup(self, keys: Words) -> Words:
        found = np.full(len(keys), -1)
        # Keys in order search several times faster, as each starts where the last ended.
        order = keys.argsort()
        keys = keys[order]
        for run_keys, addresses in reversed(self._runs):
            at = np.minimum(run_keys.searchsorted(keys), len(run_keys) - 1)
            match = run_keys[at] == keys
            found[order[match]] = addresses[at[match]]
        return found

    def rows(self) -> Words:
        return merge([np.column_stack(run) for run in self._runs])
