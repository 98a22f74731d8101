"""The distinct sync vectors of all the words near a given one, as the paths of a small graph.

The ball holds about n^(2k) words, but few different sync vectors, and those share most of their bits. So the
automaton that detects sync patterns is run over every way of editing the word at once, and made
deterministic: a state is the set of all (edits so far, detector) that explain the sync bits written so far.
"""

from bitarray import bitarray

from kdel.codes.sima_bruck.constants import run_length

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
