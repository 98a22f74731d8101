"""Rows as JSON Lines, CSV, or a table for the terminal, for Markdown or for LaTeX."""

import io
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from kdel.cli.messages import printable
from kdel.io.outputs import Write
from kdel.lab import Row

FOR_PROGRAMS = ("json", "csv")
"""These formats have all the keys of each row. The others are tables of chosen columns."""

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}", "-": "-{}"},
}
_FOLDED = 30
_MANY_ROWS = 200
"""A longer table is not folded to fit the terminal, as that takes about a millisecond and 3 KB for each row."""
_PATHS = ("file", "output", "kept", "found")


class Column(NamedTuple):
    """One column of a table. JSON and CSV have all of a row's keys."""

    title: str
    cell: Callable[[Row], Any]
    is_text: bool = False
    is_optional: bool = False
    """Whether it is left out if no row has a value for it."""
    yields: int = 0
    """If the table is too wide, the columns with a number above 0 are left out, the highest first."""


def column(key: str, title: str = "", is_text: bool = False) -> Column:
    return Column(title or key.replace("_", " "), lambda row: row[key], is_text)


def percent(key: str) -> Column:
    return Column(key, lambda row: None if row[key] is None else f"{row[key]:,.2%}")


def show(value: Any) -> str:
    """A value as a person wants to read it.

    >>> [show(value) for value in (65536, 2**64, 3 * 10**20, 0.000123456, 1024.0, None)]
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
    """JSON and CSV rows go out as they come. A table needs all its rows, and comes last, also after a failure."""
    rows: list[Row] = []

    def add(row: Row) -> None:
        if style not in FOR_PROGRAMS:
            rows.append(row)
        else:
            write(as_json(row) if style == "json" else _as_csv(row, with_header=not rows))
            rows[:] = [row]

    try:
        yield add
    finally:
        if style not in FOR_PROGRAMS and rows:
            columns = columns or [column(key, is_text=isinstance(value, str)) for key, value in rows[0].items()]
            write(table(rows, _worth_showing(rows, columns, style), style))


def _worth_showing(rows: Sequence[Row], columns: Sequence[Column], style: str) -> list[Column]:
    """A long text can be folded, so it is reckoned with only up to a point."""
    shown = [c for c in columns if not c.is_optional or any(c.cell(row) is not None for row in rows)]
    widths = {c: min(_FOLDED, max(len(c.title), *(len(show(c.cell(row))) for row in rows))) + 2 for c in shown}
    for spare in sorted((c for c in shown if c.yields and style == "table"), key=lambda c: -c.yields):
        if sum(widths[c] for c in shown) - 2 > width_of(1):
            shown.remove(spare)
    return shown


def as_json(row: Row) -> bytes:
    import json

    with _any_integer():
        return json.dumps(row).encode() + b"\n"


def remark(lines: Sequence[str], style: str) -> bytes:
    """Returns lines of text that go with a table. In LaTeX they are comments, but for footnotes to its cells."""
    if style == "table":
        return render("\n".join(lines)) if lines else b""
    if style == "markdown":
        return "".join(f"{_for_markdown(line)}\n\n" for line in lines).encode()
    notes = (rf"\par{{\footnotesize {_for_latex(line)}}}" if line[0] in "*(" else f"% {line}" for line in lines)
    return "".join(f"{note}\n" for note in notes).encode()


def table(rows: Sequence[Row], columns: Sequence[Column], style: str = "table") -> bytes:
    if not rows:
        return b""
    if style != "table":
        cells = [[each.title for each in columns], *([show(each.cell(row)) for each in columns] for row in rows)]
        return "\n".join([*(_latex if style == "latex" else _markdown)(cells, columns), ""]).encode()
    if len(rows) > _MANY_ROWS:
        return _long_table(rows, columns)
    from rich import box
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for each in columns:
        justify: Any = "left" if each.is_text else "right"
        grid.add_column(Text(each.title), justify=justify, overflow="fold")
    for row in rows:
        grid.add_row(*(Text(show(each.cell(row))) for each in columns))
    return render(grid)


def _markdown(cells: Sequence[Sequence[str]], columns: Sequence[Column]) -> list[str]:
    heading, *lines = (f"| {' | '.join(map(_for_markdown, line))} |" for line in cells)
    return [heading, "|" + "".join("---|" if each.is_text else "---:|" for each in columns), *lines, ""]


def _for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_|<\[&~$])", r"\\\1", text)


def _latex(cells: Sequence[Sequence[str]], columns: Sequence[Column]) -> list[str]:
    """The table needs no package."""
    heading, *lines = (" & ".join(map(_for_latex, line)) + r" \\" for line in cells)
    alignments = "".join("l" if each.is_text else "r" for each in columns)
    return [rf"\begin{{tabular}}{{{alignments}}}", r"\hline", heading, r"\hline", *lines, r"\hline", r"\end{tabular}"]


def _for_latex(text: str) -> str:
    r"""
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
    padded = []
    for each in columns:
        cells = [each.title, *(show(each.cell(row)) for row in rows)]
        width, pad = max(map(len, cells)), cache(str.ljust if each.is_text else str.rjust)
        padded.append([pad(cell, width) for cell in cells])
    title, *lines = ("  ".join(cells).rstrip() for cells in zip(*padded, strict=True))
    rule = "\N{BOX DRAWINGS LIGHT HORIZONTAL}" * (sum(len(cells[0]) + 2 for cells in padded) - 2)
    return "\n".join([title, rule, *lines, ""]).encode()


def render(item: Any, descriptor: int = 1) -> bytes:
    """Any of rich's renderables, as plain text that fits the terminal."""
    from rich.console import Console

    text = io.StringIO()
    Console(file=text, width=width_of(descriptor), markup=False, highlight=False, color_system=None).print(item)
    return "".join(line.rstrip() + "\n" for line in text.getvalue().splitlines()).encode()


def width_of(descriptor: int, elsewhere: int = 200) -> int:
    if os.environ.get("COLUMNS", "").isdecimal():
        return max(20, int(os.environ["COLUMNS"]))
    return (os.get_terminal_size(descriptor).columns or 80) if os.isatty(descriptor) else elsewhere


def _as_csv(row: Row, with_header: bool) -> bytes:
    import csv
    import json

    def cell(key: str, value: Any) -> Any:
        # A spreadsheet would take such text for a formula. The flags that plan names are kdel's own, and for a shell.
        if isinstance(value, str) and value != "-" and value.startswith(tuple("=+-@\t\r")) and key != "flags":
            return ("./" if key in _PATHS else "'") + value
        return json.dumps(value) if isinstance(value, bool | dict | list | tuple) else value

    def line(cells: Iterable[Any]) -> str:
        # Some Pythons quote only the line breaks that are in the terminator, so it has both until the row is made.
        text = io.StringIO()
        csv.writer(text, lineterminator="\r\n").writerow(cells)
        return text.getvalue().removesuffix("\r\n") + "\n"

    with _any_integer():
        lines = (line(row) if with_header else "") + line(cell(key, value) for key, value in row.items())
    return lines.encode(errors="surrogateescape")


@contextmanager
def _any_integer() -> Iterator[None]:
    """Python refuses to print integers of more than 4,300 digits, and `report` goes far beyond."""
    if not hasattr(sys, "get_int_max_str_digits"):  # before 3.10.7 there is no limit
        yield
        return
    limit = sys.get_int_max_str_digits()
    sys.set_int_max_str_digits(0)
    try:
        yield
    finally:
        sys.set_int_max_str_digits(limit)
