"""Draws a `plots.Figure`, either as text for the terminal, or to a file with the optional package matplotlib.

A series is one curve of a figure, and a marker is the symbol at one of its points. Most series show the results of a
scheme, that is, of a family of codes such as "ladder". The others are reference lines (`Series.guide`): bounds, or
published formulas for the redundancy of other codes, which have a digit as their marker (`Series.mark`).
"""

import io
import os
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import cycle, pairwise
from typing import Any

import click

from kdel.cli.batch import Destination
from kdel.cli.plots import Figure, Series
from kdel.cli.rows import format_value, terminal_width
from kdel.codes import SCHEMES
from kdel.errors import InputError
from kdel.io.outputs import Write, open_output

_COLOURS = ("#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#000000", "#56B4E9", "#882255", "#999933")
"""The colours of the curves, chosen so that people with colour blindness can tell them apart."""
_MARKERS = "osD^v<>Ph"
_SPREAD = 0.16
"""The distance, in units of the x axis, between the first and the last series when series are shifted sideways.

The shift keeps markers with equal coordinates from hiding each other. `_needs_spreading` says when it applies.
"""
_DASHES = ("-", "--", "-.", ":")
_HEIGHT = 18
"""The number of lines in the drawing area of a terminal plot, not counting the title, the x axis and the legend."""
_MARGIN = 9
"""The width of the labels on a terminal plot's y axis, in characters."""


def _line_styles(figure: Figure) -> dict[str, Iterator[tuple[str, str, str]]]:
    """Maps each scheme to an endless iterator of (colour, marker, dash pattern). Each of its series takes the next one.

    If the figure has several schemes, each scheme has one colour, and its series differ in marker and dashes. kdel's
    main schemes, those in `SCHEMES`, have the same colours in all such figures. If the figure has only one scheme, the
    iterator varies the colour and the marker, and always gives solid lines.
    """
    several = len({series.scheme for series in figure.series if not series.guide}) > 1
    line_styles: dict[str, Iterator[tuple[str, str, str]]] = {}
    for number, name in enumerate(dict.fromkeys([*SCHEMES, *(series.scheme for series in figure.series)])):
        turns = [(number + i) % len(_COLOURS) for i in range(len(_COLOURS))]
        colours = [_COLOURS[turns[0] if several else turn] for turn in turns]
        line_styles[name] = zip(
            cycle(colours), cycle([_MARKERS[turn] for turn in turns]), cycle(_DASHES[: 4 if several else 1])
        )
    return line_styles


def _needs_spreading(figure: Figure) -> bool:
    """Returns whether to shift each series sideways a little, so that markers with equal coordinates stay visible.

    That is done if there are several series, the first has error bars, the x axis is linear, and every x is an integer.
    """
    are_counts = all(isinstance(x, int) for series in figure.series for x, _ in series.points)
    return len(figure.series) > 1 and are_counts and not figure.x_base and bool(figure.series[0].spans)


def draw(figure: Figure, kind: str) -> bytes:
    """Draws `figure` with matplotlib, and returns the content of a file of the `kind` "png", "svg" or "pdf"."""
    import matplotlib
    from matplotlib import figure as drawing
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    sheet = drawing.Figure(figsize=(10, 5.5) if len(figure.series) > 14 else (7, 4), layout="constrained")
    axes = sheet.subplots()
    line_styles = _line_styles(figure)
    # On a base-2 axis, x is a message length that may be too large for a float, so its logarithm is plotted instead.
    x_position = figure.x_position if figure.x_base == 2 else float
    for number, series in enumerate(figure.series):
        xs, ys = [x_position(x) for x, _ in series.points], [float(y) for _, y in series.points]
        label = series.label.replace("log2", r"$\log_2$").replace("2^-32", "$2^{-32}$")
        if series.mark:
            # Several published formulas can give the same line, so each draws its digit at a different point.
            digit: dict[str, Any] = {"marker": f"${series.mark}$", "markevery": [-int(series.mark) % len(xs)]}
            axes.plot(xs, ys, ":", color="0.5", linewidth=0.7, markeredgewidth=0.3, zorder=3, label=label, **digit)
            continue
        if series.guide:
            lone_point = "_" if len(xs) == 1 else ""
            dash = _DASHES[(series.dash or 0) % len(_DASHES)]
            axes.plot(xs, ys, color="0.35", linestyle=dash, linewidth=1, marker=lone_point, label=label)
            continue
        # Equal failure rates are common, so each series is shifted sideways a little to keep its markers visible.
        shift = _SPREAD * (number / (len(figure.series) - 1) - 0.5) if _needs_spreading(figure) else 0
        xs = [x + shift for x in xs]
        colour, marker, dash = next(line_styles[series.scheme])
        dash = dash if series.dash is None else _DASHES[series.dash % len(_DASHES)]
        style: dict[str, Any] = {"color": colour, "markersize": 5, "linewidth": 1.3, "linestyle": dash}
        axes.plot([x_position(x) + shift for x, _ in series.line], [float(y) for _, y in series.line], **style)
        axes.plot([], [], marker=marker, label=label, **style)
        for x, y, hollow in zip(xs, ys, series.hollow, strict=True):
            axes.plot(x, y, marker=marker, markerfacecolor="white" if hollow else colour, **style)
        if series.spans:
            axes.vlines(xs, *zip(*series.spans, strict=True), color=colour, linewidth=1)
    if figure.has_hollow:
        axes.plot([], [], "o", color="0.35", markersize=5, markerfacecolor="white", label=figure.hollow)
    y_label = figure.y_label
    if any(series.spans for series in figure.series):
        y_label += ", with its 95% interval"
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
    # Omitting the date, and fixing the salt from which SVG ids are hashed, makes the same figure give the same file.
    dateless = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}[kind]
    with matplotlib.rc_context({"svg.hashsalt": "kdel", "pdf.fonttype": 42}):
        sheet.savefig(data, format=kind, dpi=200, metadata=dateless)
    return data.getvalue()


def _layer(series: Series) -> int:
    """Returns the layer of a series' line in a terminal plot. Where characters collide, the higher layer is shown.

    Published formulas get 0, other reference lines 2, and schemes 3. `sketch` puts a series' points one layer above its
    line. The formulas are lowest because one of them coincides with the reference line 8k log2 n, and would hide it.
    """
    return 0 if series.mark else 2 if series.guide else 3


def sketch(figure: Figure, width: int) -> str:
    """Returns `figure` drawn with characters, for a terminal that is `width` columns wide.

    The plot itself uses at most 100 columns. Each curve of a scheme is marked by a letter, which the legend explains.
    """
    columns = max(20, min(width, 100) - _MARGIN - 3)
    xs = sorted({x for series in figure.series for x, _ in series.points})
    ys = [figure.y_position(y) for series in figure.series for _, y in series.points]
    left, right, bottom, top = figure.x_position(xs[0]), figure.x_position(xs[-1]), min(ys), max(ys)

    def column_of(x: float) -> float:
        return (figure.x_position(x) - left) / (right - left) * (columns - 1) if right > left else columns / 2

    def row_of(y: float) -> float:
        return (top - figure.y_position(y)) / (top - bottom) * (_HEIGHT - 1) if top > bottom else 0

    canvas = [[" "] * columns for _ in range(_HEIGHT)]
    points = list[tuple[int, float, float, str]]()  # (layer, column, row, character)
    legend = []
    letters, strokes = cycle("ABCDEFGHIJKLMNOPQRSTUVWXYZ"), cycle("=-~")
    for series in figure.series:
        mark = series.mark or (next(strokes) if series.guide else next(letters))
        cells = [(column_of(x), row_of(y)) for x, y in series.points]
        for (x0, y0), (x1, y1) in pairwise((column_of(x), row_of(y)) for x, y in series.line):
            for x in range(round(x0) + 1, round(x1)):
                points.append((_layer(series), x, y0 + (y1 - y0) * (x - x0) / (x1 - x0), mark if series.guide else "."))
        hollow = series.hollow or [False] * len(cells)
        points += [
            (_layer(series) + 1, x, y, mark.lower() if low else mark) for (x, y), low in zip(cells, hollow, strict=True)
        ]
        legend.append(f"{mark} {series.label}".replace(" ", "\N{NO-BREAK SPACE}"))
    for _, across, down, mark in sorted(points, key=lambda point: point[0]):
        canvas[round(down)][round(across)] = mark

    lines = textwrap.wrap(f"{figure.title}; {figure.y_label}" + ("" if figure.is_linear else " on a log scale"), width)
    for row, cells_of_row in enumerate(canvas):
        height = top - (top - bottom) * row / (_HEIGHT - 1)
        label = format_value(height if figure.is_linear else 10**height) if row % 4 == 0 or row == _HEIGHT - 1 else ""
        lines.append(f"{label:>{_MARGIN}} |{''.join(cells_of_row)}".rstrip())
    ticks = ""
    for value in xs:
        is_power = figure.x_base == 2 and isinstance(value, int) and value.bit_count() == 1
        label = f"2^{int(value).bit_length() - 1}" if is_power else format_value(value)
        at = min(_MARGIN + 2 + round(column_of(value)) - len(label) // 2, _MARGIN + 2 + columns - len(label))
        ticks = ticks.ljust(at) + label if at > len(ticks) else ticks
    lines += [" " * _MARGIN + " +" + "-" * columns, ticks, figure.x_label.center(columns + 2 * _MARGIN).rstrip()]
    lines += textwrap.wrap("   ".join(legend), columns + _MARGIN, break_on_hyphens=False)
    if figure.has_hollow:
        lines.append(f"lower case: {figure.hollow}")
    return "\n".join(lines).replace("\N{NO-BREAK SPACE}", " ") + "\n"


Draw = Callable[[Callable[[], Figure]], None]
"""The type of the function that `plotter` yields, which draws a figure.

Its argument is not the figure but a function that builds it, so that without --plot the figure is never built.
"""


@contextmanager
def plotter(to: Destination, write: Write) -> Iterator[Draw]:
    """Yields a `Draw` function that draws a figure where `to.plot`, the value of --plot, says.

    If that is None, the function does nothing. A file name gives a PNG, SVG or PDF file, according to its suffix. "-"
    gives a plot made of characters. If --format is "table", that plot is passed to `write`, the command's main output,
    and otherwise it goes to stderr.

    For a file, an unknown suffix or a missing matplotlib raises InputError on entering the `with` block, before the
    command spends time on its work.
    """
    name = to.plot
    if name is None:
        yield lambda _: None
    elif name == "-" and to.style == "table":
        yield lambda figure: write(b"\n" + sketch(figure(), terminal_width(1, 80)).encode())
    elif name == "-":
        yield lambda figure: click.echo(sketch(figure(), terminal_width(2, 80)), err=True, nl=False)
    else:
        kind = os.path.splitext(name)[1].lower().lstrip(".")
        if kind not in ("png", "svg", "pdf"):
            raise InputError(f"--plot takes a file that ends in .png, .svg or .pdf, or - for the terminal, not {name}")
        try:
            with _no_backend():
                import_module("matplotlib.figure")
        except ImportError as error:
            raise InputError(
                "plotting to a file needs matplotlib: pip install matplotlib (kdel's extra 'plot'); "
                "--plot - draws in the terminal without it"
            ) from error
        with open_output(name, to.force) as save:
            yield lambda figure: save(draw(figure(), kind))


@contextmanager
def _no_backend() -> Iterator[None]:
    """Hides the environment variable MPLBACKEND within the `with` block.

    Drawing to a file needs no backend, but importing matplotlib fails if the variable names a backend that is not
    installed, as can happen under a notebook.
    """
    backend = os.environ.pop("MPLBACKEND", None)
    try:
        yield
    finally:
        if backend is not None:
            os.environ["MPLBACKEND"] = backend
