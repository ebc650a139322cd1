"""Real data from this machine's own files: disk images and a source tree, each built at first use."""

import os
import shutil
import sys
import sysconfig
import tarfile
from collections.abc import Iterable, Iterator
from functools import cache, cached_property
from pathlib import Path

from tools.benchmarks import host
from tools.benchmarks.processes import run
from tools.benchmarks.units import BLOCK_BYTES, GIB, MIB

IMAGE_BYTES = GIB
_IMAGE_COUNT = 3
_BASE_BYTES = 400 * MIB
_OWN_BYTES = 200 * MIB
_SOURCE_BYTES = 128 * MIB
# Two parts must fit the 65,536 inodes that mkfs.ext4 gives an image, along with their directories.
_PART_FILES = 24_000

_HEADERS = Path("/usr/include")
_BASE_TREES = (_HEADERS, Path("/usr/bin"))
# These make up what the preferred trees lack, so that the images are about as full on any machine.
_SPARE_TREES = (Path("/usr/lib"), Path("/usr/share"))
_SOURCE_SUFFIXES = {".c", ".cc", ".h", ".hpp", ".py", ".pyi", ".pl", ".pm", ".rst", ".txt"}


class Corpus:
    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._taken: set[Path] = set()

    @cached_property
    def images(self) -> list[Path]:
        """ext4 images that share a base, each with a part of its own: one Python library, if there is one."""
        return self._build_images(range(_IMAGE_COUNT))

    @cached_property
    def extra_image(self) -> Path:
        """One more image on the same base, whose own part is in none of `images`."""
        return self._build_images([len(self.images)])[0]

    @cached_property
    def source_archive(self) -> Path:
        path = self._scratch / "sources.tar"
        files = _files(_HEADERS, *_python_libraries(), *_SPARE_TREES)
        sources = (file for file in files if file.suffix in _SOURCE_SUFFIXES)
        with tarfile.open(path, "w", format=tarfile.GNU_FORMAT) as archive:
            for file in _choose(sources, _SOURCE_BYTES, set()):
                archive.add(file)
        os.sync()
        return path

    @cached_property
    def _base_files(self) -> list[Path]:
        return _choose(_files(*_BASE_TREES, *_SPARE_TREES), _BASE_BYTES, self._taken)

    def _build_images(self, indexes: Iterable[int]) -> list[Path]:
        images = []
        libraries = _python_libraries()
        with host.scratch_directory(self._scratch, "tree") as tree:
            _copy(self._base_files, tree / "base")
            for index in indexes:
                candidates = _files(*libraries[index : index + 1], *_SPARE_TREES)
                _copy(_choose(candidates, _OWN_BYTES, self._taken), tree / "own")
                images.append(host.create_sparse(self._scratch / f"image-{index}", IMAGE_BYTES))
                run("mkfs.ext4", "-q", "-b", BLOCK_BYTES, "-d", tree, images[-1])
                shutil.rmtree(tree / "own")
        # Or the first store would be measured while the host writes these out.
        os.sync()
        return images


@cache
def corpus_in(scratch: Path) -> Corpus:
    """Returns the one corpus of a scratch directory, which all rows, suites and runs share."""
    return Corpus(scratch)


def _python_libraries() -> list[Path]:
    """The standard libraries of this Python, and of those installed beside it as pyenv and uv do."""
    landmarks = Path(sys.base_prefix).parent.glob("*/lib/python3*/os.py")
    found = {landmark.parent.resolve() for landmark in landmarks}
    return sorted(found | {Path(sysconfig.get_path("stdlib")).resolve()}, reverse=True)


def _files(*trees: Path) -> Iterator[Path]:
    """Yields readable regular files in a fixed order, so that one machine always gets the same data."""
    for tree in trees:
        for directory, subdirectories, names in os.walk(tree):
            subdirectories.sort()
            for name in sorted(names):
                path = Path(directory, name)
                if not path.is_symlink() and path.is_file() and os.access(path, os.R_OK):
                    yield path


def _choose(candidates: Iterable[Path], budget_bytes: int, taken: set[Path]) -> list[Path]:
    """Picks files that are not yet in `taken`, and adds them to it, until they fill the budget."""
    chosen: list[Path] = []
    for path in candidates:
        cost_bytes = -(-path.stat().st_size // BLOCK_BYTES) * BLOCK_BYTES
        if path not in taken and cost_bytes <= budget_bytes:
            budget_bytes -= cost_bytes
            chosen.append(path)
            taken.add(path)
        if budget_bytes < MIB or len(chosen) == _PART_FILES:
            break
    return chosen


def _copy(files: Iterable[Path], root: Path) -> None:
    root.mkdir()
    for file in files:
        copy = root / file.relative_to(file.anchor)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
