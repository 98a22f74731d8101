from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, product
from typing import NamedTuple

import click

from kdel.analysis import Row, redundancy
from kdel.analysis.skipping import attempt_each
from kdel.cli import options, outcomes
from kdel.cli.groups import CodeLists, Shape, grouped
from kdel.cli.io.comparison import comparison
from kdel.cli.io.files import Destination, begins_with_label, watched
from kdel.cli.io.messages import say, warn_of
from kdel.cli.io.plots import plotter
from kdel.cli.io.plots.subjects import rate_figure, redundancy_figure
from kdel.cli.io.rows import FOR_PROGRAMS, Column, column, percent, remark, row_writer, show
from kdel.cli.numbers import Real, Several, Whole
from kdel.errors import DecodeError, InputError
from kdel.stream import STREAM_SUFFIX
from kdel.stream.formats import AnySettings
from kdel.stream.losses import NoStream
from kdel.system.inputs import open_input
from kdel.system.outcomes import Outcome, attempt
from kdel.system.outputs import Write, distinct_outputs, open_output
from kdel.words import read_words
from kdel.words.labels import Label
from kdel.words.text import read_lines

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
    from kdel.analysis.capacity import rate_rows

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
        outcomes.tabulate(examined, names, (column("file", is_text=True), *_STREAM_COLUMNS[1:]), to, shows_failed=False)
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
