"""`protect`: writes a new sidecar, or updates one without giving up any bytes that the user has not let go of."""

import os
import time
from collections.abc import Container, Iterable, Iterator, Sequence

from kdel.errors import DecodeError, FileDiffers, InputError, Outcome, Row, attempt, count
from kdel.io.access import Metadata, narrow
from kdel.io.atomic import FileChanged, copy_file
from kdel.io.outputs import Protected, open_output
from kdel.io.trees import left_out
from kdel.sidecar import targets as names
from kdel.sidecar.comparison import Census, Comparison, census_of, read_stored
from kdel.sidecar.encoder import Shape, choose_shape
from kdel.sidecar.format import BLANK, FILE, FOLDER, ROOT, SPECIAL, Item, Listing, Sidecar, StoredSidecar
from kdel.sidecar.matching import Match
from kdel.sidecar.restoring import clear_temporaries
from kdel.sidecar.scanning import Scan, scan
from kdel.sidecar.streams import Content
from kdel.sidecar.targets import OLD_SUFFIX, Options, Target, exclusion_test, sidecar_name, some_of
from kdel.sidecar.updating import (
    Plan,
    check_can_be_protected,
    compute_sidecar,
    path_in_new_list,
    privacy_of,
    save_sidecar,
)

KEYS = (
    *("file", "output", "status", "input_bytes", "output_bytes", "error", "edits", "hole_bytes"),
    *("edited_files", "forgotten_files"),
)
_TRIES = 5
"""How often a sidecar is computed before kdel gives up on files that keep changing."""
_NOTABLE_LOSS = 0.1
"""Missing files are forgotten without a warning only up to this share of a folder's bytes."""


def check_options(options: Options) -> None:
    """Refuses a wrong call before any file is read."""
    choose_shape(0, *options.budget)
    exclusion_test(options.exclude)
    for argument in ("keep_edits", "forget_missing", "accept"):
        if getattr(options, argument) and not options.update:
            raise InputError.naming(f"`{argument}` goes with `update`; without that, `force` starts afresh")


def protect_each(targets: Sequence[Target], options: Options) -> Iterator[Outcome]:
    inputs, census = Protected(target.root for target in targets), census_of(targets, options)

    def protect(target: Target) -> Iterator[Outcome]:
        if target.error:
            raise target.error
        # The patterns are relative to a folder that the user named, and would mean something else in one below it.
        own = options if target.is_named or target.selection else options._replace(exclude=())
        return _update(target, own, census, inputs) if target.sidecar else _protect(target, own, inputs)

    for target in targets:
        yield from attempt(target.root, protect, target, KEYS)


def _protect(target: Target, options: Options, inputs: Protected) -> Iterator[Outcome]:
    """Writes a sidecar for all that is there. Yields a row for each unreadable file, and one for the target."""
    output = options.output or sidecar_name(target.root)
    now = scan(target, output, options.exclude, (), descends=True)
    check_can_be_protected(now)
    clear_temporaries(now, output)
    is_folder = now.items[ROOT].kind == FOLDER
    like = privacy_of(target.root, (item for item in now.items.values() if item.kind != SPECIAL))
    try:
        with open_output(output, options.force or options.update, inputs, like, is_capped=True) as write:
            sidecar = None
            while sidecar is None:  # each try that fails leaves out at least one more file
                if ROOT in now.busy or ROOT in now.failures:
                    raise now.failures.get(ROOT, FileChanged())
                left = now.busy | now.failures.keys()
                items = [
                    i for i in now.items.values() if i.kind == FOLDER or (i.kind != SPECIAL and i.path not in left)
                ]
                sidecar = compute_sidecar(
                    now, Listing(options.budget, items, tuple(options.exclude) * is_folder), {}, options
                )
            write(stored := sidecar.to_bytes())
    except FileChanged:
        if target.is_named and not options.update:
            raise
        yield Outcome({"file": target.root, "status": "skipped"}, warnings=(_busy_warning(target.root),))
        return
    yield from _unreadable_rows(now, ())
    row = _row(target, output, "ok", sidecar.shape, len(stored))
    yield Outcome(row, warnings=tuple(_left_out_warnings(now, sidecar.listing, since=0)))


def _update(target: Target, options: Options, census: Census, inputs: Protected) -> Iterator[Outcome]:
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
    for _ in range(_TRIES):
        comparison = Comparison(target, stored, options, census)
        plan = Plan(comparison, busy)
        if ROOT not in plan.accepted:
            comparison.check_not_all_missing()
        root = comparison.matches[0]
        if root.state in ("missing", "replaced") and not plan.held:
            yield from _retire(plan, inputs)
            return
        if (outcomes := _carry_out(plan)) is not None:
            yield from outcomes
            return
        busy |= comparison.now.busy | comparison.now.failures.keys()
    raise FileChanged("the files kept changing while they were read, so the sidecar stays as it was; try again later")


def _retire(plan: Plan, inputs: Protected) -> Iterator[Outcome]:
    """Turns the sidecar into the step back, because what it protects is gone, or is now another kind of thing."""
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
    """Writes the planned sidecar if it says anything new. Returns None if a file changed meanwhile."""
    comparison = plan.comparison
    target, now, stored = comparison.target, comparison.now, comparison.stored
    assert target.sidecar
    clear_temporaries(now, target.sidecar)
    # The rights come first, since the old sidecar may have to stay.
    like = privacy_of(target.root, plan.listing.items) if ROOT in now.items else Metadata.of(target.sidecar)
    warnings = _narrow_sidecars(target.sidecar, like)
    last_written = os.stat(target.sidecar).st_mtime_ns
    outcomes, sidecar, status = _held_rows(plan), stored.sidecar, "skipped"
    if stored.is_damaged:
        warnings.append(f"{target.sidecar}: it was damaged, and is written afresh")
        save_sidecar(target.sidecar, stored.mended(), like)
    is_gone = comparison.matches[0].state in ("missing", "replaced")
    if not plan.is_needless() and not (is_gone and (comparison.listing.is_folder or not plan.with_old_code())):
        try:
            if (new := _compute(plan)) is None:
                return None
        except DecodeError as error:
            return [*outcomes, _blocked(plan, error, warnings)]
        content = new.to_bytes()
        if plan.gives_up_bytes:
            copy_file(target.sidecar, target.sidecar + OLD_SUFFIX, force=True)
        save_sidecar(target.sidecar, content, like)
        sidecar, status = new, "ok"
        warnings += _given_up_warnings(plan)
    warnings += [_postponed_warning(target.name_of(path)) for path in sorted(plan.postponed)]
    # What stays the same from night to night is said once, by the first update that writes a sidecar without it.
    warnings += _left_out_warnings(now, sidecar.listing, since=last_written if status == "ok" else time.time_ns())
    row = _row(target, target.sidecar, status, sidecar.shape, os.path.getsize(target.sidecar))
    row |= {"edited_files": _count_files(plan.edited), "forgotten_files": _count_files(plan.forgotten)}
    if outcomes and not comparison.listing.is_folder:
        return [Outcome(row | {"status": outcomes[0].row["status"]}, outcomes[0].error, tuple(warnings))]
    return [*outcomes, *_unreadable_rows(now, comparison.listed), Outcome(row, warnings=tuple(warnings))]


def _compute(plan: Plan) -> Sidecar | None:
    """Raises DecodeError unless every held file can be rebuilt, both from the old sidecar and from the new one."""
    comparison = plan.comparison
    if reused := plan.with_old_code():
        return reused
    files = [match for match in plan.held if match.item.kind == FILE]
    supplied = {path_in_new_list(match): _original(comparison, match) for match in files}
    sidecar = compute_sidecar(comparison.now, plan.listing, supplied, comparison.options)
    if sidecar and files:
        now = comparison.now
        now.items |= {i.path: i for i in sidecar.listing.items if i.kind == FILE and i.path not in supplied}
        for match in plan.excluded:
            now.items.pop(match.item.path, None)
        after = Comparison(comparison.target, StoredSidecar(sidecar, bytearray(), False), comparison.options, now=now)
        for match in after.matches:
            if match.item.path in supplied:
                _original(after, match)
    return sidecar


def _original(comparison: Comparison, match: Match) -> Content:
    try:
        return comparison.original(match)
    except DecodeError as error:
        raise DecodeError(
            f"the protected bytes of {comparison.name_of(match)} cannot be rebuilt", error.fault
        ) from error


def _blocked(plan: Plan, error: DecodeError, warnings: Sequence[str]) -> Outcome:
    target = plan.comparison.target
    new = [target.name_of(item.path) for item in plan.comparison.new_items()]
    waiting = [*new, *(plan.comparison.name_of(match) for match in plan.edited)]
    message = f"the old sidecar is kept, because {error}"
    if waiting:
        message += f"; until that file is restored or accepted, these are not protected as they are: {some_of(waiting)}"
    return Outcome(
        {"file": target.root, "output": target.sidecar, "status": "failed"}, DecodeError(message), tuple(warnings)
    )


def _held_rows(plan: Plan) -> list[Outcome]:
    comparison, outcomes = plan.comparison, list[Outcome]()
    held = {match.item.path for match in plan.held} - plan.postponed
    for match in comparison.reported() if held else ():
        if match.item.path in held:
            failure = comparison.now.failure_at(match.item.path)
            row = {"file": comparison.name_of(match), "status": "failed" if failure else "skipped"}
            outcomes.append(Outcome(row, failure or _held_error(comparison, match)))
    return outcomes


def _held_error(comparison: Comparison, match: Match) -> FileDiffers:
    """Advises a repair only if the sidecar can do one."""
    try:
        if match.item.kind == FILE:
            comparison.original(match)
    except DecodeError as lost:
        error = FileDiffers(str(lost))
        error.arguments = lost.arguments
        return error
    return comparison.differs_error(match)


def _unreadable_rows(now: Scan, listed: Container[str]) -> Iterator[Outcome]:
    """Yields a row for each file or folder that is left out because it cannot be read."""
    for path, error in now.failures.items():
        if (path not in listed or now.items.get(path, Item(path, FILE)).kind == FOLDER) and now.target.selects(path):
            yield Outcome({"file": now.target.name_of(path), "status": "failed"}, error)


def _left_out_warnings(now: Scan, listing: Listing, since: int) -> list[str]:
    """Names the busy files, and whatever else is not protected and has appeared `since` that time in nanoseconds."""

    def recent(paths: Iterable[str]) -> list[str]:
        existing = filter(os.path.lexists, map(now.target.name_of, paths))
        return [name for name in existing if os.lstat(name).st_ctime_ns >= since]

    protected = {item.path for item in listing.items if item.kind != BLANK}
    warnings = [_busy_warning(now.target.name_of(path)) for path in sorted(now.busy - protected)]
    warnings += map(
        left_out, recent(i.path for i in now.items.values() if i.kind == SPECIAL and i.path not in protected)
    )
    if damaged := recent(now.damaged_versions):
        warnings.append(names.damaged_versions_warning(damaged))
    return warnings


def _given_up_warnings(plan: Plan) -> Iterator[str]:
    comparison = plan.comparison
    if excluded := [comparison.name_of(match) for match in plan.excluded if match.item.kind != FOLDER]:
        yield f"excluded, and no longer protected: {some_of(excluded)}"
    gone = [match for match in plan.forgotten if match.item.kind == FILE]
    if (size := sum(match.item.size for match in gone)) > _NOTABLE_LOSS * comparison.stored.sidecar.shape.size:
        gone_names = some_of([comparison.name_of(match) for match in gone])
        yield f"forgot {count(len(gone), 'missing file')} of {count(size, 'byte')}: {gone_names}"


def _busy_warning(name: str) -> str:
    return f"{name}: left out this time, as it changed while it was read"


def _postponed_warning(name: str) -> str:
    return f"{name}: it changed while it was read, so its earlier bytes stay protected"


def _narrow_sidecars(sidecar: str, like: Metadata) -> list[str]:
    """Takes from a sidecar and from its step back the rights that the files no longer give. Returns any warnings."""
    existing = (name for name in (sidecar, sidecar + OLD_SUFFIX) if os.path.isfile(name))
    stuck = [name for name in existing if not narrow(name, like.access)]
    return [f"{name}: it is more open than its file, and its mode cannot be changed" for name in stuck]


def _count_files(matches: Sequence[Match]) -> int:
    return sum(match.item.kind != FOLDER for match in matches)


def _row(target: Target, output: str, status: str, shape: Shape, size: int) -> Row:
    row = {"file": target.root, "output": output, "status": status, "input_bytes": shape.size, "output_bytes": size}
    return row | {"edits": shape.edits, "hole_bytes": shape.hole}
