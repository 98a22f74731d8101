"""The command `kdel report`, which computes what the codes cost without encoding anything.

It reports on one of four subjects: single codewords (-n), the stream for a file size (--size), the code rates on a link
(--rate), or existing files. `report` chooses the subject, and a `_report_` function handles each. The functions at the
end build the tables that compare codewords with 8k log2 n, the leading term of the redundancy in Sima and Bruck's
paper.

- A scheme is a family of codes, such as "ladder". n is the length of a message in bits, k is the number of deletions
  that a code corrects, and the redundancy is the length of a codeword minus n.
- A unit is what one deletion removes: a bit, a DNA base or a byte.
- A stream is an encoded file: a series of codewords, called frames, with headers between them.
- A label is a comment after a single codeword that names its code.
- A row is a dict that holds one result, and `style` is the value of --format.
- A published term is the leading term of the redundancy of a code from the literature, which kdel cannot run. Its row
  has the formula under "scheme", and the citation under "source".
"""

import os
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, groupby, product
from operator import methodcaller
from typing import NamedTuple

import click

from kdel.bits import UNIT_BITS
from kdel.cli import advice, options
from kdel.cli.batch import Destination, begins_with_label, read_with_progress
from kdel.cli.drawing import plotter
from kdel.cli.messages import say, warn_of
from kdel.cli.options import CodeLists, CommaList, Integer, Real, StreamOptions, grouped
from kdel.cli.plots import rate_figure, redundancy_figure
from kdel.cli.rows import MACHINE_READABLE, Column, column, format_notes, format_value, percent, row_writer, table
from kdel.codes import CLASSICS, SCHEMES, auto_scheme, find_scheme
from kdel.codes.base import MAX_BITS
from kdel.errors import DecodeError, InputError, Outcome, Row, attempt, count
from kdel.io.chunks import read_lines
from kdel.io.inputs import open_input
from kdel.io.outputs import Write, distinct_outputs, open_output
from kdel.io.word import Label
from kdel.io.word_files import read_words
from kdel.lab import attempt_each, redundancy
from kdel.lab.redundancy import TERMS, word_row
from kdel.stream import STREAM_SUFFIX
from kdel.stream.encoder import AnySettings
from kdel.stream.losses import Disguise, NoStream

_WORD_COLUMNS = (
    Column("scheme", lambda row: row["scheme"] + ("" if row["runnable"] else " *"), is_text=True),
    column("length"),
    column("redundancy"),
    Column("ratio", lambda row: row["ratio"] if (row["ratio"] or 100) >= 100 else f"{row['ratio']:.2f}"),
    Column("corrects any", lambda row: _guarantee(row), is_text=True),
    Column(
        "where the bits go", lambda row: ", ".join(f"{p} {format_value(b)}" for p, b in row["parts"].items() if b), True
    ),
)
_PUBLISHED_NOTE = (
    "The published terms are formulas from the literature, not codes that kdel can run. Only the leading "
    "term of each is counted, and O(x) is evaluated as x."
)
_PUBLISHED_COLUMNS = (
    column("scheme", "term", is_text=True),
    column("redundancy", "bits"),
    column("source", is_text=True),
)
_TOO_LARGE = "* kdel cannot run this code at this size; the redundancy is computed from its formula."
_STREAM_COLUMNS = (
    column("scheme", is_text=True),
    column("k"),
    column("frame"),
    column("parity"),
    column("input_bytes"),
    column("encoded_bytes"),
    column("frames"),
    percent("overhead"),
    Column("bits a frame", lambda row: row["redundancy"], is_optional=True, drop_priority=1),
    Column("8k log2 n", lambda row: row["bound"], is_optional=True, drop_priority=1),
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
_USUAL_LENGTHS = (1 << 8, 1 << 10, 1 << 16, 1 << 20)
"""The default of -n: the message lengths in bits that the README compares."""
_USUAL_K = 2
_INTRODUCTION = (
    "sima-bruck is the code of the paper; its redundancy approaches 8k log2 n only for far larger n. The others are "
    "kdel's practical codes. Of these, bisect has a weaker guarantee: decoding fails with probability at most 2^-32. "
    "For the details of one size, run kdel report -n BITS -k K."
)
"""The note under the tables of codewords. It is printed for the unit "bit" if neither -n nor --scheme is given.

JSON and CSV have no notes.
"""


class _Link(NamedTuple):
    """The options --rate and --risk, which describe a link that deletes bits at random.

    `rate` holds the deletion probabilities to report on. `risk` is the highest acceptable probability of losing the
    file, or None if --risk was not given.
    """

    rate: tuple[float, ...] = ()
    risk: float | None = None


@click.command(short_help="Compare the redundancy of the codes with 8k log2 n.")
@click.argument("files", nargs=-1, type=options.PATH, metavar="[FILE]...")
@click.option(
    "-n",
    type=CommaList(Integer(1, None)),
    metavar="BITS,...",
    help="The message lengths to compare the codes at, in bits.  [default: 256,1024,65536,2^20]",
)
@click.option(
    "--size",
    type=CommaList(Integer(0)),
    metavar="BYTES,...",
    help="Report the size of the stream that encode would write for files of these sizes, in bytes.",
)
@click.option(
    "-k",
    type=CommaList(options.DELETION_COUNT),
    metavar="K,...",
    help="The numbers of deletions to correct.  [default: 2 for codewords; as for encode for streams]",
)
@click.option(
    "--scheme",
    type=CommaList(options.SCHEME_OR_ALL),
    metavar="S,...",
    help=f"The codes to report on: all, or any of {options.SCHEME_NAMES}.  [default: ladder, compact, vt, "
    "sima-bruck and bisect for codewords of bits; ladder, soft and repetition with --rate alone; "
    "otherwise ladder]",
)
@click.option(
    "--literature",
    is_flag=True,
    help="With -n: also list the leading term of the redundancy of codes from the literature. These are formulas only.",
)
@click.option(
    "--unit", type=options.UNIT, help="What one deletion removes: a bit, a DNA base or a byte.  [default: bit]"
)
@click.option(
    "--rate",
    type=CommaList(Real(1)),
    metavar="P,...",
    help="The probabilities that the link deletes a bit, such as 1%. Alone, or with --risk or --plot: compare "
    "the code rates of the schemes. With only --size: report the stream that encode --rate would write.",
)
@click.option(
    "--insert-rate",
    type=Real(1),
    metavar="P",
    help="With --size or FILE: the probability of an insertion per unit, as for encode.  [default: 0]",
)
@click.option(
    "--flip-rate",
    type=Real(1),
    metavar="P",
    help="With --size or FILE: the probability that a unit is changed, as for encode.  [default: 0.01% if "
    "another rate is given]",
)
@click.option(
    "--risk",
    type=Real(1, positive=True),
    metavar="R",
    help="With --rate: the highest probability of losing the file that you accept.  [default: 1e-6]",
)
@options.stream_shape
@click.option(
    "--text", is_flag=True, help="With --size or FILE: report the size of the stream as encode --text writes it."
)
@options.together(options.plot, options.rows_output, options.verbosity_flags)
@grouped(link=_Link, codes=CodeLists, shape=StreamOptions, to=Destination)
def report(
    files: tuple[str, ...],
    size: tuple[int, ...] | None,
    literature: bool,
    link: _Link,
    codes: CodeLists,
    shape: StreamOptions,
    to: Destination,
) -> None:
    """Show how much redundancy each code adds. The sizes are computed exactly, without encoding anything.

    With -n, or with no arguments, compare the schemes on single codewords, for messages of n bits and k deletions. The
    column "ratio" is the redundancy divided by 8k log2 n, the leading term in Sima and Bruck's paper. If flags have
    lists of values, every combination is reported.

    With --size, show the size of the stream that encode would write for a file of that size.

    With --rate alone, show the code rate (data bits per bit sent) that each scheme reaches for a 1 MB file on a link
    with that deletion probability, beside the bounds on the link's capacity.

    With FILE, the report depends on what the file holds. For a stream, it shows the overhead. For codewords with
    labels, it shows the redundancy of their codes. For any other file, or if flags for encoding are given, it shows
    what encoding the file would cost.

    \b
      kdel report -n 256,2^16 -k 2,4
      kdel report -n 2^6..2^12 -k 2 --format latex
      kdel report -k 2 notes.txt
      kdel report -n 2^6..2^20 -k 2 --scheme all --literature --plot -
      kdel report --size 1GB -k 16 --parity 5
      kdel report --rate 0.1%,1%,10% --plot rates.png
    """
    options.refuse(
        "compares single codewords, so it does not go with a file, --size or --rate",
        literature=literature and (files or size or link.rate),
    )
    if link.rate and not (files or codes.n) and (not size or link.risk or to.plot):
        options.refuse(
            "does not go with comparing the schemes' code rates; for the size of "
            "one stream, give --size without --risk or --plot",
            k=codes.k,
            unit=codes.unit,
            **shape._asdict(),
        )
        return _report_rates(link, size or (10**6,), codes.scheme, to)
    options.refuse("needs --rate", risk=link.risk)
    options.refuse("can be given alone or with --size, but not with -n or a FILE", rate=link.rate and not size)
    subjects = [subject for subject in (files, codes.n, size) if subject]
    if len(subjects) > 1:
        raise InputError(
            "report on one thing: codewords (-n BITS -k K), a size (--size BYTES), a link (--rate P) or a FILE"
        )
    if not (files or size):
        options.refuse("is for streams, so it needs --size or a file", **shape._asdict())
        return _report_words(codes, literature, to)
    options.refuse("does not go with a FILE, or with --size unless --rate is given too", plot=to.plot)
    if size:
        return _report_sizes(size, codes, [shape._replace(rate=rate) for rate in link.rate] or [shape], to)
    if any(name.endswith(STREAM_SUFFIX) for name in files):
        options.refuse(
            "does not go with a *.kdel file, which records its own settings", **codes._asdict(), **shape._asdict()
        )
    return _report_files(files, codes, shape, to)


def _report_words(codes: CodeLists, literature: bool, to: Destination) -> None:
    """Writes the redundancy of single codewords for each n, k and scheme in `codes`, and draws it if --plot was given.

    An empty list in `codes` stands for the default of its option. With `literature`, the published terms are listed
    too.
    """
    distinct_outputs(to.output, to.plot)
    unit = codes.unit or "bit"
    options.refuse("lists binary codes only, so it needs --unit bit", literature=literature and unit != "bit")
    with open_output(to.output, to.force) as write, plotter(to, write) as draw:
        groups = redundancy.word_rows(codes.n or _USUAL_LENGTHS, codes.k or [_USUAL_K], codes.scheme, unit, warn_of)
        groups = list(map(redundancy.with_literature, groups)) if literature else groups
        _write_words(groups, to.style, write)
        if not (codes.n or codes.scheme or unit != "bit" or to.style in MACHINE_READABLE):
            write(format_notes([_INTRODUCTION], to.style))
        draw(lambda: redundancy_figure([row for group in groups for row in group]))


def _write_words(groups: Sequence[Sequence[Row]], style: str, write: Write) -> None:
    """Writes the rows of codewords as JSON or CSV, or as tables. Each of the `groups` holds the rows of one n and k."""
    if style not in MACHINE_READABLE:
        write(_comparison(groups, style))
        return
    with row_writer(style, write, ()) as add_row:
        for row in chain(*groups):
            add_row(row)


def _settings_for(codes: CodeLists, shapes: Sequence[StreamOptions]) -> list[AnySettings]:
    """Returns the stream encoder's settings for every combination of a scheme and a k in `codes` with one of `shapes`.

    Each of the `shapes` is one set of the other options for a stream, such as --frame and --rate. Invalid combinations
    are skipped with a warning. If all are invalid, InputError is raised.
    """
    attempts = (
        (f"{scheme} at k = {k}" if k else scheme, partial(shape.settings, scheme, k, codes.unit))
        for scheme, k, shape in product(codes.scheme or ["auto"], codes.k or [None], shapes)
    )
    return attempt_each(attempts, warn_of)


def _report_sizes(sizes: Sequence[int], codes: CodeLists, shapes: Sequence[StreamOptions], to: Destination) -> None:
    """Writes a row with the size and overhead of the stream that `encode` would make of a file of each size, in bytes.

    Each of the `sizes` gets one row for each of the settings that `_settings_for(codes, shapes)` returns.
    """
    rows = [redundancy.stream_row(*each, shapes[0].text) for each in product(_settings_for(codes, shapes), sizes)]
    with open_output(to.output, to.force) as write, row_writer(to.style, write, _STREAM_COLUMNS) as add_row:
        for row in rows:
            add_row(row)
    _explain_frames(rows, to.style)


def _explain_frames(rows: Sequence[Row], style: str) -> None:
    """Prints on stderr how a stream's redundancy per frame divides between the deletion code and everything else.

    The redundancy per frame is all the bits that the stream adds, divided by its number of frames. Apart from the code,
    it pays for checksums, separators, headers and any parity frames. The message also gives 8k log2 n, where n is the
    number of data bits in one frame.

    It is printed only if `rows` holds exactly one row, that row has a non-zero value for 8k log2 n (under the key
    "bound"), and `style` is neither JSON nor CSV.
    """
    if len(rows) != 1 or style in MACHINE_READABLE or not (row := rows[0]).get("bound"):
        return
    own = redundancy.word_row(row["n"], row["k"], row["scheme"], row["unit"])["redundancy"]
    rest = "framing (checksums, guard bits and headers)" + (" and parity frames" if row["parity"] else "")
    say(
        f"each frame of n = {row['n']:,} data bits has {row['redundancy']:,} bits of redundancy, compared with "
        f"8k log2 n = {format_value(row['bound'])}: {own:,} for the code, and {row['redundancy'] - own:,} for {rest}"
    )


def _report_rates(link: _Link, sizes: Sequence[int], schemes: Sequence[str], to: Destination) -> None:
    """Writes the code rate (data bits per bit sent) of each scheme at each deletion probability in `link.rate`.

    The code rate is that of a stream that loses the file with a probability of at most `link.risk`, by default 1e-6.
    `sizes` must hold exactly one value, the file's size in bytes. Empty `schemes` stands for ladder, soft and
    repetition. With --plot, the code rates are also drawn.
    """
    from kdel.lab.planning import rate_rows

    options.refuse("takes only one value when the schemes' code rates are compared", size=len(sizes) > 1)
    distinct_outputs(to.output, to.plot)
    with open_output(to.output, to.force) as write, plotter(to, write) as draw:
        rows = list(rate_rows(link.rate, sizes[0], link.risk or 1e-6, schemes))
        with row_writer(to.style, write, _RATE_COLUMNS) as add_row:
            for row in rows:
                add_row(row)
        draw(lambda: rate_figure(rows))


def _report_files(names: Sequence[str], codes: CodeLists, shape: StreamOptions, to: Destination) -> None:
    """Writes the report on the files in `names`.

    If `codes` or `shape` holds any flag, each file gets rows with the cost of encoding it with those flags. Otherwise
    the content decides. A stream gets a row with its actual overhead. Labelled codewords get the tables of `report -n`
    for the codes that their labels name. Any other file gets a row with the cost of encoding it with the defaults.
    Files of labelled codewords cannot be mixed with other files in one call.
    """
    has_flags = any(codes) or any(shape)
    chosen = _settings_for(codes, [shape])
    rows: list[Row] = []
    labels: dict[Label, None] = {}  # an ordered set

    def examine(name: str) -> list[Outcome]:
        with open_input(name) as source, read_with_progress(source) as chunks:
            is_labelled, chunks = (False, chunks) if has_flags else begins_with_label(chunks)
            if is_labelled:
                labels.update(dict.fromkeys(word.label() or Label() for word in read_words(read_lines(chunks))))
                return []
            stream = None if has_flags else _stream_in(name, chunks)
            if not source.size:
                deque(chunks, 0)  # only reading a pipe to its end tells its size
            size = source.size or source.bytes_read
        if not (stream or has_flags):
            say(f"{source.name or 'stdin'} holds no kdel stream, so its row shows what encoding it would cost")
        found = [stream] if stream else [redundancy.stream_row(settings, size, shape.text) for settings in chosen]
        rows.extend(found)
        return [Outcome({"file": name, **row, "is_stream": bool(stream)}) for row in found]

    examined = [outcome for name in names for outcome in attempt(name, examine, name, ())]
    if labels and examined:
        raise InputError("labelled codewords and other files have different columns; report on them in two calls")
    if labels:
        with open_output(to.output, to.force, names) as write:
            return _write_words(redundancy.label_rows(labels), to.style, write)
    try:
        advice.tabulate(examined, names, (column("file", is_text=True), *_STREAM_COLUMNS[1:]), to, shows_failed=False)
    finally:
        _explain_frames(rows, to.style)


def _stream_in(name: str, chunks: Iterator[bytes]) -> Row | None:
    """Decodes `chunks`, the content of the file `name`, as a stream, and returns the row with its size and overhead.

    Returns None for an ordinary file, compressed or not, in which the decoder finds no stream. DecodeError is raised
    instead if the file's name has the suffix .kdel, as a.kdel and a.kdel.gz have, or if the decoder recognises a stream
    in another form, such as with inverted bits. It is also raised for a stream that is damaged beyond repair.
    """
    try:
        return redundancy.file_row(chunks)
    except DecodeError as error:
        is_ordinary = isinstance(error.fault, NoStream) and error.fault.disguise in (None, Disguise.COMPRESSED)
        if is_ordinary and not (name.endswith(STREAM_SUFFIX) or os.path.splitext(name)[0].endswith(STREAM_SUFFIX)):
            return None
        raise


def _comparison(groups: Sequence[Sequence[Row]], style: str) -> bytes:
    """Returns the tables and notes that compare the schemes. Each of the `groups` holds the rows of one n and k.

    If all rows share one n, k and unit, the result is one detailed table with a line for each scheme. Otherwise there
    is a table for each k and unit, with a line for each n and a column for each scheme.
    """
    by_unit = [own for unit in UNIT_BITS for rows in groups if (own := [row for row in rows if row["unit"] == unit])]
    if len(by_unit) == 1:
        return _detailed_table(by_unit[0], style)
    tables = [
        _table_for_k(list(alike), style) for _, alike in groupby(by_unit, lambda rows: (rows[0]["k"], rows[0]["unit"]))
    ]
    rows = list(chain(*groups))
    notes = []
    if any(not row["runnable"] and not row.get("source") for row in rows):
        notes.append(_TOO_LARGE)
    if terms := _terms(rows):
        notes += [f"({number}) {formula}: {source}" for (formula, source), number in terms.items()]
        notes.append(_PUBLISHED_NOTE)
    return b"\n".join(tables) + format_notes(notes, style)


def _terms(rows: Sequence[Row]) -> dict[tuple[str, str], int]:
    """Maps the (formula, source) of each published term in `rows` to its footnote number: its place in `TERMS`, from 1.

    A formula is too long for the title of a column, so the title is this number, such as "(3)".
    """
    present = {row.get("source") for row in rows}
    return {(term.formula, term.source): number for number, term in enumerate(TERMS, 1) if term.source in present}


def _table_for_k(groups: Sequence[Sequence[Row]], style: str) -> bytes:
    """Returns the titled table of redundancies for one k, with a line for each n and a column for each scheme.

    Each of the `groups` holds the rows of one n, and becomes one line. 8k log2 n and any published terms get columns
    too. An asterisk marks a code that is too large for kdel to run.
    """
    first, terms = groups[0][0], _terms(list(chain(*groups)))
    lines: list[Row] = []
    for rows in groups:
        lines.append({"n": rows[0]["n"], "8k log2 n": round(rows[0]["bound"])})
        for row in rows:
            if row.get("source"):
                lines[-1][f"({terms[row['scheme'], row['source']]})"] = round(row["redundancy"])
            else:
                lines[-1][row["scheme"]] = (
                    row["redundancy"] if row["runnable"] else f"{format_value(row['redundancy'])}*"
                )
    columns = [Column(key, methodcaller("get", key)) for key in dict.fromkeys(chain(*lines))]
    title = f"Redundancy in bits of a message of n bits, for k = {count(first['k'], 'lost ' + first['unit'])}"
    return format_notes([title], style) + table(lines, columns, style)


def _detailed_table(all_rows: Sequence[Row], style: str) -> bytes:
    """Returns a table with a line for each scheme in `all_rows`, which share one n and k.

    The lines are sorted by the length of the codewords. The table has a title, and is followed by notes. Any published
    terms among the rows come last, in a table of their own.
    """
    published = [row for row in all_rows if row.get("source")]
    rows = [row for row in all_rows if not row.get("source")]
    first = rows[0]
    n, k, unit = first["n"], first["k"], first["unit"]
    lengths = {row["scheme"]: row["length"] for row in rows}
    bound, low, high, repetition = (
        format_value(first[key]) for key in ("bound", "levenshtein_low", "levenshtein_high", "repetition")
    )
    notes = [
        f"The ratio is the redundancy divided by 8k log2 n = {bound}. By Levenshtein's bounds, the best possible code "
        f"adds roughly between k log2 n = {low} and 2k log2 n = {high} bits. Plain repetition adds {repetition} bits."
    ]
    if lengths.keys() & {"ladder", "compact", "vt"}:
        notes.append("An edit is an insertion or a deletion; a flip (substitution) counts as two edits.")
    if "bisect" in lengths:
        notes.append("bisect has a weaker guarantee: decoding fails with probability at most 2^-32.")
    if not all(row["runnable"] for row in rows):
        notes.append(_TOO_LARGE)
    notes.append(_scheme_advice(n, k, unit, lengths))
    if published:
        notes.append(_PUBLISHED_NOTE)
    title = f"n = {format_value(n)} bits, k = {count(k, f'lost {unit}')}; lengths in bits"
    text = format_notes([title], style) + table(sorted(rows, key=lambda row: row["length"]), _WORD_COLUMNS, style)
    return text + format_notes(notes, style) + table(published, _PUBLISHED_COLUMNS, style)


def _guarantee(row: Row) -> str | None:
    """Returns the text of the column "corrects any": what the row's scheme guarantees, such as "2 deletions".

    For bisect the text adds the probability of failure, and for guess-check it is "no guarantee". Returns None for a
    user's own code and for the uncoded scheme "none".
    """
    if row["scheme"] in SCHEMES | CLASSICS:
        return find_scheme(row["scheme"], row["unit"]).guarantee(row["k"])
    return count(row["k"], "deletion") if row["scheme"] == "repetition" else None


def _scheme_advice(n: int, k: int, unit: str, shown: dict[str, int]) -> str:
    """Returns a note that says which scheme `--scheme auto` chooses for this n, k and unit.

    `shown` maps each scheme in the table to the length of its codewords in bits. From it, the note may point out that
    vt or bisect is shorter than the chosen scheme. If n is above `MAX_BITS`, the limit for one codeword, the note says
    instead to use a stream, or for DNA to split the message.
    """
    too_long = "This message is too long for one codeword"
    if n > MAX_BITS and unit == "base":
        return f"{too_long}: cut it into messages of at most {format_value(MAX_BITS)} bits."
    if n > MAX_BITS:
        return f"{too_long}: encode it as a stream. report --size gives the size of a stream."
    best = auto_scheme(n, k, unit)
    length = shown.get(best) or word_row(n, k, best, unit)["length"]
    note = f"At this size, the default --scheme auto chooses {best}"
    if unit != "bit" and shown.get("vt", length) < length:
        return f"{note}, with a length of {format_value(length)} bits, but vt is the shortest proved code."
    if best not in shown:
        return f"{note}, with a length of {format_value(length)} bits; add it to --scheme to compare."
    note += "."
    if best == "compact":
        note += " It takes up to a second to encode a message, whereas ladder takes well under a millisecond."
    if (saved := length - shown.get("bisect", length)) > 0:
        note += f" bisect is {count(saved, 'bit')} shorter, but has the weaker guarantee."
    return note
