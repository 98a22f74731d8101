"""Encodes and decodes many bare words, in order, on any number of workers."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

from kdel.codes import any_code
from kdel.codes.base import Code, Trace
from kdel.errors import DecodeError, InputError
from kdel.io.word import OWN, Label, read_label
from kdel.io.word_files import Word, spell
from kdel.io.workers import Workers

_LARGEST_BATCH = 64
_BATCH_SYMBOLS = 1 << 18


class Result(NamedTuple):
    text: str
    """The codeword or the message, with its line ending. A word that failed gives an empty line."""
    n: int
    """The bits in the message."""
    trace: Trace
    """The stages, if they were asked for."""
    failure: DecodeError | None = None
    length: int = 0
    """The bits in the codeword."""


Coder = Callable[[int, Word], Result]
"""Takes a word's number, from 1, and the word."""


@dataclass(frozen=True)
class WordEncoder:
    """Each message gets the code for its own length."""

    k: int
    scheme: str = "auto"
    unit: str = "bit"
    fasta: bool = False
    traced: bool = False
    labelled: bool = False

    def code_for(self, n: int) -> Code:
        return any_code(n, self.k, self.scheme, self.unit)

    def __call__(self, number: int, word: Word) -> Result:
        if word.is_bases:
            raise InputError.naming("a message is 0 and 1; bases are what `unit` base makes of it")
        message = word.bits()
        chosen = self.code_for(len(message))
        trace = {**_heading(chosen), "message": message}
        encoded = chosen.encode(message, trace)
        symbols = spell(encoded, chosen.unit)
        trace.update(parts=chosen.parts, codeword=symbols if chosen.unit == "base" else encoded)
        label = Label(_name_in_label(self.scheme, chosen), chosen.n, chosen.k, chosen.unit)
        name, comment = label.title(number) if self.fasta else None, label.comment() if self.labelled else None
        text = Word(symbols, name=name, comment=comment).text()
        return Result(text, chosen.n, trace if self.traced else {}, length=len(encoded))


@dataclass(frozen=True)
class WordDecoder:
    """A word beyond repair is not raised but returned as a failure, so that the others are still decoded.

    What is None here comes from each word's label. What is given has to agree with the label.
    """

    n: int | None = None
    k: int | None = None
    scheme: str | None = None
    unit: str | None = None
    traced: bool = False

    def code_for(self, word: Word) -> Code:
        label = read_label(word.comment, word.name) or Label()
        for name in ("n", "k", "unit"):
            given, written = getattr(self, name), getattr(label, name)
            if None not in (given, written) and given != written:
                raise InputError.naming(f"`{name}` {given} contradicts the word's label, which has {name}={written}")
        n, k, unit = (
            self.n or label.n,
            self.k or label.k,
            self.unit or label.unit or ("base" if word.is_bases else "bit"),
        )
        if n is None or k is None:
            raise InputError.naming("this word has no label that names its code: give `k`, and `n`, the message's bits")
        if word.is_bases != (unit == "base"):
            raise InputError.naming(f"`unit` {unit} does not fit a word of {'bases' if word.is_bases else '0 and 1'}")
        scheme = self.scheme if self.scheme not in (None, "auto") else None
        if scheme is None and ":" in (label.scheme or ""):
            own = str(label.scheme).removeprefix(OWN)
            raise InputError.naming("the word is of your own code {}, which runs only if `scheme` names it", own)
        # A user's code can be slow to set up, so it is not made for a word that cannot be its own.
        is_other_kind = scheme and label.scheme and (":" in scheme) != (":" in label.scheme)
        chosen = None if is_other_kind else any_code(n, k, scheme or label.scheme or "auto", unit)
        if chosen is None or (scheme and label.scheme not in (None, _name_in_label(scheme, chosen))):
            raise InputError.naming(
                "`scheme` {} contradicts the word's label, which has {}", str(scheme), str(label.scheme)
            )
        return chosen

    def __call__(self, number: int, word: Word) -> Result:
        chosen, received = self.code_for(word), word.bits()
        trace = {**_heading(chosen), "received": word.symbols if word.is_bases else received}
        try:
            message = chosen.decode(received, trace)
            if len(message) != chosen.n:
                raise DecodeError(f"{chosen.scheme} gave {len(message)} bits for a message of {chosen.n}")
            if self.traced:
                trace["undone"] = [str(edit) for edit in chosen.edits(received)]
        except (DecodeError, InputError) as error:
            name = f", {word.name}" if word.name else ""
            failure = DecodeError(f"word {number} (line {word.line}{name}): {error}")
            return Result("\n", chosen.n, {**trace, "message": None} if self.traced else {}, failure, chosen.length)
        return Result(
            message.to01() + "\n", chosen.n, {**trace, "message": message} if self.traced else {}, None, chosen.length
        )


def code_words(coder: Coder, words: Iterable[Word], workers: Workers) -> Iterator[Result]:
    """A result for each word. With one job, each comes before the next word is read.

    >>> [sent] = code_words(WordEncoder(k=1), [Word("10110010")], Workers())
    >>> [back] = code_words(WordDecoder(n=8, k=1), [Word(sent.text.strip()[1:])], Workers())
    >>> back.text.strip()
    '10110010'
    """
    largest = 1 if workers.jobs == 1 else _LARGEST_BATCH
    for results in workers.map(partial(_code_batch, coder), _batches(words, largest)):
        yield from results


def _code_batch(coder: Coder, batch: list[tuple[int, Word]]) -> list[Result]:
    results = []
    for number, word in batch:
        try:
            results.append(coder(number, word))
        except InputError as error:
            raise error.within(f"line {word.line}") from None
    return results


def _name_in_label(scheme: str, chosen: Code) -> str:
    """A user's code goes by its class and arguments. Its file stays out, as a label never makes kdel load one."""
    return OWN + re.sub(r'[\s"]', "", chosen.scheme) if ":" in scheme else chosen.scheme


def _heading(chosen: Code) -> Trace:
    return {"scheme": chosen.scheme, "n": chosen.n, "k": chosen.k}


def _batches(words: Iterable[Word], largest: int) -> Iterator[list[tuple[int, Word]]]:
    """Numbered words. Batches grow slowly, so that a few slow words are still shared among the workers."""
    numbered = enumerate(words, 1)
    for number, word in numbered:
        size = min(largest, number // 16 + 1, _BATCH_SYMBOLS // (len(word.symbols) + 1) + 1)
        yield [(number, word), *islice(numbered, size - 1)]
