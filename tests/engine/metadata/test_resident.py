from unittest import mock

import numpy as np

from engine.metadata.pages import PageKind
from engine.metadata.resident import Resident
from tests.engine import rig


async def test_reading_an_array_takes_no_read_of_a_region_for_each_page_and_sees_later_moves():
    machine, values = await rig.new_machine(slots=400), np.arange(40 * 512)
    metadata = rig.metadata_of(machine, machine.context(delays=False))
    array = Resident(metadata.store, PageKind.INDEX_LEVELS, computed=values)
    array.rewrite()
    await metadata.destager.destage()
    array.set(np.arange(1024, 1536), 7)
    await metadata.destager.checkpoint()
    store = rig.metadata_of(machine.after_kill()).store
    with mock.patch.object(store.table.regions, "read", wraps=store.table.regions.read) as read:
        assert Resident(store, PageKind.INDEX_LEVELS).values.tolist() == array.values.tolist()
    assert read.call_count == 2 and array.values[1024] == 7
