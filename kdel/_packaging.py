"""Custom build commands. Only setuptools imports this module, as pyproject.toml tells it to.

The kernel is kdel's optional C extension. Where possible it is built for Python's stable ABI (abi3), so that one binary
works with Python 3.11 and every later version.
"""

import os
import re
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.command.sdist import sdist

_SDIST_EXTRAS = ("Makefile", ".ci/*", "docs/**/*", "examples/**/*", "tests/**/*")
"""Glob patterns of the files outside the package that the source distribution also includes."""

_SLOW_TO_COMPILE = ("soft", "ladder")
"""The C files that take most of the compile time. They are started first, so that the others compile beside them."""

_HAS_STABLE_ABI = (
    sys.implementation.name == "cpython"
    and sys.version_info >= (3, 11)
    and not sysconfig.get_config_var("Py_GIL_DISABLED")
)
"""Whether the kernel can be built for the stable ABI: this must be CPython 3.11 or later, and not free-threaded.

The kernel needs the buffer protocol, which joined that ABI in CPython 3.11. Any other Python gets a kernel that is
specific to its version.
"""


class CompleteSdist(sdist):  # type: ignore[misc]
    """Builds a source distribution that includes every file that `make test` and `make demo` need."""

    def make_distribution(self) -> None:
        found = (path for pattern in _SDIST_EXTRAS for path in Path().glob(pattern))
        self.filelist.extend(str(path) for path in found if path.is_file() and "__pycache__" not in path.parts)
        self.filelist.sort()
        self.filelist.remove_duplicates()
        super().make_distribution()


class StableKernel(build_ext):  # type: ignore[misc]
    """Builds the kernel from all C files in kdel/native, for the stable ABI if this Python supports it."""

    def finalize_options(self) -> None:
        for extension in self.distribution.ext_modules:
            extension.sources = _native_files("*.c")
            # Without this, an existing build directory would keep its old kernel after a C header file has changed.
            extension.depends = _native_files("*.h")
            if _HAS_STABLE_ABI:
                extension.py_limited_api = True
                extension.define_macros = [("Py_LIMITED_API", "0x030B0000")]  # Python 3.11
        super().finalize_options()

    def build_extensions(self) -> None:
        """Compiles the kernel's C files, in parallel on POSIX systems.

        On its own, setuptools would compile the files of one extension one after another.
        """
        compile_serially = self.compiler.compile

        def compile_in_parallel(sources: list[str], **options: object) -> list[str]:
            slowest_first = sorted(sources, key=lambda source: Path(source).stem not in _SLOW_TO_COMPILE)
            with ThreadPoolExecutor(os.cpu_count() if os.name == "posix" else 1) as threads:
                return list(threads.map(lambda source: compile_serially([source], **options)[0], slowest_first))

        self.compiler.compile = compile_in_parallel
        super().build_extensions()

    def get_ext_filename(self, fullname: str) -> str:
        """Returns the kernel's file name, without a platform tag after ".abi3".

        Python 3.15 and later add such a tag, and earlier versions would then not find the file.
        """
        return re.sub(r"\.abi3-[\w-]+", ".abi3", super().get_ext_filename(fullname))


class StableWheel(bdist_wheel):  # type: ignore[misc]
    """Builds a wheel that is tagged cp311-abi3 if its kernel uses the stable ABI."""

    def finalize_options(self) -> None:
        self.py_limited_api = "cp311" if _HAS_STABLE_ABI else False
        super().finalize_options()


def _native_files(pattern: str) -> list[str]:
    """Returns the sorted paths of the files below kdel/native that match a glob pattern."""
    return sorted(path.as_posix() for path in Path("kdel/native").rglob(pattern))
