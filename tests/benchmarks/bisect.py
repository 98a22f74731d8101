"""The bisect code: its speed, the worst that an adversary finds, and words that no encoder gives."""

import os
import random
import time
from functools import partial

import numpy as np
from bitarray import bitarray

import kdel
from kdel.codes.bisect import CAP
from kdel.io.workers import Workers, available_cores
from tests.benchmarks.processes import peak, workshop
from tests.benchmarks.tables import table
from tests.bisect_attacks import PATTERNS, anneal, cover

_WORDS = int(os.environ.get("WORDS", "6"))
_SCREENED = 1500


def speed():
    sizes = [(64, 1), (256, 2), (2**12, 4), (2**16, 8), (2**20, 2), (2**20, 4), (2**20, 8)]
    heading = ("n", "k", "Encode", "Random places", "Bursts", "Clusters", "Hidden places")
    table(heading, (_timings(n, k) for n, k in sizes))


def _timings(n, k):
    """Returns a row of mean milliseconds. The first trial only constructs the code's tables."""
    rng, code = random.Random(), kdel.code(n, k, "bisect")
    seconds = dict.fromkeys(("encode", "random", "burst", "cluster", "hidden"), 0.0)
    for trial in range(13):
        message = _bits(np.unpackbits(np.frombuffer(rng.randbytes(n // 8), np.uint8)))
        took, word = _timed(code.encode, message)
        seconds["encode"] += took * (trial > 0)
        word = _array(word)
        for kind in list(seconds)[1:]:
            took, back = _timed(code.decode, _bits(np.delete(word, PATTERNS[kind](word, k, rng))))
            assert back == message
            seconds[kind] += took * (trial > 0)
    return f"2^{n.bit_length() - 1}", k, *(f"{total / 0.012:.2g}" for total in seconds.values())


def attacks():
    sizes = [(2**8, 8), (2**12, 8), (2**16, 8), (2**20, 2), (2**20, 4), (2**20, 7), (2**20, 8)]
    heading = ("n", "k", "Words", "Decodings", "Most work", "The cap is so many times that", "Its seconds")
    with Workers(available_cores()) as workers:
        table(heading, (_attacked(workers, *case) for case in (*sizes, (2**18, 8, _SCREENED))))
    heading = ("Word of 2^20 bits, k = 8", "Result", "Seconds", "MiB")
    table(heading, map(_as_a_process, ("sent", "random", "zeros", 40, 60, 80, 100, 1000, "runs")))


def _attacked(workers, n, k, screened=1):
    words = _WORDS * (1 if n > 2**16 else 4)
    results = list(
        workers.map(partial(_worst_for_a_word, n, k, screened), [random.getrandbits(32) for _ in range(words)])
    )
    work, seconds, _ = max(results)
    return (
        f"2^{n.bit_length() - 1}",
        k,
        words if screened == 1 else f"{words}, each the worst of {screened:,}",
        f"{sum(r[2] for r in results):,}",
        f"{work:,}",
        CAP // work,
        f"{seconds:.3f}",
    )


def _worst_for_a_word(n, k, screened, seed):
    rng, code, seen = random.Random(seed), kdel.code(n, k, "bisect"), []
    messages = (bitarray(rng.randbytes(n // 8)) for _ in range(screened))
    message = max(messages, key=lambda each: cover(_array(code.encode(each)), k))
    sent = code.encode(message)

    def work_of(places):
        got, trace = sent.copy(), {}
        for place in sorted(set(places), reverse=True):
            del got[place]
        took, back = _timed(code.decode, got, trace)
        assert back == message
        seen.append((trace["work"], took))
        return trace["work"]

    word = _array(sent)
    for pattern in [*PATTERNS.values(), lambda word, k, rng: rng.sample(code.checks.places, k)] * 10:
        work_of(pattern(word, k, rng))
    anneal(word, k, rng, work_of, 600)
    return *max(seen), len(seen)


def _as_a_process(kind):
    """A number stands for a word with a run of so many zeros, whose checks were solved anew, less 8 of those zeros."""
    code, rng = kdel.code(2**20, 8, "bisect"), random.Random(0)
    content, places = bitarray(rng.randbytes(2**17 + 64))[: 2**20 + code.sizes.tag], range(600_000, 600_008)
    if kind == "runs":
        places = range(530_000, 930_000, 50_000)
        for place in places:
            content[place - 500 : place + 500] = 0
    elif isinstance(kind, int):
        content[600_000 - code.parts["checks"] : 600_000 - code.parts["checks"] + kind] = 0
    word = code.encode(content[: 2**20]) if kind == "sent" else code.checks.word_of(content)
    word = {"random": bitarray(rng.randbytes(2**17 + 64))[: code.length], "zeros": bitarray(code.length)}.get(
        kind, word
    )
    del word[list(places)]
    with workshop() as folder:
        (folder / "word").write_text(word.to01())
        start = time.perf_counter()
        memory = peak("kdel decode --bits -k 8 -n 2^20 --scheme bisect word 2> said", folder)
        seconds, said = time.perf_counter() - start, (folder / "said").read_text()
    names = {"sent": "A codeword", "random": "Random bits", "zeros": "All zeros", "runs": "Crafted: 8 runs of 1,000"}
    result = "the cap" if "cap" in said else "no codeword" if said else "decoded"
    return names.get(kind, f"Crafted: a run of {kind}"), result, f"{seconds:.1f}", memory


def _timed(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result


def _bits(array):
    bits = bitarray()
    bits.pack(array.tobytes())
    return bits


def _array(bits):
    return np.frombuffer(bits.unpack(), np.uint8)
