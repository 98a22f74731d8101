"""Turns the rows of `report` and `simulate` into descriptions of figures, which the module `drawing` then draws."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from kdel.cli.rows import format_value
from kdel.codes import SCHEMES
from kdel.errors import Row, count


@dataclass(frozen=True)
class Series:
    """One curve of a figure, with its label in the legend and its (x, y) points."""

    label: str
    points: Sequence[tuple[float, float]]
    guide: bool = False
    """Whether the curve is a reference line, such as a bound, instead of the results of a code."""
    hollow: Sequence[bool] = ()
    """For each point, whether its marker is hollow. `Figure.hollow` says what that means."""
    spans: Sequence[tuple[float, float]] = ()
    """For each point, the low and high end of its 95% confidence interval. It is empty for exact values."""
    scheme: str = ""
    """The name of the code, which selects the curve's colour and marker."""
    mark: str = ""
    """For the redundancy formula of a published code, the digit that is drawn as its marker. Otherwise it is empty."""
    dash: int | None = None
    """The index of the line's dash pattern, or None to let the drawing choose. Related curves share an index."""

    @property
    def line(self) -> Sequence[tuple[float, float]]:
        """The points that the line connects. In a measured series, hollow points are only upper limits, and are left
        out.
        """
        if not self.spans:
            return self.points
        return [point for point, hollow in zip(self.points, self.hollow, strict=True) if not hollow]


@dataclass(frozen=True)
class Figure:
    """The content of a figure, independent of whether it is drawn in the terminal or by matplotlib."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    x_base: int | None
    """The base of the logarithmic x axis, or None if the axis is linear."""
    hollow: str
    """The legend's text for a hollow marker."""
    is_linear: bool = False
    """Whether the y axis is linear, and not logarithmic."""

    def y_position(self, y: float) -> float:
        """Returns the coordinate of the value `y` along the y axis."""
        return y if self.is_linear else math.log10(y)

    def x_position(self, x: float) -> float:
        """Returns the coordinate of the value `x` along the x axis.

        The logarithm is taken here and not by matplotlib, because a message length may be too large for a float.
        """
        if self.is_doubly_logarithmic:
            return math.log2(math.log2(x))
        return math.log(x, self.x_base) if self.x_base else x

    @cached_property
    def is_doubly_logarithmic(self) -> bool:
        """Whether the x axis shows log2(log2 x), which it does when even the exponents of x span a wide range."""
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
"""The axis label for each kind of damage, in the order of preference for the x axis."""
_LABELS = {"bisect": "bisect (fails with p < 2^-32)", "guess-check": "guess-check (may fail)"}
"""The legend's text for the schemes whose guarantee needs a caveat."""
_SMALLEST_LINEAR = 0.002
"""The smallest failure rate above 0 that is still visible on a linear axis."""
_SHORT_NAMES = {"delete": "del", "insert": "ins", "rate": "p", "insert_rate": "pi", "flip_rate": "pf", "burst": "x"}
"""The abbreviations that `damage_text` uses for kinds of damage."""


def redundancy_figure(rows: Sequence[Row]) -> Figure:
    """Returns the figure of each scheme's redundancy against n, with the bounds and any published formulas.

    `rows` are those of `report -n`. If they have a single n and several k, the x axis is k instead.
    """
    only_k = len({row["n"] for row in rows}) == 1 and len({row["k"] for row in rows}) > 1
    axis, other = ("k", "n") if only_k else ("n", "k")
    values = sorted({row[other] for row in rows})
    legend = _legend(rows)
    series = []
    for style, value in enumerate(values):
        suffix = f", {other} = {value}" if len(values) > 1 else ""
        alike = sorted((row for row in rows if row[other] == value), key=lambda row: row[axis])
        published = [row for row in alike if row.get("source")]
        alike = [row for row in alike if not row.get("source")]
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
        for mark, formula in enumerate(dict.fromkeys(row["scheme"] for row in published), 1):
            own = [row for row in published if row["scheme"] == formula]
            points = [(row[axis], row["redundancy"]) for row in own]
            label = f"term only: {formula}{suffix}, {own[0]['source']}"
            series.append(Series(label, points, guide=True, mark=str(mark)))
    lost = f"lost {rows[0]['unit']}s"
    title = f"Redundancy for {other} = {', '.join(map(format_value, values))} {'bits' if only_k else lost}"
    x_label, x_base = (f"{lost} k", None) if only_k else ("message length n (bits)", 2)
    return Figure(title, x_label, "redundancy (bits)", [s for s in series if s.points], x_base, "too large to run")


def _legend(rows: Sequence[Row]) -> dict[str, str]:
    """Maps the name of each scheme in `rows` to its name in the legend.

    A user's code, FILE.py:CLASS, is shown without the file, unless two schemes would then have the same name.
    """
    short = {row["scheme"]: re.sub(r"^[^(]*:", "", row["scheme"]) for row in rows}
    return short if len(set(short.values())) == len(short) else {name: name for name in short}


def rate_figure(rows: Sequence[Row]) -> Figure:
    """Returns the figure of each scheme's code rate against the deletion probability, with the bounds on capacity."""
    rows = sorted(rows, key=lambda row: row["rate"])
    series = []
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
    """Returns the figure of the failure rate in `simulate`'s rows against the first quantity that varies among them.

    Kinds of damage are preferred to n and k. The y axis is logarithmic if the x axis is an error rate, or if some
    failure rate is too small to see otherwise. A row without failures is then drawn hollow, at its upper confidence
    limit.
    """
    varied = [key for key in (*_DAMAGE_LABELS, "n", "k") if len({row[key] for row in rows}) > 1]
    axis = next(iter(varied), None) or next((key for key in _DAMAGE_LABELS if rows[0][key]), "delete")
    groups: dict[str, list[Row]] = {}
    legend = _legend(rows)
    has_insertions = any(row[key] for row in rows for key in ("edits", "insert", "flip", "insert_rate", "flip_rate"))
    is_linear = not axis.endswith("rate") and min(row["failure_rate"] or 1 for row in rows) >= _SMALLEST_LINEAR
    for row in sorted(rows, key=lambda row: row[axis] or 0):
        caveat = " (deletions only)" if has_insertions and row["scheme"] in ("bisect", "sima-bruck") else ""
        names = [
            legend[row["scheme"]] + caveat,
            *(f"{key} = {format_value(row[key])}" for key in varied if key in ("n", "k") and key != axis),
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
    fixed = ", ".join(f"{key} = {format_value(rows[0][key])}" for key in ("n", "k") if key not in varied)
    base = 10 if axis.endswith("rate") and all(row[axis] for row in rows) else 2 if axis == "n" else None
    title = f"Words that fail at {fixed}" if fixed else "Words that fail"
    trials = {row["trials"] for row in rows}
    title += f"; {count(trials.pop(), 'trial')}/point" if len(trials) == 1 else ""
    labels = _DAMAGE_LABELS.get(axis, axis), "failure rate"
    return Figure(title, *labels, series, base, "none failed: 95% upper limit", is_linear)


def damage_text(row: Row, without: str = "") -> str:
    """Returns a short description of a row's damage, such as "del 2 ins 1", leaving out the key named by `without`."""
    used = [key for key in _DAMAGE_LABELS if key != without and row[key] and (key, row[key]) != ("burst", 1)]
    words = [f"{_SHORT_NAMES.get(key, key)} {row[key]:g}" for key in used]
    if row["at"]:
        words.append(f"at {len(row['at'])}")
    if row["gilbert"]:
        words.append("in bursts")
    if not words and not without:
        return "none"
    return " ".join(words)
