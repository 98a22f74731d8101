"""The jobs of `encode --bits` and `decode --bits`: they print what the library makes of each word."""

from collections.abc import Iterator

from kdel.cli.explain import beside_the_bound, explainer
from kdel.cli.messages import DAMAGED, complain, note, warn
from kdel.codes import auto_scheme
from kdel.codes.word_lists import Result, WordDecoder, WordEncoder, code_words
from kdel.errors import InputError, count
from kdel.io.chunks import read_lines
from kdel.io.inputs import Source
from kdel.io.outputs import Write
from kdel.io.word_files import read_words
from kdel.io.workers import Workers


def encode_words(
    encoder: WordEncoder, style: str, jobs: int, source: Source, chunks: Iterator[bytes], write: Write
) -> int:
    total, first_n, longest, is_mixed = 0, 0, 0, False
    about = f"{source.name}: " if source.name else ""
    with Workers(jobs) as workers, explainer(style if encoder.traced else None, write) as show:
        for result in _results(encoder, chunks, workers):
            total, longest = total + 1, max(longest, result.n)
            if total == 1:
                first_n = result.n
                note(_summary(encoder, result))
            elif result.n != first_n and not (is_mixed or encoder.labelled or encoder.fasta):
                is_mixed = True
                warn(
                    f"{about}the lengths differ: word 1 has {count(first_n, 'bit')}, and word {total} has {result.n}. "
                    "Give --label, or decode each length apart; another -n can give a wrong message"
                )
            show(result)
    if total > 1 and longest == 1:
        warn(f"{about}each of the {total:,} words is a single bit; if they are one word, write them on one line")
    note(count(total, "word"))
    return 0


def _summary(encoder: WordEncoder, result: Result) -> str:
    """Gives a codeword's size, and the flags that decode it if it has no label. Bases show their unit by themselves."""
    name = auto_scheme(result.n, encoder.k, encoder.unit) if encoder.scheme == "auto" else encoder.scheme
    summary = f"{name}: {result.length} bits; {beside_the_bound(result.n, encoder.k, result.length - result.n)}"
    if encoder.labelled or encoder.fasta:
        return summary
    flags = f" --scheme {name}" * (encoder.scheme != "auto") + " --unit byte" * (encoder.unit == "byte")
    return f"{summary}; decode with --bits -k {encoder.k} -n {result.n}{flags}"


def decode_words(
    decoder: WordDecoder, style: str, jobs: int, source: Source, chunks: Iterator[bytes], write: Write
) -> int:
    total = failed = 0
    with Workers(jobs) as workers, explainer(style if decoder.traced else None, write) as show:
        for result in _results(decoder, chunks, workers):
            total += 1
            if result.failure:
                failed += 1
                complain(result.failure, about=source.name)
            show(result)
    note(f"{count(total, 'word')}, {failed} failed")
    return DAMAGED if failed else 0


def _results(coder: WordEncoder | WordDecoder, chunks: Iterator[bytes], workers: Workers) -> Iterator[Result]:
    results = code_words(coder, read_words(read_lines(chunks)), workers)
    first = next(results, None)
    if first is None:
        raise InputError("the input has no words: only blank lines and comments, or nothing")
    yield first
    yield from results
