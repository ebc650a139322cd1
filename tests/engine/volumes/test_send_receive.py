import io
import stat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.encoding.blocks import compress
from engine.errors import Refused
from engine.volumes.inode import NO_IDENTITY
from engine.volumes.stream_format import BEGIN, RANGE, Frame, FrameWriter
from tests.engine import rig
from tests.engine.fuzzing import EDITS, WORDS, edited, run_capped
from tests.engine.rig import BLOCK
from tests.simulation.machine import check

DATA = rig.noise(20) + bytes(600 * BLOCK) + rig.compressible(300) + b"ab" * 5000 + b"tail"


async def collected(produce):
    pieces = []

    async def write(data):
        pieces.append(data)

    await produce(write)
    return b"".join(pieces)


async def send(pool, lun, name, base=None):
    (snapshot,) = await pool.snapshots.snapshot([lun], name)
    return snapshot, await collected(lambda write: pool.sender.send(snapshot, base, write))


async def receive(pool, stream):
    source = io.BytesIO(stream)

    async def read(count):
        return source.read(min(count, 5000))

    return await pool.receiver.receive(rig.root(pool), read, (0, 0))


async def made_of(frames):
    async def produce(write):
        writer = FrameWriter(write)
        for frame in [*frames, (Frame.END,)]:
            await writer.put(*frame)

    return await collected(produce)


def begin(name=b"x@s", size=8 * BLOCK, mode=0o444):
    return Frame.BEGIN, BEGIN.pack(b"i" * 16, NO_IDENTITY, size, 0, mode, len(name), 0) + name


async def assert_nothing_left(pool):
    await pool.upkeep.settle()
    roots = pool.metadata.store.roots
    assert not list(pool.catalog.children(rig.root(pool)))
    assert (roots.lun_count, roots.snapshot_count, pool.blocks.counts.allocated) == (0, 0, 0)


async def mounted():
    return (await rig.new_machine()).mount(delays=False)


async def test_a_full_stream_is_compressed_and_keeps_content_holes_and_identity():
    async with await mounted() as source, await mounted() as target:
        snapshot, stream = await send(source, await rig.put(source, b"a", DATA), b"1")
        copy = await receive(target, stream)
        assert len(stream) < 24 * BLOCK
        assert await rig.get(target, b"a@1") == DATA
        for field in ("identity", "mtime_ns", "mode", "is_snapshot"):
            assert getattr(copy, field) == getattr(snapshot, field)
        assert copy.map.mapped_blocks == snapshot.map.mapped_blocks == 323
        with pytest.raises(Refused, match="exists"):
            await receive(target, stream)


async def test_a_repeated_block_is_sent_once():
    data = rig.noise(1, 1) * 40 + rig.noise(10) * 60 + rig.noise(1, 1)
    async with await mounted() as source, await mounted() as target:
        _, stream = await send(source, await rig.put(source, b"a", data), b"1")
        await receive(target, stream)
        assert len(stream) < 13 * BLOCK
        assert await rig.get(target, b"a@1") == data


async def test_incremental_streams_follow_writes_discards_growing_and_shrinking():
    async with await mounted() as source, await mounted() as target:
        lun = await rig.put(source, b"a", DATA)
        base, stream = await send(source, lun, b"base")
        await receive(target, stream)
        changes = (
            lambda: source.writer.write(lun, 5 * BLOCK + 7, b"changed"),
            lambda: source.ranges.discard(lun, 100, 3 * BLOCK),
            lambda: source.ranges.truncate(lun, len(DATA) + 700 * BLOCK),
            lambda: source.ranges.truncate(lun, 10 * BLOCK + 1),
            lambda: source.writer.write(lun, 30 * BLOCK + 9, b"grown"),
            lambda: source.ranges.truncate(lun, 0),
        )
        for step, change in enumerate(changes):
            await change()
            base, stream = await send(source, lun, b"%d" % step, base)
            await receive(target, stream)
            assert len(stream) < 3 * BLOCK
            assert await rig.get(target, base.name) == await rig.get(source, b"a")
        assert await rig.get(target, b"a@base") == DATA
        await target.upkeep.settle()
        assert await check(target) == {}


async def test_a_base_is_known_by_its_identity_and_not_by_its_name():
    async with await mounted() as source, await mounted() as target:
        lun = await rig.put(source, b"a", rig.noise(2))
        base, full = await send(source, lun, b"1")
        _, incremental = await send(source, lun, b"2", base)
        with pytest.raises(Refused, match="a@1, is not in the directory"):
            await receive(target, incremental)
        await receive(target, full)
        await target.namespace.rename(rig.root(target), b"a@1", rig.root(target), b"renamed")
        await target.snapshots.clone(await rig.put(target, b"a"), rig.root(target), b"a@1", b"o" * 16)
        await receive(target, incremental)
        assert await rig.get(target, b"a@2") == rig.noise(2)
        for name in (b"a@2", b"renamed"):
            await target.namespace.unlink(rig.root(target), name)
        with pytest.raises(Refused, match="another snapshot with the same name"):
            await receive(target, incremental)


@pytest.mark.parametrize("name", [b"../x", b"/x", b"d/x", b"..", b".", b"", b"x\0y"])
async def test_no_name_leaves_the_directory(name):
    async with await mounted() as pool:
        with pytest.raises(Refused, match="damaged"):
            await receive(pool, await made_of([begin(name)]))
        await assert_nothing_left(pool)


async def test_a_stream_cannot_make_a_set_user_id_file_or_a_device():
    async with await mounted() as pool:
        copy = await receive(pool, await made_of([begin(mode=stat.S_IFBLK | 0o6777)]))
        assert copy.mode == stat.S_IFREG | 0o555


async def test_the_message_tells_a_cut_from_damage_and_nothing_is_left_behind():
    async with await mounted() as source, await mounted() as target:
        _, stream = await send(source, await rig.put(source, b"a", rig.noise(2) * 2), b"1")
        for at in [*range(1, 150, 3), 5000, *range(len(stream) - 80, len(stream), 3)]:
            with pytest.raises(Refused, match=f"cut short after {at:,} bytes"):
                await receive(target, stream[:at])
            with pytest.raises(Refused, match="damaged"):
                await receive(target, edited(stream, [(at, bytes([stream[at] ^ 16]))]))
        with pytest.raises(Refused, match="empty"):
            await receive(target, b"")
        await assert_nothing_left(target)


FRAMES = [
    begin(),
    (Frame.DATA, RANGE.pack(0, 1, 0) + rig.noise(1)),
    (Frame.DATA, RANGE.pack(1, 2, 1) + compress(rig.compressible(2))),
    (Frame.ZERO, RANGE.pack(3, 2, 0)),
    (Frame.COPY, RANGE.pack(5, 3, 0)),
]


async def test_the_frames_that_the_fuzzing_starts_from_are_received():
    async with await mounted() as pool:
        await receive(pool, await made_of(FRAMES))
        data = rig.noise(1) + rig.compressible(2)
        assert await rig.get(pool, b"x@s") == data + bytes(2 * BLOCK) + data


@st.composite
def spoiled_frames(draw):
    frames = list(FRAMES)
    at = draw(st.integers(0, len(frames) - 1))
    kind, payload = frames[at]
    word = st.tuples(st.sampled_from([0, 8, 16] if at else [32, 40, 48]), WORDS).map(
        lambda edit: edited(payload, [(edit[0], edit[1].to_bytes(8, "little", signed=True))])
    )
    cut = st.integers(0, 60).map(lambda length: payload[:length])
    payloads = word | cut | EDITS.map(lambda edits: edited(payload, edits))
    frames[at] = draw(st.tuples(st.just(kind), payloads) | st.tuples(st.integers(0, 6), st.just(payload)))
    return frames


@settings(max_examples=settings.default.max_examples // 2)
@given(spoiled_frames())
def test_a_spoiled_stream_with_valid_checksums_is_refused_or_gives_a_sound_snapshot(frames):
    async def trial():
        async with await mounted() as pool:
            try:
                await receive(pool, await made_of(frames))
            except Refused:
                await assert_nothing_left(pool)
            # A check needs the background work to be at rest.
            await pool.upkeep.settle()
            return await check(pool)

    assert run_capped(trial) == {}
