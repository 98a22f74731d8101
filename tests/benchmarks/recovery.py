"""What comes back under insertions, deletions and flips together, at k edits and beyond."""

import random
import time
from collections import Counter
from contextlib import suppress

import kdel
from kdel.stream.losses import Loss
from tests import oracle
from tests.benchmarks.tables import table
from tests.support import decoded, encoded, read, records

_TRIALS, _TRIALS_BEYOND = 1000, 200
_WORDS = ((64, 2), (64, 4), (256, 4), (256, 8), (1024, 8), (1024, 16), (4096, 32))
_FRAMES = ((64, 2), (1024, 4), (8192, 8), (1024, 32))


def rates():
    heading = ("Scheme", "Unit", "Sizes (n, k)", "k edits: back", "wrong", "k + 1 or k + 2: refused", "wrong")
    groups = [
        ("vt", "bit", [(64, 1)]),
        ("compact", "bit", [(64, 2)]),
        *(("ladder", unit, _WORDS) for unit in oracle.WIDTH),
    ]
    table(heading, (_words(*group) for group in groups))
    heading = ("Unit", "Frame", "k", "k edits: back", "k + 1", "k + 2", "Wrong bytes")
    table(heading, (_frames(unit, *size) for unit in ("bit", "byte") for size in _FRAMES))


def clusters():
    """Bare ladder words with k edits close together, and the time that the refusal of a word can take."""
    sizes = ((1024, 4, "bit", 10**6), (1024, 4, "base", 10**5), (1024, 16, "bit", 10**5), (4096, 8, "byte", 10**5))
    table(("n", "k", "Unit", "Trials", "Refused", "Wrong"), (_clustered(*size) for size in sizes))
    sizes = ((1024, 16), (2**16, 16), (2**20, 16), (2**16, 64))
    table(("n", "k", "Slowest of 20 words past repair, s"), ((n, k, f"{_slowest_refusal(n, k):.2f}") for n, k in sizes))


def past_k():
    """Words and packets with more damage than they are made for."""
    rows = (kdel.simulate(256, k, "ladder", flip=k // 2 + 1, trials=3000, seed=37)[0] for k in (2, 4, 8))
    table(
        ("k", "Flips", "Trials", "Wrong"), ((row["k"], row["flip"], f"{row['trials']:,}", row["wrong"]) for row in rows)
    )
    sizes = ((1, 1), (16, 2), (16, 4), (128, 2), (1024, 8))
    table(("Bytes", "k", "Trials", "Came back", "Refused", "Wrong"), (_packets(*size, 200_000) for size in sizes))


def _packets(size, k, trials):
    """Each packet gets 1 to 4 edits more than k, close together or anywhere, and random bits fill its last byte."""
    code, rng, counts = kdel.PacketCode(size, k), random.Random(37), Counter()
    for trial in range(trials):
        if trial % 20 == 0:
            data = rng.randbytes(size)
            sent = oracle.to_bits(code.encode(data))
        bits = (oracle.clustered if trial % 4 else oracle.mangle)(sent, k + rng.randint(1, 4), rng)
        with suppress(kdel.DecodeError):
            counts[code.decode(oracle.to_bytes(bits + oracle.random_bits(rng, -len(bits) % 8))) == data] += 1
    return size, k, *(f"{number:,}" for number in (trials, counts[True], trials - counts.total(), counts[False]))


def _clustered(n, k, unit, trials):
    code, rng, refused, wrong = kdel.code(n, k, "ladder", unit), random.Random(36), 0, 0
    for _ in range(trials // 20):
        message = oracle.random_bits(rng, n)
        sent = encoded(code, message)
        results = [decoded(code, oracle.clustered(sent, k, rng, oracle.WIDTH[unit])) for _ in range(20)]
        refused += results.count(None)
        wrong += len(results) - results.count(None) - results.count(message)
    return n, k, unit, f"{trials:,}", refused, wrong


def _slowest_refusal(n, k):
    """The words have as many edits as the proof allows, and then flips in more symbols than a level can mend."""
    code, rng, times = kdel.code(n, k, "ladder"), random.Random(36), []
    for _ in range(20):
        word = list(encoded(code, oracle.random_bits(rng, n)))
        for at in rng.sample(range(len(word)), 2 * k):
            word[at] = rng.choice("01")
        lost = rng.sample(range(len(word)), min(k, (k + 16) // 2) - rng.randrange(3))
        received, start = oracle.delete("".join(word), lost), time.perf_counter()
        decoded(code, received)
        times.append(time.perf_counter() - start)
    return max(times)


def _words(scheme, unit, sizes):
    counts = Counter()
    for n, k in sizes:
        code, rng = kdel.code(n, k, scheme, unit), random.Random(0)
        for trial in range(_TRIALS):
            message = oracle.random_bits(rng, n)
            sent = encoded(code, message)
            for beyond, edits in enumerate((k, k + 1 + trial % 2)[: 1 + (trial < _TRIALS_BEYOND)]):
                result = decoded(code, oracle.mangle(sent, edits, rng, oracle.WIDTH[unit]))
                counts[beyond, "back" if result == message else "wrong" if result else "refused"] += 1
    shown, trials = ((0, "back"), (0, "wrong"), (1, "refused"), (1, "wrong")), (_TRIALS, _TRIALS_BEYOND)
    named = str(sizes[0]) if len(sizes) == 1 else f"{len(sizes)}, from {sizes[0]} to {sizes[-1]}"
    return scheme, unit, named, *(f"{counts[key] / trials[key[0]] / len(sizes):.2%}" for key in shown)


def _frames(unit, frame, k):
    """Streams of 10 frames, with every record hit: fences and beacons too."""
    rng, back, wrong = random.Random(0), Counter(), 0
    for trial in range(0, _TRIALS, 10):
        data = rng.randbytes(10 * frame)
        sent = records(data, k=k, unit=unit, frame=frame)
        for edits in (k, k + 1, k + 2) if trial < _TRIALS_BEYOND else (k,):
            received = "".join(oracle.mangle(record, edits, rng, oracle.WIDTH[unit]) for record in sent)
            at = 0
            for piece in _salvaged(oracle.to_bytes(received)):
                if isinstance(piece, Loss):
                    at += piece.size
                    continue
                back[edits] += len(piece) // frame
                wrong += piece != data[at : at + len(piece)]
                at += len(piece)
    shares = (back[k] / _TRIALS, back[k + 1] / _TRIALS_BEYOND, back[k + 2] / _TRIALS_BEYOND)
    return unit, frame, k, *(f"{share:.1%}" for share in shares), wrong


def _salvaged(stream):
    with suppress(kdel.DecodeError):  # no beacon could be read
        yield from read([stream], salvage=True)
