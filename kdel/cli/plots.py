"""Turns the rows of `report` and `simulate` into descriptions of figures, which `drawing` then draws."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from kdel.cli.rows import show
from kdel.codes import SCHEMES
from kdel.errors import count
from kdel.lab import Row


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


_DAMAGE_LABELS = {
    "delete": "deletions in a word",
    "insert": "insertions in a word",
    "flip": "flips in a word",
    "edits": "insertions and deletions in a word",
    "rate": "deletion rate",
    "insert_rate": "insertion rate",
    "flip_rate": "flip rate",
    "burst": "burst length",
    "every": "units between edits",
}
_LABELS = {"bisect": "bisect (fails with p < 2^-32)", "guess-check": "guess-check (may fail)"}
_SMALLEST_LINEAR = 0.002
_SHORT_NAMES = {"delete": "del", "insert": "ins", "rate": "p", "insert_rate": "pi", "flip_rate": "pf", "burst": "x"}


def redundancy_figure(rows: Sequence[Row]) -> Figure:
    """Against n, unless only k was swept."""
    only_k = len({row["n"] for row in rows}) == 1 and len({row["k"] for row in rows}) > 1
    axis, other = ("k", "n") if only_k else ("n", "k")
    values, series, legend = sorted({row[other] for row in rows}), [], _legend(rows)
    for style, value in enumerate(values):
        suffix = f", {other} = {value}" if len(values) > 1 else ""
        alike = sorted((row for row in rows if row[other] == value), key=lambda row: row[axis])
        quoted, alike = [row for row in alike if row.get("source")], [row for row in alike if not row.get("source")]
        for scheme in dict.fromkeys([*SCHEMES, *(row["scheme"] for row in alike)]):
            own = [row for row in alike if row["scheme"] == scheme and row["redundancy"] > 0]
            points = [(row[axis], row["redundancy"]) for row in own]
            series.append(
                Series(
                    _LABELS.get(scheme, legend.get(scheme, scheme)) + suffix,
                    points,
                    hollow=[not row["runnable"] for row in own],
                    scheme=scheme,
                    dash=style,
                )
            )
        bounds = {
            "8k log2 n": "bound",
            "2k log2 n, upper bound": "levenshtein_high",
            "k log2 n, lower bound": "levenshtein_low",
        }
        for number, (label, key) in enumerate(list(bounds.items())[: 3 if len(values) == 1 else 1], 1):
            points = sorted({(row[axis], row[key]) for row in alike if row[key]})
            series.append(Series(label + suffix, points, guide=True, dash=number if len(values) == 1 else style))
        for mark, formula in enumerate(dict.fromkeys(row["scheme"] for row in quoted), 1):
            own = [row for row in quoted if row["scheme"] == formula]
            points = [(row[axis], row["redundancy"]) for row in own]
            label = f"term only: {formula}{suffix}, {own[0]['source']}"
            series.append(Series(label, points, guide=True, mark=str(mark)))
    lost = f"lost {rows[0]['unit']}s"
    title = f"Redundancy for {other} = {', '.join(map(show, values))} {'bits' if only_k else lost}"
    x_label, x_base = (f"{lost} k", None) if only_k else ("message length n (bits)", 2)
    return Figure(title, x_label, "redundancy (bits)", [s for s in series if s.points], x_base, "too large to run")


def _legend(rows: Sequence[Row]) -> dict[str, str]:
    """Returns each scheme's name in a figure. A user's code goes without its file, unless only that tells it apart."""
    short = {row["scheme"]: re.sub(r"^[^(]*:", "", row["scheme"]) for row in rows}
    return short if len(set(short.values())) == len(short) else {name: name for name in short}


def rate_figure(rows: Sequence[Row]) -> Figure:
    rows, series = sorted(rows, key=lambda row: row["rate"]), []
    for scheme, basis in dict.fromkeys((row["scheme"], row["risk_basis"]) for row in rows):
        points = [(row["rate"], row["code_rate"]) for row in rows if row["scheme"] == scheme and row["code_rate"]]
        series.append(Series(f"{scheme} ({basis} risk)", points, hollow=[False] * len(points), scheme=scheme))
    for label, key, dash in (
        ("1 - p, above capacity", "upper_bound", 1),
        ("1 - H(p), below capacity", "lower_bound", 2),
    ):
        series.append(Series(label, sorted({(row["rate"], row[key]) for row in rows}), guide=True, dash=dash))
    title = f"A file of {rows[0]['size']:,} bytes, at a risk of {rows[0]['target_risk']:g}"
    return Figure(title, "deletion probability p", "rate", [s for s in series if s.points], 10, "", is_linear=True)


def failure_figure(rows: Sequence[Row]) -> Figure:
    """Plots the failure rate against the first kind of damage that was swept.

    The axis is logarithmic for a sweep of rates, or if some failure rate is too small to see otherwise. A row without a
    failure is then drawn at its upper limit.
    """
    varied = [key for key in (*_DAMAGE_LABELS, "n", "k") if len({row[key] for row in rows}) > 1]
    axis = next(iter(varied), None) or next((key for key in _DAMAGE_LABELS if rows[0][key]), "delete")
    groups: dict[str, list[Row]] = {}
    legend = _legend(rows)
    has_insertions = any(row[key] for row in rows for key in ("edits", "insert", "flip", "insert_rate", "flip_rate"))
    is_linear = not axis.endswith("rate") and min(row["failure_rate"] or 1 for row in rows) >= _SMALLEST_LINEAR
    for row in sorted(rows, key=lambda row: row[axis] or 0):
        caveat = " (deletions only)" * (has_insertions and row["scheme"] in ("bisect", "sima-bruck"))
        names = [
            legend[row["scheme"]] + caveat,
            *(f"{key} = {show(row[key])}" for key in varied if key in ("n", "k") and key != axis),
        ]
        others = damage_text(row, without=axis) if set(varied) & (_DAMAGE_LABELS.keys() - {axis}) else ""
        groups.setdefault(", ".join(filter(None, [*names, others])), []).append(row)
    series = [
        Series(
            label,
            [(row[axis], row["failure_rate"] if is_linear else row["failure_rate"] or row["ci_high"]) for row in own],
            hollow=[not (is_linear or row["failure_rate"]) for row in own],
            spans=[(row["ci_low"] if is_linear else row["ci_low"] or row["ci_high"], row["ci_high"]) for row in own],
            scheme=own[0]["scheme"],
        )
        for label, own in groups.items()
    ]
    fixed = ", ".join(f"{key} = {show(rows[0][key])}" for key in ("n", "k") if key not in varied)
    base = 10 if axis.endswith("rate") and all(row[axis] for row in rows) else 2 if axis == "n" else None
    title = f"Words that fail at {fixed}" if fixed else "Words that fail"
    trials = {row["trials"] for row in rows}
    title += f"; {count(trials.pop(), 'trial')} a point" if len(trials) == 1 else ""
    labels = _DAMAGE_LABELS.get(axis, axis), "failure rate"
    return Figure(title, *labels, series, base, "none failed: 95% upper limit", is_linear)


def damage_text(row: Row, without: str = "") -> str:
    used = [key for key in _DAMAGE_LABELS if key != without and row[key] and (key, row[key]) != ("burst", 1)]
    words = [f"{_SHORT_NAMES.get(key, key)} {row[key]:g}" for key in used]
    if row["at"]:
        words.append(f"at {len(row['at'])}")
    if row["gilbert"]:
        words.append("in bursts")
    if not words and not without:
        return "none"
    return " ".join(words)
