"""Decodes the inputs that are pickled to stdin. Any release's Python can run this, since it uses only public calls."""

import io
import pickle
import sys

import kdel


def outcome(stream, flags):
    """Returns the output, and the error for which the command would exit 1."""
    output = io.BytesIO()
    try:
        row = kdel.decode_file(io.BytesIO(stream), output, **flags)
    except kdel.DecodeError as error:
        return output.getvalue(), str(error)
    return output.getvalue(), row["error"] if row["status"] == "lost" or flags.get("salvage") else None


if __name__ == "__main__":
    while sys.stdin.buffer.peek(1):
        pickle.dump(outcome(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.buffer.flush()
