"""Float64 and threads, both scoped so that the host program's settings are left alone."""

import os
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from threadpoolctl import ThreadpoolController

from bayesemu.compilation import placement
from bayesemu.compilation.programs import make_room
from bayesemu.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

SMALL_ENSEMBLE = 400

_worker = threading.local()
_limiting = threading.RLock()
_executor: ContextVar[Any] = ContextVar("executor", default=None)
_sent: ContextVar[dict[Any, Any]] = ContextVar("sent")


class Cancelled(Exception):
    """Raised inside a worker whose caller has stopped waiting."""


@contextmanager
def usual_promotion() -> Iterator[None]:
    """Broadcast and mix types as NumPy does, though the host program may have forbidden that."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def float64() -> Iterator[None]:
    """A `with` block or decorator inside which JAX computes in double precision, on our device."""
    make_room()  # Whatever compiles comes through here first.
    with jax.enable_x64(True), usual_promotion(), placement.placed():
        yield


def require_float64(what: str) -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            f"{what} needs float64, because Gaussian process algebra fails in single precision. "
            "Call numpyro.enable_x64() first, or work inside `with jax.enable_x64(True):`."
        )


def cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Lower BLAS's threads, unless another thread has: two would restore each other's values."""
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        blas = _libraries().select(user_api="blas")
        with blas.limit(limits=min([count, *(each["num_threads"] for each in blas.info())])):
            yield
    finally:
        _limiting.release()


def blas_for(runs: int) -> AbstractContextManager[None]:
    """BLAS's threads spin while they wait, and take cores from XLA's. Small matrices need none."""
    return blas_threads(1 if runs <= SMALL_ENSEMBLE else max(cores() // 2, 1))


def stop_if_cancelled() -> None:
    """Long loops call this, so that Ctrl-C or a failure in one worker ends the others."""
    stop = getattr(_worker, "stop", None)
    if stop is not None and stop.is_set():
        raise Cancelled


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over all cores, in order and in float64. Compiled code releases the interpreter."""
    tasks = list(items)
    workers = min(cores(), len(tasks))
    if workers <= 1 or hasattr(_worker, "stop"):
        with float64():
            return [function(task) for task in tasks]
    stop = threading.Event()
    context = copy_context()
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def work(task: Item) -> Result:
        _worker.stop = stop
        with jax.default_device(device), float64():  # These settings are local to each thread.
            return context.copy().run(function, task)

    with blas_threads(cores() // workers), ThreadPoolExecutor(workers) as pool:
        try:
            return list(pool.map(work, tasks))
        finally:
            stop.set()


def first_alone(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map in threads, once the first item has compiled for the others."""
    tasks = list(items)
    return in_threads(function, tasks[:1]) + in_threads(function, tasks[1:])


def current_executor() -> Any:
    return _executor.get()


def check_executor(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(
            "executor must be from concurrent.futures, or a dask.distributed.Client, not "
            f"{executor!r}."
        )


@contextmanager
def using(executor: Any) -> Iterator[None]:
    """Inside the block, `distribute` sends its tasks to this executor, if it is not None."""
    check_executor(executor)
    pool: Any = executor
    if isinstance(executor, ProcessPoolExecutor) and pool._mp_context.get_start_method() == "fork":
        raise InputError(
            "This pool forks its workers, and JAX hangs in a forked process. Make it with "
            'mp_context=multiprocessing.get_context("spawn").'
        )
    tokens = _executor.set(executor or _executor.get()), _sent.set({})
    try:
        yield
    finally:
        _executor.reset(tokens[0])
        _sent.reset(tokens[1])


def _as_worker(function: Callable[[Item], Result], task: Item) -> Result:
    token = _executor.set(None)  # A task that waited for tasks of its own could block the pool.
    try:
        with float64():
            return function(task)
    finally:
        _executor.reset(token)


def _on_workers(client: Any, function: Any) -> Any:
    """A function holds whole emulators, so each worker gets one copy, and its tasks share that.

    The scheduler can repeat a task for a worker that is lost or late, and could not a `scatter`.
    """
    import cloudpickle  # type: ignore[import-untyped]
    import dask

    sent = _sent.get()
    if function not in sent:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            sent[function] = client.submit(pickle.loads, cloudpickle.dumps(function), pure=False)
    return sent[function]


class _DaskPool(Executor):
    """A Client with the futures of `concurrent.futures`.

    Dask's own adapter takes a result for an error if its worker is lost just as it is fetched.
    """

    def __init__(self, client: Any) -> None:
        self._client = client

    def submit(self, function: Any, /, *arguments: Any, **keywords: Any) -> Future[Any]:
        remote = self._client.submit(function, *arguments, pure=False, **keywords)
        local = Future[Any]()

        def settle(done: Any) -> None:
            if local.set_running_or_notify_cancel():
                try:
                    local.set_result(done.result())
                except BaseException as error:
                    local.set_exception(error)

        local.add_done_callback(lambda _: local.cancelled() and remote.cancel())
        remote.add_done_callback(settle)
        return local


def as_pool(executor: Any) -> Any:
    return _DaskPool(executor) if hasattr(executor, "get_executor") else executor


def distribute(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    compiled: bool = False,
    done: Callable[[int], None] = lambda count: None,
) -> list[Result]:
    """Map in order, on the executor in use or else in threads. For one, all must pickle.

    `done` counts the finished tasks.
    """

    def counted(result: Result) -> Result:
        done(1)
        return result

    tasks = list(items)
    executor = _executor.get()
    if executor is None:
        return (in_threads if compiled else first_alone)(
            lambda task: counted(function(task)), tasks
        )
    if (pool := as_pool(executor)) is not executor:
        function = _on_workers(executor, function)
    futures = [pool.submit(_as_worker, function, task) for task in tasks]
    try:
        return [counted(future.result()) for future in futures]
    finally:
        for future in futures:
            future.cancel()
