"""What the fuzz tests share: hostile values, and caps that turn a hang or a huge allocation into a failure."""

import contextlib
import resource
import signal
from pathlib import Path

import trio
import trio.testing
from hypothesis import strategies as st

_MEMORY_CAP_BYTES = 768 << 20
_PROCESSOR_CAP_SECONDS = 10
_VIRTUAL_CAP_SECONDS = 300

WORDS = st.one_of(
    st.integers(-2, 20),
    st.builds(lambda bit, step: (1 << bit) + step, st.integers(0, 62), st.integers(-1, 1)),
    st.builds(lambda tag, value: tag << 60 | value, st.integers(1, 7), st.integers(0, 20)),
    st.sampled_from([-(1 << 63), (1 << 63) - 1]),
    st.integers(-(1 << 63), (1 << 63) - 1),
)
POSITIONS = st.integers(0, 1 << 16)
EDITS = st.lists(st.tuples(POSITIONS, st.binary(min_size=1, max_size=4)), min_size=1, max_size=3)


def edited(data, edits):
    """The same length, with a few stretches replaced."""
    result = bytearray(data)
    for at, new in edits:
        at %= len(data)
        result[at : at + len(new)] = new
    return bytes(result[: len(data)])


class Hang(BaseException):
    pass


def _raise_hang(*_):
    raise Hang


@contextlib.contextmanager
def capped():
    mapped_bytes = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (mapped_bytes + _MEMORY_CAP_BYTES, limits[1]))
    handler = signal.signal(signal.SIGVTALRM, _raise_hang)
    signal.setitimer(signal.ITIMER_VIRTUAL, _PROCESSOR_CAP_SECONDS, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)
        resource.setrlimit(resource.RLIMIT_AS, limits)


def run_capped(function, *arguments):
    async def main():
        with trio.fail_after(_VIRTUAL_CAP_SECONDS):
            return await function(*arguments)

    with capped():
        return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
