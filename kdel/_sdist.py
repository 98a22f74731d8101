"""What the source distribution holds besides the package. Only the build uses this, through pyproject.toml."""

from pathlib import Path

from setuptools.command.sdist import sdist

_ALSO = ("Makefile", ".ci/*", "docs/**/*", "examples/**/*", "tests/**/*")


class CompleteSdist(sdist):  # type: ignore[misc]
    """All that `make test` and `make demo` need."""

    def make_distribution(self) -> None:
        found = (path for pattern in _ALSO for path in Path().glob(pattern))
        self.filelist.extend(str(path) for path in found if path.is_file() and "__pycache__" not in path.parts)
        self.filelist.sort()
        self.filelist.remove_duplicates()
        super().make_distribution()
