"""Says what finishing a replacement would lose, in terms that the owner can decide on."""

from dataclasses import dataclass, field

from engine.arrays import words
from engine.encoding.cell_words import kind_of
from engine.maintenance.blame import Affected, Blame
from engine.maintenance.reshaping.rebuild import Uncopied
from engine.mapping.tree import FIRST_PAGE
from engine.metadata.pages import PageKind, describe


@dataclass
class Loss:
    """The ranges of LUNs and the metadata that a replacement could not copy."""

    affected: list[Affected] = field(default_factory=list)
    metadata: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.affected or self.metadata)


async def describe_loss(blame: Blame, uncopied: Uncopied) -> Loss:
    """Returns the loss in terms of files and ranges. A block or tree page that no file refers to is no loss."""
    tree_pages = [page - FIRST_PAGE for page in uncopied.pages if kind_of(page) == PageKind.TREE]
    blamed = await blame.find(words(*uncopied.blocks), words(*tree_pages))
    metadata = [
        describe(page) for page in uncopied.pages if blamed.affected or kind_of(page) != PageKind.TREE
    ]
    if unknown := blamed.lost_inodes + blamed.unreadable_inodes:
        metadata.append(f"perhaps parts of {unknown:,} files whose records cannot be read")
    return Loss(blamed.affected, uncopied.metadata + metadata)
