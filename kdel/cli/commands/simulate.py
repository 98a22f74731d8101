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
from kdel.cli.options import CodeLists, DamageLists, Real, Several, Whole, grouped
from kdel.cli.plots import damage_text, failure_figure
from kdel.cli.rows import Column, as_json, column, row_writer
from kdel.codes import name_in_rows
from kdel.errors import InputError
from kdel.io.inputs import open_input
from kdel.io.outputs import Write, distinct_outputs, open_output
from kdel.io.workers import Workers
from kdel.lab import Row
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
    """The shape of whole streams, if those are simulated."""

    size: tuple[int, ...] = ()
    frame: int | None = None
    parity: int | None = None


class _Files(NamedTuple):
    """The files of failing cases, to write and to read."""

    failures: str | None = None
    replay: str | None = None


class _Machines(NamedTuple):
    """Where the trials run."""

    jobs: int = 1
    scheduler: str | None = None

    def workers(self) -> AbstractContextManager[Workers]:
        if not self.scheduler:
            return Workers(self.jobs)
        import logging
        import warnings

        from kdel.lab.cluster import cluster_workers

        # Dask tells of each failure at length, from its own threads and until the process ends. kdel says it once.
        logging.disable()
        warnings.filterwarnings("ignore", module="distributed|dask|tornado|asyncio")
        return cluster_workers(self.scheduler)


@click.command(short_help="Measure how often words or streams fail under damage.")
@click.option("-n", type=Several(Whole(1)), metavar="BITS,...", help="Message lengths.")
@click.option("-k", type=Several(options.STRENGTH), metavar="K,...", help="Strengths of the code.")
@click.option(
    "--scheme", type=Several(options.SCHEME), default="auto", metavar="S,...", help=f"Of {options.SCHEME_NAMES}."
)
@click.option(
    "--size", type=Several(Whole(1, 1 << 26)), metavar="BYTES,...", help="Whole streams of files this large, not words."
)
@options.stream_shape
@click.option("--unit", type=options.UNIT, default="bit", help="What is lost.  [default: bit]")
@options.damage(lists=True, delete_names=("--delete",))
@click.option("--trials", type=Whole(1), metavar="T", help=f"Words for each row.  [default: {DEFAULT_TRIALS}]")
@click.option("--max-failures", type=Whole(1), metavar="F", help="End a row at its Fth failure.")
@click.option("--max-time", type=Real(10**9, positive=True), metavar="SECONDS", help="End a row after this long.")
@click.option("--exhaustive", is_flag=True, help="Try every distinct pattern, on --trials words.  [default: 1]")
@click.option("--failures", type=options.PATH, metavar="FILE", help="Save the failing cases, as JSON Lines.")
@click.option("--replay", type=options.PATH, metavar="FILE", help="Decode the cases of such a file again.")
@click.option("--scheduler", metavar="ADDRESS", help="Run the trials on this Dask cluster.")
@options.together(options.seed, options.jobs, options.plot, options.rows_output, options.loudness)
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
    """Send random words or whole streams through a channel, and count those recovered, refused and wrong.

    Sizes, schemes and damage may be comma lists, which run in every combination. Without any damage given, each word
    loses k units. sima-bruck and bisect decode deletions only, and refuse insertions. The interval is the exact
    two-sided 95% one. Ctrl-C keeps the rows so far. Without --trials, --max-time or --seed, a row ends after 5 seconds.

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
    """A user's code may take for ever to be made, so that too gets only the time of a row, though at least a second."""

    def give_up(*_: object) -> None:
        raise InputError(f"{point.scheme} was not set up within --max-time")

    if not (limits.max_time and ":" in str(point.scheme) and hasattr(signal, "setitimer")):
        return point.simulation(seed, limits)
    signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, min(max(1, limits.max_time), 1e8))
    try:
        return point.simulation(seed, limits)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _simulate(runs: Sequence["Simulation"], machines: _Machines, failures: str | None, to: Destination) -> None:
    with ExitStack() as stack:
        write = stack.enter_context(open_output(to.output, to.force))
        save = stack.enter_context(open_output(failures, to.force)) if failures else lambda _: None
        draw = stack.enter_context(plotter(to, write))
        workers = stack.enter_context(machines.workers())
        with row_writer(to.style, write, _COLUMNS) as add_row:
            add_line = _line_writer(write, [run.case for run in runs])
            rows, cut_short = _sweep(runs, workers, add_line if to.style == "table" else add_row, save)
        if rows:
            draw(lambda: failure_figure(rows))
    # Raised only now, so that the files with the rows so far are kept.
    if cut_short:
        raise cut_short


def _sweep(
    runs: Sequence["Simulation"], workers: Workers, add_row: Callable[[Row], None], save: Write
) -> tuple[list[Row], BaseException | None]:
    """The rows, and what cut them short: Ctrl-C or lost workers. The row under way is kept, with the trials it had."""
    rows = []
    cut_short: BaseException | None = None
    for number, run in enumerate(runs, 1):
        try:
            with progress(f"row {number} of {len(runs)}: {run.case.name}, n = {run.case.n}") as update:
                run.run(workers, lambda failure: save(as_json(failure)), update)
        except BrokenPipeError:
            raise
        except (KeyboardInterrupt, ChildProcessError, ConnectionError, MemoryError) as cause:
            cut_short = cause
        if run.trials:
            rows.append(run.row())
            add_row(rows[-1])
        if cut_short:
            break
    return rows, cut_short


def _line_writer(write: Write, cases: Sequence["Case"]) -> Callable[[Row], None]:
    """A table whose widths are known beforehand, so that each row can be written as it ends."""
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
    if not row["failure_rate"]:
        return f"0 (< {row['ci_high']:.2g})"
    return f"{row['failure_rate']:.2g} ({row['ci_low']:.2g}-{row['ci_high']:.2g})"


def _replay(name: str, own: Sequence[str], to: Destination) -> None:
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
