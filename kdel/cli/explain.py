"""Implements --explain, which shows each stage of the encoding or decoding of one codeword.

A code records its intermediate values in a trace, which is a dict. Each of its keys is called a stage. The tables in
this module give stages a title and an explanation, and the functions after them print a trace.

A scheme is a family of codes, such as "ladder". n is the length of the message in bits, k is the number of deletions
that the code corrects, and the redundancy is the length of the codeword minus n. The scheme "sima-bruck" is the code of
Sima and Bruck's paper, "Optimal k-Deletion Correcting Codes", and the numbers of lemmas and equations refer to that
paper.
"""

import math
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import click
from bitarray import bitarray

from kdel.cli.rows import MACHINE_READABLE, format_value, row_writer, terminal_width
from kdel.codes.base import Trace
from kdel.codes.word_lists import Result
from kdel.errors import Row, count
from kdel.io.outputs import Write


class Stage(NamedTuple):
    """The title and the explanation that --explain prints for one key of a trace."""

    title: str
    encoding: str = ""
    """The explanation to print when encoding, and also when decoding if `decoding` is empty. It may be empty too."""
    decoding: str = ""
    """The explanation to print when decoding, or "" to print `encoding` instead."""


_SIMA_BRUCK = {
    "scheme": Stage(
        "scheme",
        "A codeword has three parts (Theorem 1). T(c) is the message c, rewritten so that it contains "
        "synchronization patterns. R' lets the decoder locate those patterns and repair the blocks between them. "
        "R'' protects R'.",
    ),
    "constants": Stage(
        "constants (Lemmas 2 to 5)",
        "These sizes depend only on n and k. The patterns divide T(c) into blocks of bounded length, so that each "
        "deletion damages only a small part of it.",
    ),
    "t1": Stage(
        "T1(c) (Proposition 4)",
        "The first step of T rewrites the message c so that any B consecutive bits contain a run of ones, and "
        "appends a run of ones.",
        "The decoder undoes the second step of T, which gives T1(c). Undoing the first step then gives the message.",
    ),
    "dense_word": Stage(
        "T(c), the k-dense word (Lemma 4)",
        "The second step of T breaks up runs of ones that are too close together to form patterns, and appends one "
        "pattern. A short message needs no rewriting, so both steps only append to it.",
        "Joining the repaired blocks, with a 1 at each sync position, gives T(c), the first part of the codeword.",
    ),
    "sync_positions": Stage(
        "sync positions, from 1 (Lemma 1)",
        "A sync position is where the run of ones of a pattern begins. The sync vector has a 1 at these positions "
        "and 0 elsewhere, and k deletions can change it in only a few places.",
        "Of all sync vectors that fit the received bits, only this one has the right residue. It gives the "
        "boundaries of the blocks.",
    ),
    "received_sync_positions": Stage(
        "sync positions received (Lemma 1)",
        "The patterns are at these positions in the bits that were read. Deletions may have shifted patterns, "
        "destroyed some, or created new ones.",
    ),
    "moduli": Stage(
        "moduli 3k N^(e+1) (eq. 2)",
        "The sync vector has one moment for each order e from 0 to 6k. Each is reduced by the modulus of its order.",
    ),
    "moments": Stage(
        "moments f(sync) (Lemma 1, eq. 2)",
        "The moments are weighted sums of the sync vector. Two sync vectors that k deletions could confuse never "
        "have all the same moments.",
        "These are the moments of the recovered sync vector, shown so that you can check the residue.",
    ),
    "merged": Stage(
        "M(f(sync)) (eq. 3)", "M packs all the moments into one integer, which is too long to send in full."
    ),
    "p": Stage(
        "modulus p (Lemma 2)",
        "p is chosen so that M modulo p still distinguishes this sync vector from all that it could be confused "
        "with. For large n, p has about 2k log n bits.",
        "The modulus p is read from R'.",
    ),
    "residue": Stage(
        "residue M(f) mod p (Lemma 2)",
        "Only this residue and p are sent. They are enough for the decoder to find the sync vector.",
        "The residue is read from R'. Together with p, it identifies the sync vector.",
    ),
    "blocks": Stage(
        "blocks a_0 to a_J (Lemma 3)",
        "The blocks are the parts of T(c) strictly between the sync positions. k deletions corrupt at most 2k blocks.",
        "After the repair, all blocks equal the ones that were sent.",
    ),
    "colours": Stage(
        "colour of each value of a chunk (Lemma 5)",
        "The hash H replaces each chunk by its entry in this table, its colour. Two chunks that k deletions could "
        "confuse always have different colours.",
    ),
    "block_hashes": Stage(
        "H(a_0) to H(a_J) (Lemma 5)",
        "These are the hashes of the blocks. A block can be recovered from its hash and from the bits that remain "
        "of it after k deletions.",
        "These are the hashes of the blocks, after Reed-Solomon decoding with Hash_k has corrected the wrong ones.",
    ),
    "lanes": Stage(
        "the hashes as field elements (Lemma 3)",
        "Each hash is cut into pieces, shown as one column. Each row, called a lane, is the message of one "
        "Reed-Solomon code.",
        "These are the pieces of the hashes after Reed-Solomon decoding, with one row for each lane.",
    ),
    "hash_k": Stage(
        "Hash_k(T(c)) (Lemma 3)",
        "The hashes themselves are not sent. Only their Reed-Solomon parity is, which can correct 2k wrong hashes.",
        "The Reed-Solomon parity of the block hashes is read from R'.",
    ),
    "r_prime": Stage(
        "R' = residue, p, Hash_k (Theorem 1)",
        "R' is the second part of the codeword. It protects T(c), but may itself lose bits.",
        "The decoder restores R' from the bits that it read and from the hash H(R').",
    ),
    "hash_of_r_prime": Stage(
        "H(R') (Lemma 5)",
        "This hash protects R' against k deletions. The output of H is shorter than its input only when n is large.",
        "Rounding the length of each run in R'' up to a multiple of k + 1 undoes its deletions, and gives this hash.",
    ),
    "r_double_prime": Stage(
        "R'' = Rep(H(R')) (Theorem 1)",
        "R'' repeats each bit of H(R') k + 1 times, so it needs no further protection. The codeword is T(c), R' and "
        "R'', in this order.",
    ),
    "received_r_double_prime": Stage(
        "bits read of R'' (Theorem 1)",
        "The decoder starts with the last part. It reads each part from its original position and stops k bits "
        "early, so that what it reads is a subsequence of that part, wherever the deletions fell.",
    ),
    "received_r_prime": Stage("bits read of R' (Theorem 1)", "This is R' with exactly k bits missing."),
    "received_dense_word": Stage(
        "bits read of T(c) (Theorem 1)",
        "This is T(c) with exactly k bits missing. Because the decoder always stops k bits early, blocks may need "
        "repair even if no deletion hit T(c). Most random deletions fall in R' and R''; use kdel channel --at to "
        "put them in T(c).",
    ),
    "read_blocks": Stage(
        "blocks a'_j as read (Lemma 3)",
        "Each block is read between the two received patterns that match its boundaries. If there is no such pair, "
        "the block is shown as none.",
    ),
    "read_hashes": Stage(
        "H(a'_j) (Lemma 3, step 3)",
        "These are the hashes of the blocks as read. At most 2k of them differ from those of the blocks that were "
        "sent.",
    ),
    "read_lanes": Stage(
        "these hashes as field elements (Lemma 3)",
        "The hashes are cut into pieces, which are the input to Reed-Solomon decoding.",
    ),
    "stretches": Stage(
        "subsequences b_j (Lemma 3, step 4)",
        "Each b_j is a stretch of received bits that equals block j with k bits deleted, wherever the deletions fell.",
    ),
    "spoiled_blocks": Stage(
        "corrupted blocks, from 0 (Lemma 3)", "These blocks were read wrongly, or could not be read at all."
    ),
    "repairs": Stage(
        "repaired blocks (Lemmas 3 and 5)",
        "Each corrupted block is recovered from its subsequence b_j and its corrected hash.",
    ),
}

_SALT = Stage(
    "salt",
    "The salt selects how the message is scrambled. The encoder tries 0, 1, 2, ... until it can prove "
    "that the codeword will decode.",
    "The salt is stored in the codeword, and tells the decoder how to unscramble the message.",
)

_STAGES = {
    "sima-bruck": _SIMA_BRUCK,
    "ladder": {
        "level_symbols": Stage(
            "symbols on level 0, 1, ...",
            "The codeword interleaves the symbols of several levels. Those of each level lie between the symbols of "
            "the higher levels.",
        ),
        "level_widths": Stage(
            "bits per symbol on each level",
            "A wider symbol is less likely to match the received word by accident at a wrong offset.",
        ),
        "coded_levels": Stage(
            "coded levels",
            "This many levels, from level 0 up, are Reed-Solomon codewords with k parity symbols each. The higher "
            "levels are fixed markers, which the decoder knows in advance.",
            "The decoder works from the top level down. The symbols that it already knows locate the edits, and "
            "Reed-Solomon decoding then restores the next level.",
        ),
        "salt": _SALT,
        "method": Stage(
            "method",
            "This is the decoder that succeeded. matcher corrects deletions, flips corrects substitutions, and "
            "alignment and search correct any mix of edits.",
        ),
    },
    "compact": {
        "salt": _SALT,
        "checksum": Stage(
            "checksum", "Any other word that k edits could confuse with this one has a different checksum."
        ),
    },
    "vt": {
        "modulus": Stage(
            "modulus", "In every codeword, the positions of the ones, counted from 1, add up to 0 modulo this number."
        ),
        "check_value": Stage(
            "check value",
            "This number is written in binary into the positions 1, 2, 4, 8, ..., which brings the sum of the "
            "positions of the ones to 0.",
        ),
        "syndrome": Stage(
            "syndrome",
            "This is the sum of the positions of the ones in the received word, reduced by the modulus. It tells which "
            "bit was deleted or inserted, and in which run.",
        ),
        "signature_checksum": Stage(
            "signature checksum",
            "The signature records where the symbols rise or fall from one to the next. Its checksum locates the "
            "deletion.",
        ),
        "symbol_sum": Stage(
            "symbol sum",
            "This is the sum of all symbols of the message. After a deletion, its change gives the deleted symbol.",
        ),
    },
    "bisect": {
        "tag": Stage(
            "tag", "The tag is a hash of the message. The decoder uses it to pick the right one among its candidates."
        ),
        "scrambled": Stage(
            "scrambled",
            "The message is scrambled with a key made from its tag, which makes long runs of equal bits unlikely.",
        ),
        "checks_by_level": Stage(
            "checks on level 0, 1, ...",
            "These are the numbers of parity checks. Level 0 checks every bit, level 1 every second bit, level 2 every "
            "fourth, and so on.",
        ),
        "check_places": Stage(
            "check bits at, from 0", "The bits at these positions are set so that all parity checks hold."
        ),
        "lost": Stage("lost", "This many bits were deleted, as the length of the received word shows."),
        "guesses_by_level": Stage(
            "guesses that pass level 0, 1, ...",
            "A guess says where the deletions fell. The decoder starts at the top level, and each lower level doubles "
            "the precision of the guesses and discards those that fail its checks.",
        ),
        "work": Stage(
            "work, of a limit of 2^32",
            "This is the work that the search took. If it exceeds the limit, decoding fails.",
        ),
        "catches": Stage(
            "bits put back at, from 0",
            "Restoring bits at these positions gives the only candidate whose tag matches its message.",
        ),
    },
    "helberg": {
        "weights": Stage(
            "weights", "Each position has a weight, which is 1 more than the sum of the k weights before it."
        ),
        "modulus": Stage(
            "modulus",
            "The weights of the positions that hold a 1 are added up modulo this number, the next weight in the "
            "sequence.",
        ),
        "helberg_residue": Stage(
            "residue",
            "Every codeword has this weighted sum. After deletions, its change tells which bits were lost.",
        ),
    },
    "guess-check": {
        "parities": Stage(
            "parities", "These are the parity symbols of the message. Each of their bits is sent k + 1 times."
        ),
        "candidates": Stage(
            "candidates",
            "The decoder tries every guess at which blocks had the deletions. These are the messages that agree with "
            "the parities.",
        ),
    },
}
"""Maps the name of a scheme to a dict from keys of that scheme's trace to their `Stage`.

Keys that several schemes share may be in `_COMMON_STAGES` instead. A key that is in neither table, such as "n", is
printed without an explanation.
"""

_COMMON_STAGES = {
    "parts": Stage("redundancy, in bits"),
    "edits": Stage("edits", "This many insertions and deletions turn the codeword into the received word."),
    "undone": Stage(
        "edits undone",
        "Each edit affects one unit, and positions count from 0. A range means that an edit anywhere in it gives "
        "the same received word.",
    ),
}
"""The `Stage` for three keys of a trace that have the same title and explanation in every scheme that records them."""

_CONSTANTS = {
    "ones in a pattern": "a synchronization pattern ends in a run of {} ones, with no such run starting just before it",
    "N": "N = {} is the length of T(c) in bits",
    "B": "B = {}: any B consecutive bits of T(c) contain such a run of ones",
    "R": "R = {}: any R consecutive bits contain a stretch of a pattern's length without such a run",
    "L": "L = R + B = {}: no block between two patterns is longer than L bits",
    "bits of p": "the modulus p is stored in {} bits",
    "chunk of H": "the hash H cuts its input into chunks of {} bits",
    "colour": "H replaces each chunk by a number of {} bits, called its colour",
    "lanes": "the hash of each block is cut into {} pieces for Reed-Solomon coding",
    "lane": "each of those pieces has {} bits",
}
"""The lines that explain the sizes in `trace["constants"]`, a dict that the scheme sima-bruck records.

This table has the same keys as that dict. In each line, {} is replaced by that dict's value for the line's key.
"""

_LONGEST_VALUE = 72
"""The most characters in one line of a stage's value. `_stages` cuts a longer line, and ends it with " ...".

The stages "parts", "undone" and "constants" are never cut. `_trace_text` uses this number too: it prints a one-line
value beside its title only if the two together have fewer characters than this.
"""
_MOST_LINES = 4
"""The most lines in a stage's value. Of a longer value, `_stages` shows the first three lines and the line count.

The stages "parts", "undone" and "constants" are never shortened.
"""


def compare_with_bound(n: int, k: int, redundancy: int) -> str:
    """Returns a clause such as "the redundancy is 20 bits, and 8k log2 n is 48", for a `redundancy` in bits.

    8k log2 n is the leading term of the redundancy of Sima and Bruck's code.
    """
    return f"the redundancy is {count(redundancy, 'bit')}, and 8k log2 n is {format_value(8 * k * math.log2(n))}"


@contextmanager
def explainer(style: str | None, write: Write) -> Iterator[Callable[[Result], None]]:
    """Yields a function that takes the `Result` of encoding or decoding one word, and writes it through `write`.

    `style` is None without --explain, and otherwise the value of --format. It decides what is written:

    - None: only the result's text, which is the codeword or the message.
    - "table": the same text, and the explained stages go to stderr.
    - "json" or "csv": instead of the text, the whole trace as one row, without explanations.
    - "markdown" or "latex": instead of the text, a table with a row for each stage, written when the `with` block ends.
    """
    if style is None:
        yield lambda result: write(result.text.encode())
        return
    with row_writer(style, write, ()) as add_row:

        def explain(result: Result) -> None:
            if style == "table":
                click.echo(_trace_text(result.trace, result.length - result.n), err=True)
                write(result.text.encode())
            elif style in MACHINE_READABLE:
                add_row(_as_data(result.trace))
            else:
                for stage in _stages(result.trace, "received" in result.trace):
                    add_row(stage | {"value": stage["value"].replace("\n", "; ")})

        yield explain


def _as_data(value: Any) -> Any:
    """Returns a value of a trace converted to types that JSON can hold. Bit arrays become strings of 0 and 1."""
    if isinstance(value, dict):
        return {str(key): _as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_data(item) for item in value]
    if isinstance(value, bitarray):
        return value.to01()
    if hasattr(value, "tolist"):  # numpy's arrays and numbers, in the trace of a user's code
        return _as_data(value.tolist())
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _stages(trace: Trace, is_decoding: bool) -> Iterator[Row]:
    """Yields a dict for each key of `trace`, with its title ("stage"), its "value" as text, and its "meaning".

    `is_decoding` selects the explanation that becomes the meaning. A key that has no `Stage` is its own title, and has
    an empty meaning. Long values are cut to `_LONGEST_VALUE` characters per line and `_MOST_LINES` lines, except those
    of the keys "parts", "undone" and "constants".
    """
    known = _COMMON_STAGES | _STAGES.get(trace["scheme"], {})
    for key, value in trace.items():
        stage = known.get(key) or Stage(str(key).replace("_", " "))
        if key == "constants" and isinstance(value, dict) and value.keys() == _CONSTANTS.keys():
            lines = [line.format(value[name]) for name, line in _CONSTANTS.items()]
        else:
            lines = _value_text(value).splitlines()
        if key not in ("parts", "undone", "constants"):
            lines = [line if len(line) <= _LONGEST_VALUE else line[: _LONGEST_VALUE - 4] + " ..." for line in lines]
            lines = lines if len(lines) <= _MOST_LINES else [*lines[: _MOST_LINES - 1], f"... {len(lines)} in all"]
        yield {
            "stage": stage.title,
            "value": "\n".join(lines),
            "meaning": (is_decoding and stage.decoding) or stage.encoding,
        }


def _trace_text(trace: Trace, redundancy: int) -> str:
    """Returns the text that --explain prints on stderr for one trace: each stage's title, value and explanation.

    The last line compares `redundancy`, the number of bits that the codeword adds, with 8k log2 n.
    """
    fill = partial(
        textwrap.fill, width=min(100, terminal_width(2, 100)), subsequent_indent="    ", break_on_hyphens=False
    )
    lines, is_cut = [], False
    for stage in _stages(trace, "received" in trace):
        values = stage["value"].splitlines()
        is_cut = is_cut or any("..." in value for value in values)
        if len(values) == 1 and len(stage["stage"]) + len(values[0]) < _LONGEST_VALUE:
            lines.append(f"{stage['stage']}: {values[0]}")
        else:
            lines += [f"{stage['stage']}:", *(fill("    " + value) for value in values)]
        if stage["meaning"]:
            lines.append(fill("  - " + stage["meaning"]))
    if is_cut:
        lines.append("Long values are shortened; --format json prints them in full.")
    return "\n".join([*lines, f"For n = {trace['n']:,}, {compare_with_bound(trace['n'], trace['k'], redundancy)}.\n"])


def _value_text(value: Any) -> str:
    """Returns a value of a trace as text. In a list of bit arrays, lists or dicts, each item gets its own line."""
    if isinstance(value, bitarray):
        return f"{len(value)} bits: {value.to01()}" if len(value) > 64 else value.to01() or "(empty)"
    if isinstance(value, dict):
        return ", ".join(f"{key} {_value_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        separator = "\n" if any(isinstance(item, dict | bitarray | list) for item in value) else ", "
        return separator.join(map(_value_text, value)) or "none"
    return "none" if value is None else str(value)
