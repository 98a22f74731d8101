"""The Python API for experiments: `damage`, `simulate`, `report`, `report_rates` and `plan`.

`damage` corresponds to the command `kdel channel`, `report` and `report_rates` to `kdel report`, and the other two to
the commands of the same name. Their arguments correspond to those commands' long flags. All but `damage` return rows,
which are dicts with the keys of the commands' JSON output, and later releases may add keys. Each function imports what
it needs only when it is called, which keeps imports fast.

A scheme is a family of codes, such as "ladder". A code takes a message of n bits, and corrects k deleted units. A unit
is the symbol that the channel deletes or inserts: a bit, a DNA base or a byte. An edit is a deletion, an insertion or a
flip (a substitution), and the damage is the description of the edits that a channel makes. An argument `rate` is a
probability of deletion, whereas a code rate is the size of the data divided by its encoded size.

A stream is an encoded file, made of many codewords called frames. Parity frames are extra frames from which lost frames
are rebuilt. A stream has format 1, in which each frame survives k deletions, or format 2, whose multilevel polar code
(the scheme "soft") is designed for given error rates. The risk is the probability that a file cannot be decoded.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar, cast

from kdel.arguments import Scheme, StreamScheme, Unit, real, real_or_none, text, whole, whole_or_none
from kdel.bits import UNIT_BITS
from kdel.codes.base import Code
from kdel.codes.forms import Bits, is_bases, like, to_bitarray
from kdel.errors import InputError

if TYPE_CHECKING:
    from typing_extensions import Unpack

T = TypeVar("T")
AnyScheme = Scheme | Literal["soft", "repetition", "none"] | type[Code]
"""Any scheme that can be used in an experiment.

It is a name that `kdel.code` accepts, "soft" (the multilevel polar code), a baseline ("repetition", or "none" for no
coding), or your own subclass of `kdel.Code`.
"""


class SimulationRow(TypedDict):
    """The result of `kdel.simulate` for one combination of code and damage.

    - scheme, n, k, unit: The code. `n` is the length of the message in bits. `k` is the number of deletions that the
      code is built to correct, or 0 if it is not built for a fixed number.
    - redundancy, code_rate: The codeword's length in bits minus n, and n divided by that length.
    - delete, insert, flip, edits, every, burst, rate, insert_rate, flip_rate, at, gilbert: The damage, as explained in
      `kdel.damage`.
    - trials: The number of received words that were decoded.
    - recovered, refused, wrong: How many trials gave the right message, a DecodeError, and a wrong message.
    - failure_rate: The fraction of trials that were refused or wrong.
    - ci_low, ci_high: The two-sided 95% Clopper-Pearson interval for the failure rate.
    - seed: The seed that repeats the run.
    - encode_seconds, decode_seconds: The mean time to encode one message, and to decode one received word.
    - size, frame, parity: For whole streams, the size of the file in bytes before encoding, the data bytes per frame,
      and the parity frames per 100 data frames. They are None for single codewords.
    """

    scheme: str
    n: int
    k: int
    unit: str
    redundancy: int
    delete: int
    insert: int
    flip: int
    every: int | None
    burst: int
    rate: float
    insert_rate: float
    flip_rate: float
    at: tuple[int, ...]
    trials: int
    recovered: int
    refused: int
    wrong: int
    failure_rate: float
    ci_low: float
    ci_high: float
    seed: int
    encode_seconds: float
    decode_seconds: float
    code_rate: float
    gilbert: tuple[float, ...]
    size: int | None
    frame: int | None
    parity: int | None
    edits: int


class WordRow(TypedDict):
    """The size of one code's codewords, as `kdel.report` returns it. All lengths are in bits.

    - scheme, n, k, unit: The code, which corrects k deleted units in the codeword of an n-bit message.
    - length, redundancy, code_rate: The codeword's length, that length minus n, and n divided by that length.
    - parts: A dict that maps the name of each part of the redundancy to its length.
    - bound, ratio: 8k log2 n, which is the leading term of the redundancy of Sima and Bruck's code, and this code's
      redundancy divided by that term. `ratio` is None if n is 1.
    - runnable: False if the code's size can be computed, but it is too large for kdel to encode and decode.
    - levenshtein_low, levenshtein_high: k log2 n and 2k log2 n, the leading terms of Levenshtein's lower and upper
      bounds on the redundancy of an optimal code.
    - repetition: k n, the redundancy of a repetition code.
    """

    scheme: str
    n: int
    k: int
    unit: str
    length: int
    redundancy: int
    bound: float
    ratio: float | None
    parts: dict[str, int]
    runnable: bool
    levenshtein_low: float
    levenshtein_high: float
    repetition: int
    code_rate: float


class RateRow(TypedDict):
    """The code rate of one scheme at one deletion probability, as `kdel.report_rates` returns it.

    - scheme, rate, size, target_risk: The scheme, deletion probability, file size and accepted risk that were
      requested.
    - code_rate, risk: The file's size divided by its encoded size, and the probability of losing the file. Both are
      None if the scheme cannot meet `target_risk`.
    - risk_basis: "simulated" for "soft", whose risk depends on measured failure rates. It is "exact" for the other
      schemes, whose risk is a computed upper bound (for "repetition", on a file of random bits).
    - lower_bound, upper_bound: The bounds 1 - H(p) and 1 - p on the capacity of the deletion channel, where p is `rate`
      and H is the binary entropy.
    """

    scheme: str
    rate: float
    code_rate: float | None
    risk: float | None
    risk_basis: str
    lower_bound: float
    upper_bound: float
    size: int
    target_risk: float


class PlanRow(TypedDict):
    """The recommended settings for one stream format, as `kdel.plan` returns them.

    - scheme, k, frame, parity: The settings, named like the arguments of `kdel.encode`. `frame` is the data bytes per
      frame, and `parity` is the number of parity frames per 100 data frames. `k` is None for "soft".
    - encoded_bytes: The size of the stream.
    - overhead: The added bytes as a fraction of the file's size, or None for an empty file.
    - risk: The probability of losing the file with these settings.
    - risk_basis: "exact" if the risk is a computed upper bound, which is so in format 1 with deletions alone. Otherwise
      it is "simulated", because the risk depends on measured failure rates.
    """

    k: int | None
    frame: int
    parity: int
    overhead: float | None
    risk: float
    encoded_bytes: int
    scheme: str
    risk_basis: str


class Edits(TypedDict, total=False):
    """The keyword arguments of `kdel.damage` that describe the damage. That function's docstring explains each.

    Each key corresponds to the flag of the same name of `kdel channel`.
    """

    delete: int | None
    insert: int | None
    flip: int | None
    edits: int | None
    every: int | None
    burst: int | None
    rate: float | None
    insert_rate: float | None
    flip_rate: float | None
    at: int | Iterable[int] | None
    gilbert: Iterable[float] | None


class EditSweep(TypedDict, total=False):
    """The keyword arguments of `kdel.simulate` that describe the damage.

    They are those of `kdel.damage`, except that each may be a list of values, which are simulated one after another.
    This does not apply to `at` and `gilbert`, where a list is a single setting.
    """

    delete: int | Iterable[int] | None
    insert: int | Iterable[int] | None
    flip: int | Iterable[int] | None
    edits: int | Iterable[int] | None
    every: int | Iterable[int] | None
    burst: int | Iterable[int] | None
    rate: float | Iterable[float] | None
    insert_rate: float | Iterable[float] | None
    flip_rate: float | Iterable[float] | None
    at: int | Iterable[int] | None
    gilbert: Iterable[float] | None


_EDIT_CONVERTERS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("delete", "insert", "flip", "edits", "every", "burst", "at"), whole),
    **dict.fromkeys(("rate", "insert_rate", "flip_rate", "gilbert"), real),
}
"""Maps each damage keyword to the function that checks and converts one of its values."""
_TUPLE_EDITS = ("at", "gilbert")
"""The damage keywords for which a list of numbers is one setting, and not several values to simulate in turn."""


def damage(sent: Bits, *, unit: Unit | None = None, seed: int | None = None, **edits: "Unpack[Edits]") -> Bits:
    """Sends bytes or one word through a simulated channel, as `kdel channel` does, and returns the damaged copy.

    - sent: Bytes, a string of 0 and 1 or of A, C, G and T, a bitarray, or a list, tuple or numpy array of bits. The
      result has the same form, except that a bytearray gives bytes. For bytes, the result is padded with zero bits to a
      whole byte. An N (an unknown base) is dropped before the damage is applied.
    - unit: The symbol that each edit affects: "bit", "base" or "byte". The default is "base" for a string of bases, and
      otherwise "bit".
    - seed: Makes the random damage repeatable.

    The other keywords describe the damage, and can be combined. Without any, nothing is changed.

    - delete, insert, flip: The exact numbers of deletions, insertions of a random unit, and substitutions, at uniformly
      random positions.
    - edits: A number of further edits, each an insertion or a deletion with equal probability.
    - every: Cuts the input into consecutive windows of this many units, and applies `delete`, `insert`, `flip` and
      `edits` to each window, rather than to the whole input.
    - burst: The number of consecutive units that each deletion removes. The default is 1.
    - rate, insert_rate, flip_rate: The probabilities, independently at each unit, of a deletion, an insertion before
      the unit, and a substitution.
    - at: A position or a list of positions to delete, counted from 0. Negative positions count from the end. It cannot
      be combined with `delete` or `edits`.
    - gilbert: (enter, leave, factor) for a two-state Gilbert-Elliott channel. At each unit, it moves from its good
      state to its bad state with the probability `enter`, and back with the probability `leave`. In the bad state all
      rates are multiplied by the factor.

    >>> damage("00001111", at=[0, -1])
    '000111'
    """
    from random import Random

    from kdel.bits import from_bytes
    from kdel.lab.channel import damage_bits
    from kdel.lab.damage import Damage

    unit = unit or ("base" if is_bases(sent) else "bit")
    if unit not in UNIT_BITS or (is_bases(sent) and unit != "base"):
        raise InputError(f"the unit must be bit, base or byte, and base for a word of A, C, G and T, not {unit!r}")
    is_bytes = isinstance(sent, bytes | bytearray)
    bits = from_bytes(cast(bytes, sent)) if is_bytes else to_bitarray(sent)
    width = UNIT_BITS[unit]
    given: dict[str, Any] = {
        name: tuple(values) if name in _TUPLE_EDITS else _EDIT_CONVERTERS[name](name, dict(edits)[name])
        for name, values in _edit_lists(edits).items()
    }
    chosen, seed = Damage(**given), whole_or_none("seed", seed)
    got = damage_bits(bits, chosen.draw(len(bits) // width, width, Random(seed)), width)
    return cast(Bits, got.tobytes()) if is_bytes else like(sent, got, "base" if is_bases(sent) else "bit")


def simulate(
    n: int | Iterable[int] = (),
    k: int | Iterable[int] = (),
    scheme: AnyScheme | Iterable[AnyScheme] = "auto",
    *,
    unit: Unit = "bit",
    size: int | Iterable[int] = (),
    frame: int | None = None,
    parity: int | None = None,
    trials: int | None = None,
    max_failures: int | None = None,
    max_time: float | None = None,
    exhaustive: bool = False,
    seed: int | None = None,
    jobs: int = 1,
    **edits: "Unpack[EditSweep]",
) -> list[SimulationRow]:
    """Measures how often decoding fails: encodes random messages, damages the codewords, and decodes them.

    Each of `scheme`, `n`, `size`, `k` and the damage keywords may be a list. The result has one `SimulationRow`, called
    a row, for each distinct combination of their values. Combinations that cannot run are skipped with a warning, and
    InputError is raised if none can run.

    - n: The length of the message in bits, to simulate single codewords. Give either `n` or `size`.
    - k: The number of deletions that the code is built to correct.
    - scheme: A name that `kdel.code` accepts, a baseline ("repetition" or "none"), your own subclass of `kdel.Code`, or
      "soft", the multilevel polar code, which is built for each row's rates rather than for k.
    - unit: The symbol that each edit affects: "bit", "base" or "byte".
    - size: The size of a file in bytes, to simulate whole streams as `kdel.encode` writes them.
    - frame, parity: With `size`, the data bytes per frame and the percentage of parity frames, as in `kdel.encode`.
    - trials: The number of messages per row. The default is 1,000, or unlimited if `max_time` is given. If none of
      `trials`, `max_time`, `exhaustive` and `seed` is given, a row also ends after 5 seconds, with a warning.
    - max_failures: Ends a row as soon as it has this many failures.
    - max_time: Ends a row after this many seconds.
    - exhaustive: Decodes every distinct word that the damage can make of each codeword, rather than one random word.
      The damage must then be counts of edits (no rates, `every` or `at`), and `trials` defaults to 1 message.
    - seed: Makes the counts repeatable, unless `max_time` ends the row. By default a random seed is chosen. Each row
      reports the seed that was used.
    - jobs: The number of processes, or 0 for one per core. It does not affect the outcome of any trial.
    - delete, insert, flip, edits, every, burst, rate, insert_rate, flip_rate, at, gilbert: The damage, as in
      `kdel.damage`. All but `at` and `gilbert` may be lists of values to simulate in turn. If no count, rate or `at` is
      given, each codeword or stream gets k deletions.

    >>> [row["recovered"] for row in simulate(32, 2, delete=[2, 3], trials=20)]
    [20, 0]
    """
    from kdel.io.workers import Workers, cores_for
    from kdel.lab.simulation import Limits, points, simulations, time_warning
    from kdel.lab.trials import StreamShape

    shape = StreamShape(whole_or_none("frame", frame), whole_or_none("parity", parity))
    jobs = cores_for(jobs)
    counts = whole_or_none("trials", trials), whole_or_none("max_failures", max_failures)
    limits = Limits(*counts, real_or_none("max_time", max_time), exhaustive)
    codes = _as_list(scheme, "scheme", _checked_scheme), _as_list(n, "n", whole), _as_list(k, "k", whole)
    every = points(*codes, text("unit", unit), _edit_lists(edits), _as_list(size, "size", whole), shape)
    runs = simulations(every, limits, whole_or_none("seed", seed), _warn)
    with Workers(jobs) as workers:
        for run in runs:
            run.run(workers, lambda failure: None, lambda done: None)
    if warning := time_warning(runs):
        _warn(warning)
    return [cast(SimulationRow, run.row()) for run in runs]


def report(
    n: int | Iterable[int],
    k: int | Iterable[int],
    scheme: AnyScheme | Literal["all"] | Iterable[AnyScheme | Literal["all"]] = (),
    *,
    unit: Unit = "bit",
) -> list[WordRow]:
    """Computes the exact length and redundancy of codewords, without encoding anything.

    Returns a `WordRow` for each combination of `k`, `n` and `scheme`, each of which may be a list. A scheme is skipped
    where it has no code for that n and k. That gives a warning if the scheme was requested by name, or if no scheme has
    such a code. Raises InputError if no row remains.

    - n: The length of the message in bits.
    - k: The number of deletions to correct.
    - scheme: A name that `kdel.code` accepts, a baseline ("repetition" or "none"), your own subclass of `kdel.Code`, or
      "all" for every built-in scheme except "soft", which this function does not support. For bits, the default is
      "ladder", "compact", "vt", "sima-bruck" and "bisect". For other units it is "ladder".
    - unit: The symbol that the channel deletes: "bit", "base" or "byte".
    """
    from kdel.lab.redundancy import word_rows

    codes = _as_list(n, "n", whole), _as_list(k, "k", whole), _as_list(scheme, "scheme", _checked_scheme)
    return [cast(WordRow, row) for rows in word_rows(*codes, text("unit", unit), _warn) for row in rows]


def report_rates(
    rate: float | Iterable[float],
    scheme: StreamScheme | Iterable[StreamScheme] = (),
    *,
    size: int = 10**6,
    risk: float = 1e-6,
) -> list[RateRow]:
    """Computes the code rate that each scheme achieves on a channel that deletes bits independently.

    Returns a `RateRow` for each combination of `scheme` and `rate`. The row also has bounds on the channel's capacity.

    - rate: The probability that a bit is deleted, above 0 and below 0.5, or a list of such probabilities.
    - scheme: "ladder", "soft" (the multilevel polar code) or "repetition", or a list of these. The default is all
      three.
    - size: The size of the file to be sent, in bytes.
    - risk: The highest acceptable probability of losing the file.
    """
    from kdel.lab.planning import rate_rows

    rates, schemes = _as_list(rate, "rate", real), _as_list(scheme, "scheme", lambda _, name: str(name))
    return [cast(RateRow, row) for row in rate_rows(rates, *_size_and_risk(size, risk), schemes)]


def plan(
    size: int,
    rate: float = 0,
    *,
    insert_rate: float = 0,
    flip_rate: float = 0,
    risk: float = 1e-6,
    unit: Literal["bit", "byte"] = "bit",
    scheme: Literal["auto", "ladder", "soft"] = "auto",
    burst: int = 0,
    bursts: int = 1,
) -> list[PlanRow]:
    """Finds the settings of `kdel.encode` that give the smallest stream that survives a noisy link.

    Returns a `PlanRow` for each stream format that `scheme` allows. If no settings of a format meet `risk`, its row has
    the safest settings found, so compare the row's "risk" with your target. Rows that meet `risk` come first, ordered
    by size, and the others follow, ordered by risk.

    - size: The size of the file in bytes.
    - rate, insert_rate, flip_rate: The probabilities, independently at each unit, of a deletion, an insertion and a
      substitution.
    - risk: The highest acceptable probability of losing the file.
    - unit: The symbol that the link deletes, inserts or changes: "bit" or "byte".
    - scheme: "ladder" for format 1, "soft" for format 2 (the multilevel polar code), or "auto" for both. With "auto",
      the row for "soft" is omitted if the rates exceed that code's limits.
    - burst: The length, in units, of an outage (a stretch that is lost or garbled) that the stream must also survive,
      wherever it falls. 0 means none.
    - bursts: The number of such outages.
    """
    from kdel.lab.planning import Bursts, plans
    from kdel.rates import Rates

    rates = Rates(real("rate", rate), real("insert_rate", insert_rate), real("flip_rate", flip_rate))
    if not all(0 <= p <= 1 for p in rates):
        raise InputError("a rate is a probability, from 0 to 1")
    burst, bursts = whole("burst", burst), whole("bursts", bursts)
    expected_bursts = Bursts(burst, bursts if burst else 0)
    if min(expected_bursts) < 0:
        raise InputError.naming("`burst` and `bursts` must be at least 0")
    return [cast(PlanRow, row) for row in plans(rates, *_size_and_risk(size, risk), unit, scheme, expected_bursts)]


def _warn(problem: InputError) -> None:
    warnings.warn(str(problem), stacklevel=2)


def _size_and_risk(size: int, risk: float) -> tuple[int, float]:
    """Returns `size` as an int and `risk` as a float. Raises InputError unless size >= 0 and 0 <= risk <= 1."""
    size, risk = whole("size", size), real("risk", risk)
    if size < 0 or not 0 <= risk <= 1:
        raise InputError.naming("`size` is at least 0, and `risk` is a probability")
    return size, risk


def _edit_lists(edits: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Returns a dict that maps each damage keyword in `edits` to a list of its converted values.

    A single value becomes a list of one, and a keyword set to None is omitted. An unknown keyword raises TypeError.
    """
    if unknown := edits.keys() - _EDIT_CONVERTERS.keys():
        raise TypeError(f"unexpected argument {min(unknown)!r}; the edits are {', '.join(_EDIT_CONVERTERS)}")
    return {
        name: _as_list(values, name, _EDIT_CONVERTERS[name]) for name, values in edits.items() if values is not None
    }


def _checked_scheme(name: str, value: Any) -> str | type[Code]:
    """Returns `value` if it is a string or a subclass of `Code`, or raises a TypeError about the argument `name`."""
    if isinstance(value, str) or (isinstance(value, type) and issubclass(value, Code)):
        return value
    raise TypeError(f"{name} must be a name or a subclass of kdel.Code, not {value!r}")


def _as_list(values: Any, name: str, convert: Callable[[str, Any], T]) -> list[T]:
    """Returns `values`, which is one value or an iterable of values, as a list. A string counts as one value.

    Each value is replaced by `convert(name, value)`, where `name` is the argument's name for error messages.
    """
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return [convert(name, value) for value in (values if several else [values])]
