from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import click

from kdel.analysis import Row, redundancy
from kdel.cli import options, outcomes
from kdel.cli.groups import CodeLists, Shape, grouped
from kdel.cli.io.files import Destination, watched
from kdel.cli.io.messages import attempt_each, describe, warn
from kdel.cli.io.plots import plotter
from kdel.cli.io.plots.subjects import rate_figure, redundancy_figure
from kdel.cli.io.rows import Column, column, percent, render, row_writer, show, table
from kdel.cli.numbers import Real, Several, Whole
from kdel.codes import auto_scheme, usual_schemes
from kdel.codes.guarantee import MAX_BITS
from kdel.codes.ladder.layout import proved_edits
from kdel.errors import InputError, count
from kdel.system.inputs import open_input
from kdel.system.outcomes import Outcome, attempt
from kdel.system.outputs import Write, distinct_outputs, open_output

_STREAM_COLUMNS = (
    column("scheme", is_text=True),
    column("k"),
    column("frame"),
    column("parity"),
    column("input_bytes"),
    column("encoded_bytes"),
    column("frames"),
    percent("overhead"),
)
_RATE_COLUMNS = (
    column("scheme", is_text=True),
    column("rate", "deletion rate"),
    column("code_rate"),
    column("risk"),
    column("risk_basis", "basis", is_text=True),
    column("lower_bound", "1 - H(p)"),
    column("upper_bound", "1 - p"),
)
_WORD_COLUMNS = (
    Column(
        "scheme",
        lambda row: row["scheme"] + " +" * (row["scheme"] == "bisect") + " *" * (not row["runnable"]),
        is_text=True,
    ),
    column("length"),
    column("redundancy"),
    Column("ratio", lambda row: row["ratio"] if (row["ratio"] or 100) >= 100 else f"{row['ratio']:.2f}"),
    Column("where the bits go", lambda row: ", ".join(f"{p} {show(b)}" for p, b in row["parts"].items() if b), True),
)
_QUOTED = "Published leading terms, which are no codes that run here. They leave out all else, and O(x) is taken as x."
_QUOTED_COLUMNS = (column("scheme", "term", is_text=True), column("redundancy", "bits"), column("source", is_text=True))


class _Link(NamedTuple):
    rate: tuple[float, ...] = ()
    risk: float | None = None


@click.command(short_help="Compare the schemes, or give the exact size of a stream.")
@click.argument("files", nargs=-1, type=options.PATH, metavar="[FILE]...")
@click.option("-n", type=Several(Whole(1, None)), metavar="BITS,...", help="Message lengths of words.")
@click.option("--size", type=Several(Whole(0)), metavar="BYTES,...", help="Sizes of files to be encoded.")
@click.option("-k", type=Several(options.STRENGTH), metavar="K,...", help="Deletions to survive.")
@click.option(
    "--scheme", type=Several(options.SCHEME_OR_ALL), metavar="S,...", help=f"all, or of {options.SCHEME_NAMES}."
)
@click.option("--literature", is_flag=True, help="With -n: add the leading terms of published codes.")
@click.option("--unit", type=options.UNIT, help="What the link loses.  [default: bit]")
@click.option("--rate", type=Several(Real(1)), metavar="P,...", help="Deletion rates. With --size: as given to encode.")
@click.option("--insert-rate", type=Real(1), metavar="P", help="With --size: as given to encode.")
@click.option("--flip-rate", type=Real(1), metavar="P", help="With --size: as given to encode.")
@click.option(
    "--risk", type=Real(1, positive=True), metavar="R", help="Of losing the file, with --rate.  [default: 1e-6]"
)
@options.stream_shape
@click.option("--text", is_flag=True, help="With --size: as encode --text writes it.")
@options.together(options.plot, options.output, options.row_format, options.loudness)
@grouped(link=_Link, codes=CodeLists, shape=Shape, to=Destination)
def report(
    files: tuple[str, ...],
    size: tuple[int, ...] | None,
    literature: bool,
    link: _Link,
    codes: CodeLists,
    shape: Shape,
    to: Destination,
) -> None:
    """Exact lengths, without encoding: of words (-n), of a file's stream (--size), or of a stream FILE.

    Lists run in every combination. A word's ratio is its redundancy over 8k log2 n, the paper's leading term. --rate
    alone gives the rate that each scheme reaches on such a link, for a file of 1 MB, beside the bounds on capacity.

    \b
      kdel report -n 256,2^16 -k 2,4
      kdel report -n 2^6..2^20 -k 2 --scheme all --literature --plot -
      kdel report --size 1GB -k 16 --parity 5
      kdel report --rate 0.1%,1%,10% --plot rates.png
    """
    options.refuse("compares words, so it needs -n", literature=literature and not codes.n)
    if link.rate and not (files or codes.n) and (not size or link.risk or to.plot):
        options.refuse(
            "does not go with the rates that the schemes reach", k=codes.k, unit=codes.unit, **shape._asdict()
        )
        return _report_rates(link, size or (10**6,), codes.scheme, to)
    options.refuse("needs --rate", risk=link.risk)
    options.refuse("is for files, so it goes alone or with --size", rate=link.rate and not size)
    subjects = [subject for subject in (files, codes.n, size) if subject]
    if len(subjects) != 1:
        raise InputError(
            "report on one thing: words (-n BITS -k K), a size (--size BYTES), a link (--rate P) or a stream (FILE)"
        )
    if codes.n:
        options.refuse("is for streams, and does not go with -n", **shape._asdict())
        return _report_words(codes, literature, to)
    options.refuse("draws redundancy against -n", plot=to.plot)
    if size:
        return _report_sizes(size, codes, [shape._replace(rate=rate) for rate in link.rate] or [shape], to)
    options.refuse("is read from the stream", **codes._asdict(), **shape._asdict())
    return _report_files(files, to)


def _report_words(codes: CodeLists, literature: bool, to: Destination) -> None:
    if not codes.k:
        raise InputError("-n needs -k, the number of deletions to survive")
    distinct_outputs(to.output, to.plot)
    unit = codes.unit or "bit"
    options.refuse("has binary codes only, so it does not go with that --unit", literature=literature and unit != "bit")

    def rows_at(n: int, k: int) -> list[Row]:
        def skipped(scheme: object, refusal: InputError) -> None:
            if codes.scheme:
                warn(f"skipped {scheme} at n = {show(n)}, k = {k}: {describe(refusal)}")

        rows = redundancy.word_rows(n, k, codes.scheme or ("bisect", *usual_schemes(unit)), unit, skipped)
        return redundancy.with_literature(rows) if literature else rows

    with open_output(to.output, to.force) as write, plotter(to, write) as draw:
        sizes = product(codes.k, codes.n)
        groups = attempt_each((f"n = {show(n)}, k = {k}", partial(rows_at, n, k)) for k, n in sizes)
        # Scripts get the rows that they have always got, unless they ask for more.
        is_usual = to.style != "table" and not codes.scheme
        _write_words([[r for r in rows if not is_usual or r["scheme"] != "bisect"] for rows in groups], to.style, write)
        draw(lambda: redundancy_figure([row for group in groups for row in group]))


def _report_sizes(sizes: Sequence[int], codes: CodeLists, shapes: Sequence[Shape], to: Destination) -> None:
    with open_output(to.output, to.force) as write, row_writer(to.style, write, _STREAM_COLUMNS) as add_row:
        chosen = attempt_each(
            (f"{scheme} at k = {k}" if k else scheme, partial(shape.settings, scheme, k, codes.unit))
            for scheme, k, shape in product(codes.scheme or ["auto"], codes.k or [None], shapes)
        )
        for settings, size in product(chosen, sizes):
            add_row(redundancy.stream_row(settings, size, shapes[0].text))


def _report_rates(link: _Link, sizes: Sequence[int], schemes: Sequence[str], to: Destination) -> None:
    from kdel.analysis.capacity import rate_rows

    options.refuse("takes one value here", size=len(sizes) > 1)
    distinct_outputs(to.output, to.plot)
    with open_output(to.output, to.force) as write, plotter(to, write) as draw:
        rows = list(rate_rows(link.rate, sizes[0], link.risk or 1e-6, schemes))
        with row_writer(to.style, write, _RATE_COLUMNS) as add_row:
            for row in rows:
                add_row(row)
        draw(lambda: rate_figure(rows))


def _report_files(names: Sequence[str], to: Destination) -> None:
    def examine(name: str) -> list[Outcome]:
        with open_input(name) as source, watched(source) as chunks:
            return [Outcome({"file": name, **redundancy.file_row(chunks)})]

    columns = (column("file", is_text=True), *_STREAM_COLUMNS[1:])
    examined = (outcome for name in names for outcome in attempt(name, examine, name, ()))
    outcomes.tabulate(examined, names, columns, to, shows_failed=False)


def _write_words(groups: Sequence[Sequence[Row]], style: str, write: Write) -> None:
    if style == "table":
        write(b"\n".join(map(_comparison, groups)))
        return
    with row_writer(style, write, ()) as add_row:
        for group in groups:
            for row in group:
                add_row(row)


def _comparison(rows: Sequence[Row]) -> bytes:
    quoted, rows = [row for row in rows if row.get("source")], [row for row in rows if not row.get("source")]
    first = rows[0]
    n, k, unit = first["n"], first["k"], first["unit"]
    lines = [
        f"8k log2 n = {show(first['bound'])}. Levenshtein: the best code needs about k log2 n = "
        f"{show(first['levenshtein_low'])} to 2k log2 n = {show(first['levenshtein_high'])}. "
        f"Plain repetition adds {show(first['repetition'])}."
    ]
    if not all(row["runnable"] for row in rows):
        lines.append("* Too large to run; the length is that of its formula.")
    lengths = {row["scheme"]: row["length"] for row in rows}
    if "bisect" in lengths:
        lines.append(f"+ {options.BISECT_PROMISE}")
    if "ladder" in lengths:
        deletions = f"any {k} deletions, or " if proved_edits(k) < k else ""
        edits = count(proved_edits(k), "edit")
        lines.append(f"The ladder corrects {deletions}any {edits}: insertions or deletions. A flip counts as two.")
    if "guess-check" in lengths:
        lines.append("guess-check has no guarantee: it refuses some words that lack only k bits.")
    lines.append(_advice(n, k, unit, lengths))
    title = f"n = {show(n)} bits, k = {count(k, f'lost {unit}')}; lengths in bits"
    text = render(title) + table(sorted(rows, key=lambda row: row["length"]), _WORD_COLUMNS) + render("\n".join(lines))
    return text + (render(_QUOTED) + table(quoted, _QUOTED_COLUMNS) if quoted else b"")


def _advice(n: int, k: int, unit: str, shown: dict[str, int]) -> str:
    if n > MAX_BITS and unit == "base":
        return f"No word this long can run: cut the message into words of at most {show(MAX_BITS)} bits."
    if n > MAX_BITS:
        return "No word this long can run: encode it as a stream, whose size report --size gives."
    best = auto_scheme(n, k, unit)
    length = shown.get(best) or redundancy.word_row(n, k, best, unit)["length"]
    saved = length - shown.get("bisect", length)
    shorter = f" bisect is {count(saved, 'bit')} shorter, with its weaker promise." if saved > 0 else ""
    if unit != "bit" and shown.get("vt", length) < length:
        return f"vt is the shortest proved code here. auto takes {best}, with a length of {show(length)}."
    if best in shown:
        return f"Pick {best}: the shortest proved code that is fast here, and what auto takes.{shorter}"
    return f"auto takes {best} here, with a length of {show(length)}; add it to --scheme to compare.{shorter}"
