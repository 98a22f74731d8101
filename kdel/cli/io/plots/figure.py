"""What a figure shows, apart from how it is drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Series:
    label: str
    points: Sequence[tuple[float, float]]
    guide: bool = False
    """A line for reference, not a measurement."""
    hollow: Sequence[bool] = ()
    spans: Sequence[tuple[float, float]] = ()
    scheme: str = ""
    mark: str = ""
    """The digit that tells one published term from the others."""
    dash: int | None = None
    """The number of the line's dash pattern, if it has to agree with that of other series."""

    @property
    def line(self) -> Sequence[tuple[float, float]]:
        """The points to join. Among measured ones, a hollow point is only an upper limit, and stands alone."""
        if not self.spans:
            return self.points
        return [point for point, hollow in zip(self.points, self.hollow, strict=True) if not hollow]


@dataclass(frozen=True)
class Figure:
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    x_base: int | None
    """The base of the x axis's logarithm, if it has one."""
    hollow: str
    """What a hollow point means."""
    is_linear: bool = False
    """Whether the y axis is linear, and not logarithmic."""

    def height(self, y: float) -> float:
        return y if self.is_linear else math.log10(y)

    def place(self, x: float) -> float:
        """Logarithms are taken here, because n may be too large for a float."""
        if self.is_doubly_logarithmic:
            return math.log2(math.log2(x))
        return math.log(x, self.x_base) if self.x_base else x

    @cached_property
    def is_doubly_logarithmic(self) -> bool:
        """Where the exponents of n themselves span orders of magnitude, the axis is their logarithm."""
        xs = [x for series in self.series for x, _ in series.points]
        return self.x_base == 2 and min(xs, default=0) >= 2 and math.log2(max(xs)) > max(256, 16 * math.log2(min(xs)))

    @property
    def has_hollow(self) -> bool:
        return any(any(series.hollow) for series in self.series)
