"""The package as others get it, and the shape that it keeps."""

import inspect
import os
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import zipfile

import pytest

import kdel
from tests.support import ROOT, shell


def test_the_public_api():
    first = {"Code", "DecodeError", "InputError", "KdelError", "code", "decode", "encode"}
    later = {
        "Decoder",
        "Encoder",
        "decode_file",
        "encode_file",
        "verify",
        "protect_path",
        "verify_path",
        "repair_path",
        "protect",
        "repair",
        "combine",
        "damage",
        "dna",
        "plan",
        "report",
        "report_rates",
        "simulate",
    }
    assert first | later <= {name for name in kdel.__all__ if getattr(kdel, name)}
    arguments = ["data", "k", "scheme", "unit", "frame", "parity", "rate", "insert_rate", "flip_rate", "bit_order"]
    assert list(inspect.signature(kdel.encode).parameters) == arguments
    assert list(inspect.signature(kdel.code).parameters) == ["n", "k", "scheme", "unit"]


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """An sdist, and a wheel built from it."""
    source = tmp_path_factory.mktemp("source")
    for name in ("kdel", "tests", "docs", "examples", ".ci"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "Makefile"):
        shutil.copy(ROOT / name, source)
    (source / "tests" / "__pycache__").mkdir()
    (source / "tests" / "__pycache__" / "stale.pyc").touch()
    # This builds the portable kernel alone, in a third of the time.
    environment = {**os.environ, "CFLAGS": "-DKDEL_NO_CLONES"}
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation"], cwd=source, check=True, capture_output=True, env=environment
    )
    return source / "dist"


@pytest.mark.slow
def test_the_sdist_has_every_source_and_nothing_built_and_the_wheel_only_the_package(dist):
    with tarfile.open(next(dist.glob("*.tar.gz"))) as archive:
        packed = {member.name.partition("/")[2] for member in archive if member.isfile()}
    files = [path for path in dist.parent.rglob("*") if path.is_file() and path.suffix not in (".so", ".pyd", ".pyc")]
    sources = {path.relative_to(dist.parent).as_posix() for path in files if dist not in path.parents}
    assert {"tests/support.py", "docs/redundancy.png", "examples/api.py", "kdel/native/ladder/ladder.c"} < sources
    assert packed - {"PKG-INFO", "setup.cfg"} == sources
    is_stable = sys.version_info >= (3, 11) and not sysconfig.get_config_var("Py_GIL_DISABLED")
    with zipfile.ZipFile(next(dist.glob("*.whl"))) as wheel:
        assert ("-cp311-abi3-" in wheel.filename) == is_stable
        assert ("kdel/native/_kernel.abi3.so" in wheel.namelist()) == is_stable
        assert {name.split("/")[0] for name in wheel.namelist()} == {"kdel", f"kdel-{kdel.__version__}.dist-info"}


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs free-threaded Python")
def test_the_kernel_leaves_the_gil_off():
    pytest.importorskip("kdel.native._kernel")
    program = "import sys, kdel.native._kernel; sys.exit(sys._is_gil_enabled())"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("kind", ["wheel", "git", "sdist without a compiler"])
@pytest.mark.slow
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
        "seq 5000 | kdel encode | kdel channel -k 8 --per-frame | kdel decode | cmp - <(seq 5000);"
        "seq 9 > a; kdel encode --rate 1% a | kdel decode | cmp - a; kdel protect -q a; kdel verify -q a"
    )
    assert status == 0, output
    assert output.startswith(str(here / "site"))
    assert ("C kernel" if compiled else "Python reference") in output


def test_an_install_without_the_kernel_warns_only_if_it_was_slow():
    program = (
        "import sys; sys.modules['kdel.native._kernel'] = None; import kdel.cli as c; c._SLOW_SECONDS = %d; c.main()"
    )
    for seconds in (0, 999):
        done = subprocess.run(
            [sys.executable, "-c", program % seconds, "encode"], input=b"a", capture_output=True, check=True
        )
        assert done.stderr.count(b"no C kernel") == (seconds == 0)


def test_the_missing_kernel_is_named_while_the_run_goes_on():
    program = "import sys; sys.modules['kdel.native._kernel'] = None; import kdel.cli as c; c._SLOW_SECONDS = 0.1"
    command = [sys.executable, "-c", f"{program}; c.main()", "encode", "/dev/zero", "-o", os.devnull]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        said = process.stderr.readline()
        process.kill()
    assert b"no C kernel" in said


def test_the_kernel_is_built_anew_after_any_header_has_changed(monkeypatch):
    from setuptools import Distribution, Extension

    from kdel._packaging import StableKernel

    monkeypatch.chdir(ROOT)
    extension = Extension("kernel", [])
    StableKernel(Distribution({"ext_modules": [extension]})).finalize_options()
    assert {ROOT / name for name in extension.depends} == set((ROOT / "kdel").rglob("*.h"))
