"""Speed and memory of the commands on files, beside gzip, reedsolo and par2."""

import random
import shutil

import kdel
from tests.benchmarks.processes import MB, ONE_CORE, call, medians, workshop
from tests.benchmarks.tables import table

_REEDSOLO = """python -c 'import reedsolo; reedsolo.RSCodec(4).encode(open("small", "rb").read())'"""
_PAR2 = "par2 create -qq -t1 -r2 -n1 base; rm base*.par2"
_PEAK = (
    "python -c 'import os, sys; pid = os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:]); _, status, used = "
    """os.wait4(pid, 0); print(used.ru_maxrss, file=open("peaks", "a")); sys.exit(status != 0)'"""
)


def speed():
    with workshop(base=50 * MB, small=MB) as folder:
        heading = (
            "Input",
            "Flags",
            "Overhead",
            "`gzip -1`, MB/s",
            "Encode",
            "Decode, clean",
            "Decode, k in every frame",
        )
        cases = [("base", 8, "", 5)]
        cases += [("base", k, f"-k {k}", 3) for k in (2, 64)]
        cases += [("base", 8, "--unit byte", 3), ("base", 8, "--parity 5", 3)]
        table(heading, (_beside_gzip(folder, *case) for case in cases))

        call("kdel encode base > sent; kdel encode small > few", folder)
        others = {
            "`gzip -1`": ("gzip -1 -c base", 50),
            "`kdel channel -k 8`": ("kdel channel -k 8 sent", 50),
            "`kdel channel -k 8 --per-frame`": ("kdel channel -k 8 --per-frame sent", 50),
            "`kdel verify`": ("kdel verify sent", 50),
            "`kdel encode`, Python reference, 1 MB": ("env KDEL_PURE_PYTHON=1 kdel encode small", 1),
            "`kdel decode`, Python reference, 1 MB": ("env KDEL_PURE_PYTHON=1 kdel decode few", 1),
            "reedsolo, encoding, 1.6% parity, 1 MB": (_REEDSOLO, 1),
            **({"`par2 create`, 2% parity": (_PAR2, 50)} if shutil.which("par2") else {}),
        }
        times = medians([ONE_CORE + command for command, _ in others.values()], folder, 3)
        rates = [size / seconds for (_, size), seconds in zip(others.values(), times, strict=True)]
        rows = [(name, f"{rate:.3g}", f"{rate / rates[0]:.2g}") for name, rate in zip(others, rates, strict=True)]
        table(("Command", "MB/s", "Times `gzip -1`"), rows)

        starts = ("kdel --help", "echo hello | kdel encode", "echo hello | kdel encode | kdel decode")
        times = medians(starts, folder, 15)
        table(
            ("Short call", "Seconds"),
            [("`" + c.replace("|", r"\|") + "`", f"{t:.2f}") for c, t in zip(starts, times, strict=True)],
        )


def _beside_gzip(folder, name, k, flags, rounds):
    call(f"kdel encode {flags} {name} > sent; kdel channel -k {k} --per-frame sent > hit", folder)
    call(f"kdel decode hit | cmp - {name}", folder)
    commands = (f"gzip -1 -c {name}", f"kdel encode {flags} {name}", "kdel decode sent", "kdel decode hit")
    gzip, *others = medians([ONE_CORE + command for command in commands], folder, rounds)
    size, sent = ((folder / file).stat().st_size for file in (name, "sent"))
    ratios = (f"{gzip / seconds:.2f}" for seconds in others)
    return (
        f"{size // MB} MB",
        f"`{flags}`" if flags else "default",
        f"{sent / size - 1:.2%}",
        f"{size / MB / gzip:.0f}",
        *ratios,
    )


def flips():
    with workshop(base=50 * MB, small=MB) as folder:
        call("kdel encode base > sent; kdel encode --parity 5 small | kdel channel --flip-rate 1e-3 > hopeless", folder)
        damage = {
            "8 deletions": "-k 8",
            "4 flips": "--flip 4",
            "3 deletions, 3 insertions, 1 flip": "-k 3 --insert 3 --flip 1",
        }
        for number, flags in enumerate(damage.values()):
            call(f"kdel channel {flags} --per-frame sent > hit{number}; kdel decode hit{number} | cmp - base", folder)
        times = medians([f"{ONE_CORE}kdel decode hit{number}" for number in range(len(damage))], folder, 3)
        rows = ((name, f"{50 / t:.0f}", f"{t / times[0]:.2f}") for name, t in zip(damage, times, strict=True))
        table(("In every frame", "`decode`, MB/s", "Time, beside deletions"), rows)
        call("kdel encode small | kdel channel --flip 12 --per-frame > beyond", folder)
        lost = ("decode hopeless", "verify hopeless", "verify beyond")
        times = medians(
            [f"! {ONE_CORE}{_PEAK.replace('peaks', c.replace(' ', '-'))} kdel {c} 2>&1" for c in lost], folder, 3
        )
        peaks = (max(map(int, (folder / c.replace(" ", "-")).read_text().split())) // 1024 for c in lost)
        names = (
            "`decode`, 1 bit in 1,000 flipped, `--parity 5`",
            "`verify` of the same",
            "`verify`, 12 flips in every frame",
        )
        rows = zip(names, (f"{t:.2f}" for t in times), (f"{t * 1000 / 123:.0f}" for t in times), peaks, strict=True)
        table(("1 MB beyond repair", "Seconds", "ms a frame", "MiB"), rows)


def memory():
    table(("Pipe", "MB/s", "`encode`, MiB", "`channel -k 8`", "`decode`"), map(_peaks, (50, 500)))


def _peaks(size):
    with workshop(data=size * MB) as folder:
        stages = [f"{_PEAK.replace('peaks', name)} kdel {name}" for name in ("encode", "channel", "decode")]
        stages[1] += " -k 8"
        seconds = call(f"set -o pipefail; cat data | {' | '.join(stages)} | cmp - data", folder)
        peaks = (int((folder / name).read_text()) // 1024 for name in ("encode", "channel", "decode"))
        return f"{size} MB", f"{size / seconds:.0f}", *peaks


def junk():
    stream = kdel.encode(bytes(100_000))
    kinds = {"random": random.Random(0).randbytes, "nothing but guard bits": lambda size: b"\0\0\xff\xff" * (size // 4)}

    def seconds(data, folder):
        at = len(stream) // 2
        (folder / "in").write_bytes(stream[:at] + data + stream[at:])
        return f"{call('test $(kdel decode --salvage in 2> /dev/null | wc -c) -eq 100000', folder):.1f}"

    with workshop() as folder:
        rows = ((name, *(seconds(make(size * MB), folder) for size in (1, 10, 40))) for name, make in kinds.items())
        table(("Junk", "Seconds for 1 MB", "10 MB", "40 MB"), rows)
