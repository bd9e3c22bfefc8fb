"""Compiling array loops with Numba, and keeping the machine code on disk where that is possible."""

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numba


def _cached(decorator: Callable[..., Any], function: Any, **options: Any) -> Any:
    """Numba caches beside the source, or else for the user. With neither, each process compiles."""
    try:
        return decorator(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:
        return decorator(error_model="numpy", **options)(function)


def compiled[F: Callable[..., Any]](function: F) -> F:
    return _cached(numba.njit, function, no_cfunc_wrapper=True)


def compiled_for_threads[F: Callable[..., Any]](function: F) -> F:
    """`compiled`, for work that is long enough to be worth letting other threads run."""
    return _cached(numba.njit, function, no_cfunc_wrapper=True, nogil=True)


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """A function that C can call."""
    with uncollected():
        return _cached(lambda **options: numba.cfunc(signature, **options), function)


def revision(*modules: str) -> int:
    """A number that changes with the source of these modules, and with PyTensor and SciPy.

    Numba watches one source file only, but it also keys its cache by what a function closes over.
    """
    package = Path(__file__).parents[1]
    sources = b"".join((package / f"{module}.py").read_bytes() for module in modules)
    digest = hashlib.sha256(sources + f"{version('pytensor')} {version('scipy')}".encode())
    return int(digest.hexdigest()[:15], 16)


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the garbage collector, whose passes over the compiler's objects free nothing."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
