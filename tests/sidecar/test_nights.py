"""The nightly job in random histories, and the script that runs it."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import pytest

from kdel.sidecar.updating import Plan
from tests.sidecar.histories import WORKING, commands_in, run_history
from tests.support import ROOT, needs_kernel, rot, run, shell, slow

pytestmark = [needs_kernel, pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("ignore:.*fork")]
NIGHT = f"sh {ROOT}/examples/nightly.sh tree"


@pytest.mark.parametrize("flags", [(), WORKING], ids=["default", "working"])
@pytest.mark.parametrize(
    "seeds", [range(4), *(slow(range(first, first + 14)) for first in range(0, 1000, 100))], ids=str
)
def test_histories(seeds, flags):
    counts = sum((run_history(seed, 4, flags, kills=seed % 4 < 2) for seed in seeds), Counter())
    assert all(counts[key] for key in ("nights with exit 0", "nights with exit 4", "kills", "empty", "become_busy"))


def test_the_histories_notice_an_update_that_trusts_a_new_time(monkeypatch):
    monkeypatch.setattr(Plan, "_accepts", lambda self, match: match.state == "changed")
    with pytest.raises(AssertionError, match="has left the sidecar"):
        [run_history(seed) for seed in range(20)]


@pytest.mark.parametrize("flag", ["", slow("-r")])
def test_the_script_is_silent_until_a_file_differs_and_names_the_repair(flag):
    assert shell(f"mkdir tree; seq 900 > tree/a; seq 9 > tree/b; kdel protect -q {flag} tree")[0] == 0
    assert shell(f"seq 5 > tree/new; {NIGHT}/. {flag}") == (0, "")
    code, mail = shell(f": > tree/b; {NIGHT} {flag} {' '.join(WORKING)}")
    assert (code, mail.count("\n"), "has been emptied" in mail, Path("tree/b").read_text()) == (4, 1, True, "")
    run(*commands_in(mail)[0])
    assert (
        shell(f"rm tree/new tree/b.damaged; echo 1 >> tree/b; {NIGHT} {flag} {' '.join(WORKING)} | grep -v forgot")[1]
        == ""
    )


def test_the_script_starts_no_sidecar_for_a_folder():
    code, mail = shell(f"mkdir tree; seq 9 > tree/a; {NIGHT}")
    assert (code, "has no sidecar" in mail, Path("tree.kfix").exists()) == (2, True, False)


def test_the_script_keeps_a_log_protected_that_never_rests():
    Path("tree").mkdir()
    Path("tree/photo").write_bytes(bytes(range(256)) * 400)
    Path("tree/log").write_bytes(b"a line\n" * 400_000)
    run("protect tree")
    rot(Path("tree/photo"), (bytes(range(256)) * 400)[1:])
    with open("tree/log", "ab", 0) as log, ThreadPoolExecutor() as pool:
        night = pool.submit(shell, f"{NIGHT} --keep-edits")
        while not wait([night], 0.001).done:
            log.write(b"\n")
    assert (night.result()[0], "kdel repair tree/photo" in night.result()[1]) == (4, True)
    Path("tree/log").unlink()
    assert "tree/log: the file is missing" in run("verify tree", status=1).err
