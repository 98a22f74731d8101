"""`repair`: decides which files to restore, and reports what became of each."""

import os
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from hashlib import sha256
from typing import NamedTuple

from kdel.errors import REPORTED, DecodeError, FileDiffers, InputError, Outcome, attempt
from kdel.io.access import Metadata
from kdel.io.atomic import FileChanged, has_changed
from kdel.io.outputs import is_atomic, open_output
from kdel.sidecar import matching, streams
from kdel.sidecar.comparison import Census, Comparison, census_of, read_stored
from kdel.sidecar.format import FILE, FOLDER, ROOT, checked
from kdel.sidecar.matching import Match
from kdel.sidecar.restoring import Replacer, Restorer, clear_temporaries
from kdel.sidecar.streams import Content, StreamReport
from kdel.sidecar.targets import SIDECAR_SUFFIX, Options, Target
from kdel.sidecar.updating import compute_sidecar, privacy_of, save_sidecar
from kdel.sidecar.verifying import Finding, examine_new, examine_unprotected, judge, loss_before_protection
from kdel.stream import STREAM_SUFFIX
from kdel.stream.losses import NoStream

KEYS = ("file", "status", "kept", "error", "found")


class _Call(NamedTuple):
    """What the targets of one call share."""

    options: Options
    census: Census
    replacer: Replacer


def repair_each(targets: Sequence[Target], options: Options) -> Iterator[Outcome]:
    if options.output and options.keep_edits:
        raise InputError.naming("`output` leaves the file as it is anyway, so it does not go with `keep_edits`")
    call = _Call(options, census_of(targets, options), Replacer())
    outcomes = (each for target in targets for each in attempt(target.root, lambda t: _repair(t, call), target, KEYS))
    return _with_link_warnings(outcomes, call.replacer)


def _with_link_warnings(outcomes: Iterable[Outcome], replacer: Replacer) -> Iterator[Outcome]:
    """Adds the warnings about hard links to the last outcome, since until then a link may still be repaired."""
    last = None
    for outcome in outcomes:
        if last:
            yield last
            last = None
        if replacer.has_links:
            last = outcome
        else:
            yield outcome
    if last:
        yield last._replace(warnings=(*last.warnings, *replacer.link_warnings()))


def _outcome(name: str, finding: Finding, kept: str | None = None, found: str | None = None) -> Outcome:
    return Outcome({"file": name, "status": finding.status, "kept": kept, "found": found}, *finding[1:3])


def _repair(target: Target, call: _Call) -> Iterator[Outcome]:
    if not target.sidecar:
        yield _repair_stream(target, call)
        return
    try:
        comparison = Comparison(target, read_stored(target), call.options, call.census)
        comparison.check_not_all_missing()
    except DecodeError as error:
        yield from (_outcome(name, Finding("lost", error)) for name in target.selection.values() or [target.root])
        return
    restorer = Restorer(comparison, call.replacer)
    if call.options.output:
        yield _to_output(comparison, restorer)
        return
    clear_temporaries(comparison.now, target.sidecar)
    if comparison.stored.is_damaged:
        like = privacy_of(target.root, comparison.listing.items) if os.path.exists(target.root) else None
        save_sidecar(target.sidecar, comparison.stored.mended(), like or Metadata.of(target.sidecar))
    try:
        yield from _in_place(comparison, restorer, call)
    finally:
        restorer.finish()
    for item in comparison.new_items():
        if os.path.lexists(name := target.name_of(item.path)):
            yield _outcome(name, examine_new(name, item.kind, call.options))
    if comparison.stored.is_damaged:
        yield _outcome(target.sidecar, Finding("repaired"))


def _in_place(comparison: Comparison, restorer: Restorer, call: _Call) -> Iterator[Outcome]:
    moves = list[tuple[Match, Outcome]]()
    for match in comparison.reported():
        try:
            finding, kept = _repair_item(comparison, match, restorer, call)
        except FileChanged as error:
            finding, kept = Finding("modified") if call.options.keep_edits else Finding("failed", error), None
        except REPORTED as error:
            finding, kept = Finding("lost" if isinstance(error, DecodeError) else "failed", error), None
        outcome = _outcome(comparison.name_of(match), finding, kept, comparison.new_name_of(match))
        if call.options.undo_edits and outcome.row["found"] and not outcome.error:
            moves.append((match, outcome))  # the file may yet be read where it is now
        else:
            yield outcome
    for match, outcome in moves:
        try:
            restorer.move_back(match)
            yield outcome._replace(row=outcome.row | {"status": "repaired"})
        except REPORTED as error:
            yield Outcome(outcome.row | {"status": "failed"}, error)


def _repair_item(comparison: Comparison, match: Match, restorer: Restorer, call: _Call) -> tuple[Finding, str | None]:
    """Returns what became of an item, and the name under which the version that was replaced is kept."""
    target, name = comparison.target, comparison.name_of(match)
    if not _is_to_be_restored(comparison, match):
        finding = _left_alone(comparison, match)
        if finding.stream and finding.stream.can_be_mended and not (match.differs or finding.error):
            return _mend_protected_stream(comparison, finding.stream, call.replacer, name)
        return finding, None
    content = comparison.original(match) if match.item.kind == FILE else lambda: iter(())
    if target.moved_from:
        restorer.create(name, match.item, content)
        return Finding("repaired"), None
    loss = loss_before_protection(comparison, match, content)
    stays_moved = match.differs and match.place is not None and not target.names_file(match.item.path)
    kept = restorer.restore(match, content, match.place if stays_moved and match.place else match.item.path)
    if loss:
        return Finding("lost", loss), kept
    warnings = []
    if kept and match.state == "changed" and os.path.islink(kept) and not os.path.islink(name):
        warnings.append(
            f"{name}: it was a link, and is now a file; the link is {kept}, and what it leads to is unchanged"
        )
    elif kept and match.state == "changed":
        warnings.append(
            f"{name}: the file looks modified, as its time has changed since protect; that version is now {kept}"
        )
    if copy := matching.damaged_copy(match, comparison.now):
        warnings.append(f"{name}: {target.name_of(copy)} may be a damaged copy of it")
    # The protected bytes are back, and may be those of a stream that had slight damage before it was protected.
    is_own_stream = not comparison.listing.is_folder and streams.is_stream_file(name)
    if is_own_stream and (stream := streams.examine_file(name, call.options)).can_be_mended:
        _mend_protected_stream(comparison, stream, call.replacer, name)
    return Finding("repaired", warnings=tuple(warnings)), kept


def _is_to_be_restored(comparison: Comparison, match: Match) -> bool:
    """A new time or a deletion may be the user's work, so such an item is restored only if the user asks for it."""
    options = comparison.options
    is_named = comparison.target.names_file(match.item.path)
    if match.state == "moved" or comparison.target.moved_from:
        return is_named and not (options.keep_edits or options.undo_edits)
    if not match.differs or (comparison.is_meant(match) and match.state == "missing"):
        return False
    if match.state == "damaged" or options.undo_edits:
        return True
    if match.state == "missing":
        # A program deletes its journal as part of an edit, and an old journal that came back would undo that edit.
        return not options.keep_edits and (
            is_named or not matching.newer_database(match.item, comparison.name_of(match))
        )
    if options.keep_edits:
        return is_named and matching.is_wiped(match, comparison.now)
    return is_named and not comparison.is_meant(match)


def _left_alone(comparison: Comparison, match: Match) -> Finding:
    if match.state not in ("changed", "replaced") or comparison.is_meant(match):
        return judge(comparison, match)
    if comparison.options.keep_edits or match.state == "replaced":
        return Finding("modified", comparison.differs_error(match))
    message = "{}, and is left alone because its time is new; `undo_edits` restores such files, and `keep_edits` leaves"
    return Finding(
        "modified", FileDiffers.naming(message + " plausible edits without an error", comparison.difference(match))
    )


def _mend_protected_stream(
    comparison: Comparison, stream: StreamReport, replacer: Replacer, name: str
) -> tuple[Finding, str | None]:
    """Writes afresh a stream that had slight damage when it was protected, and protects the result."""
    target = comparison.target
    if comparison.listing.is_folder or target.moved_from or not stream.metadata:
        warning = f"{name}: the stream had slight damage when it was protected; repair can write a clean copy elsewhere"
        return Finding("repairable", warnings=(warning,)), None
    afresh, hasher, size = streams.written_afresh(name, stream.statistics.starts or ()), sha256(), 0
    for chunk in afresh():
        hasher.update(chunk)
        size += len(chunk)
    old, digest = stream.metadata, hasher.digest()
    item = comparison.listed[ROOT]._replace(size=size, content=digest, time=old.times[1])
    sidecar = compute_sidecar(
        comparison.now, comparison.listing._replace(items=[item]), {ROOT: afresh}, comparison.options
    )
    if sidecar is None:
        raise FileChanged

    def protect_first() -> None:
        """After a kill between the sidecar and the file, the stream's own code gives what is now protected."""
        save_sidecar(target.sidecar or "", sidecar.to_bytes(), privacy_of(name, ()))

    return Finding("repaired"), replacer.replace(
        name, lambda: checked(afresh(), digest), old, None, None, protect_first
    )


def _to_output(comparison: Comparison, restorer: Restorer) -> Outcome:
    """Writes one file's protected bytes elsewhere, and changes nothing else."""
    target, output = comparison.target, comparison.options.output or "-"
    match = next((each for each in comparison.matches if target.names_file(each.item.path)), None)
    if not match or match.item.kind != FILE:
        raise InputError.naming("`output` is for one file; to keep a folder as it is, repair a copy with `sidecar`")
    name, finding = comparison.name_of(match), Finding("repaired")
    try:
        if match.differs:
            content = comparison.original(match)
            finding = Finding("lost", loss) if (loss := loss_before_protection(comparison, match, content)) else finding
        elif (finding := judge(comparison, match)).error:
            return _outcome(name, finding)
        elif finding.stream and finding.stream.can_be_mended:
            content = streams.written_afresh(
                target.name_of(match.place or ROOT), finding.stream.statistics.starts or ()
            )
            finding = Finding("repaired")
        else:
            content = comparison.original(match)
        like = restorer.metadata_for(match.item)
        if match.place is not None and comparison.now.items[match.place].kind != FOLDER:
            like = like._replace(access=Metadata.of(target.name_of(match.place)).access)
        _write(content, output, comparison.options, [name, target.sidecar or name], like)
    except DecodeError as error:
        finding = Finding("lost", error)
    return _outcome(name, finding)


def _write(content: Content, output: str, options: Options, inputs: Sequence[str], like: Metadata | None) -> None:
    if not is_atomic(output):
        deque(content(), 0)  # a pipe cannot take back what it was given, so the bytes are checked first
    with open_output(output, options.force, inputs, like) as write:
        for chunk in content():
            write(chunk)


def _repair_stream(target: Target, call: _Call) -> Outcome:
    """Writes a stream that has no sidecar afresh with its own settings, if its data is whole."""
    name, options = target.root, call.options
    if os.path.exists(name) and not (os.path.isfile(name) or os.path.isdir(name)):
        raise InputError("repair needs a regular file")
    finding = examine_unprotected(target, options)
    stream, error = finding.stream, finding.error
    is_plain = not stream or (isinstance(error, DecodeError) and isinstance(error.fault, NoStream))
    if is_plain and not name.endswith(STREAM_SUFFIX) and (stream or options.output):
        message = "there is no {}, and the file is no kdel stream; `sidecar` names another"
        return _outcome(name, finding._replace(error=InputError.naming(message, name + SIDECAR_SUFFIX)))
    if error or not stream or not (old := stream.metadata) or not (stream.can_be_mended or options.output):
        return _outcome(name, finding)
    afresh = streams.written_afresh(name, streams.joined_starts(stream.statistics.starts or ()))

    def content() -> Iterator[bytes]:
        yield from afresh()
        if has_changed(name, old.status):
            raise FileChanged

    try:
        if options.output:
            _write(content, options.output, options, [name], old)
        kept = None if options.output else call.replacer.replace(name, content, old, None)
    except FileChanged:
        if options.keep_edits:
            return _outcome(name, Finding("modified"))
        raise
    except DecodeError as failure:
        return _outcome(name, Finding("lost", failure))
    return _outcome(name, Finding("repaired" if stream.can_be_mended else finding.status), kept)
