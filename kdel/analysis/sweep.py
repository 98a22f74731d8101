"""From lists of schemes, sizes and damage to a simulation of each combination."""

import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from kdel.analysis.simulation import DEFAULT_SECONDS, DEFAULT_TRIALS, Limits, Simulation
from kdel.analysis.skipping import OnWarning, attempt_each
from kdel.analysis.trials import Case, StreamShape
from kdel.channel.damage import Damage, names_edits
from kdel.codes import CLASSICS, SCHEMES, auto_scheme
from kdel.codes.base import Code
from kdel.codes.own import own_name
from kdel.errors import InputError
from kdel.stream.formats import choose


class Point(NamedTuple):
    """One combination. It is not checked until it is made a simulation, so that a sweep can skip it."""

    scheme: str | type[Code]
    n: int
    k: int
    unit: str
    damage: Mapping[str, Any]
    """Arguments of `Damage`. If they name no edits, each word loses k units."""
    stream: StreamShape | None = None

    @property
    def name(self) -> str:
        return str(self.scheme) if isinstance(self.scheme, str) else self.scheme.scheme

    def simulation(self, seed: int, limits: Limits) -> Simulation:
        """Raises InputError if this combination cannot run."""
        scheme, k = self.scheme, 0 if self.scheme == "soft" else self.k
        if self.stream and scheme != "soft":
            settings = choose(str(scheme), k or None, self.unit, *self.stream)
            scheme, k = settings.scheme, settings.k or 0
        elif not k and scheme in ("auto", "repetition", *SCHEMES, *CLASSICS):
            raise InputError.naming(f"{scheme} needs `k`, the number of deletions that it is built for")
        elif scheme == "auto":
            scheme = auto_scheme(self.n, k, self.unit)
        elif isinstance(scheme, str) and ":" in scheme:
            scheme = own_name(scheme)
        damage = Damage(**self.damage) if names_edits(self.damage) else Damage(delete=self.k or k, **self.damage)
        return Simulation(Case(scheme, self.n, k, self.unit, damage, seed, self.stream), limits)


def points(
    schemes: Sequence[str | type[Code]],
    lengths: Sequence[int],
    strengths: Sequence[int],
    unit: str,
    damage: Mapping[str, Any],
    sizes: Sequence[int] = (),
    shape: StreamShape = StreamShape(),  # noqa: B008
) -> Iterator[Point]:
    """Yields every combination, with the last list changing fastest. With `sizes` in bytes they are whole streams.

    `damage` has a list of values for some arguments of `Damage`. `at` and `gilbert` are each one value.

    >>> [(point.n, point.damage) for point in points(["vt"], [8, 16], [1], "bit", {"flip": [0, 1]})]
    [(8, {'flip': 0}), (8, {'flip': 1}), (16, {'flip': 0}), (16, {'flip': 1})]
    """
    if bool(lengths) == bool(sizes):
        raise InputError.naming("give one size: `n` and `k` for words, or `size` for whole streams")
    for name, value in shape._asdict().items():
        if lengths and value is not None:
            raise InputError.naming(f"`{name}` is for whole streams, so it needs `size`")
    lengths, stream = lengths or [8 * size for size in sizes], shape if sizes else None
    swept = {name: [tuple(values)] if name in ("at", "gilbert") else values for name, values in damage.items()}
    for scheme, n, k, *values in product(schemes, lengths, strengths or [0], *swept.values()):
        yield Point(scheme, n, k, unit, dict(zip(swept, values, strict=True)), stream)


def simulations(
    every: Iterable[Point],
    limits: Limits,
    seed: int | None,
    on_warning: OnWarning,
    set_up: Callable[[Point, int, Limits], Simulation] = Point.simulation,
) -> list[Simulation]:
    """Returns a simulation of each combination that can run. Without a seed they share a random one."""
    if any(limit is not None and limit <= 0 for limit in limits[:3]):
        raise InputError.naming("`trials`, `max_failures` and `max_time` are above 0")
    limits, seed = limits.bounded(seed is not None), secrets.randbits(32) if seed is None else seed
    cases = ((f"{point.name} at n = {point.n}, k = {point.k}", partial(set_up, point, seed, limits)) for point in every)
    # Two points are one case where auto picks a scheme that was also asked for by name.
    return list({run.case: run for run in attempt_each(cases, on_warning)}.values())


def time_warning(runs: Sequence[Simulation]) -> InputError | None:
    """Returns the warning that the default time has ended some of these runs, if it has."""
    if not (ended := sum(run.has_run_out_of_time for run in runs)):
        return None
    which = "the row" if len(runs) == 1 else f"{ended} of the {len(runs)} rows"
    return InputError.naming(
        f"{which} ended after {DEFAULT_SECONDS} seconds, short of {DEFAULT_TRIALS:,} trials; "
        "give `trials` or `max_time` for more"
    )
