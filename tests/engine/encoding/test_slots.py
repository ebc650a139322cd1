from random import Random

import pytest

from engine.encoding.slots import SlotTable

BLOCK = 4096


@pytest.mark.parametrize("seed", range(5))
def test_the_table_and_its_cache_hold_what_a_dict_would(seed):
    random, table, model = Random(seed), SlotTable(), {}
    cache, slot = bytearray(1200 * BLOCK), 1
    assert not table and table.get(0) == -1 and not len(table.rows())
    while slot < 1100:
        first = random.choice((0, 1 << 24, 1 << 37)) + random.randrange(300)
        kinds = (bytes(BLOCK), bytes(BLOCK - 1) + b"x", random.randbytes(BLOCK))
        blocks = random.choices(kinds, k=random.choice((0, 1, 1, 3, 70)))
        table.put(first, b"".join(blocks), cache, slot)
        model.update(enumerate(blocks, first))
        slot += len(blocks)
        near = range(first - 5, first + 80)
        assert table.get_range(near.start, len(near)).tolist() == [table.get(number) for number in near]
        assert [table.get(number) >= 0 for number in near] == [number in model for number in near]
    assert len(table) == len(model)
    held = [(number, cache[slot * BLOCK : (slot + 1) * BLOCK]) for number, slot in table.rows().tolist()]
    assert held == sorted(model.items())
