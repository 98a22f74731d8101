"""Shows the stages of one word's encoding or decoding."""

import math
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import click
from bitarray import bitarray

from kdel.analysis import Row
from kdel.cli.io.rows import FOR_PROGRAMS, row_writer, show, width_of
from kdel.cli.io.stages import COMMON, STAGES, Stage
from kdel.codes.base import Trace
from kdel.codes.word_lists import Result
from kdel.errors import count
from kdel.system.outputs import Write

_LONGEST_VALUE, _MOST_LINES = 72, 4


def beside_the_bound(n: int, k: int, redundancy: int) -> str:
    return f"the redundancy is {count(redundancy, 'bit')}, and 8k log2 n is {show(8 * k * math.log2(n))}"


@contextmanager
def explainer(style: str | None, write: Write) -> Iterator[Callable[[Result], None]]:
    """Gives a function that writes the result for one word, with its stages if there is a `style` to show them in.

    With the style table the stages go to stderr. In any other they take the place of the output.
    """
    if style is None:
        yield lambda result: write(result.text.encode())
        return
    with row_writer(style, write, ()) as add_row:

        def explain(result: Result) -> None:
            if style == "table":
                click.echo(_for_people(result.trace, result.length - result.n), err=True)
                write(result.text.encode())
            elif style in FOR_PROGRAMS:
                add_row(_as_data(result.trace))
            else:
                for stage in _stages(result.trace, "received" in result.trace):
                    add_row(stage | {"value": stage["value"].replace("\n", "; ")})

        yield explain


def _as_data(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_data(item) for item in value]
    if isinstance(value, bitarray):
        return value.to01()
    if hasattr(value, "tolist"):  # numpy's arrays and numbers, in the trace of a user's code
        return _as_data(value.tolist())
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _stages(trace: Trace, is_decoding: bool) -> Iterator[Row]:
    """Yields the title of each stage, its value cut to a few lines, and the sentence on what it does."""
    known = COMMON | STAGES.get(trace["scheme"], {})
    for key, value in trace.items():
        stage = known.get(key) or Stage(str(key).replace("_", " "))
        lines = _words(value).splitlines()
        if key not in ("parts", "undone", "constants"):
            lines = [line if len(line) <= _LONGEST_VALUE else line[: _LONGEST_VALUE - 4] + " ..." for line in lines]
            lines = lines if len(lines) <= _MOST_LINES else [*lines[: _MOST_LINES - 1], f"... {len(lines)} in all"]
        yield {
            "stage": stage.title,
            "value": "\n".join(lines),
            "meaning": (is_decoding and stage.decoding) or stage.encoding,
        }


def _for_people(trace: Trace, redundancy: int) -> str:
    fill = partial(textwrap.fill, width=min(100, width_of(2, 100)), subsequent_indent="    ", break_on_hyphens=False)
    lines, is_cut = [], False
    for stage in _stages(trace, "received" in trace):
        values = stage["value"].splitlines()
        is_cut = is_cut or any("..." in value for value in values)
        if len(values) == 1 and len(stage["stage"]) + len(values[0]) < _LONGEST_VALUE:
            lines.append(f"{stage['stage']}: {values[0]}")
        else:
            lines += [f"{stage['stage']}:", *(fill("    " + value) for value in values)]
        if stage["meaning"]:
            lines.append(fill("  - " + stage["meaning"]))
    lines += ["Long values are cut; --format json has them whole."] * is_cut
    return "\n".join([*lines, f"For n = {trace['n']:,}, {beside_the_bound(trace['n'], trace['k'], redundancy)}.\n"])


def _words(value: Any) -> str:
    if isinstance(value, bitarray):
        return f"{len(value)} bits: {value.to01()}" if len(value) > 64 else value.to01() or "(empty)"
    if isinstance(value, dict):
        return ", ".join(f"{key} {_words(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ("\n" if any(isinstance(item, dict | bitarray | list) for item in value) else ", ").join(
            map(_words, value)
        ) or "none"
    return "none" if value is None else str(value)
