"""Finds the modulus p of Lemma 2 in Sima and Bruck's paper, and recovers a sync vector from its residue mod p.

The paper is "Optimal k-Deletion Correcting Codes", and k is the number of deletions to correct. The terms are:

- A word's *sync vector* is as long as the word. It has a 1 wherever a run of ceil(log2 k) + 5 ones begins, unless
  another such run began in the 3k - 1 bits before or there are not that many bits before.
- The *moments* f(vector) are 6k + 1 weighted sums of a sync vector's bits, each reduced by its own modulus.
- M packs the moments into one large integer, and the vector's *residue* is M(f(vector)) mod p.
- A word's *ball* holds the words of the same length that k deletions can confuse with it.

The encoder picks a p for which the word's sync vector has a different residue from every other sync vector in the ball
(`find_modulus`). It sends p and the residue, which are much shorter than M. The decoder finds the sync vector with that
residue (`recover_sync`).

Both need the sync vectors of a ball that have a given residue, and `SyncBall` finds them without listing the ball. The
module `ball` represents each sync vector as a path through a graph. A *fork* is a node with two branches. The *main
path* always takes the branch that has more paths, and the other branch is the fork's *detour*. A *route* is the list of
forks at which a path takes the detour. The *sum* of a path is M of its moments without their reduction, and each detour
changes the sum by a fixed amount, its *gain*. So

    M(f(vector)) = sum of the main path + the gains of the vector's detours - wrap

where the *wrap* is the amount that M loses when the moments are reduced by their moduli. The wrap has few possible
values. So the task is to find detours whose gains add up to a given number mod p, which is done by meeting in the
middle. Some forks near the end are declared *late*, and each path is cut in two:

    head    the detours before the path's *cut*, which is its first late fork, or its end if it has no late fork
    tail    the detours at the cut and after it

Heads and tails are listed separately and joined on their gains. The choice of late forks affects only the speed.
"""

from collections.abc import Container, Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import product

from bitarray import bitarray, frozenbitarray

from kdel.codes.sima_bruck.ball import Fork, ForkGraph, Route, sync_graph
from kdel.codes.sima_bruck.sync import moduli, signature, sync_vector
from kdel.errors import DecodeError, InputError

_MILLER_RABIN_BASES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41)


class SyncBall:
    """The distinct sync vectors of all words that result from deleting and inserting bits in `word`.

    Exactly `deletions` bits are deleted, and then exactly `insertions` bits are inserted. `word` must have at least
    `deletions` bits.

    In this example k is 1, so a run is five ones. One insertion can leave the run at position 4, move it to position 5,
    or break it. Each sync vector is shown as the positions of its ones, with its residue mod 13:

    >>> from kdel.codes.sima_bruck.sync import positions_of
    >>> ball = SyncBall(bitarray("000111110"), k=1, deletions=0, insertions=1)
    >>> sorted((positions_of(vector), signature(vector, 1) % 13) for vector in ball)
    [([], 0), ([4], 3), ([5], 6)]
    >>> [positions_of(vector) for vector in ball.with_residue(6, 13)]
    [[5]]
    """

    def __init__(self, word: bitarray, k: int, deletions: int, insertions: int) -> None:
        self.k, self.length = k, len(word) - deletions + insertions
        self._graph = ForkGraph(sync_graph(word, k, deletions, insertions), k)
        self._first = self._graph.start.next_fork
        self._late = _late_forks(self._graph)

    @property
    def count(self) -> int:
        """The number of distinct sync vectors."""
        return self._first.paths

    def __iter__(self) -> Iterator[bitarray]:
        no_gains = dict.fromkeys(self._graph.forks, 0)
        return (self._graph.vector(route) for _, route, _ in _routes(self._first, no_gains))

    def with_residue(self, residue: int, p: int) -> Iterator[bitarray]:
        """Yields each sync vector for which M(f(vector)) mod `p` equals `residue`. No vector is yielded twice.

        It requires 0 <= residue < p, but p need not be prime.
        """
        # 1. List the heads, and group the tails that can follow any head by their total gain mod p.
        gains = {fork: fork.gain % p for fork in self._graph.forks}
        heads = list(_routes(self._first, gains, stop_at=self._late))
        tails = _tails_by_gain((cut for _, _, cut in heads), gains, p)
        for wrap in self._wraps(p):
            # 2. Solve  main sum + head's gain + tail's gain - wrap = residue  for the tail's gain.
            needed = (residue + wrap - self._graph.start.main_sum) % p
            for head_gain, head, cut in heads:
                for tail in tails.get((needed - head_gain) % p, ()):
                    # 3. `tails` mixes the tails of all cuts. A tail can follow this head only if its first detour is on
                    # the main path from the cut.
                    if tail and not _main_path_meets(cut, tail[0]):
                        continue
                    # 4. This vector's real wrap may differ from the assumed wrap, so check its residue directly.
                    vector = self._graph.vector(head + tail)
                    if signature(vector, self.k) % p == residue:
                        yield vector

    def _wraps(self, p: int) -> set[int]:
        """Returns a set that contains the wrap of every sync vector in the ball, mod p. It may hold other values too.

        Let m_e be the modulus of moment e, and q_e the quotient of the unreduced moment by m_e. Reducing the moment
        subtracts q_e * m_e, and M multiplies that moment by the product of m_0 to m_(e-1). So the wrap is the sum over
        e of q_e times the product of m_0 to m_e. The set is built from all combinations of the q_e that lie between the
        quotients of each moment's smallest and largest value in the ball.
        """
        start = self._graph.start
        wraps, weight = {0}, 1
        bounds = zip(start.min_moments, start.max_moments, moduli(self.length, self.k), strict=True)
        for smallest, largest, modulus in bounds:
            weight = weight * modulus % p
            quotients = range(smallest // modulus, largest // modulus + 1)
            wraps = {(wrap + q * weight) % p for wrap, q in product(wraps, quotients)}
        return wraps


def _routes(start: Fork, gains: Mapping[Fork, int], stop_at: Container[Fork] = ()) -> Iterator[tuple[int, Route, Fork]]:
    """Yields every path from the fork `start` up to its first fork in `stop_at`, or else up to the end of the graph.

    `gains` maps each fork to the gain of its detour. A path is yielded as (the total gain of its detours, its route,
    the fork at which it stopped). At the end of the graph, that fork is the extra Fork that stands for the end.
    """
    pending: list[tuple[int, Route, Fork]] = [(0, (), start)]
    while pending:
        gain, route, fork = pending.pop()
        while fork.main and fork.detour and fork not in stop_at:
            pending.append((gain + gains[fork], (*route, fork), fork.detour.next_fork))
            fork = fork.main
        yield gain, route, fork


def _tails_by_gain(cuts: Iterable[Fork], gains: Mapping[Fork, int], p: int) -> dict[int, list[Route]]:
    """Returns all tails that can follow one of the forks in `cuts`, grouped by their total gain mod p.

    These are the empty tail, and every route whose first detour is at a fork on the main path from a cut.
    """
    tails: dict[int, list[Route]] = {0: [()]}
    done: set[Fork] = set()
    for cut in cuts:
        fork = cut
        # Main paths that meet stay together, so the forks after an already visited fork have been visited too.
        while fork.main and fork.detour and fork not in done:
            done.add(fork)
            first_gain = gains[fork]
            for gain, route, _ in _routes(fork.detour.next_fork, gains):
                tails.setdefault((first_gain + gain) % p, []).append((fork, *route))
            fork = fork.main
    return tails


def _late_forks(graph: ForkGraph) -> set[Fork]:
    """Returns the late forks, which are those whose detours are listed in tails instead of heads.

    The end of the graph always counts as late. Any other fork is late if it meets two conditions:

    - The number of paths from its detour to the end is at most the number of paths from the start to the fork. If the
      fork is late, the first number is how many tails begin with its detour. The second number is an estimate of how
      many heads the detour adds if the fork is not late. So this condition keeps the two lists short.
    - The next fork on its main path is late too. This is needed because, once a head has stopped at a fork, the detours
      of all later forks on that main path are listed in tails anyway.
    """
    arrivals = dict.fromkeys(graph.forks, 0)
    arrivals[graph.start.next_fork] = 1
    for fork in reversed(graph.forks):
        if fork.main and fork.detour:
            arrivals[fork.main] += arrivals[fork]
            arrivals[fork.detour.next_fork] += arrivals[fork]
    late = {graph.end}
    for fork in graph.forks:
        if fork.detour and fork.main in late and fork.detour.next_fork.paths <= arrivals[fork]:
            late.add(fork)
    return late


def _main_path_meets(fork: Fork, target: Fork) -> bool:
    """Returns whether `target` is `fork` itself or a later fork on the main path from `fork`.

    A fork's `position` is its place in the sync vector. Positions increase along a path, so the walk stops at the
    target's position. A plain walk is fast enough, because this is called only for the rare heads and tails whose gains
    match.
    """
    while fork.main and fork.position < target.position:
        fork = fork.main
    return fork is target


def find_modulus(word: bitarray, k: int, width: int) -> int:
    """Returns the modulus p for `word`: the largest prime below 2^width that gives its sync vector a unique residue.

    Unique means that no other sync vector in the word's ball has the same residue. By Lemma 1 of the paper, the other
    sync vectors have other values of M(f(vector)). So a prime fails only if it divides the difference between one of
    those values and the word's own value. The encoder passes `Constants.p_bits` as the width, which is large enough
    that some prime succeeds. Raises InputError if no prime of the given width does.

    The paper's proof asks for a residue that differs from that of every other *word* in the ball. That is impossible,
    because some of those words have the same sync vector, and so the same M. It is enough that the residue differs from
    that of every other *sync vector*.
    """
    return _cached_modulus(frozenbitarray(word), k, width)


@lru_cache(maxsize=8)
def _cached_modulus(frozen: frozenbitarray, k: int, width: int) -> int:
    """Does the work of `find_modulus` for a hashable word.

    The result is cached because the decoder also calls `find_modulus`, to verify the p that it received, and a
    simulation may decode the same codeword many times.
    """
    word = bitarray(frozen)
    ball, own = SyncBall(word, k, deletions=k, insertions=k), sync_vector(word, k)
    merged = signature(own, k)
    for p in primes_below(1 << width):
        if all(vector == own for vector in ball.with_residue(merged % p, p)):
            return p
    raise InputError(f"no prime of {width} bits separates this word from its ball")


def recover_sync(received: bitarray, k: int, residue: int, p: int) -> bitarray:
    """Returns the sync vector of the sent word, from a subsequence `received` that is exactly k bits shorter.

    `p` is the modulus that `find_modulus` chose for the sent word, and `residue` is the residue of that word's sync
    vector. Every word that k insertions make of `received` is in the sent word's ball, so by Lemma 2 only the true sync
    vector has this residue. Raises DecodeError if no sync vector has it.
    """
    if residue < p:
        for vector in SyncBall(received, k, deletions=0, insertions=k).with_residue(residue, p):
            return vector
    raise DecodeError("no sync vector within k insertions has this residue")


def primes_below(bound: int) -> Iterator[int]:
    """Yields the primes below `bound`, in descending order."""
    return (p for p in range(bound - 1, 1, -1) if _is_prime(p))


def _is_prime(n: int) -> bool:
    """Returns whether n, which is at least 2, passes the Miller-Rabin primality test with fixed bases.

    A composite number that passed would do no harm, because `find_modulus` checks directly that its p gives a unique
    residue.
    """
    if any(n % base == 0 for base in _MILLER_RABIN_BASES):
        return n in _MILLER_RABIN_BASES
    # Write n - 1 as odd * 2^twos.
    twos = ((n - 1) & (1 - n)).bit_length() - 1
    odd = (n - 1) >> twos
    return all(
        pow(base, odd, n) == 1 or any(pow(base, odd << i, n) == n - 1 for i in range(twos))
        for base in _MILLER_RABIN_BASES
    )
