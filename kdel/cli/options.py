"""The options that several commands share, so that each flag means the same everywhere.

The module has three parts. First come the parameter types, which parse numbers as people type them (4096, 2^12, 4K,
4KiB, 1e-5, 5%) and lists of such numbers. Then come the shared options, as decorators. Last come the option groups:
small typed objects in which `grouped` passes related options to a command. To add an option to a group, declare it on
the command, and give the group's class a field of the same name.

A scheme is a family of codes, such as "ladder", or a user's own class, written FILE.py:CLASS. n is the length of a
message in bits, and k is the number of deletions that a code corrects. A unit is what one error affects: a bit, a DNA
base or a byte. A flip is a substitution of one unit. kdel encodes either a single message as one codeword, or a whole
file as a stream, which is a series of codewords.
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

if TYPE_CHECKING:
    from kdel.stream.encoder import AnySettings

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]

_MAX_EXPONENT = 1 << 16
"""Limits the size of a number that is written as a power, so that computing it stays fast.

b^p is rejected if |p| * floor(log2 b) is above this limit. So the largest accepted power of two is 2^65536.
"""
_LONGEST_RANGE = 4096
"""The largest number of values that a range such as 1..8 may expand to."""
_OUTER_COMMA = re.compile(r",(?![^:]*\)\s*(?:,|$))")
"""Matches a comma between the items of a list, but not a comma inside FILE.py:CLASS(a=1, b=2)."""
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?:(?P<base>\d{1,20})(?:\^|\*\*)(?P<power>-?\d{1,9})"
    r"|(?=\.?\d)(?P<whole>\d{0,99})(?:\.(?P<part>\d{0,99}))?(?:e(?P<exponent>[-+]?\d{1,4}))?"
    r" ?(?:(?P<prefix>[kmgt])(?P<suffix>ib|i|b)?|b|(?P<percent>%))?)",
    re.IGNORECASE | re.ASCII,
)
"""Matches a number with an optional sign: a power such as 2^12 or 2**12, or a decimal such as 1.5 or 1e-5.

A decimal may end in a size suffix, such as K, KiB, KB or B, or in a percent sign.
"""


def parse_number(text: str) -> tuple[int, int] | None:
    """Parses `text` as a number, and returns it as (numerator, denominator). The fraction is not reduced.

    Returns None if `text` is not a number in a form that `_NUMBER` matches, or is a power beyond the limit of
    `_MAX_EXPONENT`. Underscores are ignored. K and KiB mean 1024, and KB means 1000, as in GNU tools.

    >>> [parse_number(text) for text in ("2^12", "4K", "1.5KB", "1e-5", "4 096")]
    [(4096, 1), (4096, 1), (15000, 10), (1, 100000), None]
    """
    found = _NUMBER.fullmatch(text.strip().replace("_", ""))
    if found is None:
        return None
    if found["base"]:
        mantissa, denominator = 1, 1
        base, power = int(found["base"]), int(found["power"])
        if abs(power) * (base.bit_length() - 1) > _MAX_EXPONENT or (base == 0 and power < 0):
            return None
    else:
        decimals = found["part"] or ""
        mantissa, denominator = int(found["whole"] + decimals), 10 ** len(decimals)
        base, power = 10, int(found["exponent"] or 0)
        if found["prefix"]:
            kilo = 1000 if found["suffix"] in ("b", "B") else 1024
            mantissa *= kilo ** ("kmgt".index(found["prefix"].lower()) + 1)
        if found["percent"]:
            denominator *= 100
    if found["sign"] == "-":
        mantissa = -mantissa
    return mantissa * base ** max(power, 0), denominator * base ** max(-power, 0)


class Integer(click.ParamType[int]):
    """The type of an option that takes a whole number from `low` to `high` inclusive, written as for `parse_number`.

    A `high` of None means no upper limit. With `percent`, a final percent sign is ignored, so both 5% and 5 give 5.
    """

    name = "integer"

    def __init__(self, low: int, high: int | None = 1 << 62, percent: bool = False) -> None:
        self.low, self.high, self.percent = low, high, percent

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        """Returns the whole number that `value` spells, or fails with a usage error."""
        text = str(value).removesuffix("%") if self.percent else str(value)
        fraction = parse_number(text)
        if fraction is None or fraction[0] % fraction[1]:
            if param and "-k" in param.opts and os.path.exists(text):
                self.fail(f"{text!r} is a file. -k takes the number of deletions; inputs are always kept.", param, ctx)
            self.fail(f"{value!r} is not a whole number such as 4096, 2^12 or 4K, up to 2^{_MAX_EXPONENT}.", param, ctx)
        number = fraction[0] // fraction[1]
        if number < self.low:
            self.fail(f"{value} is less than the minimum of {self.low}.", param, ctx)
        if self.high is not None and number > self.high:
            self.fail(f"{value} is more than the limit of {self.high}.", param, ctx)
        return number


class Real(click.ParamType[float]):
    """The type of an option that takes a real number from 0 to `high` inclusive, written as for `parse_number`.

    With `positive`, 0 is rejected. Normally 5% gives 0.05. With `percent`, a final percent sign is ignored, so both 5%
    and 5 give 5.
    """

    name = "number"

    def __init__(self, high: int, positive: bool = False, percent: bool = False) -> None:
        self.high, self.positive, self.percent = high, positive, percent

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        """Returns the number that `value` spells, or fails with a usage error."""
        numerator, denominator = parse_number(str(value).removesuffix("%" if self.percent else "")) or (-1, 1)
        if not 0 <= numerator <= self.high * denominator or (self.positive and not numerator / denominator):
            low = "above 0 and up" if self.positive else "from 0"
            self.fail(f"{value!r} is not a number {low} to {self.high}, such as 0.5 or 1e-5.", param, ctx)
        return numerator / denominator


class CommaList(click.ParamType[tuple[Any, ...]]):
    """The type of an option that takes a comma-separated list of values of `item_type`.

    Whole numbers may be given as ranges. Repeated values are dropped, unless `keeps_repeats` is true.

    >>> CommaList(Integer(0)).convert("1..3,2^4..2^6", None, None)
    (1, 2, 3, 16, 32, 64)
    """

    name = "list"

    def __init__(self, item_type: click.ParamType[Any], keeps_repeats: bool = False) -> None:
        self.item_type, self.keeps_repeats = item_type, keeps_repeats

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[Any, ...]:
        """Returns the values in the text `value` as a tuple, with ranges expanded. A tuple is returned unchanged.

        If an item after the first is three digits that begin with 0, as in 1,024, the comma was probably meant as a
        thousands separator, and that is a usage error.
        """
        if isinstance(value, tuple):
            return value
        items = [item.strip() for item in _OUTER_COMMA.split(str(value))]
        if any(re.fullmatch(r"0\d\d", item) for item in items[1:]):
            self.fail(
                f"commas separate the values of a list, so write {value!r} without thousands separators.",
                param,
                ctx,
            )
        values = [parsed for item in items for parsed in self._values(item, param, ctx)]
        return tuple(values if self.keeps_repeats else dict.fromkeys(values))

    def _values(self, item: str, param: click.Parameter | None, ctx: click.Context | None) -> list[Any]:
        """Returns the values of one item of the list: a single value, or all values of a range such as 1..8.

        Only lists of whole numbers have ranges, and a range includes both ends. If both ends are written with 2^ or
        2**, the range holds only the powers of two, so 2^4..2^6 gives 16, 32 and 64.
        """
        ends = [end.strip() for end in item.split("..", 1)]
        if len(ends) == 1 or not isinstance(self.item_type, Integer):
            return [self.item_type.convert(item, param, ctx)]
        low, high = (self.item_type.convert(end, param, ctx) for end in ends)
        are_powers = all(end.startswith(("2^", "2**")) for end in ends)
        first, last = (low.bit_length() - 1, high.bit_length() - 1) if are_powers else (low, high)
        if not 0 <= last - first < _LONGEST_RANGE:
            self.fail(
                f"a range must go from low to high, and have at most {_LONGEST_RANGE} values; "
                "write 2^4..2^20 for the powers of two.",
                param,
                ctx,
            )
        return [1 << step if are_powers else step for step in range(first, last + 1)]

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> list[Any]:
        return self.item_type.shell_complete(ctx, param, incomplete)


class _Scheme(click.Choice[str]):
    """The type of --scheme. It accepts the names that are passed to the constructor, and any text with a colon.

    Text with a colon, such as FILE.py:CLASS, names a user's own code, and is not checked here.
    """

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return str(value) if ":" in str(value) else super().convert(value, param, ctx)


_NAMES = ["auto", *SCHEMES, "soft", *CLASSICS, *BASELINES]
SCHEME, SCHEME_OR_ALL = (_Scheme(names, case_sensitive=False) for names in (_NAMES, [*_NAMES, "all"]))
SCHEME_NAMES = f"{', '.join(_NAMES)}, or FILE.py:CLASS for your own subclass of kdel.Code"
"""A phrase for help texts that lists the values of --scheme, separated by commas. It does not include "all"."""
BISECT_GUARANTEE = (
    "The scheme bisect corrects deletions only, and its guarantee is probabilistic: if its hash behaves as a random "
    "function, all but 1 in 2^32 codewords survive every pattern of K deletions. When the result is ambiguous, or the "
    "decoder's search reaches its work limit, decode reports a failure instead of a wrong message."
)
"""The last paragraph of the help of `encode` and `decode`. It states the weaker guarantee of the scheme "bisect"."""
UNIT = click.Choice(list(UNIT_BITS), case_sensitive=False)
DELETION_COUNT = Integer(1, MAX_K)
"""The type of -k, the number of deletions that a code corrects."""
PATH = click.Path(readable=False, allow_dash=True)
"""The type of a file name, or of "-" for stdin or stdout.

click does not check that the file exists or is readable, so a command can report one bad input and go on to the rest.
"""


def together(*decorators: Decorator) -> Decorator:
    """Returns one decorator that applies all the `decorators`, as if they were stacked in this order."""

    def decorate(function: Command) -> Command:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def _remember(ctx: click.Context, param: click.Parameter, value: bool) -> None:
    """Stores the value of -q or -v in click's context, where `messages.verbosity` reads it."""
    ctx.meta[str(param.name)] = value


def output_instead_of(usual_place: str) -> Decorator:
    """Returns a decorator that adds the options -o and -f. The help shows `usual_place` as the default of -o."""
    return together(
        click.option(
            "-o", "--output", type=PATH, metavar="FILE", help=f"Write the output to FILE.  [default: {usual_place}]"
        ),
        click.option("-f", "--force", is_flag=True, help="Overwrite output files that already exist."),
    )


def recursive(text: str) -> Decorator:
    """Returns the option -r, with the help `text`, which says which files the command takes from a directory."""
    return click.option("-r", "--recursive", is_flag=True, help=text)


verbosity_flags = together(
    click.option(
        "-q",
        "--quiet",
        is_flag=True,
        expose_value=False,
        callback=_remember,
        help="Print no progress bars, notes or routine warnings. Errors are still printed.",
    ),
    click.option(
        "-v", "--verbose", is_flag=True, expose_value=False, callback=_remember, help="Print more details on stderr."
    ),
)
output = output_instead_of("stdout")
output_dir = click.option(
    "--output-dir",
    type=PATH,
    metavar="DIR",
    help="Write one output file for each input into DIR, and print a table of the results.",
)
sidecar = click.option(
    "--sidecar",
    type=PATH,
    metavar="PATH",
    help="The sidecar to use, when there is a single FILE.  [default: FILE.kfix]",
)
bit_order = click.option(
    "--bit-order",
    type=click.Choice(["msb", "lsb"]),
    help="Which bit of each byte the link sends first: the most or the least significant. A serial port (UART) "
    "sends lsb first.  [default: msb]",
)
skip_junk = click.option(
    "--skip-junk",
    is_flag=True,
    help="Treat stray bytes before, between or after complete streams as a warning instead of an error.",
)
combine = click.option(
    "--combine",
    is_flag=True,
    help="Treat all inputs as copies of the same stream, and decode them together. Each copy may be incomplete "
    "or damaged.",
)
symbols = click.option(
    "--symbols",
    type=click.Choice(SYMBOLS, case_sensitive=False),
    help="Read a demodulator's soft output, which has one value for each bit, of any scale and polarity. f32 "
    "is little-endian floats, i8 signed bytes, u8 unsigned bytes centred on 128, and bits is bytes that "
    "are 0 or 1.",
)
forget_missing = click.option(
    "--forget-missing",
    is_flag=True,
    help="Treat protected files that are missing as deleted on purpose, and not as damage.",
)
keep_edits = click.option(
    "--keep-edits",
    is_flag=True,
    help="Treat a changed file that has a new modification time as your own edit, and not as damage. A file "
    "that was emptied or zeroed, has unreadable sectors, or changed together with most others still "
    "counts as damaged.",
)
_STYLE = click.Choice(["table", "json", "csv", "markdown", "latex"], case_sensitive=False)
_STYLES_BY_SUFFIX = {".csv": "csv", ".json": "json", ".md": "markdown", ".tex": "latex"}


def _style_of_output(ctx: click.Context, param: click.Parameter, given: str | None) -> str:
    """Returns the value of --format: `given` if the user gave one, else the format for the suffix of -o, else "table".

    This is the option's callback. click processes the options that the user gave before those that were left out. So if
    --format was left out, any -o is already in `ctx.params`.
    """
    name = ctx.params.get("output")
    return given or _STYLES_BY_SUFFIX.get(os.path.splitext(name)[1].lower() if isinstance(name, str) else "", "table")


def row_format(text: str = "The format of the table of results. json prints one object per line.") -> Decorator:
    """Returns the option --format, with the help `text` and the default "table".

    It is for commands in which -o names the file for the data, not for the table of results. So unlike in
    `rows_output`, the suffix of -o does not affect the format.
    """
    return click.option("--format", "style", type=_STYLE, default="table", help=f"{text}  [default: table]")


stages_or_files_format = row_format(
    "The format of the table that -r and --output-dir print. json prints one object per line. With "
    "--explain, any format but table writes the stages instead of the usual output."
)
rows_output = together(
    output,
    click.option(
        "--format",
        "style",
        type=_STYLE,
        callback=_style_of_output,
        help="The format of the table of results. json prints one object per line.  [default: chosen by the suffix "
        "of -o if that is .csv, .json, .md or .tex; otherwise table]",
    ),
)
jobs = click.option(
    "-j",
    "--jobs",
    type=Integer(0, 256),
    default=1,
    metavar="J",
    callback=lambda ctx, param, value: cores_for(value),
    help="The number of processor cores to use; 0 means all.  [default: 1]",
)
automatic_jobs = click.option(
    "-j",
    "--jobs",
    type=Integer(0, 256),
    metavar="J",
    callback=lambda ctx, param, value: None if value is None else cores_for(value),
    help="The number of processor cores to use; 0 means all.  [default: up to 8 for a large file; otherwise 1]",
)
stream_shape = together(
    click.option(
        "--frame",
        type=Integer(1, MAX_FRAME),
        metavar="BYTES",
        help="The bytes of data in each frame, up to 128K. Smaller frames survive more damage for the same K, and "
        "add more overhead.  [default: 8K, but 16 for compact and 32 for sima-bruck]",
    ),
    click.option(
        "--parity",
        type=Integer(0, 100, percent=True),
        metavar="PERCENT",
        help="Add this many parity frames for every 100 data frames, from 0 to 100. Each can replace one frame "
        "that is lost entirely.  [default: 0, but 3 for a file over 2 KiB that is encoded for error rates]",
    ),
)
seed = click.option(
    "--seed",
    type=Integer(0, 1 << 128),
    metavar="N",
    help="The seed for the random choices. The same seed gives the same result.  [default: a random seed, "
    "which -v shows]",
)
plot = click.option(
    "--plot",
    type=PATH,
    metavar="FILE",
    help="Also draw a figure into FILE, which must end in .png, .svg or .pdf and needs matplotlib. With - it "
    "is drawn in the terminal.",
)


def link_rates(flip_default: str = "0") -> Decorator:
    """Returns a decorator that adds --rate, --insert-rate and --flip-rate, a channel's error probabilities per unit.

    An option that is left out is None. `flip_default` is only the text that the help shows as the default of
    --flip-rate.
    """
    return together(
        click.option(
            "--rate",
            type=Real(1),
            metavar="P",
            help="The probability that the link deletes a unit, such as 1% or 1e-4.  [default: 0]",
        ),
        click.option(
            "--insert-rate",
            type=Real(1),
            metavar="P",
            help="The probability that the link inserts a random unit before a given unit.  [default: 0]",
        ),
        click.option(
            "--flip-rate",
            type=Real(1),
            metavar="P",
            help=f"The probability that the link changes the value of a unit.  [default: {flip_default}]",
        ),
    )


def damage(lists: bool, delete_names: tuple[str, ...]) -> Decorator:
    """Returns a decorator that adds the options for the errors that a simulated channel makes, such as --insert.

    They become the arguments of `kdel.lab.damage.Damage`. With `lists`, each option except --at and --gilbert takes a
    comma-separated list of values to try in turn. `delete_names` are the flags for the number of deletions: -k and
    --delete in `channel`, but only --delete in `simulate`, where -k is the number that the code corrects.
    """

    def option(names: tuple[str, ...], kind: click.ParamType[Any], metavar: str, text: str) -> Decorator:
        return click.option(
            *names, type=CommaList(kind) if lists else kind, metavar=f"{metavar},..." if lists else metavar, help=text
        )

    return together(
        option((*delete_names, "delete"), Integer(0), "K", "Delete exactly K units, at random positions."),
        option(("--insert",), Integer(0), "I", "Insert exactly I random units, at random positions."),
        option(("--flip",), Integer(0), "F", "Change the value of exactly F units, at random positions."),
        option(
            ("--edits",), Integer(0), "E", "Make exactly E edits, each equally likely to be an insertion or a deletion."
        ),
        option(
            ("--every",),
            Integer(1),
            "N",
            "Apply the counts of --delete, --insert, --flip and --edits to every N units.  [default: once to each "
            "whole word or file]",
        ),
        option(("--burst",), Integer(1), "L", "Make each deletion remove L consecutive units.  [default: 1]"),
        option(("--rate",), Real(1), "P", "Delete each unit with probability P, such as 1% or 1e-4."),
        option(("--insert-rate",), Real(1), "P", "Insert a random unit before each unit with probability P."),
        option(("--flip-rate",), Real(1), "P", "Change the value of each unit with probability P."),
        click.option(
            "--at",
            type=CommaList(Integer(-(1 << 62))),
            metavar="0,17,-1",
            help="Delete the units at these positions, counted from 0. Negative positions count from the end.",
        ),
        click.option(
            "--gilbert",
            type=CommaList(Real(10**9), keeps_repeats=True),
            metavar="ENTER,LEAVE,FACTOR",
            help="Make errors come in bursts (the Gilbert-Elliott model). At each unit, the channel enters a bad state "
            "with probability ENTER, or leaves it with probability LEAVE. In the bad state, --rate, "
            "--insert-rate and --flip-rate are multiplied by FACTOR.",
        ),
    )


def chosen_seed(given: int | None) -> int:
    """Returns the `given` seed, or a random 32-bit seed if that is None. With -v, it also prints the seed."""
    value = int.from_bytes(os.urandom(4), "big") if given is None else given
    note(f"seed {value}")
    return value


def refuse(reason: str, **given: object) -> None:
    """Raises InputError if any keyword argument has a true value. Each keyword names an option that is not allowed.

    The message is the flag of the first such keyword, followed by `reason`. For example, `refuse("needs --rate",
    risk=0.1)` raises "--risk needs --rate". An option whose value is 0 passes, like one that is None.
    """
    for name, value in given.items():
        if value:
            raise InputError(f"{flag(name)} {reason}")


def grouped(**groups: type) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Returns a decorator that bundles a command's options into objects before it calls the command.

    Each keyword names a parameter of the command, and its value is that parameter's class, a NamedTuple or a TypedDict.
    The object is built from the options that have the names of the class's fields. If such an option is None, or the
    command lacks it, a NamedTuple keeps the field's default and a TypedDict omits the key. Options that belong to no
    class are passed on unchanged.

    >>> grouped(words=WordOptions)(lambda words, jobs: print(words, jobs))(bits=True, fasta=None, jobs=2)
    WordOptions(bits=True, fasta=False, explain=False, label=False) 2
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def call(**values: Any) -> None:
            made = {}
            for parameter, group in groups.items():
                # Keep the order in which the options were typed. `simulate` varies its last damage option fastest.
                own = {name: values.pop(name) for name in list(values) if name in group.__annotations__}
                made[parameter] = group(**{name: value for name, value in own.items() if value is not None})
            command(**values, **made)

        return call

    return decorate


class CodeOptions(NamedTuple):
    """The options -n, -k, --scheme and --unit, which select one code.

    A field is None if its option has no value. The default is filled in later, because it depends on whether the input
    is a stream or single codewords.
    """

    n: int | None = None
    k: int | None = None
    scheme: str | None = None
    unit: str | None = None


class CodeLists(NamedTuple):
    """The options that select several codes: `report` and `simulate` take every combination of n, k and scheme.

    A tuple is empty if its option has no value. The one `unit` applies to all the codes.
    """

    n: tuple[int, ...] = ()
    k: tuple[int, ...] = ()
    scheme: tuple[str, ...] = ()
    unit: str | None = None


class StreamOptions(NamedTuple):
    """The options that set how a stream is encoded, apart from the scheme, k and the unit.

    Each field holds the value of the flag with the same name, such as `flip_rate` for --flip-rate.
    """

    frame: int | None = None
    parity: int | None = None
    text: bool = False
    rate: float | None = None
    insert_rate: float | None = None
    flip_rate: float | None = None
    live: bool = False
    bit_order: BitOrder | None = None

    def settings(self, scheme: str | None, k: int | None, unit: str | None) -> "AnySettings":
        """Returns the settings for the stream encoder, from these options and the values of --scheme, -k and --unit.

        Values that are None get their defaults. The fields `text` and `bit_order` are ignored, because the encoder
        takes them separately. Raises InputError if a value is out of range, if the values do not go together, or if
        `unit` is "base".
        """
        from kdel.stream.encoder import choose

        if unit == "base":
            raise InputError("a stream's unit is bit or byte, not 'base'; bases are for bare codewords (--bits)")
        rates = self.rate, self.insert_rate, self.flip_rate
        return choose(scheme or "auto", k, unit or "bit", self.frame, self.parity, rates, self.live)


class DecodeOptions(NamedTuple):
    """The options that set how a stream is decoded."""

    salvage: bool = False
    skip_junk: bool = False
    once: bool = False
    live: bool = False
    combine: bool = False
    symbols: Symbols | None = None


class WordOptions(NamedTuple):
    """The flags --bits, --fasta, --explain and --label, which apply to single codewords and not to streams."""

    bits: bool = False
    fasta: bool = False
    explain: bool = False
    label: bool = False


class DamageOptions(TypedDict, total=False):
    """The options of `channel` that say which errors to make, as keyword arguments for `kdel.lab.damage.Damage`.

    Only the options that the user gave have a key, so an option that was left out can be told from one that is 0.
    """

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
    """Like `DamageOptions`, but for `simulate`: each key holds a tuple of values, and every combination is simulated.

    `at` and `gilbert` are exceptions. Each is one setting that consists of several numbers, as in `DamageOptions`.
    """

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
