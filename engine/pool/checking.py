"""Checks or repairs an open pool, and says so if pages that give no answer stand in the way."""

from collections.abc import Callable

from engine.arrays import NO_WORDS
from engine.errors import Corruption
from engine.maintenance.checking.checker import Checker
from engine.maintenance.checking.report import CheckReport
from engine.maintenance.checking.survey import survey
from engine.patience import unless_unreadable
from engine.pool.parts import Pool
from engine.replication.records import decode_record


def new_checker(pool: Pool, repair: bool) -> Checker:
    return Checker(pool.context, pool.metadata, pool.catalog, pool.trees, pool.blocks, decode_record, repair)


async def check_pool(pool: Pool, repair: bool, progress: Callable[[int, int], None]) -> CheckReport:
    """Runs `lsfs check`, and returns its report. Raises Unavailable if a whole device gives no answer."""

    async def check() -> CheckReport:
        checker = new_checker(pool, repair)
        for damage in pool.damage:
            checker.report.note(damage, repaired=repair)
        checker.report.note(
            "pages that could not be read, and were given up", len(pool.given_up), repaired=True
        )
        checker.report.unreadable = pool.given_up
        report = await checker.check(progress)
        if repair:
            await pool.paging.start()
        return report

    report = unreadable = None
    try:
        report = None if pool.no_answer else await unless_unreadable(check)
    except Corruption:
        # Only accepting the loss gets past a damaged region, so the owner must be told which it is.
        if not (unreadable := await survey(pool.metadata)).regions:
            raise
    if report is None:
        report = CheckReport()
        report.unreadable = (unreadable or await survey(pool.metadata)).describe() or [
            str(pool.no_answer or "some metadata")
        ]
        report.note("pages that cannot be read, so that nothing could be counted", len(report.unreadable))
        report.affected = (await pool.blame.find(NO_WORDS)).affected
    return report
