"""Holds the decoder against that of an earlier release, whose `kdel` command BASELINE names."""

import os
import pickle
import random
import re
import subprocess
from collections import Counter
from functools import cache
from multiprocessing import Pool
from pathlib import Path

from tests.benchmarks import baseline_decoder
from tests.benchmarks.tables import table
from tests.stream.tangled import MODES, tangled

_GRAM = 6


def against_baseline():
    first = int(os.environ.get("SEED") or random.randrange(10**6, 10**9))
    seeds, counts, examples = range(first, first + int(os.environ.get("TRIALS", "20000"))), Counter(), {}
    with Pool(int(os.environ.get("JOBS", "0")) or None) as pool:
        for seed, findings in zip(seeds, pool.imap(compare, seeds, 10), strict=True):
            counts.update(findings)
            examples |= {finding: [*examples.get(finding, []), seed][:4] for finding in findings}
    print(f"{len(seeds):,} inputs from seed {first}, each with `salvage` and in one other mode.\n")
    table(("Mode", "Finding", "Count", "Seeds"), [(*key, counts[key], examples[key]) for key in sorted(counts)])


def compare(seed):
    stream, files, others = tangled(seed)
    own, findings = set().union(*map(_grams, files)), []
    for mode in ("salvage", ["plain", "plain", "live", "skip_junk", "once"][seed % 5]):
        (new, new_error), (old, old_error) = baseline_decoder.outcome(stream, MODES[mode]), _old(stream, MODES[mode])
        found = ["decoded" if not new_error else "refused"]
        if (own & _grams(old)) - _grams(new):
            found.append("FEWER BYTES" if mode == "salvage" or old_error or not new_error else "stops at the new error")
        if (own & _grams(new)) - _grams(old):
            found.append("more bytes")
        if not new_error and mode != "live" and not _is_whole_files(new, files + others):
            found.append("WRONG DATA")
        if bool(new_error) != bool(old_error):
            found.append(f"exit {int(bool(old_error))} to {int(bool(new_error))}: {_kind(new_error or old_error)}")
        findings += [(mode, each) for each in found]
    return findings


def _grams(data):
    return {data[at : at + _GRAM] for at in range(len(data) - _GRAM + 1)}


def _is_whole_files(output, files):
    return not output or any(f and output.startswith(f) and _is_whole_files(output[len(f) :], files) for f in files)


def _kind(error):
    return re.sub(r"\d+", "N", error.split(";")[0])


@cache
def _baseline():
    python = Path(os.environ["BASELINE"]).with_name("python")
    return subprocess.Popen([python, "-I", baseline_decoder.__file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def _old(stream, flags):
    pickle.dump((stream, flags), _baseline().stdin)
    _baseline().stdin.flush()
    return pickle.load(_baseline().stdout)
