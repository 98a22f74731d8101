"""Other Pythons, and what a user's environment may hold or lack."""

import csv
import io
import os
import sys

import pytest

from kdel.cli.rows import row_writer
from tests.support import run

pytestmark = pytest.mark.usefixtures("here")


def written(style, row):
    pieces = []
    with row_writer(style, pieces.append, ()) as add_row:
        add_row(row)
    return b"".join(pieces).decode()


@pytest.mark.parametrize("name", ["a\rb", "a\nb", "a\r\nb", "a\r", 'a",\r\n'])
def test_csv_quotes_every_line_break(name):
    text = written("csv", {"status": "ok", "file": name})
    assert list(csv.reader(io.StringIO(text, newline=""))) == [["status", "file"], ["ok", name]]
    assert text.startswith("status,file\nok,")
    assert text.endswith('"\n')


def test_rows_are_written_by_a_python_that_has_no_limit_on_digits(monkeypatch):
    monkeypatch.delattr(sys, "get_int_max_str_digits", raising=False)
    monkeypatch.delattr(sys, "set_int_max_str_digits", raising=False)
    assert (written("json", {"n": 8}), written("csv", {"n": 8})) == ('{"n": 8}\n', "n\n8\n")


def test_a_plot_needs_no_backend(here):
    run("report -n 64 -k 2 --scheme ladder --plot a.png", env={**os.environ, "MPLBACKEND": "no-such-backend"})
    assert (here / "a.png").read_bytes().startswith(b"\x89PNG")
