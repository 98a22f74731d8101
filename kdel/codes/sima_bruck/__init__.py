"""The code of Sima and Bruck, "Optimal k-Deletion Correcting Codes": the encoder and decoder of their Theorem 1.

The code corrects k deleted bits. "The paper" and the numbers of lemmas refer to that work. The codeword E(c) of an
n-bit message c is the concatenation of three parts, and each part protects the part before it:

    E(c) = T(c), R', R''
    R'   = (M(f(sync(T(c)))) mod p), p, Hash_k(T(c))
    R''  = Rep_(k+1)(H(R'))

- T(c) is the message, rewritten so that *synchronization patterns* are never far apart. Such a pattern is a run of
  ceil(log2 k) + 5 ones, with no other such run beginning in the 3k - 1 bits before it.
- sync(T(c)) is the *sync vector*, which has a 1 where the run of each pattern begins. Its ones cut T(c) into *blocks*.
- f gives 6k + 1 weighted sums of the sync vector, its *moments*, and M packs them into one integer.
- The *modulus* p is a prime, chosen so that this integer mod p, the *residue*, lets the decoder find the sync vector.
- H is a hash from which a word can be recovered after k deletions.
- Hash_k is the Reed-Solomon parity of the hashes H of the blocks. It lets the decoder repair the blocks.
- Rep_(k+1) sends each bit k + 1 times.

Each step of the paper has its own module:

    constants       the lengths that the construction uses
    sync            the sync vector, its moments f, and M       Lemma 1, Propositions 1 and 2
    ball, modulus   the modulus p, and the search for it        Lemma 2
    blocks          Hash_k                                      Lemma 3
    dense           T                                           Lemma 4, Proposition 3
    frequent_runs   T1, the first step of T                     Proposition 4
    run_free        T2, which the second step of T uses         Proposition 5
    colouring       H                                           Lemma 5
    repetition      Rep_(k+1)

docs/reference/sima-bruck.md lists where the code departs from the paper as printed, and what it chooses where the paper
leaves a choice.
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
"""For each k, the longest message, in bits, that can be encoded in reasonable time."""
_MAX_K_LOG_N = 1 << 17
"""The largest value of k * floor(log2 n) for which a SimaBruck can be constructed, even just to report its length.

Beyond it, computing the exact sizes of a codeword's parts takes seconds.
"""


class SimaBruck(DeletionCode):
    """The paper's code for n-bit messages and k deletions, with n > k. It does not correct insertions."""

    scheme = "sima-bruck"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n <= self.k:
            raise InputError(f"sima-bruck needs more than k = {self.k} message bits; use the ladder scheme")
        if self.k * (self.n.bit_length() - 1) > _MAX_K_LOG_N:
            raise InputError(f"at k = {self.k}, sima-bruck's length is computed up to n = 2^{_MAX_K_LOG_N // self.k}")

    @classmethod
    def max_bits(cls, k: int) -> int:
        return _MAX_BITS.get(k, 0)

    @cached_property
    def constants(self) -> Constants:
        return Constants(self.n, self.k)

    @property
    def parts(self) -> dict[str, int]:
        constants = self.constants
        return {
            "T": constants.dense_length - self.n,
            "residue": constants.p_bits,
            "p": constants.p_bits,
            "Hash_k": constants.block_hash_bits,
            "R''": constants.outer_bits,
        }

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        """Returns E(c) for the message c, and records each stage in `trace`."""
        dense = make_dense(message, self.constants)
        trace.update(constants=self.constants.by_name, t1=add_runs(message, self.constants))
        return self._protect(dense, find_modulus(dense, self.k, self.constants.p_bits), trace)

    def _protect(self, dense: bitarray, p: int, trace: Trace) -> bitarray:
        """Returns `dense`, which is T(c), followed by R' and R'', which are computed with the modulus `p`.

        The result is a codeword only if `p` is the modulus that `find_modulus` returns for `dense`.
        """
        constants = self.constants
        sync = sync_vector(dense, self.k)
        merged = signature(sync, self.k)
        residue = merged % p
        blocks = split_blocks(dense, sync)
        hash_k = block_hash(dense, constants)
        r_prime = from_int(residue, constants.p_bits) + from_int(p, constants.p_bits) + hash_k
        hash_of_r_prime = short_hash(r_prime, constants)
        r_double_prime = repeat(hash_of_r_prime, self.k)
        trace.update(
            dense_word=dense,
            sync_positions=positions_of(sync),
            moduli=moduli(len(sync), self.k),
            moments=list(moments(sync, self.k)),
            merged=merged,
            p=p,
            residue=residue,
            blocks=blocks,
            colours=list(colours(constants.log_n, self.k)),
            block_hashes=[short_hash(block, constants) for block in blocks],
            lanes=lanes_of(blocks, constants),
            hash_k=hash_k,
            r_prime=r_prime,
            hash_of_r_prime=hash_of_r_prime,
            r_double_prime=r_double_prime,
        )
        return dense + r_prime + r_double_prime

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        """Returns the message whose codeword has `received` as a subsequence, or None if no such message is found.

        The paper's decoder expects exactly k deletions, so if fewer bits were lost, more are dropped from the end of
        `received`. Unlike the paper, this decoder then verifies its result by encoding the message again.
        """
        if len(received) > self.length:
            return None
        try:
            dense, p = self._recover(received[: self.length - self.k], trace)
            message = undo_dense(dense, self.constants)
        except DecodeError:
            return None
        # With more than k deletions, every step can succeed and still give a wrong word, so the result is verified.
        if len(message) != self.n or make_dense(message, self.constants) != dense:
            return None
        stages: Trace = {}
        edits = distance(self._protect(dense, p, stages), received, 1, self.length - len(received))
        # A word that was built with a modulus other than the encoder's passes the checks above, but is not a codeword.
        # Finding the encoder's modulus is the slow step of encoding, so this check comes last.
        if edits is not None and p != find_modulus(dense, self.k, self.constants.p_bits):
            edits = None
        confirmed = ("lanes", "block_hashes", "blocks", "dense_word")
        trace.update({key: stages[key] for key in confirmed}, t1=add_runs(message, self.constants), edits=edits)
        return None if edits is None else message

    def _recover(self, received: bitarray, trace: Trace) -> tuple[bitarray, int]:
        """Returns (T(c), p) from a received word that is exactly k bits shorter than a codeword, or raises DecodeError.

        The three parts are recovered from last to first. Deletions move a bit at most k positions to the left. So if a
        part was sent at the positions a to b, the received bits at the positions a to (b - k) are a subsequence of that
        part.
        """
        constants, k = self.constants, self.k
        r_prime_start = constants.dense_length
        r_prime_stop = r_prime_start + constants.inner_bits

        # 1. The repetition code R'' gives H(R').
        received_r_double_prime = received[r_prime_stop:]
        hash_of_r_prime = unrepeat(received_r_double_prime, k)
        trace.update(colours=list(colours(constants.log_n, k)), constants=constants.by_name)
        trace.update(received_r_double_prime=received_r_double_prime, hash_of_r_prime=hash_of_r_prime)

        # 2. H(R') gives R' (Lemma 5), which holds the residue, p and Hash_k.
        received_r_prime = received[r_prime_start : r_prime_stop - k]
        r_prime = recover_from_hash(received_r_prime, hash_of_r_prime, constants.inner_bits, constants)
        residue = to_int(r_prime[: constants.p_bits])
        p = to_int(r_prime[constants.p_bits : 2 * constants.p_bits])
        hash_k = r_prime[2 * constants.p_bits :]
        trace.update(received_r_prime=received_r_prime, r_prime=r_prime, p=p, residue=residue, hash_k=hash_k)

        # 3. The residue and p give the sync vector of T(c) (Lemma 2).
        shortened = received[: r_prime_start - k]
        trace.update(received_dense_word=shortened)
        sync = recover_sync(shortened, k, residue, p)
        trace.update(received_sync_positions=positions_of(sync_vector(shortened, k)), sync_positions=positions_of(sync))
        trace.update(moduli=moduli(len(sync), k), moments=list(moments(sync, k)), merged=signature(sync, k))

        # 4. The sync vector and Hash_k give T(c) (Lemma 3).
        recovery = recover_blocks(shortened, sync, hash_k, constants)
        blocks = split_blocks(recovery.word, sync)
        trace.update(
            read_blocks=recovery.guesses,
            read_hashes=[None if guess is None else short_hash(guess, constants) for guess in recovery.guesses],
            read_lanes=lanes_of(recovery.guesses, constants),
            stretches=recovery.stretches,
            spoiled_blocks=recovery.corrected,
            repairs=[{"block": j, "read": recovery.guesses[j], "repaired": blocks[j]} for j in recovery.corrected],
        )
        return recovery.word, p
