"""Deletion patterns that are chosen to make the bisect decoder work hard. Words are numpy arrays of bits."""

import math

import numpy as np


def hidden(word, k, rng, level=None):
    """Returns the k positions at which a deletion goes unnoticed for the most probes of one level.

    That is where the probes equal the bits next to them for longest. The level is random unless it is given.
    """
    gap = 1 << (rng.randrange(1, max(2, (len(word) // (64 * k)).bit_length())) if level is None else level)
    shows = np.flatnonzero(word[gap - 1 : -1 : gap] != word[gap::gap])
    return [int((shows[i] + 1) * gap + 1) for i in np.argsort(-np.diff(shows), kind="stable")[:k]]


def cover(word, k):
    """Returns the log of roughly how many guesses the deletions of `hidden` leave open, on the level with the most."""
    gaps = (1 << level for level in range(2, max(3, (len(word) // (64 * k)).bit_length())))
    runs = (np.diff(np.flatnonzero(word[gap - 1 : -1 : gap] != word[gap::gap])) for gap in gaps)
    return max(np.log(np.sort(each)[-k:]).sum() for each in runs)


def within(span, word, k, rng):
    """Returns k random positions inside a window of `span` bits, which lies at either end of the word or anywhere."""
    start = rng.choice([0, len(word) - span, *(rng.randrange(len(word) - span + 1) for _ in range(6))])
    return rng.sample(range(start, start + span), k)


PATTERNS = {
    "random": lambda word, k, rng: rng.sample(range(len(word)), k),
    "burst": lambda word, k, rng: within(k, word, k, rng),
    "cluster": lambda word, k, rng: within(min(len(word), int(k * 2 ** rng.uniform(0.5, 10))), word, k, rng),
    "ends": lambda word, k, rng: [*range(first := rng.randint(0, k)), *range(len(word) - k + first, len(word))],
    "hidden": hidden,
}


def anneal(word, k, rng, work_of, rounds):
    """Searches by simulated annealing for the k deletions that cause the most work, moving one deletion in each round.

    `work_of` gives the decoder's work for a list of positions. Returns (the worst positions found, their work).
    """
    hiding_positions = [hidden(word, 3 * k, rng, level) for level in range(max(1, (len(word) // 16).bit_length() - 1))]
    level = max(range(len(hiding_positions)), key=lambda level: work_of(hiding_positions[level][:k]))
    current = worst = (work_of(hiding_positions[level][:k]), hiding_positions[level][:k])
    for step in range(rounds):
        positions, which = list(current[1]), rng.randrange(len(current[1]))
        near = rng.choice(positions) + round(rng.choice((-1, 1)) * 2 ** rng.uniform(0, level + 4))
        positions[which] = rng.choice(
            (near, near, rng.choice(hiding_positions[level]), rng.choice(rng.choice(hiding_positions) or [0]))
        )
        if len(set(positions)) == len(positions) and 0 <= positions[which] < len(word):
            work = work_of(positions)
            if math.log(work / current[0]) > 0.3 * (1 - step / rounds) * math.log(rng.random()):
                current = work, positions
                worst = max(worst, current)
    return worst[1], worst[0]
