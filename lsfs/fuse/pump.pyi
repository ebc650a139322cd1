from lsfs.fuse.courier import Courier
from lsfs.fuse.filesystem import FileSystem
from lsfs.fuse.latency import Latency

class Pump:
    request: memoryview
    started_ns: int
    reads: Latency
    writes: Latency
    fsyncs: Latency
    courier: Courier
    def __init__(self, descriptor: int, file_system: FileSystem, request: memoryview) -> None: ...
    def run(self, until_ns: int, may_poll: bool) -> int: ...
    def expect_another(self) -> None: ...
