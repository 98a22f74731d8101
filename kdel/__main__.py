"""The entry point of the `kdel` command and of `python -m kdel`."""

import gc
import os


def run() -> None:
    """Imports and runs the command line, with less garbage collection and, by default, one thread for numpy's BLAS."""
    # Nearly all objects that imports create live until the exit, so frequent garbage collection would waste time.
    gc.set_threshold(50_000)
    # kdel does no large matrix products, and the threads of numpy's BLAS would busy-wait for a while after starting.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from kdel.cli import main

    try:
        main(prog_name="kdel")
    finally:
        gc.freeze()  # spares the interpreter a last garbage collection at the exit


if __name__ == "__main__":
    run()
