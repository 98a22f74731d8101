"""report, plan and simulate."""

import json
import math
import random
import sys

import pytest

import kdel
from kdel.cli.plots import failure_figure, redundancy_figure
from tests.support import rows, run, shell

pytestmark = pytest.mark.usefixtures("here")


def counts(table):
    return [(row["scheme"], row["trials"], row["recovered"], row["refused"], row["wrong"]) for row in table]


def test_report_has_a_row_for_every_scheme_that_exists():
    table = rows("report -n 256,2^70 -k 1,2")
    assert [(row["scheme"], row["runnable"]) for row in table if row["k"] == 2] == [
        ("ladder", True),
        ("compact", True),
        ("sima-bruck", True),
        ("bisect", True),
        ("sima-bruck", False),
    ]
    for row in table:
        assert row["length"] - row["n"] == row["redundancy"] == sum(row["parts"].values())
        assert row["ratio"] == row["redundancy"] / row["bound"]
        assert row["bound"] == 8 * row["k"] * math.log2(row["n"])
        assert not row["runnable"] or row["length"] == kdel.code(row["n"], row["k"], row["scheme"]).length


@pytest.mark.parametrize("flags", ["", "-k 3 --frame 100 --parity 7 --unit byte", "--text"])
def test_report_gives_the_size_of_a_stream_to_the_byte(here, flags):
    (here / "stream").write_bytes(run(f"encode {flags}", stdin=bytes(20_000)).stdout)
    [planned], [found] = rows(f"report --size 20000 {flags}"), rows("report stream")
    assert planned["encoded_bytes"] == (here / "stream").stat().st_size
    assert {"file": "stream", **planned, "is_stream": True} == found


@pytest.mark.parametrize("command", ["report --size 100", "simulate -n 16 --trials 5"])
def test_a_sweep_skips_what_cannot_run(command):
    done = run(f"{command} -k 2,1 --scheme vt,ladder --format json")
    assert [(row["scheme"], row["k"]) for row in map(json.loads, done.stdout.splitlines())] == [
        ("vt", 1),
        ("ladder", 2),
        ("ladder", 1),
    ]
    assert "skipped vt" in done.err


def test_every_skipped_combination_is_counted():
    done = run("simulate -n 16 --trials 5 -k 2 --scheme vt,ladder --delete 1,2,3")
    assert "skipped vt at n = 16, k = 2 and 2 more:" in done.err


@pytest.mark.parametrize("command", ["report -n 64,256,2^16 -k 2", "simulate -n 32 -k 1 --rate 0.01,0.05 --trials 50"])
def test_plots(here, command):
    run(f"{command} --plot figure.svg")
    assert "<svg" in (here / "figure.svg").read_text()
    status, text = shell(f"kdel {command} --plot -")
    assert status == 0
    assert "on a log scale" in text
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize(
    ("package", "command"),
    [
        ("matplotlib", "report -n 8 -k 2 --plot a.png"),
        ("distributed", "simulate -n 8 -k 2 --scheduler tcp://127.0.0.1:1"),
    ],
)
def test_a_missing_extra_says_how_to_install_it(package, command):
    program = f"import sys; sys.modules['{package}'] = None; from kdel.cli import main; main()"
    status, text = shell(f'{sys.executable} -c "{program}" {command}')
    assert status == 2
    assert f"pip install {package}" in text


def test_plan_carries_200_kb_for_under_8_percent_and_a_real_run_agrees():
    [plan] = rows("plan --rate 1e-4 --size 200KB --risk 1e-6")
    data = random.Random(0).randbytes(200_000)
    stream = run(f"encode {plan['flags']}", stdin=data).stdout
    assert plan["risk"] <= 1e-6
    assert plan["overhead"] == (len(stream) - len(data)) / len(data) < 0.08
    for seed in range(3):
        assert kdel.decode(run(f"channel --rate 1e-4 --seed {seed}", stdin=stream).stdout) == data


def test_plan_says_what_comes_closest():
    done = run("plan --rate 0.02 --size 1K --risk 1e-30 --scheme ladder --format json", status=2)
    assert f"the closest, {json.loads(done.stdout)['flags']}," in done.err


def test_within_k_no_scheme_loses_a_word():
    table = rows("simulate -n 24 -k 1,2 --scheme vt,compact,ladder,sima-bruck --trials 30")
    assert [row[1:] for row in counts(table)] == [(30, 30, 0, 0)] * 7
    assert table[0]["ci_high"] == pytest.approx(1 - 0.025 ** (1 / 30))


def test_exhaustive_tries_each_distinct_pattern_once():
    [row] = rows("simulate -n 20 -k 1 --delete 0 --insert 1 --exhaustive")
    assert row["trials"] == row["recovered"] == 25 + 2


SWEEP = "simulate -n 32 -k 1 --scheme vt,ladder --rate 0.02 --flip-rate 0.01 --trials 300 --max-failures 100 --seed 5"


@pytest.mark.slow
def test_the_counts_are_the_same_on_one_core_on_two_and_on_dask():
    from distributed import LocalCluster

    alone = counts(rows(SWEEP))
    assert all(refused and recovered for _, _, recovered, refused, _ in alone)
    assert counts(rows(f"{SWEEP} --jobs 2")) == alone
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert counts(rows(f"{SWEEP} --scheduler {cluster.scheduler_address}")) == alone
        assert cluster.scheduler.n_tasks > 2


def test_failures_are_saved_and_replayed(here):
    [row] = rows("simulate -n 16 -k 1 --delete 1 --flip 1 --max-failures 20 --seed 1 --failures cases")
    saved = [json.loads(line) for line in (here / "cases").read_text().splitlines()]
    assert len(saved) == row["refused"] + row["wrong"] == 20
    assert sum(case["outcome"] == "wrong" for case in saved) == row["wrong"] > 0
    assert [case["outcome"] for case in rows("simulate --replay cases")] == [case["outcome"] for case in saved]


def test_a_sweep_over_k_alone_is_drawn_against_k():
    figure = redundancy_figure(rows("report -n 256 -k 2,3,8 --scheme ladder"))
    assert figure.series[0].points == [(k, kdel.code(256, k, "ladder").redundancy) for k in (2, 3, 8)]


def test_a_row_without_failures_is_at_zero_or_on_a_log_axis_apart_from_the_curve():
    found = rows("simulate -n 16 -k 1 --delete 1,2,3 --trials 10")
    assert failure_figure(found).series[0].line == [(1, 0), (2, 1), (3, 1)]
    [series] = failure_figure([found[0], found[1] | {"failure_rate": 1e-4}, found[2]]).series
    assert [x for x, _ in series.points] == [1, 2, 3]
    assert series.line == [(2, 1e-4), (3, 1)]


def test_columns_fit_the_damage():
    table = run("simulate -n 64 -k 2 --delete 1 --insert 1 --flip-rate 1e-3,1e-2 --trials 5").stdout.splitlines()
    assert len(set(map(len, table))) == 1
    assert len(table[0]) <= 80


def test_a_sweep_runs_in_the_order_in_which_its_damage_was_typed():
    found = rows("simulate -n 16 -k 1 --trials 1 --flip 0,1 --delete 1,2")
    assert [(row["flip"], row["delete"]) for row in found] == [(0, 1), (0, 2), (1, 1), (1, 2)]
