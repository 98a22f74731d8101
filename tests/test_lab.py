"""The laboratory, from Python and from the command line."""

import io
import json
import random
from itertools import combinations, groupby, product
from random import Random

import numpy as np
import pytest
from bitarray import bitarray

import kdel
from kdel.io.word_files import Word
from kdel.lab import api as typed
from kdel.lab.codebook import check_codebook
from kdel.lab.damage import Damage
from kdel.stream.statistics import VerifyRow
from tests.support import ROOT, needs_kernel, rows, run

HELBERG = f"{ROOT}/examples/helberg.py:Helberg"
BROKEN = """
import kdel

class Twice(kdel.Code):
    def _encode(self, message, trace):
        return message + message

    def _decode(self, received, trace):
        return received[: self.n]

class Raises(Twice):
    def _decode(self, received, trace):
        return 1 // 0

class Exits(Twice):
    def _decode(self, received, trace):
        raise SystemExit(0)

class Ragged(Twice):
    def _encode(self, message, trace):
        return message + message[: message.count()]
"""


@pytest.mark.parametrize("form", [str, list, tuple, bitarray, np.uint8, bool, float])
def test_bits_are_returned_in_their_form(form):
    bits = [1, 0, 1, 1, 0, 0, 1, 0]
    message = "10110010" if form is str else form(bits) if form in (list, tuple, bitarray) else np.array(bits, form)
    word = kdel.code(8, 2).encode(message)
    back = kdel.code(8, 2).decode(kdel.damage(word, delete=2))
    assert type(word) is type(back) is type(message)
    assert list(back) == list(message)
    assert [int(bit) for bit in word] == kdel.code(8, 2).encode(bitarray(bits)).tolist()


def test_bases_and_what_is_no_bits():
    code = kdel.code(8, 2, unit="base")
    word = code.encode("10110010")
    assert set(word) <= set("ACGT")
    assert code.decode("N" + kdel.damage(word, delete=1)[1:].lower()) == "10110010"
    for wrong in ("1011001x", [2] * 8, np.zeros((1, 1, 8)), np.array(bitarray("1" * 64)), ["1"] * 8):
        with pytest.raises(kdel.InputError):
            code.encode(wrong)
    with pytest.raises(TypeError):
        code.encode(b"10110010")


def test_python_and_the_commands_agree():
    def plain(found):
        return [
            {key: value for key, value in row.items() if "seconds" not in key} for row in json.loads(json.dumps(found))
        ]

    simulated = kdel.simulate([16, 32], 1, ["vt", "repetition"], rate=np.array([0.01, 0.05]), trials=50, seed=1)
    assert plain(simulated) == plain(
        rows("simulate -n 16,32 -k 1 --scheme vt,repetition --rate 0.01,0.05 --trials 50 --seed 1")
    )
    assert plain(kdel.report(64, [2, 3])) == rows("report -n 64 -k 2,3")
    assert (
        kdel.damage(b"hello" * 9, rate=0.1, flip=3, seed=4)
        == run("channel --rate 0.1 --flip 3 --seed 4", stdin=b"hello" * 9).stdout
    )
    for row, kind in [
        (simulated[0], typed.SimulationRow),
        (kdel.report(8, 1)[0], typed.WordRow),
        (kdel.plan(100, 0.01, scheme="soft")[0], typed.PlanRow),
        (kdel.report_rates(0.01, "repetition")[0], typed.RateRow),
        (kdel.verify(b""), VerifyRow),
    ]:
        assert list(row) == list(kind.__annotations__)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: kdel.plan(1e6, 1e-4), "size must be an integer"),
        (lambda: kdel.report(1e3, 2), "n must be an integer"),
        (lambda: kdel.report_rates(0.01, size=1e3), "size must be an integer"),
        (lambda: kdel.simulate(size=1e2, k=2), "size must be an integer"),
        (lambda: kdel.simulate(8, 2, None), "scheme must be a name or a subclass"),
        (lambda: kdel.encode(b"a", rate=0.01, parity=5.0), "parity must be an integer"),
        (lambda: kdel.encode(b"a", rate="1%"), "rate must be a number"),
        (lambda: kdel.encode(b"a", scheme=None), "scheme must be a name"),
        (lambda: kdel.protect(b"a", parity="1"), "parity must be a number"),
        (lambda: kdel.damage("01", k=1), "the edits are delete"),
        (lambda: kdel.damage("01", delete=[1]), "delete must be an integer"),
        (lambda: kdel.encode_file(1, "b"), "source must be a path or an open file"),
        (lambda: kdel.decode_file(io.BytesIO(), None), "target must be a path or an open file"),
    ],
)
def test_a_wrong_type_is_named(call, cause):
    with pytest.raises(TypeError, match=cause):
        call()


@pytest.mark.parametrize("options", [{"size": -1}, {"risk": 2}])
def test_a_size_or_a_risk_that_cannot_be(options):
    with pytest.raises(kdel.InputError, match="is a probability"):
        kdel.report_rates(0.01, **options)


def test_numbers_of_numpy_are_taken_and_rows_have_none():
    two = np.int64(2)
    assert kdel.damage("0011", at=np.int64(1), gilbert=None, seed=two) == "011"
    assert kdel.plan(np.int64(100), np.float32(0.25), scheme="ladder") == kdel.plan(100, 0.25, scheme="ladder")
    [row] = json.loads(json.dumps(kdel.simulate(size=two, k=two, frame=two, parity=two, trials=two, seed=two)))
    assert row["recovered"] == 2


def test_streams_between_file_objects():
    data, stream, back = random.Random(0).randbytes(30_000), io.BytesIO(), io.BytesIO()
    kdel.encode_file(io.BytesIO(data), stream, 4)
    assert stream.getvalue() == kdel.encode(data, 4)
    hit = stream.getvalue()[:9000] + stream.getvalue()[9100:]
    with pytest.raises(kdel.DecodeError, match="frame 1"):
        kdel.decode_file(io.BytesIO(hit), io.BytesIO())
    row = kdel.decode_file(io.BytesIO(hit), back, salvage=True)
    assert back.getvalue() == data[:8192] + bytes(8192) + data[16384:]
    assert row == kdel.verify(hit)
    assert (row["status"], row["lost_frames"]) == ("lost", 1)
    assert kdel.verify(kdel.damage(stream.getvalue(), at=[5000, 9000]))["edits"] == 2
    with pytest.raises(TypeError, match="binary mode"):
        kdel.encode_file(io.StringIO("text"), stream)


def test_a_code_of_ones_own(here):
    command = f"simulate -n 3 -k 2 --scheme {HELBERG} --seed 1"
    one, two = (rows(f"{command} --rate 0.2 --trials 200 -j {jobs}")[0] for jobs in (1, 2))
    assert 0 < one["recovered"] == two["recovered"] < 200
    assert rows(f"report -n 3 -k 2 --scheme {HELBERG}")[0]["code_rate"] == one["code_rate"]
    word = run(f"encode --bits 101 -k 2 --scheme {HELBERG}").stdout
    assert run(f"decode --bits -n 3 -k 2 --scheme {HELBERG}", stdin=word[2:]).stdout == b"101\n"
    assert "needs --bits" in run(f"encode --scheme {HELBERG}", status=2).err


def test_a_broken_code_is_found_out(here):
    (here / "mine.py").write_text(BROKEN)
    [row] = rows("simulate -n 6 -k 1 --scheme mine.py:Twice --exhaustive --seed 1 --failures cases")
    assert row["wrong"] > 0
    assert "only if --scheme names it" in run("simulate --replay cases", status=2).err
    assert {case["outcome"] for case in rows("simulate --replay cases --scheme mine.py:Twice")} == {"wrong"}
    for jobs in (1, 2):
        assert (
            "mine.py, line 13: ZeroDivisionError"
            in run(f"simulate -n 6 --scheme mine.py:Raises -j {jobs}", status=2).err
        )
    assert "gave 3 bits" in run("decode --bits 101 -n 6 -k 1 --scheme mine.py:Twice", status=1).err
    for name, cause in (
        ("mine.py:Nothing", "no subclass"),
        ("mine.py:Exits", "SystemExit"),
        ("mine.py:Ragged", "equally long"),
        ("gone.py:A", "No such file"),
        ("no.such:A", "No module named"),
    ):
        assert cause in run(f"simulate -n 6 --scheme {name}", status=2).err


@pytest.mark.slow
def test_a_code_of_ones_own_on_a_cluster_that_lacks_its_file(here):
    distributed = pytest.importorskip("distributed")
    (here / "elsewhere").mkdir()
    (here / "elsewhere" / "mine.py").write_text(BROKEN)
    command = "simulate -n 6 -k 1 --scheme mine.py:Twice --seed 1 --trials 200"
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        [there] = rows(f"{command} --scheduler {cluster.scheduler_address}", cwd="elsewhere")
    assert 0 < there["wrong"] == rows(command, cwd="elsewhere")[0]["wrong"]


@pytest.mark.parametrize("unit", ["bit", "base", "byte"])
def test_baselines(unit):
    assert [
        row["failure_rate"] for row in kdel.simulate(9, 2, "repetition", unit=unit, delete=[0, 2], exhaustive=True)
    ] == [0, 0]
    assert [row["failure_rate"] for row in kdel.simulate(16, scheme="none", unit=unit, delete=[0, 1], trials=9)] == [
        0,
        1,
    ]


@needs_kernel
def test_the_multilevel_code_and_whole_streams(here):
    [word] = rows("simulate -n 2000 --scheme soft --rate 2% --trials 30 --seed 1")
    assert word["recovered"] == 30
    assert 0.5 < word["code_rate"] < 0.86
    ladder, soft = rows("simulate --size 3000 --scheme ladder,soft --rate 1% --trials 3 --seed 1 --failures cases")
    assert (ladder["refused"], ladder["k"], soft["recovered"], soft["size"]) == (3, 8, 3, 3000)
    assert [case["outcome"] for case in rows("simulate --replay cases")] == ["refused"] * 3


def largest_k(codebook):
    def ball(word, k):
        return set(combinations(word, len(word) - k))

    clash = (
        k for k in range(len(codebook[0]) + 1) if any(ball(a, k) & ball(b, k) for a, b in combinations(codebook, 2))
    )
    return next(clash) - 1


@pytest.mark.parametrize("letters", ["01", "ACGT"])
def test_check_agrees_with_brute_force(letters):
    rng = Random(0)
    for _ in range(150):
        codebook = list({"".join(rng.choices(letters, k=7)) for _ in range(rng.randint(3, 5))})
        row = check_codebook([Word(word, is_bases=letters != "01") for word in codebook], 2)
        assert row["corrects"] == largest_k(codebook)
        if row["corrects"] < 2:
            *pair, common = row["witness"]
            length = 6 - row["corrects"]
            assert all(word in codebook and tuple(common) in combinations(word, length) for word in pair)


def test_check_confirms_known_codes():
    vt = ["".join(map(str, w)) for w in product((0, 1), repeat=12) if sum(i * b for i, b in enumerate(w, 1)) % 13 == 0]
    assert [(row["words"], row["corrects"]) for row in rows("check -k 1", stdin="\n".join(vt))] == [(316, 1)]
    assert "both become" in run("check -k 2", stdin="\n".join(vt), status=1).err
    for scheme, k in (("compact", 2), ("ladder", 2), ("ladder", 3)):
        codebook = [Word(kdel.code(5, k, scheme).encode(f"{number:05b}")) for number in range(32)]
        assert check_codebook(codebook, k)["corrects"] >= k
    assert "twice" in run("check -k 1", stdin="01\n01", status=1).err
    assert "equally long" in run("check -k 1", stdin="01\n011", status=2).err
    assert "by line 1" in run("check -k 9", stdin="01" * 100, status=2).err


def test_two_states_agree_with_theory():
    enter, leave, length = 0.002, 0.05, 1_000_000
    bad = enter / (enter + leave)
    edits = list(Damage(rate=0.001, flip_rate=0.002, gilbert=(enter, leave, 20)).draw(length, 1, Random(0)))
    assert len(edits) / length == pytest.approx(0.003 * (1 - bad + 20 * bad), rel=0.05)
    # Where the bad state hits every unit and the good one none, the bursts show.
    hits = [
        edit.position for edit in Damage(flip_rate=1e-9, gilbert=(enter, leave, 1e9 - 1)).draw(length, 1, Random(0))
    ]
    bursts = [len(list(run)) for _, run in groupby(enumerate(hits), lambda pair: pair[1] - pair[0])]
    assert (np.mean(bursts), np.std(bursts), len(hits) / length) == pytest.approx(
        (1 / leave, 0.95**0.5 / leave, bad), rel=0.08
    )
    assert "needs a rate" in run("channel -k 1 --gilbert 0.1,0.1,5", status=2).err


@pytest.mark.slow
def test_rates_lie_below_the_bounds():
    found = rows("report --rate 0.1%,5%")
    ladder, none, soft, deep, *_ = (row["code_rate"] for row in found)
    assert (none, ladder < soft, deep > 0.5) == (None, True, True)
    assert all(row["code_rate"] < row["lower_bound"] < row["upper_bound"] for row in found if row["code_rate"])
