"""Sharing the process's settings among threads, so that each is left as it was found.

Saving a setting and putting it back is wrong on threads: the second to start saves what the first
has set, and may be the last to finish.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from types import FunctionType
from typing import Any, cast

_silent: ContextVar[tuple[type[Warning], ...]] = ContextVar("silent", default=())


def shared[T](
    setting: Callable[[], AbstractContextManager[T]],
) -> Callable[[], AbstractContextManager[T]]:
    """A context whose `setting` is entered by the first thread in, and left by the last one out."""
    lock, stack = threading.RLock(), ExitStack()
    holders: list[T] = []

    @contextmanager
    @wraps(setting)
    def held() -> Iterator[T]:
        with lock:
            value = holders[0] if holders else stack.enter_context(setting())
            holders.append(value)
        try:
            yield value
        finally:
            with lock:
                holders.pop()
                if not holders:
                    stack.close()

    return held


@shared
@contextmanager
def _watching_filters() -> Iterator[set[int]]:
    """Yield a set for the threads at work. If it gets several, put the warning filters back."""
    threads: set[int] = set()
    filters: Any = warnings.filters
    entries = list(filters)
    try:
        yield threads
    finally:
        if len(threads) > 1:
            filters[:] = entries
            warnings.filters = filters


def keeping_filters[F: Callable[..., Any]](function: F) -> F:
    """The function, made to leave the warning filters as they were when threads overlap in it.

    pandas and xarray use `warnings.catch_warnings` throughout, which leaks filters on threads.
    """

    @wraps(function)
    def kept(*arguments: Any, **options: Any) -> Any:
        with _watching_filters() as threads:
            threads.add(threading.get_ident())
            return function(*arguments, **options)

    return cast(F, kept)


def methods_keeping_filters[C: type](cls: C) -> C:
    """The class, with `keeping_filters` on its constructor and its public methods."""
    for name, method in list(vars(cls).items()):
        if isinstance(method, FunctionType) and (name == "__init__" or name[0] != "_"):
            setattr(cls, name, keeping_filters(method))
    return cls


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _silent.get())


class _Silenced(Warning, metaclass=_ByThread):
    """As a filter's category, this matches the warnings that the current thread has silenced."""


@contextmanager
def silenced(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore a library's warnings on this thread alone, and replace nobody's filters."""
    filters: Any = warnings.filters
    entry, token = ("ignore", None, _Silenced, None, 0), _silent.set((*_silent.get(), category))
    filters.insert(0, entry)
    try:
        yield
    finally:
        _silent.reset(token)
        with suppress(ValueError):  # the filters have been reset meanwhile
            filters.remove(entry)
