"""Single trials of a simulation: encode a random message, damage the codeword, and decode the received word.

A `Case` is a code together with a seed and the damage, which describes the channel's edits: deletions, insertions and
flips (substitutions). The damage gives either exact counts of edits, or rates (probabilities per unit). A trial depends
only on its case and its number, so it gives the same result on any worker. A `Task` is a batch of trials for one
worker. A pattern is one of the distinct received words that the damage can make of a codeword. In an exhaustive run, a
trial's number selects only the message, and every pattern of its codeword is decoded and gets its own `Outcome`.

A unit is the symbol that the channel deletes or inserts: a bit, a DNA base or a byte. A scheme is a family of codes. A
code takes messages of n bits, and is built to correct k deleted units. A stream is a whole encoded file, made of many
codewords called frames, some of which may hold parity for rebuilding lost frames.
"""

import json
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, combinations, product
from math import comb
from random import Random
from typing import NamedTuple

from bitarray import bitarray

from kdel.bits import from_bytes, from_int, to_int
from kdel.codes import any_code
from kdel.codes.base import MAX_K, Code, Trace
from kdel.errors import DecodeError, InputError, KdelError, Row
from kdel.io.word import Word, spell
from kdel.io.word_files import read_words
from kdel.lab import scheme_name
from kdel.lab.channel import damage_bits
from kdel.lab.damage import Damage, edit_row
from kdel.rates import Rates
from kdel.stream.decoder import decode
from kdel.stream.encoder import AnySettings, Encoder, choose, measure

MAX_PATTERNS = 1 << 21
"""The limit on the estimated number of patterns of one codeword, above which an exhaustive run is refused."""
_MAX_PATTERN_BITS = 1 << 31
"""An exhaustive run is refused if a codeword's estimated number of patterns times its length in bits exceeds this."""


class StreamShape(NamedTuple):
    """The layout of a simulated stream: its data bytes per frame, and its parity frames per 100 data frames.

    A field that is None leaves the choice to the encoder.
    """

    frame: int | None = None
    parity: int | None = None


@dataclass(frozen=True)
class Case:
    """Everything that determines a simulation's trials: the code for messages of `n` bits, the damage and the seed."""

    scheme: str | type[Code]
    n: int
    k: int
    """The number of deletions that the code is built to correct, or 0 if it is built without such a number."""
    unit: str
    damage: Damage
    seed: int
    stream: StreamShape | None = None
    """If set, each trial encodes n / 8 bytes as a whole stream with this layout, rather than as one codeword."""

    @property
    def name(self) -> str:
        return scheme_name(self.scheme)

    @property
    def rates(self) -> Rates:
        """The channel's mean rates of deletions, insertions and flips per unit. Exact counts of edits are ignored.

        The scheme `soft`, a multilevel polar code, is built for these rates. For a Gilbert-Elliott channel they are
        averaged over its two states, weighted by the time spent in each. The deletion rate is multiplied by
        `damage.burst`, the number of units that each deletion removes.
        """
        enter, leave, factor = self.damage.gilbert or (0, 1, 1)
        mean = (leave + enter * factor) / (leave + enter)
        return Rates(
            mean * self.damage.rate * self.damage.burst, mean * self.damage.insert_rate, mean * self.damage.flip_rate
        )

    @property
    def code(self) -> Code:
        """The code under test, which is built on first use and cached. Raises InputError if there is no such code."""
        if self.scheme == "soft" and not any(self.rates):
            raise InputError.naming(
                "the soft scheme is built for the channel's rates, so it needs `rate`, `insert_rate` or `flip_rate`"
            )
        if self.stream or self.scheme == "soft":
            return _stream_or_soft_code(
                self.name, self.n, self.k, self.unit, self.rates if self.scheme == "soft" else None, self.stream
            )
        return any_code(self.n, self.k, self.scheme, self.unit)

    def draw(self, trial: int) -> tuple[bitarray, Random]:
        """Returns the message of trial number `trial`, and the random generator from which to draw its damage."""
        random = Random(f"{self.seed} {trial}")
        return from_int(random.getrandbits(self.n), self.n), random


@lru_cache(maxsize=16)
def _stream_or_soft_code(
    scheme: str, n: int, k: int, unit: str, rates: Rates | None, stream: StreamShape | None
) -> Code:
    """Returns a `WholeStream` if `stream` is given, and otherwise the multilevel polar code for these `rates`."""
    if stream:
        return WholeStream(n, k, unit, settings=choose(scheme, k or None, unit, *stream, rates or (None, None, None)))
    from kdel.codes.soft.word import Soft

    return Soft(n, 0, unit, rates or Rates())


class Outcome(NamedTuple):
    """The result of decoding one received word."""

    status: str
    """One of "recovered" (the right message), "refused" (a DecodeError) and "wrong" (a different message)."""
    encode_seconds: float
    decode_seconds: float
    failure: Row | None
    """The details that are needed to reproduce a failed trial, or None if the message was recovered."""


@dataclass(frozen=True)
class Task:
    """A batch of work for one worker: the random trials of `case` whose numbers are in `trials`.

    In an exhaustive run, `trials` has a single number, `sent` is that trial's codeword, and `received` holds some of
    its patterns.
    """

    case: Case
    trials: range
    sent: bitarray | None = None
    received: Sequence[bitarray] = field(default=())

    def run(self) -> list[Outcome]:
        """Runs the trials, and returns an outcome for each received word, in order."""
        case, chosen, outcomes = self.case, self.case.code, []
        for trial in self.trials:
            message, random = case.draw(trial)
            if self.sent is not None:
                outcomes += [_decode_trial(case, trial, message, self.sent, word, 0.0) for word in self.received]
                continue
            start = time.perf_counter()
            sent = chosen.encode(message)
            seconds = time.perf_counter() - start
            if len(sent) != chosen.length:
                raise InputError(
                    f"{chosen.scheme} has words of {len(sent)} and of {chosen.length} bits; all must be equally long"
                )
            edits = list(case.damage.draw(len(sent) // chosen.unit_bits, chosen.unit_bits, random))
            outcomes.append(
                _decode_trial(case, trial, message, sent, damage_bits(sent, edits, chosen.unit_bits), seconds)
            )
            if failure := outcomes[-1].failure:
                failure["edits"] = [edit_row(edit) for edit in edits]
        return outcomes


def decoding_status(chosen: Code, message: bitarray, received: bitarray) -> str:
    """Decodes `received` with the code `chosen`, and returns the status of the trial.

    The status is "recovered" if the result equals `message`, "wrong" if it differs, and "refused" for a DecodeError.
    """
    try:
        return "recovered" if chosen.decode(received) == message else "wrong"
    except DecodeError:
        return "refused"


def _decode_trial(
    case: Case, trial: int, message: bitarray, sent: bitarray, received: bitarray, seconds: float
) -> Outcome:
    """Decodes `received`, a damaged copy of `sent`, and returns the outcome. `seconds` is the encoding time."""
    chosen, start = case.code, time.perf_counter()
    status = decoding_status(chosen, message, received)
    decode_seconds = time.perf_counter() - start
    if status == "recovered":
        return Outcome(status, seconds, decode_seconds, None)
    failure: Row = {"scheme": case.name, "n": case.n, "k": case.k, "unit": case.unit, "seed": case.seed, "trial": trial}
    if case.scheme == "soft":
        failure["rates"] = case.rates
    if case.stream:
        failure["stream"] = case.stream
    words = {"message": message.to01(), "codeword": spell(sent, case.unit), "received": spell(received, case.unit)}
    return Outcome(status, seconds, decode_seconds, {**failure, "outcome": status, **words})


def replay_failures(lines: Iterable[str], own: Collection[str] = ()) -> Iterator[Row]:
    """Decodes saved failures again, and yields a row for each with its scheme, n, k, unit, seed, trial and new outcome.

    Each of the `lines` is an `Outcome.failure` in JSON. A line may name a user-defined scheme (FILE.py:CLASS or
    MODULE:CLASS). That raises KdelError unless the name is also in `own`, so that a file of failures cannot by itself
    make kdel run arbitrary code.
    """
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            case = json.loads(line)
            row = {key: case[key] for key in ("scheme", "n", "k", "unit", "seed", "trial")}
            if ":" in row["scheme"] and row["scheme"] not in own:
                raise KdelError.naming(
                    f"line {number} is a case of {row['scheme']}, which runs only if `scheme` names it"
                )
            damage = Damage(**dict(zip(("rate", "insert_rate", "flip_rate"), case.get("rates", ()), strict=False)))
            stream = StreamShape(*case["stream"]) if "stream" in case else None
            chosen = Case(row["scheme"], row["n"], row["k"], row["unit"], damage, 0, stream).code
            received = next(read_words([case["received"]]), Word("")).bits()
            row["outcome"] = decoding_status(chosen, bitarray(str(case["message"])), received)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError.naming(f"line {number} is not a failing case as saved by `failures`") from None
        yield row


def check_exhaustive(case: Case) -> None:
    """Raises InputError unless every pattern of `case` can be tried.

    The damage may have only exact counts of edits and a burst length. The counts may add up to at most 2 * `MAX_K`. The
    estimated number of patterns of one codeword may be at most `MAX_PATTERNS`, and that number times the codeword's
    length in bits at most `_MAX_PATTERN_BITS`.
    """
    damage, unit = case.damage, case.code.unit_bits
    if damage != Damage(damage.delete, damage.insert, damage.flip, burst=damage.burst, edits=damage.edits):
        raise InputError.naming("`exhaustive` takes counts of edits, not rates, `every` or `at`")
    if damage.delete + damage.insert + damage.flip + damage.edits > 2 * MAX_K:
        raise InputError("these edits have too many patterns to try them all")
    length = case.code.length // unit
    values = 1 << unit  # the size of the alphabet
    patterns = 0
    for part in map(damage.split, range(damage.edits + 1)):
        # Deletions within one run give the same word, and a random word has about length - length / values runs.
        deletions = comb(length - length // values + part.delete, part.delete)
        others = comb(length + part.insert, part.insert) * comb(length, part.flip)
        patterns += deletions * others * (values - 1) ** (part.insert + part.flip)
    if patterns > min(MAX_PATTERNS, _MAX_PATTERN_BITS // case.code.length):
        raise InputError(f"about 2^{patterns.bit_length()} patterns per codeword are too many to try them all")


def every_pattern(sent: bitarray, damage: Damage, unit: int) -> Iterator[bitarray]:
    """Returns each distinct word that the counts in `damage` can make of `sent`, in a fixed order.

    Exactly those numbers of edits are applied, to units of `unit` bits: first the deletions, then the flips, and then
    the insertions. Each deletion removes `damage.burst` consecutive units. The count `damage.edits` is split into
    deletions and insertions in every possible way.
    """
    if damage.edits:
        parts = map(damage.split, range(damage.edits + 1))
        return chain.from_iterable(every_pattern(sent, part, unit) for part in parts)
    words, length = {to_int(sent)}, len(sent) // unit
    for _ in range(damage.delete):
        length -= damage.burst
        cuts = range(0, (length + 1) * unit, unit)
        words = {_splice(w, at, removed=damage.burst * unit) for w in words for at in cuts}
    masks = [
        sum(value << (position * unit) for position, value in zip(positions, values, strict=True))
        for positions in combinations(range(length), damage.flip)
        for values in product(range(1, 1 << unit), repeat=damage.flip)
    ]
    words = {w ^ mask for w in words for mask in masks}
    for _ in range(damage.insert):
        length += 1
        cuts, units = range(0, length * unit, unit), range(1 << unit)
        words = {_splice(w, at, added=unit, value=new) for w in words for at in cuts for new in units}
    return (from_int(word, length * unit) for word in sorted(words))


def _splice(word: int, at: int, removed: int = 0, added: int = 0, value: int = 0) -> int:
    """Cuts `removed` bits out of the integer `word`, puts `value` there as `added` bits, and returns the result.

    `at` is the number of low bits of `word` that lie below the cut, and these stay as they are.
    """
    high, low = word >> (at + removed), word & ((1 << at) - 1)
    return (((high << added) | value) << at) | low


@dataclass(frozen=True, kw_only=True)
class WholeStream(Code):
    """Adapts the stream encoder and decoder to the `Code` interface, so that a whole stream acts as one codeword."""

    settings: AnySettings

    @property
    def parts(self) -> dict[str, int]:
        return {"stream": 8 * measure(self.settings, self.n // 8).bytes - self.n}

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        return from_bytes(b"".join(Encoder.with_settings(self.settings).pump([message.tobytes()])))

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        return from_bytes(decode(received.tobytes()))
