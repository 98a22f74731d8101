"""One sidecar for a tree, and one for a large file, beside par2cmdline-turbo. PAR2 names that program."""

import os
import random
import shutil
import subprocess
import sysconfig
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import kdel
from tests.benchmarks.processes import MB, call, peak, workshop
from tests.benchmarks.tables import table
from tests.sidecar.histories import run_history
from tests.support import rot

_PAR2 = os.environ.get("PAR2", "par2")
_ZERO_A_SECTOR = (
    "touch -r data time; dd if=/dev/zero of=data bs=4096 seek=1000 count=1 conv=notrunc status=none; touch -r time data"
)


def speed():
    table(("Input", "Threads", "Work", "kdel, s", "par2, s"), [*_large_file(), *_real_tree()])
    table(
        ("Files of 300 bytes", "`protect`, s", "`verify`", "`repair`", "MiB", "Sidecar, MB"), map(_many, (10**4, 10**5))
    )


def _race(folder, name, threads, works, rounds):
    """Each work is its name, kdel's command, par2's, and what comes before either, which is not timed."""
    for work, own, rival, before in works:
        cores, times = f"taskset -c 0-{threads - 1} ", [[], []]
        for _ in range(rounds):
            for each, command in zip(times, (f"kdel {own} -q -j{threads}", f"{_PAR2} {rival}"), strict=True):
                call(before if each is times[1] or work != "protect" else "true", folder)
                each.append(call(cores + command.format(options=f"-qq -t{threads}"), folder))
        yield name, threads, f"`{work}`", *(f"{sorted(each)[rounds // 2]:.2f}" for each in times)


def _large_file():
    works = [
        ("protect", "protect -f data", "create {options} -r1 -n1 data", "rm -f *.par2"),
        ("verify", "verify data", "verify {options} data.par2", "true"),
        (
            "repair",
            "repair data",
            "repair {options} data.par2",
            f"rm -f data.1 data.damaged*; {_ZERO_A_SECTOR}; sync",
        ),
    ]
    with workshop(data=1000 * MB) as folder:
        call("sync", folder)
        for threads in (1, 2):
            yield from _race(folder, "1 GB at 1%", threads, works, 3 if "LARGE" in os.environ else 1)


def real_tree(root):
    """About 2,000 files and 30 MB of Python's own library."""
    library, size = Path(sysconfig.get_paths()["stdlib"]), 0
    for path in sorted(library.rglob("*")):
        is_plain = path.is_file() and not {"site-packages", "__pycache__"} & set(path.parts)
        if is_plain and 0 < path.stat().st_size < 150_000 and size < 30 * MB:
            (copy := root / path.relative_to(library)).parent.mkdir(parents=True, exist_ok=True)
            size += os.path.getsize(shutil.copy2(path, copy))
    return [path for path in root.rglob("*") if path.is_file()], size


def some_of(files, wanted):
    """Files at random, of very nearly so many bytes together."""
    chosen = []
    for path in random.sample(files, len(files)):
        if path.stat().st_size <= wanted:
            chosen.append(path)
            wanted -= path.stat().st_size
        if wanted < 1000:
            break
    return chosen


def _real_tree():
    with workshop() as folder:
        files, size = real_tree(folder / "tree")
        (folder / "lost").write_text("\0".join(map(str, some_of(files, size // 100))))
        works = [
            ("protect", "protect -f --parity 5 tree", "create {options} -r5 -n1 -b4000 -R p tree", "rm -f *.par2"),
            ("verify", "verify tree", "verify {options} p.par2", "true"),
            ("repair", "repair tree", "repair {options} p.par2", "xargs -0 rm < lost"),
        ]
        for threads in (1, 2):
            yield from _race(folder, f"{len(files):,} files, {size / MB:.0f} MB, at 5%", threads, works, 5)


def _many(count):
    with workshop() as folder:
        for number in range(count):
            (path := folder / "tree" / str(number // 100) / f"file {number}").parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(random.randbytes(300))
        commands = ["kdel protect -f --parity 5 tree", "kdel verify tree", "rm -r tree/7; kdel repair tree"]
        seconds = [f"{call(command, folder):.2f}" for command in commands]
        memory = max(peak(each, folder) for each in (*commands, "touch tree/7/*; kdel protect --update tree"))
        return f"{count:,}", *seconds, memory, f"{(folder / 'tree.kfix').stat().st_size / MB:.1f}"


def edited():
    """Shows how the time grows with the number of files, when so many differ that the budget is exceeded."""
    cases = [(10_000, 30, 3), (100_000, 30, 3), (2_000, 3_000, 10), (20_000, 3_000, 10)]
    table(("Files", "Bytes each", "Rewritten", "`verify`, s", "`repair`", "`--update`"), (_edited(*c) for c in cases))


def _edited(count, size, step):
    with workshop() as folder:
        (tree := folder / "tree").mkdir()
        for number in range(count):
            (tree / str(number)).write_bytes(b"%030d" % (number * 7919 * 104729) + random.randbytes(size - 30))
        call("kdel protect --parity 5 tree", folder)
        for number in range(0, count, step):
            (tree / str(number)).write_bytes(b"edited " + random.randbytes(size // 2 - 7).hex().encode() + b"\n")
        works = ["verify tree; [ $? = 1 ]", "repair tree; [ $? = 4 ]", "protect --update --keep-edits tree"]
        seconds = [f"{call(f'exec 2> /dev/null; kdel {work}', folder):.1f}" for work in works]
        return f"{count:,}", f"{size:,}", f"1 in {step}", *seconds


def nights():
    """Plays fresh histories of the nightly job. One that breaks a promise is named at once, by its seed."""
    first, trials = random.randrange(10**6, 10**9), int(os.environ.get("TRIALS", "10000"))
    with ProcessPoolExecutor(int(os.environ.get("JOBS", "0")) or None) as pool:
        counts = sum(pool.map(_history, range(first, first + trials), chunksize=20), Counter())
    print(f"{trials:,} histories from seed {first}, of which {counts.pop('failed', 0)} broke a promise.\n")
    table(("Event", "Count"), [(event, f"{number:,}") for event, number in sorted(counts.items())])


def _history(seed):
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            return run_history(seed, kills=seed % 8 < 2)
        except (AssertionError, OSError) as error:
            print(f"seed {seed}: {error!r}", flush=True)
            return Counter(failed=1)


def recovery():
    """On the real tree at 5%: lost files that make up 3% of its bytes, and a deleted bit in each of 100 files."""
    with workshop() as folder:
        files, size = real_tree(folder / "tree")
        call("kdel protect --parity 5 tree; cp -a tree whole", folder)
        share, back = (folder / "tree.kfix").stat().st_size / size, [0, 0]
        for _ in range(trials := int(os.environ.get("TRIALS", "20"))):
            for kind in (0, 1):
                for path in random.sample(files, 100) if kind else some_of(files, 3 * size // 100):
                    rot(path, kdel.damage(path.read_bytes(), delete=1)) if kind else path.unlink()
                call("kdel repair -q tree || true; find tree -name '*.damaged' -delete", folder)
                back[kind] += not subprocess.run(["diff", "-rq", "tree", "whole"], cwd=folder).returncode
                call("cp -an whole/. tree", folder)
    heading = ("Files", "MB", "Sidecar", "Lost files back", "Deleted bits mended")
    table(heading, [(f"{len(files):,}", f"{size / MB:.0f}", f"{share:.2%}", *(f"{n} of {trials}" for n in back))])
