"""Adds advice to decoding errors, and prints the outcomes of commands that work on many files.

The library describes a failure by a fault, a typed record of facts from `stream.losses`. From the fault, `with_advice`
guesses what kind of damage occurred, and names the flags that would have prevented the loss. `report_outcome` and
`tabulate` print an outcome, which is one file's row, warnings and error.
"""

import sys
from collections.abc import Iterable, Sequence

from kdel.bits import UNIT_BITS
from kdel.cli.batch import Destination
from kdel.cli.messages import describe, report_error, verbosity, warn, worse_exit_code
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

_RATE_MARGIN = 1.1
"""The safety factor that is applied to the decoder's rough estimate of a link's error rates."""

_ADVICE_FOR_DISGUISE = {
    Disguise.INVERTED: "swap the link's polarity, or invert the bits again",
    Disguise.UNPACKED: "read it with --symbols bits, or pack eight bits into each byte",
    Disguise.INNER: "save the input to a file, and decode that",
    Disguise.COMPRESSED: "unpack it first",
    Disguise.TEXT: "decode the two parts separately",
    Disguise.BINARY: "decode the two parts separately",
}
"""The advice for each form of input that the decoder recognises but cannot read as it is."""


def with_advice(error: DecodeError, *more: str) -> DecodeError:
    """Returns a copy of `error` whose message continues with the sentences in `more`, and then with any advice that
    follows from the error's fault. Empty sentences are left out.
    """
    for sentence in filter(None, [*more, _advice_for(error.fault)]):
        error = error.adding(sentence)
    return error


def _advice_for(fault: object) -> str:
    """Returns the advice for the fault of a DecodeError, or "" if there is none."""
    if isinstance(fault, InNoCopy):
        return "" if fault.is_mixed else _advice_for_copies(fault.loss)
    if isinstance(fault, Junk | NoStream) and fault.disguise:
        return _ADVICE_FOR_DISGUISE[fault.disguise]
    if isinstance(fault, Junk):
        return "decode and verify ignore such bytes with --skip-junk"
    if isinstance(fault, NoStream) and fault.is_text and not fault.blank:
        return "codewords without labels need kdel decode --bits, with -k and -n"
    if isinstance(fault, PacketsLost) and fault.fades:
        return _advice_for_fades(fault.fades, fault.assumed, fault.unit)
    if isinstance(fault, PacketsLost) and fault.channel:
        return _advice_for_noise(fault.channel, fault.assumed, fault.unit)
    if isinstance(fault, NoHeader) and fault.channel:
        return _advice_for_noise(fault.channel, Rates(), fault.unit)
    if isinstance(fault, FramesLost | EndLost):
        reason = fault.reason
        if reason.cause in (Cause.DAMAGED, Cause.REPLACED) and reason.extent and reason.k:
            return _advice_for_frames(reason.extent, reason.k)
    return ""


def _advice_for_copies(loss: Loss) -> str:
    """Returns the advice for a `loss` that remains after `decode --combine` has used all the captures.

    It suggests another capture first, and stronger flags only second, because a stream that is encoded with other flags
    cannot be combined with the captures that the user already has.
    """
    advice = "keep these captures, and combine them with another capture of the same stream"
    if isinstance(loss, NoStream):
        return f"soft symbols need --symbols; if these are parts of a stream, {advice}"
    stronger = _advice_for(loss) if isinstance(loss, PacketsLost | NoHeader) else ""
    return f"{advice}; for a new stream, {stronger}" if stronger else advice


def _advice_for_fades(fades: Fades, assumed: Rates, unit: int) -> str:
    """Returns the advice for packets that were lost in fades: stretches of lost packets between good ones.

    `assumed` are the error rates that the stream was encoded for, and `unit` is the size of its unit in bits.
    """
    seen = f"{count(fades.count, 'fade')} took {count(fades.packets, 'packet')}"
    if fades.parity is None:
        return (
            f"{seen}, and the stream has no parity: kdel plan --burst finds flags that survive fades of a given length"
        )
    if not fades.has_end:
        return f"{seen}, and the stream's end was not seen: this needs at least encode --parity {fades.parity}"
    if fades.parity > 100:
        return f"{seen}, which no parity covers: send the stream several times, and decode --combine"
    return f"{seen}: try {_encode_command(assumed, unit)} --parity {fades.parity}"


def _encode_command(rates: Rates, unit: int) -> str:
    """Returns the `encode` command and flags for these error rates, and for a unit of `unit` bits."""
    names = ("--rate", "--insert-rate", "--flip-rate")
    flags = [f"{name} {percent(rate)}" for name, rate in zip(names, rates, strict=True) if rate] or ["--rate 0"]
    if unit == UNIT_BITS["byte"]:
        flags.append("--unit byte")
    return " ".join(["encode", *flags])


def _advice_for_noise(link: Rates, assumed: Rates, unit: int) -> str:
    """Returns the advice for a stream that was encoded for the `assumed` error rates and failed on a link whose
    estimated rates are `link`. `unit` is the size of the stream's unit in bits.

    If the link is worse than assumed, the advice names higher rates, or says that no rates are high enough.
    """
    # The link counts as no worse if its total rate is within the margin, and no rate is far above the assumed one.
    if sum(link) <= sum(assumed) * _RATE_MARGIN and all(
        seen <= 1.5 * rate + 1e-4 for seen, rate in zip(link, assumed, strict=True)
    ):
        return (
            "the link is no worse than the stream allows for, so this looks like a burst or bad luck: "
            "a higher encode --parity would have covered that"
        )
    try:
        Rates(*(round(rate, 4) for rate in link)).check(unit)
    except InputError as refusal:
        return f"no flags would do, as {refusal}; at those limits, decode --combine or --symbols may still get through"
    wanted = Rates(*(max(_RATE_MARGIN * seen, rate) for seen, rate in zip(link, assumed, strict=True)))
    # Keep the suggested rates within the encoder's limits, even after they are rounded to two digits.
    scale = min(1, (MAX_INDELS - 0.001) / max(wanted.indels, 1e-9))
    wanted = Rates(scale * wanted.delete, scale * wanted.insert, min(wanted.flip, FLIPS[unit][-1]))
    return f"try {_encode_command(wanted, unit)}"


def _advice_for_frames(extent: Extent, k: int) -> str:
    """Returns a guess at the damage that made some frames unreadable, with the flags that would have helped.

    `k` is the number of deletions per frame that the stream corrects. The guess rests only on `extent`: the number of
    unreadable records, and the net change in their length. So it can be wrong; for example, 16 separately deleted bits
    look like two deleted bytes.
    """
    unit_bits, records = UNIT_BITS[extent.unit], max(1, extent.records)
    parity = f"encode --parity {min(100, max(2, records + 1))} would have covered that"
    lost_bits = -extent.indel
    lost_units = lost_bits // unit_bits
    # In a stream, the other schemes correct no flips and only a few deletions, so the advice switches to the ladder.
    ladder = "" if extent.scheme == "ladder" else "--scheme ladder with "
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


def report_outcome(outcome: Outcome, insist: bool = False) -> tuple[Outcome, int]:
    """Prints the warnings and the error of one file's outcome, and returns (outcome, exit code).

    The row of the returned outcome has the error as it was printed, with flags and advice. With `insist`, the warnings
    are printed even under -q, which suits commands whose warnings say what they changed or left undone.
    """
    for warning in outcome.warnings:
        warn(warning if isinstance(warning, str) else describe(warning), insist)
    error = outcome.error
    if error is None:
        return outcome, 0
    if isinstance(error, DecodeError) and outcome.row["status"] != "failed" and not outcome.row.get("unreadable_bytes"):
        error = with_advice(error)
    exit_code = report_error(error, about=outcome.row["file"])
    return outcome._replace(row={**outcome.row, "error": describe(error)}), exit_code


def tabulate(
    outcomes: Iterable[Outcome],
    inputs: Iterable[str],
    columns: Sequence[Column],
    to: Destination,
    usual: Sequence[str] = (),
    insist: bool = False,
    shows_failed: bool = True,
) -> None:
    """Prints the messages of each outcome, writes the rows as a table to the destination `to`, and exits.

    The exit code is the most severe one of any outcome. If all outcomes have the status "failed", no output file is
    kept. `inputs` are the files that the output must not overwrite. With -q, a file gets no row if it has no error and
    its status is one of the `usual` ones. `insist` prints warnings even under -q, and `shows_failed` says whether files
    with the status "failed" get a row.
    """
    worst = 0
    have_all_failed = True
    with (
        open_output(to.output, to.force, inputs) as write,
        row_writer(to.style, write, columns) as add_row,
    ):
        for outcome in outcomes:
            outcome, code = report_outcome(outcome, insist)
            status = outcome.row.get("status")
            is_worth_a_row = code != 0 or status not in usual or verbosity() >= 0
            if shows_failed if status == "failed" else is_worth_a_row:
                add_row(outcome.row)
            worst = worse_exit_code(worst, code)
            have_all_failed = have_all_failed and status == "failed"
        if have_all_failed:
            sys.exit(worst)  # leaving the block by an exception discards the output file
    sys.exit(worst)
