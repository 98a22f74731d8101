"""The library names arguments and carries facts. Only the command line names flags."""

import ast
import pickle
import re

import pytest

from kdel.cli.messages import flag
from kdel.errors import DecodeError, InputError
from kdel.lab.damage import Damage, Edit
from tests.support import ROOT, all_flags, run

FLAGS = all_flags()


def strings_in(node):
    return [each.value for each in ast.walk(node) if isinstance(each, ast.Constant) and isinstance(each.value, str)]


def test_python_is_told_of_arguments():
    with pytest.raises(InputError, match=r"^`at` names the deletions, so it does not go with `delete`$") as caught:
        Damage(delete=1, at=(0,))
    moved = pickle.loads(pickle.dumps(caught.value.within("line 3")))
    assert (type(moved), moved.arguments, str(moved)) == (InputError, ("at", "delete"), f"line 3: {caught.value}")


def test_a_fault_survives_pickling_and_a_new_place():
    error = pickle.loads(pickle.dumps(DecodeError("lost", Edit(1, 2, 3))))
    assert (str(error), error.args, error.fault) == ("lost", ("lost",), Edit(1, 2, 3))
    assert error.within("file").fault == Edit(1, 2, 3)
    assert DecodeError("lost").fault is None


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("channel --rate 0.1 --every 5", "--every needs a count: --delete (-k), --insert, --flip or --edits"),
        ("channel -k 1 --unit byte", "line 1: --unit byte does not fit words of bases; --raw takes"),
        ("encode --bits -k 1 -j 2", "line 1: a message is 0 and 1, not bases; with --unit base"),
        ("simulate -n 8 -k 1,2 --exhaustive --rate 0.1", "--exhaustive takes counts of edits"),
        ("encode --unit base", "bases are for bare codewords (--bits)"),
        ("encode `unit`", "`unit`: No such file"),
    ],
)
def test_a_user_is_told_of_flags(call, expected):
    assert expected in run(call, stdin="ACGT\n", status=2).err


def test_every_argument_that_an_error_names_has_a_flag():
    named = {
        argument
        for path in (ROOT / "kdel").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) == "naming"
        for argument in re.findall(r"`(\w+)`", " ".join(strings_in(node)))
    }
    assert "every" in named
    assert set(map(flag, named - {"machine"})) <= FLAGS  # that one is spelled --for


def test_bare_words_that_are_taken_for_a_stream_get_advice():
    assert run("decode", stdin="0110\n", status=1).err.endswith("need kdel decode --bits, with -k and -n\n")
    assert "--bits" not in run("decode", stdin="hello", status=1).err
    assert "--bits" not in run("decode", stdin="0000\n", status=1).err


def test_the_library_names_no_flag():
    package = ROOT / "kdel"
    spells_whole_commands = {package / "sidecar" / "comparison.py"}  # which a user of Python can run as well
    for path in set(package.rglob("*.py")) - set(package.glob("cli/**/*.py")) - spells_whole_commands:
        text = " ".join(strings_in(ast.parse(path.read_text())))
        assert not FLAGS.intersection(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text)), path
