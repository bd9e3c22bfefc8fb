"""Compiling array loops with Numba, and keeping the machine code on disk where that is possible."""

import hashlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numba

from bayeshf.core.garbage import uncollected


def _cached(decorator: Callable[..., Any], function: Any, **options: Any) -> Any:
    """Compile with a cache on disk, or without one where Numba finds no writable folder."""
    try:
        return decorator(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:
        return decorator(error_model="numpy", **options)(function)


def compiled[F: Callable[..., Any]](function: F) -> F:
    """Compile a function with Numba, and keep its machine code on disk."""
    return _cached(numba.njit, function, no_cfunc_wrapper=True)


def compiled_for_threads[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that runs long enough to be worth releasing the GIL."""
    return _cached(numba.njit, function, no_cfunc_wrapper=True, nogil=True)


def compiled_for_callers(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return _cached(numba.njit, function, no_cfunc_wrapper=True, no_cpython_wrapper=True)


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """A function that C can call."""
    with uncollected():
        return _cached(lambda **options: numba.cfunc(signature, **options), function)


def made_from[F: Callable[..., Any]](*modules: str) -> Callable[[F], F]:
    """Compile a function afresh when these modules, PyTensor or SciPy change.

    Numba watches the function's own file only, but it names the cache after the function.
    """
    package = Path(__file__).parents[1]
    sources = b"".join((package / f"{module}.py").read_bytes() for module in modules)
    digest = hashlib.sha256(sources + f"{version('pytensor')} {version('scipy')}".encode())

    def rename(function: F) -> F:
        function.__qualname__ += f"_{digest.hexdigest()[:16]}"
        return function

    return rename
