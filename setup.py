"""Builds the compiled kernels. Everything else is declared in pyproject.toml."""

import os
from glob import glob
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Linked by soname, so that building needs the libraries but not their header packages.
LIBRARIES = {"blocks": [":libzstd.so.1", ":liblz4.so.1"], "checksum": [":libxxhash.so.0"]}
LIBRARIES["blocks"] += LIBRARIES["checksum"]

setup(
    options={"build_ext": {"parallel": len(os.sched_getaffinity(0))}},
    ext_modules=cythonize(
        [
            Extension(
                source.removesuffix(".pyx").replace("/", "."),
                [source],
                depends=glob(f"{Path(source).parent}/*.h"),
                include_dirs=[str(Path(source).parent)],
                libraries=LIBRARIES.get(Path(source).stem, []),
                extra_compile_args=["-O3", "-g0"],
            )
            for source in sorted(glob("engine/*/*.pyx") + glob("lsfs/*/*.pyx"))
        ],
        build_dir="build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
        },
    ),
)
