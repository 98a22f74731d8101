"""Sidecars of version 3 as their first release wrote them, damaged too. These files never change."""

import os
import shutil
from pathlib import Path

import pytest

import kdel
from tests import second_sidecar
from tests.golden.cases import data_of
from tests.golden.test_trees import FILES, TIME, plant

FOLDER = Path(__file__).parent / "sidecar-3"
PADDED = data_of(30_000) + bytes(700)

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("name", ["folder", "folder.damaged"])
def test_lost_files_come_back_and_the_exclusions_hold(name):
    plant(["a", "c"])
    Path("tree/scratch.tmp").write_text("not protected")
    shutil.copy(FOLDER / f"{name}.kfix", "tree.kfix")
    assert not any(row["error"] or row["status"] == "new" for row in kdel.repair_path("tree"))
    for path, data in FILES.items():
        status = Path("tree", path).stat()
        assert (Path("tree", path).read_bytes(), status.st_mode & 0o777, status.st_mtime_ns) == (data, 0o640, TIME)
    assert os.readlink("tree/link") == "b/empty"


@pytest.mark.parametrize("name", ["file", "file.damaged", "bytes"])
def test_a_file_is_repaired(name):
    Path("data").write_bytes(PADDED[:100] + PADDED[101:9000] + b"?" + PADDED[9000:])
    shutil.copy(FOLDER / f"{name}.kfix", "data.kfix")
    with pytest.warns(UserWarning, match="looks modified"):
        assert kdel.repair_path("data")[0]["status"] == "repaired"
    assert Path("data").read_bytes() == PADDED


def test_a_copy_brings_back_its_file():
    shutil.copy(FOLDER / "copy.kfix", "data.kfix")
    kdel.repair_path("data")
    assert (Path("data").read_bytes(), Path("data").stat().st_mtime_ns) == (data_of(300), TIME)


def test_a_second_reader():
    def content(name):
        return kdel.decode((FOLDER / f"{name}.kfix").read_bytes())

    items = second_sidecar.read_checked(content("folder"), {os.fsencode(path): data for path, data in FILES.items()})
    assert (items[b"a"][:3], items[b"link"].content) == ((0, 0o640, TIME), b"b/empty")
    assert second_sidecar.read_list(content("folder"))[1] == [b"*.tmp", b"cache/"]
    for name, data, time in (("file", PADDED, TIME), ("bytes", PADDED, None), ("copy", data_of(300), TIME)):
        assert second_sidecar.read_checked(content(name), {b"": data})[b""].time == time
