"""The few things that every part of one open pool shares."""

from engine.counters import Counters
from engine.faults import Faults
from engine.health import Health
from engine.keys.cipher import cipher_for
from engine.pace import Pace
from engine.runtime import Runtime
from engine.settings import Settings
from engine.watchdog import Watchdog


class Context:
    """Is given to every part of an open pool. A pool that is opened anew gets a new one."""

    def __init__(
        self,
        settings: Settings,
        runtime: Runtime,
        read_only: bool = False,
        master_key: bytes | None = None,
        retained: memoryview | None = None,
    ) -> None:
        """`retained` is memory that outlives the process, for `engine.datapath.retention`."""
        self.retained = retained
        self.settings = settings
        self.runtime = runtime
        self.cipher = cipher_for(master_key, runtime.random_bytes)
        self.health = Health(read_only, hides_names=master_key is not None)
        self.counters = counters = Counters()
        self.faults = Faults()
        self.watchdog = Watchdog(runtime)
        # Writes and flushes are timed apart, since a disk that is slow at those may still answer reads.
        self.write_watchdog = Watchdog(runtime)
        self.pace = Pace(lambda: counters.client_reads + counters.client_writes)
