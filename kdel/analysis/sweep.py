"""From lists of schemes, sizes and damage to a simulation of each combination."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from kdel.analysis.limits import Limits
from kdel.analysis.simulation import Simulation
from kdel.analysis.trials import Case
from kdel.channel.damage import Damage, names_edits
from kdel.codes import auto_scheme


class Point(NamedTuple):
    """One combination. It is not checked until it is made a simulation, so that a sweep can skip it."""

    scheme: str
    n: int
    k: int
    unit: str
    damage: Mapping[str, Any]
    """Arguments of `Damage`. If they name no edits, each word loses k units."""

    def simulation(self, seed: int, limits: Limits) -> Simulation:
        """Raises InputError if this combination cannot run."""
        damage = Damage(**self.damage) if names_edits(self.damage) else Damage(delete=self.k, **self.damage)
        scheme = auto_scheme(self.n, self.k, self.unit) if self.scheme == "auto" else self.scheme
        return Simulation(Case(scheme, self.n, self.k, self.unit, damage, seed), limits.bounded())


def points(
    schemes: Sequence[str], lengths: Sequence[int], strengths: Sequence[int], unit: str, damage: Mapping[str, Any]
) -> Iterator[Point]:
    """Every combination, with the last list changing fastest.

    `damage` has a list of values for some arguments of `Damage`. The positions in `at` are one value.

    >>> [(point.n, point.damage) for point in points(["vt"], [8, 16], [1], "bit", {"flip": [0, 1]})]
    [(8, {'flip': 0}), (8, {'flip': 1}), (16, {'flip': 0}), (16, {'flip': 1})]
    """
    swept = {name: [values] if name == "at" else values for name, values in damage.items()}
    for scheme, n, k, *values in product(schemes, lengths, strengths, *swept.values()):
        yield Point(scheme, n, k, unit, dict(zip(swept, values, strict=True)))


def without_repeats(runs: Iterable[Simulation]) -> list[Simulation]:
    """Two points are one case where auto picks a scheme that was also asked for by name."""
    return list({run.case: run for run in runs}.values())
