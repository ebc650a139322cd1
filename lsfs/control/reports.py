"""Converts the engine's reports on damage to the form that `--json` prints."""

import os

from engine.maintenance.blame import Affected
from engine.maintenance.checking.report import CheckReport
from engine.maintenance.scrub import ScrubReport
from engine.pool.status import DeviceStatus
from lsfs.control.replies import AffectedFile, CheckResult, ScrubResult


def describe_affected(found: list[Affected]) -> list[AffectedFile]:
    return [
        {
            "path": None if entry.path is None else os.fsdecode(entry.path),
            "ranges": [{"offset": offset, "length": length} for offset, length in entry.ranges],
        }
        for entry in found
    ]


def describe_check(report: CheckReport) -> CheckResult:
    return {
        "clean": all(problem.repaired for problem in report.problems.values()),
        "finished": report.finished,
        "tree_pages": report.tree_pages,
        "blocks": report.blocks,
        "problems": [
            {"description": problem.description, "count": problem.count, "repaired": problem.repaired}
            for problem in report.problems.values()
        ],
        "unreadable_metadata": report.unreadable,
        "affected": describe_affected(report.affected),
    }


def describe_scrub(report: ScrubReport, devices: list[DeviceStatus], has_deleted_member: bool) -> ScrubResult:
    return {
        "clean": report.is_clean and not has_deleted_member,
        "segments": report.segments,
        "bytes_read": report.bytes_read,
        "healed_sectors": report.healed_sectors,
        "damaged_blocks": report.damaged_blocks,
        "damaged_metadata": report.damaged_metadata,
        "unreadable_blocks": report.unreadable_blocks,
        "unreadable_metadata": report.unreadable_metadata,
        "affected": describe_affected(report.affected),
        "devices": devices,
    }
