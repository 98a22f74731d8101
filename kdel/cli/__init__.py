"""The command line: the `kdel` group, which loads the commands and turns errors into exit codes.

The commands themselves are in the subpackage `commands`. Only `kdel.cli` imports click or rich, or formats output for a
terminal. The C kernel is kdel's compiled extension, which runs the inner loops. An install without it runs the same
loops in Python.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any

import click

from kdel import __version__
from kdel.cli.messages import report_error, silence, warn
from kdel.errors import REPORTED
from kdel.native import COMPILED, EXTENSION

_GROUPS = {
    "Commands": ("encode", "channel", "decode", "report"),
    "More commands": ("simulate", "check", "plan", "verify", "protect", "repair", "dna", "completion"),
}
"""The names of the commands, under the headings and in the order in which `kdel --help` lists them."""
COMMANDS = tuple(name for names in _GROUPS.values() for name in names)
_SHARED_MODULES = {
    **dict.fromkeys(("protect", "verify", "repair"), "kdel.cli.commands.archive"),
    "completion": "kdel.cli.commands",
}
"""The commands that have no module of their own, each with the module that defines it.

Every other command is in the module of its own name, such as `kdel.cli.commands.encode`.
"""
_SLOW_SECONDS = 2
"""If the C kernel is not installed, kdel warns that it is slow after using this many seconds of processor time."""


class _Commands(click.Group):
    """The group of kdel's commands. It imports a command's module only when needed, to keep start-up fast."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = import_module(_SHARED_MODULES.get(cmd_name, f"kdel.cli.commands.{cmd_name}"))
        command: click.Command = getattr(module, cmd_name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Returns (name, command, remaining arguments) for the command that `args[0]` names.

        `help COMMAND` is treated as `COMMAND --help`, and `help` alone prints the help of `kdel` and exits. An unknown
        name is a usage error, which suggests a similar command if there is one.
        """
        if args[0] == "help" and not ctx.resilient_parsing:
            if len(args) == 1:
                click.echo(ctx.get_help())
                ctx.exit()
            args = [*args[1:], "--help"]
        if args[0] not in COMMANDS and not args[0].startswith("-") and not ctx.resilient_parsing:
            from difflib import get_close_matches

            nearest = get_close_matches(args[0].lower(), COMMANDS, 1)
            ctx.fail(f"No such command {args[0]!r}." + "".join(f" Did you mean {name!r}?" for name in nearest))
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Writes the list of commands into the help, under the headings of `_GROUPS`."""
        for title, names in _GROUPS.items():
            commands = ((name, self.get_command(ctx, name)) for name in names)
            with formatter.section(title):
                formatter.write_dl([(f"{name:10}", each.get_short_help_str()) for name, each in commands if each])

    def make_context(self, *args: Any, **kwargs: Any) -> click.Context:
        """Parses the arguments of the `kdel` group, and returns click's context.

        An error while parsing is printed and turned into an exit code, as in `invoke`. For example, --help is printed
        at this stage, which fails if stdout is a file on a full disk.
        """
        if sys.stderr is None:  # kdel was started with stderr closed
            sys.stderr = open(os.devnull, "w")  # noqa: SIM115
        with _exit_codes():
            return super().make_context(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        """Runs the chosen command, and turns its errors into exit codes.

        If the C kernel is not installed, it also prints a warning about that once the command has used `_SLOW_SECONDS`
        of processor time.
        """
        # Allocating and freeing one block of 16 MiB makes glibc keep freed blocks of up to that size for reuse.
        # Otherwise it returns the decoder's buffers to the system after each use, and the page faults of allocating
        # them again take a third of the decoding time.
        bytes(16 << 20)
        with _exit_codes(), nullcontext() if EXTENSION else _warning_if_slow():
            return super().invoke(ctx)


@contextmanager
def _warning_if_slow() -> Iterator[None]:
    """Prints a warning that the C kernel is missing, once the `with` block has used `_SLOW_SECONDS` of processor time.

    A timer interrupts the block to print the warning. If there is no timer, or it has not fired, the warning is printed
    at the end of the block, provided that the whole process has used more than that time.
    """
    said = []

    def say(*_: object) -> None:
        said.append(True)
        warn("this install has no C kernel, so it is many times slower; reinstall it with a C compiler")

    has_timer = hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()
    if has_timer:
        signal.signal(signal.SIGVTALRM, say)
        signal.setitimer(signal.ITIMER_VIRTUAL, _SLOW_SECONDS)
    try:
        yield
    finally:
        if has_timer:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        if not said and time.process_time() > _SLOW_SECONDS:
            say()


@contextmanager
def _exit_codes() -> Iterator[None]:
    """Exits the program if the `with` block raises KeyboardInterrupt (Ctrl-C), KdelError, OSError or MemoryError.

    Ctrl-C exits with 130 and a closed pipe with 141, the codes that a shell reports for SIGINT and SIGPIPE. Neither
    prints anything. For the other errors, `report_error` prints the message and chooses the exit code. After any
    OSError, stdout is redirected to the null device, so that flushing it at exit cannot fail again.
    """
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(130)
    except REPORTED as error:
        status = 141 if isinstance(error, BrokenPipeError) else report_error(error)
        if isinstance(error, OSError):
            silence(1)
        sys.exit(status)


def _show_version(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    """Handles --version: prints the version and whether the C kernel is in use, and exits."""
    if wanted and not ctx.resilient_parsing:
        click.echo(f"kdel {__version__} (formats 1 and 2, {'C kernel' if COMPILED else 'Python reference'})")
        ctx.exit()


_EPILOG = """\b
Your task                      Use                      Guarantee
at most k deletions per frame  encode -k, decode        proved
the same, in long codewords    encode --scheme bisect   probabilistic
protect files in place         protect, repair          probabilistic
a noisy or live link           encode --rate, --live    measured in trials
store a file in DNA            dna encode, dna decode   measured in trials

Numbers may be written as 4096, 2^12, 4K, 1e-5 or 0.1%. K and KiB mean 1,024, and KB means 1,000. A flag that takes a
list, such as -n BITS,..., accepts commas, and for whole numbers ranges: 1..8, or 2^4..2^20 for the powers of two.

Exit codes: 0 success; 1 the data is damaged beyond repair; 2 wrong usage, unusable input or a limit exceeded; 3 a
system error, such as a full disk; 4 a file differs from its sidecar or stream, and you must restore or accept it.

Run kdel help COMMAND for the flags of a command.
"""


@click.group("kdel", cls=_Commands, epilog=_EPILOG, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version, and whether the fast C kernel is in use.",
)
def main() -> None:
    """Encode data so that it survives a channel that loses bits: any k deletions, at any positions, are corrected.

    kdel implements the code of Sima and Bruck, "Optimal k-Deletion Correcting Codes" (--scheme sima-bruck), which adds
    8k log n + o(log n) bits to a message of n bits. At sizes that can be run, the o(log n) term dominates, so the
    default is a practical code with the same guarantee. The default code adds fewer than 8k log2 n bits for n from 64
    to 65,536 and k >= 2.

    \b
      kdel encode 10110011 -k 2 | kdel channel -k 2 | kdel decode
      kdel encode 10110011 -k 2 --scheme sima-bruck --explain
      kdel encode photo.jpg | kdel channel -k 8 | kdel decode > same.jpg
      kdel report
    """
