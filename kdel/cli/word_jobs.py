"""The jobs of `encode --bits` and `decode --bits`: they print what the library makes of each word."""

from collections.abc import Iterator

from kdel.analysis.word_codec import Result, WordDecoder, WordEncoder, code_words
from kdel.cli.io.explain import explainer
from kdel.cli.io.inputs import Source
from kdel.cli.io.messages import DAMAGED, complain, count, note
from kdel.cli.io.outputs import Write
from kdel.errors import InputError
from kdel.text import read_lines
from kdel.words import read_words
from kdel.workers import Workers


def encode_words(
    encoder: WordEncoder, style: str, jobs: int, source: Source, chunks: Iterator[bytes], write: Write
) -> int:
    total = 0
    with Workers(jobs) as workers, explainer(style if encoder.traced else None, write) as show:
        for result in _results(encoder, chunks, workers):
            total += 1
            if total == 1 and jobs == 1:
                chosen = encoder.code_for(result.n)
                note(f"{chosen.scheme}: {chosen.length} bits; decode with --bits -k {chosen.k} -n {chosen.n}")
            show(result.trace, result.text)
    note(count(total, "word"))
    return 0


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
            show(result.trace, result.text)
    note(f"{count(total, 'word')}, {failed} failed")
    return DAMAGED if failed else 0


def _results(coder: WordEncoder | WordDecoder, chunks: Iterator[bytes], workers: Workers) -> Iterator[Result]:
    results = code_words(coder, read_words(read_lines(chunks)), workers)
    first = next(results, None)
    if first is None:
        raise InputError("the input has no words: only blank lines and comments, or nothing")
    yield first
    yield from results
