"""Each statement of the paper that the code relies on. docs/reference/sima-bruck.md maps them to the functions."""

import math
import random
from itertools import combinations, pairwise

import pytest
import reedsolo
from bitarray import bitarray

import kdel
from kdel.codes import build
from kdel.codes.sima_bruck import SimaBruck, blocks
from kdel.codes.sima_bruck.blocks import block_hash, read_blocks, recover_blocks, split_blocks
from kdel.codes.sima_bruck.colouring import colours, recover_from_hash, short_hash
from kdel.codes.sima_bruck.constants import Constants
from kdel.codes.sima_bruck.dense import is_dense, make_dense, undo_dense
from kdel.codes.sima_bruck.frequent_runs import add_runs, phi, phi_inverse, remove_runs
from kdel.codes.sima_bruck.modulus import SyncBall, find_modulus, primes_below, recover_sync
from kdel.codes.sima_bruck.repetition import repeat, unrepeat
from kdel.codes.sima_bruck.run_free import restore_runs, strip_runs
from kdel.codes.sima_bruck.sync import moments, positions_of, power_sums, signature, sync_vector
from tests import oracle
from tests.support import decoded, encoded, slow

# The paper's definitions, on plain strings.


def run_of(k):
    return "1" * (math.ceil(math.log2(k)) + 5)


def sync_of(word, k):
    run = run_of(k)
    return "".join(
        "1" if i >= 3 * k - 1 and word[i - 3 * k + 1 : i + len(run)].find(run) == 3 * k - 1 else "0"
        for i in range(len(word))
    )


def sums_of(vector, k):
    ones = [t for t, bit in enumerate(vector, 1) if bit == "1"]
    return tuple(sum(j**e for t in ones for j in range(1, t + 1)) for e in range(6 * k + 1))


def has_property_1(word, c):
    run = run_of(c.k)
    marks = [-1, *bitarray(word).search(bitarray(run)), len(word) - len(run) + 1]
    return all(b - a <= c.run_gap - len(run) + 1 for a, b in pairwise(marks))


def has_property_2(word, c):
    run = run_of(c.k)
    size = 3 * c.k + len(run) - 1
    marks = [-1, *(j for j in range(len(word) - size + 1) if run not in word[j : j + size]), len(word) - size + 1]
    return all(b - a <= c.quiet_gap - size + 1 for a, b in pairwise(marks))


def patterned(length, k, count=3):
    """Returns words with no, few and many sync patterns, and with near misses that a deletion turns into patterns."""
    run, rng = run_of(k), random.Random(length)
    periods = ["0", "1", run + "0" * (3 * k - 1), run + "010", run[1:] + "01", run + "0"]
    pieces = [run, run[1:], "0", "0", "00", "1"]
    mixed = ["".join(rng.choices(pieces, k=length)) for _ in range(count)]
    return [(word * length)[:length] for word in (*periods, *mixed)]


def dense_of(message, k):
    return make_dense(bitarray(message), Constants(len(message), k))


def test_constants_are_the_papers():
    c = Constants(2**16, 3)
    assert (c.run_gap, c.quiet_gap, c.dense_length) == (7 * 2**11 * 16, 15 * 27, 2**16 + 30)
    assert c.longest_block == c.run_gap + c.quiet_gap
    for n, k in ((2, 1), (46, 1), (1000, 3), (2**64, 2)):
        c = Constants(n, k)
        largest = (3 * k) ** (6 * k + 1) * c.dense_length ** ((3 * k + 1) * (6 * k + 1)) - 1
        assert c.moment_bits == largest.bit_length()


@pytest.mark.parametrize(
    ("n", "k", "parts"),
    [(256, 1, (18, 25, 25, 984, 1820)), (64, 3, (30, 45, 45, 1200, 5160)), (2**32, 2, (24, 138, 138, 936240, 1668219))],
)
def test_lengths_by_part(n, k, parts):
    assert tuple(build(n, k, "sima-bruck", "bit").parts.values()) == parts


def test_where_the_theorem_starts_to_pay():
    for k, below, above in ((1, 180_000, 190_000), (2, 1_260_000, 1_400_000)):
        assert build(below, k, "sima-bruck", "bit").redundancy > k * below
        assert build(above, k, "sima-bruck", "bit").redundancy < k * above
    assert Constants(2**84_000, 1).block_hash_bits > 7.9 * 84_000
    assert Constants(2**86_000, 1).block_hash_bits <= 4 * 86_000


@pytest.mark.parametrize(("k", "first"), [(1, 40_956), (2, 104_443), (3, 258_042), (4, 258_042)])
def test_t1_is_idle_below(k, first):
    """No message has a longer stretch without a run than all zeros. B grows at each power of two."""

    def rewrites(n):
        return add_runs(bitarray(n), Constants(n, k)).to01() != "0" * n + 2 * run_of(k)

    assert rewrites(first)
    assert not any(map(rewrites, [first - 1, *(2**e for e in range(3, first.bit_length()))]))
    assert (first <= SimaBruck.max_bits(k)) == (k == 1)


@pytest.mark.parametrize(("k", "first"), [(1, 65), (2, 2**14 + 1), (3, 2**22 + 1), (4, 2**31 + 1)])
def test_h_compresses_nothing_below(k, first):
    """The widths in H depend on ceil(log n) alone, so the powers of two stand for every n."""

    def compresses(n):
        c = Constants(n, k)
        return c.hash_bits(c.log_n) < c.log_n

    assert compresses(first)
    assert not any(compresses(2**e) for e in range(k.bit_length(), first.bit_length()))
    assert (first <= SimaBruck.max_bits(k)) == (k == 1)


@pytest.mark.parametrize("k", [1, 2, 3, 5])
def test_sync_vector_is_its_definition(k):
    for word in patterned(90, k, count=30):
        assert sync_vector(bitarray(word), k).to01() == sync_of(word, k)


@pytest.mark.parametrize("k", [1, 2])
def test_f_and_m_are_their_definitions(k):
    for word in patterned(60, k):
        vector = sync_of(word, k)
        f = tuple(total % (3 * k * 60 ** (e + 1)) for e, total in enumerate(sums_of(vector, k)))
        assert moments(bitarray(vector), k) == f
        merged = sum(v * math.prod(3 * k * 60 ** (i + 1) for i in range(e)) for e, v in enumerate(f))
        assert signature(bitarray(vector), k) == merged


@pytest.mark.parametrize(("length", "k"), [(36, 1), (24, 2)])
def test_proposition_1(length, k):
    for word in patterned(length, k):
        for vector in {sync_of(other, k) for other in oracle.ball(word, k)}:
            assert oracle.indel_distance(sync_vector(bitarray(word), k).to01(), vector) <= 2 * 3 * k


# At k = 1 there are seven moments. They determine up to seven positions by algebra alone, in the ball or out of it,
# so Proposition 2 and Lemma 1 say something only about words with eight or more.

EQUAL_POWER_SUMS = (0, 4, 9, 23, 27, 41, 46, 50), (1, 2, 11, 20, 30, 39, 48, 49)
"""Two sets with the same sums of powers 0 to 7. Stretched and moved, they still have the same seven moments."""


def with_ones_at(positions, length):
    return "".join("1" if t in positions else "0" for t in range(1, length + 1))


def is_sparse(word):
    return "11" not in word and "101" not in word


def confused(words, moment_count=7, radius=3):
    """Yields the pairs of words that are in each other's ball of this radius and share their first unreduced moments.

    The moments are those for k = 1.
    """
    table, groups = power_sums(len(words[0]), 1), {}
    for word in words:
        rows = [table[t][:moment_count] for t in positions_of(bitarray(word))]
        groups.setdefault(tuple(map(sum, zip(*rows, strict=True))), []).append(word)
    pairs = (pair for group in groups.values() for pair in combinations(group, 2))
    return (pair for pair in pairs if oracle.indel_distance(*pair) <= 2 * radius)


def test_proposition_2():
    """On every sparse word of 30 bits with eight ones or more."""
    words = [
        with_ones_at({t + 2 * i for i, t in enumerate(packed)}, 30)
        for ones in (8, 9, 10)
        for packed in combinations(range(1, 31 - 2 * (ones - 1)), ones)
    ]
    assert all(map(is_sparse, words))
    assert not any(confused(words))
    # The control: these words have pairs inside the ball, and three moments do not tell them all apart.
    assert any(confused(words, moment_count=3))


def test_proposition_2_needs_the_ball():
    words = [with_ones_at({3 * t + 1 for t in ones}, 151) for ones in EQUAL_POWER_SUMS]
    assert all(map(is_sparse, words))
    assert any(confused(words, radius=151))
    assert not any(confused(words))


def test_proposition_2_needs_sparse_words():
    """As polynomials in z, 10x and x10 differ by (1 - z^2)(1010... - x). Here the second factor is the product
    of seven terms 1 - z^step, so the difference has a root of order 8 at z = 1: powers 0 to 7 have equal sums."""
    flips = [0]
    for step in (1, 3, 5, 11, 21, 43, 85):
        flips += [at + step for at in flips]
    x = bitarray("10" * 85)
    x[flips] = ~x[flips]
    pair = ["10" + x.to01(), x.to01() + "10"]
    assert pair[0] != pair[1]
    assert not any(map(is_sparse, pair))
    assert any(confused(pair))


@pytest.mark.parametrize(("length", "k"), [(36, 1), (24, 2)])
def test_lemma_1_on_short_words(length, k):
    for word in patterned(length, k):
        own = sync_of(word, k)
        for vector in {sync_of(other, k) for other in oracle.ball(word, k)} - {own}:
            assert moments(bitarray(vector), k) != moments(bitarray(own), k)


@pytest.mark.parametrize(("k", "period", "count"), [(1, "0111110", 12), (1, "011111011110", 10), (2, "0111111", 15)])
@pytest.mark.sweep
def test_lemma_1(k, period, count):
    """With more sync positions than moments. At k = 2 the ball is too large to list, so its vectors come from the
    search that test_the_fast_search_agrees_with_brute_force checks."""
    word = "0" * 3 * k + period * count
    own = sync_vector(bitarray(word), k)
    assert own.count() > 6 * k + 1
    if k == 1:
        vectors = [bitarray(vector) for vector in {sync_of(other, k) for other in oracle.ball(word, k)}]
    else:
        vectors = SyncBall(bitarray(word), k, k, k)
    own_f, others = moments(own, k), [moments(vector, k) for vector in vectors if vector != own]
    assert others
    assert own_f not in others


def test_lemma_1_needs_more_than_one_moment():
    """The control: in a ball that test_lemma_1 lists, another vector has the same sum of sync positions."""
    word = "000" + "0111110" * 12
    own = sync_vector(bitarray(word), 1)
    others = [bitarray(v) for v in {sync_of(other, 1) for other in oracle.ball(word, 1)} - {own.to01()}]
    assert any(moments(vector, 1)[0] == moments(own, 1)[0] for vector in others)


def test_lemma_1_needs_the_ball():
    first, second = ("".join("0011111" if t in ones else "0" * 7 for t in range(51)) for ones in EQUAL_POWER_SUMS)
    vectors = [sync_vector(bitarray(word), 1) for word in (first, second)]
    assert vectors[0] != vectors[1]
    assert moments(vectors[0], 1) == moments(vectors[1], 1)
    assert oracle.indel_distance(first, second) > 2


@pytest.mark.parametrize(("length", "k", "width"), [(40, 1, 8), (40, 1, 20), (24, 2, 9)])
def test_lemma_2(length, k, width):
    """At narrow widths the largest primes often fail, so the search has to move on."""
    for word in patterned(length, k):
        own = bitarray(sync_of(word, k))
        others = {
            signature(bitarray(v), k) for v in {sync_of(other, k) for other in oracle.ball(word, k)} - {own.to01()}
        }
        p = find_modulus(bitarray(word), k, width)
        assert p == next(q for q in primes_below(2**width) if all((m - signature(own, k)) % q for m in others))
        for short in oracle.subsequences(word, k):
            assert recover_sync(bitarray(short), k, signature(own, k) % p, p) == own


@pytest.mark.parametrize(("length", "k"), [(54, 1), (28, 2), (19, 3)])
@pytest.mark.sweep
def test_the_fast_search_agrees_with_brute_force(length, k):
    for word in patterned(length, k, count=2):
        for deletions, words in ((k, oracle.ball(word, k)), (0, oracle.supersequences(word, k))):
            vectors, ball = {sync_of(other, k) for other in words}, SyncBall(bitarray(word), k, deletions, k)
            assert sorted(vector.to01() for vector in ball) == sorted(vectors)
            residues = {vector: signature(bitarray(vector), k) % 13 for vector in vectors}
            for residue in range(13):
                found = {vector.to01() for vector in ball.with_residue(residue, 13)}
                assert found == {vector for vector in vectors if residues[vector] == residue}


def test_a_prime_of_the_width_of_p_exists():
    """The two facts behind the proof: the primorial bound, where a sieve can reach, and the bound on the ball."""
    primes = [n for n in range(2, 2**16) if all(n % d for d in range(2, math.isqrt(n) + 1))]
    assert list(primes_below(2**16)) == primes[::-1]
    for w in range(11, 17):
        assert math.prod(p for p in primes if p < 2**w) >= 2 ** (2**w)
    c = Constants(2, 1)
    assert c.p_bits == 16
    assert len(oracle.ball("01" * 10, 1)) * c.moment_bits < 2**c.p_bits


@pytest.mark.parametrize(("n", "k"), [(60, 1), (30, 2)])
def test_lemma_3(n, k):
    c, spoiled = Constants(n, k), set()
    for message in patterned(n, k, count=2):
        word = dense_of(message, k)
        sync, hashed = sync_vector(word, k), block_hash(word, c)
        blocks = split_blocks(word, sync)
        for short in oracle.subsequences(word.to01(), k):
            spoiled.add(sum(a != b for a, b in zip(read_blocks(bitarray(short), sync, k), blocks, strict=True)))
            assert recover_blocks(bitarray(short), sync, hashed, c).word == word
    assert max(spoiled) == 2 * k


def long_words(c):
    """Yields messages longer than L, so that T1 rewrites them.

    Some end in a run-free stretch a few bits shorter than B, which exercises step 3 of T1.
    """
    n, gap, run = c.n, c.run_gap, run_of(c.k)
    yield from ((period * n)[:n] for period in ("0", "1", "01", run[1:] + "0", run + "0"))
    yield from ("1" * (n - gap + short) + "0" * (gap - short) for short in (0, 1, len(run) - 1, len(run)))
    yield (run + "0" * (gap // 2) + run[1:] + "0" * (gap // 2) + "1" * 3000).ljust(n, "0")
    yield oracle.random_bits(random.Random(0), n).replace(run, "0" + run[1:])


LONG = [Constants(2**16, 1), Constants(100_000, 1), Constants(2**17, 2)]


@pytest.mark.parametrize("c", LONG[::2], ids=str)
def test_phi(c):
    run = run_of(c.k)
    for period in ("0", run[1:] + "0", "01"):
        stretch = bitarray((period * c.run_gap)[: c.run_gap])
        packed = phi(stretch, c)
        assert len(packed) == c.run_gap - c.log_n - 2 * math.ceil(math.log2(c.k)) - 12
        assert phi_inverse(packed, c) == stretch


@pytest.mark.parametrize("c", [c if c.k == 1 else slow(c) for c in LONG], ids=str)
def test_proposition_4(c):
    run = run_of(c.k)
    assert c.n > c.longest_block
    assert not has_property_1("0" * c.n, c)
    for message in long_words(c):
        word = add_runs(bitarray(message), c)
        assert len(word) == c.n + 2 * len(run)
        assert has_property_1(word.to01(), c)
        assert word.to01().endswith((run, run + "0"))
        assert remove_runs(word, c).to01() == message


@pytest.mark.parametrize("k", [1, 2, 3, 4, 8])
def test_proposition_5(k):
    run = run_of(k)
    size = 3 * k + len(run) - 1
    for block in oracle.all_words(size) if k < 4 else patterned(size, k, count=2000):
        if run in block:
            stripped = strip_runs(bitarray(block), k)
            assert len(stripped) == size - 1
            assert run not in stripped.to01()
            assert restore_runs(stripped, k).to01() == block


@pytest.mark.parametrize("c", [*LONG[::2], Constants(2, 1), Constants(700, 1), Constants(900, 3)], ids=str)
@pytest.mark.sweep
def test_lemma_4(c):
    for message in long_words(c) if c in LONG else patterned(c.n, c.k, count=20):
        word = make_dense(bitarray(message), c)
        assert len(word) == c.n + 3 * c.k + 3 * math.ceil(math.log2(c.k)) + 15
        assert has_property_1(word.to01(), c)
        assert has_property_2(word.to01(), c)
        assert is_dense(word, c)
        assert undo_dense(word, c).to01() == message


def test_proposition_3():
    """The longest block that the two properties allow is still short enough, and each is needed."""
    c = LONG[0]
    longest = "00" + "1" * (c.quiet_gap - 5) + "0" * (c.run_gap - 9) + "1" * 5
    assert has_property_1(longest, c)
    assert has_property_2(longest, c)
    assert c.longest_block - 20 < max(map(len, sync_of(longest, 1).split("1"))) <= c.longest_block
    assert is_dense(bitarray(longest), c)
    assert not is_dense(bitarray("0" * c.n), c)
    assert not is_dense(bitarray("1" * c.n), c)


@pytest.mark.parametrize(("n", "k"), [(4, 3), (2**8, 1), (2**7, 2), (2**10, 1)])
def test_lemma_5(n, k):
    c, table = Constants(n, k), colours(Constants(n, k).log_n, k)
    assert max(table) < 2**c.colour_bits
    for chunk in oracle.all_words(c.log_n):
        earlier = {table[int(other, 2)] for other in oracle.ball(chunk, min(k, c.log_n)) if other < chunk}
        assert table[int(chunk, 2)] == min(set(range(len(earlier) + 1)) - earlier)
    for word in oracle.awkward_words(3 * c.log_n + 1):
        hashed = short_hash(bitarray(word), c)
        for short in oracle.subsequences(word, k):
            assert recover_from_hash(bitarray(short), hashed, len(word), c).to01() == word


def test_lemma_6():
    """Words that meet after r deletions and s insertions each, with r + s = k, are in each other's ball."""
    for word in patterned(11, 2):
        met = {m for short in oracle.subsequences(word, 1) for m in oracle.supersequences(short, 1)}
        others = {other for m in met for other in oracle.ball(m, 1)}
        assert others <= oracle.ball(word, 2)
        assert {sync_of(other, 2) for other in others} <= {v.to01() for v in SyncBall(bitarray(word), 2, 2, 2)}


@pytest.mark.parametrize("k", [1, 2, 3])
def test_repetition(k):
    for word in oracle.all_words(5):
        assert {unrepeat(bitarray(s), k).to01() for s in oracle.subsequences(repeat(bitarray(word), k).to01(), k)} == {
            word
        }


@pytest.mark.parametrize("message", patterned(20, 1, count=1))
def test_theorem_1(message):
    code = kdel.code(20, 1, "sima-bruck")
    assert {decoded(code, received) for received in oracle.up_to(encoded(code, message), 1)} == {message}


@pytest.mark.parametrize("message", patterned(30, 2, count=1))
@pytest.mark.sweep
def test_theorem_1_on_every_pattern_of_two_deletions_in_t(message):
    code = kdel.code(30, 2, "sima-bruck")
    word, size = encoded(code, message), code.constants.dense_length
    assert {decoded(code, start + word[size:]) for start in oracle.up_to(word[:size], 2)} == {message}


@pytest.mark.slow
@pytest.mark.parametrize("message", ["000", "111", "00000111111000001111110"])
def test_theorem_1_on_every_pattern_of_two_deletions(message):
    code = kdel.code(len(message), 2, "sima-bruck")
    assert {decoded(code, received) for received in oracle.up_to(encoded(code, message), 2)} == {message}


@pytest.mark.parametrize(("n", "k"), [(40, 2), (40, 3), pytest.param(16, 4, marks=pytest.mark.slow), (4096, 1)])
@pytest.mark.sweep
def test_theorem_1_on_sampled_patterns_in_every_part(n, k):
    code, rng = kdel.code(n, k, "sima-bruck"), random.Random(k)
    c = code.constants
    parts = list(pairwise((0, c.dense_length, c.dense_length + c.inner_bits, code.length)))
    for message in patterned(n, k, count=1)[:: 1 if n < 100 else 6]:
        word = encoded(code, message)
        for start, stop in (*parts, parts[0], parts[0], (0, code.length))[:: 1 if n < 100 else 2]:
            assert decoded(code, oracle.delete(word, rng.sample(range(start, stop), k))) == message


def test_deletions_that_destroy_and_create_patterns():
    code, message = kdel.code(24, 1, "sima-bruck"), "000111110000111011000000"
    for position, change in ((4, -1), (15, 1)):
        trace = {}
        assert code.decode(bitarray(oracle.delete(encoded(code, message), [position])), trace).to01() == message
        assert len(trace["received_sync_positions"]) == len(trace["sync_positions"]) + change
        assert trace["spoiled_blocks"]


def word_under(p, message, k):
    """Returns the word that the encoder would write if it had chosen the modulus p."""
    c, dense = Constants(len(message), k), dense_of(message, k)
    residue = signature(sync_vector(dense, k), k) % p
    inner = bitarray(f"{residue:0{c.p_bits}b}{p:0{c.p_bits}b}") + block_hash(dense, c)
    return (dense + inner + repeat(short_hash(inner, c), k)).to01()


@pytest.mark.parametrize("p", [262133, 262143, 1009])
def test_a_word_under_another_p_than_the_encoders_is_refused(p):
    """The next prime down, a larger number that is no prime, and a small prime."""
    code, message = kdel.code(16, 1, "sima-bruck"), "0111110001111101"
    written, other = encoded(code, message), word_under(p, message, 1)
    assert written == word_under(262139, message, 1)
    assert oracle.indel_distance(written, other) > 2
    assert {decoded(code, received) for received in oracle.up_to(other, 1)} == {None}


def test_repair_t1_tests_the_rewritten_word():
    """Exactly one stretch is cut out of 0^65536, and what is left of it, less than B zeros, stays."""
    c = LONG[0]
    word = add_runs(bitarray(c.n), c).to01()
    assert word.startswith("0" * (c.n - c.run_gap) + "1" * 10 + "0" * 15 + "1")


def test_repair_t2_pad():
    assert strip_runs(bitarray("0" + "1" * 14), 3).to01() == "0" + "0" + "0010" + "0" + "0010" + "00" + "1"


def test_repair_lemma_2_ranges_over_other_sync_vectors():
    word = dense_of("0" * 16, 1)
    other = bitarray("1") + word[1:]
    assert other.to01() in oracle.ball(word.to01(), 1)
    assert sync_vector(other, 1) == sync_vector(word, 1)
    assert find_modulus(word, 1, 18) == 262139


def test_repair_offsets_use_the_length_of_t_and_fewer_deletions_decode():
    code, trace = kdel.code(16, 1, "sima-bruck"), {}
    word = code.encode(bitarray(16), trace)
    assert int(word[34:52].to01(), 2) == trace["residue"]
    assert code.decode(word) == bitarray(16)


def test_repair_lemma_3_at_large_k():
    c, word = Constants(16, 9), dense_of("0" * 16, 9)
    sync = sync_vector(word, 9)
    assert len(word) - positions_of(sync)[-1] == 8
    for positions in oracle.nasty_patterns(len(word), 9, random.Random(0)):
        assert (
            recover_blocks(bitarray(oracle.delete(word.to01(), positions)), sync, block_hash(word, c), c).word == word
        )


def test_reedsolo_is_shared_with_other_users_in_the_process():
    before = blocks.rs_parities([[1, 2, 300]], 4, 9)
    theirs = reedsolo.RSCodec(6)
    sent = theirs.encode(b"their data")
    assert blocks.rs_parities([[1, 2, 300]], 4, 9) == before
    assert blocks.rs_correct([[7, 2, 0, *before[0]]], 4, 9) == [[1, 2, 300]]
    assert reedsolo.rs_encode_msg(b"their data", 6) == sent


@pytest.mark.parametrize(
    ("k", "message", "repetition", "ladder"),
    [(1, 185369, 185369, 660), (2, 2509733, 1296032, 1490), (3, 18548139, 6098719, 2840), (4, 35851632, 7929213, 3330)],
)
def test_from_which_n_the_paper_is_shorter(k, message, repetition, ladder):
    def redundancy(n, scheme="sima-bruck"):
        return kdel.report(n, k, scheme)[0]["redundancy"]

    for first, factor in ((message, 1), (repetition, k)):
        assert redundancy(first - 1) >= factor * (first - 1)
        assert all(redundancy(n) < factor * n for n in (first, *(2**e + 1 for e in range(first.bit_length(), 40))))
    assert redundancy(2**64, "ladder") == pytest.approx(k * 64**2 / 2, rel=0.01)
    assert [redundancy(2**e) < k * e**2 / 2 for e in (ladder - 10, ladder)] == [False, True]
