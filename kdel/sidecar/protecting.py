"""The command `protect`: it writes a new sidecar for a file or folder, or updates an existing one.

A sidecar is the small file NAME.kfix from which NAME can be repaired. An update brings it up to date, but goes on
protecting a file's earlier content unless the user has accepted the change or excluded the file. `updating.Plan`
decides what to accept, and this module carries the plan out and reports on it.

Terms:

target, root      the root is the protected file or folder itself, and a `Target` is a root with its sidecar
item              a file, folder or symbolic link
listing           the sidecar's list of protected items
selected          covered by the user's arguments, which may name only some files of a protected folder
held              said of an item that differs or cannot be read, and whose earlier version stays protected
busy              said of a file that changed while kdel was reading it
previous sidecar  NAME.kfix.old, a copy of the old sidecar, kept when the new one stops protecting some content
outcome           a row of the command's output, with any error and warnings
"""

import os
import time
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import suppress

from kdel.errors import REPORTED, DecodeError, FileDiffers, InputError, Outcome, Row, attempt, count
from kdel.io.access import Metadata, narrow
from kdel.io.atomic import FileChanged, copy_file
from kdel.io.outputs import Protected, open_output
from kdel.io.trees import left_out
from kdel.sidecar.comparison import (
    Comparison,
    MassChangeTest,
    known_damage,
    listed_items,
    make_mass_change_test,
    other_versions,
    read_stored,
)
from kdel.sidecar.encoder import Shape, choose_shape
from kdel.sidecar.format import BLANK, FILE, FOLDER, ROOT, SPECIAL, Item, Listing, Sidecar, StoredSidecar
from kdel.sidecar.locating import EnclosingFolders
from kdel.sidecar.matching import Match
from kdel.sidecar.restoring import clear_temporaries
from kdel.sidecar.scanning import Scan, add_hashes, scan_target
from kdel.sidecar.streams import Content, is_stream_file
from kdel.sidecar.targets import (
    OLD_SUFFIX,
    Options,
    Target,
    damaged_versions_warning,
    exclusion_test,
    format_names,
    is_sidecar,
    path_below,
    sidecar_name,
)
from kdel.sidecar.updating import (
    Plan,
    check_can_be_protected,
    compute_sidecar,
    path_in_new_list,
    save_sidecar,
    sidecar_metadata,
)

KEYS = (
    *("file", "output", "status", "input_bytes", "output_bytes", "error", "edits", "hole_bytes"),
    *("edited_files", "forgotten_files"),
)
"""The keys of the rows that `protect` outputs, in order."""
_MAX_ATTEMPTS = 5
"""The number of times that an update tries to compute a sidecar before it gives up because files keep changing."""
_WARNING_FRACTION = 0.1
"""An update warns if the deleted files that it stops protecting held more than this fraction of all protected bytes."""


def check_options(options: Options) -> None:
    """Raises InputError if the options of `protect` are invalid. It is meant to be called before any file is read."""
    choose_shape(0, *options.budget)
    exclusion_test(options.exclude)
    for argument in ("keep_edits", "forget_missing", "accept"):
        if getattr(options, argument) and not options.update:
            raise InputError.naming(f"`{argument}` goes with `update`; to replace a sidecar instead, use `force`")


def protect_each(targets: Sequence[Target], options: Options) -> Iterator[Outcome]:
    """Protects the targets, and yields the outcomes.

    If a target's field `sidecar` is set, that sidecar is updated. For any other target a new one is written from
    scratch, but an update does that for a folder that the user named only with `force`. An error in one target becomes
    an outcome, and does not stop the others.

    A file that seems to be a missing one, renamed and damaged, gets no sidecar until the user accepts that change.
    """
    lookalikes = {each.lookalike for each in targets if each.lookalike and not _is_accepted(each.root, options)}
    folders = EnclosingFolders()
    inputs, mass_change_test = Protected(target.root for target in targets), make_mass_change_test(targets, options)

    def protect(target: Target) -> Iterator[Outcome]:
        if target.error:
            raise target.error
        if options.update and not (options.force or target.sidecar) and target.is_named and os.path.isdir(target.root):
            # The sidecar may have been left behind by a copy or a renaming. A new one would protect any later damage.
            message = (
                "the folder has no sidecar to update; put its sidecar at {}, or omit `update` to write a first one; "
                "if each file has its own sidecar, give `recursive`"
            )
            raise InputError.naming(message, options.output or sidecar_name(target.root))
        # Exclusion patterns are relative to the folder that the user named. In a protected folder that a search found
        # below it they would match other files, so they are not passed on.
        target_options = options if target.is_named or target.selection else options._replace(exclude=())
        return (
            _update(target, target_options, mass_change_test, inputs, folders)
            if target.sidecar
            else _protect(target, target_options, inputs, folders)
        )

    for target in targets:
        if target.root not in lookalikes:
            yield from attempt(target.root, protect, target, KEYS)


def _is_accepted(name: str, options: Options) -> bool:
    """Returns whether the options accept any change to the file or folder `name`."""
    return options.force or any(path_below(accepted, name) is not None for accepted in options.accept)


def _protect(
    target: Target, options: Options, inputs: Protected, folders: EnclosingFolders | None = None
) -> Iterator[Outcome]:
    """Writes a new sidecar for the target as it is now. Yields an outcome for each unreadable file, then the target's.

    If the sidecar's file already exists, this raises InputError unless `force` or `update` is set. The old sidecar is
    kept as NAME.kfix.old if it protects a file's content that the new one does not, unless the option `output` is set.

    Files in a folder that are busy or unreadable are left out. If the root itself is a busy file, no sidecar is
    written. That raises FileChanged if the user named the file and this is no update, and otherwise yields an outcome
    with the status "skipped". `inputs` are the command's input files, which the sidecar must not overwrite. If
    `folders` is given and the root is not accepted as it is, the files are checked against their other sidecars.
    """
    output = options.output or sidecar_name(target.root)
    is_replacing = not options.output and os.path.isfile(output)
    if is_replacing and not (options.force or options.update):
        message = "{} exists; `update` brings it up to date, and `force` replaces it and accepts any damage"
        raise InputError.naming(message, output)
    scan = scan_target(target, output, options.exclude, (), descends=True)
    check_can_be_protected(scan)
    if (
        path_below(target.root, output)
        and os.path.isfile(output)
        and not (is_sidecar(output) or is_stream_file(output))
    ):
        raise InputError.naming("{} is one of the folder's files, so the sidecar cannot take its name", output)
    clear_temporaries(scan, output)
    is_folder = scan.items[ROOT].kind == FOLDER
    like = sidecar_metadata(target.root, (item for item in scan.items.values() if item.kind != SPECIAL))
    try:
        with open_output(output, options.force or options.update, inputs, like, is_capped=True) as write:
            sidecar = None
            while sidecar is None:  # this ends, because each failed attempt leaves out at least one more file
                if ROOT in scan.busy or ROOT in scan.failures:
                    raise scan.failures.get(ROOT, FileChanged())
                skipped = scan.busy | scan.failures.keys()
                items = [
                    item
                    for item in scan.items.values()
                    if item.kind == FOLDER or (item.kind != SPECIAL and item.path not in skipped)
                ]
                exclusions = tuple(options.exclude) if is_folder else ()
                sidecar = compute_sidecar(scan, Listing(options.budget, items, exclusions), {}, options)
            if folders and not _is_accepted(target.root, options):
                _check_other_sidecars(scan, sidecar.listing, folders)
            write(stored := sidecar.to_bytes())
            if is_replacing and _protects_more(output, sidecar.listing):
                copy_file(output, output + OLD_SUFFIX, force=True)
                narrow(output + OLD_SUFFIX, like.access)
    except FileChanged:
        if target.is_named and not options.update:
            raise
        yield Outcome({"file": target.root, "status": "skipped"}, warnings=(_busy_warning(target.root),))
        return
    yield from _unreadable_rows(scan, ())
    row = _row(target, output, "ok", sidecar.shape, len(stored))
    yield Outcome(row, warnings=tuple(_left_out_warnings(scan, sidecar.listing, since=0)))


def _check_other_sidecars(scan: Scan, listing: Listing, folders: EnclosingFolders) -> None:
    """Raises FileDiffers if another sidecar shows that a file in the `listing` of a new sidecar is damaged."""
    target, files = scan.target, {item.path: item for item in listing.items if item.kind == FILE}
    above = list(folders.listings_above(target.root))
    if os.path.isfile(own := sidecar_name(target.root)):  # the new sidecar is to have another name
        above.append((own, ROOT, listed_items(own)))
    for old, sidecar in other_versions(scan, files, above):
        if error := known_damage(target.name_of(old.path), files[old.path], old, sidecar, is_update=False):
            raise error


def _leave_out_known_damage(comparison: Comparison, folders: EnclosingFolders) -> None:
    """Records a failure for each new file of an update that another sidecar shows to be damaged.

    The update then reports that file, and does not protect it.
    """
    scan, options = comparison.scan, comparison.options
    new = {item.path for item in comparison.new_items() if item.kind == FILE}
    for old, sidecar in other_versions(scan, new, folders.listings_above(scan.target.root) if new else ()):
        add_hashes(scan, [old.path] if old.path in scan.items else [], {}, 1, lambda done: None)
        name = scan.target.name_of(old.path)
        if old.path not in scan.items or old.path in scan.failures or _is_accepted(name, options):
            continue
        if error := known_damage(name, scan.items[old.path], old, sidecar, is_update=True):
            scan.failures[old.path] = error


def _protects_more(name: str, listing: Listing) -> bool:
    """Returns whether the sidecar file `name` lists a file whose SHA-256 no file in `listing` has, under any path.

    The result is False if that sidecar cannot be read or decoded.
    """
    kept = {item.content for item in listing.items}
    return any(item.kind == FILE and item.content not in kept for item in listed_items(name).values())


def _update(
    target: Target, options: Options, mass_change_test: MassChangeTest, inputs: Protected, folders: EnclosingFolders
) -> Iterator[Outcome]:
    """Updates the target's existing sidecar, and yields the outcomes.

    If files change during the update, it starts again and treats them as busy. After `_MAX_ATTEMPTS` attempts it raises
    FileChanged. If the root is a file that has been renamed, its sidecar is renamed to match, provided that the name is
    free.

    A sidecar that cannot be decoded raises DecodeError, because a new one would protect any damage that the files have
    by now. It is replaced only if `force` is set and the user did not select just some of the files.

    `mass_change_test` tells whether most of the command's files have changed at once, as after a ransomware attack.
    `inputs` are the command's input files, which the sidecar must not overwrite. `folders` finds the sidecars
    of the folders above the root.
    """
    assert target.sidecar
    inputs.check(os.stat(target.sidecar))
    try:
        stored = read_stored(target)
    except DecodeError:
        if not options.force or target.selection:
            raise
        yield from _protect(target, options, inputs)
        return
    if target.moved_from and not os.path.lexists(new_name := sidecar_name(target.root)):
        os.rename(target.sidecar, new_name)
        target = target._replace(sidecar=new_name, moved_from=None)
    if not stored.sidecar.listing.is_folder:
        options = options._replace(exclude=())
    busy = set[str]()
    for _ in range(_MAX_ATTEMPTS):
        comparison = Comparison(target, stored, options, mass_change_test)
        _leave_out_known_damage(comparison, folders)
        plan = Plan(comparison, busy)
        if ROOT not in plan.accepted:
            comparison.check_not_all_missing()
        root = comparison.matches[0]
        if root.state in ("missing", "replaced") and not plan.held:
            yield from _retire_sidecar(plan, inputs)
            return
        if (outcomes := _carry_out(plan)) is not None:
            yield from outcomes
            return
        busy |= comparison.scan.busy | comparison.scan.failures.keys()
    raise FileChanged("the files kept changing while they were read, so the sidecar stays as it was; try again later")


def _retire_sidecar(plan: Plan, inputs: Protected) -> Iterator[Outcome]:
    """Renames the sidecar to NAME.kfix.old, and yields the outcomes.

    This is called once the user has accepted that the root is gone, or has become another kind of item. A new sidecar
    is then written if the root is now a regular file, or is now a folder and was named by the user.
    """
    target, options = plan.comparison.target, plan.comparison.options
    assert target.sidecar
    os.replace(target.sidecar, target.sidecar + OLD_SUFFIX)
    yield Outcome(
        {"file": target.root, "status": "ok", "edited_files": 0, "forgotten_files": _count_files(plan.forgotten)}
    )
    is_plain = os.path.isfile(target.root) and not os.path.islink(target.root)
    if is_plain or (target.is_named and os.path.isdir(target.root)):
        yield from _protect(target, options._replace(budget=plan.listing.budget), inputs)


def _carry_out(plan: Plan) -> list[Outcome] | None:
    """Writes the planned sidecar, and returns the outcomes of the update.

    Returns None if a file changed or became unreadable while the new sidecar was computed, and the caller must then
    plan again. The old sidecar also stays in these cases:

    - The new one would record nothing new.
    - The root is missing or has become another kind of item. But a single file's sidecar is still rewritten if only its
      listing changes.
    - A held file's earlier content cannot be rebuilt. The last outcome then reports the failure.

    In every case, damage to the old sidecar's own file is repaired. If the root exists, that file also loses any
    permissions that go beyond those of what it protects.
    """
    comparison = plan.comparison
    target, scan, stored = comparison.target, comparison.scan, comparison.stored
    assert target.sidecar
    clear_temporaries(scan, target.sidecar)
    # A sidecar reveals its files' names and bytes, so it must not be more readable than they are. Restrict the old
    # sidecar's permissions first, since the update may end without replacing it.
    like = sidecar_metadata(target.root, plan.listing.items) if ROOT in scan.items else Metadata.of(target.sidecar)
    warnings = _restrict_permissions(target.sidecar, like)
    last_written = os.stat(target.sidecar).st_mtime_ns
    outcomes, sidecar, status = _held_rows(plan), stored.sidecar, "skipped"
    if stored.is_damaged:
        warnings.append(f"{target.sidecar}: it was damaged, and has been repaired")
        save_sidecar(target.sidecar, stored.corrected_bytes(), like)
    is_gone = comparison.matches[0].state in ("missing", "replaced")
    # If the root is gone and the user has not accepted that, a folder's sidecar stays as it is. A file's sidecar is
    # rewritten only if nothing but its listing changes.
    if not plan.changes_nothing() and not (is_gone and (comparison.listing.is_folder or not plan.with_old_code())):
        try:
            if (new := _compute(plan)) is None:
                return None
        except DecodeError as error:
            return [*outcomes, _failed_update(plan, error, warnings)]
        content = new.to_bytes()
        if plan.drops_protection:  # keep the previous sidecar first, so that a change accepted by mistake can be undone
            copy_file(target.sidecar, target.sidecar + OLD_SUFFIX, force=True)
        save_sidecar(target.sidecar, content, like)
        sidecar, status = new, "ok"
        warnings += _dropped_protection_warnings(plan)
    warnings += [_postponed_warning(target.name_of(path)) for path in sorted(plan.postponed)]
    # A nightly job should not repeat the same warning. So a special file or a NAME.damaged, which is always left out,
    # is named only by the first update that writes a sidecar after the file appeared or changed.
    warnings += _left_out_warnings(scan, sidecar.listing, since=last_written if status == "ok" else time.time_ns())
    row = _row(target, target.sidecar, status, sidecar.shape, os.path.getsize(target.sidecar))
    row |= {"edited_files": _count_files(plan.edited), "forgotten_files": _count_files(plan.forgotten)}
    if outcomes and not comparison.listing.is_folder:  # a single file that is held gets one row, and not two
        return [Outcome(row | {"status": outcomes[0].row["status"]}, outcomes[0].error, tuple(warnings))]
    return [*outcomes, *_unreadable_rows(scan, comparison.listed), Outcome(row, warnings=tuple(warnings))]


def _compute(plan: Plan) -> Sidecar | None:
    """Returns the new sidecar for a plan, or None if a file changed or became unreadable while it was computed.

    If the bytes to protect and the requested sidecar size are unchanged, the result is the old sidecar with the new
    listing. Otherwise the earlier content of the held files is rebuilt with the old sidecar and encoded into the new
    one. That raises DecodeError unless every held file can be rebuilt both with the old sidecar and with the new one,
    since an update must not turn a repairable file into a lost one.
    """
    comparison = plan.comparison
    if reused := plan.with_old_code():
        return reused
    files = [match for match in plan.held if match.item.kind == FILE]
    supplied = {path_in_new_list(match): _original(comparison, match) for match in files}
    sidecar = compute_sidecar(comparison.scan, plan.listing, supplied, comparison.options)
    if sidecar and files:
        # Compare the disk with the new sidecar as a later repair would, reusing the hashes that were just computed.
        scan = comparison.scan
        scan.items |= {i.path: i for i in sidecar.listing.items if i.kind == FILE and i.path not in supplied}
        for match in plan.excluded:
            scan.items.pop(match.item.path, None)
        after = Comparison(comparison.target, StoredSidecar(sidecar, bytearray(), False), comparison.options, scan=scan)
        for match in after.matches:
            if match.item.path in supplied:
                _original(after, match)
    return sidecar


def _original(comparison: Comparison, match: Match) -> Content:
    """Returns a function that yields the bytes that a file had when it was protected, as `Comparison.original` does.

    If they cannot be rebuilt, it raises a DecodeError that only names the file, without the usual cause and advice.
    """
    try:
        return comparison.original(match)
    except DecodeError as error:
        raise DecodeError(
            f"the protected version of {comparison.name_of(match)} cannot be rebuilt", error.fault
        ) from error


def _failed_update(plan: Plan, error: DecodeError, warnings: Sequence[str]) -> Outcome:
    """Returns the outcome of an update that has failed and keeps the old sidecar.

    `error` says which held file cannot be rebuilt. The outcome's message adds the names of the new files, and of the
    files with accepted changes, whose current content stays unprotected as a result.
    """
    target = plan.comparison.target
    new = [target.name_of(item.path) for item in plan.comparison.new_items()]
    waiting = [*new, *(plan.comparison.name_of(match) for match in plan.edited)]
    message = f"the old sidecar is kept, because {error}"
    if waiting:
        message += "; until that file is restored or accepted, the current contents of these files are not protected: "
        message += format_names(waiting)
    return Outcome(
        {"file": target.root, "output": target.sidecar, "status": "failed"}, DecodeError(message), tuple(warnings)
    )


def _held_rows(plan: Plan) -> list[Outcome]:
    """Returns an outcome with an error for each selected item that is held, except for folders with listed contents.

    A file that is held only because it is busy gets none, since `_carry_out` warns about it instead.
    """
    comparison, outcomes = plan.comparison, list[Outcome]()
    held = {match.item.path for match in plan.held} - plan.postponed
    for match in comparison.reported() if held else ():
        if match.item.path in held:
            failure = comparison.scan.failure_at(match.item.path)
            row = {"file": comparison.name_of(match), "status": "failed" if failure else "skipped"}
            outcomes.append(Outcome(row, failure or _held_error(comparison, match)))
    return outcomes


def _held_error(comparison: Comparison, match: Match) -> DecodeError | FileDiffers:
    """Returns the error for a held item.

    If the item is a file whose earlier content cannot be rebuilt, that is a DecodeError. Otherwise the error says how
    the item differs, and what the user can do about it.
    """
    try:
        if match.item.kind == FILE:
            comparison.original(match)
    except DecodeError as lost:
        return lost
    return comparison.differs_error(match)


def _unreadable_rows(scan: Scan, listed: Container[str]) -> Iterator[Outcome]:
    """Yields a "failed" outcome for each selected file or folder that could not be read, except for files in `listed`.

    `listed` has the paths that the old sidecar protects. Those files are held, and `_held_rows` reports them.
    """
    for path, error in scan.failures.items():
        if (path not in listed or scan.items.get(path, Item(path, FILE)).kind == FOLDER) and scan.target.selects(path):
            yield Outcome({"file": scan.target.name_of(path), "status": "failed"}, error)


def _left_out_warnings(scan: Scan, listing: Listing, since: int) -> list[str]:
    """Returns warnings about four kinds of file that the scan found but `listing` does not protect.

    Busy files are always named. Special files (such as pipes), the files NAME.damaged that repairs have kept, and files
    that are named *.kfix without being sidecars are named only if their ctime is `since` or later. `since` is in
    nanoseconds since 1970.
    """

    def recent(paths: Iterable[str]) -> list[str]:
        existing = filter(os.path.lexists, map(scan.target.name_of, paths))
        return [name for name in existing if os.lstat(name).st_ctime_ns >= since]

    protected = {item.path for item in listing.items if item.kind != BLANK}
    warnings = [_busy_warning(scan.target.name_of(path)) for path in sorted(scan.busy - protected)]
    warnings += map(
        left_out, recent(i.path for i in scan.items.values() if i.kind == SPECIAL and i.path not in protected)
    )
    if damaged := recent(scan.damaged_versions):
        warnings.append(damaged_versions_warning(damaged))
    is_excluded = exclusion_test(listing.exclusions if scan.sidecars else ())
    named_like_sidecars = recent(path for path in scan.sidecars if not is_excluded(path, False))
    with suppress(*REPORTED):
        if misnamed := [name for name in named_like_sidecars if not is_stream_file(name)]:
            warnings.append(f"not protected, because only sidecars should have such a name: {format_names(misnamed)}")
    return warnings


def _dropped_protection_warnings(plan: Plan) -> Iterator[str]:
    """Yields up to two warnings about files that the update stops protecting.

    One names the files and links that an exclusion pattern now matches. The other names the files whose deletion is
    accepted, but only if together they held more than `_WARNING_FRACTION` of the bytes that the old sidecar protects.
    """
    comparison = plan.comparison
    if excluded := [comparison.name_of(match) for match in plan.excluded if match.item.kind != FOLDER]:
        yield f"excluded, and no longer protected: {format_names(excluded)}"
    gone = [match for match in plan.forgotten if match.item.kind == FILE]
    if (size := sum(match.item.size for match in gone)) > _WARNING_FRACTION * comparison.stored.sidecar.shape.size:
        gone_names = format_names([comparison.name_of(match) for match in gone])
        yield f"forgot {count(len(gone), 'missing file')} of {count(size, 'byte')}: {gone_names}"


def _busy_warning(name: str) -> str:
    return f"{name}: left out this time, as it changed while it was read"


def _postponed_warning(name: str) -> str:
    return f"{name}: it changed while it was read, so its earlier version stays protected"


def _restrict_permissions(sidecar: str, like: Metadata) -> list[str]:
    """Removes from a sidecar, and from its previous sidecar, any permissions that go beyond those in `like`.

    Returns a warning for each of the two whose permissions are too wide and cannot be changed.
    """
    existing = (name for name in (sidecar, sidecar + OLD_SUFFIX) if os.path.isfile(name))
    stuck = [name for name in existing if not narrow(name, like.access)]
    return [
        f"{name}: its permissions are wider than those of what it protects, and cannot be changed" for name in stuck
    ]


def _count_files(matches: Sequence[Match]) -> int:
    """Returns the number of the matches that are files or links, and not folders."""
    return sum(match.item.kind != FOLDER for match in matches)


def _row(target: Target, output: str, status: str, shape: Shape, size: int) -> Row:
    """Returns the output row for a target whose sidecar has the name `output` and takes `size` bytes.

    `shape` has the parameters of the sidecar's code. It gives the row's "input_bytes" (the size of the protected data),
    "edits" (the number of bit or byte errors that are sure to be repaired) and "hole_bytes" (the longest lost stretch
    that is sure to be repaired).
    """
    row = {"file": target.root, "output": output, "status": status, "input_bytes": shape.size, "output_bytes": size}
    return row | {"edits": shape.edits, "hole_bytes": shape.hole}
