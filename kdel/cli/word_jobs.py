"""The work of `encode` and `decode` on single codewords, which are read and written as text, one by one.

A word is a string of bits or DNA bases: a message, a codeword, or a damaged codeword. n is the length of a message in
bits, and k is the number of deletions that its code corrects. A label is a comment or a FASTA title that is written
with a codeword and names its code, so that `decode` needs no flags.

Throughout, `chunks` are the bytes of the input `source`, and `jobs` is the number of cores to use. `style` is the value
of --format. It matters only with --explain, where it sets how the steps of the code are shown.
"""

from collections.abc import Iterator

from kdel.cli.explain import compare_with_bound, explainer
from kdel.cli.messages import DAMAGED, note, report_error, warn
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
    """Encodes each message of the input, passes the codewords to `write`, and returns the exit code 0.

    It raises InputError at a message whose length differs from the first one's, unless labels are written. `decode`
    would take a single -n for all of them, and could give wrong messages. It warns if there are several messages that
    are all one bit long, since the user probably meant them as one message.
    """
    total = first_n = longest = 0
    about = f"{source.name}: " if source.name else ""
    with Workers(jobs) as workers, explainer(style if encoder.traced else None, write) as write_result:
        for result in _results(encoder, chunks, workers):
            total += 1
            longest = max(longest, result.n)
            if total == 1:
                first_n = result.n
                note(_summary(encoder, result))
            elif result.n != first_n and not (encoder.labelled or encoder.fasta):
                raise InputError(
                    f"the lengths differ: word 1 has {count(first_n, 'bit')}, and word {total} has {result.n}; "
                    "decode --bits takes one length for all words, so give --label instead of --bits"
                )
            write_result(result)
    if total > 1 and longest == 1:
        warn(f"{about}each of the {total:,} words is a single bit; if they are one word, write them on one line")
    note(count(total, "word"))
    return 0


def _summary(encoder: WordEncoder, result: Result) -> str:
    """Returns the note that -v prints about the first codeword, which is in `result`.

    The note gives its scheme, its length and its redundancy (the length minus n), with 8k log2 n for comparison. If
    `encoder` writes no labels, it also gives the flags that `decode` will need.
    """
    name = auto_scheme(result.n, encoder.k, encoder.unit) if encoder.scheme == "auto" else encoder.scheme
    summary = f"{name}: {result.length} bits; {compare_with_bound(result.n, encoder.k, result.length - result.n)}"
    if encoder.labelled or encoder.fasta:
        return summary
    flags = "" if encoder.scheme == "auto" else f" --scheme {name}"
    if encoder.unit == "byte":  # the unit base needs no flag, because decode recognises the letters
        flags += " --unit byte"
    return f"{summary}; decode with --bits -k {encoder.k} -n {result.n}{flags}"


def decode_words(
    decoder: WordDecoder, style: str, jobs: int, source: Source, chunks: Iterator[bytes], write: Write
) -> int:
    """Decodes each received word of the input, passes the messages to `write`, and returns the exit code.

    A word that cannot be decoded gets an error on stderr and an empty line in place of its message, and the later words
    are still decoded. The exit code is DAMAGED (1) if any word failed, and otherwise 0.
    """
    total = failed = 0
    with Workers(jobs) as workers, explainer(style if decoder.traced else None, write) as write_result:
        for result in _results(decoder, chunks, workers):
            total += 1
            if result.failure:
                failed += 1
                report_error(result.failure, about=source.name)
            write_result(result)
    note(f"{count(total, 'word')}, {failed} failed")
    return DAMAGED if failed else 0


def _results(coder: WordEncoder | WordDecoder, chunks: Iterator[bytes], workers: Workers) -> Iterator[Result]:
    """Yields the result of `coder` for each word of the input, in order. Raises InputError if there is no word."""
    results = code_words(coder, read_words(read_lines(chunks)), workers)
    first = next(results, None)
    if first is None:
        raise InputError("the input has no words: it is empty, or has only blank lines and comments")
    yield first
    yield from results
