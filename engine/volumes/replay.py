"""Does again, in order, the operations that the write log holds beyond the last checkpoint."""

import struct

from engine.datapath.lun import MAX_LUN_BYTES
from engine.datapath.operations import Code, Operation
from engine.datapath.write import Writer
from engine.errors import Corruption
from engine.volumes.apply import Applier

# Where each kind of operation has the LUN's new size.
_SIZE_AT = {Code.WRITE: 2, Code.ATTRIBUTES: 1, Code.CLEAR: 3, Code.SHARE: 6}


async def replay(operation: Operation, writer: Writer, applier: Applier) -> None:
    try:
        if (
            operation.code in _SIZE_AT
            and not 0 <= operation.numbers[_SIZE_AT[operation.code]] <= MAX_LUN_BYTES
        ):
            raise Corruption("a logged size is impossible")
        if operation.code in (Code.WRITE, Code.ATTRIBUTES):
            if operation.code == Code.ATTRIBUTES:
                struct.pack("<HII", *operation.numbers[2:5])
            await writer.replay_cached(applier.existing(operation.numbers[0]), operation)
        else:
            await writer.exclusive(lambda: operation, applier.apply)
    except (ValueError, IndexError, OverflowError, struct.error) as error:
        raise Corruption(f"a logged {operation.code.name.lower()} operation is malformed") from error
