"""lsfs: a deduplicating, compressing, log-structured store for disk images.

The names in `__all__` are the public interface, and docs/python.md describes them. Every submodule, and
the whole of the `engine` package, is private.
"""

from typing import TYPE_CHECKING

from lsfs.errors import Error
from lsfs.name_clash import shadowing_engine
from lsfs.version import VERSION

if TYPE_CHECKING:
    from lsfs.api.asynchronous import (
        AsyncLun,
        AsyncPool,
        attach_pool_async,
        create_pool_async,
        open_pool_async,
    )
    from lsfs.api.blocking import Pool
    from lsfs.api.lun import Lun
    from lsfs.api.opening import attach_pool, create_pool, open_pool

__version__ = VERSION
__all__ = [
    "AsyncLun",
    "AsyncPool",
    "Error",
    "Lun",
    "Pool",
    "attach_pool",
    "attach_pool_async",
    "create_pool",
    "create_pool_async",
    "open_pool",
    "open_pool_async",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> object:
    # Loaded on first use, so that the command line starts without numpy and the engine.
    if name not in __all__:
        raise AttributeError(f"module 'lsfs' has no attribute {name!r}")
    if location := shadowing_engine():
        raise ImportError(
            f"lsfs needs its own package named 'engine', but the module 'engine' from {location} hides it; "
            "rename that module, or move it into a package"
        )
    from lsfs.api import asynchronous, blocking, lun, opening

    modules = (lun, blocking, opening, asynchronous)
    return next(getattr(module, name) for module in modules if hasattr(module, name))
