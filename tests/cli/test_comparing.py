"""Comparing codes: ranges, every scheme, the literature, and a user's own with arguments."""

import signal
import subprocess
from pathlib import Path

import pytest

import kdel
from kdel.codes import CLASSICS
from tests.support import KDEL, rows, run

OWN = """
import time, dataclasses, numpy as np, kdel

class Marker(kdel.Code):
    period, bits = 4, (0,)
    def _encode(self, message, trace):
        trace.update({"count": np.int64(3), 7: np.arange(2), "pair": (1, {2})})
        return message.tolist() + list(self.bits) * self.period
    def _decode(self, received, trace):
        return received[: self.n]

@dataclasses.dataclass(frozen=True)
class WithField(Marker):
    period: int = 1

class Bases(Marker):
    def _encode(self, message, trace):
        return [2 * a + b for a, b in zip(message[::2], message[1::2])]
    def _decode(self, received, trace):
        return self._encode(received, trace)

class Empty(Marker):
    def _encode(self, message, trace):
        return []

class Slow(Marker):
    def _encode(self, message, trace):
        print(flush=True)
        time.sleep(60)
"""


@pytest.fixture(autouse=True)
def own(here):
    Path("own.py").write_text(OWN)


def test_ranges():
    found = rows("report -n 2^4..2^6,9..10 -k 1..2 --scheme ladder")
    assert [(row["k"], row["n"]) for row in found] == [(k, n) for k in (1, 2) for n in (16, 32, 64, 9, 10)]
    for wrong in ("9..3", "1..2^20", "1..", "0..3"):
        run(f"report -n {wrong} -k 1", status=2)


def test_the_classics_get_rows_only_if_they_are_asked_for():
    assert [row["scheme"] for row in rows("report -n 64 -k 1")] == ["ladder", "compact", "vt", "sima-bruck", "bisect"]
    assert [row["scheme"] for row in rows("report -n 64 -k 1 --unit base")] == ["ladder"]
    every = [row["scheme"] for row in rows("report -n 64 -k 1 --scheme all")]
    assert every[4:] == ["bisect", *CLASSICS, "repetition", "none"]
    assert every[5:7] == ["helberg", "guess-check"]
    assert [row["scheme"] for row in kdel.report(64, 1, "all")] == every


def test_every_scheme_at_the_edges():
    assert "vt is the shortest" in run("report -n 64 -k 1 --unit base --scheme all").stdout.decode()
    assert [row["parts"]["checks"] for row in rows("report -n 1..7 -k 1 --scheme helberg")] == [1, 2, 2, 3, 3, 3, 4]
    assert len(rows("report -n 2^64 -k 1 --scheme all")) > 5


def test_published_terms_cannot_pass_for_codes():
    own_row, *quoted = rows("report -n 2^10 -k 2 --scheme ladder --literature")
    assert own_row["source"] is None
    assert all(row["source"] and not row["runnable"] and row["length"] is None for row in quoted)
    assert {row["scheme"]: row["redundancy"] for row in quoted}["7 log n"] == 70
    text = run("report -n 2^6..2^9 -k 3 --scheme all --literature --plot -").stdout.decode()
    text = " ".join(text.split())
    assert ("not codes that kdel can run" in text, "term only" in text, "7 log n" in text) == (True, True, False)


def test_a_scheme_that_was_named_is_not_dropped_in_silence():
    assert "skipped ladder" in run("report -n 2^1500 -k 2 --scheme ladder,sima-bruck").err


def test_exponents_that_span_orders_of_magnitude_are_spread_out():
    text = run("report -n 2^16,2^64,2^256,2^4096,2^65536 -k 2 --scheme sima-bruck --plot -").stdout.decode()
    assert any(line.split() == ["2^16", "2^64", "2^256", "2^4096", "2^65536"] for line in text.splitlines())


def test_arguments_of_a_users_code():
    schemes = "own.py:Marker,own.py:Marker(period=2, bits=(0, 1, 1)),ladder,own.py:WithField(period=9)"
    found = run("report", "-n", 8, "-k", 1, "--format", "csv", "--scheme", schemes).stdout.decode().splitlines()
    assert found[2].startswith('"own.py:Marker(period=2, bits=(0, 1, 1))",8,1,bit,14,')
    assert found[4].startswith("own.py:WithField(period=9),8,1,bit,17,")
    for wrong in ("Marker(4)", "Marker(size=4)", "Marker(period=open)", "Marker(n=3)", "Empty"):
        run(f"report -n 8 -k 1 --scheme own.py:{wrong}", status=2)


def test_any_trace_can_be_shown():
    command = "encode --bits 10 -k 1 --scheme own.py:Marker --explain"
    [row] = rows(command)
    assert (row["count"], row["7"], row["pair"]) == (3, [0, 1], [1, "{2}"])
    assert "count" in run(command).err


def test_a_code_over_bases_may_give_symbols():
    assert run("encode --bits 00011011 00010001 -k 1 --unit base --scheme own.py:Bases").stdout == b"ACGT\nACAC\n"
    assert run("decode --bits -n 8 -k 1 --scheme own.py:Bases", stdin="ACAC").stdout == b"00010001\n"


@pytest.mark.slow
def test_a_slow_set_up_can_be_ended():
    command = "simulate -n 8 -k 1 --scheme own.py:Slow"
    assert "not set up within" in run(f"{command} --max-time 0.1", status=2, cwd=".").err
    with subprocess.Popen([*KDEL, *command.split()], stdout=-1, stderr=-1) as process:
        process.stdout.readline()
        process.terminate()
        assert (process.wait(30), process.stderr.read()) == (128 + signal.SIGTERM, b"")


def test_the_papers_steps_can_be_redone_from_what_explain_shows():
    flags = "-k 1 --scheme sima-bruck --explain"
    [sent] = rows(f"encode --bits 0111110001111101 {flags}")
    shown = run(f"encode --bits 0111110001111101 {flags}").err
    assert f"N = {sent['constants']['N']} is the length of T(c)" in shown
    assert sent["moduli"] == [3 * sent["constants"]["N"] ** (e + 1) for e in range(7)]
    merged = 0
    for e in reversed(range(7)):
        moment = sum(i**e for position in sent["sync_positions"] for i in range(1, position + 1)) % sent["moduli"][e]
        assert moment == sent["moments"][e]
        merged = merged * sent["moduli"][e] + moment
    assert (merged, merged % sent["p"]) == (sent["merged"], sent["residue"])
    assert sent["codeword"] == sent["dense_word"] + sent["r_prime"] + "".join(2 * b for b in sent["hash_of_r_prime"])
    [got] = rows(f"decode --bits -n 16 {flags}", stdin=sent["codeword"][1:])
    assert all(got[key] == sent[key] for key in ("t1", "merged", "block_hashes", "hash_k", "hash_of_r_prime"))
    assert got["read_hashes"][0] != got["block_hashes"][0]
    assert got["stretches"][0] == got["received_dense_word"][: len(got["blocks"][0]) - 1]
