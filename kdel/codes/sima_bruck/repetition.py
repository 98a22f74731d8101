"""Rep_(k+1): each bit k + 1 times, which survives k deletions."""

from bitarray import bitarray

from kdel.bits import zeros


def repeat(word: bitarray, k: int) -> bitarray:
    repeated = zeros(len(word) * (k + 1))
    for copy in range(k + 1):
        repeated[copy :: k + 1] = word
    return repeated


def unrepeat(received: bitarray, k: int) -> bitarray:
    """Received bit j is sent bit j + D with 0 <= D <= k, so the first place of each group stays inside it."""
    return received[:: k + 1]
