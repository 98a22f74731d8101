"""The bisect code: its search against brute force, its bound against a count, and its limits."""

import math
import random
from fractions import Fraction
from itertools import accumulate, combinations

import numpy as np
import pytest
from bitarray import bitarray

import kdel
from kdel import native
from kdel.codes import bisect, build
from kdel.codes.bisect import Sizes, neighbours, search, sizes_for
from kdel.codes.bisect.search import Checks
from tests import oracle
from tests.bisect_attacks import PATTERNS, anneal
from tests.support import decoded, encoded, needs_kernel, rows, run, slow


def passes(word, rules):
    """Returns whether, on each level, the columns of the word's ones XOR to the target."""
    for level, (columns, target) in enumerate(zip(rules.columns, rules.targets, strict=True)):
        for bit, column in zip(word[(1 << level) - 1 :: 1 << level], memoryview(columns).cast("I"), strict=True):
            target ^= column * int(bit)
        if target:
            return False
    return True


def listed(rules, received, cap=bisect.CAP):
    guesses = rules.list_words(bitarray(received), cap).guesses
    return sorted(rules.restored(bitarray(received), guess).to01() for guess in guesses)


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize(("length", "counts", "k"), [(7, (1, 1, 1), 7), (11, (1, 1, 1, 1), 3), (9, (2, 1, 2), 2)])
def test_with_weak_checks_it_lists_what_brute_force_lists_for_every_received_word(length, counts, k):
    rules = Checks(length, counts)
    codebook = [word for word in oracle.all_words(length) if passes(word, rules)]
    assert len(codebook) == 2 ** (length - sum(counts))
    for lost in range(min(k, length - 1) + 1):
        holders = {received: [] for received in oracle.all_words(length - lost)}
        for word in codebook:
            for received in oracle.subsequences(word, lost):
                holders[received].append(word)
        for received in list(holders)[:: 1 if length < 10 or native.COMPILED else 7]:
            assert listed(rules, received) == holders[received]


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize("kind", [slow(0), slow(1), 2])
@pytest.mark.sweep
def test_the_same_for_every_pattern_in_longer_words_with_long_runs(kind):
    rules = Checks(36, (2, 1, 1, 1, 1, 1))
    word = rules.word_of(bitarray(oracle.awkward_words(29)[kind - 3])).to01()
    for received in oracle.up_to(word, 2):
        expected = sorted(each for each in oracle.supersequences(received, 36 - len(received)) if passes(each, rules))
        assert word in expected
        assert listed(rules, received) == expected


@needs_kernel
@pytest.mark.parametrize(("n", "k"), [(1, 8), (100, 3), (700, 8), (5000, 5)])
@pytest.mark.sweep
def test_both_searches_find_the_same_for_the_same_work(monkeypatch, n, k):
    code, rng, results = kdel.code(n, k, "bisect"), random.Random(n), []

    compiled = search.search

    def both(*arguments):
        fast, plain = (call(*arguments) for call in (compiled, compiled.__wrapped__))
        assert fast[0] is plain[0] is None or (sorted(fast[0]), *fast[1:]) == (sorted(plain[0]), *plain[1:])
        results.append(fast[0] is None)
        return fast

    monkeypatch.setattr(search, "search", both)
    content = oracle.random_bits(rng, n + code.sizes.tag)
    for word in (content, content[:20] + "0" * 12 + content[32:]):
        bits = np.array(code.checks.word_of(bitarray(word)).tolist())
        for pattern in PATTERNS.values():
            got = bitarray(np.delete(bits, pattern(bits, k, rng)).tolist())
            work = code.checks.list_words(got, 1 << 20).work
            assert code.checks.list_words(got, work - 1).guesses is None
    assert set(results) == {False, True}


@pytest.mark.parametrize(("length", "k"), [(12, 1), (12, 2), (40, 1), (24, 2)])
@pytest.mark.sweep
def test_the_bound_on_neighbours_is_above_their_count(length, k):
    rng = random.Random(0)
    words = [oracle.random_bits(rng, length) for _ in range(30)]
    balls = [oracle.ball(word, k) - {word} for word in words]
    for level in range(3):
        probes = slice((2 << level) - 1, None, 2 << level)
        count = sum(y[probes] == x[probes] for x, ball in zip(words, balls, strict=True) for y in ball)
        assert 0 < count / len(words) <= neighbours(length, k, level)


def walks_by_returns(k):
    counts = [0] * (k + 1)
    for ups in combinations(range(2 * k), k):
        counts[list(accumulate(1 if step in ups else -1 for step in range(2 * k))).count(0)] += 1
    return counts


@pytest.mark.parametrize("k", range(1, 9))
@pytest.mark.sweep
def test_at_every_size_the_checks_fit_the_bound_holds_and_the_redundancy_is_small(k):
    walks = walks_by_returns(k)
    for n in [*range(1, 200), *(round(2 ** (half / 2)) + step for half in range(16, 128) for step in (-300, 0))]:
        if n > 0:
            length, counts, tag = sizes_for(n, k)
            places = [place for level in range(len(counts)) for place in search.check_places(counts, level)]
            assert len(set(places)) == sum(counts) == length - n - tag
            assert max(places) < length
            assert counts[-1] == length >> len(counts) - 1
            assert 0 < min(counts) <= max(counts) <= 32 <= tag
            every = sum(math.comb(length, j) for j in range(k + 1)) ** 2
            risk = 0
            for level, spent in enumerate(accumulate(counts[:-1])):
                scripts = sum(walks[e] * math.comb(length, e) << (level + 2) * (2 * k - e) for e in range(k + 1))
                risk += Fraction(min(every, scripts), 1 << spent + tag)
            assert risk <= Fraction(1, 2**32)
            assert k == 1 or n < 2**13 or length - n < 4 * k * math.log2(n)


def test_the_report_is_of_the_code_that_encodes():
    assert [row["redundancy"] for row in kdel.report(2**20, [2, 4, 8], "bisect")] == [134, 232, 470]
    [row] = kdel.report(2**64, 8, "bisect")
    assert (row["length"], row["runnable"]) == (build(2**64, 8, "bisect", "bit").sizes.length, False)
    assert len(encoded(kdel.code(5000, 7, "bisect"), "1" * 5000)) == kdel.report(5000, 7, "bisect")[0]["length"]


@needs_kernel
@pytest.mark.parametrize(("n", "k"), [(1, 8), (300, 8), (2**14, 3), (2**14, 8), (2**20, 8)])
@pytest.mark.sweep
def test_patterns_that_are_chosen_against_it_stay_far_below_the_cap(n, k):
    code, rng = kdel.code(n, k, "bisect"), random.Random(k)
    message = bitarray(n) if k == 3 else bitarray(oracle.random_bits(rng, n))
    sent = code.encode(message)

    def work_of(places):
        got, trace = sent.copy(), {}
        for place in sorted(set(places), reverse=True):
            del got[place]
        assert code.decode(got, trace) == message
        return trace["work"]

    word = np.frombuffer(sent.unpack(), np.uint8)
    works = [work_of(pattern(word, k, rng)) for pattern in PATTERNS.values() for _ in range(3)]
    works += [work_of(rng.sample(code.checks.places, k)), anneal(word, k, rng, work_of, 15 if n > 2**14 else 150)[1]]
    assert 30 * max(works) < bisect.CAP


@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize("run_of", [1000, 3000])
@pytest.mark.sweep
def test_a_crafted_word_with_a_long_run_reaches_the_cap(run_of):
    code = kdel.code(2**14, 8, "bisect")
    content = bitarray(oracle.random_bits(random.Random(0), code.n + code.sizes.tag))
    content[8800 : 8800 + run_of] = 0
    word = code.checks.word_of(content)
    del word[9500:9508]
    with pytest.raises(kdel.DecodeError, match="reached its cap"):
        code.decode_within(1 << 21, word, {})


def test_a_word_that_passes_all_checks_still_needs_its_tag():
    code = kdel.code(500, 2, "bisect")
    content = code.checks.content_of(code.encode(bitarray(500)))
    content.invert(300)
    assert decoded(code, code.checks.word_of(content).to01()) is None


def test_two_candidates_are_refused_and_never_chosen_between(monkeypatch):
    code = bisect.Bisect(8, 2)
    monkeypatch.setitem(vars(code), "sizes", Sizes(13, (1, 1, 1, 1), 1))
    outcomes = set()
    for message in oracle.all_words(8)[::5]:
        for received in oracle.subsequences(encoded(code, message), 2):
            outcomes.add(decoded(code, received) == message or decoded(code, received))
    assert outcomes == {True, None}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [("-k 9", "cannot run at k = 9"), ("-k 2 --unit byte", "bits only"), ("-k 2 --fasta", "bits only")],
)
def test_what_it_cannot_do_is_refused(flags, cause):
    assert cause in run(f"encode --bits 101 --scheme bisect {flags}", status=2).err


def test_a_longer_word_is_refused_with_the_cause():
    code = kdel.code(8, 2, "bisect")
    with pytest.raises(kdel.DecodeError, match="deletions only"):
        code.decode(encoded(code, "0" * 8) + "1")


def test_explain_shows_both_directions():
    [sent] = rows("encode --bits 10110010 -k 2 --scheme bisect --explain")
    [back] = rows(f"decode --bits {sent['codeword'][1:]} -k 2 -n 8 --scheme bisect --explain")
    assert (len(sent["check_places"]), len(sent["tag"])) == tuple(sent["parts"].values())
    assert (back["message"], back["lost"], len(back["catches"])) == ("10110010", 1, 1)
    assert min(back["guesses_by_level"]) >= 1


def test_tables_show_it_with_its_promise_and_no_format_hides_it():
    table = " ".join(run("report -n 2^16 -k 2").stdout.decode().split())
    row = table.partition("bisect")[2].partition("ladder")[0]
    assert ("2 deletions" in row, "(fails 2^-32)" in row) == (True, True)
    assert "auto chooses ladder" in table
    assert "bisect is 132 bits shorter" in table
    assert "bisect is" not in run("report -n 64 -k 2").stdout.decode()
    assert [row["scheme"] for row in rows("report -n 2^16 -k 2")] == [row["scheme"] for row in kdel.report(2**16, 2)]
    assert "bisect" in [row["scheme"] for row in kdel.report(2**16, 2)]


def test_the_advice_for_flips_in_a_stream_names_a_scheme_that_takes_them():
    data = random.Random(1).randbytes(4000)
    for flags, status in (("--scheme bisect", 1), ("--scheme ladder -k 9", 0)):
        stream = bytearray(run(f"encode --frame 500 {flags}", stdin=data).stdout)
        for place in range(700, len(stream) - 700, 300):
            stream[place] ^= 4
        result = run("decode", stdin=bytes(stream), status=status)
        assert status == 0 or "try --scheme ladder with a larger -k" in result.err


def test_a_stream_survives_k_in_every_frame_and_an_intact_frame_costs_no_search(monkeypatch):
    data, losses = random.Random(0).randbytes(3000), []
    stream = kdel.encode(data, 4, scheme="bisect", frame=200, parity=10)
    assert kdel.decode(run("channel -k 4 --per-frame --seed 1", stdin=stream).stdout) == data
    assert kdel.decode(stream[:1500] + bytes(100) + stream[1600:]) == data
    monkeypatch.setattr(search, "search", lambda *given, real=search.search: losses.append(given[2]) or real(*given))
    assert kdel.decode(stream) == data
    assert losses.count(0) >= 15
    assert len(losses) - losses.count(0) <= 2  # a reader does not know in advance where the file ends


@needs_kernel
@pytest.mark.parametrize(("n", "k"), [(1, 1), (77, 3), (5000, 8)])
def test_the_kernel_sets_the_same_check_bits_as_its_reference(n, k):
    code, rng = kdel.code(n, k, "bisect"), random.Random(n)
    content = bytes(rng.getrandbits(1) for _ in range(n + code.sizes.tag))
    arguments = (content, code.sizes.checks, code.checks.columns, code.checks.targets)
    assert search.add_checks(*arguments) == search.add_checks.__wrapped__(*arguments)
