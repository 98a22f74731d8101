"""What a word or a stream costs, computed without encoding."""

import math
from collections.abc import Callable, Iterable

from kdel.analysis import Row
from kdel.analysis.literature import terms_at
from kdel.codes import BASELINES, CLASSICS, SCHEMES, any_code, auto_scheme, build, usual_schemes
from kdel.codes.base import Code
from kdel.codes.guarantee import DeletionCode, check_k
from kdel.errors import InputError
from kdel.stream.decoder import Decoder
from kdel.stream.formats import AnySettings, as_written, measure


def word_row(n: int, k: int, scheme: str | type[Code], unit: str) -> Row:
    scheme = auto_scheme(n, k, unit) if scheme == "auto" else scheme
    chosen = (
        build(n, k, scheme, unit)
        if isinstance(scheme, str) and scheme in SCHEMES | CLASSICS
        else any_code(n, k, scheme, unit)
    )
    bound = 8 * k * math.log2(n)
    return {
        "scheme": chosen.scheme,
        "n": n,
        "k": k,
        "unit": unit,
        "length": chosen.length,
        "redundancy": chosen.redundancy,
        "bound": bound,
        "ratio": chosen.redundancy / bound if bound else None,
        "parts": chosen.parts,
        "runnable": not isinstance(chosen, DeletionCode) or n <= chosen.max_bits(k),
        "levenshtein_low": bound / 8,
        "levenshtein_high": bound / 4,
        "repetition": k * n,
        "code_rate": n / chosen.length,
    }


def word_rows(
    n: int,
    k: int,
    schemes: Iterable[str | type[Code]] | None,
    unit: str,
    on_refusal: Callable[[object, InputError], None] = lambda scheme, refusal: None,
) -> list[Row]:
    """A row for each of the schemes that has a code of this size. It is an error if none has.

    The name all stands for every built-in scheme. `on_refusal` is told only of those that were asked for by name.
    """
    check_k(k)
    rows, refusals, named = [], {}, list(schemes or ())
    every = [each for name in named for each in ([*SCHEMES, *CLASSICS, *BASELINES] if name == "all" else [name])]
    for scheme in dict.fromkeys(every or usual_schemes(unit)):
        try:
            rows.append(word_row(n, k, scheme, unit))
        except InputError as refusal:
            refusals[scheme] = refusal
    if not rows:
        raise refusals.popitem()[1]
    for scheme in (scheme for scheme in named if scheme in refusals):
        on_refusal(scheme, refusals[scheme])
    return rows


def with_literature(rows: list[Row]) -> list[Row]:
    """The rows of one size, and then the published leading terms. Only those have a `source`."""
    first = rows[0]
    unknown = dict.fromkeys(("length", "code_rate")) | {"parts": {}, "runnable": False}
    terms = terms_at(first["n"], first["k"])
    return [row | {"source": None} for row in rows] + [
        {**first, **unknown, "scheme": formula, "redundancy": bits, "ratio": bits / first["bound"], "source": source}
        for (source, formula, _), bits in terms
    ]


def stream_row(settings: AnySettings, size: int, text: bool = False) -> Row:
    stream = measure(settings, size)
    encoded = 8 * stream.bytes + stream.records if text else stream.bytes
    return _stream_row([as_written(settings, size)], size, encoded, stream.frames)


def file_row(chunks: Iterable[bytes]) -> Row:
    """The same for a stream that exists. It is decoded, so that the sizes are known to be true."""
    decoder, sizes = Decoder(), [0]

    def counted() -> Iterable[bytes]:
        for chunk in chunks:
            sizes[0] += len(chunk)
            yield chunk

    for _ in decoder.pump(counted()):
        pass
    statistics = decoder.statistics
    return _stream_row(statistics.settings, statistics.size, sizes[0], statistics.frames)


def overhead(size: int, encoded: int) -> float | None:
    return (encoded - size) / size if size else None


def _stream_row(settings: list[AnySettings], size: int, encoded: int, frames: int) -> Row:
    """Joined streams may differ in their settings; those that do are left empty."""
    shared = {key: {getattr(s, key) for s in settings} for key in ("scheme", "k", "unit", "frame", "parity")}
    return {
        **{key: values.pop() if len(values) == 1 else None for key, values in shared.items()},
        "input_bytes": size,
        "encoded_bytes": encoded,
        "frames": frames,
        "overhead": overhead(size, encoded),
        "code_rate": size / encoded,
    }
