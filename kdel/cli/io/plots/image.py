"""A figure for a paper, by matplotlib, an optional extra."""

import io
from collections.abc import Iterator
from itertools import cycle
from typing import Any

import matplotlib
from matplotlib import figure as drawing
from matplotlib.ticker import FuncFormatter, MaxNLocator

from kdel.cli.io.plots.figure import Figure
from kdel.codes import SCHEMES

_COLOURS = ("#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#000000", "#56B4E9", "#882255", "#999933")
"""Told apart also with colour blindness. Markers differ too, for print."""
_MARKERS = "osD^v<>Ph"
_SPREAD = 0.16
_DASHES = ("-", "--", "-.", ":")


def _looks(figure: Figure) -> dict[str, Iterator[tuple[str, str, str]]]:
    """Colour, marker and dash for each scheme's series. Beside others, a scheme keeps its colour in every figure."""
    several = len({series.scheme for series in figure.series if not series.guide}) > 1
    looks: dict[str, Iterator[tuple[str, str, str]]] = {}
    for number, name in enumerate(dict.fromkeys([*SCHEMES, *(series.scheme for series in figure.series)])):
        turns = [(number + i) % len(_COLOURS) for i in range(len(_COLOURS))]
        colours = [_COLOURS[turns[0] if several else turn] for turn in turns]
        looks[name] = zip(
            cycle(colours), cycle([_MARKERS[turn] for turn in turns]), cycle(_DASHES[: 4 if several else 1])
        )
    return looks


def _needs_spreading(figure: Figure) -> bool:
    are_counts = all(isinstance(x, int) for series in figure.series for x, _ in series.points)
    return len(figure.series) > 1 and are_counts and not figure.x_base and bool(figure.series[0].spans)


def draw(figure: Figure, kind: str) -> bytes:
    sheet = drawing.Figure(figsize=(10, 5.5) if len(figure.series) > 14 else (7, 4), layout="constrained")
    axes = sheet.subplots()
    looks = _looks(figure)
    # Powers of two are placed by their exponent, which stays small where n does not.
    place = figure.place if figure.x_base == 2 else float
    for number, series in enumerate(figure.series):
        xs, ys = [place(x) for x, _ in series.points], [float(y) for _, y in series.points]
        label = series.label.replace("log2", r"$\log_2$").replace("2^-32", "$2^{-32}$")
        if series.mark:
            # Several terms coincide, so each has its digit at another point.
            digit: dict[str, Any] = {"marker": f"${series.mark}$", "markevery": [-int(series.mark) % len(xs)]}
            axes.plot(xs, ys, ":", color="0.5", linewidth=0.7, markeredgewidth=0.3, zorder=3, label=label, **digit)
            continue
        if series.guide:
            lone_point = "_" if len(xs) == 1 else ""
            dash = _DASHES[(series.dash or 0) % len(_DASHES)]
            axes.plot(xs, ys, color="0.35", linestyle=dash, linewidth=1, marker=lone_point, label=label)
            continue
        # Equal failure rates are common, so each series of counts stands a little beside the others.
        shift = _SPREAD * (number / (len(figure.series) - 1) - 0.5) if _needs_spreading(figure) else 0
        xs = [x + shift for x in xs]
        colour, marker, dash = next(looks[series.scheme])
        dash = dash if series.dash is None else _DASHES[series.dash % len(_DASHES)]
        style: dict[str, Any] = {"color": colour, "markersize": 5, "linewidth": 1.3, "linestyle": dash}
        axes.plot([place(x) + shift for x, _ in series.line], [float(y) for _, y in series.line], **style)
        axes.plot([], [], marker=marker, label=label, **style)
        for x, y, hollow in zip(xs, ys, series.hollow, strict=True):
            axes.plot(x, y, marker=marker, markerfacecolor="white" if hollow else colour, **style)
        if series.spans:
            axes.vlines(xs, *zip(*series.spans, strict=True), color=colour, linewidth=1)
    if figure.has_hollow:
        axes.plot([], [], "o", color="0.35", markersize=5, markerfacecolor="white", label=figure.hollow)
    y_label = figure.y_label + ", with its 95% interval" * any(series.spans for series in figure.series)
    axes.set(title=figure.title, xlabel=figure.x_label, ylabel=y_label, yscale="linear" if figure.is_linear else "log")
    if figure.is_linear:
        axes.set_ylim(-0.02, 1.02)
    if figure.x_base == 10:
        axes.set_xscale("log")
    elif all(isinstance(x, int) for series in figure.series for x, _ in series.points):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if figure.x_base == 2:
        exponent_at = (lambda at: 2**at) if figure.is_doubly_logarithmic else float
        axes.xaxis.set_major_formatter(FuncFormatter(lambda at, _: f"$2^{{{exponent_at(at):g}}}$"))
    axes.grid(color="0.9", linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)
    sheet.legend(loc="outside right upper", frameon=False, fontsize="small")
    data = io.BytesIO()
    dateless = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}[kind]
    with matplotlib.rc_context({"svg.hashsalt": "kdel", "pdf.fonttype": 42}):
        sheet.savefig(data, format=kind, dpi=200, metadata=dateless)
    return data.getvalue()
