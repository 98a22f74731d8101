"""Adds advice to decoding errors, and prints the outcomes of commands that work on many files.

The `fault` of a DecodeError is an object, usually a `Loss` from `kdel.stream.losses`, that holds the details of the
failure. From the fault, `with_advice` guesses what kind of damage occurred, and suggests flags that would have helped.
An `Outcome` is the result for one file: a row of the command's table, with any warnings and error.

A stream is an encoded file. Its data is in codewords that are either frames, which each survive k deletions, or
packets, which are built for given error rates. A record is a frame, a packet, or a header with the stream's settings.
Parity is extra frames or packets, given in percent, from which lost ones are rebuilt. A unit is what one error affects,
a bit or a byte, and a flip is a substitution. A fade is a run of lost packets between good ones, and a capture is one
received copy of a stream.
"""

import sys
from collections.abc import Iterable, Sequence

from kdel.bits import UNIT_BITS, ceil_div
from kdel.cli.batch import Destination
from kdel.cli.messages import describe, report_error, verbosity, warn, worse_exit_code
from kdel.cli.rows import Column, row_writer
from kdel.codes.base import MAX_K
from kdel.errors import DecodeError, InputError, Outcome, count
from kdel.io.outputs import open_output
from kdel.rates import FLIPS, MAX_INDELS, Rates, percent
from kdel.stream.events import GROUP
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
"""A factor that allows for 10% of error in the decoder's estimate of a link's error rates.

Before an estimated rate is suggested to the user, it is multiplied by this factor. `_advice_for_noise` also uses it as
a tolerance: a link is worse than its stream was encoded for if the sum of its three rates is more than this factor
times the sum of the stream's.
"""

_LEAST_PARITY = 3
"""The fewest parity frames that the last group of a file gets, however short it is, if --parity is 2 or more.

Parity is computed for each group of 100 data frames, and the file's last group may have fewer frames.
"""

_ADVICE_FOR_DISGUISE = {
    Disguise.INVERTED: "swap the link's polarity, or invert the bits again",
    Disguise.UNPACKED: "read it with --symbols bits, or pack eight bits into each byte",
    Disguise.INNER: "save the input to a file, and decode that",
    Disguise.COMPRESSED: "unpack it first",
    Disguise.TEXT: "decode the two parts separately",
    Disguise.BINARY: "decode the two parts separately",
}
"""The advice for each `Disguise`: a form in which the decoder recognises its input but cannot read it.

Examples are a stream with all its bits inverted, and a compressed file.
"""


def with_advice(error: DecodeError, *more: str) -> DecodeError:
    """Returns an error like `error`, whose message continues with the sentences in `more` and then with advice.

    The advice is derived from `error.fault`, and there may be none. Empty sentences are left out, and the others are
    joined by semicolons. `error` itself is not changed.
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
            return _advice_for_frames(fault, reason.extent, reason.k)
    return ""


def _advice_for_copies(loss: Loss) -> str:
    """Returns the advice for a `loss` that remains after `decode --combine` has used all the captures.

    The advice is to add another capture. If packets or their headers were lost, it may go on to suggest flags for a new
    stream. Those come second, because a stream with other flags cannot be combined with the existing captures. If no
    stream was found at all, the advice begins with a reminder that a demodulator's soft output needs --symbols.
    """
    advice = "keep these captures, and combine them with another capture of the same stream"
    if isinstance(loss, NoStream):
        return f"soft symbols need --symbols; if these are parts of a stream, {advice}"
    stronger = _advice_for(loss) if isinstance(loss, PacketsLost | NoHeader) else ""
    return f"{advice}; for a new stream, {stronger}" if stronger else advice


def _advice_for_fades(fades: Fades, assumed: Rates, unit: int) -> str:
    """Returns the advice for packets that were lost in fades. If possible, it names the --parity that they need.

    `assumed` are the error rates that the stream was encoded for, and `unit` is the size of its unit in bits.
    `fades.parity` is the percentage of parity that would have repaired these fades. It is above 100 if no parity would
    have, and None if there is no such estimate, as for a stream without parity.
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
    """Returns the command that encodes for these error `rates`, such as "encode --rate 1% --flip-rate 0.1%".

    `unit` is the size of a unit in bits. If it is 8, the command ends in --unit byte.
    """
    names = ("--rate", "--insert-rate", "--flip-rate")
    flags = [f"{name} {percent(rate)}" for name, rate in zip(names, rates, strict=True) if rate] or ["--rate 0"]
    if unit == UNIT_BITS["byte"]:
        flags.append("--unit byte")
    return " ".join(["encode", *flags])


def _advice_for_noise(link: Rates, assumed: Rates, unit: int) -> str:
    """Returns the advice for a stream of packets that failed on a noisy link.

    `link` are the error rates that the decoder estimated, `assumed` are those that the stream was encoded for, and
    `unit` is the size of the stream's unit in bits. If the link is about as good as assumed or better, the advice is
    more parity. Otherwise it is to encode for higher rates, or, if the link's rates exceed the encoder's limits, that
    no flags would do.
    """
    # The link counts as no worse than assumed if the sum of its three rates is at most 10% above the assumed sum, and
    # each of the three is at most 1.5 times its assumed value, plus 1e-4.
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
        advice = (
            f"no flags would do, as {refusal}; at those limits, decode --combine or --symbols may still get through"
        )
        # After a bit is lost on a link with the other bit order, most bytes look like bytes with flipped bits.
        if unit == 1 and link.flip > 10 * link.indels:
            advice += "; if the link sends the lowest bit of each byte first, encode --bit-order lsb"
        return advice
    wanted = Rates(*(max(_RATE_MARGIN * seen, rate) for seen, rate in zip(link, assumed, strict=True)))
    # Keep the suggested rates within the encoder's limits, even after they are rounded to two digits.
    scale = min(1, (MAX_INDELS - 0.001) / max(wanted.indels, 1e-9))
    wanted = Rates(scale * wanted.delete, scale * wanted.insert, min(wanted.flip, FLIPS[unit][-1]))
    return f"try {_encode_command(wanted, unit)}"


def _advice_for_frames(fault: FramesLost | EndLost, extent: Extent, k: int) -> str:
    """Returns a guess at the damage that made the frames of `fault` unreadable, with the flags that would have helped.

    `k` is the number of deletions per frame that the stream corrects. `extent` describes the damaged part of the
    stream: `records` counts its unreadable records, `sent` is the number of bits that were sent in it, and `indel` is
    the bits received minus the bits sent. The guess rests on such counts and not on the content, so it can be wrong.
    For example, 16 separately deleted bits look like two deleted bytes.
    """
    unit_bits, records = UNIT_BITS[extent.unit], max(1, extent.records)
    parity = _advice_for_parity(fault, records)
    lost_bits = -extent.indel
    lost_units = lost_bits // unit_bits
    # If the stream uses another code than "ladder", advice to raise -k also says to switch to "ladder". That code
    # accepts every k, and corrects flips as well as deletions.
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
    # A short hole can touch two frames and the header between them. It takes a long one to destroy more records.
    is_scattered = 4 * lost_bits < extent.sent if records > 3 else lost_units <= MAX_K * records
    if records > 1 and lost_units > 0 and is_scattered:
        rates = Rates(min(MAX_INDELS, _RATE_MARGIN * lost_bits / extent.sent))
        bytes_only = ", with --unit byte if the link loses only whole bytes" * (unit_bits == 1 and lost_bits % 8 == 0)
        seen = f"frame after frame is about {lost_units // records} {extent.unit}s short"
        return f"{seen}, as on a noisy link: try {_encode_command(rates, unit_bits)}{bytes_only}"
    what = "a hole of" if lost_bits > 0 else "an insertion of"
    return f"it looks like {what} {abs(lost_bits) // 8:,} bytes: {parity}"


def _advice_for_parity(fault: FramesLost | EndLost, records: int) -> str:
    """Returns advice that names a --parity that would have repaired `fault`, a loss of `records` consecutive records.

    The value is `records` + 1, but at least 2 and at most 100. That many parity frames follow each full group of 100
    data frames. A file's last group may be shorter, and then gets fewer, and the decoder may not know yet where the
    file ends. So if a file that ended with the last lost frame would need a higher percentage, the advice names that
    too. This second value is never given for an `EndLost`, where the stream breaks off, or for a loss of at most
    `_LEAST_PARITY` data frames.
    """
    usual = min(100, max(2, records + 1))
    advice = f"encode --parity {usual} would have covered that"
    if isinstance(fault, EndLost) or (lost := fault.last - fault.first + 1) <= _LEAST_PARITY:
        return advice
    in_group = fault.last % GROUP + 1
    if (safe := ceil_div(100 * min(lost, in_group), in_group)) <= usual:
        return advice
    group_end = (fault.last - in_group + 1 + GROUP) * ceil_div(fault.size, lost)
    return f"{advice} in a file of {group_end:,} bytes or more, and --parity {safe} in a shorter one"


def report_outcome(outcome: Outcome, insist: bool = False) -> tuple[Outcome, int]:
    """Prints the warnings and the error of one file's outcome, and returns (outcome, exit code).

    The exit code is 0 if there is no error. Otherwise the returned outcome's `row["error"]` is the message with flags
    in place of Python argument names. A DecodeError also gets advice, unless the row's status is "failed" or the file
    had unreadable sectors. With `insist`, the warnings are printed even under -q.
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
    """Prints the warnings and error of each outcome, writes their rows to the destination `to`, and exits.

    The exit code is the most severe one of any outcome. The output file is kept only if some outcome has a status other
    than "failed".

    - `inputs` are the files that the output must not overwrite.
    - `usual` are the statuses that need no attention. With -q, an outcome with such a status and no error gets no row.
    - `insist` prints the warnings even under -q.
    - `shows_failed` says whether outcomes with the status "failed" get a row.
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
