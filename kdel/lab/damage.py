"""Chooses the edits of a simulated channel. It does not apply them, and does not depend on any error-correcting code.

An edit inserts, deletes or flips (substitutes) units, which are bits, DNA bases or bytes. A burst is a stretch of
consecutive units that a single deletion removes. `Damage` describes a channel, and draws random edits for it. Edits can
be logged as JSON Lines, with one object per edit, and `read_log` turns such a log into a `Replay` that gives the same
edits again.

An input may consist of several words (strings of bits or bases) that are damaged separately. A log numbers them from 1,
and counts any other input as the single word 1.
"""

import heapq
import json
import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import count, takewhile
from random import Random
from typing import Any, NamedTuple

from kdel.bits import UNIT_BITS
from kdel.errors import InputError

INSERT, DELETE, FLIP = 0, 1, 2
"""The kinds of edit, in the order in which edits at the same position are applied."""
MAX_COUNT = 1 << 22
"""The limit on the sum of the fields `delete`, `insert`, `flip` and `edits` of a `Damage`."""

_KINDS = {"insert": INSERT, "delete": DELETE, "flip": FLIP}
_NAMES = {kind: name for name, kind in _KINDS.items()}
_VALUE_KEYS = {INSERT: "value", DELETE: "length", FLIP: "xor"}
"""Maps each kind of edit to the key under which a log stores `Edit.value`."""


class Edit(NamedTuple):
    """One insertion, deletion or flip. Sorting edits puts them in the order in which they are applied."""

    position: int
    """The index, from 0, of a unit of the undamaged input.

    An insertion goes before that unit, or at the very end if the position equals the input's length. A deletion removes
    `value` units, starting with that one.
    """
    kind: int
    value: int
    """The inserted unit as an integer, the number of deleted units, or the mask that a flip XORs into its unit."""

    @property
    def span(self) -> int:
        """The number of input units that the edit removes or changes, which is 0 for an insertion."""
        if self.kind == DELETE:
            return self.value
        return 1 if self.kind == FLIP else 0


@dataclass(frozen=True)
class Damage:
    """A description of a channel, from which `draw` makes random edits. The effects of all fields are combined.

    The fields `delete`, `insert`, `flip` and `edits`, called the counts, are exact numbers of edits at random
    positions. The rates `rate`, `insert_rate` and `flip_rate` are the probabilities of a deletion, an insertion and a
    flip at each unit. Invalid values raise InputError.
    """

    delete: int = 0
    insert: int = 0
    flip: int = 0
    every: int | None = None
    """If set, the counts apply to each window of this many units rather than to the whole input.

    If the input ends inside a window, that window's edits are drawn as for a full one, and those past the end are
    dropped.
    """
    burst: int = 1
    """The number of consecutive units that each deletion removes."""
    rate: float = 0
    insert_rate: float = 0
    flip_rate: float = 0
    at: tuple[int, ...] = ()
    """Fixed positions, at each of which a deletion of `burst` units starts. 0 is the first unit, and -1 the last."""
    gilbert: tuple[float, ...] = ()
    """Empty, or (enter, leave, factor) for a two-state Gilbert-Elliott channel.

    `enter` and `leave` are the probabilities per unit of entering and leaving the bad state, in which all rates are
    multiplied by `factor`.
    """
    edits: int = 0
    """A number of further edits, each of which is an insertion or a deletion with equal probability."""

    def __post_init__(self) -> None:
        rates = self.rate, self.insert_rate, self.flip_rate
        if not all(0 <= rate <= 1 for rate in rates):
            raise InputError("a rate is a probability, from 0 to 1")
        counts = self.delete, self.insert, self.flip, self.edits
        if min(counts) < 0 or self.burst < 1 or (self.every is not None and self.every < 1):
            raise InputError.naming("a count of edits must be at least 0, and `burst` and `every` at least 1")
        if self.gilbert:
            if len(self.gilbert) != 3 or not all(0 < p <= 1 for p in self.gilbert[:2]) or not self.gilbert[2] > 0:
                raise InputError.naming("`gilbert` takes two probabilities above 0 and a factor, such as 1e-4,0.01,50")
            if not 0 < max(rates) * self.gilbert[2] <= 1:
                raise InputError.naming("`gilbert` needs a rate to multiply, and the product can be at most 1")
        if sum(counts) > MAX_COUNT:
            raise InputError.naming(f"the limit is {MAX_COUNT} edits at a time; for more, use `rate` or `every`")
        if self.at and (self.delete or self.edits):
            other = "delete" if self.delete else "edits"
            raise InputError.naming(f"`at` names the deletions, so it does not go with `{other}`")
        if self.every is not None:
            if not self.has_counts:
                raise InputError.naming("`every` needs a count: `delete`, `insert`, `flip` or `edits`")
            self.check(self.every)

    @property
    def has_counts(self) -> bool:
        return bool(self.delete or self.insert or self.flip or self.edits)

    @property
    def needs_length(self) -> bool:
        """Whether `draw` must know the length of the input in advance to place the edits."""
        return bool(self.at) or (self.has_counts and self.every is None)

    def split(self, deletions: int) -> "Damage":
        """Returns a copy in which the count `edits` is shared out between `delete` and `insert`, and is then 0.

        `delete` grows by `deletions`, and `insert` by `edits - deletions`.
        """
        return replace(self, delete=self.delete + deletions, insert=self.insert + self.edits - deletions, edits=0)

    def check(self, length: int) -> None:
        """Raises InputError if the counts could delete or flip more than `length` units in total.

        The worst case is assumed, in which every one of `edits` is a deletion. Each deletion takes `burst` units.
        """
        if (taken := (self.delete + self.edits) * self.burst + self.flip) > length:
            raise InputError(f"cannot delete or flip {taken} of {length} units")

    def draw(self, length: int | None, unit: int, random: Random) -> Iterator[Edit]:
        """Returns random edits for an input of `length` units of `unit` bits each, sorted and without overlaps.

        If `needs_length` is false, `length` may be None, which stands for an endless input. Raises InputError if the
        counts or the positions in `at` do not fit into `length` units.
        """
        streams: list[Iterable[Edit]] = [
            self._independent(kind, rate, unit, random)
            for kind, rate in ((DELETE, self.rate), (INSERT, self.insert_rate), (FLIP, self.flip_rate))
            if rate and not self.gilbert
        ]
        if self.gilbert:
            streams.append(self._gilbert_edits(length, unit, random))
        if (every := self.every) is not None:
            streams.append(edit for start in count(0, every) for edit in self._fixed_counts(start, every, unit, random))
        if length is None:
            return _without_overlaps(heapq.merge(*streams), math.inf)
        streams = [takewhile(lambda edit: edit.position < length, stream) for stream in streams]
        if every is None:
            self.check(length)
            streams.append(self._fixed_counts(0, length, unit, random))
        if self.at:
            streams.append(
                sorted(Edit(_absolute_position(position, length), DELETE, self.burst) for position in self.at)
            )
        return _without_overlaps(heapq.merge(*streams) if len(streams) > 1 else streams[0], length)

    def _fixed_counts(self, start: int, length: int, unit: int, random: Random) -> list[Edit]:
        """Returns a sorted list of as many random edits as the counts request, in the `length` units from `start`.

        The deletions are uniform over all placements of non-overlapping bursts. The flips are uniform over the units
        that are not deleted.
        """
        if self.edits:
            return self.split(random.getrandbits(self.edits).bit_count())._fixed_counts(start, length, unit, random)
        # Choose distinct positions (slots) in a shorter input in which each burst takes only one unit. Then move each
        # slot right by the `burst - 1` further units of every earlier burst.
        slots = sorted(random.sample(range(length - self.delete * (self.burst - 1)), self.delete))
        edits = [Edit(start + slot + i * (self.burst - 1), DELETE, self.burst) for i, slot in enumerate(slots)]
        if self.flip:
            kept_before = [slot - i for i, slot in enumerate(slots)]
            for rank in random.sample(range(length - self.delete * self.burst), self.flip):
                position = start + rank + bisect_right(kept_before, rank) * self.burst
                edits.append(self._random_edit(position, FLIP, unit, random))
        # An insertion can follow the last unit of the whole input. With `every`, the position after a window's last
        # unit belongs to the next window.
        positions = length + 1 if self.every is None else length
        edits += [
            self._random_edit(start + random.randrange(positions), INSERT, unit, random) for _ in range(self.insert)
        ]
        return sorted(edits, key=lambda edit: edit[:2])

    def _gilbert_edits(self, length: int | None, unit: int, random: Random) -> Iterator[Edit]:
        """Yields the sorted edits of the Gilbert-Elliott channel for `length` units, or without end if that is None.

        The channel's first state is drawn from its stationary distribution. The state in which it reaches `length` is
        run to its end, so the last edits may lie beyond the input.
        """
        enter, leave, factor = self.gilbert
        start, is_bad = 0, random.random() < enter / (enter + leave)
        while length is None or start < length:
            stop = start + _geometric(leave if is_bad else enter, random)
            rates = ((DELETE, self.rate), (INSERT, self.insert_rate), (FLIP, self.flip_rate))
            hits = [
                self._independent(kind, rate * (factor if is_bad else 1), unit, random, start)
                for kind, rate in rates
                if rate
            ]
            for edit in heapq.merge(*hits):
                if edit.position >= stop:
                    break
                yield edit
            start, is_bad = stop, not is_bad

    def _independent(self, kind: int, rate: float, unit: int, random: Random, start: int = 0) -> Iterator[Edit]:
        """Yields edits of one `kind` without end, hitting each position from `start` on with probability `rate`."""
        position = start - 1
        while True:
            position += _geometric(rate, random)
            yield self._random_edit(position, kind, unit, random)

    def _random_edit(self, position: int, kind: int, unit: int, random: Random) -> Edit:
        """Returns an edit of this `kind` at `position`.

        A deletion removes `burst` units. An insertion gets a random value of `unit` bits, and a flip a random mask of
        `unit` bits that is not 0.
        """
        if kind == DELETE:
            return Edit(position, kind, self.burst)
        least = 1 if kind == FLIP else 0  # a flip by 0 would change nothing
        return Edit(position, kind, random.randrange(least, 1 << unit))


def _geometric(rate: float, random: Random) -> int:
    """Draws the distance, at least 1, to the next event, if each unit has an event with probability `rate`."""
    log_miss = math.log1p(-rate) if rate < 1 else -math.inf
    return 1 + int(min(math.log1p(-random.random()) / log_miss, 2.0**80))  # a tiny rate could give infinity


def requests_edits(arguments: Iterable[str]) -> bool:
    """Returns whether any of the `arguments`, which are names of `Damage` fields, is a count, a rate or `at`.

    Those are the fields that cause edits. The other three, `every`, `burst` and `gilbert`, only modify them.
    """
    return any(name not in ("every", "burst", "gilbert") for name in arguments)


def _absolute_position(position: int, length: int) -> int:
    """Returns `position` as an index from 0 into `length` units, where a negative position counts from the end.

    Raises InputError if it is out of range.
    """
    if not -length <= position < length:
        raise InputError(f"position {position} is outside the input, which has {length} units")
    return position % length


def _without_overlaps(edits: Iterable[Edit], length: float) -> Iterator[Edit]:
    """Yields the sorted `edits`, adjusted so that no unit is deleted or flipped twice.

    A deletion is trimmed so that it neither overlaps an earlier edit nor runs past `length`. It is dropped if nothing
    remains of it. A flip of a unit that is already deleted or flipped is dropped, and an insertion inside a deleted
    burst moves to the burst's end.
    """
    first_untouched = 0
    for edit in edits:
        if edit.kind == DELETE:
            start, stop = max(edit.position, first_untouched), min(edit.position + edit.value, length)
            if start < stop:
                first_untouched = int(stop)
                yield Edit(start, DELETE, first_untouched - start)
        elif edit.kind == INSERT:
            yield edit._replace(position=max(edit.position, first_untouched))
        elif edit.position >= first_untouched:
            first_untouched = edit.position + 1
            yield edit


def edit_row(edit: Edit) -> dict[str, Any]:
    """Returns an edit as a JSON-ready dict, such as {"op": "delete", "position": 17, "length": 1}."""
    return {"op": _NAMES[edit.kind], "position": edit.position, _VALUE_KEYS[edit.kind]: edit.value}


def log_lines(edits: Iterable[Edit], word: int, unit: str, seed: int | None) -> str:
    """Returns the log of the `edits` of word number `word` as JSON Lines, with the unit and the seed on each line."""
    return "".join(json.dumps({"word": word, **edit_row(e), "unit": unit, "seed": seed}) + "\n" for e in edits)


@dataclass
class Replay:
    """The edits of a log, ready to be applied again."""

    unit: str | None = None
    """The unit in which the log counts positions, or None if the log does not say."""
    words: dict[int, list[Edit]] = field(default_factory=dict)
    """Maps the number of a word (from 1) to its edits. The method `edits` removes a word's entry when it is used."""

    def edits(self, word: int, length: int, unit: str) -> list[Edit]:
        """Removes the edits of word number `word` from the log, and returns them sorted.

        The word has `length` units, and `unit` is their name, such as "bit". Raises InputError if the log has a
        different unit, if a unit is deleted or flipped twice, if an edit reaches beyond the word, or if the value of an
        insertion or a flip is too large for one unit.
        """
        if self.unit not in (None, unit):
            raise InputError(f"the log counts {self.unit}s, and the input is read as {unit}s")
        edits, first_untouched = sorted(self.words.pop(word, []), key=lambda edit: edit[:2]), 0
        for edit in edits:
            position, kind, value = edit
            stop = position + edit.span
            if stop > length:
                raise InputError(f"the log has an edit at {position}, outside the input's {length} units")
            if kind != INSERT and position < first_untouched:
                raise InputError(f"the log deletes or flips position {position} twice")
            if kind != DELETE and value >> UNIT_BITS[unit]:
                raise InputError(f"the log's value {value} at position {position} is more than one {unit}")
            first_untouched = max(first_untouched, stop)
        return edits

    def check_used_up(self) -> None:
        """Raises InputError if edits remain after the last word, which means that the log is for another input."""
        if self.words:
            raise InputError(f"the log has edits for word {min(self.words)}, which the input does not have")


def read_log(lines: Iterable[str]) -> Replay:
    """Parses a log of edits in JSON Lines. Raises InputError at the first line that is not a valid edit."""
    replay = Replay()
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            word, edit, replay.unit = _read_edit(line, replay.unit)
        except InputError as error:
            example = '{"op": "delete", "position": 17}'
            raise InputError(f"line {number} is not an edit such as {example}: {error}") from None
        replay.words.setdefault(word, []).append(edit)
    return replay


def _read_edit(line: str, unit_so_far: str | None) -> tuple[int, Edit, str | None]:
    """Parses one line of a log, and returns the number of the edit's word, the edit, and the log's unit.

    `unit_so_far` is the unit that earlier lines named, if any. This line must not name a different unit. The returned
    unit is None if no line has named one yet. Raises InputError if the line is not a valid edit.
    """
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        row = None
    if not isinstance(row, dict):
        raise InputError("each line must be one JSON object")
    kind, unit = _KINDS[_choice_field(row, "op", list(_KINDS))], unit_so_far
    if row.get("unit") is not None:
        unit = _choice_field(row, "unit", list(UNIT_BITS))
    if unit_so_far not in (None, unit):
        raise InputError(f"it counts {unit}s, and the lines before it {unit_so_far}s")
    value = _integer_field(row, _VALUE_KEYS[kind], None if kind == INSERT else 1)
    return _integer_field(row, "word", 1), Edit(_integer_field(row, "position"), kind, value), unit


def _choice_field(row: dict[str, Any], key: str, choices: list[str]) -> str:
    """Returns `row[key]`, or raises InputError if it is not one of the `choices`."""
    if row.get(key) not in choices:
        raise _bad_field(row, key, f"one of {', '.join(choices)}")
    return str(row[key])


def _integer_field(row: dict[str, Any], key: str, default: int | None = None) -> int:
    """Returns `row[key]` as an int, or `default` if the key is missing.

    Raises InputError if the value is not a whole number of at least 0, or if the key is missing and `default` is None.
    A float such as 17.0 is accepted, because a log that has passed through a data frame has its integers in that form.
    """
    value = row.get(key, default)
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is not int or value < 0:
        raise _bad_field(row, key, "a whole number from 0")
    return value


def _bad_field(row: dict[str, Any], key: str, expected: str) -> InputError:
    """Returns the error for a field `key` that is missing or invalid. `expected` describes a valid value."""
    found = json.dumps(row[key])[:40] if key in row else "missing"
    return InputError(f'"{key}" must be {expected}, and is {found}')
