"""The repetition code Rep_(k+1) of Theorem 1, which corrects k deletions by sending each bit k + 1 times."""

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

    Received bit j is sent bit j + D for some D from 0 to k. So if j is the first position of a group of k + 1 copies,
    the received bit j is one of those copies.
    """
    return received[:: k + 1]
