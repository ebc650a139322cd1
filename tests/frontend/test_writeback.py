from pathlib import Path

import trio

from lsfs.fuse.writeback import Writeback
from lsfs.mounts import Mount


async def test_requests_that_overlap_each_get_their_own_answer(tmp_path):
    writeback = Writeback(Mount(tmp_path, "fuse.lsfs", tmp_path, Path("/"), tmp_path.stat().st_dev))
    sizes = {}

    async def ask(size):
        file = tmp_path / str(size)
        file.write_bytes(bytes(size))
        _, sizes[size] = await writeback.sync_under_lock(file.name.encode(), file.stat().st_ino)

    try:
        async with trio.open_nursery() as nursery:
            for size in range(8):
                nursery.start_soon(ask, size)
    finally:
        await writeback.close()
    assert sizes == {size: size for size in range(8)}
