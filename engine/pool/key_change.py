"""Changes the key slots of an open pool, in its labels and in its bucket if it has one."""

import errno

from engine.errors import EngineError, Refused
from engine.keys.slots import MOST_SLOTS, KeySlot
from engine.pool.parts import Pool


def key_slots(pool: Pool) -> tuple[KeySlot, ...]:
    if not (slots := pool.members.label.key_slots):
        raise Refused(errno.EINVAL, "the pool is not encrypted; 'lsfs send' moves LUNs into one that is")
    return slots


async def replace_key_slots(pool: Pool, old: tuple[KeySlot, ...], new: tuple[KeySlot, ...]) -> None:
    """Stores the `new` slots, unless another command has changed the `old` ones meanwhile."""
    label = pool.members.label
    if not 0 < len(new) <= MOST_SLOTS:
        raise Refused(errno.EINVAL, "the last key cannot be removed, since the pool would be lost")

    def change() -> None:
        if label.key_slots != old:
            raise Refused(errno.EAGAIN, "another command has changed the keys meanwhile; try again")
        label.key_slots = new

    if pool.bucket:
        # A bucket that is away now would leave this host and the others with different keys.
        await pool.bucket.publisher.sync()
    await pool.members.offload_change(change)
    if pool.bucket:
        try:
            await pool.bucket.publisher.sync()
        except EngineError as error:
            advice = "keep the old key and the new key until 'lsfs sync' has succeeded"
            raise Refused(
                errno.EIO, f"the change is on this host, but not in the bucket: {error}; {advice}"
            ) from error
