import sys
from collections.abc import Iterator, Sequence
from functools import partial

import click

from kdel.cli import batch, options
from kdel.cli.groups import CodeOptions, Receiver, WordOptions, grouped
from kdel.cli.io.advice import advised
from kdel.cli.io.files import Destination
from kdel.cli.io.messages import complain, note, progress, verbosity, warn
from kdel.cli.numbers import Whole
from kdel.codes import any_code
from kdel.errors import DecodeError, InputError, count
from kdel.stream import STREAM_SUFFIX
from kdel.stream.decoder import Decoder, Output, Remark
from kdel.stream.losses import Loss
from kdel.stream.statistics import Statistics
from kdel.system.inputs import Source, open_captures
from kdel.system.outputs import Write, is_terminal, open_output
from kdel.system.trees import Search

STREAMS = Search(lambda path: path.endswith(STREAM_SUFFIX), needed=f"*{STREAM_SUFFIX} files")


@click.command(short_help="Undo the damage, and give back the data.", epilog=options.BISECT_PROMISE)
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[FILE|BITS]...")
@click.option("--salvage", is_flag=True, help="Go on past lost frames, with zeros in their place. Still exits 1.")
@options.skip_junk
@click.option("--once", is_flag=True, help="End after the first stream, without waiting for the input to close.")
@click.option("--live", is_flag=True, help="Join anywhere, write at once, and name gaps without filling them.")
@options.together(options.combine, options.symbols)
@click.option("--bits", is_flag=True, help="Decode bare words: lines, FASTA or FASTQ.")
@click.option("-k", type=options.STRENGTH, metavar="K", help="With --bits: the k that they were encoded for.")
@click.option("-n", type=Whole(1), metavar="BITS", help="With --bits: the length of each message.")
@click.option("--scheme", type=options.SCHEME, metavar="S", help="With --bits: as given to encode.")
@click.option("--unit", type=options.UNIT, help="With --bits: as given to encode.")
@click.option("--explain", is_flag=True, help="Show each stage of a word's decoding.")
@options.together(options.output, options.output_dir, options.recursive)
@options.together(options.row_format, options.jobs, options.loudness)
@grouped(how=Receiver, choice=CodeOptions, words=WordOptions, to=Destination, which=batch.Selection)
def decode(
    inputs: tuple[str, ...],
    how: Receiver,
    choice: CodeOptions,
    words: WordOptions,
    to: Destination,
    which: batch.Selection,
    jobs: int,
) -> None:
    """Undo the damage, and give back the data.

    What was encoded with -k K survives any K deletions in each frame or word; for bisect, see below. All else that is
    repaired, such as insertions, flips or a noisy link, is measured and not proved. Of a stream, only bytes that
    passed their checksum are written. A word that fails gives an empty line.

    \b
      kdel decode photo.jpg.kdel -o photo.jpg
      kdel decode -r archive/photos --output-dir restored
      kdel decode --once --skip-junk /dev/ttyUSB0 -o received.tar
      kdel decode --live /dev/ttyUSB0
      kdel decode --combine north.cap south.cap -o photo.jpg
      demod | kdel decode --combine --once --symbols f32 -o photo.jpg
      kdel decode --bits -k 4 -n 200 reads.fastq.gz
    """
    if words.bits:
        options.refuse("is for streams; words always go on past a failure", salvage=how.salvage)
        options.refuse("is for streams, and does not go with --bits", **how._asdict())
        task = batch.Task(_word_job(choice, words, to.style, jobs), _original_name, STREAMS, words=True)
    else:
        options.refuse(
            "is for bare words, so it needs --bits", n=choice.n, explain=words.explain, unit=choice.unit == "base"
        )
        if choice.k or choice.scheme or choice.unit:
            warn("a stream names its own k, scheme and unit; those flags are for --bits, and are ignored")
        _decoder(how, jobs)  # refuses a wrong call before any file is opened
        if how.combine:
            if how.live:
                raise InputError("--combine waits for other copies, and --live waits for nothing; give one of them")
            options.refuse(
                "does not go with --combine, which has one output", output_dir=to.output_dir, **which._asdict()
            )
            sys.exit(_combine(inputs or ("-",), how, to, jobs))
        task = stream_task(how, jobs)
    batch.run(task, inputs, to, which)


def stream_task(how: Receiver, jobs: int) -> batch.Task:
    return batch.Task(partial(_decode_stream, how, jobs), _original_name, STREAMS, repairs=True)


def _word_job(choice: CodeOptions, words: WordOptions, style: str, jobs: int) -> batch.Job:
    from kdel.cli.word_jobs import decode_words
    from kdel.codes.word_lists import WordDecoder

    n, k, scheme = choice.n, choice.k, choice.scheme or "auto"
    if k is None or n is None:
        raise InputError("bare words do not describe themselves: give -k, and -n, the bits in each message")
    any_code(n, k, scheme, choice.unit or "bit")  # refuses a size that cannot run, before any input is read
    return partial(decode_words, WordDecoder(n, k, scheme, choice.unit, traced=words.explain), style, jobs)


def _original_name(name: str) -> str:
    stem = name.removesuffix(STREAM_SUFFIX)
    return name + ".out" if stem in (name, "", ".", "..") else stem


def _combine(names: Sequence[str], how: Receiver, to: Destination, jobs: int) -> int:
    with (
        open_captures(names) as sources,
        open_output(to.output, to.force, names, sources[0].metadata) as write,
        progress("combining", not is_terminal(to.output)) as update,
    ):
        decoder = _decoder(how, jobs)
        outputs = decoder.pump_copies([(source.read(update), source.wait) for source in sources])
        try:
            return _show(outputs, how, Source("", []), write, decoder.statistics)
        finally:
            for warning in decoder.statistics.useless_warnings([source.name or "stdin" for source in sources]):
                warn(warning)


def _decoder(how: Receiver, jobs: int) -> Decoder:
    return Decoder(
        salvage=how.salvage,
        live=how.live,
        once=how.once,
        skip_junk=how.skip_junk,
        symbols=how.symbols,
        count_edits=verbosity() > 0,
        jobs=jobs,
    )


def _decode_stream(how: Receiver, jobs: int, source: Source, chunks: Iterator[bytes], write: Write) -> int:
    decoder = _decoder(how, jobs)
    decoder.statistics.unreadable = source.unreadable
    return _show(decoder.pump(chunks, source.wait, counts_fades=True), how, source, write, decoder.statistics)


def _show(outputs: Iterator[Output], how: Receiver, source: Source, write: Write, statistics: Statistics) -> int:
    """Writes the data, prints the rest, and returns the exit code."""
    status = 0
    try:
        for piece in outputs:
            if isinstance(piece, Remark):
                (warn if piece.is_warning else note)(f"{source.name}: {piece.text}" if source.name else piece.text)
            elif isinstance(piece, Loss):
                repeats_advice = how.live or (status and not source.unreadable)
                status = complain(piece.error() if repeats_advice else _explained(piece.error(), source), source.name)
            else:
                write(piece)
    except DecodeError as error:
        if status:  # what was salvaged so far is kept
            return complain(error, source.name)
        can_be_salvaged = bool(statistics.settings) and isinstance(error.fault, Loss)
        raise _explained(error, source, "--salvage keeps what can be read" * can_be_salvaged) from error
    record = "packet" if statistics.channel_units else "frame"
    # A live receiver that joined late has lost frames, and no error.
    has_left_early = how.combine and how.once
    if (statistics.gaps or source.unreadable) and not (status or statistics.lost_frames or has_left_early):
        cause = source.describe_bad_sectors() if source.unreadable else statistics.first_gap
        rebuilt = f"{count(statistics.rebuilt_frames, record)} rebuilt from parity, and " * bool(
            statistics.rebuilt_frames
        )
        warn(f"{cause}; {rebuilt}the data is whole")
    note(
        f"{count(statistics.size, 'byte')} in {count(statistics.frames, record)}; "
        f"repaired {count(statistics.edits, 'edit')}, at most {statistics.worst_frame_edits} in one {record}"
    )
    if statistics.channel_units:
        note(f"the link had {statistics.channel}")
    return status


def _explained(error: DecodeError, source: Source, more: str = "") -> DecodeError:
    """Adds the cause: the bad sectors if there are any, or else a guess from what the damage looks like."""
    if not source.unreadable:
        return advised(error, more)
    return DecodeError("; ".join(filter(None, [str(source.blamed_for(error)), more])), error.fault)
