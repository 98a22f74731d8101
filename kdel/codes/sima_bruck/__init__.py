"""Theorem 1 of Sima and Bruck, "Optimal k-Deletion Correcting Codes". See docs/reference/sima-bruck.md.

E(c) = T(c), R', R''
R'   = M(f(sync(T(c)))) mod p, p, Hash_k(T(c))
R''  = Rep_(k+1)(H(R'))
"""

from functools import cached_property

from bitarray import bitarray

from kdel.bits import from_int, to_int
from kdel.codes.align import distance
from kdel.codes.base import DeletionCode, Trace
from kdel.codes.sima_bruck.blocks import block_hash, lanes_of, recover_blocks, split_blocks
from kdel.codes.sima_bruck.colouring import colours, recover_from_hash, short_hash
from kdel.codes.sima_bruck.constants import Constants
from kdel.codes.sima_bruck.dense import make_dense, undo_dense
from kdel.codes.sima_bruck.frequent_runs import add_runs
from kdel.codes.sima_bruck.modulus import find_modulus, recover_sync
from kdel.codes.sima_bruck.repetition import repeat, unrepeat
from kdel.codes.sima_bruck.sync import moduli, moments, positions_of, signature, sync_vector
from kdel.errors import DecodeError, InputError

_MAX_BITS = {1: 65536, 2: 1024, 3: 256, 4: 64}
_MAX_REPORTED = 1 << 17
"""The limit on k log2 n. Past it, the exact widths take seconds."""


class SimaBruck(DeletionCode):
    scheme = "sima-bruck"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n <= self.k:
            raise InputError(f"sima-bruck needs more than k = {self.k} message bits; use the ladder scheme")
        if self.k * (self.n.bit_length() - 1) > _MAX_REPORTED:
            raise InputError(f"at k = {self.k}, sima-bruck's length is computed up to n = 2^{_MAX_REPORTED // self.k}")

    @classmethod
    def max_bits(cls, k: int) -> int:
        return _MAX_BITS.get(k, 0)

    @cached_property
    def constants(self) -> Constants:
        return Constants(self.n, self.k)

    @property
    def parts(self) -> dict[str, int]:
        c = self.constants
        return {
            "T": c.dense_length - self.n,
            "residue": c.p_bits,
            "p": c.p_bits,
            "Hash_k": c.block_hash_bits,
            "R''": c.outer_bits,
        }

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        dense = make_dense(message, self.constants)
        trace.update(constants=self.constants.by_name, t1=add_runs(message, self.constants))
        return self._protect(dense, find_modulus(dense, self.k, self.constants.p_bits), trace)

    def _protect(self, dense: bitarray, p: int, trace: Trace) -> bitarray:
        """T(c), R', R'' under this p. It is a codeword only if p is what `find_modulus` gives."""
        c, sync = self.constants, sync_vector(dense, self.k)
        merged, hashed, blocks = signature(sync, self.k), block_hash(dense, c), split_blocks(dense, sync)
        residue = merged % p
        inner = from_int(residue, c.p_bits) + from_int(p, c.p_bits) + hashed
        outer = repeat(hash_of_inner := short_hash(inner, c), self.k)
        trace.update(
            dense_word=dense,
            sync_positions=positions_of(sync),
            moduli=moduli(len(sync), self.k),
            moments=list(moments(sync, self.k)),
            merged=merged,
            p=p,
            residue=residue,
            blocks=blocks,
            colours=list(colours(c.log_n, self.k)),
            block_hashes=[short_hash(block, c) for block in blocks],
            lanes=lanes_of(blocks, c),
            hash_k=hashed,
            r_prime=inner,
            hash_of_r_prime=hash_of_inner,
            r_double_prime=outer,
        )
        return dense + inner + outer

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        if len(received) > self.length:
            return None
        try:
            dense, p = self._recover(received[: self.length - self.k], trace)
            message = undo_dense(dense, self.constants)
        except DecodeError:
            return None
        # Past k deletions the steps can all go through on a wrong word, which then does not explain the input.
        if len(message) != self.n or make_dense(message, self.constants) != dense:
            return None
        stages: Trace = {}
        edits = distance(self._protect(dense, p, stages), received, 1, self.length - len(received))
        # Other moduli give words that are consistent too, but the encoder writes only its own. Finding that
        # costs as much as encoding, so it comes last.
        if edits is not None and p != find_modulus(dense, self.k, self.constants.p_bits):
            edits = None
        confirmed = ("lanes", "block_hashes", "blocks", "dense_word")
        trace.update({key: stages[key] for key in confirmed}, t1=add_runs(message, self.constants), edits=edits)
        return None if edits is None else message

    def _recover(self, received: bitarray, trace: Trace) -> tuple[bitarray, int]:
        """T(c) and p. Where a part was sent, all but its last k places hold a subsequence of it."""
        c, k = self.constants, self.k
        inner_at, outer_at = c.dense_length, c.dense_length + c.inner_bits
        trace.update(colours=list(colours(c.log_n, k)))
        read_inner, hash_of_inner = received[inner_at : outer_at - k], unrepeat(received[outer_at:], k)
        trace.update(constants=c.by_name, received_r_double_prime=received[outer_at:], hash_of_r_prime=hash_of_inner)
        inner = recover_from_hash(read_inner, hash_of_inner, c.inner_bits, c)
        residue, p = to_int(inner[: c.p_bits]), to_int(inner[c.p_bits : 2 * c.p_bits])
        shortened = received[: inner_at - k]
        trace.update(received_r_prime=read_inner, r_prime=inner, p=p, residue=residue, hash_k=inner[2 * c.p_bits :])
        trace.update(received_dense_word=shortened)
        sync = recover_sync(shortened, k, residue, p)
        trace.update(received_sync_positions=positions_of(sync_vector(shortened, k)), sync_positions=positions_of(sync))
        trace.update(moduli=moduli(len(sync), k), moments=list(moments(sync, k)), merged=signature(sync, k))
        recovery = recover_blocks(shortened, sync, inner[2 * c.p_bits :], c)
        blocks = split_blocks(recovery.word, sync)
        trace.update(
            read_blocks=recovery.guesses,
            read_hashes=[None if guess is None else short_hash(guess, c) for guess in recovery.guesses],
            read_lanes=lanes_of(recovery.guesses, c),
            stretches=recovery.stretches,
            spoiled_blocks=recovery.corrected,
            repairs=[{"block": j, "read": recovery.guesses[j], "repaired": blocks[j]} for j in recovery.corrected],
        )
        return recovery.word, p
