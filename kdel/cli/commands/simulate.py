"""The command `kdel simulate`, which measures the failure rates of codes on a simulated channel.

A trial encodes a random message, damages the codeword, and decodes it. A simulation is many trials of one combination
of code and damage, and gives one row of results. A `Point` is such a combination as the user gave it, and a `Case` is
the same with its defaults and its seed filled in. In the help texts, however, a "failing case" is one failed trial, as
--failures saves it.

A stream is a whole encoded file: a series of codewords called frames, with optional parity frames from which lost ones
are rebuilt. A scheme is a family of codes, and a user's own code is a scheme that is given as FILE.py:CLASS.
"""

import signal
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict
from typing import TYPE_CHECKING, NamedTuple

import click

from kdel.cli import options
from kdel.cli.batch import Destination
from kdel.cli.drawing import plotter
from kdel.cli.messages import note, progress, warn_of
from kdel.cli.options import CodeLists, CommaList, DamageLists, Integer, Real, grouped
from kdel.cli.plots import damage_text, failure_figure
from kdel.cli.rows import Column, as_json, column, row_writer
from kdel.codes import name_in_rows
from kdel.errors import InputError, Interrupted, Row
from kdel.io.inputs import open_input
from kdel.io.outputs import Write, distinct_outputs, open_output
from kdel.io.workers import Workers
from kdel.lab.simulation import DEFAULT_TRIALS, Limits

if TYPE_CHECKING:
    from kdel.lab.simulation import Point, Simulation
    from kdel.lab.trials import Case

_COLUMNS = (
    column("scheme", is_text=True),
    *map(column, ("n", "k")),
    Column("damage", damage_text, is_text=True),
    *map(column, ("recovered", "refused", "wrong")),
    Column("failure rate (95% CI)", lambda row: _failure_rate(row)),
)


class _Streams(NamedTuple):
    """The options for simulating whole streams instead of single codewords.

    `size` holds the file sizes in bytes, `frame` is the data bytes per frame, and `parity` is the number of parity
    frames per 100 data frames.
    """

    size: tuple[int, ...] = ()
    frame: int | None = None
    parity: int | None = None


class _Files(NamedTuple):
    """The files of failed trials: --failures names the one to write, and --replay the one to read and decode again."""

    failures: str | None = None
    replay: str | None = None


class _Machines(NamedTuple):
    """The options that say where the trials run: on `jobs` local cores, or on the Dask cluster at `scheduler`."""

    jobs: int = 1
    scheduler: str | None = None

    def workers(self) -> AbstractContextManager[Workers]:
        """Returns a context manager that provides the workers for the trials."""
        if not self.scheduler:
            return Workers(self.jobs)
        import logging
        import warnings

        from kdel.lab.cluster import cluster_workers

        # Dask logs a failure of the cluster at length, from its own threads and until the process ends. Its logs and
        # warnings are turned off, because kdel reports such a failure itself, once.
        logging.disable()
        warnings.filterwarnings("ignore", module="distributed|dask|tornado|asyncio")
        return cluster_workers(self.scheduler)


@click.command(short_help="Measure how often a code fails on a simulated channel.")
@click.option(
    "-n", type=CommaList(Integer(1)), metavar="BITS,...", help="The message lengths, in bits. Give either -n or --size."
)
@click.option(
    "-k",
    type=CommaList(options.DELETION_COUNT),
    metavar="K,...",
    help="The numbers of deletions that the code is built to correct. With -n, the built-in schemes need it, "
    "except soft and none.  [default with --size: as for encode]",
)
@click.option(
    "--scheme",
    type=CommaList(options.SCHEME),
    default="auto",
    metavar="S,...",
    help=f"The codes to test, from: {options.SCHEME_NAMES}.  [default: auto]",
)
@click.option(
    "--size",
    type=CommaList(Integer(1, 1 << 26)),
    metavar="BYTES,...",
    help="Test whole streams instead of single codewords, for files of these sizes in bytes, up to 64M.",
)
@options.stream_shape
@click.option(
    "--unit",
    type=options.UNIT,
    default="bit",
    help="What one edit affects: a bit, a DNA base or a byte.  [default: bit]",
)
@options.damage(lists=True, delete_names=("--delete",))
@click.option(
    "--trials",
    type=Integer(1),
    metavar="T",
    help=f"The number of random messages to send for each row.  [default: {DEFAULT_TRIALS}; no limit with "
    "--max-time; 1 with --exhaustive]",
)
@click.option(
    "--max-failures",
    type=Integer(1),
    metavar="F",
    help="End a row as soon as F trials have failed.  [default: no limit]",
)
@click.option(
    "--max-time",
    type=Real(10**9, positive=True),
    metavar="SECONDS",
    help="End a row after this many seconds.  [default: 5, but no limit with --trials, --seed or --exhaustive]",
)
@click.option(
    "--exhaustive",
    is_flag=True,
    help="For each of the --trials messages, try every distinct result of the damage instead of one random "
    "result. Needs counts of edits, not rates.",
)
@click.option("--failures", type=options.PATH, metavar="FILE", help="Save each failing case to FILE, as JSON Lines.")
@click.option(
    "--replay",
    type=options.PATH,
    metavar="FILE",
    help="Decode the cases in FILE, which --failures wrote, instead of running new trials.",
)
@click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Run the trials on the Dask cluster whose scheduler has this address. The cluster needs the same "
    "versions of kdel, Dask and Python.",
)
@options.together(options.seed, options.jobs, options.plot, options.rows_output, options.verbosity_flags)
@grouped(
    codes=CodeLists,
    damage=DamageLists,
    limits=Limits,
    machines=_Machines,
    streams=_Streams,
    files=_Files,
    to=Destination,
)
def simulate(
    codes: CodeLists,
    damage: DamageLists,
    limits: Limits,
    machines: _Machines,
    streams: _Streams,
    files: _Files,
    to: Destination,
    seed: int | None,
) -> None:
    """Measure how often a code fails: encode random messages, damage them, and decode them.

    Each trial counts as recovered, refused (the decoder reported a failure) or wrong (it returned another message). The
    failure rate is the share of refused and wrong trials, and comes with its exact two-sided 95% confidence interval.

    -n, -k, --size, --scheme and the counts and rates of damage take comma-separated lists, and every combination gets a
    row. If no damage is given, each trial deletes as many units (bits, unless --unit says otherwise) as -k says. The
    schemes sima-bruck and bisect correct deletions only, not insertions. Ctrl-C stops the run and keeps the rows so
    far.

    \b
      kdel simulate -n 256 -k 2 --scheme compact,ladder --delete 2,3
      kdel simulate -n 256 -k 4 --edits 0..8 --plot -
      kdel simulate -n 1K -k 4,8 --rate 1e-3,2e-3,4e-3 --plot fail.svg
      kdel simulate -n 16 -k 2 --scheme mycode.py:MyCode --exhaustive
      kdel simulate --size 100KB --scheme soft --rate 1% --trials 20
    """
    failures, replay = files
    if replay:
        options.refuse("does not go with --replay", n=codes.n, k=codes.k, plot=to.plot, failures=failures, **damage)
        _replay(replay, codes.scheme, to)
        return
    distinct_outputs(to.output, failures, to.plot)
    from kdel.lab.simulation import points, simulations, time_warning
    from kdel.lab.trials import StreamShape

    every = points(codes.scheme, codes.n, codes.k, codes.unit or "bit", damage, streams.size, StreamShape(*streams[1:]))
    runs = simulations(every, limits, seed, warn_of, _set_up)
    note(f"seed {runs[0].case.seed}")
    _simulate(runs, machines, failures, to)
    if warning := time_warning(runs):
        warn_of(warning)


def _set_up(point: "Point", seed: int, limits: Limits) -> "Simulation":
    """Returns the simulation for `point`, ready to run.

    A user's own code may take arbitrarily long to construct. So with --max-time, its construction raises InputError
    after that many seconds, or after one second if --max-time is less. There is no such limit for built-in codes, or on
    systems without `signal.setitimer`.
    """

    def give_up(*_: object) -> None:
        raise InputError(f"{point.scheme} was not set up within --max-time")

    if not (limits.max_time and ":" in str(point.scheme) and hasattr(signal, "setitimer")):
        return point.simulation(seed, limits)
    signal.signal(signal.SIGALRM, give_up)
    # 1e8 s keeps the timer in range. It then repeats every second, in case the exception is caught or lost.
    signal.setitimer(signal.ITIMER_REAL, min(max(1, limits.max_time), 1e8), 1)
    try:
        return point.simulation(seed, limits)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _simulate(runs: Sequence["Simulation"], machines: _Machines, failures: str | None, to: Destination) -> None:
    """Runs the simulations in `runs`, writes their rows to the destination `to`, and draws them if --plot was given.

    If `failures` names a file, each failed trial is saved there. After Ctrl-C, the loss of a worker process or of the
    connection to a cluster, or a lack of memory, the results so far are still written. That exception is then raised
    again.
    """
    with ExitStack() as outputs:
        write = outputs.enter_context(open_output(to.output, to.force))
        save = outputs.enter_context(open_output(failures, to.force)) if failures else lambda _: None
        with plotter(to, write) as draw, machines.workers() as workers:
            with row_writer(to.style, write, _COLUMNS) as add_row:
                add_line = _line_writer(write, [run.case for run in runs])
                rows, cut_short = _sweep(runs, workers, add_line if to.style == "table" else add_row, save)
            if cut_short and not rows:
                raise cut_short  # no file is replaced by an empty one
            try:
                if rows:
                    draw(lambda: failure_figure(rows))
            finally:
                outputs.close()  # keeps the rows even if the drawing has failed or was interrupted
    # Raised only after the outputs are closed, so that the files with the rows so far are kept.
    if cut_short:
        raise cut_short


def _sweep(
    runs: Sequence["Simulation"], workers: Workers, add_row: Callable[[Row], None], save: Write
) -> tuple[list[Row], BaseException | None]:
    """Runs the simulations in order, and returns (their rows, the exception that stopped them early or None).

    Each row is passed to `add_row` as soon as it is finished, and each failed trial to `save` as a line of JSON.
    Ctrl-C, a lost worker process or connection, and a lack of memory stop the simulations early. The interrupted one
    still gets a row if it has completed any trials.
    """
    rows = list[Row]()

    def add_row_of(run: "Simulation") -> None:
        if run.trials:
            rows.append(run.row())
            add_row(rows[-1])

    for number, run in enumerate(runs, 1):
        rows_before = len(rows)
        try:
            with progress(f"row {number} of {len(runs)}: {run.case.name}, n = {run.case.n}") as update:
                run.run(workers, lambda failure: save(as_json(failure)), update)
            add_row_of(run)
        except BrokenPipeError:
            raise
        except (KeyboardInterrupt, Interrupted, ChildProcessError, ConnectionError, MemoryError) as cause:
            if len(rows) == rows_before:
                add_row_of(run)
            return rows, cause
    return rows, None


def _line_writer(write: Write, cases: Sequence["Case"]) -> Callable[[Row], None]:
    """Returns a function that takes a row of results and immediately passes it to `write` as a line of a table.

    The first call also writes the column titles. The column widths are computed in advance from the `cases` of all
    simulations, so no row has to wait for the later ones.
    """
    known = [
        ("scheme", "n", "k", "damage"),
        *((name_in_rows(c.scheme, c.code), c.n, c.k, damage_text(asdict(c.damage))) for c in cases),
    ]
    scheme, n, k, damage = (max(len(str(cell)) for cell in cells) for cells in zip(*known, strict=True))
    line = f"{{:<{scheme}}} {{:>{n}}} {{:>{k}}} {{:<{damage}}} {{:>9}} {{:>7}} {{:>5}} {{:>22}}\n"
    heading = [line.format(*(each.title for each in _COLUMNS))]

    def add_row(row: Row) -> None:
        write(("".join(heading) + line.format(*(each.cell(row) for each in _COLUMNS))).encode())
        heading.clear()

    return add_row


def _failure_rate(row: Row) -> str:
    """Returns the table cell with the row's failure rate and its 95% confidence interval, such as "0.1 (0.08-0.12)".

    If no trial failed, the cell has 0 and the interval's upper end, such as "0 (< 0.0037)".
    """
    if not row["failure_rate"]:
        return f"0 (< {row['ci_high']:.2g})"
    return f"{row['failure_rate']:.2g} ({row['ci_low']:.2g}-{row['ci_high']:.2g})"


def _replay(name: str, own: Sequence[str], to: Destination) -> None:
    """Decodes again each failed trial that --failures saved in the file `name`, and writes a row with its new outcome.

    `own` are the values of --scheme. A trial that names a user's own code is an error unless that code is in `own`, so
    that the file alone can never make kdel run Python code.
    """
    from kdel.io.chunks import read_lines
    from kdel.lab.trials import replay_failures

    columns = (column("scheme", is_text=True), *map(column, ("n", "k", "seed", "trial")), column("outcome", "", True))
    with (
        open_input(name) as source,
        open_output(to.output, to.force, [name]) as write,
        row_writer(to.style, write, columns) as add_row,
    ):
        for row in replay_failures(read_lines(source.read()), own):
            add_row(row)
