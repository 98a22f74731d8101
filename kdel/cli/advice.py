"""What a loss suggests: what the damage looks like, and which flags would have covered it.

Prints what the library has to report about each file: its row, its warnings and its error.
"""

import sys
from collections.abc import Iterable, Sequence

from kdel.bits import UNIT_BITS
from kdel.cli.batch import Destination
from kdel.cli.messages import complain, describe, verbosity, warn, worse
from kdel.cli.rows import Column, row_writer
from kdel.codes.base import MAX_K
from kdel.errors import DecodeError, InputError, Outcome, count
from kdel.io.outputs import open_output
from kdel.rates import FLIPS, MAX_INDELS, Rates, percent
from kdel.stream.losses import (
    Cause,
    Disguise,
    EndLost,
    Extent,
    Fades,
    FramesLost,
    InNoCopy,
    Junk,
    Loss,
    NoHeader,
    NoStream,
    PacketsLost,
)

_UNDISGUISE = {
    Disguise.INVERTED: "swap the link's polarity, or invert the bits again",
    Disguise.UNPACKED: "read it with --symbols bits, or pack eight bits into each byte",
    Disguise.INNER: "save the input to a file, and decode that",
    Disguise.COMPRESSED: "unpack it first",
    Disguise.TEXT: "decode the two apart",
    Disguise.BINARY: "decode the two apart",
}


def advised(error: DecodeError, *more: str) -> DecodeError:
    """The error with `more` on what to do now, and then the advice for next time that its facts allow."""
    for sentence in filter(None, [*more, _advice(error.fault)]):
        error = error.adding(sentence)
    return error


def _advice(fault: object) -> str:
    if isinstance(fault, InNoCopy):
        return "" if fault.is_mixed else _another_copy(fault.loss)
    if isinstance(fault, Junk | NoStream) and fault.disguise:
        return _UNDISGUISE[fault.disguise]
    if isinstance(fault, Junk):
        return "decode and verify pass over such bytes with --skip-junk"
    if isinstance(fault, NoStream) and fault.is_text and not fault.blank:
        return "bare words need kdel decode --bits, with -k and -n"
    if isinstance(fault, PacketsLost) and fault.fades:
        return _more_parity(fault.fades, fault.assumed, fault.unit)
    if isinstance(fault, PacketsLost) and fault.channel:
        return _stronger(fault.channel, fault.assumed, fault.unit)
    if isinstance(fault, NoHeader) and fault.channel:
        return _stronger(fault.channel, Rates(), fault.unit)
    if isinstance(fault, FramesLost | EndLost):
        reason = fault.reason
        if reason.cause in (Cause.DAMAGED, Cause.REPLACED) and reason.extent and reason.k:
            return _cover(reason.extent, reason.k)
    return ""


def _another_copy(loss: Loss) -> str:
    """A stream that is encoded anew cannot be combined with the copies that have come, so more copies come first."""
    advice = "keep these captures, and combine them with a further one of the same stream"
    if isinstance(loss, NoStream):
        return f"soft symbols need --symbols; if these are parts of a stream, {advice}"
    stronger = _advice(loss) if isinstance(loss, PacketsLost | NoHeader) else ""
    return f"{advice}; for a new stream, {stronger}" if stronger else advice


def _more_parity(fades: Fades, assumed: Rates, unit: int) -> str:
    seen = f"{count(fades.count, 'fade')} took {count(fades.packets, 'packet')}"
    if fades.parity is None:
        return (
            f"{seen}, and the stream has no parity: kdel plan --burst finds flags for a fade of so many bits or bytes"
        )
    if not fades.has_end:
        return f"{seen}, and the stream's end was not seen: that takes at least encode --parity {fades.parity}"
    if fades.parity > 100:
        return f"{seen}, which no parity covers: send the stream several times, and decode --combine"
    return f"{seen}: try {_encode(assumed, unit)} --parity {fades.parity}"


def _encode(rates: Rates, unit: int) -> str:
    names = ("--rate", "--insert-rate", "--flip-rate")
    flags = [f"{name} {percent(rate)}" for name, rate in zip(names, rates, strict=True) if rate] or ["--rate 0"]
    return " ".join(["encode", *flags, *["--unit byte"] * (unit == 8)])


def _stronger(link: Rates, assumed: Rates, unit: int) -> str:
    """With a tenth to spare, as the estimate is rough."""
    if sum(link) <= sum(assumed) * 1.1 and all(
        seen <= 1.5 * rate + 1e-4 for seen, rate in zip(link, assumed, strict=True)
    ):
        return "that is no worse, so it looks like a burst or bad luck: more encode --parity would have covered that"
    try:
        Rates(*(round(rate, 4) for rate in link)).check(unit)
    except InputError as refusal:
        return f"no flags would do, as {refusal}; at those limits, decode --combine or --symbols may still get through"
    wanted = Rates(*(max(1.1 * seen, rate) for seen, rate in zip(link, assumed, strict=True)))
    # Within the limits, also once the figures have been rounded to two digits.
    scale = min(1, (MAX_INDELS - 0.001) / max(wanted.indels, 1e-9))
    wanted = Rates(scale * wanted.delete, scale * wanted.insert, min(wanted.flip, FLIPS[unit][-1]))
    return f"try {_encode(wanted, unit)}"


def _cover(extent: Extent, k: int) -> str:
    """Judges by the slip alone, so it can be wrong: 16 single bits that are lost look like two bytes."""
    unit_bits, records = UNIT_BITS[extent.unit], max(1, extent.records)
    parity = f"encode --parity {min(100, max(2, records + 1))} would have covered that"
    lost_bits = -extent.indel
    lost_units = lost_bits // unit_bits
    ladder = "" if extent.scheme == "ladder" else "--scheme ladder with "  # the others take no flips, and few deletions
    if lost_bits % unit_bits and abs(lost_bits) <= MAX_K * records:
        return "the link seems to lose single bits, which takes encode --unit bit"
    if abs(lost_units) <= k * records:
        changed = "the length is about right, so the damage looks like flips"
        return f"{changed}: {parity}" if records <= 2 else f"{changed}, in frame after frame: try {ladder}a larger -k"
    if records == 1 and unit_bits == 1 and lost_bits % 8 == 0 and 0 < lost_bits <= 8 * k:
        return f"it is {lost_bits} bits short, which looks like whole bytes: encode --unit byte would have covered that"
    if records == 1 and k < lost_units <= MAX_K:
        return f"it is {lost_units} {extent.unit}s short: encode {ladder}-k {lost_units} would have covered that"
    if records > 2 and 0 < lost_units <= MAX_K * records:
        return (
            f"frame after frame is about {lost_units // records} {extent.unit}s short: kdel plan finds flags for that"
        )
    what = "a hole of" if lost_bits > 0 else "an insertion of"
    return f"it looks like {what} {abs(lost_bits) // 8:,} bytes: {parity}"


def tell(outcome: Outcome, insist: bool = False) -> tuple[Outcome, int]:
    """Says the warnings and the error. Returns the outcome with that wording in its row, and its exit code.

    With `insist` the warnings are said in spite of -q, as they are about what a command did or left undone.
    """
    for warning in outcome.warnings:
        warn(warning if isinstance(warning, str) else describe(warning), insist)
    error = outcome.error
    if error is None:
        return outcome, 0
    if isinstance(error, DecodeError) and outcome.row["status"] != "failed" and not outcome.row.get("unreadable_bytes"):
        error = advised(error)
    return outcome._replace(row={**outcome.row, "error": describe(error)}), complain(error, about=outcome.row["file"])


def tabulate(
    outcomes: Iterable[Outcome],
    inputs: Iterable[str],
    columns: Sequence[Column],
    to: Destination,
    usual: Sequence[str] = (),
    insist: bool = False,
    shows_failed: bool = True,
) -> None:
    """Exits with the worst code of any file, and keeps no output file if all of them failed.

    With -q, a file that has no error and one of the `usual` statuses gets no row.
    """
    worst, have_all_failed = 0, True
    with (
        open_output(to.output, to.force, inputs) as write,
        row_writer(to.style, write, columns) as add_row,
    ):
        for outcome in outcomes:
            outcome, code = tell(outcome, insist)
            status = outcome.row.get("status")
            if shows_failed if status == "failed" else code or status not in usual or verbosity() >= 0:
                add_row(outcome.row)
            worst, have_all_failed = worse(worst, code), have_all_failed and status == "failed"
        if have_all_failed:
            sys.exit(worst)
    sys.exit(worst)
