"""The package as others get it, and the shape that it keeps."""

import inspect
import os
import shutil
import subprocess
import sys

import pytest

import kdel
from tests.support import ROOT, shell


def test_the_public_api():
    assert kdel.__all__ == ["Code", "DecodeError", "InputError", "KdelError", "code", "decode", "encode"]
    assert list(inspect.signature(kdel.encode).parameters) == ["data", "k", "scheme", "unit", "frame", "parity"]
    assert list(inspect.signature(kdel.code).parameters) == ["n", "k", "scheme", "unit"]


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """An sdist, and a wheel built from it."""
    source = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "kdel", source / "kdel", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--no-isolation"], cwd=source, check=True, capture_output=True)
    return source / "dist"


@pytest.mark.parametrize("kind", ["wheel", "git", "sdist without a compiler"])
def test_an_installed_copy_runs_the_pipeline(here, request, kind):
    if kind == "git" and not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    pattern = "*.whl" if kind == "wheel" else "*.tar.gz"
    source = f"git+{ROOT.as_uri()}" if kind == "git" else next(request.getfixturevalue("dist").glob(pattern))
    compiled = kind != "sdist without a compiler" and shutil.which("cc")
    flags = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir", "--target", "site"]
    environment = os.environ if compiled else {**os.environ, "CC": "false"}
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *flags, source], check=True, capture_output=True, env=environment
    )
    status, output = shell(
        "set -e -o pipefail; unset KDEL_PURE_PYTHON; export PYTHONPATH=$PWD/site PATH=$PWD/site/bin:$PATH;"
        "python -c 'import kdel; print(kdel.__file__)'; kdel --version;"
        "seq 5000 | kdel encode | kdel channel -k 8 --per-frame | kdel decode | cmp - <(seq 5000)"
    )
    assert status == 0, output
    assert output.startswith(str(here / "site"))
    assert ("C kernel" if compiled else "Python reference") in output
