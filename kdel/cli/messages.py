"""Prints errors, warnings, notes and progress bars on stderr, and maps errors to exit codes.

The library is the part of kdel outside the command line. Its error messages name Python arguments, such as `flip_rate`,
and this module prints the matching flags instead, such as --flip-rate. -q and -v are the flags --quiet and --verbose.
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

DAMAGED = 1
"""The exit code for data that is damaged beyond repair."""
WRONG_CALL = 2
"""The exit code for wrong usage, unusable input or an exceeded limit."""
SYSTEM_FAILED = 3
"""The exit code for a failure of the system, such as a full disk."""
DIFFERS = 4
"""The exit code for a file that has changed since `kdel protect` wrote its recovery file, and can still be restored."""

_BAR_DELAY = 0.4
"""The seconds that a job must run before its progress bar appears."""
_USUAL_SPELLING = {"delete": "--delete (-k)", "force": "-f", "output": "-o", "recursive": "-r", "machine": "--for"}
"""The flags that error messages show for some argument names of the library, such as -f for `force`.

Any other name is turned into a flag by the function `flag`, so that `flip_rate` becomes --flip-rate.
"""


def printable(text: str) -> str:
    """Returns `text` with its unprintable characters escaped.

    File names may hold line breaks, terminal escape sequences and bytes that are not text.
    """
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def flag(argument: str) -> str:
    """Returns the name of a Python argument spelled as a flag: one dash before a single letter, and otherwise two.

    >>> flag("k"), flag("flip_rate")
    ('-k', '--flip-rate')
    """
    dashes = "-" if len(argument) == 1 else "--"
    return dashes + argument.replace("_", "-")


def describe(error: BaseException) -> str:
    """Returns the error's message as one line, with the library's argument names replaced by their flags."""
    return errors.describe(error, lambda argument: _USUAL_SPELLING.get(argument, flag(argument)))


def report_error(error: BaseException, about: str = "") -> int:
    """Prints `error` on stderr, and returns the exit code for that kind of error.

    `about` may be the name of the file that the error concerns. The message then gets that name and a colon as a
    prefix, unless it already begins with them.
    """
    message = describe(error)
    _say(f"{about}: {message}" if about and not message.startswith(about + ":") else message, "error", "red")
    if isinstance(error, FileDiffers):
        return DIFFERS
    if isinstance(error, KdelError):
        return DAMAGED if isinstance(error, DecodeError) else WRONG_CALL
    return SYSTEM_FAILED


def worse_exit_code(code: int, other: int) -> int:
    """Returns the more severe of two exit codes. From least to most severe, they are 0, 4, 1, 2 and 3.

    DIFFERS (4) ranks so low because it means that no data is lost yet.

    >>> worse_exit_code(0, DIFFERS), worse_exit_code(DIFFERS, DAMAGED), worse_exit_code(DAMAGED, SYSTEM_FAILED)
    (4, 1, 3)
    """
    return max(code, other, key=(0, DIFFERS, DAMAGED, WRONG_CALL, SYSTEM_FAILED).index)


def warn(message: str, insist: bool = False) -> None:
    """Prints a warning on stderr. -q suppresses it, unless `insist` is true."""
    if insist or verbosity() >= 0:
        _say(message, "warning", "yellow")


def warn_of(problem: KdelError) -> None:
    """Prints the message of `problem` as a warning, unless -q was given. Argument names in it are replaced by flags."""
    warn(describe(problem))


def say(message: str) -> None:
    """Prints a message on stderr, unless -q was given."""
    if verbosity() >= 0:
        _say(message)


def note(message: str) -> None:
    """Prints a message on stderr, but only if -v was given."""
    if verbosity() > 0:
        _say(message)


def verbosity() -> int:
    """Returns -1 if -q was given, 1 if only -v was given, and otherwise 0."""
    meta = click.get_current_context().meta
    return -1 if meta.get("quiet") else int(meta.get("verbose", 0))


def silence(descriptor: int) -> None:
    """Redirects a file descriptor to the null device. It is for stdout or stderr, after a write may have failed.

    Otherwise Python would retry the unwritten output when it exits, fail again, and replace kdel's exit code.
    """
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


@contextmanager
def progress(label: str, wanted: bool = True) -> Iterator[Callable[[float], None]]:
    """Yields a function that updates a progress bar, given the fraction of the work that is done, from 0 to 1.

    The bar is titled `label`. It appears at the first update that comes more than `_BAR_DELAY` seconds after the start,
    and only if `wanted` is true, stderr is a terminal, and -q was not given. It disappears when the `with` block ends.
    """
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
    """Starts and returns a progress bar on stderr, which disappears when it is stopped."""
    from rich import progress as bars
    from rich.console import Console

    class ConsoleWithCursor(Console):
        """A console that never hides the cursor, which would stay hidden if a signal or a kill interrupted the bar."""

        def show_cursor(self, show: bool = True) -> bool:
            return False

    bar = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TextColumn("ETA"),
        bars.TimeRemainingColumn(),
        console=ConsoleWithCursor(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task(printable(label), total=1)
    bar.start()
    return bar


def _say(message: str, kind: str = "", colour: str = "") -> None:
    """Prints "kdel: KIND: MESSAGE" on stderr, or "kdel: MESSAGE" if `kind` is empty. A failure to write is ignored.

    `kind`, such as "error", is shown in `colour` if stderr is a terminal and $NO_COLOR is empty or unset.
    """
    label = f"{kind}: " if kind else ""
    if kind and sys.stderr.isatty() and not os.environ.get("NO_COLOR"):
        label = click.style(label, fg=colour, bold=True)
    try:
        print(f"kdel: {label}{printable(message)}", file=sys.stderr, flush=True)
    except OSError:
        silence(2)
