"""Shows the stages of one word's encoding or decoding.

What `--explain` says about each stage of a code. The lemmas and equations are those of Sima and Bruck's paper.
"""

import math
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import click
from bitarray import bitarray

from kdel.cli.rows import FOR_PROGRAMS, row_writer, show, width_of
from kdel.codes.base import Trace
from kdel.codes.word_lists import Result
from kdel.errors import count
from kdel.io.outputs import Write
from kdel.lab import Row


class Stage(NamedTuple):
    title: str
    encoding: str = ""
    """One sentence on what the stage does."""
    decoding: str = ""
    """The sentence for the decoder, if that differs."""


_SIMA_BRUCK = {
    "scheme": Stage(
        "scheme",
        "A codeword has three parts (Theorem 1): T(c) is the message c with landmarks put in, R' locates the landmarks "
        "and repairs what lies between them, and R'' protects R'.",
    ),
    "constants": Stage(
        "constants (Lemmas 2 to 5)",
        "A synchronization pattern is a run of that many ones with no such run beginning just before it. T(c) has N "
        "bits, a run in every B and a pattern in every L = R + B. H gives each chunk of a word a colour, and "
        "Reed-Solomon takes a hash in several pieces, the lanes; the last numbers are their sizes.",
    ),
    "t1": Stage(
        "T1(c) (Proposition 4)",
        "The first step of T makes sure that every B bits of the message c hold a run of ones, and appends a run.",
        "The second step of T is undone, and undoing T1 then gives the message.",
    ),
    "dense_word": Stage(
        "T(c), the k-dense word (Lemma 4)",
        "The second step breaks up runs that crowd too closely to be patterns, and appends a pattern of its own; "
        "a short message is only appended to.",
        "The repaired blocks, with a 1 at each sync position, give the whole first part of the codeword.",
    ),
    "sync_positions": Stage(
        "sync positions, from 1 (Lemma 1)",
        "The synchronization vector has a 1 where a pattern's ones begin, and k deletions change it in few places.",
        "Of all vectors that k deletions allow, only this one has the residue, so the blocks' borders are known.",
    ),
    "received_sync_positions": Stage(
        "sync positions received (Lemma 1)",
        "The missing bits can have shifted the patterns, destroyed some or made new ones.",
    ),
    "moduli": Stage("moduli 3k N^(e+1) (eq. 2)", "The moment of each order e from 0 to 6k is reduced modulo these."),
    "moments": Stage(
        "moments f(sync) (Lemma 1, eq. 2)",
        "These weighted sums differ between any two sync vectors that k deletions could confuse.",
        "The moments of the recovered vector let you check it against the residue.",
    ),
    "merged": Stage("M(f(sync)) (eq. 3)", "M writes all the moments as one integer, which is too long to send."),
    "p": Stage(
        "modulus p (Lemma 2)",
        "Modulo p, M still differs from that of every confusable sync vector, and for large n, p has 2k log n bits.",
        "The modulus is read from R'.",
    ),
    "residue": Stage(
        "residue M(f) mod p (Lemma 2)",
        "The residue and p are all that the decoder needs to find the sync vector.",
        "The residue is read from R', and with p it identifies the sync vector.",
    ),
    "blocks": Stage(
        "blocks a_0 to a_J (Lemma 3)",
        "The blocks are what lies strictly between the sync positions, and k deletions spoil at most 2k of them.",
        "All blocks are now those that were sent.",
    ),
    "colours": Stage(
        "colour of each value of a chunk (Lemma 5)",
        "The hash H looks each chunk up in this table, where values that k deletions could confuse differ in colour.",
    ),
    "block_hashes": Stage(
        "H(a_0) to H(a_J) (Lemma 5)",
        "A block can be recovered from its hash and from what k deletions leave of it.",
        "Reed-Solomon decoding with Hash_k has corrected the hashes of the spoiled blocks.",
    ),
    "lanes": Stage(
        "those hashes as field elements (Lemma 3)",
        "Each hash is cut into pieces, and each row of pieces, a lane, is the message of one Reed-Solomon code.",
        "These are the rows of pieces after Reed-Solomon decoding.",
    ),
    "hash_k": Stage(
        "Hash_k(T(c)) (Lemma 3)",
        "Only the Reed-Solomon parity of the hashes is sent, which is enough to correct 2k wrong ones.",
        "The Reed-Solomon parity of the blocks' hashes is read from R'.",
    ),
    "r_prime": Stage(
        "R' = residue, p, Hash_k (Theorem 1)",
        "R' follows T(c) and protects it, but can itself lose bits.",
        "The hash H(R') restores R' from what is left of it.",
    ),
    "hash_of_r_prime": Stage(
        "H(R') (Lemma 5)",
        "This hash protects R' from k deletions, and like every H it is shorter than its input only for a large n.",
        "Rounding each run of R'' up to a multiple of k + 1 undoes its deletions, and gives the hash.",
    ),
    "r_double_prime": Stage(
        "R'' = Rep(H(R')) (Theorem 1)",
        "Each bit of that hash is sent k + 1 times, so the codeword T(c), R', R'' needs no further protection.",
    ),
    "received_r_double_prime": Stage(
        "what is read of R'' (Theorem 1)",
        "The decoder works from the end, and reads k bits less of each part, which is sure to be a subsequence of it.",
    ),
    "received_r_prime": Stage("what is read of R' (Theorem 1)", "This is R' with exactly k bits missing."),
    "received_dense_word": Stage(
        "what is read of T(c) (Theorem 1)",
        "The decoder always takes exactly k bits too few, so blocks can be spoiled although the channel missed "
        "T(c), as random deletions mostly do. The channel's --at aims them.",
    ),
    "read_blocks": Stage(
        "blocks a'_j as read (Lemma 3)",
        "A block is read between two received patterns that fit its borders, and is none if there are no such two.",
    ),
    "read_hashes": Stage("H(a'_j) (Lemma 3, step 3)", "At most 2k of these differ from the hashes that were sent."),
    "read_lanes": Stage(
        "those as field elements (Lemma 3)", "The hashes are cut into the pieces that Reed-Solomon decoding takes."
    ),
    "stretches": Stage(
        "subsequences b_j (Lemma 3, step 4)",
        "Wherever the deletions fell, these received bits are what k deletions leave of each block.",
    ),
    "spoiled_blocks": Stage("spoiled blocks, from 0 (Lemma 3)", "These blocks were misread, or not read at all."),
    "repairs": Stage(
        "their repair (Lemmas 3 and 5)", "Each is recovered from its subsequence b_j and its corrected hash."
    ),
}

_SALT = Stage(
    "salt",
    "The message is scrambled under salt 0, 1, 2, ... until the encoder can prove that the word will decode.",
    "The word names the salt under which the message was scrambled.",
)

STAGES = {
    "sima-bruck": _SIMA_BRUCK,
    "ladder": {
        "level_symbols": Stage("symbols on level 0, 1, ...", "Each level's symbols lie between those of higher ones."),
        "level_widths": Stage("their bits", "A wider symbol is less likely to match the word at a wrong offset."),
        "coded_levels": Stage(
            "coded levels",
            "This many levels are Reed-Solomon words with k checks, and those above them are fixed markers.",
            "From the top down, the known symbols locate the edits, and Reed-Solomon restores the next level.",
        ),
        "salt": _SALT,
        "method": Stage(
            "method", "The matcher undoes deletions, flips undoes substitutions, and the others undo any mix of edits."
        ),
    },
    "compact": {
        "salt": _SALT,
        "checksum": Stage("checksum", "No other word that k edits could confuse with this one has this checksum."),
    },
    "vt": {
        "modulus": Stage("modulus", "In a codeword, the positions of the ones add up to 0 modulo this number."),
        "check_value": Stage("check value", "The bits at the powers of two spell this number to make that sum 0."),
        "syndrome": Stage("syndrome", "The change in that sum tells which bit was lost or added, and in which run."),
        "signature_checksum": Stage("signature checksum", "This checksum of the word's rises locates the deletion."),
        "symbol_sum": Stage("symbol sum", "The change in this sum is the value of the deleted symbol."),
    },
    "bisect": {
        "tag": Stage("tag", "This hash of the message picks the right word among the decoder's candidates."),
        "scrambled": Stage("scrambled", "The message is scrambled under its tag, so that it has no long runs."),
        "checks_by_level": Stage("checks on level 0, 1, ...", "Each level halves the spacing of the bits it checks."),
        "check_places": Stage("check bits at, from 0", "These bits are set so that every level passes its checks."),
        "lost": Stage("lost", "The length of the word shows how many bits were deleted."),
        "guesses_by_level": Stage(
            "guesses that pass level 0, 1, ...", "Each level locates the deletions twice as closely as the one above."
        ),
        "work": Stage("work, of a cap of 2^32", "The decoder refuses a word whose search reaches the cap."),
        "catches": Stage("bits put back at, from 0", "Only this candidate has the tag of its own message."),
    },
    "helberg": {
        "weights": Stage("weights", "Each weight is 1 more than the sum of the k before it."),
        "modulus": Stage("modulus", "The weights of a word's ones are added up modulo the next weight."),
        "helberg_residue": Stage("residue", "All codewords have this sum, and its change tells which bits were lost."),
    },
    "guess-check": {
        "parities": Stage("parities", "These parity symbols of the message are sent with each bit k + 1 times."),
        "candidates": Stage("candidates", "Each guess at the blocks with deletions is checked against the parities."),
    },
}

COMMON = {
    "parts": Stage("redundancy, in bits"),
    "edits": Stage("edits", "This many insertions and deletions lead from the codeword to the received word."),
    "undone": Stage(
        "edits undone",
        "Each is one unit, somewhere in that range of positions from 0, as all places in a run give the same word.",
    ),
}


_LONGEST_VALUE, _MOST_LINES = 72, 4


def beside_the_bound(n: int, k: int, redundancy: int) -> str:
    return f"the redundancy is {count(redundancy, 'bit')}, and 8k log2 n is {show(8 * k * math.log2(n))}"


@contextmanager
def explainer(style: str | None, write: Write) -> Iterator[Callable[[Result], None]]:
    """Gives a function that writes the result for one word, with its stages if there is a `style` to show them in.

    With the style table the stages go to stderr. In any other they take the place of the output.
    """
    if style is None:
        yield lambda result: write(result.text.encode())
        return
    with row_writer(style, write, ()) as add_row:

        def explain(result: Result) -> None:
            if style == "table":
                click.echo(_for_people(result.trace, result.length - result.n), err=True)
                write(result.text.encode())
            elif style in FOR_PROGRAMS:
                add_row(_as_data(result.trace))
            else:
                for stage in _stages(result.trace, "received" in result.trace):
                    add_row(stage | {"value": stage["value"].replace("\n", "; ")})

        yield explain


def _as_data(value: Any) -> Any:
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
    """Yields the title of each stage, its value cut to a few lines, and the sentence on what it does."""
    known = COMMON | STAGES.get(trace["scheme"], {})
    for key, value in trace.items():
        stage = known.get(key) or Stage(str(key).replace("_", " "))
        lines = _words(value).splitlines()
        if key not in ("parts", "undone", "constants"):
            lines = [line if len(line) <= _LONGEST_VALUE else line[: _LONGEST_VALUE - 4] + " ..." for line in lines]
            lines = lines if len(lines) <= _MOST_LINES else [*lines[: _MOST_LINES - 1], f"... {len(lines)} in all"]
        yield {
            "stage": stage.title,
            "value": "\n".join(lines),
            "meaning": (is_decoding and stage.decoding) or stage.encoding,
        }


def _for_people(trace: Trace, redundancy: int) -> str:
    fill = partial(textwrap.fill, width=min(100, width_of(2, 100)), subsequent_indent="    ", break_on_hyphens=False)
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
    lines += ["Long values are cut; --format json has them whole."] * is_cut
    return "\n".join([*lines, f"For n = {trace['n']:,}, {beside_the_bound(trace['n'], trace['k'], redundancy)}.\n"])


def _words(value: Any) -> str:
    if isinstance(value, bitarray):
        return f"{len(value)} bits: {value.to01()}" if len(value) > 64 else value.to01() or "(empty)"
    if isinstance(value, dict):
        return ", ".join(f"{key} {_words(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ("\n" if any(isinstance(item, dict | bitarray | list) for item in value) else ", ").join(
            map(_words, value)
        ) or "none"
    return "none" if value is None else str(value)
