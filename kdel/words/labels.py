"""Labels, which name the code of a word: a comment after it on its line, or the title of its FASTA record."""

import re
from typing import NamedTuple

from kdel.bits import UNIT_BITS
from kdel.errors import InputError

OWN = "own:"
"""Begins the name of a user's code in a label, so that the name cannot be taken for one of kdel's."""

COMMENT = re.compile(r"""#\s*kdel\s+(?P<fields>\w+=.*?)["\s,;]*$""")
"""A spreadsheet may have put quotes around the line, and empty cells after it."""
_TITLE = re.compile(r"word\d+\s+(?P<fields>n=\d+\s+k=\d+(\s+scheme=\S+)?)(\s|$)")
_MENTION, _LOOK = re.compile(rb"\A(.*\n){0,2}(.*[01ACGT][ \t,;]*#[ ,]kdel\b|>.* word\d+ n=\d+ k=\d)"), 4096
_FIELD = re.compile(rf"scheme=\S+|[nk]=[0-9]{{1,9}}|unit=({'|'.join(UNIT_BITS)})")


class Label(NamedTuple):
    """What a label leaves out is None."""

    scheme: str | None = None
    n: int | None = None
    k: int | None = None
    unit: str | None = None

    def comment(self) -> str:
        return "# kdel " + " ".join(f"{key}={value}" for key, value in self._asdict().items())

    def title(self, number: int) -> str:
        return f"word{number} n={self.n} k={self.k} scheme={self.scheme}"


def read_label(comment: str | None, title: str | None) -> Label | None:
    """Returns the label in a word's comment or in its record's title, or None if it has neither.

    >>> read_label("# kdel scheme=vt n=8", None), read_label(None, "word1 n=8 k=2"), read_label(None, "read 7")
    (Label(scheme='vt', n=8, k=None, unit=None), Label(scheme=None, n=8, k=2, unit='base'), None)
    """
    if (found := COMMENT.search(comment or "") or _TITLE.match(title or "")) is None:
        return None
    fields = {} if comment else {"unit": "base"}
    for field in found["fields"].split():
        key, _, value = field.partition("=")
        if not _FIELD.fullmatch(field) or key in fields:
            raise InputError(f"a label has scheme, n, k and unit, each at most once, and this one has {field[:40]!r}")
        fields[key] = value
    n, k = (int(fields[key]) if key in fields else None for key in "nk")
    return Label(fields.get("scheme"), n, k, fields.get("unit"))


def mentions_label(start: bytes) -> bool:
    """Returns whether an input's first bytes are text with a label in it, even if they cannot be read as words."""
    return b"\0" not in start[:_LOOK] and bool(_MENTION.search(start[:_LOOK]))
