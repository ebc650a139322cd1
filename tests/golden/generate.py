"""Writes the golden pools of format 2 that do not exist yet: `python -m tests.golden.generate`.

They stand for pools that users already have. If a change makes one unreadable, mend the change. So this never
replaces a file, and it cannot make those of format 1, which release 1.0.0 wrote. A pool that is built anew
has the same files as the stored one, but today's features.
"""

import io
import json
import lzma
import tarfile
from dataclasses import replace
from random import Random

from engine.pool.recovery import Mode
from tests.golden.author import (
    FEW_ENTRIES,
    Author,
    defer_writes,
    fill,
    leave_debits,
    log_byte_ranges,
    make_pages_unreadable,
    new_machine,
    optimize_and_duplicate,
    overwrite_blindly,
    write_layers,
    write_over_layers,
)
from tests.golden.bucket_pools import build_in_bucket
from tests.golden.encrypted_pools import build_encrypted
from tests.golden.images import bytes_of, machine_of, make_blocks_unreadable
from tests.golden.manifest import BUCKET_POOLS, ENCRYPTED_POOLS, FORMAT2, FORMAT2_POOLS, manifest_of
from tests.golden.protected_pool import protect_and_crash
from tests.simulation.scheduling import run_seeded

LAYOUTS = {"copies-two-members": (2, 0), "parity1": (3, 1), "fast-parity1": (2, 1)}
# The number of fast members, and of their slots.
FAST_TIERS = {"fast-crashed": (1, 64), "fast-parity1": (3, 40)}
# A pool that is short of space logs a large discard as Clear.
SLOTS = {"ranges-crashed": 256, "protected": 160, "protected-generations": 160}


async def build(name):
    """Returns the members' bytes and the manifest."""
    random, author = Random(name), Author()
    if name in ("copies-upgraded", "ledger-upgraded"):
        machine = machine_of("single-clean", random)
        if name == "ledger-upgraded":
            machine.settings = replace(machine.settings, translation_entries=FEW_ENTRIES)
        async with machine.mount() as pool:
            await pool.upgrader.upgrade(lambda done, total: None)
        return bytes_of(machine), manifest_of("single-clean")
    machine = await new_machine(
        random, layout=LAYOUTS.get(name, (1, 0)), slots=SLOTS.get(name, 96), fast=FAST_TIERS.get(name, (0, 0))
    )
    has_crashed = name in ("copies-crashed", "fast-crashed")
    async with author.on(machine.mount_and_abandon() if has_crashed else machine.mount()):
        await fill(author)
        if name == "fast-crashed":
            await author.write("sparse.img", 1 << 20, b"only in the write log")
            await author.pool.log.commit()
    if name == "ledger-crashed":
        await leave_debits(author, machine)
    if name == "optimized":
        async with author.on(machine.mount()):
            await optimize_and_duplicate(author)
    if name == "paged-crashed":
        # With this mode nothing is released, so the pool keeps its suspicions.
        async with author.on(machine.mount_and_abandon(Mode.REPAIR)):
            await overwrite_blindly(author)
    if name.startswith("protected"):
        await protect_and_crash(author, machine)
    if name == "deferred":
        await make_pages_unreadable(author, machine)
        async with author.on(machine.mount()):
            await defer_writes(author)
    if name == "ranges-crashed":
        async with author.on(machine.mount_and_abandon()):
            await log_byte_ranges(author)
    if name == "ranges-layers":
        await make_pages_unreadable(author, machine)
        async with author.on(machine.mount()):
            await write_layers(author)
        make_blocks_unreadable(machine, "vms/disk.img")
        async with author.on(machine.mount()):
            await write_over_layers(author)
    return bytes_of(machine), author.manifest()


def pack(files):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            tar.addfile(entry, io.BytesIO(content))
    return lzma.compress(archive.getvalue())


def files_and_manifest(name):
    if name in ENCRYPTED_POOLS:
        return run_seeded(1, build_encrypted, name)
    if name in BUCKET_POOLS:
        return run_seeded(1, build_in_bucket, name)
    members, manifest = run_seeded(1, build, name)
    return {f"member{number}": content for number, content in enumerate(members)}, manifest


def main():
    FORMAT2.mkdir(exist_ok=True)
    for name in (*FORMAT2_POOLS, *BUCKET_POOLS, *ENCRYPTED_POOLS):
        if not (archive := FORMAT2 / f"{name}.tar.xz").exists():
            files, manifest = files_and_manifest(name)
            with archive.open("xb") as file, (FORMAT2 / f"{name}.json").open("x") as listing:
                file.write(pack(files))
                listing.write(json.dumps(manifest, indent=2) + "\n")


if __name__ == "__main__":
    main()
