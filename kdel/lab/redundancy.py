"""Computes the redundancy of codewords and of streams (encoded files), without encoding. It serves `kdel report`.

Throughout, n is the length of the message in bits, and k is the number of deletions to correct. A scheme is a family of
codes, such as "ladder", and a unit is what the channel deletes: a bit, a DNA base or a byte. A stream is a sequence of
codewords called records. These are headers, and frames that hold data or parity. A stream's settings are its scheme, k,
unit, data bytes per frame and percentage of parity.

Each result is a row, that is, a dict for one line of the report. A row's "bound" is 8k log2 n, the leading term of the
redundancy of Sima and Bruck's code. `TERMS` lists that and the leading terms of other published constructions for
comparison. These are asymptotic formulas, and not the sizes of codes that kdel can run.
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
    """The term as text, such as "8k log n". For a term O(...), `factor` takes the unknown constant as 1."""
    factor: Callable[[int, float], float | None]
    """Given k and log2 n, returns the term divided by log2 n, or None if the construction does not cover that k."""


def _only_for_k_2(factor: int) -> Callable[[int, float], float | None]:
    """Returns a function for `Term.factor` that gives `factor` if k is 2, and otherwise None."""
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
    """Returns a pair (term, its value in bits at this n and k) for each of the `TERMS` that covers this k.

    The list is empty unless n > k.
    """
    factors = ((term, term.factor(k, log2(n))) for term in TERMS if n > k)
    return [(term, factor * log2(n)) for term, factor in factors if factor]


def word_row(n: int, k: int, scheme: str | type[Code], unit: str) -> Row:
    """Returns the row with the length and redundancy of one code, with the keys of `kdel.lab.api.WordRow`.

    Raises InputError if the scheme has no code for this n, k and unit.
    """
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
    """Returns one list of rows for each pair of a k in `strengths` and an n in `lengths`.

    The list has a row for each of the `schemes` that has a code for that n and k, and is left out if none has. The
    scheme "all" stands for every built-in scheme except "soft", and empty `schemes` for `usual_schemes(unit)`.

    `warn` is called at most once, about the skipped schemes. It is told of a scheme only if that was requested by name,
    or if no scheme has a code for that n and k. Raises InputError if there are no rows at all.
    """
    every = [each for name in schemes for each in ([*SCHEMES, *CLASSICS, *BASELINES] if name == "all" else [name])]
    groups, refusals = [], []
    for k, n in product(strengths, lengths):
        check_k(k)
        rows, refused = results_and_refusals(
            (scheme, partial(word_row, n, k, scheme, unit)) for scheme in dict.fromkeys(every or usual_schemes(unit))
        )
        for scheme, refusal in refused:
            if scheme in schemes or not rows:
                refusals.append((f"{scheme_name(scheme)} at n = {_format_length(n)}, k = {k}", refusal))
        if rows:
            groups.append(rows)
    if refusals and not groups:
        if len(refusals) == 1:
            raise refusals[0][1]
        raise summarise_refusals(refusals).within("no scheme has such a code")
    if refusals:
        warn(summarise_refusals(refusals))
    return groups


def label_rows(labels: Iterable[Label]) -> list[list[Row]]:
    """Returns a row for the code that each of the `labels` names, in one list per (k, n), sorted by k and then n.

    A label is the scheme, n, k and unit that are written beside a codeword in a text file. Raises InputError if a label
    lacks n or k, or names a user-defined code.
    """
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
    """Formats `n` for an error message: in digits such as "1,024", or from 2^40 on as a power such as "2^64"."""
    return f"{n:,}" if n < 1 << 40 else f"2^{log2(n):g}"


def with_literature(rows: list[Row]) -> list[Row]:
    """Returns `rows`, which share one n and k, followed by a row for each published term that covers them.

    Every row gets the key "source", which is the citation for a published term and None for the original rows. In a
    term's row, "scheme" is the formula and "redundancy" is its value in bits.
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

    With `text`, the encoded size is that of the stream as text, with one character (0 or 1) per bit and one line per
    record. `_stream_row` describes the keys.
    """
    stream = measure(settings, size)
    encoded = 8 * stream.bytes + stream.records if text else stream.bytes
    return _stream_row([as_written(settings, size)], size, encoded, stream.frames, 8 * stream.bytes)


def file_row(chunks: Iterable[bytes]) -> Row:
    """Returns the row with the size and overhead of an existing stream, whose bytes are `chunks`.

    The whole stream is decoded, so that the sizes are verified. Raises DecodeError if it is damaged beyond repair.
    `_stream_row` describes the keys.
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
    return _stream_row(statistics.settings, statistics.size, encoded, statistics.frames, bits, statistics.streams)


def overhead(size: int, encoded: int) -> float | None:
    """Returns (encoded - size) / size, the fraction by which encoding enlarges `size` bytes, or None if `size` is 0."""
    return (encoded - size) / size if size else None


def _stream_row(settings: list[AnySettings], size: int, encoded: int, frames: int, bits: int, streams: int = 1) -> Row:
    """Returns the row for a stream that holds `size` bytes of data in `frames` frames, parity frames included.

    The stream is `bits` bits long, and its file has `encoded` bytes. In a binary file, `bits` is 8 * `encoded`. In a
    text file, each bit takes a whole byte (the character 0 or 1), and the line breaks add to `encoded` too. The file
    may be a concatenation of several streams, and `streams` is their number. The sizes are then totals, and `settings`
    has an item for each distinct choice of settings among them. The row has these keys:

    - scheme, k, unit, frame, parity: The settings. Each is None if the items of `settings` differ in it. `k` is also
      None for the scheme "soft", which is not built for a fixed number of deletions.
    - input_bytes, encoded_bytes, frames: `size`, `encoded` and `frames`.
    - overhead, code_rate: `overhead(size, encoded)`, and `size / encoded`.
    - n: The data bits of one full frame, or `8 * ceil(size / streams)` if that is less. It is None unless `settings`
      has one item.
    - redundancy: All the bits that the stream adds to the data, including headers and parity, divided by `frames` and
      rounded up. It is None if `n` is None or there are no frames.
    - bound, ratio: 8k log2 n, and the redundancy divided by it. Both are None if `n` is None or 0, or if `k` is None.
    """
    shared = {key: {getattr(s, key) for s in settings} for key in ("scheme", "k", "unit", "frame", "parity")}
    row = {key: values.pop() if len(values) == 1 else None for key, values in shared.items()}
    n = 8 * min(ceil_div(size, streams), row["frame"]) if row["frame"] and len(settings) == 1 else None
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
