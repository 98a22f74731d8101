import csv
import io

import pytest

from tests.support import ROOT, shell

EXAMPLES, IMAGE = ROOT / "examples", ROOT / "docs" / "redundancy.png"
pytestmark = pytest.mark.usefixtures("here")


def example(name, *arguments):
    status, output = shell(
        " ".join(["python" if name.endswith(".py") else "sh", *(f"'{a}'" for a in (EXAMPLES / name, *arguments))])
    )
    assert status == 0, output
    return output


def test_each_example_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in EXAMPLES.glob("*.*"))


def test_pipeline():
    output = example("pipeline.sh", IMAGE)
    assert "repairable" in output
    assert output.endswith("The file came back whole.\n")


def test_batch(here):
    example("batch.sh", "out", IMAGE, ROOT / "Makefile")
    assert (here / "out" / "restored" / IMAGE.name).read_bytes() == IMAGE.read_bytes()


def test_sweep():
    table = csv.DictReader(io.StringIO(example("sweep.sh", 20)))
    assert [(row["scheme"], row["trials"]) for row in table] == [("compact", "20")] * 3 + [("ladder", "20")] * 3


def test_api():
    assert "100 are too many: frame 0" in example("api.py")


def test_serial_link(here):
    assert "the link dropped 0 " not in example("serial_link.py", IMAGE, "copy")
    assert (here / "copy").read_bytes() == IMAGE.read_bytes()
