"""`verify`: a row for each file that says whether it has its protected bytes, and if not, whether they can be had."""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kdel.arguments import Symbols
from kdel.errors import DecodeError, InputError, Outcome, Row, attempt
from kdel.io.inputs import open_captures
from kdel.sidecar import streams
from kdel.sidecar.comparison import Census, Comparison, census_of, read_stored
from kdel.sidecar.format import FILE
from kdel.sidecar.matching import Match
from kdel.sidecar.streams import Content, StreamReport
from kdel.sidecar.targets import SIDECAR_SUFFIX, Options, Target, quoted
from kdel.stream import STREAM_SUFFIX
from kdel.stream.decoder import Verifier
from kdel.stream.losses import NoStream

KEYS = (
    *("file", "status", "frames", "repaired_frames", "lost_frames", "edits", "worst_frame_edits", "k", "margin"),
    *("rebuilt_frames", "error", "junk_bytes", "unreadable_bytes", "delete_rate", "insert_rate", "flip_rate"),
    *("modified", "found"),
)
_BEFORE = "it was like that when it was protected"


class Finding(NamedTuple):
    """The status of one file, with what `repair` needs in order to act on it."""

    status: str
    error: BaseException | None = None
    warnings: tuple[str, ...] = ()
    stream: StreamReport | None = None
    """What the file's own code makes of it as it is now, if it is a stream."""


def verify_each(targets: Sequence[Target], options: Options) -> Iterator[Outcome]:
    census = census_of(targets, options)
    for target in targets:
        yield from attempt(target.root, lambda target: _verify(target, options, census), target, KEYS)


def _verify(target: Target, options: Options, census: Census) -> Iterator[Outcome]:
    if not target.sidecar:
        yield _outcome(target.root, examine_unprotected(target, options), {})
        return
    try:
        comparison = Comparison(target, read_stored(target), options, census)
        comparison.check_not_all_missing()
    except DecodeError as error:
        yield from (
            Outcome({"file": name, "status": "lost"}, error) for name in target.selection.values() or [target.root]
        )
        return
    is_folder = comparison.listing.is_folder
    budget = {"k": comparison.stored.sidecar.shape.edits, "margin": comparison.margin}
    warnings = [f"{target.root}: its sidecar has no budget left for further damage"] * (
        is_folder and budget["margin"] == 0
    )
    for match in comparison.reported():
        finding = judge(comparison, match)
        row: Row = {"modified": comparison.has_new_time(match), "found": comparison.new_name_of(match)}
        if not (finding.stream and finding.stream.statistics.status == finding.status):
            row |= budget | ({"margin": None} if finding.status == "lost" and not is_folder else {})
        row["unreadable_bytes"] = 0 if match.place is None else comparison.now.unreadable_bytes(match.place)
        yield _outcome(comparison.name_of(match), finding._replace(warnings=(*warnings, *finding.warnings)), row)
        warnings = []
    for item in comparison.new_items():
        name = target.name_of(item.path)
        yield _outcome(name, examine_new(name, item.kind, options), budget)
    if comparison.stored.is_damaged:
        warning = f"{target.sidecar}: the sidecar has damage that repair would mend"
        yield Outcome({"file": target.sidecar, "status": "repairable"}, warnings=(warning,))


def _outcome(name: str, finding: Finding, more: Row) -> Outcome:
    stream = finding.stream
    counts = {**stream.statistics.row(), "unreadable_bytes": stream.unreadable_bytes} if stream else {}
    return Outcome({**counts, **more, "file": name, "status": finding.status, "error": None}, *finding[1:3])


def judge(comparison: Comparison, match: Match) -> Finding:
    """Returns the status of a protected item, as `verify` gives it."""
    if match.state == "failed":
        return Finding("failed", comparison.now.failure_at(match.item.path))
    if match.differs and comparison.is_meant(match):
        return Finding("missing" if match.state == "missing" else "modified")
    try:
        return _judge_different(comparison, match) if match.differs else _judge_same(comparison, match)
    except DecodeError as error:
        return Finding("lost", error, stream=_stream_in_place(comparison, match))
    except (InputError, OSError) as error:
        return Finding("failed", error)


def _judge_same(comparison: Comparison, match: Match) -> Finding:
    status = "moved" if comparison.new_name_of(match) else "intact"
    stream = _stream_in_place(comparison, match)
    if stream is None:
        return Finding(status)
    if stream.statistics.junk and not (stream.statistics.loss or comparison.name_of(match).endswith(STREAM_SUFFIX)):
        return Finding(status)  # the file merely holds a stream, so its sidecar alone decides
    status = status if stream.statistics.status == "intact" else stream.statistics.status
    return Finding(status, stream.error and stream.error.adding(_BEFORE), stream.warnings, stream)


def _judge_different(comparison: Comparison, match: Match) -> Finding:
    error = loss_before_protection(comparison, match, comparison.verified_original(match))
    stream = _stream_in_place(comparison, match)
    return (
        Finding("lost", error, stream=stream)
        if error
        else Finding("repairable", comparison.differs_error(match), (), stream)
    )


def loss_before_protection(comparison: Comparison, match: Match, original: Content) -> DecodeError | None:
    """Returns the loss in the protected bytes themselves, if they are a stream that was already beyond repair."""
    if not (match.item.kind == FILE and _is_stream(comparison, match, original)):
        return None
    verifier = Verifier(jobs=comparison.options.jobs)
    loss = verifier.examine(verifier.pump(original())).loss
    return loss and loss.within("the sidecar undoes the damage, but the stream was lost before it was protected")


def _is_stream(comparison: Comparison, match: Match, content: Content) -> bool:
    """A folder's files count by their names alone, unless one is named: a look into each would slow a large folder."""
    looks_inside = not comparison.listing.is_folder or comparison.target.names_file(match.item.path)
    try:
        return streams.is_stream(match.item.path or comparison.target.root, content if looks_inside else None)
    finally:
        comparison.reader.close()


def _stream_in_place(comparison: Comparison, match: Match) -> StreamReport | None:
    if match.place is None or (present := comparison.now.items[match.place]).kind != FILE:
        return None
    if not _is_stream(comparison, match, lambda: comparison.reader.chunks(present.path, present.size)):
        return None
    return streams.examine_file(comparison.reader.name_of(present.path), comparison.options)


def examine_new(name: str, kind: int, options: Options) -> Finding:
    """Returns the status of a file that its folder's sidecar does not list. A stream that has a fault says so."""
    if kind == FILE and name.endswith(STREAM_SUFFIX):
        try:
            if (stream := streams.examine_file(name, options)).error:
                return Finding(stream.statistics.status, stream.error, stream=stream)
        except (InputError, OSError) as error:
            return Finding("failed", error)
    return Finding("new")


def examine_unprotected(target: Target, options: Options) -> Finding:
    """Returns the status of something that has no sidecar, and so can only be judged as a stream."""
    name = target.root
    if target.error:
        raise target.error
    if name != "-" and os.path.isdir(name):
        message = "the folder has no sidecar; `recursive` takes the files in it one by one, and this writes one: {}"
        raise InputError.naming(message, f"kdel protect {quoted(name)}")
    if target.is_in_tree and os.path.isfile(name) and not streams.is_stream_file(name):
        return Finding("new", warnings=(f"{name}: not checked, because its folder's sidecar does not list it",))
    stream = streams.examine_file(name, options)
    error = stream.error
    if error and isinstance(error.fault, NoStream) and stream.metadata and not name.endswith(STREAM_SUFFIX):
        error = error.adding("and there is no sidecar {}", name + SIDECAR_SUFFIX)
    return Finding(stream.statistics.status, error, stream.warnings, stream)


def verify_captures(
    names: Sequence[str], combine: bool, symbols: Symbols | None, skip_junk: bool, jobs: int | None
) -> Iterator[Outcome]:
    """Verifies what came over a link. Captures that are combined get one row, under the name of the first."""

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
