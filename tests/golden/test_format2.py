"""The golden pools of format 2."""

import pytest

import lsfs
from engine.replication.records import Branch, LunNote
from tests.golden import reader
from tests.golden.author import LEAF
from tests.golden.generate import build
from tests.golden.images import read_independently, unpack, write_members
from tests.golden.manifest import BLOCK, FORMAT2_POOLS, manifest_of, members_of
from tests.golden.protected_pool import ARRIVED_BLOCKS, late_content
from tests.golden.reader.notes import describe_note
from tests.golden.through_api import command, content_of, problems_of
from tests.simulation.scheduling import run_seeded

COPIED = [name for name in FORMAT2_POOLS if name.startswith("copies")]


def members_in(directory):
    return [path.read_bytes() for path in sorted(directory.glob("member*"))]


def without_slots(members, pages, slots):
    members = [bytearray(member) for member in members]
    for member in members:
        for slot in slots:
            member[pages.slot_offset(slot) : pages.slot_offset(slot + 1)] = b"\xa5" * pages.slot_bytes
    return [bytes(member) for member in members]


@pytest.mark.parametrize("name", FORMAT2_POOLS)
def test_a_golden_pool_has_its_content_and_is_sound(name, tmp_path):
    unpack(name, tmp_path)
    with lsfs.open_pool(tmp_path, read_only=True, memory="64M") as pool:
        status = pool.status()
        assert content_of(pool) == manifest_of(name)
    assert (status["format_version"], status["features"]) == (2, FORMAT2_POOLS[name])
    assert status["segments_without_copy"] == 0
    assert problems_of(tmp_path) == []
    scrub = command(tmp_path, "scrub")
    assert (scrub["clean"], scrub["healed_sectors"]) == (True, 0)


@pytest.mark.parametrize("name", FORMAT2_POOLS)
def test_the_format_page_is_enough_to_read_every_file(name):
    pages = reader.Pages(members_of(name))
    assert read_independently(pages) == manifest_of(name)
    assert not pages.damaged_slots
    assert bool(pages.copy_of) == (not pages.unprotected()) == ("metadata_copies" in FORMAT2_POOLS[name])
    with pytest.raises(reader.Unknown):
        reader.Pages(members_of(name), newest_format=1)


def test_the_format_page_is_enough_to_replay_every_kind_of_operation():
    assert reader.Replayed(reader.Pages(members_of("copies-crashed"))).codes == set(range(1, 10))
    assert reader.Replayed(reader.Pages(members_of("ranges-crashed"))).codes == {10, 11}


def test_the_format_page_is_enough_to_read_members_and_extensions():
    parity, deferred = reader.Pages(members_of("parity1")), reader.Pages(members_of("deferred"))
    assert parity.paths == ["disk0", "disk1", "disk2"]
    # The simulator's clock starts at this second.
    assert parity.extensions[1][0] // 10**9 == 1_700_000_000
    assert parity.extensions[2] == [0, 0, 0]
    assert deferred.extensions[2][0] > 0


@pytest.mark.parametrize("name", COPIED)
def test_the_second_copies_are_enough_for_the_engine_and_for_the_reader(name, tmp_path):
    intact = reader.Pages(members_of(name))
    lost = set(intact.copy_of)
    if len(intact.paths) > 1:
        # With several members, the table's other copies are on those.
        lost -= {slot for slot, _, _ in intact.regions.values()}
    members = without_slots(members_of(name), intact, lost)
    pages = reader.Pages(members)
    assert read_independently(pages) == manifest_of(name)
    assert pages.damaged_slots and pages.unprotected() == lost
    write_members(members, tmp_path)
    with lsfs.open_pool(tmp_path, read_only=True, memory="64M") as pool:
        assert content_of(pool) == manifest_of(name)
    with pytest.raises(reader.Damaged):
        read_independently(reader.Pages(without_slots(members, intact, intact.copy_of.values())))


def test_the_pools_with_a_fast_tier_have_their_logs_and_metadata_there():
    pages = reader.Pages(members_of("fast-crashed"))
    assert max(pages.shapes) < 0 and max(pages.copy_of) < 0
    assert list(pages.operations()) and b"lsfswlog" not in members_of("fast-crashed")[0]
    assert all(slot < 0 for slot, _, _ in reader.Pages(members_of("fast-parity1")).regions.values())


def test_the_optimized_pool_has_settled_segments_and_duplicates_that_are_still_found(tmp_path):
    pages = reader.Pages(members_of("optimized"))
    assert any(usage >> 31 & 1 for usage in pages.cells(reader.DESCRIPTORS, 0, 2 * pages.roots[11])[1::2])
    assert any(len(dict(rows)) < len(rows) for _, rows in reader.index_chunks(pages))
    unpack("optimized", tmp_path)
    with lsfs.open_pool(tmp_path, memory="64M") as pool:
        before = pool.status()["unique_bytes"]
        pool.optimize()
        status = pool.status()
        assert (before - status["unique_bytes"], status["counters"]["index_rebuilds"]) == (330 * BLOCK, 0)
        assert content_of(pool) == manifest_of("optimized")


def test_the_paged_pool_has_every_upper_array_and_a_summary_that_was_raised_blindly(tmp_path):
    pages = reader.Pages(members_of("paged-crashed"))
    assert reader.upper_arrays(pages) == {18, 19, 20, 21} and max(pages.resident(11)) >= 2048
    assert not reader.upper_arrays(reader.Pages(members_of("optimized")))
    unpack("paged-crashed", tmp_path)
    status = command(tmp_path, "gc")
    assert status["release_pending"] == status["counters"]["index_rebuilds"] == 0
    assert max(reader.Pages(members_in(tmp_path)).resident(11)) <= 512


def test_the_pools_with_a_ledger_have_filed_regions_of_each_table_and_debits():
    upgraded, crashed = (reader.Pages(members_of(name)) for name in ("ledger-upgraded", "ledger-crashed"))
    assert {region.bit_length() for region in upgraded.ledger.filed} == {39, 40, 41}
    assert (
        crashed.ledger.filed and crashed.records_after_boot and any(map(any, crashed.ledger.debits.values()))
    )
    for pages in (upgraded, crashed):
        kinds = [row[0] >> 60 for row in pages.ledger.descriptors.values()]
        assert all(pages.ledger.tallies.get(kind, [0])[0] == kinds.count(kind) for kind in range(1, 8))


def test_the_format_page_is_enough_to_read_policies_lineages_and_drafts():
    replayed = reader.Replayed(reader.Pages(members_of("protected")))
    notes = {path: describe_note(node.note) for path, node in replayed.regular_files() if node.note}
    own, scheduled, promoted, replica = (
        next(note for path, note in notes.items() if path.partition("@")[:2] == name)
        for name in (("own.img", ""), ("own.img", "@"), ("db.img", ""), ("db.img", "@"))
    )
    assert 12 in replayed.codes
    assert [own[key] for key in ("interval", "newest", "hourly", "daily", "weekly")] == [60, 2, 24, 7, 4]
    assert (scheduled["kind"], scheduled["branch"], scheduled["sequence"]) == ("scheduled", own["branch"], 1)
    assert (replica["kind"], replica["term"], replica["lineage"]) == ("replica", 0, promoted["lineage"])
    assert (promoted["term"], promoted["interval"]) == (1, 0)
    (draft,) = replayed.drafts()
    assert (describe_note(draft.note)["directory"], draft.size) == (1, len(late_content()))
    assert (
        b"".join(draft.blocks[at] for at in sorted(draft.blocks)) == late_content()[: ARRIVED_BLOCKS * BLOCK]
    )


@pytest.mark.parametrize(("name", "generation"), [("protected", 0), ("protected-generations", 1)])
def test_the_note_of_a_snapshot_has_the_generation_of_its_directory_or_none(name, generation):
    replayed = reader.Replayed(reader.Pages(members_of(name)))
    notes = [describe_note(node.note) for path, node in replayed.regular_files() if "@" in path and node.note]
    assert {note["generation"] for note in notes} == {generation}


def test_the_format_page_is_enough_to_read_what_a_lun_has_sent():
    note = LunNote(Branch(b"l" * 16, 1, b"b" * 8), sending=2, highest_sent=3, is_contested=True)
    described = describe_note(note.encode())
    assert [described[key] for key in ("has_hooks", "is_contested", "sending", "highest_sent")] == [
        False,
        True,
        2,
        3,
    ]


def test_the_protected_pool_still_has_its_policy_and_its_draft(tmp_path):
    unpack("protected", tmp_path)
    lsfs.open_pool(tmp_path, memory="64M").close()
    status = command(tmp_path, "status")
    (lun,) = status["protected"]
    assert (lun["path"], lun["every_seconds"], lun["keep"]) == ("own.img", 60, "2,24h,7d,4w")
    assert lun["last_snapshot"] in manifest_of("protected") and status["partial_replicas"] == 1


def test_the_deferred_pool_has_patches_and_carried_deltas_and_moves():
    pages = reader.Pages(members_of("deferred"))
    files = reader.Files(pages)
    for path in (b"vms/disk.img", b"vms/disk.img@deferred"):
        inode = files.lookup(path)
        assert files.blocks(inode) != files.blocks(inode._replace(patch=0))
    # A pool that was closed cleanly has no other deltas or moves.
    assert pages.is_clean and not list(pages.operations())
    assert reader.TREE in {page >> 40 for page in pages.deltas}
    assert reader.FINGERPRINTS in {page >> 40 for page in pages.moved}


def test_the_log_of_byte_ranges_has_every_shape_of_write_and_discard():
    pages = reader.Pages(members_of("ranges-crashed"))
    files, sizes, shapes = reader.Files(pages), {}, {10: set(), 11: set()}
    for code, (inode, start, *numbers, size, _), strings in pages.operations():
        end = start + (len(strings[0]) if code == 10 else numbers[0])
        old_size, sizes[inode] = sizes.get(inode, files.inode(inode).size), size
        is_unaligned = start % BLOCK and end % BLOCK
        facts = {
            "inside a block": is_unaligned and start // BLOCK == end // BLOCK,
            "around whole blocks": is_unaligned and end // BLOCK - start // BLOCK > 1,
            "grows the file": size > old_size,
            "starts past the end": start > old_size,
            "whole leaves": start % LEAF == end % LEAF == 0 and end - start > LEAF,
            "leaves and the end": end == old_size and end - start > LEAF,
        }
        shapes[code] |= {shape for shape, holds in facts.items() if holds}
    common = {"inside a block", "around whole blocks", "grows the file"}
    assert shapes == {
        10: common | {"starts past the end"},
        11: common | {"whole leaves", "leaves and the end"},
    }
    assert not pages.is_clean


def test_the_pool_with_layers_has_every_kind_of_them():
    pages = reader.Pages(members_of("ranges-layers"))
    files = reader.Files(pages)
    lun, snapshot = files.lookup(b"vms/disk.img"), files.lookup(b"vms/disk.img@layers")
    layered = files.layered(lun)
    assert pages.is_clean and not list(pages.operations())
    # For each block: whether its base is an entry of the patch, and the number of layers.
    assert {at: (bool(base), len(layers)) for at, (base, layers) in layered.items()} == {
        20: (False, 2),
        21: (False, 1),
        22: (False, 1),
        23: (False, 1),
        24: (True, 1),
    }
    # The two layers differ where they overlap, and each has bytes of its own.
    (lower, lower_mask), (upper, upper_mask) = layered[20][1]
    assert set(zip(lower_mask, upper_mask, strict=True)) == {(0, 0), (0, 1), (1, 0), (1, 1)}
    assert any(lower_mask[at] and upper_mask[at] and lower[at] != upper[at] for at in range(BLOCK))
    # A discard left a layer of zeros.
    assert layered[23][1][0][0] == bytes(BLOCK)
    # Block 25 was overwritten since the snapshot, so its layer is left over.
    assert 25 in files.layered(snapshot) and reader.LAYERS_START + 64 * 25 + 2 in files.patch_entries(lun)


@pytest.mark.parametrize(
    ("name", "structure"), [("ranges-crashed", "operation 10"), ("ranges-layers", "layer")]
)
def test_the_reader_takes_byte_ranges_only_with_their_flag(name, structure):
    pages = reader.Pages(members_of(name))
    pages.features &= ~reader.BYTE_RANGES
    with pytest.raises(reader.Unknown, match=structure):
        read_independently(pages)


@pytest.mark.parametrize("name", ["deferred", "ranges-crashed", "ranges-layers"])
def test_a_mount_leaves_no_patches_and_nothing_carried_or_logged(name, tmp_path):
    unpack(name, tmp_path)
    lsfs.open_pool(tmp_path, memory="64M").close()
    pages = reader.Pages(members_in(tmp_path))
    files = reader.Files(pages)
    assert pages.features == reader.Pages(members_of(name)).features & ~reader.DEFERRED_WRITES
    assert not any(files.lookup(path).patch for path in files.walk())
    assert not pages.deltas and not pages.moved and not list(pages.operations())
    assert read_independently(pages) == manifest_of(name)
    assert problems_of(tmp_path) == []


@pytest.mark.parametrize("name", FORMAT2_POOLS)
def test_the_generator_builds_a_pool_with_the_same_files(name):
    members, manifest = run_seeded(1, build, name)
    assert read_independently(reader.Pages(members)) == manifest == manifest_of(name)
