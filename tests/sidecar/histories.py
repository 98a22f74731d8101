"""Random histories of a folder under the nightly job, checked with an independent reader of its sidecars.

`make bench SECTIONS=nights` runs 10,000 of them, and the tests run a few.
"""

import json
import os
import random
import re
import shlex
import shutil
import signal
import warnings
from collections import Counter
from contextlib import contextmanager, redirect_stderr
from functools import lru_cache
from hashlib import sha256
from io import StringIO
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile

import kdel
from kdel.cli import main
from tests import second_sidecar
from tests.support import rot

STEPS = ("open", "write", "utime", "chown", "chmod", "fsync", "link", "replace", "rename", "mkdir", "symlink")
"""The calls by which kdel changes anything. A kill comes just before one of them."""
WORKING = ("--keep-edits", "--forget-missing")


def run_killed_at(words, step):
    """Runs a command in a child process, kills it just before its write number `step`, and returns its exit code."""
    main.get_command(None, words[0])  # imports it, once for all the nights
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    steps = count()

    def dying(real):
        def call(*arguments, **more):
            is_reading = real.__name__ == "open" and not arguments[1] & (os.O_WRONLY | os.O_RDWR)
            if not is_reading and next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)
            return real(*arguments, **more)

        return call

    try:
        for name in STEPS:
            setattr(os, name, dying(getattr(os, name)))
        os._exit(run_here(words)[0])
    finally:
        os._exit(99)


def run_here(words):
    """Runs a command in this process. Returns its exit code and its rows."""
    with TemporaryFile() as rows, redirect_stderr(StringIO()):
        stdout = os.dup(1)
        os.dup2(rows.fileno(), 1)
        try:
            main([words[0], "--format", "json", *words[1:]])
        except SystemExit as ending:
            rows.seek(0)
            return ending.code, [json.loads(line) for line in rows]
        finally:
            os.dup2(stdout, 1)
            os.close(stdout)


def commands_in(message):
    """Returns the commands that a message advises, in its order and as lists of arguments."""
    return [shlex.split(command) for command in re.findall(r"run: kdel ([^;\n]*)", message)]


def digest(data):
    return sha256(data).digest()


def users_files(top="top"):
    return {path: path.read_bytes() for path in sorted(Path(top).rglob("file *")) if not path.suffix}


@lru_cache(maxsize=256)
def entries_of(sidecar):
    return second_sidecar.read_list(kdel.decode(sidecar))[0]


def protected_hashes(with_damaged=False):
    """Returns the hash that the sidecars hold for each path."""
    hashes = {}
    for sidecar in Path("top").rglob("*.kfix"):
        for path, entry in entries_of(sidecar.read_bytes()).items():
            # A damaged version whose original is gone is protected like any file, but is none of the model's.
            if entry.kind == second_sidecar.FILE and (with_damaged or ".damaged" not in f"{sidecar}{path}"):
                hashes[sidecar.with_suffix("") / os.fsdecode(path)] = entry.content
    return hashes


class History:
    """A folder that changes at random, with one sidecar or with one for each file. `counts` counts the events."""

    def __init__(self, seed, is_per_file, flags=()):
        self.rng, self.names, self.clock, self.counts = random.Random(seed), count(), 10**18, Counter()
        self.recursive, self.flags, self.busy, self.blank = ["-r"] * is_per_file, list(flags), None, set()
        for _ in range(self.rng.randint(3, 7)):
            self.create()
        budget = self.rng.choice([["--parity", "1"], ["--parity", "30"], ["--parity", "100"], ["-k", "3"]])
        assert run_here(["protect", *budget, *self.recursive, "top/tree"])[0] == 0

    def free_name(self):
        (folder := Path("top/tree", self.rng.choice(["", "a", "a/b"]))).mkdir(parents=True, exist_ok=True)
        return folder / f"file {next(self.names)}"

    def touch(self, path):
        self.clock += self.rng.choice([1, 1000, 1_500_000_007])
        os.utime(path, ns=(self.clock, self.clock))

    def write(self, path, data):
        path.write_bytes(data)
        self.touch(path)

    def create(self, _=None):
        self.write(self.free_name(), self.rng.randbytes(self.rng.choice([9, 300, 2000, 12_000])) + b"!")

    def edit(self, path):
        data = path.read_bytes()
        at = self.rng.randint(0, len(data))
        self.write(path, data[:at] + self.rng.randbytes(8) + data[at + 1 :])

    def rot(self, path):
        data = path.read_bytes()
        rot(path, self.rng.choice([data[:-1] + b"?", data[1:], data[: len(data) // 3]]))

    def rot_and_new_time(self, path):
        self.rot(path)
        self.touch(path)

    def empty(self, path):
        self.write(path, b"")

    def zero(self, path):
        self.write(path, bytes(path.stat().st_size))

    def copy_without_times(self, _):
        for path in Path("top").rglob("*.kfix"):
            self.write(path, path.read_bytes())
        for path in users_files():
            self.touch(path)

    def delete_journal(self, path):
        path.unlink()

    def become_busy(self, path):
        self.busy = path

    def rename(self, path):
        path.rename(self.free_name())

    def rename_folder(self, path):
        if path.parent != Path("top/tree"):
            path.parent.rename(f"top/tree/folder {next(self.names)}")

    def change_mode(self, path):
        path.chmod(self.rng.choice([0o600, 0o640, 0o644]))

    def day(self):
        harmless = [self.create, self.create, self.rename, self.rename_folder, self.change_mode]
        harmless += [self.copy_without_times, self.become_busy]
        harmful = [self.edit, self.rot, self.rot_and_new_time, self.empty, self.zero, self.delete_journal]
        self.busy = None
        for _ in range(self.rng.randint(1, 3)):
            if files := list(users_files()):
                (event := self.rng.choice(harmless + harmful))(self.rng.choice(files))
                self.counts[event.__name__] += 1

    @contextmanager
    def writing_to_the_busy_file(self):
        """Appends to the busy file at some of the moments at which kdel has it open and looks at its size."""
        real, inode = os.fstat, self.busy and self.busy.exists() and self.busy.stat().st_ino

        def fstat(descriptor):
            if real(descriptor).st_ino == inode and self.rng.random() < 0.5:
                with self.busy.open("ab") as log:
                    log.write(b"a line\n")
                self.touch(self.busy)
            return real(descriptor)

        os.fstat = fstat
        try:
            yield
        finally:
            os.fstat = real

    def restorable(self, top):
        """Returns the hashes of all that a copy of the folder holds after everything has been restored."""
        shutil.copytree(top, "copy")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            kdel.repair_path("copy/tree", recursive=bool(self.recursive), keep_edits=False)
        # A protected version can count as moved to a file NAME.damaged that has the same bytes.
        hashes = {digest(path.read_bytes()) for path in Path("copy").rglob("file *") if ".kfix" not in path.name}
        shutil.rmtree("copy")
        return hashes

    def state(self):
        return {path: (data, path.stat().st_mtime_ns, path.stat().st_mode) for path, data in users_files().items()}

    def night(self, kills=False):
        """Runs the job's two commands, checks its promises, and returns the messages of its rows."""
        before, listed = self.state(), protected_hashes()
        hashes = {path: digest(data) for path, (data, *_) in before.items()}
        unlisted = {hashes[path] for path in hashes.keys() - listed.keys()}
        orphans = (path for path in Path("top").rglob("*.damaged") if not path.with_suffix("").exists())
        unlisted |= {digest(path.read_bytes()) for path in orphans}
        differing = {path for path, old in listed.items() if hashes.get(path) != old}
        gone = {path for path in differing if path in hashes or listed[path] not in unlisted}
        sidecars = {path: path.read_bytes() for path in Path("top").rglob("*.kfix")}
        if gone:
            shutil.copytree("top", "yesterday")
        update, verify = (
            [*words, *self.recursive, *self.flags, "top/tree"] for words in (["protect", "--update"], ["verify"])
        )
        if kills:
            self.counts["kills"] += run_killed_at(update, self.rng.randrange(12)) < 0
        with self.writing_to_the_busy_file():
            (update_code, rows), (verify_code, more_rows) = run_here(update), run_here(verify)
        after, relisted, codes = self.state(), protected_hashes(), {update_code, verify_code}
        self.counts["nights with exit " + str(min(codes - {0}, default=0))] += 1

        # Once the deletion of every file has been accepted, `verify -r` rightly says that it has nothing to check.
        assert codes <= ({0, 1, 4} if relisted else {0, 2}), rows + more_rows
        assert not list(Path("top").rglob(".kdel-*")), "a temporary file is left"
        assert after.keys() == before.keys(), "the job has made or removed a file"
        for path, (data, *rest) in before.items():
            assert after[path] == (data, *rest) or (path == self.busy and after[path][0].startswith(data))
        wiped = {path for path in gone if path in before and not before[path][0].strip(b"\0")}
        must_keep = {listed[path] for path in wiped} if self.flags else set(listed.values())
        self.blank |= {digest(data) for data, *_ in before.values() if not data.strip(b"\0")}
        must_keep -= self.blank if self.flags else set()  # from zeros to other zeros is an edit like any other
        if self.busy not in wiped or not self.flags:
            assert must_keep <= set(protected_hashes(with_damaged=True).values()), (
                "a protected version has left the sidecar"
            )
            if gone and any(not path.exists() or path.read_bytes() != old for path, old in sidecars.items()):
                self.counts["updates beside a file that differs"] += 1
                if self.busy in before:  # what its owner has appended is not the job's doing
                    shutil.copy2(self.busy, "yesterday" / self.busy.relative_to("top"))
                could_restore = must_keep & self.restorable("yesterday")
                assert could_restore <= self.restorable("top"), "a version can no longer be restored"
            assert 0 not in codes or not (must_keep & {listed[path] for path in gone}), "a difference went unsaid"
        shutil.rmtree("yesterday", ignore_errors=True)
        if relisted and not (self.busy or (differing if self.recursive else gone)):
            # An empty file or folder that is renamed and gets a new time cannot be recognised, and counts as missing.
            entries = [(sidecar, *entry) for sidecar, old in sidecars.items() for entry in entries_of(old).items()]
            empty = {sidecar.with_suffix("") / os.fsdecode(path) for sidecar, path, entry in entries if not entry.size}
            assert {Path(row["file"]) for row in rows + more_rows if row["error"]} <= empty - {Path("top/tree")}, (
                "a false alarm"
            )
        if codes == {0}:
            assert all(relisted.get(path) == old for path, old in hashes.items() if path != self.busy)
        return [row["error"] for row in more_rows if row["error"]]

    def follow_advice(self, messages):
        """Runs one of the commands that each message names. A file that is restored must get its protected bytes."""
        for message in messages:
            if commands := commands_in(message):
                listed, words = protected_hashes(), self.rng.choice(commands)
                code, rows = run_here(words)
                self.counts[f"advice to {words[0]} followed"] += 1
                # Earlier advice can have given up a file, or recorded that its folder was renamed. Its old name is then
                # refused.
                named = {Path(word) for word in words if word.startswith("top/tree/")}
                is_refused = code == 2 and not named <= listed.keys() and protected_hashes() == listed
                assert code in (0, 1) or is_refused, rows
                if words[0] == "repair" and code == 0:
                    restored = Path(words[-1])  # a file, or an empty folder
                    assert (None if restored.is_dir() else digest(restored.read_bytes())) == listed.get(restored)


def run_history(seed, nights=3, flags=(), kills=False):
    """Plays a history in the working directory, which must be empty. Odd seeds have a sidecar for each file."""
    history = History(seed, seed % 2, flags)
    for _ in range(nights):
        history.day()
        messages = history.night(kills)
        if history.rng.random() < 0.5:
            history.follow_advice(messages)
    shutil.rmtree("top")
    return history.counts
