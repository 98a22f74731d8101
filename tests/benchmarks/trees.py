"""Many small files: the time must grow in step with their number."""

import os
import random
from collections import Counter
from csv import DictReader

from tests.benchmarks.processes import call, workshop
from tests.benchmarks.tables import table

_COUNTS = (3_000, 30_000)
_STEPS = {
    "encode -r tree --output-dir sent": "ok",
    "encode -r tree --output-dir sent -f": "ok",
    "encode -r tree --output-dir sent --update": "skipped",
    "decode -r sent/tree --output-dir back": "ok",
    "verify -r sent": "intact",
}
"""Each command, and the status that every file must get."""


def trees():
    few, many = map(_round_trip, _COUNTS)
    table(
        ("Command", *(f"{count:,} files, s" for count in _COUNTS), "Ratio"),
        ((f"`{step}`", f"{few[step]:.2f}", f"{many[step]:.2f}", f"{many[step] / few[step]:.1f}") for step in few),
    )


def _round_trip(count):
    times = {}
    with workshop() as folder:
        plant(folder / "tree", count)
        for step, status in _STEPS.items():
            times[step] = call(f"kdel {step} --format csv > rows", folder)
            with open(folder / "rows") as rows:
                assert Counter(row["status"] for row in DictReader(rows)) == {status: count}
        assert _snapshot(folder / "back" / "tree") == _snapshot(folder / "tree")
        times["verify -r sent --format table"] = call("kdel verify -r sent --format table", folder)
    return times


def plant(top, count):
    """Files of up to 2,000 bytes, 100 in a directory, with various modes and times."""
    chance = random.Random(count)
    for number in range(count):
        path = top / str(number // 100) / str(number)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(chance.randbytes(chance.randrange(2001)))
        path.chmod(chance.choice([0o600, 0o644, 0o755, 0o444]))
        os.utime(path, ns=(0, chance.randrange(10**18)))


def _snapshot(top):
    return {
        path.relative_to(top): (path.stat().st_mode, path.stat().st_mtime_ns, path.is_file() and path.read_bytes())
        for path in top.rglob("*")
    }
