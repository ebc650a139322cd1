"""Tells which background tasks are under way, from the stacks of trio's tasks."""

import inspect

import trio

TASKS = {
    "Flusher._flush": "flush",
    "WriteLog._commit": "commit",
    "Journal._write": "checkpoint",
    "Journal._write_boot": "boot destage",
    "Destager._destage_deltas": "delta destage",
    "TranslationTable._convert": "table destage",
    "Ledger._file": "filing",
    "RecentTuples.spill": "index spill",
    "Tidier._flatten": "index flattening",
    "Releaser.release": "release",
    "Collector._collect": "garbage collection",
    "Segments.return_to_host": "hole punching",
    "Merger.merge": "merging",
    "Optimizer._deduplicate": "merging duplicates",
    "Collector.store_rewritten": "rewriting",
    "Tiering._vacate": "moving between tiers",
    "Scrubber.scrub": "scrub",
    "Receiver.receive": "receive",
    "Reshaper.add": "member add",
    "Reshaper._replace": "member replace",
    "Reshaper._empty": "member remove",
    "_recover": "recovery",
    "_close": "unmount",
}


BUCKET_TASKS = {
    "Outbox._upload": "upload",
    "Publisher._complete": "publication",
    "Trash.sweep": "sweep",
    "Trash.delete_due": "deletion",
    "Publisher.finish": "release of the pool",
    "_claim": "claim",
}
REPLICATION_TASKS = {
    "Protection.snapshot": "scheduled snapshot",
    "Assembly.take_data": "storing a batch",
    "Receiving._receive": "receiving a replica",
    "Lineages.prune": "pruning",
    "Promotion.promote": "promotion",
}
_ALL_TASKS = TASKS | BUCKET_TASKS | REPLICATION_TASKS


def _frames(task):
    yield from (frame for frame, _ in task.iter_await_frames())
    for nursery in task.child_nurseries:
        for child in nursery.child_tasks:
            yield from _frames(child)


def under_way():
    frames = list(_frames(trio.lowlevel.current_root_task()))
    frame = inspect.currentframe()
    while frame:
        frames.append(frame)
        frame = frame.f_back
    return {_ALL_TASKS[name] for frame in frames if (name := frame.f_code.co_qualname) in _ALL_TASKS}
