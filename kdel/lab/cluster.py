"""Runs simulations on a Dask cluster. Dask is an optional dependency.

A cluster has one scheduler, which hands tasks to its workers. If the cluster is unreachable, fails, or has other
software versions than this process, ConnectionError is raised. A missing Dask, a malformed address and a worker without
kdel raise InputError.
"""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from pkgutil import resolve_name
from typing import Any, TypeVar

import kdel
from kdel.errors import InputError, KdelError
from kdel.io.workers import Future, Workers

T = TypeVar("T")
R = TypeVar("R")

_PATIENCE = 10
"""The seconds to wait for a cluster that does not answer or has no workers, before giving up.

Dask can restart a worker in that time.
"""
_REPLY_SECONDS = 2
"""The timeout, in seconds, for a health check of the scheduler and for closing the connection."""


@contextmanager
def cluster_workers(scheduler: str) -> Iterator[Workers]:
    """Connects to the running Dask scheduler at the address `scheduler`, and yields its cluster as `Workers`.

    The scheduler and the workers must have the same versions of Dask and Python (x.y) as this process, and the workers
    also the same version of kdel.
    """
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
    except Exception as error:
        raise ConnectionError(f"{scheduler} is not a scheduler of this version of Dask: {_summary(error)}") from error
    try:
        yield _Cluster(client, scheduler)
    finally:
        with suppress(Exception):  # closing fails if the scheduler is gone
            client.close(timeout=_REPLY_SECONDS)


class _Cluster(Workers):
    """A pool of workers that submits its tasks to a Dask cluster.

    Dask keeps a task waiting indefinitely if there are no workers, so the cluster is polled while a result is awaited.
    """

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._last_healthy = time.monotonic()
        while not (threads := self._count_threads(patient=True)):
            time.sleep(0.1)
        with self._as_connection_errors():
            self._compare_versions()
        super().__init__(threads)
        self._executor = client.get_executor(pure=False)

    def _works_in_calling_thread(self) -> bool:
        return False

    def _submit(self, function: Callable[[T], R], item: T) -> Future[R]:
        with self._as_connection_errors():
            remote = self._executor.submit(partial(_run_on_worker, kdel.__version__, function), item)
        future = Future[R](remote.result)
        remote.add_done_callback(lambda _: future.run())
        return future

    def _result(self, future: Future[R]) -> R:
        self._last_healthy = time.monotonic()
        with self._as_connection_errors():
            return future.result()

    def _check(self, overdue: bool) -> None:
        self._count_threads(patient=not overdue)

    def _count_threads(self, patient: bool) -> int:
        """Returns the total number of threads of the cluster's workers.

        If the cluster has no workers or does not answer, it raises ConnectionError. The exception is that it returns 0
        if `patient` is set and at most `_PATIENCE` seconds have passed since the cluster was connected or last seen
        working.
        """
        try:
            threads: int = sum(self._client.nthreads(callback_timeout=_REPLY_SECONDS).values())
            trouble = "has no workers; start some with `dask worker`"
        except Exception:
            threads, trouble = 0, "no longer answers"
        if threads:
            self._last_healthy = time.monotonic()
        elif not patient or time.monotonic() - self._last_healthy > _PATIENCE:
            raise ConnectionError(f"the scheduler at {self._address} {trouble}")
        return threads

    def _compare_versions(self) -> None:
        """Raises `_VersionMismatch` if the cluster's version of Python, Dask or kdel differs from that of this process.

        kdel is checked only on the workers. Raises InputError if a worker cannot import it.
        """
        from distributed.versions import get_versions

        client, ours = self._client, _versions_to_match(get_versions())
        ask = partial(client.sync, callback_timeout=_PATIENCE)
        workers = ask(client.scheduler.broadcast, msg={"op": "versions"}, on_error="ignore").values()
        members = [("the scheduler", ask(client.scheduler.versions)), *(("a worker", each) for each in workers)]
        for member, versions in members:
            for name, version in _versions_to_match(versions).items():
                if version != ours[name]:
                    raise _VersionMismatch.of(member, name, version, ours[name])
        try:
            kdels = client.run(resolve_name, "kdel:__version__", callback_timeout=_PATIENCE)
        except ImportError as error:
            raise InputError(f"a worker at {self._address} cannot import kdel; install it on every worker") from error
        for version in kdels.values():
            if version != kdel.__version__:
                raise _VersionMismatch.of("a worker", "kdel", version, kdel.__version__)

    @contextmanager
    def _as_connection_errors(self) -> Iterator[None]:
        """Converts any exception in the `with` block to a ConnectionError, except kdel's own and MemoryError.

        It catches so broadly because Dask's exceptions have no common base class, and differ between versions.
        """
        try:
            yield
        except (KdelError, MemoryError, _VersionMismatch):
            raise
        except Exception as error:
            if isinstance(error, CancelledError) or self._client.status != "running":
                raise ConnectionError(f"the scheduler at {self._address} no longer answers") from error
            raise ConnectionError(f"the cluster at {self._address} failed: {_summary(error)}") from error


class _VersionMismatch(ConnectionError):
    """The scheduler or a worker has a different version of a package than this process has."""

    @classmethod
    def of(cls, member: str, package: str, theirs: str, ours: str) -> "_VersionMismatch":
        return cls(f"{member} of the cluster has {package} {theirs}, and this machine {ours}; install the same on both")


def _run_on_worker(version: str, function: Callable[[T], R], item: T) -> R:
    """Runs on a worker: returns `function(item)`, or raises `_VersionMismatch` if the worker's kdel is not `version`.

    `version` is that of the process that submitted the task. It is checked for each task because a worker can join
    after the initial comparison of versions, and a different kdel might give different results.
    """
    if version != kdel.__version__:
        raise _VersionMismatch.of("a worker", "kdel", kdel.__version__, version)
    return function(item)


def _versions_to_match(versions: dict[str, Any]) -> dict[str, str]:
    """Returns, by name, the three versions in Dask's version report `versions` that all machines must share.

    They are those of Python, cut down to its major and minor number, and of the packages dask and distributed.
    """
    packages = versions["packages"]
    python = ".".join(packages["python"].split(".")[:2])
    return {"Python": python, "dask": packages["dask"], "distributed": packages["distributed"]}


def _summary(error: Exception) -> str:
    """Returns the exception's class name and the first line of its message."""
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])
