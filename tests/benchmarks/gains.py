"""Speed beside an earlier release, whose program BASELINE names, and beside gzip and zstd."""

import os
import shutil

from tests.benchmarks.processes import MB, ONE_CORE, best_times, call, workshop
from tests.benchmarks.tables import table
from tests.benchmarks.trees import plant

_INPUTS = """set -e
kdel encode text > sent
kdel channel -k 8 --per-frame --seed 1 sent > deleted
kdel channel -k 3 --insert 3 --flip 1 --per-frame --seed 1 sent > mixed
kdel encode --rate 1% small | kdel channel --rate 1% --seed 1 > noisy
kdel encode -qr tree --output-dir streams > /dev/null
for name in deleted mixed; do kdel decode $name | cmp - text; done
"""
_LARGE = {
    "`encode`": "encode text",
    "`decode`, clean": "decode sent",
    "`decode`, 8 deletions in each frame": "decode deleted",
    "`decode`, 3 deletions, 3 insertions and 1 flip in each frame": "decode mixed",
}
_OTHERS = {
    "`decode` of 1 MB at `--rate 1%`": ("{} decode noisy", 5),
    "`encode -r`, 3,000 small files": ("{} encode -qr tree --output-dir $(mktemp -dp .)", 5),
    "`verify -r`, 3,000 small files": ("{} verify -qr streams", 5),
    "`encode` of one line": ("{} encode <<< hi", 30),
    "`encode` of one word": ("{} encode --bits 10110010 -k 2 --scheme ladder", 30),
}


def against_baseline():
    if not (baseline := os.environ.get("BASELINE")):
        print("Set BASELINE to the program of an earlier release.\n")
        return
    with workshop(text=200 * MB, small=MB) as folder:
        plant(folder / "tree", 3000)
        call(_INPUTS, folder)
        rivals = [name for name in ("gzip", "zstd") if shutil.which(name)]
        times = best_times([f"{ONE_CORE}{name} -1 -c text" for name in rivals], folder, 3)
        heading = ("200 MB", "Seconds", "Times the baseline", *(f"Times `{name} -1`" for name in rivals))
        rows = ((name, *_large(command, baseline, times, folder)) for name, command in _LARGE.items())
        table((*heading, "Gain of `--jobs 2`", "Of two processes"), rows)
        rows = ((name, *_other(*work, baseline, folder)) for name, work in _OTHERS.items())
        table(("Work", "Seconds", "Times the baseline"), rows)


def _large(command, baseline, rivals, folder):
    alone = f"kdel {command} --jobs 1"
    commands = (ONE_CORE + alone, f"{ONE_CORE}{baseline} {command}", f"kdel {command} --jobs 2")
    new, old, two, pair = best_times((*commands, f"{alone} & {alone}; wait"), folder, 7)
    return (f"{figure:.2f}" for figure in (new, old / new, *(time / new for time in rivals), new / two, 2 * new / pair))


def _other(command, rounds, baseline, folder):
    new, old = best_times([ONE_CORE + command.format(program) for program in ("kdel", baseline)], folder, rounds)
    return f"{new:.3f}", f"{old / new:.2f}"
