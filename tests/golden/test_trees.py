"""A tree's sidecar as its first release wrote it, damaged too. These files never change."""

import os
import shutil
from pathlib import Path

import pytest

import kdel
from tests import second_sidecar
from tests.golden.cases import data_of

FOLDER = Path(__file__).parent / "tree-2"
FILES = {"a": data_of(9000), "b/empty": b"", os.fsdecode(b"b/caf\xe9"): data_of(700)[::-1], "c": data_of(40_000)[1:]}
TIME = 1_700_000_000_123_456_789


def plant(names):
    Path("tree/b").mkdir(parents=True)
    for name in names:
        Path("tree", name).write_bytes(FILES[name])
        os.chmod(Path("tree", name), 0o640)
        os.utime(Path("tree", name), ns=(TIME, TIME))


@pytest.mark.parametrize("name", ["stripes", "stripes.damaged", "edits"])
def test_lost_files_come_back(here, name):
    plant(["a", "c"])
    shutil.copy(FOLDER / f"{name}.kfix", "tree.kfix")
    assert not any(row["error"] for row in kdel.repair_path("tree"))
    for path, data in FILES.items():
        status = Path("tree", path).stat()
        assert (Path("tree", path).read_bytes(), status.st_mode & 0o777, status.st_mtime_ns) == (data, 0o640, TIME)
    assert os.readlink("tree/link") == "b/empty"


@pytest.mark.parametrize("name", ["stripes", "edits"])
@pytest.mark.sweep
def test_a_second_reader(name):
    files = {os.fsencode(path): data for path, data in FILES.items()}
    items = second_sidecar.read_checked(kdel.decode((FOLDER / f"{name}.kfix").read_bytes()), files)
    assert (items[b"a"][:3], items[b"link"][3]) == ((0, 0o640, TIME), b"b/empty")
