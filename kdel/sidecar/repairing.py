"""The command `repair`: it decides which files to restore, and reports what became of each.

A protected file is restored from its sidecar, the small file that `kdel protect` made for it, and the module
`restoring` does the writing. A stream (a file that `kdel encode` wrote) has error correction of its own, so it can also
be repaired without a sidecar, by decoding it and encoding the data again. Whatever a repair replaces is kept as
NAME.damaged.

Terms:

target           a file or folder that the command works on, with its sidecar if it has one
item             a protected file, folder or symbolic link; its `Match` says what has become of it
selected         covered by the user's arguments, which may name only some files of a protected folder
protected bytes  the content that a file had when it was protected
slight damage    damage to a stream that the stream's own error correction can undo
finding          the status of one item, such as "repaired" or "lost", with any error and warnings
outcome          a row of the command's output, with any error and warnings
"""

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
from kdel.sidecar.comparison import Comparison, MassChangeTest, make_mass_change_test, read_stored
from kdel.sidecar.format import FILE, FOLDER, ROOT, hash_checked
from kdel.sidecar.matching import Match
from kdel.sidecar.restoring import Replacer, Restorer, clear_temporaries
from kdel.sidecar.streams import Content, StreamReport
from kdel.sidecar.targets import SIDECAR_SUFFIX, Options, Target
from kdel.sidecar.updating import compute_sidecar, save_sidecar, sidecar_metadata
from kdel.sidecar.verifying import Finding, examine_new, examine_protected, examine_unprotected, loss_before_protection
from kdel.stream import STREAM_SUFFIX
from kdel.stream.losses import NoStream

KEYS = ("file", "status", "kept", "error", "found")
"""The keys of the rows that `repair` outputs, in order."""


class _Context(NamedTuple):
    """The state that all targets of one `repair` command share."""

    options: Options
    mass_change_test: MassChangeTest
    replacer: Replacer


def repair_each(targets: Sequence[Target], options: Options) -> Iterator[Outcome]:
    """Returns an iterator that repairs the targets one by one, and yields an outcome for each file.

    An error in one target becomes an outcome, and does not stop the others. The call itself raises InputError if the
    options `output` and `keep_edits` are both set.
    """
    if options.output and options.keep_edits:
        raise InputError.naming("`output` leaves the file as it is anyway, so it does not go with `keep_edits`")
    context = _Context(options, make_mass_change_test(targets, options), Replacer())
    outcomes = (
        each for target in targets for each in attempt(target.root, lambda t: _repair(t, context), target, KEYS)
    )
    return _with_link_warnings(outcomes, context.replacer)


def _with_link_warnings(outcomes: Iterable[Outcome], replacer: Replacer) -> Iterator[Outcome]:
    """Yields the outcomes, and adds to the last one the warnings about hard links that still lead to a damaged file.

    A repair puts a new file under one name, so any other hard links keep the damaged content. The warnings have to wait
    for the end, because a later target may be one of those links and get repaired too.
    """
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
    """Returns the outcome for the file `name`.

    `kept` is the name under which the replaced version is kept, and `found` is the file's new name if it has moved.
    """
    return Outcome(
        {"file": name, "status": finding.status, "kept": kept, "found": found}, finding.error, finding.warnings
    )


def _repair(target: Target, context: _Context) -> Iterator[Outcome]:
    """Repairs one target, and yields the outcomes. A target without a sidecar is repaired as a stream.

    With the option `output`, the one repaired file is written there. Otherwise the items are repaired in place, and so
    is the sidecar if it is damaged. Files in a protected folder that its sidecar does not list get an outcome too.
    """
    if not target.sidecar:
        yield _repair_stream(target, context)
        return
    try:
        comparison = Comparison(target, read_stored(target), context.options, context.mass_change_test)
        comparison.check_not_all_missing()
    except DecodeError as error:
        yield from (_outcome(name, Finding("lost", error)) for name in target.selection.values() or [target.root])
        return
    restorer = Restorer(comparison, context.replacer)
    if context.options.output:
        yield _repair_to_output(comparison, restorer)
        return
    clear_temporaries(comparison.scan, target.sidecar)
    if comparison.stored.is_damaged:
        like = sidecar_metadata(target.root, comparison.listing.items) if os.path.exists(target.root) else None
        save_sidecar(target.sidecar, comparison.stored.corrected_bytes(), like or Metadata.of(target.sidecar))
    try:
        yield from _repair_in_place(comparison, restorer, context)
    finally:
        restorer.finish()
    for item in comparison.new_items():
        if os.path.lexists(name := target.name_of(item.path)):
            yield _outcome(name, examine_new(name, item.kind, context.options))
    if comparison.stored.is_damaged:
        yield _outcome(target.sidecar, Finding("repaired"))


def _repair_in_place(comparison: Comparison, restorer: Restorer, context: _Context) -> Iterator[Outcome]:
    """Repairs a target's selected items where they are, and yields an outcome for each that `Comparison.reported`
    lists.

    With the option `undo_edits`, items that have moved are renamed back after all others are done.
    """
    moves = list[tuple[Match, Outcome]]()
    for match in comparison.reported():
        try:
            finding, kept = _repair_item(comparison, match, restorer, context)
        except FileChanged as error:
            finding = Finding("modified") if context.options.keep_edits else Finding("failed", error)
            kept = None
        except REPORTED as error:
            finding = Finding("lost" if isinstance(error, DecodeError) else "failed", error)
            kept = None
        outcome = _outcome(comparison.name_of(match), finding, kept, comparison.new_name_of(match))
        if context.options.undo_edits and outcome.row["found"] and not outcome.error:
            moves.append((match, outcome))  # not renamed yet, since repairing another file may have to read this one
        else:
            yield outcome
    for match, outcome in moves:
        try:
            restorer.move_back(match)
            yield outcome._replace(row=outcome.row | {"status": "repaired"})
        except REPORTED as error:
            yield Outcome(outcome.row | {"status": "failed"}, error)


def _repair_item(
    comparison: Comparison, match: Match, restorer: Restorer, context: _Context
) -> tuple[Finding, str | None]:
    """Restores one item if `_is_to_be_restored` says so, and returns (its finding, the name NAME.damaged or None).

    The second value is the name under which the replaced version is kept, or None if nothing was replaced.

    A stream that already had slight damage when it was protected is also passed to `_repair_protected_stream`. That
    happens if it has not changed since, or if it has a sidecar of its own and has just been restored in place.
    """
    target, name = comparison.target, comparison.name_of(match)
    if not _is_to_be_restored(comparison, match):
        finding = _finding_if_left_alone(comparison, match)
        if finding.stream and finding.stream.can_be_repaired and not (match.differs or finding.error):
            return _repair_protected_stream(comparison, finding.stream, context.replacer, name)
        return finding, None
    content = comparison.original(match) if match.item.kind == FILE else lambda: iter(())
    if target.moved_from:
        restorer.create(name, match.item, content)
        return Finding("repaired"), None
    loss = loss_before_protection(comparison, match, content)
    # A file that has moved and differs is repaired where it is now, unless the user asked for it by its old name.
    stays_moved = match.differs and match.current_path is not None and not target.names_file(match.item.path)
    kept = restorer.restore(
        match, content, match.current_path if stays_moved and match.current_path else match.item.path
    )
    if loss:
        return Finding("lost", loss), kept
    warnings = []
    if kept and match.state == "changed" and os.path.islink(kept) and not os.path.islink(name):
        warnings.append(
            f"{name}: it was a link, and is now a file; the link is {kept}, and what it leads to is unchanged"
        )
    elif kept and match.state == "changed":
        warnings.append(
            f"{name}: the file looks modified, as its modification time has changed since it was protected; "
            f"the modified version is kept as {kept}"
        )
    if copy := matching.damaged_copy(match, comparison.scan):
        warnings.append(f"{name}: {target.name_of(copy)} may be a damaged copy of it")
    # The restored file may be a stream that already had slight damage when it was protected. If so, repair that too.
    is_own_stream = not comparison.listing.is_folder and streams.is_stream_file(name)
    if is_own_stream and (stream := streams.examine_file(name, context.options)).can_be_repaired:
        _repair_protected_stream(comparison, stream, context.replacer, name)
    return Finding("repaired", warnings=tuple(warnings)), kept


def _is_to_be_restored(comparison: Comparison, match: Match) -> bool:
    """Returns whether `repair` should write the item's protected version, given the options and what the user named.

    "Named" means that the user gave the item's own name, and not only that of a folder above it. The first of these
    cases that applies decides:

    1. The item has only moved. It is copied to its old name if the user gave that name, and set neither `keep_edits`
       nor `undo_edits`.
    2. It is intact or unreadable, or it is missing and `forget_missing` accepts that. It is not restored.
    3. It differs but has its old modification time, which indicates damage, or `undo_edits` is set. It is restored.
    4. It is missing. It is restored unless `keep_edits` is set. But if it is an SQLite journal whose database was
       modified later than the journal, it is restored only if it is also named.
    5. It has a new modification time, or has become another kind of item, and so may be the user's own work. It is
       restored only if it is named and the options do not accept the change. With `keep_edits`, it must also be a file
       that has been emptied or has turned to zeros.
    """
    options = comparison.options
    is_named = comparison.target.names_file(match.item.path)
    if match.state == "moved" or comparison.target.moved_from:
        # A moved file that is asked for by its old name gets a copy there. `undo_edits` renames it back instead.
        return is_named and not (options.keep_edits or options.undo_edits)
    if not match.differs or (comparison.is_intended(match) and match.state == "missing"):
        return False
    if match.state == "damaged" or options.undo_edits:
        return True
    if match.state == "missing":
        # A database deletes its journal when it commits a change, and restoring the old journal would undo that change.
        return not options.keep_edits and (
            is_named or not matching.newer_database(match.item, comparison.name_of(match))
        )
    if options.keep_edits:
        return is_named and matching.is_wiped(match, comparison.scan)
    return is_named and not comparison.is_intended(match)


def _finding_if_left_alone(comparison: Comparison, match: Match) -> Finding:
    """Returns the finding for an item that is not restored.

    An item that has a new modification time or has become another kind of item is reported as modified, with an error
    unless the options accept the change. Any other item gets the finding that `verify` would give it.
    """
    if match.state not in ("changed", "replaced") or comparison.is_intended(match):
        return examine_protected(comparison, match)
    if comparison.options.keep_edits or match.state == "replaced":
        return Finding("modified", comparison.differs_error(match))
    message = (
        "{}, and is left alone because its new modification time may mean that you edited it; "
        "`undo_edits` restores such files, and with `keep_edits` a change that looks like an edit is not an error"
    )
    return Finding("modified", FileDiffers.naming(message, comparison.difference(match)))


def _repair_protected_stream(
    comparison: Comparison, stream: StreamReport, replacer: Replacer, name: str
) -> tuple[Finding, str | None]:
    """Replaces the stream `name` by a re-encoded one, and rewrites its sidecar to protect that clean stream instead.

    This is for a stream that already had slight damage when it was protected, and `stream` is the result of checking
    it. Returns (the finding, the name under which the damaged stream is kept or None). A stream that is covered by a
    folder's sidecar, has been renamed, or is not a regular file is left as it is, with a warning.
    """
    target = comparison.target
    if comparison.listing.is_folder or target.moved_from or not stream.metadata:
        warning = f"{name}: the stream had slight damage when it was protected; repair can write a clean copy elsewhere"
        return Finding("repairable", warnings=(warning,)), None
    clean_content = streams.reencoded(name, stream.statistics.starts or ())
    hasher, size = sha256(), 0
    for chunk in clean_content():
        hasher.update(chunk)
        size += len(chunk)
    old, digest = stream.metadata, hasher.digest()
    item = comparison.listed[ROOT]._replace(size=size, content=digest, time=old.times[1])
    sidecar = compute_sidecar(
        comparison.scan, comparison.listing._replace(items=[item]), {ROOT: clean_content}, comparison.options
    )
    if sidecar is None:
        raise FileChanged

    def protect_first() -> None:
        """Saves the new sidecar, just before the clean stream replaces the damaged one.

        If kdel is killed between the two steps, nothing is lost: the next repair re-encodes the damaged stream again,
        and so gets the bytes that the new sidecar protects.
        """
        save_sidecar(target.sidecar or "", sidecar.to_bytes(), sidecar_metadata(name, ()))

    return Finding("repaired"), replacer.replace(
        name, lambda: hash_checked(clean_content(), digest), old, None, None, protect_first
    )


def _repair_to_output(comparison: Comparison, restorer: Restorer) -> Outcome:
    """Writes the protected bytes of the one file that the user named to `options.output`, and returns the outcome.

    The file and its sidecar are not changed. A stream that had slight damage when it was protected, and has not changed
    since, is written without that damage. Raises InputError if the user did not name a protected file.
    """
    target, output = comparison.target, comparison.options.output or "-"
    match = next((each for each in comparison.matches if target.names_file(each.item.path)), None)
    if not match or match.item.kind != FILE:
        raise InputError.naming(
            "`output` is for one file; to leave a folder as it is, copy it, and repair the copy with `sidecar` "
            "naming the folder's sidecar"
        )
    name, finding = comparison.name_of(match), Finding("repaired")
    try:
        if match.differs:
            content = comparison.original(match)
            if loss := loss_before_protection(comparison, match, content):
                finding = Finding("lost", loss)
        elif (finding := examine_protected(comparison, match)).error:
            return _outcome(name, finding)
        elif finding.stream and finding.stream.can_be_repaired:
            content = streams.reencoded(
                target.name_of(match.current_path or ROOT), finding.stream.statistics.starts or ()
            )
            finding = Finding("repaired")
        else:
            content = comparison.original(match)
        like = restorer.metadata_for(match.item)
        if match.current_path is not None and comparison.scan.items[match.current_path].kind != FOLDER:
            like = like._replace(access=Metadata.of(target.name_of(match.current_path)).access)
        _write(content, output, comparison.options, [name, target.sidecar or name], like)
    except DecodeError as error:
        finding = Finding("lost", error)
    return _outcome(name, finding)


def _write(content: Content, output: str, options: Options, inputs: Sequence[str], like: Metadata | None) -> None:
    """Writes `content` to `output`, which must not be one of the files `inputs`.

    The output gets the times in `like`, and if it is a new file also the permissions and owner.
    """
    if not is_atomic(output):
        deque(content(), 0)  # bytes written to a pipe cannot be withdrawn, so check them all before writing any
    with open_output(output, options.force, inputs, like) as write:
        for chunk in content():
            write(chunk)


def _repair_stream(target: Target, context: _Context) -> Outcome:
    """Repairs a file that has no sidecar, if it is a stream with slight damage and no stray bytes. Returns the outcome.

    The data is decoded, and encoded again with the stream's own settings. The result replaces the file, or goes to
    `options.output` if that is set, in which case an intact stream is written too. Any other file is left as it is, and
    the outcome gives its status. Raises InputError for a folder, a pipe or a device.
    """
    name, options = target.root, context.options
    if os.path.exists(name) and not (os.path.isfile(name) or os.path.isdir(name)):
        raise InputError("repair needs a regular file")
    finding = examine_unprotected(target, options)
    stream, error = finding.stream, finding.error
    is_plain = not stream or (isinstance(error, DecodeError) and isinstance(error.fault, NoStream))
    if is_plain and not name.endswith(STREAM_SUFFIX) and (stream or options.output):
        message = "there is no {}, and the file is not a kdel stream; if its sidecar is elsewhere, give `sidecar`"
        return _outcome(name, finding._replace(error=InputError.naming(message, name + SIDECAR_SUFFIX)))
    if error or not stream or not (old := stream.metadata) or not (stream.can_be_repaired or options.output):
        return _outcome(name, finding)
    clean_content = streams.reencoded(name, streams.merged_starts(stream.statistics.starts or ()))

    def content() -> Iterator[bytes]:
        yield from clean_content()
        if has_changed(name, old.status):
            raise FileChanged

    try:
        if options.output:
            _write(content, options.output, options, [name], old)
        kept = None if options.output else context.replacer.replace(name, content, old, None)
    except FileChanged:
        if options.keep_edits:
            return _outcome(name, Finding("modified"))
        raise
    except DecodeError as failure:
        return _outcome(name, Finding("lost", failure))
    return _outcome(name, Finding("repaired" if stream.can_be_repaired else finding.status), kept)
