"""The command line. Only this package imports click or rich, or knows about terminals."""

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
from kdel.cli.messages import complain, silence, warn
from kdel.errors import REPORTED, Terminated
from kdel.native import COMPILED, EXTENSION

_GROUPS = {
    "Commands": ("encode", "channel", "decode", "report"),
    "More commands": ("simulate", "check", "plan", "verify", "protect", "repair", "dna", "completion"),
}
COMMANDS = tuple(name for names in _GROUPS.values() for name in names)
_SHARED_MODULES = {
    **dict.fromkeys(("protect", "verify", "repair"), "kdel.cli.commands.archive"),
    "completion": "kdel.cli.commands",
}
"""The commands that have no module of their own name in `commands`."""
_SLOW_SECONDS = 2


def _terminate(number: int, frame: object) -> None:
    raise Terminated(128 + number)


class _Commands(click.Group):
    """Imports a command only when it is called."""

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
        for title, names in _GROUPS.items():
            commands = ((name, self.get_command(ctx, name)) for name in names)
            with formatter.section(title):
                formatter.write_dl([(f"{name:10}", each.get_short_help_str()) for name, each in commands if each])

    def make_context(self, *args: Any, **kwargs: Any) -> click.Context:
        if sys.stderr is None:
            sys.stderr = open(os.devnull, "w")  # noqa: SIM115
        with _exit_codes():
            return super().make_context(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        if threading.current_thread() is threading.main_thread():
            # Leaving by an exception, not by the default action, removes half-written files.
            for name in ("SIGTERM", "SIGHUP"):
                if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
                    signal.signal(getattr(signal, name), _terminate)
        # Freeing one large block raises glibc's threshold for handing memory back. Without that, the buffers
        # of every batch are mapped and faulted in afresh, which takes a third of a decoding's time.
        bytes(16 << 20)
        with _exit_codes(), nullcontext() if EXTENSION else _warning_if_slow():
            return super().invoke(ctx)


@contextmanager
def _warning_if_slow() -> Iterator[None]:
    """Names the missing kernel as soon as a run has been slow, or at its end where there is no timer for that."""
    said = []

    def say(*_: object) -> None:
        said.append(True)
        warn("this install has no C kernel, and is 30 times as slow or more; reinstall it with a C compiler")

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
    """The one place where failures become exit codes."""
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(130)
    except REPORTED as error:
        status = 141 if isinstance(error, BrokenPipeError) else complain(error)
        if isinstance(error, OSError):
            silence(1)
        sys.exit(status)


def _show_version(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted and not ctx.resilient_parsing:
        click.echo(f"kdel {__version__} (formats 1 and 2, {'C kernel' if COMPILED else 'Python reference'})")
        ctx.exit()


_EPILOG = """\b
You have                      Use                      The promise is
at most k deletions a frame   encode -k, decode        proved
the same, in long words       encode --scheme bisect   probabilistic
files to leave as they are    protect, repair          probabilistic
a noisy or live link          encode --rate, --live    measured
a file to store in DNA        dna encode, dna decode   measured

Exit codes: 0 done, 1 data damaged beyond repair, 2 wrong call or past a limit, 3 the system failed,
4 a protected file differs and waits for a repair or an update. kdel help COMMAND has each command's flags.
"""


@click.group("kdel", cls=_Commands, epilog=_EPILOG, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version, and whether the C kernel is in use.",
)
def main() -> None:
    """A codec for channels that lose bits: any k deletions, anywhere, are undone.

    kdel runs the code of Sima and Bruck, "Optimal k-Deletion Correcting Codes" (--scheme sima-bruck), which adds
    8k log n + o(log n) bits to a message of n bits. That bound holds only for very large n, so the default is a
    practical code with the same guarantee. It adds under 8k log2 n bits for n from 64 to 65,536 at k >= 2.

    \b
      kdel encode 10110011 -k 2 | kdel channel -k 2 | kdel decode
      kdel encode 10110011 -k 2 --scheme sima-bruck --explain
      kdel encode photo.jpg | kdel channel -k 8 | kdel decode > same.jpg
      kdel report
    """
