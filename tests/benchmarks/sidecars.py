"""protect, verify and repair on one core, beside par2 at the same percentage."""

import shutil

from tests.benchmarks.processes import MB, ONE_CORE, call, medians, peak, workshop
from tests.benchmarks.tables import table

_ZERO_A_SECTOR = "dd if=/dev/zero of=data bs=4096 seek=1000 count=1 conv=notrunc status=none"


def speed():
    heading = ("File", "Work", "Seconds", "MiB", "Beside", "Seconds")
    table(heading, (row for size in (100, 1000) for row in _rows(size)))


def _rows(size):
    with workshop(data=size * MB) as folder:
        rounds, has_par2 = 3 if size < 1000 else 1, shutil.which("par2")

        def row(work, command, rival="", rival_command=None, before="true"):
            times = medians(
                [f"{before}; {ONE_CORE}{each}" for each in (command, rival_command) if each], folder, rounds
            )
            other = (rival, f"{times[1]:.2f}") if rival_command else ("", "")
            return f"{size} MB", work, f"{times[0]:.2f}", peak(f"{before}; {command}", folder), *other

        create, repair = "par2 create -qq -t1 -r1 -n1 data", "par2 repair -qq -t1 data.par2"
        yield row("`protect`", "kdel protect -f data", "`par2 create`", has_par2 and f"sh -c 'rm -f *.par2; {create}'")
        hashing = """python -c 'import hashlib; h, f = hashlib.sha256(), open("data", "rb", 0)
while b := f.read(1 << 18): h.update(b)'"""
        yield row("`verify`, intact", "kdel verify data", "SHA-256 alone", hashing)
        before = f"rm -f data.1 data.damaged*; {_ZERO_A_SECTOR}"
        yield row("`repair`, a zeroed sector", "kdel repair -q data", "`par2 repair`", has_par2 and repair, before)
        call("kdel channel -k 500 --insert 250 --flip 250 data > hit", folder)
        yield row("`repair`, 1,000 edits of bits", "kdel repair hit --sidecar data.kfix -o /dev/null")
        yield row("`protect -k 100`", "kdel protect -k 100 -f data")
