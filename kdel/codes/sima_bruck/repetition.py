"""A repetition code, which corrects k deletions by sending each bit k + 1 times.

It is Rep_(k+1) in Theorem 1 of Sima and Bruck's paper "Optimal k-Deletion Correcting Codes".
"""

from bitarray import bitarray

from kdel.bits import zeros


def repeat(word: bitarray, k: int) -> bitarray:
    """Returns `word` with each bit written k + 1 times in a row."""
    repeated = zeros(len(word) * (k + 1))
    for copy in range(k + 1):
        repeated[copy :: k + 1] = word
    return repeated


def unrepeat(received: bitarray, k: int) -> bitarray:
    """Returns the word that `repeat` was given, from its output after at most k deletions.

    Deletions move a bit at most k positions to the left, so the bit received at position j was sent at one of the
    positions j to j + k. If a group of k + 1 copies was sent from position j on, the bit received at j is therefore one
    of those copies. So it is enough to read the first position of each group.
    """
    return received[:: k + 1]
