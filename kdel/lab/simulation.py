"""Runs simulations: encodes random messages, damages the codewords, and counts how often decoding fails.

A scheme is a family of codes. A code takes messages of n bits, and is built to correct k deleted units (bits, DNA bases
or bytes). The damage describes the edits that the channel makes: deletions, insertions and substitutions. A trial
decodes one received word. It fails if the decoder refuses the word or returns a wrong message. A normal run damages
each codeword once, at random, whereas an exhaustive run has a trial for every distinct word that the damage can make of
the codeword. A stream (a whole encoded file) can take the place of a codeword. A task is a batch of trials for one
worker.

A sweep runs every combination of several lists of parameters. `points` lists the combinations, and `simulations` makes
a `Simulation` of each that can run. A simulation runs its trials (see `kdel.lab.trials`) on any number of workers. Its
counts do not depend on that number, unless a time limit ends the run.
"""

import secrets
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from itertools import islice, product
from typing import Any, NamedTuple

from kdel.codes import CLASSICS, SCHEMES, auto_scheme, name_in_rows
from kdel.codes.base import Code
from kdel.codes.own import own_name
from kdel.errors import InputError, Row
from kdel.io.workers import Workers
from kdel.lab import OnWarning, attempt_each, scheme_name
from kdel.lab.binomial import interval
from kdel.lab.damage import Damage, requests_edits
from kdel.lab.trials import Case, StreamShape, Task, WholeStream, check_exhaustive, every_pattern
from kdel.stream.encoder import as_written, choose

_TASK_SECONDS = 0.1
"""The intended duration, in seconds, of one batch of trials that is sent to a worker."""
DEFAULT_TRIALS = 1000
"""The number of trials of a run that is not exhaustive, if the user limits neither the trials nor the time."""
DEFAULT_SECONDS = 5
"""The time limit, in seconds, of a run that is not exhaustive, if the user gives no seed, trials or time limit."""


class Limits(NamedTuple):
    """The conditions that end a simulation. The first limit that is reached ends it, and None means no limit."""

    trials: int | None = None
    """The number of random messages to encode.

    In a normal run each message is one trial, and None means no limit. In an exhaustive run each message has many
    trials, and None means one message.
    """
    max_failures: int | None = None
    max_time: float | None = None
    """The time limit, in seconds."""
    exhaustive: bool = False
    """Whether to decode every distinct result of the damage, rather than one random result per message."""
    has_default_time_limit: bool = False
    """Whether the run also ends after `DEFAULT_SECONDS`. That is checked after each completed task."""

    def bounded(self, has_seed: bool) -> "Limits":
        """Returns these limits, with defaults added if `trials` and `max_time` are None and `exhaustive` is false.

        The defaults are `DEFAULT_TRIALS` trials and `DEFAULT_SECONDS` seconds. With `has_seed` only the first is added,
        because a time limit would make the counts unrepeatable.
        """
        if self.trials is None and self.max_time is None and not self.exhaustive:
            return self._replace(trials=DEFAULT_TRIALS, has_default_time_limit=not has_seed)
        return self


class Simulation:
    """The trials of one case (a code with its damage), and their counts so far.

    The constructor raises InputError if the case cannot run. `row` may be called at any time after the first trial,
    even if `run` was interrupted.
    """

    def __init__(self, case: Case, limits: Limits) -> None:
        self.case, self.limits = case, limits
        units = case.code.length // case.code.unit_bits
        if limits.exhaustive:
            check_exhaustive(case)
        # Draw edits once as a check. That raises InputError if, say, there are more deletions than units in a codeword.
        next(case.damage.draw(units, case.code.unit_bits, case.draw(0)[1]), None)
        self.counts: Counter[str] = Counter()
        self.encode_seconds = self.decode_seconds = 0.0
        self.encoded = 0
        """The number of messages encoded so far. In an exhaustive run, each message has many trials."""
        self.has_run_out_of_time = False
        """Whether the run was ended by `DEFAULT_SECONDS` rather than by a limit that the user set."""
        self.expected = 0 if limits.exhaustive else limits.trials
        """The expected total number of trials, for showing progress, or None if the trials are not limited.

        In an exhaustive run it starts at 0, and is estimated anew after each message.
        """

    @property
    def trials(self) -> int:
        return self.counts.total()

    @property
    def failures(self) -> int:
        return self.counts["refused"] + self.counts["wrong"]

    def run(self, workers: Workers, on_failure: Callable[[Row], None], on_progress: Callable[[float], None]) -> None:
        """Runs trials on `workers` until a limit is reached.

        `on_failure` gets the details of each failed trial, and `on_progress` the completed fraction of the run.
        Outcomes are counted in trial order, so `max_failures` always stops the run at the same trial.
        """
        limits, start = self.limits, time.monotonic()
        deadline = None if limits.max_time is None else start + limits.max_time
        for outcomes in workers.map(Task.run, self._exhaustive() if limits.exhaustive else self._sampled(), deadline):
            for outcome in outcomes:
                self.counts[outcome.status] += 1
                if not limits.exhaustive:
                    self.encoded += 1
                self.encode_seconds += outcome.encode_seconds
                self.decode_seconds += outcome.decode_seconds
                if outcome.failure:
                    on_failure(outcome.failure)
                    if self.failures == limits.max_failures:
                        return
            elapsed = time.monotonic() - start
            if limits.max_time is not None and elapsed >= limits.max_time:
                return
            if limits.has_default_time_limit and elapsed >= DEFAULT_SECONDS and self.trials != limits.trials:
                self.has_run_out_of_time = True
                return
            goals = ((self.trials, self.expected), (self.failures, limits.max_failures), (elapsed, limits.max_time))
            on_progress(max(done / goal for done, goal in goals if goal))

    def row(self) -> Row:
        """Returns the results so far, with the keys of `kdel.SimulationRow`."""
        case, trials = self.case, self.trials
        low, high = interval(self.failures, trials)
        damage = asdict(case.damage)
        gilbert, edits = damage.pop("gilbert"), damage.pop("edits")
        settings = as_written(case.code.settings, case.n // 8) if isinstance(case.code, WholeStream) else None
        return {
            "scheme": name_in_rows(case.scheme, case.code),
            "n": case.n,
            "k": case.k,
            "unit": case.unit,
            "redundancy": case.code.redundancy,
            **damage,
            "trials": trials,
            **{status: self.counts[status] for status in ("recovered", "refused", "wrong")},
            "failure_rate": self.failures / trials,
            "ci_low": low,
            "ci_high": high,
            "seed": case.seed,
            "encode_seconds": self.encode_seconds / max(1, self.encoded),
            "decode_seconds": self.decode_seconds / trials,
            "code_rate": case.n / case.code.length,
            "gilbert": gilbert,
            "size": settings and case.n // 8,
            "frame": settings and settings.frame,
            "parity": settings and settings.parity,
            "edits": edits,
        }

    def _task_size(self) -> int:
        """Returns the number of trials for the next task, aiming at `_TASK_SECONDS` of work.

        The first tasks have one trial. Later tasks have at most as many as have been completed so far, so that a poor
        estimate of their speed does little harm. Their size does not affect the counts.
        """
        spent = self.encode_seconds + self.decode_seconds
        return max(1, min(self.trials, int(_TASK_SECONDS * self.trials / spent))) if spent else 1

    def _sampled(self) -> Iterator[Task]:
        """Yields tasks of consecutive random trials: `limits.trials` trials in all, or endlessly if that is None."""
        start, limit = 0, self.limits.trials
        while limit is None or start < limit:
            stop = start + self._task_size()
            yield Task(self.case, range(start, stop if limit is None else min(stop, limit)))
            start = stop

    def _exhaustive(self) -> Iterator[Task]:
        """Encodes each message, and yields tasks that together decode every distinct damaged form of its codeword."""
        chosen, messages, seen = self.case.code, self.limits.trials or 1, 0
        for trial in range(messages):
            start = time.perf_counter()
            sent = chosen.encode(self.case.draw(trial)[0])
            self.encode_seconds += time.perf_counter() - start
            self.encoded += 1
            words = list(every_pattern(sent, self.case.damage, chosen.unit_bits))
            seen += len(words)
            self.expected = seen * messages // (trial + 1)
            waiting = iter(words)
            while some := list(islice(waiting, self._task_size())):
                yield Task(self.case, range(trial, trial + 1), sent, some)


class Point(NamedTuple):
    """One combination of parameters in a sweep.

    Creating a point checks nothing. Its method `simulation` raises InputError if it cannot run, and the sweep then
    skips it.
    """

    scheme: str | type[Code]
    n: int
    k: int
    unit: str
    damage: Mapping[str, Any]
    """The keyword arguments for `Damage`. If they have no count, rate or `at`, each codeword gets k deletions."""
    stream: StreamShape | None = None
    """The frame size and parity if a whole stream of n / 8 bytes is simulated, or None for a single codeword."""

    def simulation(self, seed: int, limits: Limits) -> Simulation:
        """Returns a simulation of this combination, not yet run. Raises InputError if it cannot run.

        The simulation's case has these defaults filled in:

        - The scheme "auto" is replaced by the scheme that it stands for.
        - A stream whose `k` is 0 gets the encoder's default k, and the scheme "soft" always gets k = 0.
        - If `damage` has no count, rate or `at`, the channel deletes `self.k` units, also for "soft". If `self.k` is 0,
          it deletes as many as the case's k.
        """
        scheme, k = self.scheme, 0 if self.scheme == "soft" else self.k
        if self.stream and scheme != "soft":
            settings = choose(str(scheme), k or None, self.unit, *self.stream)
            scheme, k = settings.scheme, settings.k or 0
        elif not k and scheme in ("auto", "repetition", *SCHEMES, *CLASSICS):
            raise InputError.naming(f"{scheme} needs `k`, the number of deletions that it is built for")
        elif scheme == "auto":
            scheme = auto_scheme(self.n, k, self.unit)
        elif isinstance(scheme, str) and ":" in scheme:
            scheme = own_name(scheme)
        damage = Damage(**self.damage) if requests_edits(self.damage) else Damage(delete=self.k or k, **self.damage)
        return Simulation(Case(scheme, self.n, k, self.unit, damage, seed, self.stream), limits)


def points(
    schemes: Sequence[str | type[Code]],
    lengths: Sequence[int],
    strengths: Sequence[int],
    unit: str,
    damage: Mapping[str, Any],
    sizes: Sequence[int] = (),
    shape: StreamShape = StreamShape(),  # noqa: B008
) -> Iterator[Point]:
    """Yields every combination of scheme, message length, k (from `strengths`) and damage, the last varying fastest.

    Give either the message `lengths` in bits, for single codewords, or file `sizes` in bytes, for whole streams with
    the frame size and parity in `shape`. Empty `strengths` gives k = 0, which means that no k was chosen. `damage` maps
    arguments of `Damage` to lists of values to sweep over, except that the lists for `at` and `gilbert` are each a
    single value.

    >>> [(point.n, point.damage) for point in points(["vt"], [8, 16], [1], "bit", {"flip": [0, 1]})]
    [(8, {'flip': 0}), (8, {'flip': 1}), (16, {'flip': 0}), (16, {'flip': 1})]
    """
    if bool(lengths) == bool(sizes):
        raise InputError.naming("give either `n` and `k` for words, or `size` for whole streams")
    for name, value in shape._asdict().items():
        if lengths and value is not None:
            raise InputError.naming(f"`{name}` is for whole streams, so it needs `size`")
    lengths = lengths or [8 * size for size in sizes]
    stream = shape if sizes else None
    swept = {name: [tuple(values)] if name in ("at", "gilbert") else values for name, values in damage.items()}
    for scheme, n, k, *values in product(schemes, lengths, strengths or [0], *swept.values()):
        yield Point(scheme, n, k, unit, dict(zip(swept, values, strict=True)), stream)


def simulations(
    every: Iterable[Point],
    limits: Limits,
    seed: int | None,
    on_warning: OnWarning,
    set_up: Callable[[Point, int, Limits], Simulation] = Point.simulation,
) -> list[Simulation]:
    """Returns a simulation, not yet run, for each point in `every` that can run. Duplicates are dropped.

    The points that cannot run are reported in one call of `on_warning`, or as an InputError if no point can run. All
    simulations use the same seed, which is random if `seed` is None. `set_up` makes the simulation of one point from
    the point, the seed and the limits.
    """
    if any(limit is not None and limit <= 0 for limit in (limits.trials, limits.max_failures, limits.max_time)):
        raise InputError.naming("`trials`, `max_failures` and `max_time` must be above 0")
    limits = limits.bounded(has_seed=seed is not None)
    if seed is None:
        seed = secrets.randbits(32)
    cases = (
        (f"{scheme_name(point.scheme)} at n = {point.n}, k = {point.k}", partial(set_up, point, seed, limits))
        for point in every
    )
    # Drop duplicate cases, which arise if auto picks a scheme that was also requested by name.
    return list({run.case: run for run in attempt_each(cases, on_warning)}.values())


def time_warning(runs: Sequence[Simulation]) -> InputError | None:
    """Returns a warning if the default time limit cut any of the `runs` short, and otherwise None."""
    if not (ended := sum(run.has_run_out_of_time for run in runs)):
        return None
    which = "the row" if len(runs) == 1 else f"{ended} of the {len(runs)} rows"
    return InputError.naming(
        f"{which} ended after {DEFAULT_SECONDS} seconds, short of {DEFAULT_TRIALS:,} trials; "
        "give `trials` or `max_time` for more"
    )
