"""Finds the sync vectors of a ball that have a given residue, without listing the ball.

Before the moments are reduced, M is a sum over the sync positions. From each node of the graph, the *main*
path keeps to the side with more paths. Every path is then the main path with a few detours, and its sum is
the main sum plus one number for each detour. The detours near the end are tabled; the others look them up.

Reduction makes M differ from that sum by a few multiples of the moduli. The range of each moment over the
graph says which multiples can occur, all are tried, and every match is checked against M itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from operator import add

from bitarray import bitarray

from kdel.codes.sima_bruck.ball import Layer, sync_graph
from kdel.codes.sima_bruck.constants import run_length
from kdel.codes.sima_bruck.sync import merge_moments, moduli, power_sums, signature, vector_of

Trail = tuple[int, "Trail"] | None
"""Sync positions, as a linked list."""


@dataclass(slots=True, eq=False)
class _Way:
    """From some node onwards: the main path, and the next fork on it."""

    trail: Trail
    total: int
    low: tuple[int, ...]
    high: tuple[int, ...]
    """The range of each moment over all paths from here."""
    fork: "_Fork"


@dataclass(slots=True, eq=False)
class _Fork:
    """A node with two ways on, or the end. Main paths join but never part, so forks form a tree."""

    position: int
    paths: int
    main: "_Fork | None" = None
    detour: _Way | None = None
    gain: int = 0
    """What the detour adds to the sum."""
    step: int = 0
    """The same mod the p in use."""
    arrivals: int = 0
    """The paths from the start to here."""
    tabled: bool = True
    """Here and at every later fork of the main path, more paths arrive than the detour has."""
    size: int = 1
    first: int = 0
    """The forks whose main path leads here are numbered from `first`, and there are `size` of them."""


Route = tuple[_Fork, ...]


class SyncBall:
    """The sync vectors of the words that come from `word` by so many deletions, then so many insertions."""

    def __init__(self, word: bitarray, k: int, deletions: int, insertions: int) -> None:
        self.k, self.length = k, len(word) - deletions + insertions
        self._forks = [_Fork(self.length, 1)]
        self._root = self._condense(*sync_graph(word, k, deletions, insertions))
        self._survey()

    @property
    def count(self) -> int:
        return self._root.fork.paths

    def __iter__(self) -> Iterator[bitarray]:
        return (self._vector(route) for _, route, _ in _walk(self._root.fork))

    def with_residue(self, residue: int, p: int) -> Iterator[bitarray]:
        """Every vector with M(f(vector)) = residue mod p."""
        for fork in self._forks:
            fork.step = fork.gain % p
        heads = list(_walk(self._root.fork, stop=True))
        tails = self._tails({fork for _, _, fork in heads}, p)
        for wrap in self._wraps(p):
            goal = residue + wrap - self._root.total % p
            for gained, head, fork in heads:
                for tail in tails.get((goal - gained) % p, ()):
                    if not tail or 0 <= fork.first - tail[0].first < tail[0].size:
                        vector = self._vector(head + tail)
                        if signature(vector, self.k) % p == residue:
                            yield vector

    def _tails(self, forks: set[_Fork], p: int) -> dict[int, list[Route]]:
        """By their sum, the routes whose first detour is on the main path of one of `forks`."""
        tails: dict[int, list[Route]] = {0: [()]}
        done = set()
        for fork in forks:
            while fork.main and fork.detour and fork not in done:
                done.add(fork)
                for gained, route, _ in _walk(fork.detour.fork):
                    tails.setdefault((fork.step + gained) % p, []).append((fork, *route))
                fork = fork.main
        return tails

    def _wraps(self, p: int) -> set[int]:
        """What reducing the moments can take off the sum, mod p."""
        wraps, weight = {0}, 1
        for low, high, modulus in zip(self._root.low, self._root.high, moduli(self.length, self.k), strict=True):
            weight = weight * modulus % p
            wraps = {(w + q * weight) % p for w, q in product(wraps, range(low // modulus, high // modulus + 1))}
        return wraps

    def _condense(self, layers: list[Layer], ends: list[bool]) -> _Way:
        """Work back from the ends, dropping dead ends and keeping only the nodes that fork."""
        table, nothing = power_sums(self.length, self.k), (0,) * (6 * self.k + 1)
        end = _Way(None, 0, nothing, nothing, self._forks[0])
        ways = [end if is_end else None for is_end in ends]
        for read in range(len(layers), 0, -1):
            position, after, ways, weight = read - run_length(self.k) + 1, ways, [], 0
            for zero, one in layers[read - 1]:
                without = None if zero is None else after[zero]
                way = None if one is None else after[one]
                if way:
                    row = table[position]
                    weight = weight or merge_moments(row, self.length, self.k)
                    low, high = tuple(map(add, way.low, row)), tuple(map(add, way.high, row))
                    way = _Way((position, way.trail), way.total + weight, low, high, way.fork)
                ways.append(self._join(position, without, way) if way and without else way or without)
        assert ways[0], "every word has a sync vector"
        return ways[0]

    def _join(self, position: int, a: _Way, b: _Way) -> _Way:
        main, detour = (a, b) if a.fork.paths >= b.fork.paths else (b, a)
        fork = _Fork(position, a.fork.paths + b.fork.paths, main.fork, detour, detour.total - main.total)
        self._forks.append(fork)
        return _Way(main.trail, main.total, tuple(map(min, a.low, b.low)), tuple(map(max, a.high, b.high)), fork)

    def _survey(self) -> None:
        self._root.fork.arrivals = 1
        for fork in reversed(self._forks):
            if fork.main and fork.detour:
                fork.main.arrivals += fork.arrivals
                fork.detour.fork.arrivals += fork.arrivals
                fork.first = fork.main.size
                fork.main.size += fork.size
        for fork in self._forks:
            if fork.main and fork.detour:
                fork.first += fork.main.first
                fork.tabled = fork.main.tabled and fork.detour.fork.paths <= fork.arrivals

    def _vector(self, route: Route) -> bitarray:
        positions, trail = [], self._root.trail
        for fork in (*route, self._forks[0]):
            while trail and trail[0] < fork.position:
                positions.append(trail[0])
                trail = trail[1]
            trail = fork.detour.trail if fork.detour else None
        return vector_of(positions, self.length)


def _walk(start: _Fork, stop: bool = False) -> Iterator[tuple[int, Route, _Fork]]:
    """Every way from `start` to the end, or, with `stop`, to a tabled fork: its sum, detours and last fork."""
    stack: list[tuple[int, Route, _Fork]] = [(0, (), start)]
    while stack:
        gained, route, fork = stack.pop()
        while fork.main and fork.detour and not (stop and fork.tabled):
            stack.append((gained + fork.step, (*route, fork), fork.detour.fork))
            fork = fork.main
        yield gained, route, fork
