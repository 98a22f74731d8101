from typing import NamedTuple

import click

from kdel.cli import options
from kdel.cli.batch import Destination
from kdel.cli.messages import say
from kdel.cli.options import Real, Whole, grouped
from kdel.cli.rows import FOR_PROGRAMS, column, percent, row_writer
from kdel.errors import InputError
from kdel.io.outputs import open_output
from kdel.lab import Row
from kdel.rates import Rates

_HOPELESS = 0.999
_COLUMNS = (
    column("scheme", is_text=True),
    percent("overhead"),
    column("risk"),
    column("risk_basis", "basis", is_text=True),
    column("flags", "kdel encode ...", is_text=True),
)


class _Wish(NamedTuple):
    size: int
    risk: float
    unit: str
    scheme: str
    burst: int = 0
    bursts: int | None = None


@click.command(short_help="Find the cheapest encode flags for a link.")
@options.link
@click.option("--size", type=Whole(0), required=True, metavar="BYTES", help="The size of the file.")
@click.option(
    "--risk",
    type=Real(1, positive=True),
    default="1e-6",
    show_default=True,
    metavar="R",
    help="The chance of losing the file that you accept.",
)
@click.option("--burst", type=Whole(1), metavar="UNITS", help="The length of a fade that must be survived too.")
@click.option("--bursts", type=Whole(1), metavar="N", help="How many such fades, wherever they fall.  [default: 1]")
@click.option("--unit", type=click.Choice(["bit", "byte"]), default="bit", help="What the link loses.  [default: bit]")
@click.option("--scheme", type=click.Choice(["auto", "ladder", "soft"]), default="auto", help="auto takes the cheaper.")
@options.together(options.rows_output, options.loudness)
@grouped(wish=_Wish, to=Destination)
def plan(rate: float | None, insert_rate: float | None, flip_rate: float | None, wish: _Wish, to: Destination) -> None:
    """Find the cheapest encode flags that lose the file with probability at most R.

    Edits are taken to be independent. For the ladder under deletions alone the risk is exact: the binomial tail of
    losing more than is guaranteed to be repaired. Any other risk is an estimate from simulation. If no flags are
    enough, it shows the safest, and exits 2.

    \b
      kdel plan --rate 1e-4 --size 200KB --risk 1e-6
      kdel plan --rate 1% --flip-rate 0.1% --size 1MB
      kdel plan --rate 1% --size 1MB --burst 200K --bursts 2
    """
    from kdel.lab.planning import Bursts, plans

    options.refuse("needs --burst, which is their length", bursts=wish.bursts and not wish.burst)
    if (rate, insert_rate, flip_rate) == (None, None, None) and not wish.burst:
        raise InputError("say what the link does: --rate, --insert-rate, --flip-rate or --burst")
    bursts = Bursts(wish.burst, wish.bursts or bool(wish.burst))
    rates = Rates(rate or 0.0, insert_rate or 0.0, flip_rate or 0.0)
    with open_output(to.output, to.force) as write, row_writer(to.style, write, _COLUMNS) as add_row:
        rows = [_with_flags(row, rates, wish.unit) for row in plans(rates, *wish[:4], bursts)]
        best = rows[0]
        # A table also shows the ladder if it is enough, since under deletions its risk is exact.
        proved = [row for row in rows[1:] if row["scheme"] == "ladder" and row["risk"] <= wish.risk]
        shown = [best] if to.style in FOR_PROGRAMS else [*proved, best]
        for row in shown:
            add_row(row)
    if to.style not in FOR_PROGRAMS and any(row["risk_basis"] == "simulated" for row in shown):
        say("a simulated risk is an estimate, from the counted failures of single frames or packets")
    if wish.burst and best["risk"] == 1:
        raise InputError(
            "no flags cover such fades, as parity works within groups of 100 frames or packets, and a beacon must "
            "survive; send the stream several times, and decode --combine"
        )
    if best["risk"] > wish.risk:
        closest = (
            "is all but sure to lose the file" if best["risk"] > _HOPELESS else f"has a risk of {best['risk']:.3g}"
        )
        raise InputError(
            f"no flags bring the risk down to {wish.risk:g} at {rates}; the closest, {best['flags']}, {closest}"
        )


def _with_flags(plan: Row, rates: Rates, unit: str) -> Row:
    """Adds the flags that make `encode` follow the plan."""
    if plan["scheme"] == "soft":
        inserts = f" --insert-rate {rates.insert:g}" if rates.insert else ""
        flags = f"--rate {rates.delete:g}{inserts} --flip-rate {rates.flip:g} --parity {plan['parity']}"
    else:
        flags = f"-k {plan['k']} --frame {plan['frame']}" + (f" --parity {plan['parity']}" if plan["parity"] else "")
    if unit != "bit":
        flags += f" --unit {unit}"
    later = ("encoded_bytes", "scheme", "risk_basis")
    return {**{key: plan[key] for key in plan if key not in later}, "flags": flags, **{key: plan[key] for key in later}}
