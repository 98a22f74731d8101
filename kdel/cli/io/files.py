"""A command's inputs and outputs as the user names them, and a progress bar while an input is read."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import NamedTuple

from kdel.cli.io.messages import progress
from kdel.system.inputs import Source

_LABEL = r"( *# kdel .*)?"


def typed_words(names: Sequence[str]) -> Source | None:
    """Returns the arguments as words, if they all are. Only 0 and 1 is a word here even if a file has that name."""

    def is_word(name: str) -> bool:
        looser = re.fullmatch(rf"((0b)?[\[ ]*[01][01 ,_\]]*|[ACGTN]{{8,}}|[acgtn]{{8,}}){_LABEL}", name)
        return bool(re.fullmatch("[01]+", name) or (looser and not os.path.lexists(name)))

    return Source("", ["\n".join(names).encode()]) if names and all(map(is_word, names)) else None


def are_plain_words(names: Sequence[str]) -> bool:
    """Returns whether the arguments are words even without --bits: 0 and 1 or labelled, and no file's name."""
    pattern = rf"[01]+{_LABEL}|[ACGTN]+ *# kdel .*"
    return bool(names) and all(re.fullmatch(pattern, name) and not os.path.lexists(name) for name in names)


def begins_with_label(chunks: Iterator[bytes]) -> tuple[bool, Iterator[bytes]]:
    """Returns whether the input's first word has a label, and all the chunks again, with their pauses."""
    seen: list[bytes] = []

    def ahead() -> Iterator[bytes]:
        for chunk in chunks:
            seen.append(chunk)
            yield chunk

    start, is_labelled = next(filter(None, ahead()), b""), False
    if not start.startswith(b"\xff") or start.startswith(
        b"\xff\xfe"
    ):  # of all text, only UTF-16 begins as a stream does
        from kdel.words import has_label

        is_labelled = has_label(chain([start], ahead()))
    return is_labelled, chain(seen, chunks)


@contextmanager
def watched(source: Source, wanted: bool = True) -> Iterator[Iterator[bytes]]:
    """The source's chunks, behind a progress bar. In a pipeline only the stage that knows the size draws one."""
    with progress(source.name or "stdin", wanted) as update:
        yield source.read(update)


class Destination(NamedTuple):
    """Where a command's results go, and in what form."""

    output: str | None = None
    output_dir: str | None = None
    plot: str | None = None
    force: bool = False
    """Whether files that exist are replaced."""
    style: str = "table"
    """How rows are printed: table, json, csv, markdown or latex."""
