"""Workers on a Dask cluster, an optional extra."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from kdel.errors import InputError
from kdel.workers import Workers

_PATIENCE = 10


@contextmanager
def cluster_workers(scheduler: str) -> Iterator[Workers]:
    """`scheduler` is the address of a running one, whose workers all have kdel."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError.naming("`scheduler` needs Dask: pip install distributed (kdel's extra 'cluster')") from error
    try:
        client = Client(scheduler, timeout=_PATIENCE, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{scheduler!r} is not a scheduler's address, such as tcp://127.0.0.1:8786") from error
    except OSError as error:
        raise ConnectionError(f"no Dask scheduler answered at {scheduler} within {_PATIENCE} s") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError as error:
            raise ConnectionError(
                f"the scheduler at {scheduler} has no workers; start some with `dask worker`"
            ) from error
        if not all(client.run(find_spec, "kdel").values()):
            raise InputError(f"a worker at {scheduler} cannot import kdel; install it on every worker")
        yield Workers(sum(client.nthreads().values()), executor=client.get_executor(pure=False))
