"""Formats a command's results as JSON Lines, CSV, or a table for the terminal, Markdown or LaTeX.

A row is a dict that holds one result. A style is a value of --format: table (plain text for the terminal), json, csv,
markdown or latex. rich is the library that lays out the plain-text tables.
"""

import io
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from kdel.cli.messages import printable
from kdel.errors import Row
from kdel.io.outputs import Write

MACHINE_READABLE = ("json", "csv")
"""The styles that are meant for programs. They print every key of a row, whereas the others print selected columns."""

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}", "-": "-{}"},
}
"""Maps each character that is special in LaTeX to the text that typesets it literally.

The entry for "-" is used only before another hyphen, to keep the two from merging into a dash.
"""
_WRAPPED_WIDTH = 30
"""A cap on the width of each column, in characters, when `_visible_columns` estimates the width of a table.

A column with longer cells counts as only this wide, because its cells can be wrapped onto several lines.
"""
_MAX_WRAPPED_ROWS = 200
"""A plain-text table with more rows than this is laid out without rich, and is not wrapped to fit the terminal.

The reason is that rich takes about 1 ms and 3 KB of memory per row.
"""
_PATH_KEYS = ("file", "output", "kept", "found")
"""The keys of a row whose values are file names."""


class Column(NamedTuple):
    """One column of a table. JSON and CSV ignore the columns, and print every key of a row."""

    title: str
    cell: Callable[[Row], Any]
    """Returns the column's value for a row."""
    is_text: bool = False
    """Whether the column is aligned left, as text, instead of right, as numbers."""
    is_optional: bool = False
    """If true, the column is left out of a table in which its value is None in every row."""
    drop_priority: int = 0
    """The order in which columns are left out of a table that is too wide for the terminal, the highest value first.

    A column with the value 0 is never left out for lack of room.
    """


def column(key: str, title: str = "", is_text: bool = False) -> Column:
    """Returns a column that shows `row[key]`. Its title defaults to the key, with spaces for underscores."""
    return Column(title or key.replace("_", " "), lambda row: row[key], is_text)


def percent(key: str) -> Column:
    """Returns a column titled `key` that shows the fraction `row[key]` as a percentage, such as 0.125 as "12.50%".

    A value of None stays None, which a table shows as "-".
    """
    return Column(key, lambda row: None if row[key] is None else f"{row[key]:,.2%}")


def format_value(value: Any) -> str:
    """Returns `value` as text for people to read. None becomes "-", and a bool "yes" or "no".

    An integer gets thousands separators, with two exceptions. A power of two above 10^9 is written as 2^i, and any
    other integer of 10^13 or more in scientific notation. A float of 100 or more is rounded to a whole number, and a
    smaller one to three significant digits. Unprintable characters in text are escaped.

    >>> [format_value(value) for value in (65536, 2**64, 3 * 10**20, 0.000123456, 1024.0, None)]
    ['65,536', '2^64', '3.00e20', '0.000123', '1,024', '-']
    """
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) and value >= 10**9:
        if value.bit_count() == 1:
            return f"2^{value.bit_length() - 1}"
        if value >= 10**13:
            from decimal import Decimal

            return f"{Decimal(value):.2e}".replace("+", "")
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else printable(str(value))


@contextmanager
def row_writer(style: str, write: Write, columns: Sequence[Column]) -> Iterator[Callable[[Row], None]]:
    """Yields a function that takes one row at a time, and writes the rows through `write` in the given `style`.

    In JSON and CSV, each row is written immediately. The other styles need all rows to size the columns, so their table
    is written when the `with` block ends, even by an exception. If `columns` is empty, that table has a column for each
    key of the first row. Without any rows, nothing is written.
    """
    rows: list[Row] = []

    def add(row: Row) -> None:
        if style not in MACHINE_READABLE:
            rows.append(row)
        else:
            write(as_json(row) if style == "json" else _as_csv(row, with_header=not rows))
            rows[:] = [row]  # a non-empty list marks that the CSV header has been written

    try:
        yield add
    finally:
        if style not in MACHINE_READABLE and rows:
            columns = columns or [column(key, is_text=isinstance(value, str)) for key, value in rows[0].items()]
            write(table(rows, _visible_columns(rows, columns, style), style))


def _visible_columns(rows: Sequence[Row], columns: Sequence[Column], style: str) -> list[Column]:
    """Returns those of the `columns` that a table of the `rows` shows.

    An optional column is left out if its value is None in every row. In the style "table", columns with a non-zero
    `drop_priority` are then left out one by one, the highest first, until the table fits the terminal or none of them
    is left. For this test, a column is as wide as its longest cell or title, but at most `_WRAPPED_WIDTH`, and two
    spaces separate the columns.
    """
    shown = [c for c in columns if not c.is_optional or any(c.cell(row) is not None for row in rows)]
    widths = {
        c: min(_WRAPPED_WIDTH, max(len(c.title), *(len(format_value(c.cell(row))) for row in rows))) + 2 for c in shown
    }
    for spare in sorted((c for c in shown if c.drop_priority and style == "table"), key=lambda c: -c.drop_priority):
        if sum(widths[c] for c in shown) - 2 > terminal_width(1):
            shown.remove(spare)
    return shown


def as_json(row: Row) -> bytes:
    """Returns `row` as one line of JSON."""
    import json

    with _unlimited_digits():
        return json.dumps(row).encode() + b"\n"


def format_notes(lines: Sequence[str], style: str) -> bytes:
    """Returns the `lines` of a table's title or notes, formatted for the `style` "table", "markdown" or "latex".

    In "table" they are wrapped to the terminal's width, and in Markdown each becomes a paragraph. In LaTeX, a line that
    begins with "*" or "(" is a footnote of the table, and is typeset in small print. Every other line becomes a LaTeX
    comment.
    """
    if style == "table":
        return render("\n".join(lines)) if lines else b""
    if style == "markdown":
        return "".join(f"{_for_markdown(line)}\n\n" for line in lines).encode()
    notes = (rf"\par{{\footnotesize {_for_latex(line)}}}" if line[0] in "*(" else f"% {line}" for line in lines)
    return "".join(f"{note}\n" for note in notes).encode()


def table(rows: Sequence[Row], columns: Sequence[Column], style: str = "table") -> bytes:
    """Returns the `rows` as a table in the style "table", "markdown" or "latex", or b"" if `rows` is empty."""
    if not rows:
        return b""
    if style != "table":
        cells = [
            [each.title for each in columns],
            *([format_value(each.cell(row)) for each in columns] for row in rows),
        ]
        return "\n".join([*(_latex if style == "latex" else _markdown)(cells, columns), ""]).encode()
    if len(rows) > _MAX_WRAPPED_ROWS:
        return _long_table(rows, columns)
    from rich import box
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for each in columns:
        justify: Any = "left" if each.is_text else "right"
        grid.add_column(Text(each.title), justify=justify, overflow="fold")
    for row in rows:
        grid.add_row(*(Text(format_value(each.cell(row))) for each in columns))
    return render(grid)


def _markdown(cells: Sequence[Sequence[str]], columns: Sequence[Column]) -> list[str]:
    """Returns the lines of a Markdown table. `cells[0]` holds the titles, and each later item the texts of one row."""
    heading, *lines = (f"| {' | '.join(map(_for_markdown, line))} |" for line in cells)
    return [heading, "|" + "".join("---|" if each.is_text else "---:|" for each in columns), *lines, ""]


def _for_markdown(text: str) -> str:
    """Returns `text` with the characters that are special in Markdown escaped."""
    return re.sub(r"([\\`*_|<\[&~$])", r"\\\1", text)


def _latex(cells: Sequence[Sequence[str]], columns: Sequence[Column]) -> list[str]:
    """Returns the lines of a LaTeX table. `cells[0]` holds the titles, and each later item the texts of one row."""
    heading, *lines = (" & ".join(map(_for_latex, line)) + r" \\" for line in cells)
    alignments = "".join("l" if each.is_text else "r" for each in columns)
    return [rf"\begin{{tabular}}{{{alignments}}}", r"\hline", heading, r"\hline", *lines, r"\hline", r"\end{tabular}"]


def _for_latex(text: str) -> str:
    r"""Returns `text` escaped for LaTeX, with a few formulas set as mathematics.

    These are "8k log2 n" and powers such as "2^32" anywhere in the text, and "n" or "k" if that is the whole text.

    >>> print(_for_latex("8k log2 n"), _for_latex("2^32"), _for_latex("5% of a_b, --frame"))
    $8k \log_2 n$ $2^{32}$ 5\% of a\_b, -{}-frame
    """
    if text in ("n", "k"):
        return f"${text}$"
    pieces = re.split(r"(\b8k log2 n\b|\b2\^-?\d+\b)", text)
    pieces[::2] = (re.sub(r"-(?=-)|[^-]", lambda found: _LATEX.get(found[0], found[0]), piece) for piece in pieces[::2])
    pieces[1::2] = (f"$2^{{{piece[2:]}}}$" if "^" in piece else r"$8k \log_2 n$" for piece in pieces[1::2])
    return "".join(pieces)


def _long_table(rows: Sequence[Row], columns: Sequence[Column]) -> bytes:
    """Returns a plain-text table without wrapping any cell, which for many rows is much faster than using rich."""
    padded = []
    for each in columns:
        cells = [each.title, *(format_value(each.cell(row)) for row in rows)]
        width, pad = max(map(len, cells)), cache(str.ljust if each.is_text else str.rjust)
        padded.append([pad(cell, width) for cell in cells])
    title, *lines = ("  ".join(cells).rstrip() for cells in zip(*padded, strict=True))
    rule = "\N{BOX DRAWINGS LIGHT HORIZONTAL}" * (sum(len(cells[0]) + 2 for cells in padded) - 2)
    return "\n".join([title, rule, *lines, ""]).encode()


def render(item: Any, descriptor: int = 1) -> bytes:
    """Returns `item`, a string or an object that rich can print, as plain text in UTF-8.

    The text is wrapped to `terminal_width(descriptor)`, where the file descriptor is 1 for stdout or 2 for stderr.
    """
    from rich.console import Console

    text = io.StringIO()
    Console(file=text, width=terminal_width(descriptor), markup=False, highlight=False, color_system=None).print(item)
    return "".join(line.rstrip() + "\n" for line in text.getvalue().splitlines()).encode()


def terminal_width(descriptor: int, elsewhere: int = 200) -> int:
    """Returns the width in characters for output to the file descriptor `descriptor`.

    If $COLUMNS is a number, the result is that number, but at least 20. Otherwise it is the terminal's width (80 if the
    terminal reports 0), or `elsewhere` if the descriptor is not a terminal.
    """
    if os.environ.get("COLUMNS", "").isdecimal():
        return max(20, int(os.environ["COLUMNS"]))
    return (os.get_terminal_size(descriptor).columns or 80) if os.isatty(descriptor) else elsewhere


def _as_csv(row: Row, with_header: bool) -> bytes:
    """Returns `row` as a line of CSV, after a line of its keys if `with_header` is true.

    Booleans, lists, tuples and dicts are written as JSON. Text that a spreadsheet would run as a formula gets a prefix,
    as the comment below describes.
    """
    import csv
    import json

    def cell(key: str, value: Any) -> Any:
        # A spreadsheet would run text that begins like a formula, so such text gets a prefix: "./" for a file name,
        # and otherwise an apostrophe. The key "flags" of `kdel plan`, with values such as "-k 8", is exempt: kdel
        # itself writes those values, and they must work when pasted into a shell.
        if isinstance(value, str) and value != "-" and value.startswith(tuple("=+-@\t\r")) and key != "flags":
            return ("./" if key in _PATH_KEYS else "'") + value
        return json.dumps(value) if isinstance(value, bool | dict | list | tuple) else value

    def line(cells: Iterable[Any]) -> str:
        # Some Python versions quote a cell with CR or LF only if that character is in the line terminator. So the
        # row is written with CRLF, which is then replaced by LF.
        text = io.StringIO()
        csv.writer(text, lineterminator="\r\n").writerow(cells)
        return text.getvalue().removesuffix("\r\n") + "\n"

    with _unlimited_digits():
        lines = (line(row) if with_header else "") + line(cell(key, value) for key, value in row.items())
    return lines.encode(errors="surrogateescape")


@contextmanager
def _unlimited_digits() -> Iterator[None]:
    """Lifts Python's limit of 4,300 digits on converting an integer to text, within the `with` block.

    The rows of `kdel report` can hold longer integers, such as the message length 2^65536.
    """
    if not hasattr(sys, "get_int_max_str_digits"):  # before 3.10.7 there is no limit
        yield
        return
    limit = sys.get_int_max_str_digits()
    sys.set_int_max_str_digits(0)
    try:
        yield
    finally:
        sys.set_int_max_str_digits(limit)
