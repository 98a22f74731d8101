"""Edits as JSON Lines: one object an edit."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from kdel.bits import UNIT_BITS
from kdel.channel.damage import DELETE, FLIP, INSERT, Edit
from kdel.errors import InputError

_KINDS = {"insert": INSERT, "delete": DELETE, "flip": FLIP}
_NAMES = {kind: name for name, kind in _KINDS.items()}
_VALUE_KEYS = {INSERT: "value", DELETE: "length", FLIP: "xor"}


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
        edits, free = sorted(self.words.pop(word, []), key=lambda edit: edit[:2]), 0
        for edit in edits:
            position, kind, value = edit
            stop = position + edit.span
            if stop > length:
                raise InputError(f"the log has an edit at {position}, outside the input's {length} units")
            if kind != INSERT and position < free:
                raise InputError(f"the log deletes or flips position {position} twice")
            if kind != DELETE and value >> UNIT_BITS[unit]:
                raise InputError(f"the log's value {value} at position {position} is more than one {unit}")
            free = max(free, stop)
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
    kind, unit = _KINDS[_choice(row, "op", list(_KINDS))], unit_so_far
    if row.get("unit") is not None:
        unit = _choice(row, "unit", list(UNIT_BITS))
    if unit_so_far not in (None, unit):
        raise InputError(f"it counts {unit}s, and the lines before it {unit_so_far}s")
    value = _whole(row, _VALUE_KEYS[kind], None if kind == INSERT else 1)
    return _whole(row, "word", 1), Edit(_whole(row, "position"), kind, value), unit


def _choice(row: dict[str, Any], key: str, choices: list[str]) -> str:
    if row.get(key) not in choices:
        raise _wrong(row, key, f"one of {', '.join(choices)}")
    return str(row[key])


def _whole(row: dict[str, Any], key: str, default: int | None = None) -> int:
    """A log that has been through a data frame has 17.0 for 17."""
    value = row.get(key, default)
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is not int or value < 0:
        raise _wrong(row, key, "a whole number from 0")
    return value


def _wrong(row: dict[str, Any], key: str, expected: str) -> InputError:
    found = json.dumps(row[key])[:40] if key in row else "missing"
    return InputError(f'"{key}" must be {expected}, and is {found}')
