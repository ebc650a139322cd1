from random import Random

import numpy as np
import pytest

from engine.datapath.cache_slots import CacheSlots
from engine.datapath.lun import Lun
from engine.encoding.hash_tables import DISCARDED_SLOT, HashTable, SlotTable

BLOCK = 4096


def test_the_last_value_added_for_a_key_stays():
    random, table, model = np.random.default_rng(0), HashTable(), {}
    for count in (0, 1, 3, 4, 1000, 7, 5000):
        keys, values = random.integers(0, 3000, (2, count)) << 36
        assert table.lookup(keys).tolist() == [model.get(key, -1) for key in keys.tolist()]
        table.add(keys, values)
        model.update(zip(keys.tolist(), values.tolist(), strict=True))
        assert list(map(tuple, table.rows().tolist())) == sorted(model.items())
        assert table.values().tolist() == list(model.values())


@pytest.mark.parametrize("seed", range(5))
def test_the_table_and_its_cache_hold_what_a_dict_would(seed):
    random, table, model = Random(seed), SlotTable(), {}
    cache, slot = bytearray(1200 * BLOCK), DISCARDED_SLOT + 1
    slots = CacheSlots(np.frombuffer(cache, np.uint8).reshape(-1, BLOCK), np.zeros(1200, np.bool_))
    assert not table and table.get(0) == -1 and not len(table.rows())
    while slot < 1100:
        first = random.choice((0, 1 << 24, 1 << 37)) + random.randrange(300)
        kinds = (bytes(BLOCK), bytes(BLOCK - 1) + b"x", random.randbytes(BLOCK))
        blocks = random.choices(kinds, k=random.choice((0, 1, 1, 3, 70)))
        slots.put_blocks(Lun(1, active=table), first, b"".join(blocks), slot)
        model.update(enumerate(blocks, first))
        slot += len(blocks)
        near = range(first - 5, first + 80)
        assert table.lookup(np.array(near)).tolist() == [table.get(number) for number in near]
        assert [table.get(number) >= 0 for number in near] == [number in model for number in near]
    assert len(table) == len(model)
    held = [(number, cache[slot * BLOCK : (slot + 1) * BLOCK]) for number, slot in table.rows().tolist()]
    assert held == sorted(model.items())


@pytest.mark.parametrize("seed", range(5))
def test_discards_and_single_slots_override_each_other_in_their_order(seed):
    random, table, model, everything = Random(seed), SlotTable(), {}, range(400)
    table.assign(5, 5, DISCARDED_SLOT)
    assert not table and not table.has_discards
    for slot in range(2, 60):
        first, stop = sorted(random.sample(everything, 2))
        if random.random() < 0.3:
            table.discard(first, stop)
            slot = DISCARDED_SLOT
        else:
            slot = random.choice((slot, DISCARDED_SLOT))
            table.assign(first, stop := min(stop, first + 20), slot)
        model.update(dict.fromkeys(range(first, stop), slot))
        expected = [model.get(number, -1) for number in everything]
        assert list(map(table.get, everything)) == expected
        assert table and (table.has_discards or DISCARDED_SLOT not in expected)
