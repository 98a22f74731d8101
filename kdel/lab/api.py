"""The laboratory from Python: the channel, `simulate`, `report` and `plan`. The arguments are the commands' flags.

Each imports what it needs when it is called, so that `import kdel` stays quick.

The rows that Python calls return. They are the commands' JSON rows, and later releases may add keys.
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
"""The schemes that the laboratory takes: those of `kdel.code`, the baselines, and a class of your own."""


class SimulationRow(TypedDict):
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
    k: int | None
    frame: int
    parity: int
    overhead: float | None
    risk: float
    encoded_bytes: int
    scheme: str
    risk_basis: str


class Edits(TypedDict, total=False):
    """The damage that `kdel.damage` does. Each key is the flag of that name of `kdel channel`."""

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
    """The damage of `kdel.simulate`, in which each count and each rate may be a list."""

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
_TUPLE_EDITS = ("at", "gilbert")


def damage(sent: Bits, *, unit: Unit | None = None, seed: int | None = None, **edits: "Unpack[Edits]") -> Bits:
    """Returns what `kdel channel` makes of bytes or of one word, in the same form. `Edits` lists the keywords.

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
    """A row for each combination of the lists. The edits are those of `damage`, and may be lists too.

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
    """Returns the exact length of the words of each scheme that has a code of that size."""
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
    """The rate that each scheme reaches at each deletion rate, beside the bounds on capacity."""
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
    """The cheapest settings of each format, the better first. Where none meet the risk, a row has the safest."""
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
    size, risk = whole("size", size), real("risk", risk)
    if size < 0 or not 0 <= risk <= 1:
        raise InputError.naming("`size` is at least 0, and `risk` is a probability")
    return size, risk


def _edit_lists(edits: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The values of each that is given. None is one that is not."""
    if unknown := edits.keys() - _EDIT_CONVERTERS.keys():
        raise TypeError(f"unexpected argument {min(unknown)!r}; the edits are {', '.join(_EDIT_CONVERTERS)}")
    return {
        name: _as_list(values, name, _EDIT_CONVERTERS[name]) for name, values in edits.items() if values is not None
    }


def _checked_scheme(name: str, value: Any) -> str | type[Code]:
    if isinstance(value, str) or (isinstance(value, type) and issubclass(value, Code)):
        return value
    raise TypeError(f"{name} must be a name or a subclass of kdel.Code, not {value!r}")


def _as_list(values: Any, name: str, convert: Callable[[str, Any], T]) -> list[T]:
    """The values of an argument that takes one or several."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return [convert(name, value) for value in (values if several else [values])]
