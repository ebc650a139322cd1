"""What a check has found."""

from dataclasses import dataclass, field

from engine.maintenance.blame import Affected


@dataclass
class Problem:
    """One kind of inconsistency, and how often it was found."""

    description: str
    count: int = 0
    repaired: bool = False


@dataclass
class CheckReport:
    """The problems that a check has met, and the LUNs that they affect."""

    # Whether everything was counted.
    finished: bool = False
    tree_pages: int = 0
    blocks: int = 0
    problems: dict[str, Problem] = field(default_factory=dict)
    affected: list[Affected] = field(default_factory=list)
    # Pages and regions that give no answer, or that were given up for it.
    unreadable: list[str] = field(default_factory=list)

    def note(self, description: str, count: int = 1, repaired: bool = False) -> None:
        if count:
            self.problems.setdefault(description, Problem(description, 0, repaired)).count += int(count)
