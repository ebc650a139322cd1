"""Stored bytes are input. Each test spoils one structure, mostly under a valid checksum, and uses the pool.

A request may fail with an EngineError, but never hang, allocate hugely or raise anything else. A check writes
nothing, and a repair mends what it says it did and costs no data that could be read before it.
"""

import contextlib
import dataclasses
import stat
from collections import Counter
from unittest import mock

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from engine.datapath import write_log
from engine.datapath.log_format import Code, encode_fields
from engine.encoding.checksum import checksum
from engine.errors import EngineError
from engine.mapping.entries import BLOCK
from engine.metadata import checkpoint
from engine.metadata.checkpoint import Checkpoint, Roots
from engine.metadata.pages import PageKind
from engine.pool.checking import check_pool
from engine.pool.recovery import Mode
from engine.pool.status import status
from engine.storage import stream
from engine.storage.features import Feature
from engine.storage.geometry import LABEL_BYTES, back_label_offset
from engine.storage.ledger.directory import FIRST_DESCRIPTOR_REGION
from engine.storage.ledger.ledger import LedgerRows
from tests.engine import replicating, rig
from tests.engine.fuzzing import EDITS, POSITIONS, WORDS, edited, run_capped
from tests.simulation.ledger_view import entries_of, lacking, located_pages

FILES = {b"a": rig.noise(3) + rig.compressible(70) + b"x" * 5000, b"b": rig.noise(5)}
KINDS_WITH_CELLS = [kind for kind in PageKind if kind not in (PageKind.INDEX, PageKind.SEGMENT_IDS)]
EXAMPLES = settings(max_examples=settings.default.max_examples // 6)


@pytest.fixture(scope="module")
def original():
    return built()


@pytest.fixture(scope="module")
def without_ledger():
    with lacking(Feature.LEDGER):
        return built()


@pytest.fixture(scope="module")
def with_filed_rows():
    return built(translation_entries=64)


@pytest.fixture(scope="module")
def with_notes():
    async def build(machine):
        async with machine.mount() as pool:
            await replicating.protect(pool, pool.namespace.resolve(b"a"), keep=(1,))
            await replicating.snapshot(pool)
        return machine

    return run_capped(build, built())


def built(**settings):
    async def build():
        machine = await rig.filled_machine(FILES, slots=80, **settings)
        async with machine.mount() as pool:
            await rig.put(pool, b"d", mode=stat.S_IFDIR | 0o755)
            await pool.snapshots.snapshot([pool.namespace.resolve(b"a")], b"s")
            await pool.writer.write(pool.namespace.resolve(b"a"), 600 * rig.BLOCK, rig.noise(1, 1))
        return machine

    return run_capped(build)


async def use(pool):
    """Returns the errors of the steps that failed."""
    resolve, root = pool.namespace.resolve, rig.root(pool)

    async def read(name):
        await pool.reader.read(resolve(name), 0, 80 * rig.BLOCK)
        pool.block_reader.block(resolve(name), 600)

    async def inspect():
        status(pool)
        for number in pool.catalog.children(root):
            pool.catalog.path(pool.catalog.get(number))
        await pool.inspector.next_hole(resolve(b"a"), 0)
        await pool.inspector.exclusive_bytes(resolve(b"a"))
        await anext(pool.inspector.diff(resolve(b"a@s"), resolve(b"a")), None)

    errors = []
    for step in (
        lambda: read(b"a"),
        lambda: read(b"b"),
        inspect,
        lambda: rig.put(pool, b"new", FILES[b"b"] + rig.compressible(66, 1)),
        lambda: pool.writer.write(resolve(b"a"), 100, rig.noise(2, 2)),
        lambda: pool.snapshots.snapshot([resolve(b"b")], b"t"),
        lambda: replicating.snapshot(pool),
        lambda: pool.namespace.rename(root, b"b", resolve(b"d"), b"c"),
        lambda: pool.scrubber.scrub(rig.no_progress),
        lambda: pool.namespace.unlink(root, b"a@s"),
        lambda: pool.ranges.truncate(resolve(b"a"), 5000),
        pool.upkeep.settle,
    ):
        try:
            await step()
        except EngineError as error:
            errors.append(error)
    return errors


async def readable(pool):
    """The start of each file that can be read."""
    found = {}
    for name in (*FILES, b"a@s"):
        with contextlib.suppress(EngineError):
            found[name] = bytes(await pool.reader.read(pool.namespace.resolve(name), 0, 80 * rig.BLOCK))
    return found


async def examine(machine, repair=False):
    """What can be read, and the problems that the checker finds. The latter are None if it cannot finish."""
    files, changes = {}, machine.disks[0].changes
    try:
        async with machine.mount(Mode.REPAIR, read_only=not repair, delays=False) as pool:
            files = {} if repair else await readable(pool)
            problems = (await check_pool(pool, repair, rig.no_progress)).problems
    except EngineError:
        problems = None
    assert repair or machine.disks[0].changes == changes
    return files, problems


async def trial(original, spoil):
    """Checks a spoiled pool, repairs one copy and uses another. Returns the first check's findings and the errors."""
    machine = rig.copy_of(original)
    await spoil(machine)
    files, problems = await examine(rig.copy_of(machine))
    repaired = rig.copy_of(machine)
    if (handled := (await examine(repaired, repair=True))[1]) is not None:
        files_after, left = await examine(repaired)
        assert left is not None
        assert left.keys() <= {name for name, problem in handled.items() if not problem.repaired}
        assert [name for name in files if files_after.get(name) != files[name]] == []
    try:
        async with machine.mount(delays=False) as pool:
            errors = await use(pool)
    except EngineError as error:
        errors = [error]
    return files, problems, handled, errors


def require_survival(original, spoil):
    run_capped(trial, original, spoil)


def test_with_nothing_spoiled_every_step_succeeds(original):
    files, problems, handled, errors = run_capped(trial, original, mock.AsyncMock())
    assert (problems, handled, errors) == ({}, {}, [])
    assert (files[b"a@s"], files[b"b"]) == (FILES[b"a"], FILES[b"b"])


def test_a_spoiled_count_is_found_and_repaired(original):
    async def spoil(machine):
        async with machine.mount(Mode.REPAIR, delays=False) as pool:
            pool.blocks.counts.decrement(np.array([rig.address_of(pool, pool.namespace.resolve(b"b"), 4)]))

    _, problems, handled, _ = run_capped(trial, original, spoil)
    assert problems.keys() == handled.keys() == {"blocks with too low a reference count"}
    assert all(problem.repaired for problem in handled.values())


@EXAMPLES
@given(st.lists(st.tuples(st.integers(0, 140), st.binary(min_size=1, max_size=2)), min_size=1, max_size=2))
def test_a_spoiled_label(original, edits):
    async def spoil(machine):
        disk = machine.disks[0]
        for offset in (0, back_label_offset(disk.size_bytes())):
            label = disk.read(offset, LABEL_BYTES)
            body = edited(label[16:], edits)
            rig.overwrite(disk, offset, label[:8] + checksum(body).to_bytes(8, "little") + body)

    require_survival(original, spoil)


async def checkpoint_through(machine, encode, boot):
    async with machine.mount_and_abandon(Mode.REPAIR, delays=False) as pool:
        await pool.writer.write(pool.namespace.resolve(b"b"), 0, rig.compressible(70, 2))
        await pool.flusher.drain()
        with mock.patch.object(Checkpoint, "encode", encode), mock.patch.object(checkpoint, "_is_possible"):
            await (pool.metadata.destager.destage if boot else pool.log.checkpoint)()


@EXAMPLES
@given(EDITS, st.booleans())
def test_spoiled_bytes_in_a_checkpoint_or_boot_side(original, edits, boot):
    encode = Checkpoint.encode
    require_survival(original, lambda m: checkpoint_through(m, lambda c: edited(encode(c), edits), boot))


@EXAMPLES
@given(st.sampled_from([field.name for field in dataclasses.fields(Roots)]), WORDS, st.booleans())
@example("sequence", 1 << 62, False)
@example("cut", (1 << 63) - 1, True)
@example("index_serial", 1 << 40, False)
@example("index_generation", (1 << 63) - 1, False)
@example("inode_high", 1 << 22, False)
@example("inode_free", (1 << 63) - 1, False)
def test_a_spoiled_root(original, name, value, boot):
    encode = Checkpoint.encode

    def spoiled(record):
        return encode(dataclasses.replace(record, roots=dataclasses.replace(record.roots, **{name: value})))

    require_survival(original, lambda machine: checkpoint_through(machine, spoiled, boot))


@EXAMPLES
@given(st.sampled_from(["deltas", "moves", "descriptors", "regions"]), POSITIONS, WORDS, st.booleans())
@example("moves", 1, -(1 << 63), False)
@example("regions", 0, 1 << 60, True)
def test_a_spoiled_row_in_a_checkpoint_or_boot_side(without_ledger, name, at, value, boot):
    encode = Checkpoint.encode

    def spoiled(record):
        table = getattr(record, name).copy()
        if table.size:
            table.flat[at % table.size] = value
        return encode(dataclasses.replace(record, **{name: table}))

    require_survival(without_ledger, lambda machine: checkpoint_through(machine, spoiled, boot))


@settings(max_examples=2 * EXAMPLES.max_examples)
@given(st.sampled_from(LedgerRows._fields), POSITIONS, WORDS, st.booleans())
def test_a_spoiled_row_of_the_ledger(original, name, at, value, boot):
    encode = Checkpoint.encode

    def spoiled(record):
        table = getattr(record.ledger, name)
        table = table.copy() if table.size else np.full((1, table.shape[1]), 9)
        table.flat[at % table.size] = value
        return encode(dataclasses.replace(record, ledger=record.ledger._replace(**{name: table})))

    require_survival(original, lambda machine: checkpoint_through(machine, spoiled, boot))


@EXAMPLES
@given(POSITIONS, POSITIONS, WORDS)
def test_a_spoiled_word_in_a_region_of_the_ledger(with_filed_rows, which, at, value):
    async def spoil(machine):
        async with machine.mount_and_abandon(Mode.REPAIR, delays=False) as pool:
            regions = pool.metadata.checkpoints.regions
            numbers = sorted(
                region for region in entries_of(pool.metadata) if region >= FIRST_DESCRIPTOR_REGION
            )
            content = regions.read(region := numbers[which % len(numbers)]).copy()
            content.flat[at % (content.ravel().nonzero()[0].max() + 4)] = value
            await regions.replace({region: content})
            await pool.metadata.destager.checkpoint()

    require_survival(with_filed_rows, spoil)


OPERATIONS = [
    (Code.WRITE, (2, 1, 8192, 0), (rig.noise(1, 3),)),
    (Code.WRITE_BYTES, (2, 4000, 1 << 20, 0), (b"x" * 5000,)),
    (Code.DISCARD, (2, 100, 5 << 20, 6 << 20, 0), ()),
    (Code.ATTRIBUTES, (3, 20480, stat.S_IFREG, 0, 0, 0, 0, 0), ()),
    (Code.CREATE, (1, stat.S_IFLNK, 0, 0, 0), (b"link", b"target")),
    (Code.UNLINK, (3, 0), ()),
    (Code.DESTROY, (3,), ()),
    (Code.RENAME, (3, 4, 0, 0, 0), (b"name",)),
    (Code.RENAME, (3, 1, 2, 1, 0), (b"a",)),
    (Code.CLEAR, (2, 1, 600, 9000, 0, 0), (rig.noise(1, 4),)),
    (Code.SHARE, (2, 0, 3, 512, 1, 1, 1 << 22, 0), ()),
    (Code.CLONE, (0, 2, 1, 0, 0o444), (b"copy", b"i" * 16)),
]
STRINGS = st.binary(max_size=20) | st.sampled_from([300, 4096, 5000, 12288]).map(lambda n: b"y" * n)


@st.composite
def spoiled_operations(draw):
    code, *parts = draw(st.sampled_from(OPERATIONS))
    numbers, strings = map(list, parts)
    part, values = draw(st.sampled_from([(numbers, WORDS), (numbers, WORDS), (strings, STRINGS)]))
    at = draw(st.integers(0, len(part)))
    part[at : at + 1] = draw(st.lists(values, min_size=draw(st.sampled_from([0, 1, 1, 1])), max_size=1))
    return code, numbers, strings


@EXAMPLES
@given(spoiled_operations())
@example((Code.CREATE, (1, 1 << 36, 0, 0, 0), (b"name", b"")))
@example((Code.CLONE, (0, 2, 1, 0, -1), (b"name", b"")))
def test_a_spoiled_operation_in_the_write_log(original, operation):
    async def spoil(machine):
        async with machine.mount_and_abandon(Mode.REPAIR, delays=False) as pool:
            with mock.patch.object(
                write_log, "encode_operation", lambda sequence, _: encode_fields(sequence, *operation)
            ):
                pool.log.add(None)
            await pool.log.commit()

    require_survival(original, spoil)


@EXAMPLES
@given(POSITIONS, EDITS)
def test_spoiled_bytes_in_a_page(original, which, edits):
    async def spoil(machine):
        async with machine.mount_and_abandon(Mode.REPAIR, delays=False) as pool:
            store = pool.metadata.store
            pages = located_pages(pool.metadata).tolist()
            page = pages[which % len(pages)]
            store.stored.write(page, edited(store.stored.read(page), edits))
            await pool.metadata.destager.checkpoint()

    require_survival(original, spoil)


@settings(max_examples=3 * EXAMPLES.max_examples)
@given(st.sampled_from([*KINDS_WITH_CELLS, *[PageKind.INODES, PageKind.TREE] * 3]), POSITIONS, WORDS)
@example(PageKind.BLOCK_SUMMARIES, 0, 1 << 30)
@example(PageKind.TREE, 0, BLOCK | 1 << 39)
@example(PageKind.NOTES, 4, -1)
def test_a_spoiled_cell(original, without_ledger, with_notes, kind, which, value):
    async def spoil(machine):
        async with machine.mount_and_abandon(Mode.REPAIR, delays=False) as pool:
            store = pool.metadata.store
            pages = [page for page in located_pages(pool.metadata).tolist() if page >> 40 == kind]
            used = np.concatenate([page << 9 | store.page(page).nonzero()[0] for page in pages])
            store.set(np.array([used[which % len(used)] + which // len(used) % 4 // 3]), value)
            await pool.metadata.destager.checkpoint()

    pools = {PageKind.DESCRIPTORS: without_ledger, PageKind.NOTES: with_notes}
    require_survival(pools.get(kind, original), spoil)


@EXAMPLES
@given(st.lists(WORDS, max_size=4), EDITS | st.just([]))
def test_a_spoiled_segment_summary(original, ids, edits):
    encode = stream.encode_table

    def spoiled(table):
        table[: len(ids), 0] = ids[: len(table)]
        return edited(encode(table), edits)

    async def spoil(machine):
        async with machine.mount(Mode.REPAIR, delays=False) as pool:
            with mock.patch.object(stream, "encode_table", spoiled):
                await pool.writer.write(pool.namespace.resolve(b"b"), 0, rig.noise(6, 5))
                await pool.log.checkpoint()
                await pool.metadata.destager.destage()

    require_survival(original, spoil)


def test_damage_beyond_repair_never_reads_as_other_bytes(original):
    right, read = run_capped(examine, rig.copy_of(original))[0], Counter()

    @EXAMPLES
    @given(st.lists(st.tuples(POSITIONS, st.integers(1, 100)), min_size=1, max_size=6))
    def damage_and_read(stretches):
        async def spoil(machine):
            used_sectors = rig.GEOMETRY.slot_offset(40) // rig.BLOCK
            for first, count in stretches:
                machine.disks[0].damage(first % used_sectors * rig.BLOCK, count * rig.BLOCK)

        files = run_capped(trial, original, spoil)[0]
        assert [name for name in files if files[name] != right[name]] == []
        read.update(name in files for name in right)

    damage_and_read()
    assert read[True] > read[False] > 0
