"""Turns the arguments of protect, verify and repair into targets: files and folders, each with its sidecar.

A file is found in one of three ways. It has a sidecar of its own and is named, or it has one and lies in a directory
that is searched, or it is listed in the sidecar of a folder above it.
"""

import os
from collections.abc import Iterable, Sequence
from functools import cache

from kdel.errors import InputError, count
from kdel.sidecar import names
from kdel.sidecar.directories import search
from kdel.sidecar.enclosing import EnclosingFolders
from kdel.sidecar.moves import MovedFiles
from kdel.sidecar.names import SIDECAR_SUFFIX, is_old_sidecar, is_sidecar
from kdel.sidecar.options import Options
from kdel.sidecar.targets import Target, path_below
from kdel.stream import STREAM_SUFFIX
from kdel.system.outputs import is_atomic
from kdel.system.trees import Warn


def targets_to_check(
    arguments: Sequence[str], sidecar: str | None, recursive: bool, warn: Warn, writes: bool
) -> list[Target]:
    """Returns what verify works on, or what repair does if the caller `writes`."""
    trees, targets = EnclosingFolders(), list[Target]()
    if sidecar is not None:
        return [trees.with_sidecar(arguments[0], sidecar)]
    for name in _without_companions(arguments):
        target = trees.target_of(name)
        if not (recursive and name != "-" and os.path.isdir(name)):
            targets.append(target)
            continue
        found = search(name, bool(target.sidecar), warn, writes)
        unprotected = [each for each in found if not (each.sidecar or each.error)]
        found = _with_moves([each for each in found if each.sidecar or each.error or _is_stream(each)], unprotected)
        moved = {each.root for each in found if each.moved_from}
        unchecked = [each.root for each in unprotected if each.root not in moved and not _is_stream(each)]
        if unchecked and not writes and any(each.sidecar for each in found):
            files = count(len(unchecked), "file")
            warn(f"{name}: {files} with no sidecar, and so not checked: {names.some_of(unchecked)}")
        if not (found or target.sidecar):
            found = [Target(name, error=InputError(f"{name}: it holds no *{STREAM_SUFFIX} or *{SIDECAR_SUFFIX} files"))]
        targets += [target] * bool(target.sidecar) + found
    return _with_moves(_merged(targets), ())


def targets_to_protect(arguments: Sequence[str], recursive: bool, options: Options, warn: Warn) -> list[Target]:
    """Returns what protect works on. A sidecar is itself protected only if it is the one argument, without `update`."""
    trees, targets = EnclosingFolders(), list[Target]()
    if options.output is not None:
        exists = options.update and os.path.isfile(options.output) and is_atomic(options.output)
        return [Target(arguments[0], options.output if exists else None)]
    for name in _without_companions(_with_accepted(arguments, options.accept, trees)):
        if not options.update and len(arguments) > 1 and is_sidecar(name) and not os.path.isdir(name):
            warn(f"{name}: left out, as it is a sidecar")
            continue
        if options.update and is_old_sidecar(name) and not os.path.isdir(name):
            warn(f"{name}: left out, as it is the step back of a sidecar")
            continue
        target = trees.target_of(name) if options.update else Target(name)
        if not (recursive and os.path.isdir(name)):
            targets.append(target)
            continue
        found = search(name, bool(target.sidecar), warn, True, options.exclude, is_protecting=True)
        if options.update:
            found = _with_moves([target] * bool(target.sidecar) + found, [each for each in found if not each.sidecar])
        targets += found if options.update else [each._replace(sidecar=None) for each in found if _exists(each)]
    return _with_moves(_merged(targets), ())


def _is_stream(target: Target) -> bool:
    return target.root.endswith(STREAM_SUFFIX)


def _exists(target: Target) -> bool:
    return os.path.exists(target.root) and not os.path.islink(target.root)


def _merged(targets: Iterable[Target]) -> list[Target]:
    """Joins the targets that are parts of one folder, so that its sidecar is read and written only once."""
    merged = dict[object, Target]()
    for number, target in enumerate(targets):
        is_tree = target.sidecar and (target.selection or os.path.isdir(target.root))
        key = os.path.realpath(target.sidecar) if target.sidecar and is_tree else number
        if (earlier := merged.get(key)) and earlier.selection and target.selection:
            assert isinstance(earlier.selection, dict)
            earlier.selection.update(target.selection)
        elif not earlier or earlier.selection:
            merged[key] = target
    return list(merged.values())


def _with_moves(targets: Sequence[Target], unprotected: Sequence[Target]) -> list[Target]:
    """Pairs each sidecar whose file is gone with an unprotected file that has the protected size, time and bytes.

    The files are those that a search found, or else those beside a sidecar that was named.
    """
    found, beside = MovedFiles(each.root for each in unprotected), cache(MovedFiles.beside)
    moves = dict[int, str]()
    for number, target in enumerate(targets):
        if target.sidecar and not (target.selection or os.path.lexists(target.root)):
            candidates = beside(os.path.dirname(target.root)) if target.is_named else found
            if new_name := candidates.claim(target.sidecar):
                moves[number] = new_name
    claimed = set(moves.values())
    return [
        target._replace(root=moves[number], moved_from=target.root) if number in moves else target
        for number, target in enumerate(targets)
        if target.sidecar or target.root not in claimed
    ]


def _with_accepted(arguments: Sequence[str], accepted: Sequence[str], trees: EnclosingFolders) -> list[str]:
    """Returns the arguments and the accepted paths that lie outside them."""
    for name in accepted:
        if not (os.path.lexists(name) or trees.target_of(name).sidecar):
            raise InputError.naming("`accept` names {}, which does not exist and was not protected", name)
    outside = [name for name in accepted if all(path_below(argument, name) is None for argument in arguments)]
    return [*arguments, *outside]


def _without_companions(arguments: Sequence[str]) -> list[str]:
    """Drops what a shell's * brings along with a file: its sidecar, earlier sidecars and damaged versions."""
    given = {name.rstrip(os.sep) for name in arguments}

    def is_companion(name: str) -> bool:
        if is_sidecar(name) or is_old_sidecar(name):
            return name.rpartition(SIDECAR_SUFFIX)[0] in given or (is_old_sidecar(name) and len(given) > 1)
        return names.replaced_by_repair(name) in given and not os.path.isfile(name + SIDECAR_SUFFIX)

    return [name for name in arguments if not is_companion(name)]
