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
            row = json.loads(line)
            kind = _KINDS[row["op"]]
            value = row["value"] if kind == INSERT else row.get(_VALUE_KEYS[kind], 1)
            word, position, unit = row.get("word", 1), row["position"], row.get("unit", replay.unit)
            valid = all(type(x) is int and x >= 0 for x in (word, position, value))
            valid = valid and (unit is None or unit in UNIT_BITS) and replay.unit in (None, unit)
        except (ValueError, LookupError, TypeError, RecursionError):
            valid = False
        if not valid:
            raise InputError(
                f'line {number} is not an edit such as {{"op": "delete", "position": 17}}, in the unit of the others'
            )
        replay.unit = unit
        replay.words.setdefault(word, []).append(Edit(position, kind, value))
    return replay
