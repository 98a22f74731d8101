"""The tables in which `report` compares the schemes with each other and with 8k log2 n."""

from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, groupby, product
from operator import methodcaller
from typing import NamedTuple

import click

from kdel.bits import UNIT_BITS
from kdel.cli import advice, options
from kdel.cli.batch import Destination, begins_with_label, watched
from kdel.cli.drawing import plotter
from kdel.cli.messages import say, warn_of
from kdel.cli.options import CodeLists, Real, Several, Shape, Whole, grouped
from kdel.cli.plots import rate_figure, redundancy_figure
from kdel.cli.rows import FOR_PROGRAMS, Column, column, percent, remark, row_writer, show, table
from kdel.codes import CLASSICS, SCHEMES, auto_scheme, find_scheme
from kdel.codes.base import MAX_BITS
from kdel.errors import DecodeError, InputError, Outcome, attempt, count
from kdel.io.chunks import read_lines
from kdel.io.inputs import open_input
from kdel.io.outputs import Write, distinct_outputs, open_output
from kdel.io.word import Label
from kdel.io.word_files import read_words
from kdel.lab import Row, attempt_each, redundancy
from kdel.lab.redundancy import TERMS, word_row
from kdel.stream import STREAM_SUFFIX
from kdel.stream.encoder import AnySettings
from kdel.stream.losses import NoStream

_WORD_COLUMNS = (
    Column("scheme", lambda row: row["scheme"] + " *" * (not row["runnable"]), is_text=True),
    column("length"),
    column("redundancy"),
    Column("ratio", lambda row: row["ratio"] if (row["ratio"] or 100) >= 100 else f"{row['ratio']:.2f}"),
    Column("corrects any", lambda row: _guarantee(row), is_text=True),
    Column("where the bits go", lambda row: ", ".join(f"{p} {show(b)}" for p, b in row["parts"].items() if b), True),
)
_QUOTED = "Published leading terms, which are no codes that run here. They leave out all else, and O(x) is taken as x."
_QUOTED_COLUMNS = (column("scheme", "term", is_text=True), column("redundancy", "bits"), column("source", is_text=True))
_TOO_LARGE = "* Too large to run; the figure is that of its formula."


def comparison(groups: Sequence[Sequence[Row]], style: str) -> bytes:
    """Takes the rows of each n and k. One size gets a detailed table, and several get one table for each k."""
    by_unit = [own for unit in UNIT_BITS for rows in groups if (own := [row for row in rows if row["unit"] == unit])]
    if len(by_unit) == 1:
        return _one_size(by_unit[0], style)
    tables = [_one_k(list(alike), style) for _, alike in groupby(by_unit, lambda rows: (rows[0]["k"], rows[0]["unit"]))]
    rows = list(chain(*groups))
    notes = [_TOO_LARGE] * any(not row["runnable"] and not row.get("source") for row in rows)
    notes += [f"({number}) {formula}: {source}" for (formula, source), number in _terms(rows).items()]
    return b"\n".join(tables) + remark(notes + [_QUOTED] * bool(_terms(rows)), style)


def _terms(rows: Sequence[Row]) -> dict[tuple[str, str], int]:
    """Numbers the published terms, whose formulas are too long to head a column."""
    present = {row.get("source") for row in rows}
    return {(term.formula, term.source): number for number, term in enumerate(TERMS, 1) if term.source in present}


def _one_k(groups: Sequence[Sequence[Row]], style: str) -> bytes:
    first, terms = groups[0][0], _terms(list(chain(*groups)))
    lines: list[Row] = []
    for rows in groups:
        lines.append({"n": rows[0]["n"], "8k log2 n": round(rows[0]["bound"])})
        for row in rows:
            if row.get("source"):
                lines[-1][f"({terms[row['scheme'], row['source']]})"] = round(row["redundancy"])
            else:
                lines[-1][row["scheme"]] = row["redundancy"] if row["runnable"] else f"{show(row['redundancy'])}*"
    columns = [Column(key, methodcaller("get", key)) for key in dict.fromkeys(chain(*lines))]
    title = f"Redundancy in bits of a message of n bits, for k = {count(first['k'], 'lost ' + first['unit'])}"
    return remark([title], style) + table(lines, columns, style)


def _one_size(every: Sequence[Row], style: str) -> bytes:
    quoted, rows = [row for row in every if row.get("source")], [row for row in every if not row.get("source")]
    first = rows[0]
    n, k, unit = first["n"], first["k"], first["unit"]
    lengths = {row["scheme"]: row["length"] for row in rows}
    notes = [
        f"The ratio is the redundancy over 8k log2 n = {show(first['bound'])}. By Levenshtein, the best code needs "
        f"about k log2 n = {show(first['levenshtein_low'])} to 2k log2 n = {show(first['levenshtein_high'])}. "
        f"Plain repetition adds {show(first['repetition'])}.",
        *["An edit is an insertion or a deletion, and a flip counts as two."]
        * bool(lengths.keys() & {"ladder", "compact", "vt"}),
        *[_TOO_LARGE] * (not all(row["runnable"] for row in rows)),
        _advice(n, k, unit, lengths),
    ]
    title = f"n = {show(n)} bits, k = {count(k, f'lost {unit}')}; lengths in bits"
    text = remark([title], style) + table(sorted(rows, key=lambda row: row["length"]), _WORD_COLUMNS, style)
    return text + remark(notes + [_QUOTED] * bool(quoted), style) + table(quoted, _QUOTED_COLUMNS, style)


def _guarantee(row: Row) -> str | None:
    """Returns what the row's code is proved to correct, or None for a user's code and for no code at all."""
    if row["scheme"] in SCHEMES | CLASSICS:
        return find_scheme(row["scheme"], row["unit"]).guarantee(row["k"])
    return count(row["k"], "deletion") if row["scheme"] == "repetition" else None


def _advice(n: int, k: int, unit: str, shown: dict[str, int]) -> str:
    if n > MAX_BITS and unit == "base":
        return f"No word this long can run: cut the message into words of at most {show(MAX_BITS)} bits."
    if n > MAX_BITS:
        return "No word this long can run: encode it as a stream, whose size report --size gives."
    best = auto_scheme(n, k, unit)
    length = shown.get(best) or word_row(n, k, best, unit)["length"]
    if unit != "bit" and shown.get("vt", length) < length:
        return f"vt is the shortest proved code here. auto takes {best}, with a length of {show(length)}."
    if best not in shown:
        return f"auto takes {best} here, with a length of {show(length)}; add it to --scheme to compare."
    slow = " It takes up to a second to encode a word, and the ladder well under a millisecond." * (best == "compact")
    saved = length - shown.get("bisect", length)
    shorter = f" bisect is {count(saved, 'bit')} shorter, with its weaker promise." * (saved > 0)
    return f"auto takes {best} here.{slow}{shorter}"


_STREAM_COLUMNS = (
    column("scheme", is_text=True),
    column("k"),
    column("frame"),
    column("parity"),
    column("input_bytes"),
    column("encoded_bytes"),
    column("frames"),
    percent("overhead"),
    Column("bits a frame", lambda row: row["redundancy"], is_optional=True, yields=1),
    Column("8k log2 n", lambda row: row["bound"], is_optional=True, yields=1),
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
_USUAL_LENGTHS, _USUAL_K = (1 << 8, 1 << 10, 1 << 16, 1 << 20), 2
_INTRODUCTION = (
    "sima-bruck is the paper's code, whose 8k log2 n holds only for far larger n. The others are the practical codes, "
    "and bisect fails with a probability of up to 2^-32. kdel report -n BITS -k K has the details of one size."
)


class _Link(NamedTuple):
    rate: tuple[float, ...] = ()
    risk: float | None = None


@click.command(short_help="Compare the redundancy of the codes with 8k log2 n.")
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
@options.together(options.plot, options.rows_output, options.loudness)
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
    """Give the exact redundancy, without encoding, of words (-n), of a file's stream (--size), or of FILE.

    With no argument it compares the schemes at a few sizes. FILE is a stream, labelled words, or any other file, for
    which it gives the cost of encoding.

    Lists run in every combination. A word's ratio is its redundancy over 8k log2 n, the paper's leading term. --rate
    alone gives the rate that each scheme reaches on such a link, for a file of 1 MB, beside the bounds on capacity.

    \b
      kdel report -n 256,2^16 -k 2,4
      kdel report -n 2^6..2^12 -k 2 --format latex
      kdel report -k 2 notes.txt
      kdel report -n 2^6..2^20 -k 2 --scheme all --literature --plot -
      kdel report --size 1GB -k 16 --parity 5
      kdel report --rate 0.1%,1%,10% --plot rates.png
    """
    options.refuse(
        "compares words, so it does not go with a file, --size or --rate",
        literature=literature and (files or size or link.rate),
    )
    if link.rate and not (files or codes.n) and (not size or link.risk or to.plot):
        options.refuse(
            "does not go with the rates that the schemes reach", k=codes.k, unit=codes.unit, **shape._asdict()
        )
        return _report_rates(link, size or (10**6,), codes.scheme, to)
    options.refuse("needs --rate", risk=link.risk)
    options.refuse("is for files, so it goes alone or with --size", rate=link.rate and not size)
    subjects = [subject for subject in (files, codes.n, size) if subject]
    if len(subjects) > 1:
        raise InputError(
            "report on one thing: words (-n BITS -k K), a size (--size BYTES), a link (--rate P) or a FILE"
        )
    if not (files or size):
        options.refuse("is for streams, so it needs --size or a file", **shape._asdict())
        return _report_words(codes, literature, to)
    options.refuse("draws redundancy against -n", plot=to.plot)
    if size:
        return _report_sizes(size, codes, [shape._replace(rate=rate) for rate in link.rate] or [shape], to)
    if any(name.endswith(STREAM_SUFFIX) for name in files):
        options.refuse("is read from the stream", **codes._asdict(), **shape._asdict())
    return _report_files(files, codes, shape, to)


def _report_words(codes: CodeLists, literature: bool, to: Destination) -> None:
    distinct_outputs(to.output, to.plot)
    unit = codes.unit or "bit"
    options.refuse("has binary codes only, so it does not go with that --unit", literature=literature and unit != "bit")
    with open_output(to.output, to.force) as write, plotter(to, write) as draw:
        groups = redundancy.word_rows(codes.n or _USUAL_LENGTHS, codes.k or [_USUAL_K], codes.scheme, unit, warn_of)
        groups = list(map(redundancy.with_literature, groups)) if literature else groups
        _write_words(groups, to.style, write)
        if not (codes.n or codes.scheme or unit != "bit" or to.style in FOR_PROGRAMS):
            write(remark([_INTRODUCTION], to.style))
        draw(lambda: redundancy_figure([row for group in groups for row in group]))


def _write_words(groups: Sequence[Sequence[Row]], style: str, write: Write) -> None:
    if style not in FOR_PROGRAMS:
        write(comparison(groups, style))
        return
    with row_writer(style, write, ()) as add_row:
        for row in chain(*groups):
            add_row(row)


def _settings_for(codes: CodeLists, shapes: Sequence[Shape]) -> list[AnySettings]:
    attempts = (
        (f"{scheme} at k = {k}" if k else scheme, partial(shape.settings, scheme, k, codes.unit))
        for scheme, k, shape in product(codes.scheme or ["auto"], codes.k or [None], shapes)
    )
    return attempt_each(attempts, warn_of)


def _report_sizes(sizes: Sequence[int], codes: CodeLists, shapes: Sequence[Shape], to: Destination) -> None:
    rows = [redundancy.stream_row(*each, shapes[0].text) for each in product(_settings_for(codes, shapes), sizes)]
    with open_output(to.output, to.force) as write, row_writer(to.style, write, _STREAM_COLUMNS) as add_row:
        for row in rows:
            add_row(row)
    _explain_frames(rows, to.style)


def _explain_frames(rows: Sequence[Row], style: str) -> None:
    """Says how a frame's redundancy relates to the paper's bound, if there is one row to say it of."""
    if len(rows) != 1 or style in FOR_PROGRAMS or not (row := rows[0]).get("bound"):
        return
    own = redundancy.word_row(row["n"], row["k"], row["scheme"], row["unit"])["redundancy"]
    rest = "framing and parity frames" if row["parity"] else "framing"
    say(
        f"a frame of n = {row['n']:,} bits costs {row['redundancy']:,} more, against 8k log2 n = {show(row['bound'])}: "
        f"{own:,} for the code, and {row['redundancy'] - own:,} for {rest} (checksums, guard bits and headers)"
    )


def _report_rates(link: _Link, sizes: Sequence[int], schemes: Sequence[str], to: Destination) -> None:
    from kdel.lab.planning import rate_rows

    options.refuse("takes one value here", size=len(sizes) > 1)
    distinct_outputs(to.output, to.plot)
    with open_output(to.output, to.force) as write, plotter(to, write) as draw:
        rows = list(rate_rows(link.rate, sizes[0], link.risk or 1e-6, schemes))
        with row_writer(to.style, write, _RATE_COLUMNS) as add_row:
            for row in rows:
                add_row(row)
        draw(lambda: rate_figure(rows))


def _report_files(names: Sequence[str], codes: CodeLists, shape: Shape, to: Destination) -> None:
    """With flags for `encode`, each file gets what it would cost. Without any, its content decides."""
    has_flags, chosen, rows = any(codes) or any(shape), _settings_for(codes, [shape]), list[Row]()
    labels = dict[Label, None]()

    def examine(name: str) -> list[Outcome]:
        with open_input(name) as source, watched(source) as chunks:
            is_labelled, chunks = (False, chunks) if has_flags else begins_with_label(chunks)
            if is_labelled:
                labels.update(dict.fromkeys(word.label() or Label() for word in read_words(read_lines(chunks))))
                return []
            stream = None if has_flags else _stream_in(name, chunks)
            if not source.size:
                deque(chunks, 0)  # only reading a pipe to its end tells its size
            size = source.size or source.bytes_read
        if not (stream or has_flags):
            say(f"{source.name or 'stdin'} holds no kdel stream, so its row is what encode would make of it")
        found = [stream] if stream else [redundancy.stream_row(settings, size, shape.text) for settings in chosen]
        rows.extend(found)
        return [Outcome({"file": name, **row, "is_stream": bool(stream)}) for row in found]

    examined = [outcome for name in names for outcome in attempt(name, examine, name, ())]
    if labels and examined:
        raise InputError("labelled words and other files have different columns; report on them in two calls")
    if labels:
        with open_output(to.output, to.force, names) as write:
            return _write_words(redundancy.label_rows(labels), to.style, write)
    try:
        advice.tabulate(examined, names, (column("file", is_text=True), *_STREAM_COLUMNS[1:]), to, shows_failed=False)
    finally:
        _explain_frames(rows, to.style)


def _stream_in(name: str, chunks: Iterator[bytes]) -> Row | None:
    """Returns the row of the stream in a file, or None if neither its content nor its name is that of a stream."""
    try:
        return redundancy.file_row(chunks)
    except DecodeError as error:
        if isinstance(error.fault, NoStream) and not error.fault.disguise and not name.endswith(STREAM_SUFFIX):
            return None
        raise
