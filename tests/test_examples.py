import csv
import io
import shutil

import pytest

from tests.support import ROOT, needs_kernel, rows, shell

EXAMPLES, IMAGE = ROOT / "examples", ROOT / "docs" / "redundancy.png"
pytestmark = pytest.mark.usefixtures("here")


def example(name, *arguments):
    status, output = shell(
        " ".join(["python" if name.endswith(".py") else "sh", *(f"'{a}'" for a in (EXAMPLES / name, *arguments))])
    )
    assert status == 0, output
    return output


def test_each_example_has_a_test():
    elsewhere = {"nightly"}  # in sidecar/test_nights.py
    assert {path.stem for path in EXAMPLES.glob("*.*") if f"test_{path.stem}" not in globals()} == elsewhere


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


@needs_kernel
def test_bring_up_to_date():
    status, output = shell(f"sh {ROOT}/examples/bring_up_to_date.sh")
    assert (status, "up to date, for" in output) == (0, True)


@pytest.mark.slow
@needs_kernel
@pytest.mark.skipif(not shutil.which("minimodem"), reason="needs minimodem")
def test_modem(here):
    status, output = shell(f"seq 1000 > data; python {ROOT}/examples/modem.py data 0.86")
    assert (status, output.endswith("came back whole\n")) == (0, True)


@pytest.mark.slow
@needs_kernel
def test_radio(here):
    if shell("/usr/bin/python3 -c 'import gnuradio'")[0]:
        pytest.skip("needs GNU Radio")
    send = f"kdel encode --rate 0.02% --flip-rate 2% data | /usr/bin/python3 {ROOT}/examples/radio.py 1.5"
    assert shell(f"seq 2000 > data; {send} | kdel decode -q --symbols f32 --skip-junk | cmp - data")[0] == 0
    assert shell(f"{send} --signs | kdel decode --symbols bits --skip-junk -o signs")[0] == 1


def test_helberg():
    [row] = rows(f"simulate -n 3 -k 2 --scheme {EXAMPLES}/helberg.py:Helberg --seed 1 --exhaustive --trials 20")
    assert row["recovered"] == row["trials"] > 100
