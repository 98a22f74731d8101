"""How the package is built. Only setuptools uses this, through pyproject.toml."""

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

_HAS_STABLE_ABI = (
    sys.implementation.name == "cpython"
    and sys.version_info >= (3, 11)
    and not sysconfig.get_config_var("Py_GIL_DISABLED")
)
"""The kernel needs buffers, which joined the stable ABI in 3.11. Any other Python gets a kernel of its own."""


class CompleteSdist(sdist):  # type: ignore[misc]
    """All that `make test` and `make demo` need."""

    def make_distribution(self) -> None:
        found = (path for pattern in _SDIST_EXTRAS for path in Path().glob(pattern))
        self.filelist.extend(str(path) for path in found if path.is_file() and "__pycache__" not in path.parts)
        self.filelist.sort()
        self.filelist.remove_duplicates()
        super().make_distribution()


class StableKernel(build_ext):  # type: ignore[misc]
    """A kernel that every later Python can load."""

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
        """Compiles the kernel's files side by side. setuptools does that only with whole extensions."""
        compile_serially = self.compiler.compile

        def compile_in_parallel(sources: list[str], **options: object) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count() if os.name == "posix" else 1) as threads:
                return list(threads.map(lambda source: compile_serially([source], **options)[0], sources))

        self.compiler.compile = compile_in_parallel
        super().build_extensions()

    def get_ext_filename(self, fullname: str) -> str:
        """On Python 3.15 and later the name would hold the platform, and no earlier Python would find the file."""
        return re.sub(r"\.abi3-[\w-]+", ".abi3", super().get_ext_filename(fullname))


class StableWheel(bdist_wheel):  # type: ignore[misc]
    """A wheel whose name says so."""

    def finalize_options(self) -> None:
        self.py_limited_api = "cp311" if _HAS_STABLE_ABI else False
        super().finalize_options()


def _native_files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in Path("kdel/native").rglob(pattern))
