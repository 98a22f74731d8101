"""The command `verify`: it reports for each file whether it is intact, and if not, whether it can be repaired.

A protected file is compared with its sidecar, the small file from which it can be repaired. Its protected bytes are the
content that the sidecar was made for. A stream (a file that `kdel encode` wrote) is also checked by its own checksums,
with or without a sidecar. Nothing is written. docs/archives.md lists the statuses.

A target is a file or folder that the command works on, with its sidecar if it has one. An item is a file, folder or
symbolic link, and its `Match` says what has become of it since it was protected. An item is selected if the user's
arguments cover it, which may name only some files of a protected folder. The `examine` functions return a `Finding`,
the status of one file, which `repair` uses too. An `Outcome` is a row of the command's output with any error and
warnings.
"""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kdel.arguments import Symbols
from kdel.errors import DecodeError, InputError, Outcome, Row, attempt
from kdel.io import quoted
from kdel.io.inputs import open_captures, open_input
from kdel.io.word import looks_labelled
from kdel.sidecar import streams
from kdel.sidecar.comparison import Comparison, MassChangeTest, make_mass_change_test, read_stored
from kdel.sidecar.format import FILE
from kdel.sidecar.matching import Match
from kdel.sidecar.streams import Content, StreamReport
from kdel.sidecar.targets import SIDECAR_SUFFIX, Options, Target
from kdel.stream import STREAM_SUFFIX
from kdel.stream.decoder import Verifier
from kdel.stream.losses import NoStream

KEYS = (
    *("file", "status", "frames", "repaired_frames", "lost_frames", "edits", "worst_frame_edits", "k", "margin"),
    *("rebuilt_frames", "error", "junk_bytes", "unreadable_bytes", "delete_rate", "insert_rate", "flip_rate"),
    *("modified", "found"),
)
"""The keys of the rows that `verify` outputs, in order."""
_FAULT_PREDATES_SIDECAR = "the stream already had this fault when it was protected"


class Finding(NamedTuple):
    """The status of one file, with the error and the warnings to report about it."""

    status: str
    error: BaseException | None = None
    warnings: tuple[str, ...] = ()
    stream: StreamReport | None = None
    """The result of checking the file's current bytes as a stream, or None if it was not checked as one."""


def verify_each(targets: Sequence[Target], options: Options) -> Iterator[Outcome]:
    """Verifies the targets, and yields an outcome for each file. An error in one target does not stop the others."""
    mass_change_test = make_mass_change_test(targets, options)
    for target in targets:
        yield from attempt(target.root, lambda target: _verify(target, options, mass_change_test), target, KEYS)


def _verify(target: Target, options: Options, mass_change_test: MassChangeTest) -> Iterator[Outcome]:
    """Yields the outcomes of one target. A target without a sidecar is checked as a stream, and has a single outcome.

    Otherwise there is one for each selected file and link, whether protected or new, and for each selected empty folder
    that is gone. One more follows if the sidecar itself is damaged.

    In two cases there is only the status "lost", for each name that the user selected or else for the whole target. One
    is that the sidecar cannot be decoded. The other is that `forget_missing` is set, and all the data of a folder that
    was given as a whole is missing.

    `mass_change_test` tells whether most of the command's files have changed at once, as after a ransomware attack.
    """
    if not target.sidecar:
        yield _outcome(target.root, examine_unprotected(target, options), {})
        return
    try:
        comparison = Comparison(target, read_stored(target), options, mass_change_test)
        comparison.check_not_all_missing()
    except DecodeError as error:
        yield from (
            Outcome({"file": name, "status": "lost"}, error) for name in target.selection.values() or [target.root]
        )
        return
    is_folder = comparison.listing.is_folder
    budget = {"k": comparison.stored.sidecar.shape.edits, "margin": comparison.margin}
    warnings = list[str]()  # these go with the first row only
    if is_folder and budget["margin"] == 0:
        warnings.append(f"{target.root}: its sidecar has no capacity to spare, so further damage may not be repairable")
    for match in comparison.reported():
        finding = examine_protected(comparison, match)
        row: Row = {"modified": comparison.has_new_time(match), "found": comparison.new_name_of(match)}
        # In a row, k is the number of errors that are sure to be repaired, and margin is how many more could be. They
        # are the sidecar's figures, unless the file is a stream whose own check gave the same status as the finding.
        if not (finding.stream and finding.stream.statistics.status == finding.status):
            row |= budget | ({"margin": None} if finding.status == "lost" and not is_folder else {})
        row["unreadable_bytes"] = (
            0 if match.current_path is None else comparison.scan.unreadable_bytes(match.current_path)
        )
        yield _outcome(comparison.name_of(match), finding._replace(warnings=(*warnings, *finding.warnings)), row)
        warnings = []
    for item in comparison.new_items():
        name = target.name_of(item.path)
        yield _outcome(name, examine_new(name, item.kind, options), budget)
    if comparison.stored.is_damaged:
        warning = f"{target.sidecar}: the sidecar is slightly damaged, and repair would fix it"
        yield Outcome({"file": target.sidecar, "status": "repairable"}, warnings=(warning,))


def _outcome(name: str, finding: Finding, more: Row) -> Outcome:
    """Returns the outcome for the file `name`, with the status, error and warnings of `finding`.

    If the file was checked as a stream, the row has the figures from that check, such as the number of errors
    corrected. The entries of `more` are added to the row, and override any such figures with the same key.
    """
    stream = finding.stream
    counts = {**stream.statistics.row(), "unreadable_bytes": stream.unreadable_bytes} if stream else {}
    row = {**counts, **more, "file": name, "status": finding.status, "error": None}
    return Outcome(row, finding.error, finding.warnings)


def examine_protected(comparison: Comparison, match: Match) -> Finding:
    """Returns the finding for a protected item.

    If the user's options declare the item's change intended, the status is "missing" or "modified", without an error.
    Errors are not raised, but become part of the finding: the status is "lost" if the protected bytes cannot be
    rebuilt, and "failed" if a file cannot be read.
    """
    if match.state == "failed":
        return Finding("failed", comparison.scan.failure_at(match.item.path))
    if match.differs and comparison.is_intended(match):
        return Finding("missing" if match.state == "missing" else "modified")
    try:
        return _examine_differing(comparison, match) if match.differs else _examine_unchanged(comparison, match)
    except DecodeError as error:
        return Finding("lost", error, stream=_current_stream_report(comparison, match))
    except (InputError, OSError) as error:
        return Finding("failed", error)


def _examine_unchanged(comparison: Comparison, match: Match) -> Finding:
    """Returns the finding for an item that has its protected content.

    The status is "intact" or "moved", unless the item is a stream whose own checksums show damage. That damage was
    already there when the stream was protected, and the status is then the stream's: "repairable" or "lost".

    A file is not treated as a stream here if it has other bytes besides the stream, the stream has lost no data, and
    the file is not named *.kdel.
    """
    status = "moved" if comparison.new_name_of(match) else "intact"
    stream = _current_stream_report(comparison, match)
    if stream is None:
        return Finding(status)
    if stream.statistics.junk and not (stream.statistics.loss or comparison.name_of(match).endswith(STREAM_SUFFIX)):
        return Finding(status)  # this is some other file that merely contains a stream, so only its sidecar counts
    status = status if stream.statistics.status == "intact" else stream.statistics.status
    return Finding(status, stream.error and stream.error.adding(_FAULT_PREDATES_SIDECAR), stream.warnings, stream)


def _examine_differing(comparison: Comparison, match: Match) -> Finding:
    """Returns the finding for an item that differs from its protected version.

    That version is rebuilt as a test, without being written, and DecodeError is raised if that fails. The status is
    "repairable", or "lost" if the protected version is itself a stream that cannot be decoded completely.
    """
    error = loss_before_protection(comparison, match, comparison.verified_original(match))
    stream = _current_stream_report(comparison, match)
    if error:
        return Finding("lost", error, stream=stream)
    return Finding("repairable", comparison.differs_error(match), stream=stream)


def loss_before_protection(comparison: Comparison, match: Match, original: Content) -> DecodeError | None:
    """Returns an error if a file's protected bytes, `original`, are a stream that cannot be decoded completely.

    Such a stream was already beyond repair when it was protected, so restoring it does not recover all its data.
    Returns None for any other item.
    """
    if not (match.item.kind == FILE and _is_stream(comparison, match, original)):
        return None
    verifier = Verifier(jobs=comparison.options.jobs)
    loss = verifier.examine(verifier.pump(original())).loss
    context = "the sidecar undoes the later damage, but the stream was already beyond repair when it was protected"
    return loss and loss.within(context)


def _is_stream(comparison: Comparison, match: Match, content: Content) -> bool:
    """Returns whether a protected file counts as a stream: its name ends in .kdel, or `content` begins like a stream.

    For a file in a protected folder only the name counts, unless the user named that file, because looking into every
    file would slow down a large folder.
    """
    looks_inside = not comparison.listing.is_folder or comparison.target.names_file(match.item.path)
    try:
        return streams.is_stream(match.item.path or comparison.target.root, content if looks_inside else None)
    finally:
        comparison.reader.close()


def _current_stream_report(comparison: Comparison, match: Match) -> StreamReport | None:
    """Returns the result of checking the item's current file as a stream, or None if it is missing or is no stream."""
    if match.current_path is None or (present := comparison.scan.items[match.current_path]).kind != FILE:
        return None
    if not _is_stream(comparison, match, lambda: comparison.reader.chunks(present.path, present.size)):
        return None
    return streams.examine_file(comparison.reader.name_of(present.path), comparison.options)


def examine_new(name: str, kind: int, options: Options) -> Finding:
    """Returns the finding for the item `name`, which its folder's sidecar does not list. `kind` is its `Item.kind`.

    The status is "new", but a file named *.kdel is first checked as a stream. If it cannot be read, the status is
    "failed". If it has lost data, or has bytes that belong to no stream and `skip_junk` is not set, the finding has the
    stream's own status and error.
    """
    if kind == FILE and name.endswith(STREAM_SUFFIX):
        try:
            if (stream := streams.examine_file(name, options)).error:
                return Finding(stream.statistics.status, stream.error, stream=stream)
        except (InputError, OSError) as error:
            return Finding("failed", error)
    return Finding("new")


def examine_unprotected(target: Target, options: Options) -> Finding:
    """Returns the finding for a target that has no sidecar, and so can only be checked as a stream.

    A file that lies in a protected folder and is no stream is not checked, and gets the status "new" with a warning.
    Raises `target.error` if that is set, and InputError if the target is a folder.
    """
    name = target.root
    if target.error:
        raise target.error
    if name != "-" and os.path.isdir(name):
        message = (
            "the folder has no sidecar; give `recursive` to handle its files one by one, or write a sidecar with: {}"
        )
        raise InputError.naming(message, f"kdel protect {quoted(name)}")
    if target.is_in_protected_folder and os.path.isfile(name) and not streams.is_stream_file(name):
        return Finding("new", warnings=(f"{name}: not checked, because its folder's sidecar does not list it",))
    stream = streams.examine_file(name, options)
    error = stream.error
    if error and isinstance(error.fault, NoStream) and stream.metadata:
        if not name.endswith(STREAM_SUFFIX):
            error = error.adding("and there is no sidecar {}", name + SIDECAR_SUFFIX)
        with open_input(name, past_bad_sectors=True) as source:
            if looks_labelled(next(source.read(), b"")):
                error = error.adding("the file seems to hold single codewords, so check them with kdel decode")
    return Finding(stream.statistics.status, error, stream.warnings, stream)


def verify_captures(
    names: Sequence[str], combine: bool, symbols: Symbols | None, skip_junk: bool, jobs: int | None
) -> Iterator[Outcome]:
    """Verifies the capture files `names`, and yields their outcomes.

    A capture is a recording of a stream as it was received over a communication link. Each capture gets a row. With
    `combine`, they are recordings of the same stream and are decoded together, and get a single row under the first
    name. `symbols` is the format of a demodulator's output with one value per received bit, such as "f32", or None if
    the captures are ordinary streams. With `skip_junk`, bytes that belong to no stream are no error. `jobs` is the
    number of cores to use.
    """

    def verify(name: str) -> list[Outcome]:
        verifier = Verifier(symbols=symbols, jobs=jobs)
        with open_captures(names if combine else [name]) as sources:
            captures = [(source.read(), source.wait) for source in sources]
            found = verifier.examine(verifier.pump_copies(captures) if combine else verifier.pump(*captures[0]))
        row = {**found.row(), "file": name, "unreadable_bytes": sum(len(r) for s in sources for r in s.unreadable)}
        warnings = tuple(found.useless_warnings([source.name or "stdin" for source in sources]))
        return [Outcome(row, found.loss or (None if skip_junk else found.junk), warnings)]

    for name in names[:1] if combine else names:
        yield from attempt(name, verify, name, KEYS)
