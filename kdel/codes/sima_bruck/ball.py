"""Represents the sync vectors of all words near a given word as the paths of a small graph.

This serves Lemma 2 of Sima and Bruck's paper "Optimal k-Deletion Correcting Codes", where k is the number of deletions
to correct. The terms are:

- A *run* is ceil(log2 k) + 5 consecutive ones. A *pattern* is 3k - 1 bits in which no run begins, followed by a run.
- A word's *sync vector* is as long as the word, and has a 1 wherever the run of a pattern begins. Those places, counted
  from 1, are the *sync positions*.
- The *moments* of a sync vector are 6k + 1 checksums. Each is a sum with one term for every sync position, and the term
  depends only on that position.
- M packs the moments into one integer, by multiplying each with a constant and adding the products.
- A word's *ball* holds the words of the same length that k deletions can confuse with it.

Lemma 2 compares a word's sync vector with the sync vectors of all words in its ball. For a word of n bits, the paper
lists all of those roughly n^(2k) words. But they have far fewer distinct sync vectors, and those agree in most bits.
This module exploits that in two steps, and the module `modulus` searches the result.

`sync_graph` follows all ways to delete and insert bits at once, with an automaton that writes the edited word from left
to right. For each bit written, it outputs a *sync bit*, which is 1 if a pattern ends at that bit. The subset
construction makes the automaton deterministic. The result is a graph with one *layer* of nodes for each bit of the
edited word. The nodes that follow the last layer are the *ends*, and each path from the start to an end stands for a
different sync vector.

`ForkGraph` then keeps only the nodes at which a path has a choice:

    fork        a node at which the sync bit can be either 0 or 1
    main path   from any node, the path that at every fork takes the branch with more paths
    detour      the other branch of a fork

A path is identified by the forks at which it takes the detour. A detour at least halves the number of remaining paths,
so a graph with P paths has no path with more than log2 P detours.

The *sum* of a path is M of the moments of its sync vector. The paper reduces each moment by a modulus, but here they
are not reduced. So each sync position adds a fixed amount to the sum, its *weight*. A detour replaces the rest of one
main path with another main path. That changes the sum by the detour's *gain*, which depends only on the fork:

    sum of a path = sum of the main path from the start + the gains of its detours
"""

from dataclasses import dataclass
from operator import add

from bitarray import bitarray

from kdel.codes.sima_bruck.constants import run_length
from kdel.codes.sima_bruck.sync import merge_moments, power_sums, vector_of

Layer = list[tuple[int | None, int | None]]
"""The edges that leave one layer of the graph.

Each node has a pair: the indices of the nodes in the next layer that follow a sync bit of 0 and a sync bit of 1. None
means that the sync bit cannot occur.
"""


def sync_graph(word: bitarray, k: int, deletions: int, insertions: int) -> list[Layer]:
    """Returns the graph of the sync vectors of all words that result from deleting and inserting bits in `word`.

    Exactly `deletions` bits are deleted, and then exactly `insertions` bits are inserted. The result is the list of the
    graph's layers, and each path from node 0 of layer 0 to an end is one sync vector. Layer i belongs to position i + 1
    of the edited word. Its sync bit is 1 if a pattern ends there. The pattern's sync position is then the first bit of
    its run, ceil(log2 k) + 4 positions earlier.

    Every node leads to an end, since a way to edit the word can always be completed: the edited word is short enough
    that the remaining insertions fill it, and long enough that the remaining deletions remove the bits left over.

    With k deletions and k insertions, the edited words are the ball of `word`. The automaton does not make all
    deletions first. It mixes them with the insertions in one pass from left to right, which gives the same edited
    words.
    """
    automaton = _Automaton(k, deletions, insertions)
    padded = "-" * insertions + word.to01() + "-" * (deletions + insertions + 1)
    nodes, layers = [automaton.start], []
    for at in range(len(word) - deletions + insertions):
        window = padded[at : at + insertions + deletions + 1]
        following: dict[int, int] = {}
        layer: Layer = []
        for node in nodes:
            zero, one = automaton.step(node, window)
            layer.append(
                (
                    following.setdefault(zero, len(following)) if zero else None,
                    following.setdefault(one, len(following)) if one else None,
                )
            )
        layers.append(layer)
        nodes = list(following)
    return layers


class _Automaton:
    """The deterministic automaton that follows all ways to edit a word at once, and gives the sync bits of the results.

    It writes the edited word one bit at a time, and deletes at most `deletions` and inserts at most `insertions` bits.

    A *state* describes one way to edit the word so far. It is a tuple of four counts: the bits deleted, the bits
    inserted, the consecutive ones just written (capped at the length of a run), and the bits written since a run last
    ended (capped at 3k - 1). A *node* is the set of all states that agree with the sync bits so far. It is stored as an
    integer whose bit i stands for `states[i]`, so 0 is the empty set.
    """

    def __init__(self, k: int, deletions: int, insertions: int) -> None:
        self.k, self.deletions, self.insertions = k, deletions, insertions
        self.states: list[tuple[int, int, int, int]] = []
        self.numbers: dict[tuple[int, int, int, int], int] = {}
        self.moves: dict[str, dict[int, tuple[int, int]]] = {}
        # A pattern needs 3k - 1 bits before its run, so no sync position can lie before position 3k. To enforce that,
        # start as if a run had begun at position 0. That run has not ended yet, so the last count is negative.
        self.start = self._node((0, 0, 0, 1 - run_length(k)))

    def step(self, node: int, window: str) -> tuple[int, int]:
        """Returns the two nodes that follow `node` when one more bit is written: for a sync bit of 0, and of 1.

        The new bit is inserted, or copied from the original word. If it has the index i in the edited word, `window`
        holds the bits of the original word at the indices i - `insertions` to i + `deletions`, inclusive. These are the
        bits from which it may be copied, with "-" for an index outside the word. A result of 0 means that the sync bit
        cannot occur. Results are cached for each window.
        """
        known = self.moves.setdefault(window, {})
        if node not in known:
            zero = one = 0
            rest = node
            while rest:
                single = rest & -rest  # The lowest set bit, which is one state.
                rest ^= single
                move = known.get(single) or known.setdefault(single, self._move(single.bit_length() - 1, window))
                zero |= move[0]
                one |= move[1]
            known[node] = zero, one
        return known[node]

    def _move(self, state: int, window: str) -> tuple[int, int]:
        """Returns the two nodes that follow the single state numbered `state`: for a sync bit of 0, and of 1.

        The next bit is either copied from the word, possibly after further deletions, or inserted.
        """
        deleted, inserted, ones, since_run = self.states[state]
        choices = [(d, inserted, window[self.insertions + d - inserted]) for d in range(deleted, self.deletions + 1)]
        if inserted < self.insertions:
            choices += [(deleted, inserted + 1, "0"), (deleted, inserted + 1, "1")]
        nodes, run = [0, 0], run_length(self.k)
        needed_gap = 3 * self.k - 1  # A run ends a pattern only if no other run ended in this many bits before it.
        for d, i, bit in choices:
            if bit == "1" and ones + 1 >= run:
                sync_bit = 1 if since_run == needed_gap else 0
                nodes[sync_bit] |= self._node((d, i, run, 0))
            elif bit != "-":
                nodes[0] |= self._node((d, i, ones + 1 if bit == "1" else 0, min(since_run + 1, needed_gap)))
        return nodes[0], nodes[1]

    def _node(self, state: tuple[int, int, int, int]) -> int:
        """Returns the node that holds only `state`, and gives the state a number if it is new."""
        if state not in self.numbers:
            self.numbers[state] = len(self.states)
            self.states.append(state)
        return 1 << self.numbers[state]


Positions = tuple[int, "Positions"] | None
"""Sync positions in ascending order, as a linked list of (first, rest) pairs in which None is the empty list.

With a linked list, paths that end in the same positions can share them in memory.
"""


@dataclass(slots=True, eq=False)
class PathsAhead:
    """A summary of all paths that lead from one node of the graph to an end."""

    positions: Positions
    """The sync positions on the main path from the node."""
    main_sum: int
    """The total weight of the sync positions in `positions`, which is what they add to the sum of a path."""
    min_moments: tuple[int, ...]
    """For each moment, the smallest amount that any path from the node adds to it."""
    max_moments: tuple[int, ...]
    """For each moment, the largest amount that any path from the node adds to it."""
    next_fork: "Fork"
    """The first fork that the paths reach, which may be the node itself.

    If they reach no fork, this is the extra Fork that stands for the ends.
    """


@dataclass(slots=True, eq=False)
class Fork:
    """A node at which a path can continue with either sync bit.

    One extra Fork, whose `main` and `detour` are None, stands for all ends of the graph.
    """

    position: int
    """The sync position, from 1, that a path gets if it takes the sync bit 1 at this fork.

    For the Fork that stands for the ends, it is the length of the sync vector.
    """
    paths: int
    """The number of paths from this fork to an end. It is 1 for the Fork that stands for the ends."""
    main: "Fork | None" = None
    """The next fork on the main path from this fork, or the Fork that stands for the ends if no fork follows."""
    detour: PathsAhead | None = None
    """The summary of the paths from this fork that take its detour."""
    gain: int = 0
    """The amount, possibly negative, by which taking the detour changes the sum of a path."""


Route = tuple[Fork, ...]
"""A path, or a part of a path, given as the forks at which it takes the detour, in order."""


class ForkGraph:
    """The result of `sync_graph`, reduced to its forks. `k` must be the k that `sync_graph` was given.

    `start` summarises the paths from the first node. `end` is the Fork that stands for all ends. The list `forks`
    begins with `end`, and has each fork after all the forks that it leads to.
    """

    def __init__(self, layers: list[Layer], k: int) -> None:
        self.length = len(layers)
        self.forks, self.start = _find_forks(layers, k)
        self.end = self.forks[0]

    def vector(self, route: Route) -> bitarray:
        """Returns the sync vector of the path from the start that takes exactly the detours in `route`."""
        taken, ahead = [], self.start.positions
        for fork in (*route, self.end):
            # Follow the current main path up to the fork, then change to the main path of its detour.
            while ahead and ahead[0] < fork.position:
                position, ahead = ahead
                taken.append(position)
            ahead = fork.detour.positions if fork.detour else None
        return vector_of(taken, self.length)


def _find_forks(layers: list[Layer], k: int) -> tuple[list[Fork], PathsAhead]:
    """Returns (all forks, the summary of the paths from the first node) for the `layers` of a `sync_graph`.

    The list begins with the Fork that stands for the ends, and continues with the forks from the last layer to the
    first. The function works backwards in the same way, and gives each node of a layer its PathsAhead.
    """
    length = len(layers)
    moments_at, no_moments = power_sums(length, k), (0,) * (6 * k + 1)
    forks = [Fork(position=length, paths=1)]
    finished = PathsAhead(None, 0, no_moments, no_moments, forks[0])
    later = [finished] * (2 * len(layers[-1]) if layers else 1)  # Each node of the last layer has at most two ends.
    for last_bit in range(length, 0, -1):
        # A pattern is detected at the last bit of its run of ones, but its sync position is the run's first bit.
        position = last_bit - run_length(k) + 1
        weight = None  # The weight is slow to compute and most layers have no sync bit of 1, so compute it on demand.
        current: list[PathsAhead] = []
        for zero, one in layers[last_bit - 1]:
            if one is None:
                assert zero is not None, "every node leads to an end"
                current.append(later[zero])
                continue
            if weight is None:
                weight = merge_moments(moments_at[position], length, k)
            by_one = _with_sync_at(position, moments_at[position], weight, later[one])
            if zero is None:
                current.append(by_one)
            else:
                both = _fork_at(position, later[zero], by_one)
                forks.append(both.next_fork)
                current.append(both)
        later = current
    return forks, later[0]


def _with_sync_at(position: int, moments: tuple[int, ...], weight: int, rest: PathsAhead) -> PathsAhead:
    """Returns the summary of the paths in `rest` after the sync position `position` is put in front of each.

    `moments` is what that position adds to each moment of a path, and `weight` is what it adds to the path's sum.
    """
    min_moments = tuple(map(add, rest.min_moments, moments))
    max_moments = tuple(map(add, rest.max_moments, moments))
    return PathsAhead((position, rest.positions), rest.main_sum + weight, min_moments, max_moments, rest.next_fork)


def _fork_at(position: int, by_zero: PathsAhead, by_one: PathsAhead) -> PathsAhead:
    """Returns the summary of the paths from a node at which both sync bits lead to an end.

    `by_zero` and `by_one` summarise the node's paths that begin with a sync bit of 0 and of 1. `by_one` already
    includes the sync position `position`. The result's `next_fork` is a new Fork for the node. Its main path takes the
    branch with more paths, or the sync bit 0 if there is a tie.
    """
    if by_zero.next_fork.paths >= by_one.next_fork.paths:
        main, detour = by_zero, by_one
    else:
        main, detour = by_one, by_zero
    paths = main.next_fork.paths + detour.next_fork.paths
    fork = Fork(position, paths, main.next_fork, detour, detour.main_sum - main.main_sum)
    min_moments = tuple(map(min, main.min_moments, detour.min_moments))
    max_moments = tuple(map(max, main.max_moments, detour.max_moments))
    return PathsAhead(main.positions, main.main_sum, min_moments, max_moments, fork)
