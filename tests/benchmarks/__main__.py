"""`make bench`: the figures of docs/reference/measurements.md, as Markdown. Name sections to run only those.

Those from `attacks` on count outcomes, not time, and take long. They run only when named.
"""

import os
import sys

from tests.benchmarks import (
    bisect,
    compatibility,
    conversions,
    folders,
    gains,
    laboratory,
    links,
    pools,
    receivers,
    recovery,
    salts,
    sidecars,
    streams,
    trees,
    words,
)

SECTIONS = {
    "gains": gains.against_baseline,
    "speed": streams.speed,
    "flips": streams.flips,
    "memory": streams.memory,
    "junk": streams.junk,
    "trees": trees.trees,
    "links": links.speed,
    "sidecars": sidecars.speed,
    "folders": folders.speed,
    "edited": folders.edited,
    "dna": pools.speed,
    "words": words.timings,
    "arrays": words.arrays,
    "bisect": bisect.speed,
    "attacks": bisect.attacks,
    "salts": salts.pass_rates,
    "recovery": recovery.rates,
    "clusters": recovery.clusters,
    "past-k": recovery.past_k,
    "lost-files": folders.recovery,
    "nights": folders.nights,
    "compatibility": compatibility.against_baseline,
    "packets": links.losses,
    "corners": receivers.corners,
    "copies": receivers.copies,
    "pools": pools.losses,
    "advice": pools.advice,
    "simulators": laboratory.simulators,
    "conversions": conversions.conversions,
}

os.environ.pop("PYTHONPATH", None)  # It could make the program BASELINE import this checkout's code.
if unknown := set(sys.argv[1:]) - SECTIONS.keys():
    sys.exit(f"no such section: {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
for name in sys.argv[1:] or list(SECTIONS)[: list(SECTIONS).index("attacks")]:
    print(f"## {name}\n")
    SECTIONS[name]()
