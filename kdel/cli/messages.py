"""All that kdel says on stderr: errors, notes and progress.

What commands read and write: inputs, atomic outputs, rows, messages and plots.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from kdel import errors
from kdel.errors import DecodeError, FileDiffers, KdelError

if TYPE_CHECKING:
    from rich.progress import Progress

DAMAGED, WRONG_CALL, SYSTEM_FAILED, DIFFERS = 1, 2, 3, 4
_BAR_DELAY = 0.4
_USUAL_SPELLING = {"delete": "--delete (-k)", "force": "-f", "output": "-o", "recursive": "-r", "machine": "--for"}


def printable(text: str) -> str:
    """File names may hold line breaks, terminal escapes and bytes that are not text."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def flag(argument: str) -> str:
    """The option that stands for an argument of the library.

    >>> flag("k"), flag("flip_rate")
    ('-k', '--flip-rate')
    """
    dashes = "-" if len(argument) == 1 else "--"
    return dashes + argument.replace("_", "-")


def describe(error: BaseException) -> str:
    """One line, in which the arguments that the library names are flags."""
    return errors.describe(error, lambda argument: _USUAL_SPELLING.get(argument, flag(argument)))


def complain(error: BaseException, about: str = "") -> int:
    """Report a failure, and give its exit code."""
    message = describe(error)
    _say(f"{about}: {message}" if about and not message.startswith(about + ":") else message, "error", "red")
    if isinstance(error, FileDiffers):
        return DIFFERS
    if isinstance(error, KdelError):
        return DAMAGED if isinstance(error, DecodeError) else WRONG_CALL
    return SYSTEM_FAILED


def worse(code: int, other: int) -> int:
    """Returns the exit code of a command that has met both. A difference that can be repaired counts least.

    >>> worse(0, DIFFERS), worse(DIFFERS, DAMAGED), worse(DAMAGED, SYSTEM_FAILED)
    (4, 1, 3)
    """
    return max(code, other, key=(0, DIFFERS, DAMAGED, WRONG_CALL, SYSTEM_FAILED).index)


def warn(message: str, insist: bool = False) -> None:
    """Said unless -q is given, or with `insist` even then."""
    if insist or verbosity() >= 0:
        _say(message, "warning", "yellow")


def warn_of(problem: KdelError) -> None:
    warn(describe(problem))


def say(message: str) -> None:
    """Said unless -q is given."""
    if verbosity() >= 0:
        _say(message)


def note(message: str) -> None:
    """Said only with -v."""
    if verbosity() > 0:
        _say(message)


def verbosity() -> int:
    meta = click.get_current_context().meta
    return -1 if meta.get("quiet") else int(meta.get("verbose", 0))


def silence(descriptor: int) -> None:
    """After a write has failed. Python would try its buffer again on the way out, and change the exit code."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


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
    try:
        print(f"kdel: {label}{printable(message)}", file=sys.stderr, flush=True)
    except OSError:
        silence(2)
