import click

from kdel.analysis import Row
from kdel.cli import options
from kdel.cli.groups import grouped
from kdel.cli.io.outputs import Destination, open_output
from kdel.cli.io.rows import column, percent, row_writer
from kdel.cli.numbers import Real, Whole
from kdel.errors import InputError

_HOPELESS = 0.999
_COLUMNS = (
    column("k"),
    column("frame"),
    column("parity"),
    percent("overhead"),
    column("risk"),
    column("flags", "kdel encode ...", is_text=True),
)


@click.command(short_help="Find the cheapest encode flags for a link.")
@click.option("--rate", type=Real(1), required=True, metavar="P", help="The probability that a unit is lost.")
@click.option("--size", type=Whole(0), required=True, metavar="BYTES", help="The size of the file.")
@click.option(
    "--risk",
    type=Real(1, positive=True),
    default="1e-6",
    show_default=True,
    metavar="R",
    help="The chance of losing the file that you accept.",
)
@click.option("--unit", type=click.Choice(["bit", "byte"]), default="bit", help="What the link loses.")
@options.together(options.output, options.row_format, options.loudness)
@grouped(to=Destination)
def plan(rate: float, size: int, risk: float, unit: str, to: Destination) -> None:
    """Find the cheapest encode flags that lose the file with probability at most R.

    Units are taken to be lost independently. The risk shown is the exact binomial tail of losing more than is
    guaranteed to be repaired. If no flags are enough, it shows the safest, and exits 2.

    \b
      kdel plan --rate 1e-4 --size 200KB --risk 1e-6
    """
    from kdel.analysis.planning import cheapest

    with open_output(to.output, to.force) as write, row_writer(to.style, write, _COLUMNS) as add_row:
        row = _with_flags(cheapest(rate, size, risk, unit), unit)
        add_row(row)
    if row["risk"] > risk:
        closest = "is all but sure to lose the file" if row["risk"] > _HOPELESS else f"has a risk of {row['risk']:.3g}"
        raise InputError(
            f"no flags bring the risk down to {risk:g} at a rate of {rate:g}; the closest, {row['flags']}, {closest}"
        )


def _with_flags(plan: Row, unit: str) -> Row:
    """Adds the flags that make `encode` follow the plan."""
    flags = f"-k {plan['k']} --frame {plan['frame']}"
    if plan["parity"]:
        flags += f" --parity {plan['parity']}"
    if unit != "bit":
        flags += f" --unit {unit}"
    row = {**plan, "flags": flags}
    row["encoded_bytes"] = row.pop("encoded_bytes")  # scripts find it in the last column of CSV
    return row
