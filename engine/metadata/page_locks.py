"""One shared or exclusive lock for each page, which also covers its entry in the translation table.

A lock exists only while it is held or awaited, so a cache hit allocates none. Pages whose entries are
neighbours in the table share nothing.
"""

import contextlib
from collections import deque
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

import trio


@dataclass(eq=False)
class _Claim:
    exclusive: bool
    granted: trio.Event = field(default_factory=trio.Event)


class PageLocks:
    """Claims are granted in order, so neither kind starves."""

    def __init__(self) -> None:
        # The holders come first, and then those who wait.
        self._claims: dict[int, deque[_Claim]] = {}

    def is_claimed(self, page: int) -> bool:
        return page in self._claims

    @contextlib.asynccontextmanager
    async def hold(self, page: int, exclusive: bool) -> AsyncIterator[None]:
        claim, claims = _Claim(exclusive), self._claims.setdefault(page, deque())
        claims.append(claim)
        try:
            self._grant(claims)
            if not claim.granted.is_set():
                await claim.granted.wait()
            yield
        finally:
            claims.remove(claim)
            self._grant(claims)
            if not claims:
                del self._claims[page]

    @staticmethod
    def _grant(claims: deque[_Claim]) -> None:
        for position, claim in enumerate(claims):
            if position and (claim.exclusive or claims[0].exclusive):
                return
            claim.granted.set()
