"""Workers on a Dask cluster, an optional extra. Whatever goes wrong with the cluster is a ConnectionError."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from functools import partial
from pkgutil import resolve_name
from typing import Any, TypeVar

import kdel
from kdel.errors import InputError, KdelError
from kdel.io.workers import Workers

T = TypeVar("T")
R = TypeVar("R")

_PATIENCE = 10
"""Seconds for which a cluster may be silent or empty. That is enough for Dask to restart a worker."""
_REPLY_SECONDS = 2


@contextmanager
def cluster_workers(scheduler: str) -> Iterator[Workers]:
    """`scheduler` is the address of a running one. It and its workers have the same kdel, Dask and Python as we do."""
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
    """Dask keeps a task waiting for as long as it has no worker, so the cluster is watched while results are due."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._last_healthy = time.monotonic()
        while not (threads := self._count_threads(patient=True)):
            time.sleep(0.1)
        with self._as_connection_errors():
            self._compare_versions()
        super().__init__(threads, executor=client.get_executor(pure=False))

    def _submit(self, function: Callable[[T], R], item: T) -> Future[R]:
        with self._as_connection_errors():
            return super()._submit(partial(_run_on_worker, kdel.__version__, function), item)

    def _result(self, future: Future[R]) -> R:
        self._last_healthy = time.monotonic()
        with self._as_connection_errors():
            return future.result()

    def _check(self, overdue: bool) -> None:
        self._count_threads(patient=not overdue)

    def _count_threads(self, patient: bool) -> int:
        """The threads of all workers. A silent or empty cluster has 0 while patience lasts, and then this raises."""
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
        """Dask's errors have no common base, and differ from version to version."""
        try:
            yield
        except (KdelError, MemoryError, _VersionMismatch):
            raise
        except Exception as error:
            if isinstance(error, CancelledError) or self._client.status != "running":
                raise ConnectionError(f"the scheduler at {self._address} no longer answers") from error
            raise ConnectionError(f"the cluster at {self._address} failed: {_summary(error)}") from error


class _VersionMismatch(ConnectionError):
    @classmethod
    def of(cls, member: str, package: str, theirs: str, ours: str) -> "_VersionMismatch":
        return cls(f"{member} of the cluster has {package} {theirs}, and this machine {ours}; install the same on both")


def _run_on_worker(version: str, function: Callable[[T], R], item: T) -> R:
    """A worker may join after the versions were compared, and another kdel might count differently."""
    if version != kdel.__version__:
        raise _VersionMismatch.of("a worker", "kdel", kdel.__version__, version)
    return function(item)


def _versions_to_match(versions: dict[str, Any]) -> dict[str, str]:
    """The part of Dask's report about a machine that has to agree for tasks to be understood."""
    packages = versions["packages"]
    python = ".".join(packages["python"].split(".")[:2])
    return {"Python": python, "dask": packages["dask"], "distributed": packages["distributed"]}


def _summary(error: Exception) -> str:
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])
