"""Simple reference implementations of edits, distances and channels, against which the tests check kdel.

Nothing here imports kdel. A word is a string of 0 and 1, and `width` is the number of bits in one unit (a bit, a base
or a byte) that a channel deletes or inserts.
"""

import random
from itertools import accumulate

WIDTH = {"bit": 1, "base": 2, "byte": 8}
"""The number of bits in each kind of unit."""


def random_bits(rng, length):
    return format(rng.getrandbits(length), f"0{length}b") if length else ""


def all_words(length):
    """Returns every word of `length` bits, in ascending order."""
    return [format(value, f"0{length}b") for value in range(1 << length)]


def awkward_words(length, seed=0):
    """Returns distinct test words of `length` bits: all zeros, all ones, two periodic words and a random word."""
    periodic = [(period * length)[:length] for period in ("0", "1", "01", "1111100")]
    return list(dict.fromkeys([*periodic, random_bits(random.Random(seed), length)]))


def delete(word, positions, width=1):
    """Returns `word` without the units at `positions`, which count from 0."""
    for at in sorted(positions, reverse=True):
        word = word[: at * width] + word[(at + 1) * width :]
    return word


def subsequences(word, deletions, width=1):
    """Returns the set of words that result from deleting exactly `deletions` units from `word`."""
    words = {word}
    for _ in range(deletions):
        words = {w[:at] + w[at + width :] for w in words for at in range(0, len(w), width)}
    return words


def supersequences(word, insertions):
    """Returns the set of words that result from inserting exactly `insertions` bits into `word`."""
    words = {word}
    for _ in range(insertions):
        words = {w[:at] + bit + w[at:] for w in words for at in range(len(w) + 1) for bit in "01"}
    return words


def up_to(word, k, width=1):
    """Returns the sorted list of words that result from deleting 0 to k units from `word`."""
    return sorted(set().union(*(subsequences(word, d, width) for d in range(k + 1))))


def ball(word, k):
    """Returns Sima and Bruck's B_k(word): the equally long words that share a subsequence k bits shorter with it."""
    return set().union(*(supersequences(short, k) for short in subsequences(word, k)))


def within_edits(word, k):
    """Returns the sorted list of words that are at most k insertions and deletions of bits away from `word`."""
    words = {word}
    for _ in range(k):
        words |= set().union(*(subsequences(w, 1) | supersequences(w, 1) for w in words))
    return sorted(words)


def indel_distance(a, b, width=1):
    """Returns the fewest insertions and deletions of units that turn a into b, by the textbook LCS table."""
    a, b = ([word[at : at + width] for at in range(0, len(word), width)] for word in (a, b))
    row = [0] * (len(b) + 1)
    for x in a:
        before = row[:]
        for j, y in enumerate(b):
            row[j + 1] = before[j] + 1 if x == y else max(before[j + 1], row[j])
    return len(a) + len(b) - 2 * row[-1]


def nasty_patterns(length, k, rng, each=3):
    """Yields sets of k positions to delete from a word of `length` units, chosen to be hard for a decoder.

    The first three lie at the ends of the word. Then come `each` rounds of bursts, evenly spaced positions, tight
    clusters and uniformly random positions.
    """
    yield from (range(k), range(length - k, length), [*range(k // 2), *range(length - k + k // 2, length)])
    for _ in range(each):
        for step in (1, 2, 7, 16, 31):
            if step * k < length:
                start = rng.randrange(length - step * k)
                yield range(start, start + step * k, step)
        for span in (2 * k, 8 * k, length):
            span = min(span, length)
            start = rng.randrange(length - span + 1)
            yield rng.sample(range(start, start + span), k)


def mangle(word, edits, rng, width=1):
    """Returns `word` after exactly `edits` random deletions, insertions and flips, where a flip counts as two edits."""
    while edits:
        kind, at = (
            rng.choice(("delete", "insert", "flip")[: 2 + (edits > 1)]),
            rng.randrange(len(word) // width) * width,
        )
        new = "" if kind == "delete" else random_bits(rng, width)
        if kind == "flip" and new == word[at : at + width]:
            new = format(int(new, 2) ^ 1, f"0{width}b")
        word = word[:at] + new + word[at + width * (kind != "insert") :]
        edits -= 1 + (kind == "flip")
    return word


def clustered(word, edits, rng, width=1):
    """Returns `word` after `edits` random insertions and deletions that lie close together, sometimes at either end."""
    units, reach = [word[at : at + width] for at in range(0, len(word), width)], rng.choice((4, 12, 40, 120)) + edits
    first = rng.choice((0, max(0, len(units) - reach), *[rng.randrange(len(units))] * 6))
    for _ in range(edits):
        at = min(len(units), first + rng.randrange(reach))
        if rng.random() < 0.5 and at < len(units):
            del units[at]
        else:
            units.insert(at, random_bits(rng, width))
    return "".join(units)


def shifted(word, edits, rng, width=1):
    """Returns `word` with one stretch shifted, by deletions at one of its ends and as many insertions at the other.

    The stretch is the one that the shift changes least, so the damage is hard to detect. Any of the `edits` that are
    left over are applied by `clustered`.
    """
    units, lag = [word[at : at + width] for at in range(0, len(word), width)], rng.randint(1, max(1, edits // 2))
    length = rng.randint(1, min(len(units) - lag, 200))
    same = [0, *accumulate(a == b for a, b in zip(units, units[lag:], strict=False))]
    start = max(range(len(same) - length), key=lambda at: same[at + length] - same[at])
    stretch, filler = units[start : start + length + lag], [random_bits(rng, width) for _ in range(lag)]
    if edits >= 2:
        units[start : start + length + lag] = rng.choice((stretch[lag:] + filler, filler + stretch[:-lag]))
    return clustered("".join(units), edits - 2 * lag * (edits >= 2), rng, width)


def to_bits(data):
    """Returns bytes as a string of 0 and 1, the most significant bit of each byte first."""
    return format(int.from_bytes(data, "big"), f"0{8 * len(data)}b") if data else ""


def to_bytes(bits):
    """Returns a string of 0 and 1 as bytes, with the last byte padded with zeros."""
    bits += "0" * (-len(bits) % 8)
    return int(bits or "0", 2).to_bytes(len(bits) // 8, "big")


def noisy(data, delete, insert, flip, seed, width=1):
    """Returns the bytes `data` after a channel that damages each unit of `width` bits (1 or 8) independently.

    `delete`, `insert` and `flip` are the probabilities per unit. The result is padded with zeros to whole bytes.
    """
    import numpy as np

    rng = np.random.default_rng(seed)
    units = np.frombuffer(data, np.uint8)
    units = np.unpackbits(units) if width == 1 else units.copy()
    changed = np.flatnonzero(rng.random(len(units)) < flip)
    units[changed] ^= rng.integers(1, 2**width, len(changed), np.uint8)
    kept, before = rng.random(len(units)) >= delete, np.flatnonzero(rng.random(len(units)) < insert)
    units = np.insert(units, before, rng.integers(0, 2**width, len(before), np.uint8))[np.insert(kept, before, True)]
    return (np.packbits(units) if width == 1 else units).tobytes()


def edits_to_a_prefix(pattern, text):
    """Returns the fewest deletions, insertions and substitutions that turn `pattern` into some prefix of `text`."""
    row = list(range(len(text) + 1))
    for i, unit in enumerate(pattern, 1):
        above, row = row, [i]
        for j, other in enumerate(text):
            row.append(min(above[j] + (unit != other), above[j + 1] + 1, row[j] + 1))
    return min(row)
