"""Turns the results of `kdel report` and `kdel simulate` into `Figure` objects, which the module `drawing` draws.

A row is a dict that holds one result, and a scheme is a family of codes, such as "ladder". n is the length of a message
in bits, k is the number of deletions that a code corrects, and the redundancy is the length of a codeword minus n. A
published formula is the leading term of the redundancy of a code from the literature, and its rows have a citation
under the key "source".

Damage is what the simulated channel does to a codeword. It deletes, inserts or flips (substitutes) units, which are
bits, DNA bases or bytes. A marker is the symbol that is drawn at a point of a curve.
"""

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
    """For each point, whether its marker is drawn as an outline. The sequence is empty for a reference line.

    In a figure of redundancy, a hollow marker stands for a code that is too large to run. In a figure of failure rates
    with a logarithmic y axis, it stands for a simulation in which no trial failed.
    """
    spans: Sequence[tuple[float, float]] = ()
    """For each point, the (low, high) ends of its error bar. Only curves of simulated failure rates have error bars.

    A bar is the 95% confidence interval of the failure rate. For a hollow point, both ends are that interval's top.
    """
    scheme: str = ""
    """The name of the curve's scheme, which selects its colour and marker. It is empty for a reference line."""
    mark: str = ""
    """If the curve is a published formula, the digit that is drawn as its marker, such as "1". Otherwise empty."""
    dash: int | None = None
    """The index of the line's dash pattern in `drawing._DASHES`, or None to let `drawing` choose a pattern."""

    @property
    def line(self) -> Sequence[tuple[float, float]]:
        """The points that the curve's line connects: all of them, except that a series with `spans` omits hollow ones.

        In such a series, a hollow point is not a measured failure rate but only an upper confidence limit.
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
    """True if the y axis is linear, and False if it is logarithmic."""

    def y_position(self, y: float) -> float:
        """Returns the coordinate of the value `y` along the y axis: `y` on a linear axis, and otherwise log10 y."""
        return y if self.is_linear else math.log10(y)

    def x_position(self, x: float) -> float:
        """Returns the coordinate of the value `x` along the x axis.

        That is log2(log2 x) if `is_doubly_logarithmic`, the logarithm of `x` to `x_base` on any other logarithmic axis,
        and `x` itself on a linear one. Taking the logarithm here allows an integer `x`, such as n = 2^2000, that is too
        large for a float and so for matplotlib.
        """
        if self.is_doubly_logarithmic:
            return math.log2(math.log2(x))
        return math.log(x, self.x_base) if self.x_base else x

    @cached_property
    def is_doubly_logarithmic(self) -> bool:
        """Whether the x axis shows log2(log2 x), because the exponents of the x values span a wide range.

        That is so if `x_base` is 2, the x values run from 2^a to 2^b with a >= 1, and b is above both 256 and 16a.
        """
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
"""Maps the keys of a `simulate` row that hold a count, rate or length of damage to their labels on the x axis.

If several of these keys vary among the rows, the one that is listed first becomes the x axis.
"""
_LABELS = {"bisect": "bisect (fails with p < 2^-32)", "guess-check": "guess-check (may fail)"}
"""The names in `redundancy_figure`'s legend for the two schemes that may fail to correct k deletions."""
_SMALLEST_LINEAR = 0.002
"""If any failure rate is above 0 but below this, the y axis is logarithmic, since a linear one would show it as 0."""
_SHORT_NAMES = {"delete": "del", "insert": "ins", "rate": "p", "insert_rate": "pi", "flip_rate": "pf", "burst": "x"}
"""The abbreviations that `damage_text` prints for keys of `_DAMAGE_LABELS`. The other keys are printed in full."""


def redundancy_figure(rows: Sequence[Row]) -> Figure:
    """Returns the figure of each scheme's redundancy against n, with one curve for each scheme and k.

    `rows` are those of `report -n`. If they have a single n and several k, the x axis is k instead, and each scheme has
    one curve. The reference lines are 8k log2 n (the leading term of Sima and Bruck's code) and any published formulas.
    If each scheme has only one curve, Levenshtein's bounds k log2 n and 2k log2 n are drawn too.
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

    A user's own code is named FILE.py:CLASS, and is shortened to CLASS. Built-in names stay as they are. If shortening
    would give any two schemes the same name, then no name at all is shortened.
    """
    short = {row["scheme"]: re.sub(r"^[^(]*:", "", row["scheme"]) for row in rows}
    return short if len(set(short.values())) == len(short) else {name: name for name in short}


def rate_figure(rows: Sequence[Row]) -> Figure:
    """Returns the figure of each scheme's code rate (data bits per bit sent) against the deletion probability p.

    `rows` are those of `report --rate`. The reference lines are the bounds 1 - p and 1 - H(p) on the capacity of the
    deletion channel, where H is the binary entropy.
    """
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
    """Returns the figure of the failure rates in the `rows` of `simulate`.

    The candidates for the x axis are, in order, the keys of `_DAMAGE_LABELS`, n and k. The first one whose value
    differs among the rows is used. If none differs, the x axis is the first key of `_DAMAGE_LABELS` other than "burst"
    that has a non-zero value, or else the number of deletions. Rows go on separate curves if they differ in their
    scheme or in another of the candidates.

    The y axis is logarithmic if the x axis is a deletion, insertion or flip rate, or if some failure rate is above 0
    but below `_SMALLEST_LINEAR`. Such an axis cannot show 0, so a row without failures gets a hollow marker at the
    upper end of its confidence interval.
    """
    varied = [key for key in (*_DAMAGE_LABELS, "n", "k") if len({row[key] for row in rows}) > 1]
    present = [key for key in _DAMAGE_LABELS if rows[0][key] and key != "burst"]
    axis = [*varied, *present, "delete"][0]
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
    """Returns a short description of the damage in a row of `simulate`, such as "del 2 ins 1".

    Values of 0 or None, and a burst length of 1, are left out. "at 3" means that --at gave three positions to delete,
    and "in bursts" means that --gilbert was given. `without` may name one key of `_DAMAGE_LABELS` to leave out too. If
    there is nothing to describe, the result is "none", or "" if `without` was given.
    """
    used = [key for key in _DAMAGE_LABELS if key != without and row[key] and (key, row[key]) != ("burst", 1)]
    words = [f"{_SHORT_NAMES.get(key, key)} {row[key]:g}" for key in used]
    if row["at"]:
        words.append(f"at {len(row['at'])}")
    if row["gilbert"]:
        words.append("in bursts")
    if not words and not without:
        return "none"
    return " ".join(words)
