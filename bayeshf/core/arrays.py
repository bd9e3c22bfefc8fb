"""Array types, and work on arrays spread over threads."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from threadpoolctl import ThreadpoolController

from bayeshf.core.sharing import shared

type Array = NDArray[Any]
type Tensor = Any
"""A number, a NumPy array or a PyTensor variable: anything with plain arithmetic."""

_IMPORTING = threading.Lock()
_SMALL_MATRIX = 2500
_ASSUMED_MEMORY = 16 * 10**9


def times(vector: Tensor, matrix: Array) -> Tensor:
    """`vector @ matrix`. In a graph, a small one is as fast without BLAS and compiles sooner."""
    if isinstance(vector, np.ndarray) or matrix.size > _SMALL_MATRIX:
        return vector @ matrix
    return (vector[..., None] * matrix).sum(axis=-2)


def cores() -> int:
    """How many threads to use. The cap keeps the chunks in flight within a memory budget."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, 8)


def memory() -> int:
    """The bytes that this process may use: the machine's, or less in a container."""
    if not hasattr(os, "sysconf"):
        return _ASSUMED_MEMORY
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # there is no container, or it has no limit
        return physical


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@shared
def serial_blas() -> Any:
    """A context in which BLAS starts no threads to compete with ours."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _finish_lazy_import() -> None:
    """Finish ArviZ's lazy import of JAX, which SciPy consults to tell arrays apart.

    Before Python 3.12.3, a second thread that does so meanwhile finds the module empty.
    """
    if sys.version_info < (3, 12, 3):
        with _IMPORTING:
            getattr(sys.modules.get("jax"), "Array", None)


def threaded[T, R](function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map` on threads, in order, with only a few results alive at a time."""
    _finish_lazy_import()
    workers = cores()
    pending: deque[Future[R]] = deque()
    with serial_blas(), ThreadPoolExecutor(workers) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def stacked(function: Callable[[Array], tuple[float, Array]], points: Array) -> tuple[Array, Array]:
    """Evaluate `function` at each row of `points` on threads: its values and gradients."""

    def serially(part: Array) -> list[tuple[float, Array]]:
        return [function(np.array(point)) for point in part]

    parts = np.array_split(points, min(cores(), len(points)))
    results = threaded(serially, parts) if len(parts) > 1 else [serially(points)]
    values, gradients = zip(*(each for result in results for each in result), strict=True)
    return np.array(values), np.array(gradients)


def sum_by(values: Array, group: Array, groups: int) -> Array:
    """Sum over the first axis by `group`. For wide arrays this is far faster than `reduceat`."""
    if values.ndim == 1 or not values.size:
        sums = np.zeros((groups, *values.shape[1:]), values.dtype)
        np.add.at(sums, group, values)
        return sums
    ones, items = np.ones(len(group), values.dtype), np.arange(len(group) + 1)
    member = sparse.csc_array((ones, group, items), (groups, len(group)))
    return (member @ values.reshape(len(group), -1)).reshape(groups, *values.shape[1:])


def ranges(starts: Array, lengths: Array) -> Array:
    """`arange(start, start + length)` for each pair, joined."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def evenly(total: int, wanted: int) -> Array:
    """At most `wanted` evenly spaced positions out of `total`."""
    kept = min(total, wanted)
    return np.arange(kept) * total // kept
