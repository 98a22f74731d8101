"""All that kdel says on stderr: errors, notes and progress."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from kdel.errors import DecodeError, KdelError

if TYPE_CHECKING:
    from rich.progress import Progress

DAMAGED, WRONG_CALL, SYSTEM_FAILED = 1, 2, 3
REPORTED = (KdelError, OSError, MemoryError)
_BAR_DELAY = 0.4


def printable(text: str) -> str:
    """File names may hold line breaks, terminal escapes and bytes that are not text."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def describe(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def complain(error: BaseException, about: str = "") -> int:
    """Report a failure, and give its exit code."""
    message = describe(error)
    _say(f"{about}: {message}" if about and not message.startswith(about + ":") else message, "error", "red")
    if isinstance(error, KdelError):
        return DAMAGED if isinstance(error, DecodeError) else WRONG_CALL
    return SYSTEM_FAILED


def warn(message: str) -> None:
    if verbosity() >= 0:
        _say(message, "warning", "yellow")


def note(message: str) -> None:
    """Said only with -v."""
    if verbosity() > 0:
        _say(message)


def verbosity() -> int:
    meta = click.get_current_context().meta
    return -1 if meta.get("quiet") else int(meta.get("verbose", 0))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


@contextmanager
def progress(label: str, wanted: bool = True) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share that is done. Work that ends quickly never shows a bar."""
    wanted = wanted and verbosity() >= 0 and sys.stderr.isatty()
    start, bars = time.monotonic(), list["Progress"]()

    def update(done: float) -> None:
        if wanted and not bars and time.monotonic() - start > _BAR_DELAY:
            bars.append(_start_bar(label))
        for bar in bars:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield update
    finally:
        for bar in bars:
            bar.stop()


def _start_bar(label: str) -> "Progress":
    from rich import progress as bars
    from rich.console import Console

    bar = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TextColumn("ETA"),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task(printable(label), total=1)
    bar.start()
    return bar


def _say(message: str, kind: str = "", colour: str = "") -> None:
    label = f"{kind}: " if kind else ""
    if kind and sys.stderr.isatty() and not os.environ.get("NO_COLOR"):
        label = click.style(label, fg=colour, bold=True)
    print(f"kdel: {label}{printable(message)}", file=sys.stderr)
