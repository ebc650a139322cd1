"""A pool's disks and the settings that it is mounted with, so tiny that every background task soon fires."""

import contextlib
from dataclasses import dataclass, replace
from random import Random

from engine.arrays import BLOCK_BYTES
from engine.context import Context
from engine.datapath.retention import OTHER_OPERATION_BYTES
from engine.pool.checking import new_checker
from engine.pool.lifecycle import format_pool, open_pool
from engine.pool.recovery import Mode
from engine.settings import Settings
from engine.storage.geometry import LABEL_BYTES, Geometry
from tests.simulation.disk import Disk
from tests.simulation.nonces import KEY_SLOTS, MASTER_KEY
from tests.simulation.scheduling import SeededRuntime

KIB = 1024
# Members and parity.
LAYOUTS = ((1, 0), (1, 0), (1, 0), (1, 0), (2, 0), (2, 1), (3, 1), (3, 1), (4, 2), (5, 2))


def tiny_geometry(random):
    return Geometry(
        slot_bytes=random.choice((64, 64, 128)) * KIB,
        boot_bytes=64 * KIB,
        journal_bytes=random.choice((256, 256, 512)) * KIB,
        write_log_bytes=random.choice((64, 128, 256)) * KIB,
        region_entries=256,
        spare_slots=random.choice((8, 12)),
    )


def tiny_settings(random):
    return Settings(
        batch_blocks=random.choice((8, 8, 16, 16, 32, 32, 64, 200)),
        cached_pages=random.choice((8, 24, 64, 64)),
        translation_entries=random.choice((64, 128, 512)),
        delta_bytes=random.choice((32, 64, 256)) * KIB,
        index_tuples=random.choice((16, 32, 64)),
        filter_bytes=random.choice((16, 256)) * KIB,
        unwritten_bytes=random.choice((128, 1024)) * KIB,
        offload_blocks=random.choice((2, 8)),
    )


def shared_memory(settings, spare_bytes):
    """Returns memory for a standby, with so much room beside that for the longest operation."""
    return bytearray(min(256, settings.batch_blocks) * BLOCK_BYTES + OTHER_OPERATION_BYTES + spare_bytes)


@dataclass
class Machine:
    random: Random
    settings: Settings
    disks: list[Disk]
    master_key: bytes | None = None
    # The memory that a standby would find, if the machine has one.
    shared: bytearray | None = None

    @classmethod
    async def formatted(
        cls,
        random,
        layout=(1, 0),
        slots=200,
        geometry=None,
        codec=None,
        encrypts=False,
        fast=(0, 0),
        **settings,
    ):
        """`fast` is the number of fast members, and of their slots."""
        geometry = geometry or tiny_geometry(random)
        members, parity = layout
        size_bytes = geometry.slot_offset(slots) + LABEL_BYTES
        disks = [Disk(f"disk{number}", size_bytes) for number in range(members)]
        fast_disks = [Disk(f"fast{number}", geometry.member_bytes(fast[1])) for number in range(fast[0])]
        machine = cls(
            random,
            replace(tiny_settings(random), **settings),
            disks + fast_disks,
            MASTER_KEY if encrypts else None,
        )
        context = machine.context()
        codec = random.randrange(3) if codec is None else codec
        await format_pool(
            context, disks, geometry, parity, codec, (0, 0), KEY_SLOTS if encrypts else (), fast_disks
        )
        return machine

    def context(self, read_only=False, delays=True):
        retained = None if self.shared is None else memoryview(self.shared)
        return Context(
            self.settings, SeededRuntime(self.random, delays), read_only, self.master_key, retained
        )

    def add_standby(self, spare_bytes):
        self.shared = shared_memory(self.settings, spare_bytes)

    def mount(self, mode=Mode.NORMAL, read_only=False, delays=True):
        return open_pool(self.context(read_only, delays), self.disks, mode)

    @contextlib.asynccontextmanager
    async def mount_and_abandon(self, mode=Mode.NORMAL, read_only=False, delays=True):
        """Like a process that dies at the end of the block: closing writes nothing."""
        async with self.mount(mode, read_only, delays) as pool:
            try:
                yield pool
            finally:
                pool.context.health.reason = "the process has died"
                pool.log.reached = lambda sequence, durable=True: True

    def _with(self, disks):
        return Machine(Random(self.random.getrandbits(64)), self.settings, disks, self.master_key)

    def after_power_cut(self):
        return self._with([disk.after_power_cut(self.random) for disk in self.disks])

    def after_kill(self):
        return self._with([disk.after_kill() for disk in self.disks])

    def after_takeover(self):
        """Like `after_kill`, but the shared memory survives, if there is any."""
        return replace(self.after_kill(), shared=self.shared and self.shared.copy())

    def plug_in(self, size_bytes=None):
        """Adds a blank disk, by default as large as the others."""
        size_bytes = size_bytes or max(disk.size_bytes() for disk in self.disks)
        disk = Disk(f"disk{self.random.getrandbits(32):x}", size_bytes)
        disk.before_change, disk.is_guarded = self.disks[0].before_change, self.disks[0].is_guarded
        self.disks.append(disk)
        return disk

    @contextlib.contextmanager
    def serving(self):
        """Within it, a device call on the request thread fails the test, unless it is part of a brief commit."""
        for disk in self.disks:
            disk.is_guarded = True
        try:
            yield
        finally:
            for disk in self.disks:
                disk.is_guarded = False

    def watch(self, before_change):
        for disk in self.disks:
            disk.before_change = before_change


async def check(pool, repair=False):
    """The checker's problems, as descriptions and counts."""
    report = await new_checker(pool, repair).check(lambda done, total: None)
    return {problem.description: problem.count for problem in report.problems.values()}
