"""A figure for a paper, by matplotlib, an optional extra."""

import io
from itertools import cycle

import matplotlib
from matplotlib import figure as drawing
from matplotlib.ticker import FuncFormatter, MaxNLocator

from kdel.cli.plots.figure import Figure

_COLOURS = ("#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Told apart also with colour blindness. Markers differ too, for print."""


def draw(figure: Figure, kind: str) -> bytes:
    sheet = drawing.Figure(figsize=(7, 4), layout="constrained")
    axes = sheet.subplots()
    colours, markers, dashes = cycle(_COLOURS), cycle("os^Dv<>P"), cycle(("--", "-.", ":"))
    # Powers of two are placed by their exponent, which stays small where n does not.
    place = figure.place if figure.x_base == 2 else float
    for series in figure.series:
        xs, ys = [place(x) for x, _ in series.points], [float(y) for _, y in series.points]
        label = series.label.replace("log2", r"$\log_2$")
        if series.guide:
            axes.plot(xs, ys, next(dashes), color="0.35", linewidth=1, marker="_" * (len(xs) == 1), label=label)
            continue
        colour, marker = next(colours), next(markers)
        axes.plot(xs, ys, color=colour, marker=marker, markersize=5, linewidth=1.3, label=label)
        for x, y, hollow in zip(xs, ys, series.hollow, strict=False):
            if hollow:
                axes.plot(x, y, color=colour, marker=marker, markersize=5, markerfacecolor="white")
        if series.spans:
            axes.vlines(xs, *zip(*series.spans, strict=True), color=colour, linewidth=1)
    if figure.has_hollow:
        axes.plot([], [], "o", color="0.35", markersize=5, markerfacecolor="white", label=figure.hollow)
    axes.set(title=figure.title, xlabel=figure.x_label, ylabel=figure.y_label, yscale="log")
    if figure.x_base == 10:
        axes.set_xscale("log")
    elif all(isinstance(x, int) for series in figure.series for x, _ in series.points):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if figure.x_base == 2:
        axes.xaxis.set_major_formatter(FuncFormatter(lambda exponent, _: f"$2^{{{exponent:g}}}$"))
    axes.grid(color="0.9", linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)
    sheet.legend(loc="outside right upper", frameon=False, fontsize="small")
    data = io.BytesIO()
    dateless = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}[kind]
    with matplotlib.rc_context({"svg.hashsalt": "kdel"}):
        sheet.savefig(data, format=kind, dpi=200, metadata=dateless)
    return data.getvalue()
