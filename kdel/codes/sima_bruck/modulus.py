"""p (Lemma 2): a modulus under which a word's sync vector differs from every other one in its ball.

Finds the sync vectors of a ball that have a given residue, without listing the ball.

`forks` names each vector by its detours from a main path, and defines the words used here. With that,

    M(f(vector)) = main sum + the gains of the vector's detours - wrap

where the wrap is what reducing the moments takes off, and has few possible values. So the search is for
detours whose gains add up to a given number mod p, and it meets in the middle. Each path is cut in two:

    head    from the start to the first *late* fork that the path meets
    tail    the detours from there on

Heads and tails are listed apart, and joined on their gains. Where the cut lies changes only the time taken.
"""

from collections.abc import Container, Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import product

from bitarray import bitarray, frozenbitarray

from kdel.codes.sima_bruck.ball import Fork, ForkGraph, Route, sync_graph
from kdel.codes.sima_bruck.sync import moduli, signature, sync_vector
from kdel.errors import DecodeError, InputError


class SyncBall:
    """The sync vectors of the words that come from `word` by so many deletions, then so many insertions.

    `word` has at least `deletions` bits. Here one insertion can move the run of five ones, or break it:

    >>> from kdel.codes.sima_bruck.sync import positions_of
    >>> ball = SyncBall(bitarray("000111110"), k=1, deletions=0, insertions=1)
    >>> sorted((positions_of(vector), signature(vector, 1) % 13) for vector in ball)
    [([], 0), ([4], 3), ([5], 6)]
    >>> [positions_of(vector) for vector in ball.with_residue(6, 13)]
    [[5]]
    """

    def __init__(self, word: bitarray, k: int, deletions: int, insertions: int) -> None:
        self.k, self.length = k, len(word) - deletions + insertions
        self._graph = ForkGraph(*sync_graph(word, k, deletions, insertions), k)
        self._first = self._graph.start.next_fork
        self._late = _late_forks(self._graph)

    @property
    def count(self) -> int:
        """How many different vectors there are."""
        return self._first.paths

    def __iter__(self) -> Iterator[bitarray]:
        no_gains = dict.fromkeys(self._graph.forks, 0)
        return (self._graph.vector(route) for _, route, _ in _routes(self._first, no_gains))

    def with_residue(self, residue: int, p: int) -> Iterator[bitarray]:
        """Every vector with M(f(vector)) = residue mod p, once each. Needs 0 <= residue < p; p need not be prime."""
        # 1. List the heads, and table the tails that can follow any of them.
        gains = {fork: fork.gain % p for fork in self._graph.forks}
        heads = list(_routes(self._first, gains, stop_at=self._late))
        tails = _tails_by_gain((cut for _, _, cut in heads), gains, p)
        for wrap in self._wraps(p):
            # 2. Solve  main sum + head's gain + tail's gain - wrap = residue  for the tail's gain.
            needed = (residue + wrap - self._graph.start.main_sum) % p
            for head_gain, head, cut in heads:
                for tail in tails.get((needed - head_gain) % p, ()):
                    # 3. All heads share the table, so this tail may belong to another.
                    if tail and not _main_path_meets(cut, tail[0]):
                        continue
                    # 4. The wrap was a guess, and need not be this vector's own.
                    vector = self._graph.vector(head + tail)
                    if signature(vector, self.k) % p == residue:
                        yield vector

    def _wraps(self, p: int) -> set[int]:
        """Every value that the wrap can have, mod p, and perhaps some more.

        Reducing moment e takes q_e times its modulus m_e off it, and M counts that moment m_0 ... m_(e-1)
        times. So wrap = the sum of q_e m_0 ... m_e, and the range of each moment bounds its q_e.
        """
        start = self._graph.start
        wraps, weight = {0}, 1
        for least, most, modulus in zip(start.least, start.most, moduli(self.length, self.k), strict=True):
            weight = weight * modulus % p
            quotients = range(least // modulus, most // modulus + 1)
            wraps = {(wrap + q * weight) % p for wrap, q in product(wraps, quotients)}
        return wraps


def _routes(start: Fork, gains: Mapping[Fork, int], stop_at: Container[Fork] = ()) -> Iterator[tuple[int, Route, Fork]]:
    """Every way from `start` to the end or to a fork of `stop_at`: its gain, its detours, and where it stopped."""
    pending: list[tuple[int, Route, Fork]] = [(0, (), start)]
    while pending:
        gain, route, fork = pending.pop()
        while fork.main and fork.detour and fork not in stop_at:
            pending.append((gain + gains[fork], (*route, fork), fork.detour.next_fork))
            fork = fork.main
        yield gain, route, fork


def _tails_by_gain(cuts: Iterable[Fork], gains: Mapping[Fork, int], p: int) -> dict[int, list[Route]]:
    """By gain mod p: the empty route, and those whose first detour is on the main path from one of `cuts`."""
    tails: dict[int, list[Route]] = {0: [()]}
    done: set[Fork] = set()
    for cut in cuts:
        fork = cut
        # Main paths that meet stay together, so all that follows a fork that is done is done too.
        while fork.main and fork.detour and fork not in done:
            done.add(fork)
            first_gain = gains[fork]
            for gain, route, _ in _routes(fork.detour.next_fork, gains):
                tails.setdefault((first_gain + gain) % p, []).append((fork, *route))
            fork = fork.main
    return tails


def _late_forks(graph: ForkGraph) -> set[Fork]:
    """The forks whose detours are cheaper to list as tails than as heads.

    As a tail, a detour costs an entry for each of its paths; as a head, at least one for each path that
    arrives at the fork. A head that stops at a fork leaves all the rest of its main path to the tails, so a
    fork is late only if the next one on that path is.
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
    """Whether `target` is on the main path from `fork`. Positions grow along a path, and matches are rare."""
    while fork.main and fork.position < target.position:
        fork = fork.main
    return fork is target


_WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41)


def find_modulus(word: bitarray, k: int, width: int) -> int:
    """p(c): the largest prime of `width` bits that separates the word's sync vector from the others.

    The paper asks this of every other word in the ball, but words that share a sync vector share its moments.
    """
    return _modulus(frozenbitarray(word), k, width)


@lru_cache(maxsize=8)
def _modulus(frozen: frozenbitarray, k: int, width: int) -> int:
    """Cached, as the decoder asks too, and an experiment decodes one word many times."""
    word = bitarray(frozen)
    ball, own = SyncBall(word, k, deletions=k, insertions=k), sync_vector(word, k)
    merged = signature(own, k)
    for p in primes_below(1 << width):
        if all(vector == own for vector in ball.with_residue(merged % p, p)):
            return p
    raise InputError(f"no prime of {width} bits separates this word from its ball")


def recover_sync(received: bitarray, k: int, residue: int, p: int) -> bitarray:
    """The sync vector of a word, from a subsequence exactly k bits short and M(f(sync)) mod p."""
    if residue < p:
        for vector in SyncBall(received, k, deletions=0, insertions=k).with_residue(residue, p):
            return vector
    raise DecodeError("no sync vector within k insertions has this residue")


def primes_below(bound: int) -> Iterator[int]:
    """Largest first."""
    return (p for p in range(bound - 1, 1, -1) if _is_prime(p))


def _is_prime(n: int) -> bool:
    """Miller and Rabin's test. Correctness does not rest on it: find_modulus checks each p that it takes."""
    if any(n % witness == 0 for witness in _WITNESSES):
        return n in _WITNESSES
    twos = ((n - 1) & (1 - n)).bit_length() - 1
    odd = (n - 1) >> twos
    return all(
        pow(witness, odd, n) == 1 or any(pow(witness, odd << i, n) == n - 1 for i in range(twos))
        for witness in _WITNESSES
    )
