"""Tells a reader of format 1 where format 2 begins. It loads numpy only once it has seen a sync word."""

from kdel.stream.format2.syncs import first_sync
from kdel.stream.tape import Tape


def find(tape: Tape, start: int, stop: int, remains: int = 0) -> int | None:
    """Where the first beacon begins between two positions. Past `remains`, also one that is too damaged to be read."""
    tape.reaches(stop)
    if first_sync(tape, start, min(stop, tape.end)) is None:
        return None
    from kdel.stream.format2.scanner import first_beacon

    return first_beacon(tape, start, min(stop, tape.end), remains)
