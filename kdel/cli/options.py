"""Options that several commands share, so that each means the same everywhere."""

import os
from collections.abc import Callable
from typing import Any

import click

from kdel.bits import UNIT_BITS
from kdel.cli.io.messages import flag, note
from kdel.cli.numbers import Real, Several, Whole
from kdel.codes import BASELINES, CLASSICS, SCHEMES
from kdel.codes.guarantee import MAX_K
from kdel.errors import InputError
from kdel.stream import MAX_FRAME, SYMBOLS
from kdel.system.workers import cores_for

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


class _Scheme(click.Choice[str]):
    """One of kdel's, or a user's own."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return str(value) if ":" in str(value) else super().convert(value, param, ctx)


_NAMES = ["auto", *SCHEMES, "soft", *CLASSICS, *BASELINES]
SCHEME, SCHEME_OR_ALL = (_Scheme(names, case_sensitive=False) for names in (_NAMES, [*_NAMES, "all"]))
SCHEME_NAMES = f"{', '.join(_NAMES)}, or FILE.py:CLASS, your own subclass of kdel.Code"
BISECT_PROMISE = (
    "bisect corrects deletions only, and its promise is probabilistic: taking its hash as random, all but 1 in 2^32 "
    "words survive every pattern of k deletions. It refuses the others, and any word whose search reaches a cap."
)
UNIT = click.Choice(list(UNIT_BITS), case_sensitive=False)
STRENGTH = Whole(1, MAX_K)
PATH = click.Path(readable=False, allow_dash=True)
"""Checked when it is opened, so that one bad file of many does not stop the rest."""


def together(*decorators: Decorator) -> Decorator:
    def decorate(function: Command) -> Command:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def _remember(ctx: click.Context, param: click.Parameter, value: bool) -> None:
    ctx.meta[str(param.name)] = value


def output_instead_of(usual_place: str) -> Decorator:
    return together(
        click.option("-o", "--output", type=PATH, metavar="FILE", help=f"Write here, not {usual_place}."),
        click.option("-f", "--force", is_flag=True, help="Replace files that exist."),
    )


loudness = together(
    click.option("-q", "--quiet", is_flag=True, expose_value=False, callback=_remember, help="Say only errors."),
    click.option("-v", "--verbose", is_flag=True, expose_value=False, callback=_remember, help="Say more."),
)
output = output_instead_of("to stdout")
output_dir = click.option(
    "--output-dir", type=PATH, metavar="DIR", help="Write one file here for each input, and print a row for each."
)
recursive = click.option("-r", "--recursive", is_flag=True, help="Take directories, and the files below them.")
sidecar = click.option("--sidecar", type=PATH, metavar="PATH", help="The sidecar.  [default: FILE.kfix]")
bit_order = click.option(
    "--bit-order",
    type=click.Choice(["msb", "lsb"]),
    help="Which bit of each byte the link sends first; a UART sends lsb.  [default: msb]",
)
skip_junk = click.option("--skip-junk", is_flag=True, help="Only warn of bytes around whole streams, and exit 0.")
combine = click.option(
    "--combine", is_flag=True, help="All inputs are copies of one stream, each perhaps cut or damaged."
)
symbols = click.option(
    "--symbols",
    type=click.Choice(SYMBOLS, case_sensitive=False),
    help="The input has one value for each bit, of any scale and polarity: floats, signed bytes, bytes around 128, "
    "or 0 and 1.",
)
forget_missing = click.option(
    "--forget-missing", is_flag=True, help="Protected files that are missing were deleted on purpose."
)
keep_edits = click.option(
    "--keep-edits", is_flag=True, help="You edit files here: a plausible edit with a new time is not damage."
)
update = click.option("--update", is_flag=True, help="Skip files whose output is up to date; replace other outputs.")
_STYLE = click.Choice(["table", "json", "csv", "markdown", "latex"], case_sensitive=False)
_STYLE_HELP = "How to print rows; json is one object a line."
_STYLES_BY_SUFFIX = {".csv": "csv", ".json": "json", ".md": "markdown", ".tex": "latex"}


def _style_of_output(ctx: click.Context, param: click.Parameter, given: str | None) -> str:
    """click handles the options that were given before the others, so the output is known by now."""
    name = ctx.params.get("output")
    return given or _STYLES_BY_SUFFIX.get(os.path.splitext(name)[1].lower() if isinstance(name, str) else "", "table")


row_format = click.option("--format", "style", type=_STYLE, default="table", help=_STYLE_HELP)
rows_output = together(
    output,
    click.option(
        "--format",
        "style",
        type=_STYLE,
        callback=_style_of_output,
        help=f"{_STYLE_HELP}  [default: as -o ends in .csv, .json, .md or .tex, and otherwise table]",
    ),
)
jobs = click.option(
    "-j",
    "--jobs",
    type=Whole(0, 256),
    default=1,
    metavar="J",
    callback=lambda ctx, param, value: cores_for(value),
    help="Cores to use; 0 for all.  [default: 1]",
)
automatic_jobs = click.option(
    "-j",
    "--jobs",
    type=Whole(0, 256),
    metavar="J",
    callback=lambda ctx, param, value: None if value is None else cores_for(value),
    help="Cores to use; 0 for all.  [default: up to 8 for a large file, and otherwise 1]",
)
stream_shape = together(
    click.option("--frame", type=Whole(1, MAX_FRAME), metavar="BYTES", help="Data in each frame.  [default: 8K]"),
    click.option(
        "--parity",
        type=Whole(0, 100, percent=True),
        metavar="PERCENT",
        help="Extra frames, which make up for lost ones.  [default: 0, or 3 with rates]",
    ),
)
link = together(
    click.option("--rate", type=Real(1), metavar="P", help="The probability that the link loses a unit."),
    click.option("--insert-rate", type=Real(1), metavar="P", help="The probability that it inserts one."),
    click.option("--flip-rate", type=Real(1), metavar="P", help="The probability that it changes one."),
)
seed = click.option("--seed", type=Whole(0, 1 << 128), metavar="N", help="Make the run repeatable.")
plot = click.option("--plot", type=PATH, metavar="FILE", help="Draw FILE.png, .svg or .pdf; - draws in the terminal.")


def damage(lists: bool, delete_names: tuple[str, ...]) -> Decorator:
    """The options that make a Damage. With `lists`, each takes several values."""

    def option(names: tuple[str, ...], kind: click.ParamType[Any], metavar: str, text: str) -> Decorator:
        return click.option(
            *names, type=Several(kind) if lists else kind, metavar=f"{metavar},..." if lists else metavar, help=text
        )

    return together(
        option((*delete_names, "delete"), Whole(0), "K", "Delete exactly K units, uniformly placed."),
        option(("--insert",), Whole(0), "I", "Insert exactly I random units."),
        option(("--flip",), Whole(0), "F", "Change exactly F units."),
        option(("--edits",), Whole(0), "E", "Make E edits, each an insertion or a deletion with equal chance."),
        option(("--every",), Whole(1), "N", "Those counts in every N units."),
        option(("--burst",), Whole(1), "L", "Each deletion takes L units in a row."),
        option(("--rate",), Real(1), "P", "Delete each unit with probability P."),
        option(("--insert-rate",), Real(1), "P", "Insert before each unit with probability P."),
        option(("--flip-rate",), Real(1), "P", "Change each unit with probability P."),
        click.option(
            "--at",
            type=Several(Whole(-(1 << 62))),
            metavar="0,17,-1",
            help="Delete these positions, from 0; negative ones count from the end.",
        ),
        click.option(
            "--gilbert",
            type=Several(Real(10**9), keeps_repeats=True),
            metavar="ENTER,LEAVE,FACTOR",
            help="A bad state: the chances to enter and leave it at each unit, and its factor on all rates.",
        ),
    )


def chosen_seed(given: int | None) -> int:
    value = int.from_bytes(os.urandom(4), "big") if given is None else given
    note(f"seed {value}")
    return value


def refuse(reason: str, **given: object) -> None:
    """Stop if any of these options was given. `reason` completes a sentence that begins with its name."""
    for name, value in given.items():
        if value:
            raise InputError(f"{flag(name)} {reason}")
