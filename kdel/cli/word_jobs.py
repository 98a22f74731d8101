"""Encoding and decoding of bare words, one a line."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from kdel.cli.explain import explainer
from kdel.cli.files import Source, Write
from kdel.cli.messages import DAMAGED, complain, count, note
from kdel.codes import code
from kdel.codes.base import Code, Trace
from kdel.errors import DecodeError, InputError
from kdel.text import read_lines
from kdel.words import Word, read_words, spell
from kdel.workers import Workers

_LARGEST_BATCH = 64
_BATCH_SYMBOLS = 1 << 18


class Done(NamedTuple):
    output: str
    trace: Trace
    failure: DecodeError | None = None


@dataclass(frozen=True)
class WordJob:
    k: int
    scheme: str
    unit: str | None
    """In decoding, None takes it from the letters."""
    n: int | None = None
    """Given to decode, and None to encode."""
    fasta: bool = False
    explain: str | None = None
    """The style in which to show the stages."""
    jobs: int = 1

    def __call__(self, source: Source, chunks: Iterator[bytes], write: Write) -> int:
        words, total, failed = enumerate(read_words(read_lines(chunks)), 1), 0, 0
        with Workers(self.jobs) as workers, explainer(self.explain or "table", write) as explain:
            for batch in workers.map(self.work, _batches(words, 1 if self.jobs == 1 else _LARGEST_BATCH)):
                for output, trace, failure in batch:
                    total += 1
                    if failure:
                        failed += 1
                        complain(failure, about=source.name)
                    if self.explain:
                        explain(trace, output)
                    else:
                        write(output.encode())
        if not total:
            raise InputError("the input has no words: only blank lines and comments, or nothing")
        note(f"{count(total, 'word')}, {failed} failed" if self.n else count(total, "word"))
        return DAMAGED if failed else 0

    def work(self, batch: list[tuple[int, Word]]) -> list[Done]:
        results = []
        for number, word in batch:
            try:
                results.append(self._encode(number, word) if self.n is None else self._decode(number, word, self.n))
            except InputError as error:
                raise InputError(f"line {word.line}: {error}") from None
        return results

    def _encode(self, number: int, word: Word) -> Done:
        if word.is_bases:
            raise InputError("a message is 0 and 1; bases are what --unit base makes of it")
        message = word.bits()
        chosen = code(len(message), self.k, self.scheme, self.unit or "bit")
        trace = {**_heading(chosen), "message": message}
        encoded = chosen.encode(message, trace)
        symbols = spell(encoded, chosen.unit)
        trace.update(parts=chosen.parts, codeword=symbols if chosen.unit == "base" else encoded)
        if number == 1 and self.jobs == 1:
            note(f"{chosen.scheme}: {chosen.length} bits; decode with --bits -k {self.k} -n {chosen.n}")
        name = f"word{number} n={chosen.n} k={chosen.k}" if self.fasta else None
        return Done(Word(symbols, name=name).text(), trace if self.explain else {})

    def _decode(self, number: int, word: Word, n: int) -> Done:
        unit = self.unit or ("base" if word.is_bases else "bit")
        if word.is_bases != (unit == "base"):
            raise InputError(f"--unit {unit} does not fit a word of {'bases' if word.is_bases else '0 and 1'}")
        chosen, received = code(n, self.k, self.scheme, unit), word.bits()
        trace = {**_heading(chosen), "received": word.symbols if word.is_bases else received}
        try:
            message = chosen.decode(received, trace)
        except (DecodeError, InputError) as error:
            name = f", {word.name}" if word.name else ""
            failure = DecodeError(f"word {number} (line {word.line}{name}): {error}")
            return Done("\n", {**trace, "message": None} if self.explain else {}, failure)
        return Done(message.to01() + "\n", {**trace, "message": message} if self.explain else {})


def _heading(chosen: Code) -> Trace:
    return {"scheme": chosen.scheme, "n": chosen.n, "k": chosen.k}


def _batches(words: Iterator[tuple[int, Word]], largest: int) -> Iterable[list[tuple[int, Word]]]:
    """Batches grow slowly, so that a few slow words are still shared among the workers."""
    for first in words:
        size = min(largest, first[0] // 16 + 1, _BATCH_SYMBOLS // (len(first[1].symbols) + 1) + 1)
        yield [first, *islice(words, size - 1)]
