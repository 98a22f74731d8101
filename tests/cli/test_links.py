"""The commands on format 2."""

import os
import random
import subprocess

import pytest

from kdel.cli.advice import with_advice
from kdel.rates import Rates
from kdel.stream.losses import PacketsLost
from tests.support import KDEL, needs_kernel, rows, run, shell

pytestmark = [needs_kernel, pytest.mark.usefixtures("here")]
DATA = random.Random(0).randbytes(20_000)


@pytest.mark.slow
def test_text_channel_verify_and_report(here):
    (here / "data").write_bytes(DATA)
    script = """set -e -o pipefail
    kdel encode --rate 1% --text data | kdel channel --rate 1% --seed 1 | kdel decode | cmp - data
    kdel encode --rate 1% data -o sent
    kdel channel -k 30 --per-frame --seed 1 sent | kdel decode -j2 | cmp - data
    kdel channel --rate 0.8% --seed 1 sent -o hit"""
    assert shell(script) == (0, "")
    intact, hit = rows("verify sent hit")
    assert (intact["status"], intact["delete_rate"], hit["status"], hit["k"]) == ("intact", 0, "repairable", None)
    assert hit["delete_rate"] == pytest.approx(0.008, rel=0.1)
    [planned], [read] = rows("report --size 20000 --rate 1%"), rows("report sent")
    assert {"file": "sent", **planned, "is_stream": True} == read
    assert planned["encoded_bytes"] == (here / "sent").stat().st_size


def test_a_worse_link_names_flags_that_would_do():
    sent = run("encode --rate 0.5%", stdin=DATA).stdout
    done = run("decode", stdin=run("channel --rate 1.5% --seed 1", stdin=sent).stdout, status=1)
    flags = done.err.partition("try encode ")[2].partition(";")[0]
    hit = run("channel --rate 1.5% --seed 2", stdin=run(f"encode {flags}", stdin=DATA).stdout).stdout
    assert run("decode", stdin=hit).stdout == DATA


@pytest.mark.parametrize(
    ("link", "advice"),
    [
        (Rates(0.12, 0, 0), "no flags would do, as the soft scheme takes up to 10%"),
        (Rates(0.01, 0, 0.06), "no flags would do, as the soft scheme takes up to 5%"),
        (Rates(0.0749, 0.0249, 0.049), "try encode --rate 7.4% --insert-rate 2.5% --flip-rate 5%"),
    ],
)
def test_no_flags_are_named_that_encode_would_refuse(link, advice):
    assert advice in str(with_advice(PacketsLost(0, 0, 0, Rates(0.01), link).error()))


def test_live_lines_come_out_while_the_pipes_stay_open():
    with (
        subprocess.Popen([*KDEL, "encode", "--live"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as sender,
        subprocess.Popen([*KDEL, "decode", "--live"], stdin=sender.stdout, stdout=subprocess.PIPE) as receiver,
    ):
        for number in range(20):
            os.write(sender.stdin.fileno(), b"%d\n" % number)
            assert receiver.stdout.readline() == b"%d\n" % number
        sender.stdin.close()
    assert (sender.returncode, receiver.returncode) == (0, 0)


@pytest.mark.parametrize("flags", ["--live", "--frame 500"])
def test_joining_late_is_no_fault_and_a_later_gap_is(flags):
    sent = run(f"encode {flags}", stdin=DATA).stdout
    late = run("decode --live", stdin=b"junk" + sent[3000:]).stdout
    assert len(late) > 15_000
    assert DATA.endswith(late)
    gap = run("decode --live", stdin=sent[:9000] + sent[9400:], status=1)
    assert 17_000 < len(gap.stdout) < len(DATA)
    assert bytes(100) not in gap.stdout
    run("decode", stdin=sent[3000:], status=1)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--rate 1% -k 3", "-k is a guarantee"),
        ("--live --parity 5", "--live holds no data back"),
        ("--rate 1% --frame 100", "--frame do not go"),
        ("--rate 11%", "up to 10%"),
        ("--rate 1% --bits -k 2", "--rate is for streams"),
    ],
)
def test_wrong_calls(flags, cause):
    assert cause in run(f"encode {flags}", status=2).err


@pytest.mark.slow
def test_plan_over_both_formats():
    [proved] = rows("plan --rate 1% --size 1MB --scheme ladder")
    assert (proved["scheme"], proved["risk_basis"]) == ("ladder", "exact")
    assert b"soft" in run("plan --rate 1% --size 1MB").stdout
    for link in ("--rate 1%", "--rate 5%", "--rate 1% --flip-rate 0.1% --scheme soft"):
        [row] = rows(f"plan {link} --size 20000")
        assert (row["scheme"], row["risk_basis"]) == ("soft", "simulated")
        assert len(run(f"encode {row['flags']}", stdin=DATA).stdout) == row["encoded_bytes"]
    [flips] = rows("plan --flip-rate 1e-7 --size 1MB --scheme ladder --risk 1e-3")
    assert (flips["scheme"], flips["risk_basis"]) == ("ladder", "simulated")
    assert "up to 10%" in run("plan --rate 20% --size 1K --scheme soft", status=2).err


@pytest.mark.parametrize("flags", ["--rate 1%", "--frame 500 --parity 5"])
def test_a_part_of_a_looped_file_is_never_called_whole(flags):
    sent = run(f"encode {flags}", stdin=DATA).stdout
    done = run("decode --once --live", stdin=sent[len(sent) // 3 :] + sent)
    assert DATA.endswith(done.stdout)
    assert ("whole" in done.err, "lacks the file's start" in done.err) == (False, True)


def test_one_message_has_one_word_for_a_packet():
    sent = run("encode --rate 1%", stdin=DATA).stdout
    said = run("decode -v", stdin=sent[:9000] + sent[9400:]).err
    assert ("packet rebuilt" in said or "packets rebuilt" in said, "frame" in said) == (True, False)
