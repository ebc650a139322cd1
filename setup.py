"""Builds the compiled kernels. Everything else is declared in pyproject.toml."""

from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup

# Linked by soname, so that building needs the libraries but not their header packages.
LIBRARIES = {"blocks": [":libzstd.so.1", ":liblz4.so.1"], "checksum": [":libxxhash.so.0"]}
LIBRARIES["blocks"] += LIBRARIES["checksum"]

setup(
    ext_modules=cythonize(
        [
            Extension(
                f"engine.encoding.{name}",
                [f"engine/encoding/{name}.pyx"],
                depends=glob("engine/encoding/*.h"),
                include_dirs=["engine/encoding"],
                libraries=LIBRARIES.get(name, []),
                extra_compile_args=["-O3", "-g0"],
            )
            for name in ("blocks", "bloom", "cells", "checksum", "galois", "hash_tables", "tuples")
        ],
        build_dir="build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
        },
    )
)
