from collections.abc import Callable

from lsfs.fuse.filesystem import FileSystem
from lsfs.fuse.kept_requests import KeptRequests
from lsfs.fuse.latency import Latency
from lsfs.fuse.reader_threads import ReaderThreads

class RequestLoop:
    request: memoryview
    started_ns: int
    reads: Latency
    writes: Latency
    fsyncs: Latency
    threads: ReaderThreads
    inbox_descriptor: int
    def __init__(
        self, descriptor: int, file_system: FileSystem, request: memoryview, kept: KeptRequests | None = None
    ) -> None: ...
    def use_pool(
        self, file_system: FileSystem, start_thread: Callable[..., None], on_activity: Callable[[], None]
    ) -> None: ...
    def submit(self, request: bytes) -> None: ...
    def end_invitation(self) -> None: ...
    def commit(self) -> None: ...
    def run(self, until_ns: int, may_poll: bool) -> int: ...
    def expect_another(self) -> None: ...
