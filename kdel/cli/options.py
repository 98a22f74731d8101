"""Options that several commands share, so that each means the same everywhere.

Options that belong together reach a command as one small typed object.

To add an option to a group, declare it on the command and give the group a field of the same name.

Numbers as people type them: 4096, 2^12, 4K, 4KiB, 1e-5, 5%, and lists of those.
"""

import os
import re
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import click

from kdel.arguments import Symbols
from kdel.bits import UNIT_BITS, BitOrder
from kdel.cli.messages import flag, note
from kdel.codes import BASELINES, CLASSICS, SCHEMES
from kdel.codes.base import MAX_K
from kdel.errors import InputError
from kdel.io.workers import cores_for
from kdel.stream import MAX_FRAME, SYMBOLS

_MAX_EXPONENT = 1 << 16
_LONGEST_RANGE = 4096
_OUTER_COMMA = re.compile(r",(?![^:]*\)\s*(?:,|$))")
"""Not one among the arguments in FILE.py:CLASS(a=1, b=2)."""
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?:(?P<base>\d{1,20})(?:\^|\*\*)(?P<power>-?\d{1,9})"
    r"|(?=\.?\d)(?P<whole>\d{0,99})(?:\.(?P<part>\d{0,99}))?(?:e(?P<exponent>[-+]?\d{1,4}))?"
    r" ?(?:(?P<prefix>[kmgt])(?P<suffix>ib|i|b)?|b|(?P<percent>%))?)",
    re.IGNORECASE | re.ASCII,
)


def parse_number(text: str) -> tuple[int, int] | None:
    """As a fraction. K and KiB are 1024, and KB is 1000, as in GNU tools.

    >>> [parse_number(text) for text in ("2^12", "4K", "1.5KB", "1e-5", "4 096")]
    [(4096, 1), (4096, 1), (15000, 10), (1, 100000), None]
    """
    found = _NUMBER.fullmatch(text.strip().replace("_", ""))
    if found is None:
        return None
    if found["base"]:
        value, base, power, below = 1, int(found["base"]), int(found["power"]), 1
        if abs(power) * (base.bit_length() - 1) > _MAX_EXPONENT or (base == 0 and power < 0):
            return None
    else:
        part = found["part"] or ""
        value, base, power, below = (int(found["whole"] + part), 10, int(found["exponent"] or 0), 10 ** len(part))
        if found["prefix"]:
            value *= (1000 if found["suffix"] in ("b", "B") else 1024) ** ("kmgt".index(found["prefix"].lower()) + 1)
        below *= 100 if found["percent"] else 1
    value = -value if found["sign"] == "-" else value
    return value * base ** max(power, 0), below * base ** max(-power, 0)


class Whole(click.ParamType[int]):
    name = "integer"

    def __init__(self, low: int, high: int | None = 1 << 62, percent: bool = False) -> None:
        self.low, self.high, self.percent = low, high, percent

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        text = str(value).removesuffix("%") if self.percent else str(value)
        fraction = parse_number(text)
        if fraction is None or fraction[0] % fraction[1]:
            if param and "-k" in param.opts and os.path.exists(text):
                self.fail(f"{text!r} is a file. -k takes the number of deletions; inputs are always kept.", param, ctx)
            self.fail(f"{value!r} is not a whole number such as 4096, 2^12 or 4K, up to 2^{_MAX_EXPONENT}.", param, ctx)
        number = fraction[0] // fraction[1]
        if number < self.low:
            self.fail(f"{value} is less than {self.low}, the least that it can be.", param, ctx)
        if self.high is not None and number > self.high:
            self.fail(f"{value} is more than the limit of {self.high}.", param, ctx)
        return number


class Real(click.ParamType[float]):
    name = "number"

    def __init__(self, high: int, positive: bool = False, percent: bool = False) -> None:
        self.high, self.positive, self.percent = high, positive, percent

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        above, below = parse_number(str(value).removesuffix("%" if self.percent else "")) or (-1, 1)
        if not 0 <= above <= self.high * below or (self.positive and not above / below):
            low = "above 0 and up" if self.positive else "from 0"
            self.fail(f"{value!r} is not a number {low} to {self.high}, such as 0.5 or 1e-5.", param, ctx)
        return above / below


class Several(click.ParamType[tuple[Any, ...]]):
    """A comma list, without its repeats. Whole numbers may be ranges.

    >>> Several(Whole(0)).convert("1..3,2^4..2^6", None, None)
    (1, 2, 3, 16, 32, 64)
    """

    name = "list"

    def __init__(self, each: click.ParamType[Any], keeps_repeats: bool = False) -> None:
        self.each, self.keeps_repeats = each, keeps_repeats

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[Any, ...]:
        if isinstance(value, tuple):
            return value
        items = [item.strip() for item in _OUTER_COMMA.split(str(value))]
        if any(re.fullmatch(r"0\d\d", item) for item in items[1:]):
            self.fail(f"commas separate the values of a list, so write {value!r} without thousands marks.", param, ctx)
        values = [each for item in items for each in self._values(item, param, ctx)]
        return tuple(values if self.keeps_repeats else dict.fromkeys(values))

    def _values(self, item: str, param: click.Parameter | None, ctx: click.Context | None) -> list[Any]:
        ends = [end.strip() for end in item.split("..", 1)]
        if len(ends) == 1 or not isinstance(self.each, Whole):
            return [self.each.convert(item, param, ctx)]
        low, high = (self.each.convert(end, param, ctx) for end in ends)
        are_powers = all(end.startswith(("2^", "2**")) for end in ends)
        first, last = (low.bit_length() - 1, high.bit_length() - 1) if are_powers else (low, high)
        if not 0 <= last - first < _LONGEST_RANGE:
            self.fail(f"a range rises, and has at most {_LONGEST_RANGE} values; 2^4..2^20 takes powers.", param, ctx)
        return [1 << step if are_powers else step for step in range(first, last + 1)]

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> list[Any]:
        return self.each.shell_complete(ctx, param, incomplete)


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


if TYPE_CHECKING:
    from kdel.stream.encoder import AnySettings


def grouped(**groups: type) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Decorates a command: each keyword names one of its parameters, and the class that it is made of.

    A class takes the options that are named like its fields. One that has no value, or that the command does not
    offer, is left to the field's default. Options of no group are passed on as they are.

    >>> grouped(words=WordOptions)(lambda words, jobs: print(words, jobs))(bits=True, fasta=None, jobs=2)
    WordOptions(bits=True, fasta=False, explain=False, label=False) 2
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def call(**values: Any) -> None:
            made = {}
            for parameter, group in groups.items():
                # These stay in the order in which they were typed, which is the order of a sweep's rows.
                own = {name: values.pop(name) for name in list(values) if name in group.__annotations__}
                made[parameter] = group(**{name: value for name, value in own.items() if value is not None})
            command(**values, **made)

        return call

    return decorate


class CodeOptions(NamedTuple):
    """One code. What was not given is None, because streams and words have different defaults."""

    n: int | None = None
    k: int | None = None
    scheme: str | None = None
    unit: str | None = None


class CodeLists(NamedTuple):
    """Codes to run in every combination."""

    n: tuple[int, ...] = ()
    k: tuple[int, ...] = ()
    scheme: tuple[str, ...] = ()
    unit: str | None = None


class Shape(NamedTuple):
    """How a stream is laid out."""

    frame: int | None = None
    parity: int | None = None
    text: bool = False
    rate: float | None = None
    insert_rate: float | None = None
    flip_rate: float | None = None
    live: bool = False
    bit_order: BitOrder | None = None

    def settings(self, scheme: str | None, k: int | None, unit: str | None) -> "AnySettings":
        """The settings of a stream of this shape, with the defaults for what was not given."""
        from kdel.stream.encoder import choose

        if unit == "base":
            raise InputError("a stream's unit is bit or byte, not 'base'; bases are for words (--bits)")
        rates = self.rate, self.insert_rate, self.flip_rate
        return choose(scheme or "auto", k, unit or "bit", self.frame, self.parity, rates, self.live)


class Receiver(NamedTuple):
    """How a stream is received."""

    salvage: bool = False
    skip_junk: bool = False
    once: bool = False
    live: bool = False
    combine: bool = False
    symbols: Symbols | None = None


class WordOptions(NamedTuple):
    """Whether the input is bare words, and how they are shown."""

    bits: bool = False
    fasta: bool = False
    explain: bool = False
    label: bool = False


class DamageOptions(TypedDict, total=False):
    """The arguments of `Damage` that were given. A given 0 is not the same as none."""

    delete: int
    insert: int
    flip: int
    edits: int
    every: int
    burst: int
    rate: float
    insert_rate: float
    flip_rate: float
    at: tuple[int, ...]
    gilbert: tuple[float, ...]


class DamageLists(TypedDict, total=False):
    """The same, with the values to sweep. `at` and `gilbert` are each one value."""

    delete: tuple[int, ...]
    insert: tuple[int, ...]
    flip: tuple[int, ...]
    edits: tuple[int, ...]
    every: tuple[int, ...]
    burst: tuple[int, ...]
    rate: tuple[float, ...]
    insert_rate: tuple[float, ...]
    flip_rate: tuple[float, ...]
    at: tuple[int, ...]
    gilbert: tuple[float, ...]
