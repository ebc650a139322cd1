"""Runs async work side by side, with errors that come out one at a time as they do elsewhere."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from engine.errors import EngineError

Item = TypeVar("Item")


@contextlib.asynccontextmanager
async def nursery_of_one_error() -> AsyncIterator[trio.Nursery]:
    """Opens a nursery that raises the first of its tasks' errors, or the whole group if one of them is a bug."""
    first: BaseException | None = None
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
    except BaseExceptionGroup as group:
        errors, bugs = group.split((EngineError, trio.Cancelled))
        first = errors.subgroup(EngineError) if errors else None
        if bugs or first is None:
            raise
    while isinstance(first, BaseExceptionGroup):
        first = first.exceptions[0]
    if first:
        raise first


async def side_by_side(work: Callable[[Item], Awaitable[None]], items: Sequence[Item], at_once: int) -> None:
    """Starts the items in order. After a failure it starts no more, lets the others end, and raises that error."""
    if len(items) == 1:
        return await work(items[0])
    pending = iter(items)
    errors: list[Exception] = []

    async def take_items() -> None:
        for item in pending:
            try:
                await work(item)
            except Exception as error:
                errors.append(error)
            if errors:
                return

    async with trio.open_nursery() as nursery:
        for _ in range(min(at_once, len(items))):
            nursery.start_soon(take_items)
    if errors:
        # A bug must not hide behind an ordinary failure that came first.
        raise next((error for error in errors if not isinstance(error, EngineError)), errors[0])
