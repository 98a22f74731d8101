"""The start of the `kdel` command, which tunes the interpreter for a short process before it loads anything large."""

import gc
import os


def run() -> None:
    # Nearly all that imports create lives to the end, so collecting cycles among it is wasted time, also at the exit.
    gc.set_threshold(50_000)
    # kdel does no large matrix products, and the threads of numpy's BLAS spin for a while once they have started.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from kdel.cli import main

    try:
        main(prog_name="kdel")
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
