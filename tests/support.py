"""What several test files need of kdel itself."""

import json
import multiprocessing
import os
import pty
import signal
import subprocess
import sys
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
from bitarray import bitarray

import kdel
from kdel import native
from kdel.cli import COMMANDS, main
from kdel.sidecar.format import load_sidecar
from kdel.stream.assembler import assemble
from kdel.stream.detector import Detector
from kdel.stream.events import ReadOptions
from kdel.stream.format1 import choose_settings
from kdel.stream.source import BitSource, Pipeline
from kdel.stream.statistics import Statistics

ROOT = Path(__file__).parent.parent
KDEL = [sys.executable, "-m", "kdel"]
SHELL_ENV = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "COLUMNS": "80"}


def run(*arguments, stdin=b"", status=0, **options):
    """Runs kdel as a user would, and checks its exit code. A lone string is split at its spaces.

    Without options for the process it is a fork of this one, which spares it Python's start and the imports.
    """
    words = arguments[0].split() if len(arguments) == 1 else list(map(str, arguments))
    stdin = stdin.encode() if isinstance(stdin, str) else stdin
    if options:
        done = subprocess.run([*KDEL, *words], input=stdin, capture_output=True, timeout=120, **options)
    else:
        done = _run_forked(words, stdin)
    done.err = done.stderr.decode()
    assert done.returncode == status, done.err
    assert "Traceback" not in done.err
    return done


def _run_forked(words, stdin):
    if words:
        main.get_command(None, words[0])  # imports it here, for all later forks
    (source, feed), (out, to_out), (err, to_err) = os.pipe(), os.pipe(), os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about the threads of the test runner
        child = os.fork()
    if not child:
        _become_kdel(words, source, to_out, to_err)
    for descriptor in (source, to_out, to_err):
        os.close(descriptor)

    def send():
        with suppress(BrokenPipeError), open(feed, "wb") as file:
            file.write(stdin)

    with open(out, "rb") as stdout, open(err, "rb") as stderr, ThreadPoolExecutor(2) as threads:
        threads.submit(send)
        said, data = threads.submit(stderr.read), stdout.read()
        return subprocess.CompletedProcess(
            words, os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), data, said.result()
        )


def _become_kdel(words, *standard):
    code = 1
    try:
        for number, descriptor in enumerate(standard):
            os.dup2(descriptor, number)
        os.closerange(3, 1024)
        signal.alarm(120)
        multiprocessing.set_start_method("fork", force=True)  # A fork cannot use its parent's fork server.
        sys.stdin = open(0, closefd=False)  # noqa: SIM115
        sys.stdout, sys.stderr = (open(number, "w", 1, errors="backslashreplace", closefd=False) for number in (1, 2))  # noqa: SIM115
        main(words, "kdel")
    except SystemExit as ending:
        code = ending.code
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        os._exit(code)


def rows(command, **options):
    return [json.loads(line) for line in run(f"{command} --format json", **options).stdout.splitlines()]


def shell(script, **options):
    """The exit code and all the output of a bash script that has kdel on its path."""
    done = subprocess.run(
        ["bash", "-c", script],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=SHELL_ENV,
        text=True,
        timeout=200,
        **options,
    )
    return done.returncode, done.stdout


def default_signals():
    """Restores Ctrl-C and SIGHUP in a new process, since a parent that runs in the background may ignore them."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


def on_a_terminal(command, program=KDEL, **variables):
    """The exit code of a command, and all that it shows on a terminal."""
    far, near = pty.openpty()
    environment = {**SHELL_ENV, "NO_COLOR": "", "TERM": "xterm", **variables}
    process = subprocess.Popen(
        [*program, *command.split()], stdout=near, stderr=near, env=environment, preexec_fn=default_signals
    )
    os.close(near)
    shown = b""
    with suppress(OSError):
        while chunk := os.read(far, 4096):
            shown += chunk
    os.close(far)
    return process.wait(), shown.decode()


def encoded(code, message):
    return code.encode(bitarray(message)).to01()


def decoded(code, received):
    """None if the word is refused."""
    try:
        return code.decode(bitarray(received)).to01()
    except kdel.DecodeError:
        return None


def write(chunks, settings, text=False, jobs=1):
    return kdel.Encoder.with_settings(settings, text=text, jobs=jobs).pump(chunks)


def read(chunks, statistics=None, jobs=1, salvage=False, once=False, live=False):
    """Yields the data and every loss as the assembler gives them, before any policy. `statistics` counts edits."""
    source, options = BitSource(), ReadOptions(jobs, statistics is not None, salvage, once, live)
    statistics = statistics or Statistics()
    pipeline = Pipeline(source, assemble(Detector(source, options).events(), statistics, live))
    return pipeline.pump(chunks, lambda seconds: False, lambda: once and statistics.has_seen_end)


def records(data, **settings):
    """The stream of `data` as one string of 0 and 1 for each record."""
    return b"".join(write([data], choose_settings(**settings), text=True)).decode().split()


slow = partial(pytest.param, marks=pytest.mark.slow)
"""A case of a parametrized test that runs only in `make test-slow`."""
needs_kernel = pytest.mark.skipif(not native.COMPILED, reason="takes minutes on the Python reference")


def all_flags():
    commands = [*(main.get_command(None, name) for name in COMMANDS), *main.get_command(None, "dna").commands.values()]
    return {flag for command in commands for option in command.params for flag in option.opts + option.secondary_opts}


def rot(path, data):
    """As a disk would: the time stays."""
    before = path.stat()
    path.write_bytes(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def protected_by(name):
    """Returns a sidecar's code and its list of files, without the marks on suspect files."""
    sidecar = load_sidecar(str(name)).sidecar
    files = sorted(item._replace(is_suspect=False) for item in sidecar.listing.items if item.content)
    return sidecar.shape, bytes(sidecar.code), files
