"""Runs a command many times, and sends it a signal at another place in its code each time.

Usage: python interruptions.py SHARE SHARES COMMAND...

Python handles a signal when a function is entered or a built-in function returns. This program records those places in
the code that manages threads, processes, files and imports, and tries every SHARES-th of them from number SHARE on. It
prints one line of JSON for each run. The command's output must be the file `out` in the working directory.
"""

import json
import multiprocessing
import os
import signal
import sys
from inspect import CO_GENERATOR
from pathlib import Path

import kdel.cli.commands.encode
import kdel.stream.encoder  # noqa: F401
from kdel.__main__ import run

FILES = ("threading.py", "contextlib.py", "weakref.py", "workers.py", "processes.py", "atomic.py", "popen_fork.py")
FUNCTIONS = ("cb", "invoke", "main", "__set_name__")
"""The finalizer of an import's lock, click's outermost functions, and a method whose exceptions Python may wrap."""
NOTES, ERRORS = Path("../notes"), Path("../errors")


def place_of(frame, event):
    code, caller = frame.f_code, frame.f_back
    if (event == "c_return" or (event == "call" and not code.co_flags & CO_GENERATOR)) and (
        code.co_filename.endswith(FILES) or code.co_name in FUNCTIONS
    ):
        return f"{event} in {code.co_name}:{frame.f_lineno} from {caller.f_code.co_name}:{caller.f_lineno}"
    return None


def run_in_fork(visit):
    """Calls `visit` at each place in the main thread of the command, and returns the exit code."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    own = os.getpid()

    def on_event(frame, event, _):
        if os.getpid() == own and (place := place_of(frame, event)):
            visit(place)

    code = 1
    try:
        os.dup2(os.open(ERRORS, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
        signal.alarm(20)  # ends a run that hangs
        sys.setprofile(on_event)
        run()
    except SystemExit as ending:
        code = ending.code
    finally:
        os._exit(code)


def interrupt(place, number):
    def visit(here):
        if here == place:
            sys.setprofile(None)
            NOTES.write_text(json.dumps(os.listdir()))
            os.kill(os.getpid(), number)

    NOTES.unlink(missing_ok=True)
    code = run_in_fork(visit)
    if NOTES.exists():  # Whether some places are reached depends on the timing of the workers.
        had_output = "out" in json.loads(NOTES.read_text())
        result = {"place": place, "signal": number, "code": code, "errors": ERRORS.read_text()}
        print(json.dumps({**result, "files": os.listdir(), "had_output": had_output}), flush=True)
    for name in os.listdir():
        os.unlink(name)


if __name__ == "__main__":
    share, shares = int(sys.argv.pop(1)), int(sys.argv.pop(1))
    multiprocessing.set_start_method("fork")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with open(NOTES, "wb", 0) as notes:
        assert run_in_fork(lambda place: notes.write(f"{place}\n".encode())) == 0
    os.unlink("out")
    for index, place in enumerate(sorted(set(NOTES.read_text().splitlines()))[share::shares]):
        interrupt(place, (signal.SIGINT, signal.SIGTERM)[index % 2])
