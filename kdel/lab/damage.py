"""From a description of a channel to the edits that it makes.

Edits as JSON Lines: one object an edit.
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
MAX_COUNT = 1 << 22

_KINDS = {"insert": INSERT, "delete": DELETE, "flip": FLIP}
_NAMES = {kind: name for name, kind in _KINDS.items()}
_VALUE_KEYS = {INSERT: "value", DELETE: "length", FLIP: "xor"}


class Edit(NamedTuple):
    """Edits sort in the order in which they are applied."""

    position: int
    """In units of the undamaged input, from 0. An insertion goes before it."""
    kind: int
    value: int
    """The unit to insert, the number of units to delete, or what to XOR onto the unit."""

    @property
    def span(self) -> int:
        """The units of the input that it uses up."""
        if self.kind == DELETE:
            return self.value
        return 1 if self.kind == FLIP else 0


@dataclass(frozen=True)
class Damage:
    delete: int = 0
    insert: int = 0
    flip: int = 0
    every: int | None = None
    """The counts hold for each window of this many units. A last, partial one gets its share by chance."""
    burst: int = 1
    rate: float = 0
    insert_rate: float = 0
    flip_rate: float = 0
    at: tuple[int, ...] = ()
    gilbert: tuple[float, ...] = ()
    """For each unit, the chances to enter and to leave a bad state, and the factor on all rates in that state."""
    edits: int = 0
    """So many more, each of which is an insertion or a deletion with equal chance."""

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
        return bool(self.at) or (self.has_counts and self.every is None)

    def split(self, deletions: int) -> "Damage":
        """Returns the damage in which so many of the `edits` are deletions, and the others are insertions."""
        return replace(self, delete=self.delete + deletions, insert=self.insert + self.edits - deletions, edits=0)

    def check(self, length: int) -> None:
        """Refuse counts that do not fit in this many units."""
        if (taken := (self.delete + self.edits) * self.burst + self.flip) > length:
            raise InputError(f"cannot delete or flip {taken} of {length} units")

    def draw(self, length: int | None, unit: int, random: Random) -> Iterator[Edit]:
        """Returns random edits in order, for `length` units of `unit` bits. Without a length they may never end."""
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
        """Uniform over all ways to place bursts that do not overlap, and flips among the units that stay."""
        if self.edits:
            return self.split(random.getrandbits(self.edits).bit_count())._fixed_counts(start, length, unit, random)
        # Shrink each burst to one slot, choose distinct slots, and expand the bursts again.
        slots = sorted(random.sample(range(length - self.delete * (self.burst - 1)), self.delete))
        edits = [Edit(start + slot + i * (self.burst - 1), DELETE, self.burst) for i, slot in enumerate(slots)]
        if self.flip:
            kept_before = [slot - i for i, slot in enumerate(slots)]
            for rank in random.sample(range(length - self.delete * self.burst), self.flip):
                position = start + rank + bisect_right(kept_before, rank) * self.burst
                edits.append(self._random_edit(position, FLIP, unit, random))
        # An insertion can follow the last unit of a word, but not of a window, whose end is the next window's start.
        positions = length + 1 if self.every is None else length
        edits += [
            self._random_edit(start + random.randrange(positions), INSERT, unit, random) for _ in range(self.insert)
        ]
        return sorted(edits, key=lambda edit: edit[:2])

    def _gilbert_edits(self, length: int | None, unit: int, random: Random) -> Iterator[Edit]:
        """The link begins in either state with its share of the time."""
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
        position = start - 1
        while True:
            position += _geometric(rate, random)
            yield self._random_edit(position, kind, unit, random)

    def _random_edit(self, position: int, kind: int, unit: int, random: Random) -> Edit:
        if kind == DELETE:
            return Edit(position, kind, self.burst)
        least = 1 if kind == FLIP else 0  # a flip by 0 would change nothing
        return Edit(position, kind, random.randrange(least, 1 << unit))


def _geometric(rate: float, random: Random) -> int:
    """The units up to and with the next hit, which is geometric."""
    log_miss = math.log1p(-rate) if rate < 1 else -math.inf
    return 1 + int(min(math.log1p(-random.random()) / log_miss, 2.0**80))  # a tiny rate could give infinity


def names_edits(arguments: Iterable[str]) -> bool:
    """Whether any of these arguments of `Damage` says what edits to make. The others only shape them."""
    return any(name not in ("every", "burst", "gilbert") for name in arguments)


def _absolute_position(position: int, length: int) -> int:
    if not -length <= position < length:
        raise InputError(f"position {position} is outside the input, which has {length} units")
    return position % length


def _without_overlaps(edits: Iterable[Edit], length: float) -> Iterator[Edit]:
    """No unit is deleted or flipped twice, and no burst runs past the end."""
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
    return {"op": _NAMES[edit.kind], "position": edit.position, _VALUE_KEYS[edit.kind]: edit.value}


def log_lines(edits: Iterable[Edit], word: int, unit: str, seed: int | None) -> str:
    return "".join(json.dumps({"word": word, **edit_row(e), "unit": unit, "seed": seed}) + "\n" for e in edits)


@dataclass
class Replay:
    unit: str | None = None
    words: dict[int, list[Edit]] = field(default_factory=dict)

    def edits(self, word: int, length: int, unit: str) -> list[Edit]:
        """Takes the edits of one word, counted from 1, out of the log."""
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
        """After the last word: edits that are left over were logged for another input."""
        if self.words:
            raise InputError(f"the log has edits for word {min(self.words)}, which the input does not have")


def read_log(lines: Iterable[str]) -> Replay:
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
    """The number of its word, the edit, and its unit."""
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
    if row.get(key) not in choices:
        raise _bad_field(row, key, f"one of {', '.join(choices)}")
    return str(row[key])


def _integer_field(row: dict[str, Any], key: str, default: int | None = None) -> int:
    """A log that has been through a data frame has 17.0 for 17."""
    value = row.get(key, default)
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is not int or value < 0:
        raise _bad_field(row, key, "a whole number from 0")
    return value


def _bad_field(row: dict[str, Any], key: str, expected: str) -> InputError:
    found = json.dumps(row[key])[:40] if key in row else "missing"
    return InputError(f'"{key}" must be {expected}, and is {found}')
