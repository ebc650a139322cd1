from collections.abc import Callable

from engine.arrays import Bytes
from engine.context import Context
from engine.datapath.lun import Lun
from engine.datapath.order import Order
from engine.datapath.sequencer import Sequencer
from engine.datapath.space import Space
from engine.datapath.write_cache import WriteCache
from engine.encoding.frames import Frames

class SmallWrites:
    def __init__(
        self,
        context: Context,
        cache: WriteCache,
        order: Order,
        space: Space,
        sequencer: Sequencer,
        frames: Frames,
        takes_parts: Callable[[], bool],
    ) -> None: ...
    def try_write(self, lun: Lun, offset: int, data: Bytes, touch: bool) -> bool: ...
