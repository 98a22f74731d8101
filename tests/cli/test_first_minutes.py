"""What a newcomer types before reading any manual, and the labels that make it work."""

import gzip
import json
import re

import pytest

import kdel
from kdel.lab import simulation
from tests import oracle
from tests.support import needs_kernel, rows, run, shell

OWN_CODE = """
import kdel

class Rep(kdel.Code):
    scheme = "vt"

    def _encode(self, message, trace):
        return [bit for bit in message for _ in range(self.k + 1)]

    def _decode(self, received, trace):
        return received[:: self.k + 1]
"""


def test_a_word_goes_through_the_pipeline_without_flags():
    assert shell("set -o pipefail; kdel encode 10110011 -k 2 | kdel channel -k 2 | kdel decode") == (0, "10110011\n")


def test_a_label_follows_the_bare_codeword():
    bare = run("encode --bits 10110011 -k 2").stdout.decode().strip()
    assert run("encode 10110011").stdout.decode() == f"{bare} # kdel scheme=compact n=8 k=2 unit=bit\n"
    assert run("encode --label", stdin="10110011\n").stdout == run("encode 10110011").stdout
    assert run("decode", f"{bare[1:]} # kdel scheme=compact n=8 k=2 unit=bit").stdout == b"10110011\n"


@pytest.mark.parametrize("flags", [[], ["--bits"]])
@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_labelled_bases_are_a_word_however_few_they_are(case, flags):
    bases, label = run("encode 1 -k 1 --unit base --scheme none").stdout.decode().strip().split(" ", 1)
    assert len(bases) < 8
    assert run("decode", *flags, f"{case(bases)} {label}").stdout == b"1\n"


def test_the_advice_for_saving_a_first_codeword_works(here):
    assert "add --label" in run("encode 10110011 -o out", status=2).err
    run("encode 10110011 -o out --label")
    assert "check them with kdel decode" in run("verify out", status=1).err
    assert run("decode out").stdout == b"10110011\n"


def test_messages_of_different_lengths_need_labels(here):
    assert "give --label" in run("encode --bits -k 1 10110010 1011001 -o out", status=2).err
    run("encode --label -k 1 10110010 1011001 -o out")
    assert run("decode out").stdout == b"10110010\n1011001\n"


def test_bits_that_name_a_file_or_go_with_flags_for_files_are_a_file(here):
    assert "101: No such file" in run("encode 101 -o out", status=2).err
    assert "101: No such file" in run("encode 101 --parity 0", status=2).err
    (here / "101").write_bytes(b"data")
    assert kdel.decode(run("encode 101").stdout) == b"data"


CODES = ["vt", "compact", "ladder", "bisect", "sima-bruck", "helberg", "repetition"]
CODES += [f"{scheme} --unit {unit}" for scheme in ("ladder", "vt") for unit in ("base", "byte")]
MESSAGES = ["10110011", "0110100111010110", "101100111000111100001010"]


def test_words_of_every_scheme_unit_and_length_come_back_together():
    words = [run(f"encode -k 1 --scheme {code} {' '.join(MESSAGES)}") for code in CODES]
    assert [done.err for done in words] == [""] * len(CODES)
    sent = b"".join(done.stdout for done in words)
    damaged = run("channel -k 1 --seed 1", stdin=sent).stdout
    assert re.findall(b"#.*", damaged) == re.findall(b"#.*", sent)
    assert len(sent) - len(damaged) == len(MESSAGES) * (len(CODES) + 2 * 7)
    assert run("decode", stdin=damaged).stdout.decode().split() == MESSAGES * len(CODES)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
        lambda text: f"\n# my words\n{text}".strip("\n").encode(),
        lambda text: "".join(f'"{line}",,\n' for line in text.splitlines()).encode(),
    ],
)
def test_labelled_words_as_people_save_them(save):
    sent = run("encode", *MESSAGES).stdout.decode()
    assert run("decode", stdin=save(sent)).stdout.decode().split() == MESSAGES


def test_fasta_titles_are_labels():
    sent = run("encode --fasta --scheme vt", stdin="10110011\n0110100111\n").stdout
    assert sent.startswith(b">word1 n=8 k=1 scheme=vt\n")
    assert run("decode", stdin=run("channel -k 1", stdin=sent).stdout).stdout == b"10110011\n0110100111\n"
    assert run("decode --scheme vt", stdin=sent.replace(b" scheme=vt", b"")).stdout == b"10110011\n0110100111\n"


@pytest.mark.parametrize("flag", ["-k 3", "-n 9", "--scheme ladder", "--unit byte"])
def test_a_flag_that_contradicts_a_label_is_an_error(flag):
    done = run(f"decode {flag}", stdin=run("encode 10110011").stdout, status=2)
    assert (f"{flag} contradicts the word's label" in done.err, done.stdout) == (True, b"")


@pytest.mark.parametrize("flag", ["--salvage", "--skip-junk", "--once", "--live"])
@pytest.mark.parametrize("save", [bytes, gzip.compress])
def test_a_flag_for_streams_on_labelled_codewords_says_so(here, flag, save):
    (here / "words").write_bytes(save(run("encode", *MESSAGES).stdout))
    done = run(f"decode {flag} words -o out", status=2)
    assert f"{flag} is for streams, and the input holds labelled codewords" in done.err
    assert (done.err.count("\n"), (here / "out").exists()) == (1, False)


def test_salvage_finds_a_stream_after_labelled_codewords():
    words = run("encode", *MESSAGES).stdout
    assert run("decode --salvage", stdin=words + kdel.encode(b"data" * 100), status=1).stdout == b"data" * 100


def test_what_a_label_lacks_is_asked_for():
    cut = run("encode 10110011").stdout.partition(b" k=")[0]
    assert "give -k" in run("decode", stdin=cut, status=2).err
    assert run("decode -k 2", stdin=cut).stdout == b"10110011\n"
    assert "'k=two'" in run("decode", stdin=cut + b" k=two", status=2).err


def test_a_word_that_is_lost_whole_keeps_its_line():
    sent = run("encode 1 0 --scheme none").stdout
    assert run("decode", stdin=run("channel -k 1", stdin=sent).stdout, status=1).stdout == b"\n\n"


def test_a_label_never_loads_a_code_nor_passes_one_off_as_built_in(here):
    (here / "toy.py").write_text(OWN_CODE)
    sent = run("encode 1011 -k 1 --scheme toy.py:Rep").stdout
    assert "only if --scheme names it" in run("decode", stdin=sent, status=2).err
    assert run("decode --scheme toy.py:Rep", stdin=sent).stdout == b"1011\n"
    (here / "trap.py").write_text("open('ran', 'w')")
    run("decode", stdin=sent.replace(b"own:vt", b"trap.py:Rep"), status=2)
    assert not (here / "ran").exists()


def test_lines_of_bits_are_a_stream_with_a_hint():
    done = run("encode", stdin="1011\n0110\n")
    assert (kdel.decode(done.stdout), "--bits" in done.err) == (b"1011\n0110\n", True)
    assert run("encode", stdin="1011\n012\n").err == ""


def test_the_channel_shows_its_edits():
    done = run("channel -k 2 --insert 1 --flip 1 10110011 -v")
    shown = re.search(r"line 1: (\S+)", done.err)[1]
    assert re.sub(r"\[\+.\]|>.|[][-]", "", shown) == "10110011"
    assert re.sub(r"\[-.\]|.>|[][+]", "", shown) == done.stdout.decode().strip()
    assert "line 1: deleted at 7, deleted at 150" in run("channel -v --at 7,150 " + "01" * 80).err


def test_edits_are_insertions_and_deletions_with_equal_chance():
    lengths = [len(kdel.damage("01" * 20, edits=3, seed=seed)) for seed in range(800)]
    assert all(
        abs(lengths.count(40 + change) - mean) < 45 for change, mean in ((-3, 100), (-1, 300), (1, 300), (3, 100))
    )
    [row] = kdel.simulate(4, 2, "compact", edits=2, exhaustive=True, seed=0)
    assert row["trials"] == row["recovered"] > 500


def test_many_files_each_get_their_own_damage(here):
    for name in "ab":
        (here / f"{name}.kdel").write_bytes(kdel.encode(b"same data"))
    run("channel -k 4 --per-frame a.kdel b.kdel --output-dir damaged --seed 1")
    run("channel -k 4 --per-frame b.kdel --output-dir again --seed 1")
    a, b, again = ((here / name).read_bytes() for name in ("damaged/a.kdel", "damaged/b.kdel", "again/b.kdel"))
    assert (a != b == again, kdel.decode(a), kdel.decode(b)) == (True, b"same data", b"same data")
    run("channel -k 4 a.kdel --output-dir . -f", status=2)
    assert (here / "a.kdel").read_bytes() == kdel.encode(b"same data")


@pytest.mark.parametrize("code", [*CODES[:6], "vt --unit base", "guess-check"])
def test_every_stage_has_a_sentence(code):
    encoding = run(f"encode 1011001110110011 -k 1 --scheme {code} --explain")
    decoding = run("decode --explain", stdin=run("channel --at 5", stdin=encoding.stdout).stdout)
    assert re.search(r"edits undone: deleted at \d", decoding.err)
    for done in (encoding, decoding):
        assert done.err.strip().endswith("and 8k log2 n is 32.")
        stages = re.split(r"\n(?=\S)", done.err.strip())
        plain = ("scheme", "n:", "k:", "message", "received:", "codeword", "redundancy", "Long values", "For n")
        for stage in (stage for stage in stages if not stage.startswith(plain)):
            assert "\n  - " in stage
            assert code != "sima-bruck" or re.search(r"Lemma|Theorem|Proposition|eq\.|^edits", stage)


def test_report_needs_no_argument():
    lines = run("report").stdout.decode().splitlines()
    assert lines[1].split() == ["n", "8k", "log2", "n", "ladder", "compact", "sima-bruck", "bisect"]
    assert lines[3].split() == ["256", "128", "72", "36", "9,394", "75"]


def test_a_sweep_has_one_table_for_each_k_and_one_warning():
    done = run("report -n 64,128,256 -k 1,2,3 --scheme vt,ladder")
    assert (done.stdout.count(b"8k log2 n"), done.stdout.count(b"auto chooses"), done.err.count("\n")) == (3, 0, 1)
    with pytest.warns(UserWarning, match="skipped vt at n = 64, k = 2"):
        assert [row["k"] for row in kdel.report(64, [1, 2], ["vt"])] == [1]
    with pytest.warns(UserWarning, match="skipped vt at n = 8, k = 2"):
        assert [row["k"] for row in kdel.simulate(8, [1, 2], "vt", trials=1)] == [1]


def test_a_file_that_is_no_stream_gets_its_cost(here):
    (here / "notes.txt").write_bytes(b"some notes\n" * 2000)
    for flags in ("", "-k 2"):
        [row], stream = rows(f"report {flags} notes.txt"), run(f"encode {flags} notes.txt").stdout
        assert (row["encoded_bytes"], row["is_stream"]) == (len(stream), False)
        assert rows("report -", stdin=stream) == [row | {"file": "-", "is_stream": True}]
    (here / "cut").write_bytes(stream[:-3000])
    (here / "lost.kdel").write_bytes(stream[:20])
    assert "cut short" in run("report cut", status=1).err
    assert "cut short" in run("report lost.kdel", status=1).err


def test_a_frame_is_set_beside_the_bound():
    [row], said = rows("report --size 1GB"), run("report --size 1GB").err
    assert (row["n"], row["redundancy"], row["bound"], row["ratio"]) == (65536, 1203, 1024, 1203 / 1024)
    assert "960 for the code, and 243 for framing" in said


def test_report_reads_labels():
    sent = run("encode", "--scheme", "ladder", *MESSAGES, MESSAGES[0]).stdout
    assert [row["length"] for row in rows("report -", stdin=sent)] == [len(w) for w in re.findall(rb"[01]{9,}", sent)][
        :3
    ]


def test_the_name_of_the_output_gives_the_format(here):
    for suffix in ("tex", "md", "csv", "json", "txt"):
        run(f"report -n 64,2^32 -k 2 --scheme ladder -o table.{suffix}")
    latex = (here / "table.tex").read_text()
    assert (
        "\\begin{tabular}{rrr}\n\\hline\n$n$ & $8k \\log_2 n$ & ladder \\\\\n\\hline\n64 & 96 & 54 \\\\\n$2^{32}$"
        in latex
    )
    assert "| n | 8k log2 n | ladder |\n|---:|---:|---:|\n| 64 | 96 | 54 |\n" in (here / "table.md").read_text()
    assert (here / "table.csv").read_text().startswith("scheme,n,k,")
    assert json.loads((here / "table.json").read_text().splitlines()[0])["redundancy"] == 54
    assert (here / "table.txt").read_text().startswith("Redundancy in bits")
    run("report -n 64 --format csv -o other.tex")
    assert (here / "other.tex").read_text().startswith("scheme,n,k,")


def test_a_name_stays_text_in_markdown_and_latex(here):
    (here / "a|b_c&%.kdel").write_bytes(kdel.encode(b""))
    assert rb"| a\|b\_c\&%.kdel |" in run("verify a|b_c&%.kdel --format markdown").stdout
    assert rb"a\textbar{}b\_c\&\%.kdel &" in run("verify a|b_c&%.kdel --format latex").stdout


@needs_kernel
def test_a_simulation_without_limits_ends_soon_and_says_so(monkeypatch):
    monkeypatch.setattr(simulation, "DEFAULT_SECONDS", 0)
    done = run("simulate -n 1024 -k 2 --format json")
    assert (json.loads(done.stdout)["trials"], "give --trials or --max-time" in done.err) == (1, True)
    assert rows("simulate -n 8 -k 1 --seed 1")[0]["trials"] == 1000


def test_a_code_may_name_itself(here):
    (here / "toy.py").write_text(OWN_CODE.replace('"vt"', '"My code"'))
    for command in ("report", "simulate --trials 1"):
        assert rows(f"{command} -n 16 -k 1 --scheme toy.py:Rep")[0]["scheme"] == "My code"


def test_a_plot_against_edits_has_a_code_of_ones_own(here):
    (here / "toy.py").write_text(OWN_CODE.replace('scheme = "vt"', ""))
    shown = run("simulate -n 16 -k 1 --scheme toy.py:Rep,ladder --edits 0..2 --trials 20 --plot -").stdout.decode()
    assert ("insertions and deletions in a word" in shown, "A Rep" in shown) == (True, True)
    assert rows("report -n 16 -k 1 --scheme toy.py:Rep")[0]["scheme"] == "toy.py:Rep" == shown.split("\n")[1].split()[0]


def test_plan_gives_scripts_its_cheapest_row():
    assert rows("plan --rate 1e-3 --size 1MB") == rows("plan --rate 1e-3 --flip-rate 0 --size 1MB")


def test_the_warning_of_growth_is_true_of_the_file(here):
    (here / "file").write_bytes(b"twelve bytes")
    done = run("encode --scheme sima-bruck file")
    assert f"will be {len(done.stdout) / 12:.1f} times the file" in done.err


def test_a_word_that_was_padded_to_bytes_gets_the_hint():
    code = kdel.code(101, 2, "ladder")
    padded = oracle.to_bits(oracle.to_bytes(code.encode("1" * 101)))
    with pytest.raises(kdel.DecodeError, match=rf"tobytes\(\).*first {code.length} bits"):
        code.decode(padded)
    assert code.decode(padded[: code.length]) == "1" * 101


def test_quiet_prints_only_the_files_that_failed(here):
    (here / "tree").mkdir()
    (here / "tree" / "a").write_bytes(b"a")
    assert run("encode -rq tree --output-dir out").stdout == b""
    assert b"failed" in run("encode -rq tree --output-dir out", status=2).stdout


def test_mistakes_get_a_suggestion(here):
    (here / "in").write_bytes(b"data")
    assert run("help encode").stdout == run("encode --help").stdout
    assert run("help").stdout == run("--help").stdout
    assert "give -o out" in run("encode in out", status=2).err
    assert "Did you mean 'decode'?" in run("decod", status=2).err


def test_the_help_leads_with_the_paper_and_four_commands():
    first, _, more = run("--help").stdout.decode().partition("More commands:")
    assert "Sima and Bruck" in first
    assert "8k log n" in " ".join(first.split())
    assert re.findall(r"^  (\w+)  ", first, re.MULTILINE) == ["encode", "channel", "decode", "report"]
    assert "simulate" in more


@pytest.mark.parametrize("command", ["decode", "channel -k 1"])
@pytest.mark.parametrize("before", [b"word\n", b"1:"])
def test_labelled_words_with_a_bad_first_line_are_not_taken_for_bytes(command, before):
    done = run(command, stdin=before + run("encode", *MESSAGES).stdout, status=2)
    assert ("line 1, column" in done.err, done.stdout) == (True, b"")


def test_the_channel_keeps_to_a_labels_unit():
    assert "contradicts" in run("channel -k 1 --unit byte", stdin=run("encode 10110011").stdout, status=2).err


def test_a_label_may_have_a_cell_of_its_own():
    sent = run("encode 10110011 --unit base").stdout + run("encode 0110").stdout
    assert run("decode", stdin=sent.replace(b" #", b",#")).stdout == b"10110011\n0110\n"


def test_report_takes_a_compressed_file_as_data_unless_it_is_named_as_a_stream(here):
    for name in ("notes.gz", "notes.kdel.gz"):
        (here / name).write_bytes(gzip.compress(b"notes" * 100))
    assert [row["is_stream"] for row in rows("report notes.gz")] == [False]
    assert "compressed" in run("report notes.kdel.gz", status=1).err


def test_a_plot_of_one_point_does_not_call_its_axis_the_burst_length():
    assert b"burst length" not in run("simulate -n 16 -k 1 --at 3 --trials 3 --plot -").stdout


def test_report_gives_the_frames_of_concatenated_streams_their_own_length():
    assert rows("report -", stdin=kdel.encode(bytes(100)) + kdel.encode(b"a" * 100))[0]["n"] == 800
