"""How `decode` and `verify` word the parts of a file that could not be read."""

from collections.abc import Sequence

from kdel.cli.io.advice import advised
from kdel.cli.io.inputs import Source
from kdel.cli.io.messages import count
from kdel.errors import DecodeError

_SHOWN = 3


def read_errors(source: Source) -> str:
    """Names the file and the offsets."""
    return f"{source.name or 'stdin'}: {_describe(source.unreadable)}"


def explained(error: DecodeError, source: Source, *more: str) -> DecodeError:
    """The error with its cause: the bad sectors if there are any, or else a guess from what the damage looks like."""
    if source.unreadable:
        return DecodeError("; ".join([read_errors(source), str(error), *more]), error.fault)
    return advised(error, *more)


def _describe(spans: Sequence[range]) -> str:
    """
    >>> _describe([range(4096, 12288)])
    'read error in 8,192 bytes at offset 4096'
    """
    places = [f"{count(len(span), 'byte')} at offset {span.start}" for span in spans[:_SHOWN]]
    if len(spans) > _SHOWN:
        places.append(f"and {count(len(spans) - _SHOWN, 'more place')}")
    return f"read error in {', '.join(places)}"
