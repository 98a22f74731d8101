"""Encodes and decodes a list of separate words, as `kdel encode` and `kdel decode` do in their mode for single words.

A *word* is a message, a codeword or a received word, written as text in 0 and 1 or in DNA bases. Each message becomes
one codeword, independently of the others. A code is chosen by four parameters: the *scheme*, which names a family of
codes, the length n of a message in bits, the number k of deletions to correct, and the *unit* that the channel deletes
(a bit, a base or a byte). A scheme of the form FILE.py:CLASS or MODULE:CLASS is a user's *own code*.

A codeword can carry a *label*, which records these parameters in a comment or in a FASTA title. A *trace* is a dict of
the intermediate values of one encoding or decoding.

`WordEncoder` and `WordDecoder` process one word. `code_words` runs either of them over many words, in order, and can
spread the words over several *workers* that run in parallel.
"""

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

_MAX_BATCH_WORDS = 64
"""The largest number of words that a worker gets at once."""
_MAX_BATCH_SYMBOLS = 1 << 18
"""The approximate limit on the total length, in characters, of the words that a worker gets at once."""


class Result(NamedTuple):
    """The outcome of encoding or decoding one word."""

    text: str
    """The text to write for this word, including the final newline. It is an empty line if decoding failed.

    An encoder gives the codeword, with its label if one was requested. A decoder gives the message.
    """
    n: int
    """The length of the message, in bits."""
    trace: Trace
    """The intermediate values of the WordEncoder or WordDecoder, or an empty dict if its field `traced` is false."""
    failure: DecodeError | None = None
    """The reason why the word could not be decoded, or None."""
    length: int = 0
    """The length of a codeword, in bits."""


Coder = Callable[[int, Word], Result]
"""A WordEncoder or a WordDecoder. It is called with a word's number in the list, from 1, and the word."""


@dataclass(frozen=True)
class WordEncoder:
    """A callable that encodes one message, and returns a Result.

    n is taken from the length of each message, so the messages of one list may differ in length.
    """

    k: int
    scheme: str = "auto"
    unit: str = "bit"
    fasta: bool = False
    """Whether to write each codeword as a FASTA record, with its label as the title."""
    traced: bool = False
    """Whether each Result keeps the encoder's intermediate values."""
    labelled: bool = False
    """Whether to write each codeword's label as a comment at the end of its line. It is ignored if `fasta` is set."""

    def code_for(self, n: int) -> Code:
        return any_code(n, self.k, self.scheme, self.unit)

    def __call__(self, number: int, word: Word) -> Result:
        if word.is_bases:
            raise InputError.naming("a message is 0 and 1, not bases; with `unit` base, only the codeword is bases")
        message = word.bits()
        chosen = self.code_for(len(message))
        trace = {**_initial_trace(chosen), "message": message}
        encoded = chosen.encode(message, trace)
        symbols = spell(encoded, chosen.unit)
        trace.update(parts=chosen.parts, codeword=symbols if chosen.unit == "base" else encoded)
        label = Label(_name_in_label(self.scheme, chosen), chosen.n, chosen.k, chosen.unit)
        name = label.title(number) if self.fasta else None
        comment = label.comment() if self.labelled else None
        text = Word(symbols, name=name, comment=comment).text()
        return Result(text, chosen.n, trace if self.traced else {}, length=len(encoded))


@dataclass(frozen=True)
class WordDecoder:
    """A callable that decodes one received word.

    A word that cannot be decoded gives a Result with a `failure` instead of an exception, so that the other words are
    still decoded. Each of the fields `n`, `k`, `scheme` and `unit` that is None is taken from the word's label, and so
    is a `scheme` of "auto". A field that is set must agree with the label, or else InputError is raised.
    """

    n: int | None = None
    k: int | None = None
    scheme: str | None = None
    unit: str | None = None
    traced: bool = False
    """Whether each Result keeps the decoder's intermediate values in its `trace`.

    If the word is decoded, the trace also has the key "undone". Its value describes a shortest list of deletions,
    insertions and flips that turns the codeword into the received word.
    """

    def code_for(self, word: Word) -> Code:
        """Returns the code with which to decode `word`, from this decoder's parameters and the word's label.

        If neither gives the scheme, it is "auto". If neither gives the unit, it is "base" for a word that is written in
        bases, and "bit" otherwise.

        Raises InputError if the parameters contradict the label, or if n or k is given by neither. It is also raised if
        the word is written in bases and the unit is not "base", or the other way round. A user's own code is loaded
        only if `scheme` names it, and never just because a label does.
        """
        label = read_label(word.comment, word.name) or Label()
        for name in ("n", "k", "unit"):
            given, written = getattr(self, name), getattr(label, name)
            if None not in (given, written) and given != written:
                raise InputError.naming(f"`{name}` {given} contradicts the word's label, which has {name}={written}")
        n = self.n or label.n
        k = self.k or label.k
        unit = self.unit or label.unit or ("base" if word.is_bases else "bit")
        if n is None or k is None:
            raise InputError.naming("this word has no label that names its code: give `k`, and `n`, the message's bits")
        if word.is_bases != (unit == "base"):
            raise InputError.naming(f"`unit` {unit} does not fit a word of {'bases' if word.is_bases else '0 and 1'}")
        scheme = self.scheme if self.scheme not in (None, "auto") else None
        if scheme is None and ":" in (label.scheme or ""):
            own = str(label.scheme).removeprefix(OWN)
            raise InputError.naming(
                "the word was encoded with your own code {}, which runs only if `scheme` names it", own
            )
        # A user's own code can be slow to build. So if `scheme` is such a code and the label's scheme is a built-in
        # one, or the other way round, report the contradiction without building any code.
        is_other_kind = scheme and label.scheme and (":" in scheme) != (":" in label.scheme)
        chosen = None if is_other_kind else any_code(n, k, scheme or label.scheme or "auto", unit)
        if chosen is None or (scheme and label.scheme not in (None, _name_in_label(scheme, chosen))):
            raise InputError.naming(
                "`scheme` {} contradicts the word's label, which has {}", str(scheme), str(label.scheme)
            )
        return chosen

    def __call__(self, number: int, word: Word) -> Result:
        chosen, received = self.code_for(word), word.bits()
        trace = {**_initial_trace(chosen), "received": word.symbols if word.is_bases else received}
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
    """Yields the result of `coder` for each word, in the order of the words.

    If `workers` has one job, all work runs in the calling thread. Then each result is yielded before the next word is
    read, so the input can be interactive.

    >>> [sent] = code_words(WordEncoder(k=1), [Word("10110010")], Workers())
    >>> [back] = code_words(WordDecoder(n=8, k=1), [Word(sent.text.strip()[1:])], Workers())
    >>> back.text.strip()
    '10110010'
    """
    largest = 1 if workers.jobs == 1 else _MAX_BATCH_WORDS
    for results in workers.map(partial(_code_batch, coder), _batches(words, largest)):
        yield from results


def _code_batch(coder: Coder, batch: list[tuple[int, Word]]) -> list[Result]:
    """Returns the result of `coder` for each (number, word) in `batch`.

    If `coder` raises an InputError, the word's line number is added to the error's message.
    """
    results = []
    for number, word in batch:
        try:
            results.append(coder(number, word))
        except InputError as error:
            raise error.within(f"line {word.line}") from None
    return results


def _name_in_label(scheme: str, chosen: Code) -> str:
    """Returns the scheme name to write in a label, for the code `chosen` that the user selected with `scheme`.

    For a built-in code this is `chosen.scheme`, so "auto" is never written. For a user's own code it is "own:" followed
    by `chosen.scheme` without whitespace or double quotes. That is normally the class name and any arguments, as in
    "own:Marker(period=4)". The code's file is left out, because kdel never loads a file that a label names.
    """
    return OWN + re.sub(r'[\s"]', "", chosen.scheme) if ":" in scheme else chosen.scheme


def _initial_trace(chosen: Code) -> Trace:
    """Returns the entries with which every trace begins: the code's scheme, n and k."""
    return {"scheme": chosen.scheme, "n": chosen.n, "k": chosen.k}


def _batches(words: Iterable[Word], largest: int) -> Iterator[list[tuple[int, Word]]]:
    """Yields the words in batches of at most `largest`, as (number, word) with the numbers counted from 1.

    A batch that begins with word number i holds at most i // 16 + 1 words. So the first batches are small, and a short
    list of slow words is still spread over the workers. A batch of long words is kept to about `_MAX_BATCH_SYMBOLS`
    characters, judged by the length of its first word.
    """
    numbered = enumerate(words, 1)
    for number, word in numbered:
        size = min(largest, number // 16 + 1, _MAX_BATCH_SYMBOLS // (len(word.symbols) + 1) + 1)
        yield [(number, word), *islice(numbered, size - 1)]
