"""The distinct sync vectors of all the words near a given one, as the paths of a small graph.

The ball holds about n^(2k) words, but few different sync vectors, and those share most of their bits. So the
automaton that detects sync patterns is run over every way of editing the word at once, and made
deterministic: a state is the set of all (edits so far, detector) that explain the sync bits written so far.

The graph of `ball`, cut down to the nodes at which a path has a choice.

Each path of the graph is one sync vector. Most nodes have only one way on, so they need not be kept.

    fork        a node from which both a sync bit of 0 and a sync bit of 1 lead to an end
    main path   from any node, the path that at every fork takes the side with more paths
    detour      the other side of a fork

A path is then named by the forks at which it takes the detour. A detour at least halves the paths that are
left, so no path takes more than log2 of their number.

The *sum* of a path is M of its moments before they are reduced. Moments are sums over the sync positions and
M is linear in them, so each position adds its own weight. A detour swaps the rest of one main path for
another, which changes the sum by an amount that depends on the fork alone:

    sum of a path = sum of the main path from the start + the gains of its detours
"""

from dataclasses import dataclass
from operator import add

from bitarray import bitarray

from kdel.codes.sima_bruck.constants import run_length
from kdel.codes.sima_bruck.sync import merge_moments, power_sums, vector_of

Layer = list[tuple[int | None, int | None]]
"""For each node, the node of the next layer that follows a sync bit of 0, and of 1."""


def sync_graph(word: bitarray, k: int, deletions: int, insertions: int) -> tuple[list[Layer], list[bool]]:
    """The layers, and which nodes of the one after the last are ends.

    Paths from node 0 of layer 0 to an end are the sync vectors of the words that come from `word` by these
    edits. Layer i reads bit i + 1, so its sync bit is that of the run that ends there.
    """
    machine = _Machine(k, deletions, insertions)
    padded = "-" * insertions + word.to01() + "-" * (deletions + insertions + 1)
    nodes, layers = [machine.start], []
    for at in range(len(word) - deletions + insertions):
        window = padded[at : at + insertions + deletions + 1]
        following: dict[int, int] = {}
        layer: Layer = []
        for node in nodes:
            zero, one = machine.step(node, window)
            layer.append(
                (
                    following.setdefault(zero, len(following)) if zero else None,
                    following.setdefault(one, len(following)) if one else None,
                )
            )
        layers.append(layer)
        nodes = list(following)
    return layers, [machine.is_end(node) for node in nodes]


class _Machine:
    """A state is (deleted, inserted, ones in a row, bits since a run last ended). A node is a set of states,
    as one bit for each."""

    def __init__(self, k: int, deletions: int, insertions: int) -> None:
        self.k, self.deletions, self.insertions = k, deletions, insertions
        self.states: list[tuple[int, int, int, int]] = []
        self.numbers: dict[tuple[int, int, int, int], int] = {}
        self.moves: dict[str, dict[int, tuple[int, int]]] = {}
        # No pattern fits before position 3k, which is as if a run had begun at position 0.
        self.start = self._node((0, 0, 0, 1 - run_length(k)))

    def step(self, node: int, window: str) -> tuple[int, int]:
        """The nodes after one more bit. `window` holds the bits of the word that it can have come from."""
        known = self.moves.setdefault(window, {})
        if node not in known:
            zero = one = 0
            rest = node
            while rest:
                single = rest & -rest
                rest ^= single
                move = known.get(single) or known.setdefault(single, self._move(single.bit_length() - 1, window))
                zero |= move[0]
                one |= move[1]
            known[node] = zero, one
        return known[node]

    def is_end(self, node: int) -> bool:
        """The rest of the word is deleted, which any state that has not run past its end can afford."""
        return any(
            (node >> number) & 1 and inserted >= self.insertions - self.deletions + deleted
            for number, (deleted, inserted, _, _) in enumerate(self.states)
        )

    def _move(self, state: int, window: str) -> tuple[int, int]:
        deleted, inserted, ones, quiet = self.states[state]
        choices = [(d, inserted, window[self.insertions + d - inserted]) for d in range(deleted, self.deletions + 1)]
        if inserted < self.insertions:
            choices += [(deleted, inserted + 1, "0"), (deleted, inserted + 1, "1")]
        nodes, run, far = [0, 0], run_length(self.k), 3 * self.k - 1
        for d, i, bit in choices:
            if bit == "1" and ones + 1 >= run:
                sync_bit = 1 if quiet == far else 0
                nodes[sync_bit] |= self._node((d, i, run, 0))
            elif bit != "-":
                nodes[0] |= self._node((d, i, ones + 1 if bit == "1" else 0, min(quiet + 1, far)))
        return nodes[0], nodes[1]

    def _node(self, state: tuple[int, int, int, int]) -> int:
        if state not in self.numbers:
            self.numbers[state] = len(self.states)
            self.states.append(state)
        return 1 << self.numbers[state]


Positions = tuple[int, "Positions"] | None
"""Ascending sync positions, as a linked list, so that paths with the same ending share it."""


@dataclass(slots=True, eq=False)
class Onward:
    """What lies between some node and the ends."""

    positions: Positions
    """The sync positions of the main path from here."""
    main_sum: int
    """What those positions add to the sum."""
    least: tuple[int, ...]
    most: tuple[int, ...]
    """For each moment, the least and the most that any path from here adds to it."""
    next_fork: "Fork"


@dataclass(slots=True, eq=False)
class Fork:
    """A node with two ways on. One more, with no `main` and no `detour`, stands for all the ends."""

    position: int
    """The position of the sync bit that is chosen here."""
    paths: int
    """How many lead from here to an end."""
    main: "Fork | None" = None
    """The next fork on the main path."""
    detour: Onward | None = None
    gain: int = 0
    """What taking the detour adds to the sum; it can be negative."""


Route = tuple[Fork, ...]
"""The forks at which a path, or a part of one, takes the detour, in order."""


class ForkGraph:
    """The forks of a `sync_graph` that was made for this k.

    `start` is what lies ahead of the first node. `forks` begins with `end`, and lists each fork after all
    those that it leads to.
    """

    def __init__(self, layers: list[Layer], ends: list[bool], k: int) -> None:
        self.length = len(layers)
        self.forks, self.start = _condense(layers, ends, k)
        self.end = self.forks[0]

    def vector(self, route: Route) -> bitarray:
        """The sync vector of the path from the start that takes just these detours."""
        taken, ahead = [], self.start.positions
        for fork in (*route, self.end):
            # Follow the current main path up to the fork, then change to the main path of its detour.
            while ahead and ahead[0] < fork.position:
                position, ahead = ahead
                taken.append(position)
            ahead = fork.detour.positions if fork.detour else None
        return vector_of(taken, self.length)


def _condense(layers: list[Layer], ends: list[bool], k: int) -> tuple[list[Fork], Onward]:
    """The forks and the start. Works back from the ends, with an Onward for each node, or None at a dead end."""
    length = len(layers)
    moments_at, no_moments = power_sums(length, k), (0,) * (6 * k + 1)
    forks = [Fork(position=length, paths=1)]
    finished = Onward(None, 0, no_moments, no_moments, forks[0])
    later = [finished if is_end else None for is_end in ends]
    for last_bit in range(length, 0, -1):
        # A pattern is seen at the last bit of its run of ones, and its sync position is the first.
        position = last_bit - run_length(k) + 1
        weight = None  # Costly, and most layers have no sync bit of 1, so it is computed on demand.
        current: list[Onward | None] = []
        for zero, one in layers[last_bit - 1]:
            by_zero = None if zero is None else later[zero]
            by_one = None if one is None else later[one]
            if by_one is None:
                current.append(by_zero)
                continue
            if weight is None:
                weight = merge_moments(moments_at[position], length, k)
            by_one = _with_sync_at(position, moments_at[position], weight, by_one)
            if by_zero is None:
                current.append(by_one)
            else:
                both = _fork_at(position, by_zero, by_one)
                forks.append(both.next_fork)
                current.append(both)
        later = current
    assert later[0], "every word has a sync vector"
    return forks, later[0]


def _with_sync_at(position: int, moments: tuple[int, ...], weight: int, rest: Onward) -> Onward:
    """`rest`, with one more sync position before it, which adds these moments and this weight to every path."""
    least, most = tuple(map(add, rest.least, moments)), tuple(map(add, rest.most, moments))
    return Onward((position, rest.positions), rest.main_sum + weight, least, most, rest.next_fork)


def _fork_at(position: int, by_zero: Onward, by_one: Onward) -> Onward:
    """What lies ahead of a node with both these ways on. Its next fork is the node itself."""
    if by_zero.next_fork.paths >= by_one.next_fork.paths:
        main, detour = by_zero, by_one
    else:
        main, detour = by_one, by_zero
    paths = main.next_fork.paths + detour.next_fork.paths
    fork = Fork(position, paths, main.next_fork, detour, detour.main_sum - main.main_sum)
    least, most = tuple(map(min, main.least, detour.least)), tuple(map(max, main.most, detour.most))
    return Onward(main.positions, main.main_sum, least, most, fork)
