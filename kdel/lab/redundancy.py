"""Computes the redundancy of codewords and of streams (encoded files), without encoding. It serves `kdel report`.

Throughout, n is the length of the message in bits, and k is the number of deletions to correct. A row's "bound" is 8k
log2 n, the leading term of Sima and Bruck's redundancy. `TERMS` lists the leading terms of other published
constructions for comparison. These are asymptotic formulas, and not codes that kdel can run.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from math import log2
from typing import NamedTuple

from kdel.bits import ceil_div
from kdel.codes import BASELINES, CLASSICS, SCHEMES, any_code, auto_scheme, build, name_in_rows, usual_schemes
from kdel.codes.base import Code, DeletionCode, check_k
from kdel.errors import InputError, Row
from kdel.io.word import Label
from kdel.lab import OnWarning, results_and_refusals, scheme_name, summarise_refusals
from kdel.stream.decoder import Decoder
from kdel.stream.encoder import AnySettings, as_written, measure


class Term(NamedTuple):
    """The leading term of the redundancy of a published construction. `source` gives its authors and year."""

    source: str
    formula: str
    """The term as text. The constant in an O(...) is unknown, and is taken as 1."""
    factor: Callable[[int, float], float | None]
    """Given k and log2 n, returns the coefficient of log2 n, or None if the construction does not cover that k."""


def _only_for_k_2(factor: int) -> Callable[[int, float], float | None]:
    """Returns the `Term.factor` function of a construction that exists only for k = 2."""
    return lambda k, _: factor if k == 2 else None


TERMS = (
    Term("Cheng, Jin, Li and Wu 2018", "at least 200k log n", lambda k, _: 200 * k),
    Term("Kas Hanna and El Rouayheb 2018, may fail", "(k+1)(2k+1) log n", lambda k, _: (k + 1) * (2 * k + 1)),
    Term("Sima and Bruck 2019", "8k log n", lambda k, _: 8 * k),
    Term("Sima, Raviv and Bruck 2018", "7 log n", _only_for_k_2(7)),
    Term("Guruswami and Hastad 2021", "4 log n", _only_for_k_2(4)),
    Term("Brakensiek, Guruswami and Zbarsky 2018", "O(k^2 log k log n)", lambda k, _: k * k * log2(k) or None),
    Term("Haeupler 2018, may fail", "O(k log(n/k))", lambda k, log_n: k * (1 - log2(k) / log_n)),
)


def terms_at(n: int, k: int) -> list[tuple[Term, float]]:
    """Returns each published construction that covers this n and k, paired with its leading term in bits."""
    factors = ((term, term.factor(k, log2(n))) for term in TERMS if n > k)
    return [(term, factor * log2(n)) for term, factor in factors if factor]


def word_row(n: int, k: int, scheme: str | type[Code], unit: str) -> Row:
    """Returns the row with the length and redundancy of one code. Raises InputError if there is no such code."""
    scheme = auto_scheme(n, k, unit) if scheme == "auto" else scheme
    chosen = (
        build(n, k, scheme, unit)
        if isinstance(scheme, str) and scheme in SCHEMES | CLASSICS
        else any_code(n, k, scheme, unit)
    )
    bound = 8 * k * log2(n)
    return {
        "scheme": name_in_rows(scheme, chosen),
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
    lengths: Sequence[int], strengths: Sequence[int], schemes: Sequence[str | type[Code]], unit: str, warn: OnWarning
) -> list[list[Row]]:
    """Returns one list of rows for each k in `strengths` and each n in `lengths`.

    A list has a row for each scheme that has a code of that size. The scheme "all" stands for every built-in scheme,
    and empty `schemes` for the usual schemes of the `unit`. `warn` is told of a skipped scheme only if it was requested
    by name, or if no scheme has a code of that size. Raises InputError if there are no rows at all.
    """
    every = [each for name in schemes for each in ([*SCHEMES, *CLASSICS, *BASELINES] if name == "all" else [name])]
    groups, refusals = [], {}
    for k, n in product(strengths, lengths):
        check_k(k)
        rows, refused = results_and_refusals(
            (scheme, partial(word_row, n, k, scheme, unit)) for scheme in dict.fromkeys(every or usual_schemes(unit))
        )
        for scheme, refusal in refused.items():
            if scheme in schemes or not rows:
                refusals[f"{scheme_name(scheme)} at n = {_format_length(n)}, k = {k}"] = refusal
        if rows:
            groups.append(rows)
    if refusals and not groups:
        if len(refusals) == 1:
            raise refusals.popitem()[1]
        raise summarise_refusals(refusals).within("no scheme has such a code")
    if refusals:
        warn(summarise_refusals(refusals))
    return groups


def label_rows(labels: Iterable[Label]) -> list[list[Row]]:
    """Returns the rows of the codes that the codeword `labels` name, in one list per (k, n), sorted by k and n."""
    groups: dict[tuple[int, int], list[Row]] = {}
    for scheme, n, k, unit in labels:
        if n is None or k is None or ":" in (scheme or ""):
            raise InputError.naming(
                "a word's label lacks its size or names a code of your own; leave out the file, "
                "and give `n`, `k` and `scheme`"
            )
        groups.setdefault((k, n), []).append(word_row(n, k, scheme or "auto", unit or "bit"))
    return [groups[size] for size in sorted(groups)]


def _format_length(n: int) -> str:
    """Formats `n` for a message: in digits, or as a power of two if it is huge."""
    return f"{n:,}" if n < 1 << 40 else f"2^{log2(n):g}"


def with_literature(rows: list[Row]) -> list[Row]:
    """Returns `rows`, which share one n and k, followed by a row for each published leading term.

    Every row gets the key "source", which is the citation for a published term and None for the original rows.
    """
    first = rows[0]
    unknown = dict.fromkeys(("length", "code_rate")) | {"parts": {}, "runnable": False}
    terms = terms_at(first["n"], first["k"])
    return [row | {"source": None} for row in rows] + [
        {**first, **unknown, "scheme": formula, "redundancy": bits, "ratio": bits / first["bound"], "source": source}
        for (source, formula, _), bits in terms
    ]


def stream_row(settings: AnySettings, size: int, text: bool = False) -> Row:
    """Returns the row with the exact size and overhead of the stream that `settings` make of a file of `size` bytes.

    With `text`, the stream is written as the characters 0 and 1, with one record per line.
    """
    stream = measure(settings, size)
    encoded = 8 * stream.bytes + stream.records if text else stream.bytes
    return _stream_row([as_written(settings, size)], size, encoded, stream.frames, 8 * stream.bytes)


def file_row(chunks: Iterable[bytes]) -> Row:
    """Returns the row with the size and overhead of an existing stream, whose bytes are `chunks`.

    The whole stream is decoded, so that the sizes are verified. Raises DecodeError if it is damaged beyond repair.
    """
    decoder = Decoder()
    encoded = digits = 0

    def counted() -> Iterable[bytes]:
        nonlocal encoded, digits
        for chunk in chunks:
            encoded += len(chunk)
            digits += chunk.count(b"0") + chunk.count(b"1")
            yield chunk

    for _ in decoder.pump(counted()):
        pass
    statistics = decoder.statistics
    bits = digits if decoder.is_text else 8 * encoded
    return _stream_row(statistics.settings, statistics.size, encoded, statistics.frames, bits)


def overhead(size: int, encoded: int) -> float | None:
    """Returns the bytes that encoding adds, as a fraction of the original `size`, or None if that size is 0."""
    return (encoded - size) / size if size else None


def _stream_row(settings: list[AnySettings], size: int, encoded: int, frames: int, bits: int) -> Row:
    """Returns the row for `size` bytes of data in `frames` frames, encoded as `bits` bits that take `encoded` bytes.

    `settings` has one item per concatenated stream. A setting on which the streams differ is None in the row. The row's
    "n" and "redundancy" are the data bits and the added bits per frame.
    """
    shared = {key: {getattr(s, key) for s in settings} for key in ("scheme", "k", "unit", "frame", "parity")}
    row = {key: values.pop() if len(values) == 1 else None for key, values in shared.items()}
    n = 8 * min(size, row["frame"]) if row["frame"] and len(settings) == 1 else None
    redundancy = ceil_div(bits - 8 * size, frames) if frames and n is not None else None
    bound = 8 * row["k"] * log2(n) if n and row["k"] else None
    return {
        **row,
        "input_bytes": size,
        "encoded_bytes": encoded,
        "frames": frames,
        "overhead": overhead(size, encoded),
        "code_rate": size / encoded,
        "n": n,
        "redundancy": redundancy,
        "bound": bound,
        "ratio": redundancy / bound if redundancy is not None and bound else None,
    }
