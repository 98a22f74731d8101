"""The command `kdel plan`, which finds the flags for `encode` that make the smallest stream that is safe enough.

A stream is an encoded file. The risk is the probability that the link damages it beyond repair, and the overhead is the
size that encoding adds, as a fraction of the file's size. A plan is a row (a dict) with the settings of one stream, its
overhead and its risk. There are plans for two schemes: "ladder" corrects k deletions in each codeword (frame), and
"soft" is built for given error rates. A unit is what one error affects, a bit or a byte.
"""

from typing import Literal, NamedTuple

import click

from kdel.cli import options
from kdel.cli.batch import Destination
from kdel.cli.messages import say
from kdel.cli.options import Integer, Real, grouped
from kdel.cli.rows import MACHINE_READABLE, column, percent, row_writer
from kdel.errors import InputError, Row
from kdel.io.outputs import open_output
from kdel.rates import Rates

_HOPELESS = 0.999
"""A risk above this is put into words in the error message that says that no plan is safe enough.

The message then says that the safest plan "is almost certain to lose the file", instead of giving its risk.
"""
_COLUMNS = (
    column("scheme", is_text=True),
    percent("overhead"),
    column("risk"),
    column("risk_basis", "basis", is_text=True),
    column("flags", "kdel encode ...", is_text=True),
)


class _Goal(NamedTuple):
    """The options of `plan` other than the link's error rates and the output.

    `size` is the file's size in bytes, and `risk` is the highest acceptable risk. The stream must also survive `bursts`
    outages (one if that is None) of `burst` consecutive units each. A `burst` of 0 means no outages.
    """

    size: int
    risk: float
    unit: Literal["bit", "byte"]
    scheme: Literal["auto", "ladder", "soft"]
    burst: int = 0
    bursts: int | None = None


@click.command(short_help="Find the encode flags with the least overhead for a link.")
@options.link_rates()
@click.option(
    "--size",
    type=Integer(0),
    required=True,
    metavar="BYTES",
    help="The size of the file to send, in bytes, such as 200KB.",
)
@click.option(
    "--risk",
    type=Real(1, positive=True),
    default="1e-6",
    metavar="R",
    help="The highest probability of losing the file that you accept.  [default: 1e-6]",
)
@click.option(
    "--burst",
    type=Integer(1),
    metavar="UNITS",
    help="Also survive a fade, in which this many consecutive units are lost or garbled, at any position.  "
    "[default: no fades]",
)
@click.option(
    "--bursts", type=Integer(1), metavar="N", help="The number of such fades to survive. Needs --burst.  [default: 1]"
)
@click.option(
    "--unit",
    type=click.Choice(["bit", "byte"]),
    default="bit",
    help="What one error affects: a bit or a byte.  [default: bit]",
)
@click.option(
    "--scheme",
    type=click.Choice(["auto", "ladder", "soft"]),
    default="auto",
    help="The code to plan for: ladder, which corrects K deletions per frame, or soft, which is built for "
    "random errors. auto compares both.  [default: auto]",
)
@options.together(options.rows_output, options.verbosity_flags)
@grouped(goal=_Goal, to=Destination)
def plan(rate: float | None, insert_rate: float | None, flip_rate: float | None, goal: _Goal, to: Destination) -> None:
    """Find the flags for encode that add the least overhead, while the probability of losing the file (the risk) stays
    within --risk.

    Describe the link by its error rates; errors are assumed to be independent. For the scheme ladder on a link that
    only deletes, the risk is computed exactly, as the probability of more deletions than the stream is guaranteed to
    correct. Every other risk is estimated from simulations. If no flags are good enough, plan shows the safest ones and
    exits 2.

    \b
      kdel plan --rate 1e-4 --size 200KB --risk 1e-6
      kdel plan --rate 1% --flip-rate 0.1% --size 1MB
      kdel plan --rate 1% --size 1MB --burst 200K --bursts 2
    """
    from kdel.lab import api

    options.refuse("needs --burst, which is their length", bursts=goal.bursts and not goal.burst)
    if (rate, insert_rate, flip_rate) == (None, None, None) and not goal.burst:
        raise InputError("describe the link's errors with --rate, --insert-rate, --flip-rate or --burst")
    rates = Rates(rate or 0.0, insert_rate or 0.0, flip_rate or 0.0)
    with open_output(to.output, to.force) as write, row_writer(to.style, write, _COLUMNS) as add_row:
        plans = api.plan(
            goal.size,
            rates.delete,
            insert_rate=rates.insert,
            flip_rate=rates.flip,
            risk=goal.risk,
            unit=goal.unit,
            scheme=goal.scheme,
            burst=goal.burst,
            bursts=goal.bursts or 1,
        )
        rows = [_with_flags(dict(row), rates, goal.unit) for row in plans]
        best = rows[0]
        # JSON and CSV get only the best plan. If that is "soft", a table also shows the plan for "ladder" if it is safe
        # enough, because on a link that only deletes, its risk is computed exactly and not estimated.
        ladder_rows = [row for row in rows[1:] if row["scheme"] == "ladder" and row["risk"] <= goal.risk]
        shown = [best] if to.style in MACHINE_READABLE else [*ladder_rows, best]
        for row in shown:
            add_row(row)
    if to.style not in MACHINE_READABLE and any(row["risk_basis"] == "simulated" for row in shown):
        say("a simulated risk is an estimate, based on how often single frames or packets failed in trials")
    if goal.burst and best["risk"] == 1:
        raise InputError(
            "no flags cover such fades, because parity works within groups of 100 frames or packets, and at "
            "least one header must survive; send the stream several times, and decode --combine"
        )
    if best["risk"] > goal.risk:
        closest = (
            "is almost certain to lose the file" if best["risk"] > _HOPELESS else f"has a risk of {best['risk']:.3g}"
        )
        raise InputError(
            f"no flags bring the risk down to {goal.risk:g} at {rates}; the closest, {best['flags']}, {closest}"
        )


def _with_flags(plan: Row, rates: Rates, unit: str) -> Row:
    """Returns a copy of `plan` with the added key "flags": the flags for `encode`, such as "-k 8 --frame 1024".

    `rates` are the link's error rates, which the flags for the scheme "soft" include. `unit` is "bit" or "byte".
    """
    if plan["scheme"] == "soft":
        inserts = f" --insert-rate {rates.insert:g}" if rates.insert else ""
        flags = f"--rate {rates.delete:g}{inserts} --flip-rate {rates.flip:g} --parity {plan['parity']}"
    else:
        flags = f"-k {plan['k']} --frame {plan['frame']}" + (f" --parity {plan['parity']}" if plan["parity"] else "")
    if unit != "bit":
        flags += f" --unit {unit}"
    # In JSON and CSV, "flags" comes before these keys.
    later = ("encoded_bytes", "scheme", "risk_basis")
    return {**{key: plan[key] for key in plan if key not in later}, "flags": flags, **{key: plan[key] for key in later}}
