"""A figure in characters."""

import textwrap
from itertools import cycle, pairwise

from kdel.cli.io.plots.figure import Figure, Series
from kdel.cli.io.rows import show

_HEIGHT = 18
_MARGIN = 9


def _layer(series: Series) -> int:
    """Higher layers are drawn over lower ones. The published terms lie lowest, since one of them is 8k log2 n too."""
    return 0 if series.mark else 2 if series.guide else 3


def sketch(figure: Figure, width: int) -> str:
    columns = max(20, min(width, 100) - _MARGIN - 3)
    xs = sorted({x for series in figure.series for x, _ in series.points})
    ys = [figure.height(y) for series in figure.series for _, y in series.points]
    left, right, bottom, top = figure.place(xs[0]), figure.place(xs[-1]), min(ys), max(ys)

    def column_of(x: float) -> float:
        return (figure.place(x) - left) / (right - left) * (columns - 1) if right > left else columns / 2

    def row_of(y: float) -> float:
        return (top - figure.height(y)) / (top - bottom) * (_HEIGHT - 1) if top > bottom else 0

    canvas = [[" "] * columns for _ in range(_HEIGHT)]
    points = list[tuple[int, float, float, str]]()
    legend, letters, strokes = [], cycle("ABCDEFGHIJKLMNOPQRSTUVWXYZ"), cycle("=-~")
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
        label = show(height if figure.is_linear else 10**height) if row % 4 == 0 or row == _HEIGHT - 1 else ""
        lines.append(f"{label:>{_MARGIN}} |{''.join(cells_of_row)}".rstrip())
    ticks = ""
    for value in xs:
        is_power = figure.x_base == 2 and isinstance(value, int) and value.bit_count() == 1
        label = f"2^{int(value).bit_length() - 1}" if is_power else show(value)
        at = min(_MARGIN + 2 + round(column_of(value)) - len(label) // 2, _MARGIN + 2 + columns - len(label))
        ticks = ticks.ljust(at) + label if at > len(ticks) else ticks
    lines += [" " * _MARGIN + " +" + "-" * columns, ticks, figure.x_label.center(columns + 2 * _MARGIN).rstrip()]
    lines += textwrap.wrap("   ".join(legend), columns + _MARGIN, break_on_hyphens=False)
    if figure.has_hollow:
        lines.append(f"lower case: {figure.hollow}")
    return "\n".join(lines).replace("\N{NO-BREAK SPACE}", " ") + "\n"
